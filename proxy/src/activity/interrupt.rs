//! Ends a session's request from outside: for a cancel, a timeout or a deadlock.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use tokio_util::task::AbortOnDropHandle;

use super::{Activity, Phase, State};

/// A commit that is interrupted has this long to end, before its client is told that the outcome is unknown.
pub(super) const COMMIT_GRACE: Duration = Duration::from_secs(1);
/// A shard keeps `statement_timeout` too, and when it is first no backend has to be given up.
const TIMEOUT_SLACK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interrupt {
    Cancel,
    Timeout,
    Deadlock,
    /// A schema change is to let go of its locks and begin again.
    GiveWay,
}

impl Interrupt {
    fn error(self) -> Error {
        match self {
            Self::Cancel | Self::GiveWay => {
                Error::new(sqlstate::QUERY_CANCELED, "canceling statement due to user request")
            }
            Self::Timeout => Error::new(sqlstate::QUERY_CANCELED, "canceling statement due to statement timeout"),
            Self::Deadlock => deadlock(),
        }
    }
}

pub fn deadlock() -> Error {
    Error::new(sqlstate::DEADLOCK_DETECTED, "deadlock detected")
        .with_detail("Transactions were waiting for each other on different shards.")
}

/// Keeps `statement_timeout` until it is dropped.
pub struct Timer {
    activity: Arc<Activity>,
    _task: AbortOnDropHandle<()>,
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.activity.state.lock().statements += 1;
    }
}

impl Activity {
    pub async fn interrupt(&self, interrupt: Interrupt) {
        self.interrupt_if(interrupt, |_| true).await;
    }

    async fn interrupt_if(&self, interrupt: Interrupt, is_due: impl Fn(&State) -> bool) {
        let (request, cancels, is_committing) = {
            let mut state = self.state.lock();
            let Some(request) = state.busy_since.filter(|_| is_due(&state)) else { return };
            if interrupt == Interrupt::Deadlock && state.can_give_way {
                return self.in_the_way.notify_waiters();
            }
            if interrupt != Interrupt::GiveWay || state.interrupt.is_none() {
                state.interrupt = Some(interrupt);
            }
            // A cancelled wait for the log would show the commit to others before it is safe.
            let may_cancel = match state.phase {
                Phase::Running => true,
                Phase::SelfCommitting(_) => interrupt != Interrupt::Timeout,
                _ => interrupt == Interrupt::Deadlock,
            };
            let backends = state.backends.iter().filter(|_| may_cancel);
            let is_committing = state.phase != Phase::Running;
            (request, Vec::from_iter(backends.map(|(_, handle)| handle.cancel(is_committing))), is_committing)
        };
        self.interrupted.notify_waiters();
        if !cancels.is_empty() {
            join_all(cancels).await;
        } else if is_committing {
            tokio::time::sleep(COMMIT_GRACE).await;
            let state = self.state.lock();
            if state.busy_since == Some(request) && state.phase != Phase::Running && state.interrupt.is_some() {
                state.backends.iter().for_each(|(_, handle)| handle.abandon());
            }
        }
    }

    /// Interrupts the statement that begins now once it has taken `limit`.
    pub fn time_statement(self: &Arc<Self>, limit: Duration) -> Timer {
        let (activity, statement) = (self.clone(), self.state.lock().statements);
        self.forget(Interrupt::Timeout);
        let task = tokio::spawn(async move {
            tokio::time::sleep(limit + TIMEOUT_SLACK).await;
            let phase = activity.state.lock().phase;
            if let Phase::SelfCommitting(since) = phase {
                // Only the shard can tell the statement from its commit, and its own timer began then.
                tokio::time::sleep_until((since + limit).into()).await;
            }
            activity.interrupt_if(Interrupt::Timeout, |state| state.statements == statement).await;
        });
        Timer { activity: self.clone(), _task: AbortOnDropHandle::new(task) }
    }

    /// Lets the request go on after this interrupt. Another one stands.
    pub fn forget(&self, interrupt: Interrupt) {
        self.state.lock().interrupt.take_if(|pending| *pending == interrupt);
    }

    /// While it can, a deadlock does not interrupt the request, but ends [`Activity::found_in_the_way`].
    pub fn set_can_give_way(&self, can: bool) {
        self.state.lock().can_give_way = can;
    }

    pub fn can_give_way(&self) -> bool {
        self.state.lock().can_give_way
    }

    pub async fn found_in_the_way(&self) {
        self.in_the_way.notified().await;
    }

    /// Fails if the running request was interrupted while no shard was working on it.
    pub fn check(&self) -> Result<()> {
        self.state.lock().interrupt.map_or(Ok(()), |interrupt| Err(interrupt.error()))
    }

    /// An error that an interrupt has caused says so. A backend that does not take a cancel is cut off.
    pub fn explain(&self, error: Error) -> Error {
        match (self.state.lock().interrupt, error.code()) {
            (Some(interrupt), sqlstate::CONNECTION_FAILURE) => interrupt.error(),
            (Some(interrupt @ (Interrupt::Timeout | Interrupt::Deadlock)), sqlstate::QUERY_CANCELED) => {
                interrupt.error()
            }
            _ => error,
        }
    }
}
