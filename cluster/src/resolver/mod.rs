//! Names transactions that span shards, and settles those that are left in doubt.
//!
//! The outcome of a transaction is its row in `kintsugi.decisions` on the decider, which its name points to. To ask
//! is to insert an abort under that name: the primary key waits for a decision in progress and forbids a late one.
//! So anyone may settle any transaction at any time, and all get one answer.
//!
//! The logic reaches shards and nodes only through [`Lead`] and [`Ledger`], so that the simulation runs it too.

mod collector;
mod commit;
mod coordinator;
mod live;
mod proof;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kintsugi_conf::{Result, sqlstate};
use kintsugi_log::failpoint;
use kintsugi_log::history::{NodeId, Position};
use kintsugi_log::retry::Backoff;
use kintsugi_log::shipping::Run;
use kintsugi_shards::{Gate, ShardId, Topology};

pub use self::collector::collect_decisions;
pub use self::commit::{Commit, Running};
pub use self::coordinator::{Writers, outcome_unknown};
pub use self::live::shows_commit;
pub use self::proof::prove;
use crate::messages::{Answer, Doubt, Held, Order};

/// The leader, for as long as its term lasts.
#[async_trait]
pub trait Lead: Sync {
    type Stream: Ledger;

    fn topology(&self) -> Arc<Topology>;
    fn gate(&self) -> &Arc<Gate>;
    fn has_retired(&self, shard: ShardId) -> bool;
    /// Fails unless the shard's server has nothing visible that the log lacks.
    fn shipping(&self, shard: ShardId) -> Result<Self::Stream>;
    /// Fails unless clients may use the shard.
    fn serving_now(&self, shard: ShardId) -> Result<Self::Stream>;
    /// Whether the shard's sealed log has the commit. `None` unless a server has just been replayed from that log.
    async fn replayed_decision(&self, shard: ShardId, gid: &str) -> Option<Result<bool>>;
    /// Returns when each node has carried the order out or is cut off.
    async fn everywhere(&self, order: Order) -> (Vec<Answer>, Held);
}

/// A shard's server during one run of shipping. A call fails when that run ends, and may still take effect.
#[async_trait]
pub trait Ledger: Send + Sync {
    fn shard(&self) -> ShardId;
    fn run(&self) -> Run;
    /// Waits until all that has committed there is in the log.
    async fn barrier(&self) -> Result<Position>;
    /// The names of the cluster's transactions that are prepared there.
    async fn prepared(&self) -> Result<Vec<String>>;
    /// `COMMIT PREPARED` or `ROLLBACK PREPARED`, with PostgreSQL's errors.
    async fn finish(&self, gid: &str, committed: bool) -> Result<()>;
    /// Inserts an abort unless there is a decision. It waits for one in progress.
    async fn forbid(&self, gid: &str) -> Result<()>;
    async fn has_committed(&self, gid: &str) -> Result<bool>;
    /// Some of the decisions, each with a time by the server's clock at which it had been made.
    async fn decisions(&self) -> Result<Vec<(String, bool, SystemTime)>>;
    /// Whether a transaction is still open that had begun by then.
    async fn has_transaction_from(&self, time: SystemTime) -> Result<bool>;
    async fn forget(&self, gids: &[String]) -> Result<()>;
}

const PATROL: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

fn gid(decider: ShardId, node: NodeId, number: u64) -> String {
    format!("kintsugi:{decider}:{}:{number}", node.0.simple())
}

pub fn is_from(gid: &str, node: NodeId) -> bool {
    gid.split(':').nth(2).is_some_and(|id| id.parse() == Ok(node.0))
}

fn decider_of(gid: &str) -> Option<ShardId> {
    gid.strip_prefix("kintsugi:")?.split(':').next()?.parse().ok().map(ShardId)
}

/// Whether the transaction committed. One that has not yet never will. It waits for the decider.
pub async fn decision(leader: &impl Lead, gid: &str) -> bool {
    await_decision(leader, gid, drop).await
}

/// `while_away` is called with the decider for as long as that is down.
async fn await_decision(leader: &impl Lead, gid: &str, while_away: impl Fn(ShardId)) -> bool {
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    loop {
        // A shard retires only when it has no commit left to answer for.
        let Some(decider) = decider_of(gid).filter(|decider| !leader.has_retired(*decider)) else { return false };
        match ask(leader, decider, gid).await {
            Ok(true) => return leader.gate().widen(gid).map(|()| true).await,
            Ok(false) => return false,
            Err(error) => tracing::debug!(gid, %error, "waiting for a decider"),
        }
        if leader.shipping(decider).is_err() {
            while_away(decider);
        }
        backoff.pause().await;
    }
}

async fn ask(leader: &impl Lead, decider: ShardId, gid: &str) -> Result<bool> {
    // The server that could have decided is gone and its log is sealed, so there is nothing to forbid.
    if let Some(committed) = leader.replayed_decision(decider, gid).await {
        return committed;
    }
    let stream = leader.shipping(decider)?;
    stream.forbid(gid).await?;
    let committed = stream.has_committed(gid).await?;
    // A commit whose wait was cancelled is visible before it is logged.
    stream.barrier().await?;
    failpoint::reach("resolver-decided").await;
    Ok(committed)
}

/// Finds the outcome or forces an abort, and finishes the participants that serve.
///
/// The session has stopped working on the transaction, so unless it was decided, only a resolver can show any of it.
pub async fn conclude(leader: &impl Lead, doubt: Doubt) -> bool {
    let (gid, gate, mut unresolved) = (&*doubt.gid, leader.gate(), doubt.participants);
    let committed = doubt.is_decided || await_decision(leader, gid, |decider| gate.confine(gid, decider)).await;
    let finish = |shard: &ShardId| {
        let shard = *shard;
        finish_when_up(leader, shard, gid, committed).map(move |()| shard)
    };
    let mut finishing: FuturesUnordered<_> = unresolved.iter().map(finish).collect();
    gate.shrink(gid, &unresolved);
    while let Some(finished) = finishing.next().await {
        unresolved.retain(|shard| *shard != finished);
        gate.shrink(gid, &unresolved);
    }
    committed
}

async fn finish_when_up(leader: &impl Lead, participant: ShardId, gid: &str, committed: bool) {
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    loop {
        // One that is down settles for itself before it serves again.
        let Ok(stream) = leader.serving_now(participant) else { return };
        if finish(&stream, gid, committed).await.is_ok() {
            return;
        }
        backoff.pause().await;
    }
}

async fn finish(stream: &impl Ledger, gid: &str, committed: bool) -> Result<()> {
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    loop {
        match stream.finish(gid, committed).await {
            Ok(()) => break metrics::counter!("kintsugi_transactions_resolved_total").increment(1),
            Err(error) if error.code() == sqlstate::UNDEFINED_OBJECT => break,
            // Its PREPARE still waits for the log, or someone else is finishing it.
            Err(error) if error.code() == sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE => backoff.pause().await,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The commits that a session of any node is working on, each with whether it is under way in the usual manner.
pub async fn running(leader: &impl Lead) -> HashMap<String, bool> {
    let answers = leader.everywhere(Order::ListCommits).await.0.into_iter();
    answers.flat_map(|answer| if let Answer::Commits(commits) = answer { commits } else { Vec::new() }).collect()
}

pub async fn settle_prepared(leader: &impl Lead, stream: &impl Ledger, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
    let mut gids = stream.prepared().await?;
    gids.retain(|gid| is_wanted(gid));
    futures::future::try_join_all(gids.iter().map(|gid| settle(leader, stream, gid))).await.map(drop)
}

/// Commits or rolls back what one shard has prepared under this name.
pub async fn settle(leader: &impl Lead, stream: &impl Ledger, gid: &str) -> Result<()> {
    finish(stream, gid, decision(leader, gid).await).await
}

/// Settles, for as long as it runs, what sessions leave prepared on a shard.
pub async fn patrol(leader: &impl Lead, stream: &impl Ledger) -> Infallible {
    loop {
        tokio::time::sleep(PATROL).await;
        if let Err(error) = settle_orphans(leader, stream).await {
            tracing::debug!(shard = %stream.shard(), %error, "could not look for transactions in doubt");
        }
    }
}

async fn settle_orphans(leader: &impl Lead, stream: &impl Ledger) -> Result<()> {
    let mut orphans = stream.prepared().await?;
    if !orphans.is_empty() {
        let running = running(leader).await;
        orphans.retain(|gid| !running.contains_key(gid));
    }
    if orphans.is_empty() {
        return Ok(());
    }
    // Listed again, as most have simply finished meanwhile.
    settle_prepared(leader, stream, |gid| orphans.iter().any(|orphan| orphan == gid)).await
}
