//! This crate against real servers, with no proxy: the tests write to the shards themselves.

mod deposing;
mod moving;
mod rebuilding;
mod resolving;

use std::any::Any;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kintsugi_conf::{LogUrl, Settings, quote};
use kintsugi_shards::local::{LocalServer, Stop};
use kintsugi_shards::{Commits, Service, ShardId, control, schema};
use tempfile::TempDir;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::Cluster;
use crate::leader::Leader;
use crate::leading::Leading;
use crate::supervisor::Supervisor;

const S1: ShardId = ShardId(1);
const S2: ShardId = ShardId(2);
const PARTITIONS: u16 = 16;
const PATIENCE: Duration = Duration::from_secs(120);

fn settings(directory: &Path, shards: usize) -> Settings {
    Settings { shards, partitions: PARTITIONS, ..Settings::new(directory.to_owned(), LogUrl::Embedded) }
}

struct Bench {
    cluster: Arc<Cluster>,
    directory: Scratch,
}

/// Stops the servers of a test that failed.
struct Scratch(TempDir);

impl Drop for Scratch {
    fn drop(&mut self) {
        for directory in [self.0.path().to_owned(), self.0.path().join("standbys")] {
            for shard in fs::read_dir(directory.join("shards")).into_iter().flatten().flatten() {
                let server = LocalServer::new(&directory, &shard.file_name().to_string_lossy()).unwrap();
                let stop = move || tokio::runtime::Runtime::new().unwrap().block_on(server.stop(Stop::Immediate));
                std::thread::spawn(stop).join().unwrap().unwrap();
            }
        }
    }
}

impl Bench {
    async fn start(shards: usize) -> Self {
        let directory = Scratch(tempfile::tempdir().unwrap());
        // The servers run as another user when the tests run as root.
        fs::set_permissions(directory.0.path(), Permissions::from_mode(0o755)).unwrap();
        Self { cluster: Cluster::open(settings(directory.0.path(), shards)).await.unwrap(), directory }
    }

    /// Stops the node, does `meanwhile`, and starts another.
    async fn restart(self, meanwhile: impl AsyncFnOnce(&Path)) -> Self {
        let Self { cluster, directory } = self;
        let settings = cluster.settings().clone();
        cluster.shutdown().await;
        drop(cluster);
        meanwhile(directory.0.path()).await;
        Self { cluster: Cluster::open(settings).await.unwrap(), directory }
    }

    fn leading(&self) -> Arc<Leading> {
        let leader: Arc<dyn Any + Send + Sync> = self.cluster.node.uplink.leader().unwrap();
        leader.downcast().expect("the node leads")
    }

    fn leader(&self) -> Arc<Leader> {
        self.leading().leader.clone()
    }

    fn supervisor(&self, shard: ShardId) -> Arc<Supervisor> {
        self.leading().supervision.of(shard).unwrap()
    }

    fn server(&self, shard: ShardId) -> LocalServer {
        LocalServer::new(self.directory.0.path(), &self.cluster.shard(shard).unwrap().name).unwrap()
    }

    fn rebuilds(&self, shard: ShardId) -> u32 {
        self.supervisor(shard).status().rebuilds
    }

    async fn connect(&self, shard: ShardId) -> Client {
        let client = control::connect(&self.cluster.shard(shard).unwrap().endpoint(), Commits::AwaitLog).await.unwrap();
        run(&client, "set search_path = public").await;
        client
    }

    /// Makes each line a schema change on every shard.
    async fn define(&self, statements: &str) {
        for shard in self.cluster.traffic().topology().active() {
            let client = self.connect(shard).await;
            for statement in statements.trim().lines() {
                run(&client, &format!("select kintsugi.run_schema_change({})", quote::literal(statement.trim()))).await;
            }
        }
    }

    /// Does something that takes these shards down, and waits until they serve again.
    async fn survive(&self, shards: &[ShardId], fault: impl Future<Output = ()>) {
        let watch = |shard: &ShardId| self.cluster.shard(*shard).unwrap().watch_service();
        let watchers: Vec<_> = shards.iter().map(watch).collect();
        fault.await;
        for (shard, mut service) in shards.iter().zip(watchers) {
            tokio::time::timeout(PATIENCE, service.changed()).await.unwrap().unwrap();
            self.supervisor(*shard).serving().await.unwrap();
            assert_eq!(*service.borrow(), Service::Serving);
        }
    }

    async fn crash(&self, shard: ShardId) {
        let pid = fs::read_to_string(self.server(shard).data_directory().join("postmaster.pid")).unwrap();
        let pid = nix::unistd::Pid::from_raw(pid.lines().next().unwrap().parse().unwrap());
        self.survive(&[shard], async { nix::sys::signal::kill(pid, nix::sys::signal::SIGQUIT).unwrap() }).await;
    }

    async fn lose(&self, shards: &[ShardId]) {
        let lose = |shard: &ShardId| {
            let lost = self.directory.0.path().join(uuid::Uuid::new_v4().to_string());
            fs::rename(self.server(*shard).data_directory(), lost).unwrap();
        };
        self.survive(shards, async { shards.iter().for_each(lose) }).await;
    }

    /// Every row of the users' tables on a shard, sorted.
    async fn contents(&self, shard: ShardId) -> Vec<String> {
        let (client, mut rows) = (self.connect(shard).await, Vec::new());
        for table in schema::tables(&client).await.unwrap() {
            let text = "case when length(t::text) < 200 then t::text else left(t::text, 50) || md5(t::text) end";
            let sql = format!("select '{} ' || {text} from only {} t", table.name, table.quoted_name());
            rows.extend(run(&client, &sql).await);
        }
        rows.sort();
        rows
    }
}

/// The first column of each row.
async fn run(client: &Client, sql: &str) -> Vec<String> {
    let answers =
        client.simple_query(sql).await.map_err(control::error).unwrap_or_else(|error| panic!("{sql}: {error}"));
    let value = |answer: &SimpleQueryMessage| match answer {
        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("NULL").to_owned()),
        _ => None,
    };
    answers.iter().filter_map(value).collect()
}

async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "never: {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Like `assert_eq`, but it shows only the rows that differ.
#[track_caller]
fn assert_same_rows(found: &[String], expected: &[String]) {
    let only = |these: &[String], those: &[String]| -> Vec<String> {
        these.iter().filter(|row| those.binary_search(row).is_err()).take(5).cloned().collect()
    };
    let counts = (found.len(), expected.len());
    assert!(found == expected, "{counts:?} rows; extra {:?}; lost {:?}", only(found, expected), only(expected, found));
}
