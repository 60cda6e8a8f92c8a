//! No write is acknowledged without proof that its commit is in the log.
//!
//! The shard is asked for the transaction's id in the same flight as the commit, and the cluster proves that id. If there
//! is no proof, the outcome is unknown. The transaction's claims then outlive the session's interest in it: a move must
//! not copy a partition while a commit to it may still appear.

use std::time::Duration;

use futures::FutureExt;
use kintsugi_cluster::{Lsn, Run, Written, Xid, outcome_unknown};
use kintsugi_conf::{Error, Result};
use kintsugi_shards::{Commits, Service, Shard, ShardId};

use super::Transaction;

/// The last statement before a commit. It also turns the wait for the log on again, in case some code turned it off.
/// That is no guarantee, but spares a barrier and keeps the commit invisible until it is logged.
pub const ASK_FOR_ID: &str = "SELECT pg_catalog.pg_current_xact_id_if_assigned(), pg_catalog.pg_current_wal_insert_lsn(), \
    pg_catalog.set_config('synchronous_commit', 'on', true)";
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
            [None, Some(_), _] => Self::Nothing,
            [Some(xid), Some(position), _] => transaction(xid, position).unwrap_or(Self::Unknown),
            _ => Self::Unknown,
        }
    }

    /// For a commit before or during which code may write without the question seeing it.
    pub fn or_unknown(self) -> Self {
        if matches!(self, Self::Nothing) { Self::Unknown } else { self }
    }
}

impl Transaction {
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
            Ok(Wrote::Nothing) => return Ok(()),
            Ok(Wrote::Unasked) if !backend.may_have_skipped_log_wait() => return Ok(()),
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
