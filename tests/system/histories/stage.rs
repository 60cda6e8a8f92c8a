//! The cluster on which a history runs. It performs the lines of a script, and writes them down.
//!
//! A line is a statement of the one client, or one of these:
//!
//! | Line | Effect |
//! | --- | --- |
//! | `\shards N` | The first: how many shards there are |
//! | `\connect ROLE` | The client logs in anew |
//! | `\must SQL` | Another client runs this, which must succeed |
//! | `\moving SQL` | The same for a move, which stops after its copy, so that it has to replay what comes next |
//! | `\moved` | That move goes on to its end |
//! | `\rebuild` | Every shard is lost, and must come back the same |

use std::env;
use std::path::Path;

use kintsugi_conf::{Error, Result};
use kintsugi_tests::{Answer, Cluster, Db, Failpoint, INSTALLED, INSTALLED_PARTITIONS, Log, Options, Row, until};
use tokio::task::JoinHandle;

use super::state::State;

/// The classes of SQLSTATE for which no statement is to blame.
const INTERNAL: [&str; 6] = ["XX", "08", "53", "57", "58", "F0"];

pub struct Stage<'a> {
    pub cluster: Cluster,
    /// PostgreSQL's major version.
    pub version: u32,
    client: Db,
    /// Has none of the client's settings.
    observer: Db,
    moving: Option<(Failpoint, JoinHandle<Result<Answer>>)>,
    script: &'a mut Vec<String>,
}

impl<'a> Stage<'a> {
    pub async fn start(shards: usize, script: &'a mut Vec<String>) -> Self {
        script.push(format!("\\shards {shards}"));
        let options = Options { shards, partitions: Some(INSTALLED_PARTITIONS), ..Log::Embedded.into() };
        let mut cluster = Cluster::prepare(options).await;
        // Without tests/scratch there is none.
        let installed = format!("{}/{INSTALLED}", env::var("PG_BIN").unwrap_or_default());
        if Path::new(&installed).exists() {
            cluster.environment.push(("PG_BIN", installed.leak()));
        }
        cluster.restart().await;
        let (client, mut observer) = (cluster.connect().await, observe(&cluster).await);
        let version = observer.value("select current_setting('server_version_num')::int / 10000").await;
        Self { cluster, version: version.parse().expect("a version"), client, observer, moving: None, script }
    }

    /// The rows of a query, in the order of their text.
    pub async fn ask(&mut self, sql: &str) -> Vec<Row> {
        let mut rows = self.observer.run(sql).await.rows;
        rows.sort();
        rows
    }

    pub async fn perform(&mut self, line: &str) -> Result<()> {
        self.script.push(line.to_owned());
        match line.split_once(' ').unwrap_or((line, "")) {
            ("\\connect", role) => self.client = self.cluster.connect_as(role).await?,
            ("\\must", sql) => drop(self.observer.run(sql).await),
            ("\\moving", sql) => {
                let (held, mover) = (self.cluster.hold("move-copied"), self.cluster.connect().await.spawn(sql));
                until("the move's copy", || held.is_reached() || mover.is_finished()).await;
                self.moving = Some((held, mover));
            }
            ("\\moved", _) => {
                let (held, mover) = self.moving.take().expect("a move");
                held.release();
                mover.await.expect("the mover").expect("the move");
            }
            ("\\rebuild", _) => self.lose_every_shard().await,
            _ => return self.client.try_run(line).await.map(drop).inspect_err(|error| self.note(line, error)),
        }
        Ok(())
    }

    fn note(&mut self, line: &str, error: &Error) {
        self.script.push(format!("-- {} {}", error.code(), error.message().replace('\n', " ")));
        assert!(!INTERNAL.contains(&&error.code()[..2]), "{line}: {error:?}");
    }

    /// For before the loss, as it compares each shard with the log, and afterwards they are made from the log.
    pub async fn verify(&mut self) {
        let differences = self.observer.lines("select * from kintsugi.verify()").await;
        assert!(differences.is_empty(), "the shards differ from the log:\n{}", differences.join("\n"));
    }

    pub async fn lose_every_shard(&mut self) {
        let before = State::of(&self.cluster, &mut self.observer).await;
        self.cluster.rebuild().await;
        assert!(!self.cluster.output().contains("passing over an image"), "an image did not load");
        (self.client, self.observer) = (self.cluster.connect().await, observe(&self.cluster).await);
        let differences = before.differences(&State::of(&self.cluster, &mut self.observer).await);
        assert!(differences.is_empty(), "the cluster came back different:\n{}", differences.join("\n"));
    }
}

async fn observe(cluster: &Cluster) -> Db {
    let mut db = cluster.connect().await;
    db.run("set search_path = pg_catalog; set standard_conforming_strings = on").await;
    db
}
