//! Names transactions that span shards, and settles those that are left in doubt.
//!
//! The outcome of a transaction is its row in `kintsugi.decisions` on the decider, which its name points to. To ask
//! is to insert an abort under that name: the primary key waits for a decision in progress and forbids a late one.
//! So anyone may settle any transaction at any time, and all get one answer.

mod collector;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dashmap::DashMap;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_shards::{Commits, Service, Shard, ShardId, control};
use tokio_postgres::types::Type;

pub use self::collector::collect_decisions;
use crate::retry::Backoff;
use crate::supervisor::{Owner, Phase};
use crate::{Cluster, failpoint};

const PATROL: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// The commits that a session of this node is still working on.
#[derive(Default)]
pub struct Running {
    by_gid: DashMap<String, Standing>,
    count: AtomicU64,
}

enum Standing {
    UnderWay,
    /// The node has had to interrupt it, for this reason.
    Refused(Error),
    /// The session is in [`Commit::settle`].
    InDoubt,
}

/// A transaction that spans shards, from before its first PREPARE. Once it is dropped, the resolver settles
/// whatever is still prepared under its name.
pub struct Commit {
    cluster: Arc<Cluster>,
    gid: String,
    participants: Vec<ShardId>,
}

impl Commit {
    pub(crate) fn begin(cluster: Arc<Cluster>, decider: ShardId, participants: &[ShardId]) -> Self {
        let number = cluster.commits.count.fetch_add(1, Ordering::Relaxed);
        let gid = format!("kintsugi:{decider}:{}:{number}", cluster.node.occupant.node.0.simple());
        cluster.commits.by_gid.insert(gid.clone(), Standing::UnderWay);
        Self { cluster, gid, participants: participants.to_vec() }
    }

    /// The name to prepare and decide under. It needs no escaping in a string constant.
    pub fn gid(&self) -> &str {
        &self.gid
    }

    /// What to tell the client in place of the error from PREPARE, if the node caused that.
    pub fn refusal(&self) -> Option<Error> {
        match &*self.cluster.commits.by_gid.get(&self.gid)? {
            Standing::Refused(reason) => Some(reason.clone()),
            _ => None,
        }
    }

    /// No participant has it prepared any more.
    pub fn finished(self) {}

    /// Finds the outcome or forces an abort, finishes every participant, and returns whether it committed. It waits
    /// through restarts, rebuilds and outages of the log, and fails only if the node stops. It may be dropped.
    pub async fn settle(self) -> Result<bool> {
        self.cluster.commits.by_gid.insert(self.gid.clone(), Standing::InDoubt);
        let settle = async {
            let committed = decision(&self.cluster, &self.gid).await;
            let finish = |participant| finish_when_up(&self.cluster, participant, &self.gid, committed);
            futures::future::join_all(self.participants.iter().copied().map(finish)).await;
            committed
        };
        self.cluster.stopping.run_until_cancelled(settle).await.ok_or_else(|| {
            Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "the node stopped before the commit was settled")
        })
    }
}

impl Drop for Commit {
    fn drop(&mut self) {
        self.cluster.commits.by_gid.remove(&self.gid);
    }
}

impl Running {
    /// Whether a session is committing it in the usual way, and so still has its claims.
    pub fn is_under_way(&self, gid: &str) -> bool {
        self.by_gid.get(gid).is_some_and(|standing| matches!(*standing, Standing::UnderWay))
    }

    /// Leaves the session a reason for the failure that it is about to meet.
    pub fn refuse(&self, gid: &str, reason: Error) {
        if let Some(mut standing) = self.by_gid.get_mut(gid) {
            *standing = Standing::Refused(reason);
        }
    }

    fn contains(&self, gid: &str) -> bool {
        self.by_gid.contains_key(gid)
    }
}

fn decider_of(gid: &str) -> Option<ShardId> {
    gid.strip_prefix("kintsugi:")?.split(':').next()?.parse().ok().map(ShardId)
}

/// Whether the transaction committed. One that has not yet never will. It waits for the decider.
pub async fn decision(cluster: &Cluster, gid: &str) -> bool {
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    loop {
        // A shard retires only when it has no commit left to answer for.
        let Some(decider) = decider_of(gid).and_then(|decider| cluster.owner(decider).ok()) else { return false };
        match ask(&decider, gid).await {
            Ok(committed) => return committed,
            Err(error) => tracing::debug!(gid, %error, "waiting for a decider"),
        }
        backoff.pause().await;
    }
}

async fn ask(decider: &Owner, gid: &str) -> Result<bool> {
    let read = async || -> Result<bool> {
        let sql = "select from kintsugi.decisions where gid = $1 and committed";
        let client = decider.shard.control(Commits::Local).await?;
        Ok(!client.query_typed(sql, &[(&gid, Type::TEXT)]).await.map_err(control::error)?.is_empty())
    };
    let mut status = decider.watch();
    if matches!(status.borrow_and_update().phase, Phase::Replayed) {
        // The server that could have decided is gone and its log is sealed, so there is nothing to forbid.
        let committed = read().await?;
        if status.has_changed().is_ok_and(|changed| !changed) {
            return Ok(committed);
        }
    }
    let stream = decider.stream()?;
    let forbid = "insert into kintsugi.decisions values ($1, false) on conflict do nothing";
    // From the pool that may wait, so that the barriers which end the wait have connections left.
    let client = decider.shard.control(Commits::AwaitLog).await?;
    client.execute_typed(forbid, &[(&gid, Type::TEXT)]).await.map_err(control::error)?;
    drop(client);
    let committed = read().await?;
    // A commit whose wait was cancelled is visible before it is logged.
    stream.barrier().await?;
    failpoint::reach("resolver-decided").await;
    Ok(committed)
}

async fn finish_when_up(cluster: &Cluster, participant: ShardId, gid: &str, committed: bool) {
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    while let Ok(owner) = cluster.owner(participant) {
        // One that is down settles for itself before it serves again.
        if owner.shard.service() != Service::Serving || finish(&owner.shard, gid, committed).await.is_ok() {
            return;
        }
        backoff.pause().await;
    }
}

async fn finish(shard: &Shard, gid: &str, committed: bool) -> Result<()> {
    let sql = format!("{} prepared {}", if committed { "commit" } else { "rollback" }, quote::literal(gid));
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    loop {
        match shard.control(Commits::Local).await?.batch_execute(&sql).await.map_err(control::error) {
            Ok(()) => break metrics::counter!("kintsugi_transactions_resolved_total").increment(1),
            Err(error) if error.code() == sqlstate::UNDEFINED_OBJECT => break,
            // Its PREPARE still waits for the log, or someone else is finishing it.
            Err(error) if error.code() == sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE => backoff.pause().await,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The names of the cluster's transactions that are prepared on a shard.
pub async fn prepared(shard: &Shard) -> Result<Vec<String>> {
    let client = shard.control(Commits::Local).await?;
    let rows = client.query_typed("select gid from pg_prepared_xacts", &[]).await.map_err(control::error)?;
    Ok(rows.iter().map(|row| row.get::<_, String>(0)).filter(|gid| decider_of(gid).is_some()).collect())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Among {
    All,
    /// Those that no session is working on.
    Orphans,
}

pub async fn settle_prepared(cluster: &Cluster, shard: &Shard, among: Among) -> Result<()> {
    let mut gids = prepared(shard).await?;
    if among == Among::Orphans {
        gids.retain(|gid| !cluster.commits.contains(gid));
        if !gids.is_empty() {
            // Most have simply finished since they were listed.
            let still = prepared(shard).await?;
            gids.retain(|gid| still.contains(gid));
        }
    }
    futures::future::try_join_all(gids.iter().map(|gid| settle(cluster, shard, gid))).await.map(drop)
}

/// Commits or rolls back what one shard has prepared under this name.
pub async fn settle(cluster: &Cluster, shard: &Shard, gid: &str) -> Result<()> {
    finish(shard, gid, decision(cluster, gid).await).await
}

/// Settles, for as long as it runs, what sessions leave prepared on a shard.
pub async fn patrol(cluster: &Cluster, shard: &Shard) -> Infallible {
    loop {
        tokio::time::sleep(PATROL).await;
        if let Err(error) = settle_prepared(cluster, shard, Among::Orphans).await {
            tracing::debug!(shard = shard.name, %error, "could not look for transactions in doubt");
        }
    }
}
