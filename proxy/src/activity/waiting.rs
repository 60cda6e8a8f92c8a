//! The one way for a statement to wait in the node. It obeys interrupts and `lock_timeout`, and shows its reason.

use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::ShardId;

use super::interrupt::COMMIT_GRACE;
use super::{Activity, Phase, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Gate,
    Pool(ShardId),
    /// It is down.
    Shard,
    Connection,
    Move,
    SchemaChange,
    /// For the transactions that use it to end.
    Table,
    Leader,
    Log,
    Task,
    Planning,
    Client,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gate => "gate",
            Self::Pool(_) => "pool",
            Self::Shard => "shard",
            Self::Connection => "connection",
            Self::Move => "move",
            Self::SchemaChange => "schema change",
            Self::Table => "table",
            Self::Leader => "leader",
            Self::Log => "log",
            Self::Task => "task",
            Self::Planning => "planning",
            Self::Client => "client",
        }
    }

    /// The others are work that is done for the statement, which no lock's timeout would end on one server.
    fn is_like_a_lock(self) -> bool {
        !matches!(self, Self::Connection | Self::Log | Self::Task | Self::Planning | Self::Client)
    }
}

/// Shows a reason until it is dropped.
struct Shown<'a>(&'a Activity);

impl Drop for Shown<'_> {
    fn drop(&mut self) {
        self.0.state.lock().waiting = None;
    }
}

impl Activity {
    /// `work` is dropped if the wait fails.
    pub async fn wait<T>(
        &self,
        reason: Reason,
        lock_timeout: Option<Duration>,
        work: impl Future<Output = T>,
    ) -> Result<T> {
        let (mut work, _shown) = (pin!(work), Shown(self));
        if let Some(value) = work.as_mut().now_or_never() {
            return Ok(value);
        }
        self.state.lock().waiting.get_or_insert(reason);
        tokio::select! {
            biased;
            value = work => Ok(value),
            error = Box::pin(self.end_of_patience(lock_timeout)) => Err(error),
        }
    }

    /// For the work of a wait: it has another reason now.
    pub fn now_waits_for(&self, reason: Reason) {
        self.state.lock().waiting = Some(reason);
    }

    async fn end_of_patience(&self, lock_timeout: Option<Duration>) -> Error {
        let error = tokio::select! {
            biased;
            error = self.interruption() => error,
            error = self.lock_expiry(lock_timeout) => error,
        };
        let State { phase, waiting, .. } = self.state();
        if phase != Phase::Running || waiting == Some(Reason::Log) {
            tokio::time::sleep(COMMIT_GRACE).await;
        }
        error
    }

    async fn interruption(&self) -> Error {
        loop {
            let notified = self.interrupted.notified();
            if let Err(error) = self.check() {
                return error;
            }
            notified.await;
        }
    }

    async fn lock_expiry(&self, limit: Option<Duration>) -> Error {
        let Some(limit) = limit else { return std::future::pending().await };
        loop {
            tokio::time::sleep(limit).await;
            if let Some(reason) = self.state.lock().waiting.filter(|reason| reason.is_like_a_lock()) {
                return Error::new(sqlstate::LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout")
                    .with_detail(format!("It was waiting in the node, for: {}.", reason.name()));
            }
        }
    }
}
