//! No write is acknowledged without proof that its commit is in the log.
//!
//! The shard is asked for the transaction's id in the same flight as the commit, and the cluster proves that id. If there
//! is no proof, the outcome is unknown. The transaction's claims then outlive the session's interest in it: a move must
//! not copy a partition while a commit to it may still appear.

use std::time::Duration;

use futures::FutureExt;
use kintsugi_cluster::{Lsn, Run, Written, Xid, outcome_unknown};
use kintsugi_conf::{Error, Result};
use kintsugi_shards::{Commits, Outcome, Service, Shard, ShardId};

use super::Transaction;

/// The last statement before a commit.
pub const ASK_FOR_ID: &str =
    "SELECT pg_catalog.pg_current_xact_id_if_assigned(), pg_catalog.pg_current_wal_insert_lsn()";
/// In case some code turned the wait off. That is no guarantee, but keeps the commit invisible until it is logged.
const WAIT_FOR_LOG: &str = "SET LOCAL synchronous_commit = on";
/// A held cursor's query runs during the commit, and may be the first to write.
const ASSIGN_ID_FOR_CURSORS: &str =
    "SELECT pg_catalog.pg_current_xact_id() FROM pg_catalog.pg_cursors WHERE is_holdable LIMIT 1";
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// What a commit on one shard leaves to be proved.
#[derive(Clone, Copy)]
pub enum Wrote {
    /// The shard says that the transaction had no id, and so changed nothing.
    Nothing,
    /// Its id, and a position in the WAL before its end.
    Transaction(Xid, Lsn),
    /// Code may have committed where the node could not ask.
    Unknown,
    /// A read that commits by itself is not asked, as that would slow every read.
    Unasked,
}

impl Wrote {
    /// From the row of [`ASK_FOR_ID`].
    pub fn read(row: &[Option<String>]) -> Self {
        let transaction = |xid: &str, position: &str| {
            let (high, low) = position.split_once('/')?;
            let position = u64::from_str_radix(high, 16).ok()? << 32 | u64::from_str_radix(low, 16).ok()?;
            // Decoding gives only the low half of an id.
            Some(Self::Transaction(Xid(xid.parse::<u64>().ok()? as u32), Lsn(position)))
        };
        match row {
            [None, Some(_)] => Self::Nothing,
            [Some(xid), Some(position)] => transaction(xid, position).unwrap_or(Self::Unknown),
            _ => Self::Unknown,
        }
    }

    /// From the answer to [`Transaction::with_question`].
    pub(super) fn of(outcome: &Outcome) -> Self {
        outcome.rows.last().map_or(Self::Unknown, |row| Self::read(row))
    }
}

impl Transaction {
    /// Code that the planner cannot see into may declare a held cursor too.
    pub fn may_hold_cursor(&mut self) {
        self.state.may_hold_cursor = true;
    }

    /// `ending`, which is COMMIT or PREPARE TRANSACTION, after the question for the transaction's id.
    pub(super) fn with_question(&self, ending: &str) -> String {
        let first = if self.state.may_hold_cursor { ASSIGN_ID_FOR_CURSORS } else { "" };
        format!("{WAIT_FOR_LOG}; {first}; {ASK_FOR_ID}; {ending}")
    }

    /// What the cluster is to prove of a shard that has joined.
    pub(super) fn written(&self, shard: ShardId, wrote: Wrote) -> Result<Written> {
        let participant = self.participants.iter().find(|participant| participant.shard == shard);
        let run = Run(participant.ok_or_else(|| Error::internal("a shard left its transaction"))?.run);
        let transaction = if let Wrote::Transaction(xid, before) = wrote { Some((xid, before)) } else { None };
        Ok(Written { run, transaction })
    }

    /// Given a shard's answer to a commit, returns when that is in the log. An error of `08007` says that it may not be.
    pub async fn confirm(&mut self, shard: ShardId, answer: Result<Wrote>) -> Result<()> {
        let backend = self.joined_one(shard)?;
        let broken = backend.is_broken().then(|| backend.handle().pid);
        let failure = match answer {
            Err(error) if broken.is_some() => error,
            Err(error) => return Err(error),
            Ok(Wrote::Nothing | Wrote::Unasked) if !backend.may_have_skipped_log_wait() => return Ok(()),
            Ok(wrote) => match self.node.cluster.prove(shard, self.written(shard, wrote)?).await {
                Ok(_) => return Ok(()),
                Err(error) => error,
            },
        };
        let node = self.node.clone();
        self.linger(async move {
            // A shard that has been down has evicted it.
            if let Some((pid, shard)) = broken.zip(node.cluster.shard(shard).ok()) {
                let _ = shard.unless_down(end_backend(&shard, pid).map(Ok)).await;
            }
            let exists = || node.cluster.shard(shard).is_ok_and(|shard| shard.service() != Service::Retired);
            while exists() && node.cluster.barrier(shard).await.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        });
        Err(outcome_unknown(failure))
    }
}

/// Returns when a backend whose connection has broken can commit nothing more. One that waits for the log is left to
/// finish, as ending it would show its commit early.
async fn end_backend(shard: &Shard, pid: i32) {
    let end = "SELECT CASE WHEN wait_event IS DISTINCT FROM 'SyncRep' THEN pg_terminate_backend(pid) END
        FROM pg_stat_activity WHERE pid = $1 AND backend_type = 'client backend'";
    let is_gone = async || {
        let client = shard.control(Commits::Local).await.ok()?;
        client.query(end, &[&pid]).await.ok().filter(Vec::is_empty)
    };
    while is_gone().await.is_none() {
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
