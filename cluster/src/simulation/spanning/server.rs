//! A model of a PostgreSQL server with its log, and of the unreliable way to it. Rows are only ever inserted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::digest::{Lsn, Mark, Xid};
use kintsugi_log::history::Position;
use kintsugi_log::shipping::{Receipts, Run};
use kintsugi_shards::{Partition, PartitionSet, ShardId};

use super::World;
use crate::resolver::Ledger;

/// With the number of the transaction that inserted it.
pub type Row = (Partition, u32);

#[derive(Clone)]
pub enum Record {
    Commit(Vec<Row>, Option<(String, bool)>),
    Prepare(String, Vec<Row>),
    Finish(String, bool),
    /// Deletes the rows of all other partitions.
    Keep(PartitionSet),
    Forget(Vec<String>),
}

/// What a query sees.
#[derive(Default)]
pub struct Contents {
    pub rows: Vec<Row>,
    pub prepared: BTreeMap<String, Vec<Row>>,
    pub decisions: BTreeMap<String, bool>,
}

impl Contents {
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Commit(rows, decision) => {
                self.rows.extend(rows);
                self.decisions.extend(decision);
            }
            Record::Prepare(gid, rows) => _ = self.prepared.insert(gid, rows),
            Record::Finish(gid, committed) => {
                self.rows.extend(self.prepared.remove(&gid).filter(|_| committed).unwrap_or_default());
            }
            Record::Keep(partitions) => self.rows.retain(|row| partitions.contains(row.0)),
            Record::Forget(gids) => self.decisions.retain(|gid, _| !gids.contains(gid)),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    #[default]
    Down,
    Replayed,
    Shipping,
    Serving,
}

#[derive(Default)]
pub struct Server {
    /// Counts the times that every connection has ended.
    pub run: u32,
    pub phase: Phase,
    pub is_lost: bool,
    /// Its supervisor cannot bring it back for now.
    pub stays_down: bool,
    pub wal: Vec<Record>,
    /// How much of the WAL is in the log.
    pub logged: usize,
    /// The places in the WAL whose sessions wait for the log. Their commits are not visible.
    pub waiting: Vec<usize>,
    /// The shipper's, once it has logged something in this run. A record's place in the WAL is its transaction's id.
    pub receipts: Option<Receipts>,
    pub contents: Contents,
    /// When each open transaction began, and the decision that it has inserted.
    pub open: BTreeMap<u32, (SystemTime, Option<String>)>,
    pub begun_or_barred: BTreeSet<u32>,
    /// Counts the times that the connections of moves have been ended.
    pub carriers: u32,
}

impl Server {
    pub fn commit_locally(&mut self, record: Record) {
        self.wal.push(record.clone());
        self.contents.apply(record);
    }

    /// Returns the length of WAL that must be logged before the session is answered.
    pub fn commit(&mut self, record: Record) -> usize {
        self.waiting.push(self.wal.len());
        if matches!(record, Record::Prepare(..)) {
            self.commit_locally(record)
        } else {
            self.wal.push(record)
        }
        self.wal.len()
    }

    pub fn confirm(&mut self, logged: usize) {
        let mark = |place: usize| Mark { end: Lsn(place as u64 + 1), xid: Xid(place as u32), time_micros: 0 };
        let receipts = self.receipts.get_or_insert_with(|| Receipts::new(Run(self.run.into())));
        receipts.note(&Vec::from_iter((self.logged..logged).map(mark)));
        self.logged = logged;
        for place in self.waiting.extract_if(.., |place| *place < logged) {
            if let record @ Record::Commit(..) = &self.wal[place] {
                self.contents.apply(record.clone());
            }
        }
    }

    /// After it, commits that are not logged are visible, unless the disk is gone too.
    pub fn restart(&mut self, loses_disk: bool) {
        if loses_disk {
            self.wal.truncate(self.logged);
        }
        (self.run, self.phase, self.is_lost) = (self.run + 1, Phase::Down, self.is_lost || loses_disk);
        (self.waiting, self.open, self.contents, self.receipts) = Default::default();
        self.wal.iter().for_each(|record| self.contents.apply(record.clone()));
    }

    pub fn hang_up(&mut self, transaction: u32) {
        self.open.remove(&transaction);
        self.begun_or_barred.insert(transaction);
    }

    /// Whether an insert of this decision would wait for another.
    pub fn is_deciding(&self, gid: &str) -> bool {
        let waits = |place: &usize| matches!(&self.wal[*place], Record::Commit(_, Some((name, _))) if name == gid);
        self.waiting.iter().any(waits) || self.open.values().any(|(_, name)| name.as_deref() == Some(gid))
    }
}

/// The way to a server during one of its runs.
#[derive(Clone)]
pub struct Link {
    pub world: Arc<World>,
    pub shard: ShardId,
    pub run: u32,
}

pub fn lost() -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "lost")
}

impl Link {
    /// Tries `effect` on the server itself, each time that it changes, until it has a result or the run ends.
    pub async fn when<T>(&self, effect: impl Fn(&mut Server) -> Option<T>) -> Result<T> {
        let attempt =
            |server: &mut Server| if server.run == self.run { effect(server).map(Ok) } else { Some(Err(lost())) };
        self.world.when(self.shard, attempt).await
    }

    pub async fn ended(&self) -> Error {
        self.when(|_| None::<()>).await.expect_err("it has no result")
    }

    /// The same by a message, which may be lost, come late or come twice. So may its answer.
    pub async fn call<T: Send + 'static>(
        &self,
        effect: impl Fn(&mut Server) -> Option<T> + Clone + Send + Sync + 'static,
    ) -> Result<T> {
        let [is_lost, has_late_copy, is_unanswered] = [(); 3].map(|()| self.world.mishap(150));
        if has_late_copy || (is_lost && self.world.mishap(2)) {
            let (link, effect) = (self.clone(), effect.clone());
            tokio::spawn(async move {
                link.world.pause(1000).await;
                drop(link.when(effect).await);
            });
        }
        self.world.travel().await;
        let answer = if is_lost { Err(lost()) } else { self.when(effect).await };
        self.world.travel().await;
        if is_unanswered { Err(lost()) } else { answer }
    }

    pub async fn logged(&self, length: usize) -> Result<usize> {
        self.when(|server| (server.logged >= length).then_some(server.logged)).await
    }

    /// Takes the WAL to the log until the run ends.
    pub async fn ship(&self) -> Error {
        loop {
            let shipped = async {
                let length = self.when(|server| (server.wal.len() > server.logged).then_some(server.wal.len())).await?;
                self.world.travel().await;
                self.world.travel().await;
                self.when(|server| {
                    server.confirm(length);
                    Some(())
                })
                .await
            };
            if let Err(error) = shipped.await {
                return error;
            }
        }
    }
}

#[async_trait]
impl Ledger for Link {
    fn shard(&self) -> ShardId {
        self.shard
    }

    fn run(&self) -> Run {
        Run(self.run.into())
    }

    async fn barrier(&self) -> Result<Position> {
        let length = self.call(|server| Some(server.wal.len())).await?;
        Ok(Position { segment: 0, counter: self.logged(length).await? as u64 })
    }

    async fn prepared(&self) -> Result<Vec<String>> {
        self.call(|server| Some(server.contents.prepared.keys().cloned().collect())).await
    }

    async fn finish(&self, gid: &str, committed: bool) -> Result<()> {
        let gid = gid.to_owned();
        let finish = move |server: &mut Server| {
            if server
                .waiting
                .iter()
                .any(|place| matches!(&server.wal[*place], Record::Prepare(name, _) if *name == gid))
            {
                return Some(Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, "busy")));
            }
            if !server.contents.prepared.contains_key(&gid) {
                return Some(Err(Error::new(sqlstate::UNDEFINED_OBJECT, "not prepared")));
            }
            server.commit_locally(Record::Finish(gid.clone(), committed));
            Some(Ok(()))
        };
        self.call(finish).await?
    }

    async fn forbid(&self, gid: &str) -> Result<()> {
        let gid = gid.to_owned();
        let insert = move |server: &mut Server| match server.contents.decisions.contains_key(&gid) {
            true => Some(0),
            false if server.is_deciding(&gid) => None,
            false => Some(server.commit(Record::Commit(Vec::new(), Some((gid.clone(), false))))),
        };
        self.logged(self.call(insert).await?).await.map(drop)
    }

    async fn has_committed(&self, gid: &str) -> Result<bool> {
        let gid = gid.to_owned();
        self.call(move |server| Some(server.contents.decisions.get(&gid) == Some(&true))).await
    }

    async fn decisions(&self) -> Result<Vec<(String, bool, SystemTime)>> {
        let world = self.world.clone();
        self.call(move |server| {
            Some(
                server
                    .contents
                    .decisions
                    .iter()
                    .map(|(gid, committed)| (gid.clone(), *committed, world.now()))
                    .collect(),
            )
        })
        .await
    }

    async fn has_transaction_from(&self, time: SystemTime) -> Result<bool> {
        self.call(move |server| Some(server.open.values().any(|(began, _)| *began <= time))).await
    }

    async fn forget(&self, gids: &[String]) -> Result<()> {
        let record = Record::Forget(gids.to_vec());
        self.call(move |server| {
            server.commit_locally(record.clone());
            Some(())
        })
        .await
    }
}
