//! Two-phase commit with presumed abort, as a session goes through it. Every writer but one prepares, and the commit
//! of the last is the decision. From before the decision until every part is visible, the session is inside the gate.

use std::time::Duration;

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::failpoint;
use kintsugi_log::shipping::{Logged, Written};
use kintsugi_shards::{Entrant, ShardId};

use super::Commit;
use crate::messages::Held;

/// After this the resolver finishes a commit, as it can free the shards that have answered.
const FINISH_PATIENCE: Duration = Duration::from_millis(500);

/// A session's open transactions on the shards that it has written to.
#[async_trait]
pub trait Writers: Send {
    /// Does everything that can fail: prepares the `others`, and has the decider insert the decision. Gives what each of
    /// the others has written.
    async fn prepare(&mut self, gid: &str, decider: ShardId, others: &[ShardId]) -> Result<Vec<Written>>;
    /// Returns once that is known to be in the shard's log.
    async fn prove(&mut self, shard: ShardId, written: Written) -> Result<Logged>;
    async fn enter_commit_gate(&mut self, entrant: Entrant) -> Result<Held>;
    /// Commits on the decider.
    async fn decide(&mut self, decider: ShardId) -> Result<Written>;
    /// Nothing may come of a decision that could still be lost. May be dropped.
    async fn commit_prepared(&mut self, gid: &str, others: &[ShardId], decision: &Logged) -> Result<()>;
    /// Rolls back what is neither prepared nor committed.
    async fn roll_back_open(&mut self);
    /// Runs `settling` to its end, whatever becomes of the session, and keeps the transaction's claims until then.
    /// Gives its outcome, or `None` if it has failed.
    fn settle_apart(&mut self, settling: BoxFuture<'static, Result<bool>>) -> BoxFuture<'static, Option<bool>>;
}

impl Commit {
    /// After an error nothing has committed, unless its code is `08007`. It must not be dropped. `patience` is how long
    /// the client waits for a transaction in doubt.
    pub async fn run(self, writers: &mut impl Writers, patience: Duration) -> Result<()> {
        let inside = match self.prepare(writers).await {
            Ok(inside) => inside,
            Err(error) => return Err(self.abort(writers, error, patience).await),
        };
        let decision = match writers.decide(self.decider).await {
            Ok(written) => writers.prove(self.decider, written).await,
            Err(error) => Err(error),
        };
        if let Ok(decision) = &decision {
            failpoint::reach("commit-decided").await;
            let finishing = writers.commit_prepared(self.gid(), &self.participants, decision);
            if let Ok(Ok(())) = tokio::time::timeout(FINISH_PATIENCE, finishing).await {
                return Ok(());
            }
        }
        let is_decided = decision.is_ok();
        let settling = async move {
            let _inside = inside;
            self.settle(is_decided).await
        };
        let settled = tokio::time::timeout(patience, writers.settle_apart(settling.boxed()));
        match decision {
            // A participant that still serves must show it before the client is told. One that is down will.
            Ok(_) => match settled.await {
                Ok(Some(_)) => Ok(()),
                _ => Err(outcome_unknown(Error::new(sqlstate::CONNECTION_FAILURE, "a shard has not answered"))),
            },
            Err(error) if error.code() == sqlstate::TRANSACTION_RESOLUTION_UNKNOWN => Err(error),
            Err(error) => match settled.await {
                Ok(Some(true)) => Ok(()),
                Ok(Some(false)) => Err(error),
                _ => Err(outcome_unknown(error)),
            },
        }
    }

    /// Returns inside the gate.
    async fn prepare(&self, writers: &mut impl Writers) -> Result<Held> {
        let prepared = writers.prepare(self.gid(), self.decider, &self.participants).await?;
        assert_eq!(prepared.len(), self.participants.len(), "each part needs its proof");
        for (shard, written) in self.participants.iter().zip(prepared) {
            let _: Logged = writers.prove(*shard, written).await?;
        }
        failpoint::reach("commit-prepared").await;
        let shards = [&self.participants[..], &[self.decider]].concat();
        writers.enter_commit_gate(Entrant::commit(self.gid(), &shards)).await
    }

    /// Returns the error for the client.
    async fn abort(self, writers: &mut impl Writers, error: Error, patience: Duration) -> Error {
        let error = self.refusal().unwrap_or(error);
        // The resolver's abort would wait for the decider's own row.
        writers.roll_back_open().await;
        let settled = writers.settle_apart(self.settle(false).boxed());
        if !error.code().starts_with("08") {
            // The client's next statement should not meet the locks of the prepared parts.
            let _ = tokio::time::timeout(patience, settled).await;
        }
        error
    }
}

/// The `08007` for a commit that met `cause`.
pub fn outcome_unknown(cause: Error) -> Error {
    if cause.code() == sqlstate::TRANSACTION_RESOLUTION_UNKNOWN {
        return cause;
    }
    Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "it is not known whether the transaction has committed")
        .with_detail(format!("While it was committing: {}.", cause.message()))
}
