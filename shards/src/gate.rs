//! Keeps readers of several shards from seeing part of a transaction.
//!
//! Each side admits its own kind and excludes the other. The sides take turns, so neither starves.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// Taking snapshots on several shards.
    #[default]
    Snapshot,
    /// Between a transaction's decision and its last COMMIT PREPARED.
    Commit,
}

#[derive(Default)]
pub struct Gate {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    side: Side,
    inside: usize,
    waiting: [Vec<oneshot::Sender<Inside>>; 2],
}

/// Leaves the gate when dropped.
pub struct Inside(Arc<Gate>);

impl Gate {
    /// May be dropped while it waits.
    pub async fn enter(self: &Arc<Self>, side: Side) -> Inside {
        let turn = {
            let mut state = self.state.lock();
            if state.inside == 0 || (state.side == side && state.waiting[1 - side as usize].is_empty()) {
                state.side = side;
                state.inside += 1;
                return Inside(self.clone());
            }
            let (sender, turn) = oneshot::channel();
            state.waiting[side as usize].push(sender);
            turn
        };
        turn.await.expect("the gate keeps every sender until its turn")
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        let admitted = {
            let mut state = self.0.state.lock();
            state.inside -= 1;
            if state.inside > 0 {
                return;
            }
            let other = if state.side == Side::Commit { Side::Snapshot } else { Side::Commit };
            if !state.waiting[other as usize].is_empty() {
                state.side = other;
            }
            let side = state.side as usize;
            state.inside = state.waiting[side].len();
            std::mem::take(&mut state.waiting[side])
        };
        // A waiter that gave up drops its place here, which needs the lock.
        for sender in admitted {
            let _ = sender.send(Inside(self.0.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn sides_take_turns() {
        let gate = Arc::new(Gate::default());
        let readers = (gate.enter(Side::Snapshot).await, gate.enter(Side::Snapshot).await);
        let mut commit = Box::pin(gate.enter(Side::Commit));
        let mut late_reader = Box::pin(gate.enter(Side::Snapshot));
        assert!(poll!(&mut commit).is_pending());
        assert!(poll!(&mut late_reader).is_pending());
        drop(readers);
        assert!(poll!(&mut late_reader).is_pending());
        drop(commit);
        assert!(poll!(&mut late_reader).is_ready());
    }
}
