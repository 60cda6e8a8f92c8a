//! The memory that all of a node's replays share.
//!
//! Applying comes first and never waits, so a server that hangs holds up no other's replay: the more replays there
//! are, the smaller their batches. What is downloaded ahead gets the rest, and is dropped when applying needs it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

const NODE_BYTES: usize = 64 << 20;
/// Writing a batch out takes as much memory again, and part of the budget is for downloads.
const BUDGET_PER_BATCH: usize = 4;
const SMALLEST_BATCH_BYTES: usize = 256 << 10;

pub struct Budget {
    total_bytes: usize,
    used_bytes: AtomicUsize,
    replays: AtomicUsize,
    /// In the order of their download, so the last is needed latest.
    prefetched: Mutex<VecDeque<Weak<dyn Droppable>>>,
}

/// Counts its bytes as used until it is dropped.
pub struct Grant {
    budget: Arc<Budget>,
    bytes: usize,
}

/// Counts one replay as running until it is dropped.
pub struct Share(Arc<Budget>);

/// Something that was downloaded ahead, and may be gone by the time that it is needed.
pub struct Prefetched<T>(Mutex<Option<(T, Grant)>>);

trait Droppable: Send + Sync {
    fn discard(&self) -> bool;
}

impl<T: Send> Droppable for Prefetched<T> {
    fn discard(&self) -> bool {
        self.take().is_some()
    }
}

impl<T> Prefetched<T> {
    pub fn take(&self) -> Option<(T, Grant)> {
        self.0.lock().take()
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::of(NODE_BYTES)
    }
}

impl Budget {
    pub fn of(total_bytes: usize) -> Self {
        Self { total_bytes, used_bytes: 0.into(), replays: 0.into(), prefetched: Mutex::default() }
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.used_bytes.load(Ordering::Relaxed) + bytes <= self.total_bytes
    }

    /// For what is needed now.
    pub fn demand(self: &Arc<Self>, bytes: usize) -> Grant {
        while !self.has_room_for(bytes) {
            let Some(last) = self.prefetched.lock().pop_back() else { break };
            if last.upgrade().is_some_and(|last| last.discard()) {
                metrics::counter!("kintsugi_replay_prefetches_dropped_total").increment(1);
            }
        }
        self.grant(bytes)
    }

    /// For what will be needed later.
    pub fn keep<T: Send + 'static>(self: &Arc<Self>, value: T, bytes: usize) -> Arc<Prefetched<T>> {
        let kept = Arc::new(Prefetched(Mutex::new(Some((value, self.grant(bytes))))));
        let mut prefetched = self.prefetched.lock();
        prefetched.retain(|earlier| earlier.strong_count() > 0);
        prefetched.push_back(Arc::<Prefetched<T>>::downgrade(&kept));
        kept
    }

    pub fn share(self: &Arc<Self>) -> Share {
        self.replays.fetch_add(1, Ordering::Relaxed);
        Share(self.clone())
    }

    fn grant(self: &Arc<Self>, bytes: usize) -> Grant {
        self.used_bytes.fetch_add(bytes, Ordering::Relaxed);
        Grant { budget: self.clone(), bytes }
    }
}

impl Share {
    /// This replay's part of something that all divide, and at least one.
    pub fn of(&self, whole: usize) -> usize {
        (whole / self.0.replays.load(Ordering::Relaxed)).max(1)
    }

    /// How many bytes of changes to gather before writing them, with the memory for that.
    pub fn batch(&self) -> (usize, Grant) {
        let bytes = self.of(self.0.total_bytes / BUDGET_PER_BATCH).max(SMALLEST_BATCH_BYTES);
        (bytes, self.0.demand(2 * bytes))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.replays.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.budget.used_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn applying_drops_what_is_needed_last_and_no_more() {
        let budget = Arc::new(Budget::of(100));
        let kept = ["first", "second", "third"].map(|name| budget.keep(name, 30));
        assert!(!budget.has_room_for(30));
        let applying = budget.demand(50);
        assert_eq!(kept.each_ref().map(|kept| kept.take().map(|(name, _)| name)), [Some("first"), None, None]);
        drop(applying);
        assert!(budget.has_room_for(100));
    }

    #[test]
    fn batches_shrink_as_replays_join() {
        let budget = Arc::new(Budget::of(64 << 20));
        let first = budget.share();
        let alone = first.batch().0;
        let others: Vec<Share> = (0..7).map(|_| budget.share()).collect();
        assert_eq!(first.batch().0, alone / 8);
        drop(others);
        assert_eq!(first.batch().0, alone);
    }
}
