//! Tables and checks that several test modules use.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use kintsugi_conf::Settings;
use kintsugi_tests::{Cluster, Options, until};
use tokio::task::JoinHandle;

pub const ACCT: &str = "
    create table acct (k bigint primary key, grp text, n int)
    select kintsugi.shard_table('acct', 'k')
";

/// A cluster with an empty `acct`, a key that belongs to `s1` and one that belongs to `s2`.
pub async fn with_acct(options: impl Into<Options>) -> (Cluster, i64, i64) {
    let cluster = Cluster::start(options).await;
    cluster.connect().await.script(ACCT).await;
    let ([one], [two]) = (cluster.keys_on("s1").await, cluster.keys_on("s2").await);
    (cluster, one, two)
}

/// The sorted rows of each table.
pub async fn contents(cluster: &Cluster, tables: &[&str]) -> Vec<Vec<String>> {
    let mut contents = Vec::new();
    for table in tables {
        contents.push(cluster.read(&format!("select * from {table}")).await);
    }
    contents
}

pub async fn assert_contents(cluster: &Cluster, tables: &[&str], expected: &[Vec<String>]) {
    assert_eq!(tables.len(), expected.len());
    for ((table, found), expected) in tables.iter().zip(contents(cluster, tables).await).zip(expected) {
        let first = found.iter().zip(expected).find(|(found, expected)| found != expected);
        let first = first.map(|(found, expected)| format!("{found:.200} should be {expected:.200}"));
        assert!(found == *expected, "{table} has {} rows and should have {}: {first:?}", found.len(), expected.len());
    }
}

/// Checks that the log alone gives the tables back as they are now.
pub async fn assert_logged(cluster: &mut Cluster, tables: &[&str]) {
    let before = contents(cluster, tables).await;
    assert!(before.iter().all(|rows| !rows.is_empty()), "an empty table would come back from any log");
    cluster.rebuild().await;
    assert_contents(cluster, tables, &before).await;
}

/// Waits until a commit that wrote `table` is waiting for the log.
pub async fn commit_waits(cluster: &Cluster, shard: &str, table: &str) {
    cluster.wait_on_shard(shard, &format!("select count(*) > 0 {}", waiting_backends(table)), "t").await;
}

pub fn waiting_backends(table: &str) -> String {
    format!(
        "from pg_stat_activity join pg_locks using (pid) where wait_event = 'SyncRep' and relation = '{table}'::regclass"
    )
}

pub async fn nothing_stays_prepared(cluster: &Cluster) {
    for shard in cluster.shard_names() {
        cluster.wait_on_shard(&shard, "select count(*) from pg_prepared_xacts", "0").await;
    }
}

/// Enough to open the log at `url`.
pub fn settings(directory: &Path, url: &str) -> Settings {
    Settings { shards: 1, partitions: 1, ..Settings::new(directory.to_owned(), url.parse().unwrap()) }
}

/// Three clients of `node` that insert pairs of rows into `acct`, from a key that depends on `round`, and count them.
/// None of their statements may fail. Each ends with the number of its rows.
pub async fn transfers(node: &Cluster, round: i64, progress: &Progress) -> Vec<JoinHandle<usize>> {
    let mut writers = Vec::new();
    for writer in 0..3 {
        let (mut db, progress) = (node.connect().await, progress.clone());
        writers.push(tokio::spawn(async move {
            let mut rows = 0;
            for key in ((round * 3 + writer) * 1_000_000..).step_by(2).take_while(|_| progress.goes_on()) {
                for sql in ["begin", &format!("insert into acct values ({key}), ({key} + 1)"), "commit"] {
                    db.run(sql).await;
                }
                assert_eq!(db.value("select count(*) % 2 from acct").await, "0");
                rows += 2;
                progress.advance();
                // Their tests spend many seconds waiting for a node to be missed.
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            rows
        }));
    }
    writers
}

/// Shared by a test and its background load: how far the load has come, and whether it should end.
#[derive(Clone, Default)]
pub struct Progress(Arc<(AtomicUsize, AtomicBool)>);

impl Progress {
    pub fn advance(&self) {
        self.0.0.fetch_add(1, Ordering::Relaxed);
    }

    /// Waits for this many more steps.
    pub async fn made(&self, steps: usize, what: &str) {
        let goal = self.0.0.load(Ordering::Relaxed) + steps;
        until(what, || self.0.0.load(Ordering::Relaxed) >= goal).await;
    }

    pub fn stop(&self) {
        self.0.1.store(true, Ordering::Relaxed);
    }

    pub fn goes_on(&self) -> bool {
        !self.0.1.load(Ordering::Relaxed)
    }
}
