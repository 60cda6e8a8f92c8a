//! Names transactions that span shards, and settles those that are left in doubt.
//!
//! The outcome of a transaction is its row in `kintsugi.decisions` on the decider, which its name points to. To ask
//! is to insert an abort under that name: the primary key waits for a decision in progress and forbids a late one.
//! So anyone may settle any transaction at any time, and all get one answer.

mod collector;
mod commit;

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use kintsugi_conf::{Result, quote, sqlstate};
use kintsugi_shards::{Commits, Shard, ShardId, control};
use tokio_postgres::types::Type;

pub use self::collector::collect_decisions;
pub use self::commit::{Commit, Running};
use crate::failpoint;
use crate::history::NodeId;
use crate::leader::Leader;
use crate::peers::{Answer, Order};
use crate::retry::Backoff;
use crate::supervisor::{Owner, Phase};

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
pub async fn decision(leader: &Leader, gid: &str) -> bool {
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    loop {
        // A shard retires only when it has no commit left to answer for.
        let Some(decider) = decider_of(gid).and_then(|decider| leader.owner(decider).ok()) else { return false };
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
        tokio::select! {
            biased;
            _ = status.changed() => {}
            committed = read() => return committed,
        }
    }
    let stream = decider.stream()?;
    let forbid = "insert into kintsugi.decisions values ($1, false) on conflict do nothing";
    // From the pool that may wait, so that the barriers which end the wait have connections left.
    let forbid = async {
        let client = decider.shard.control(Commits::AwaitLog).await?;
        client.execute_typed(forbid, &[(&gid, Type::TEXT)]).await.map_err(control::error)
    };
    stream.unless_ended(forbid).await?;
    let committed = stream.unless_ended(read()).await?;
    // A commit whose wait was cancelled is visible before it is logged.
    stream.barrier().await?;
    failpoint::reach("resolver-decided").await;
    Ok(committed)
}

/// Finds the outcome or forces an abort, and finishes the participants that serve.
pub async fn conclude(leader: &Leader, gid: &str, participants: &[ShardId]) -> bool {
    let committed = decision(leader, gid).await;
    futures::future::join_all(participants.iter().map(|shard| finish_when_up(leader, *shard, gid, committed))).await;
    committed
}

async fn finish_when_up(leader: &Leader, participant: ShardId, gid: &str, committed: bool) {
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    loop {
        // One that is down settles for itself before it serves again.
        let Ok(stream) = leader.serving_now(participant) else { return };
        if stream.unless_ended(finish(&stream.shard, gid, committed)).await.is_ok() {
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
    let sql = "select gid from pg_prepared_xacts where database = current_database()";
    let rows = client.query_typed(sql, &[]).await.map_err(control::error)?;
    Ok(rows.iter().map(|row| row.get::<_, String>(0)).filter(|gid| decider_of(gid).is_some()).collect())
}

/// The commits that a session of any node is working on, each with whether it is under way in the usual manner.
pub async fn running(leader: &Leader) -> HashMap<String, bool> {
    let answers = leader.everywhere(Order::ListCommits).await.0.into_iter();
    answers.flat_map(|answer| if let Answer::Commits(commits) = answer { commits } else { Vec::new() }).collect()
}

pub async fn settle_prepared(leader: &Leader, shard: &Shard, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
    let mut gids = prepared(shard).await?;
    gids.retain(|gid| is_wanted(gid));
    futures::future::try_join_all(gids.iter().map(|gid| settle(leader, shard, gid))).await.map(drop)
}

/// Commits or rolls back what one shard has prepared under this name.
pub async fn settle(leader: &Leader, shard: &Shard, gid: &str) -> Result<()> {
    finish(shard, gid, decision(leader, gid).await).await
}

/// Settles, for as long as it runs, what sessions leave prepared on a shard.
pub async fn patrol(leader: &Leader, shard: &Shard) -> Infallible {
    loop {
        tokio::time::sleep(PATROL).await;
        if let Err(error) = settle_orphans(leader, shard).await {
            tracing::debug!(shard = shard.name, %error, "could not look for transactions in doubt");
        }
    }
}

async fn settle_orphans(leader: &Leader, shard: &Shard) -> Result<()> {
    let mut orphans = prepared(shard).await?;
    if !orphans.is_empty() {
        let running = running(leader).await;
        orphans.retain(|gid| !running.contains_key(gid));
    }
    if orphans.is_empty() {
        return Ok(());
    }
    // Listed again, as most have simply finished meanwhile.
    settle_prepared(leader, shard, |gid| orphans.iter().any(|orphan| orphan == gid)).await
}
