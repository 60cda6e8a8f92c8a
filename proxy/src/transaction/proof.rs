//! No write is acknowledged without proof that its commit is in the log.
//!
//! The shard is asked for the transaction's id in the same flight as the commit, and the cluster proves that id. If there
//! is no proof, the outcome is unknown. The transaction's claims then outlive the session's interest in it: a move must
//! not copy a partition while a commit to it may still appear.
//!
//! A read is spared the question only if the catalog proves that it runs no code of a user's.

use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use kintsugi_cluster::{Lsn, Run, Written, Xid, outcome_unknown};
use kintsugi_conf::Result;
use kintsugi_shards::{Commits, Outcome, Service, Shard, ShardId};

use super::Transaction;

/// The last statement before a commit.
const ASK_FOR_ID: &str = "SELECT pg_catalog.pg_current_xact_id_if_assigned(), pg_catalog.pg_current_wal_insert_lsn()";
/// The same where a cursor may be held, whose query runs during the commit and may be the first to write.
const ASSIGN_AND_ASK: &str = "SELECT COALESCE(pg_catalog.pg_current_xact_id_if_assigned(), \
    (SELECT pg_catalog.pg_current_xact_id() FROM pg_catalog.pg_cursor() WHERE is_holdable LIMIT 1)), \
    pg_catalog.pg_current_wal_insert_lsn()";
/// In case some code turned the wait off. That is no guarantee, but keeps the commit invisible until it is logged.
const WAIT_FOR_LOG: &str = "SET LOCAL synchronous_commit = on";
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
    /// It was not asked, which is right only for a read that runs no code of a user's.
    Unasked,
}

impl Wrote {
    /// From the row of [`Transaction::question`].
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

    /// Before a statement that may run a user's code.
    pub fn may_run_code(&mut self) {
        self.state.has_run_code = true;
    }

    pub fn has_run_code(&self) -> bool {
        self.state.has_run_code
    }

    /// Asks for the transaction's id.
    pub fn question(&self) -> &'static str {
        if self.state.may_hold_cursor || self.state.has_run_code { ASSIGN_AND_ASK } else { ASK_FOR_ID }
    }

    /// `ending`, which is COMMIT or PREPARE TRANSACTION, after the question.
    pub(super) fn with_question(&self, ending: &str) -> String {
        format!("{WAIT_FOR_LOG}; {}; {ending}", self.question())
    }

    /// The shards in the transaction that are not known to have written.
    pub(super) fn readers(&self) -> Vec<ShardId> {
        self.participants.iter().filter(|one| one.begun && !one.wrote).map(|one| one.shard).collect()
    }

    /// Makes writers of the shards on which a user's code has written, so that they commit with the others or not at all.
    pub(super) async fn find_unseen_writers(&mut self) -> Result<()> {
        let question = self.question();
        let mut readers = Vec::from_iter(self.participants.iter_mut().filter(|one| one.begun && !one.wrote));
        let outcomes = join_all(readers.iter_mut().map(|one| one.backend.batch(question))).await;
        for (reader, outcome) in readers.into_iter().zip(outcomes) {
            reader.wrote = !matches!(Wrote::of(&outcome?), Wrote::Nothing);
        }
        Ok(())
    }

    /// What the cluster is to prove of a shard that has joined.
    pub(super) fn written(&self, shard: ShardId, wrote: Wrote) -> Result<Written> {
        let run = Run(self.run_of(shard)?);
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
            Ok(wrote) => match self.prove_logged(shard, self.written(shard, wrote)?).await {
                Ok(_) => return Ok(()),
                Err(error) => error,
            },
        };
        let node = self.node.clone();
        #[expect(clippy::disallowed_methods, reason = "no statement waits for this")]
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
