//! The queues that every node keeps for the tables that a transaction has locked against writers, or against all others.
//!
//! A statement that waits for such a lock on a shard has been routed already, and would go on with whatever the table has
//! become. One that waits in its node is planned afterwards, and holds no backend meanwhile.

use std::collections::BTreeSet;
use std::time::Duration;

use kintsugi_cluster::Held;
use kintsugi_conf::Manner;
use kintsugi_shards::{Lock, Pass, PassId};

use super::{Block, Transaction};
use crate::node::Node;

/// Until it is dropped, transactions that would begin to conflict with its locks wait in their nodes.
pub struct Queue {
    locks: Vec<Lock>,
    _here: Pass,
    elsewhere: Option<Held>,
}

impl Queue {
    /// The transaction of `owner` does not wait. The other nodes have `patience` to answer.
    pub async fn open(node: &Node, locks: &[Lock], owner: PassId, patience: Duration) -> Self {
        let _here = node.cluster.traffic().queue_for(locks, Some(owner));
        let elsewhere = tokio::time::timeout(patience, node.cluster.queue_on_others(locks)).await;
        Self { locks: locks.to_vec(), _here, elsewhere: elsewhere.ok().and_then(Result::ok) }
    }

    pub fn is_on_every_node(&self) -> bool {
        self.elsewhere.is_some()
    }
}

impl Transaction {
    /// Those of its locks that call for a queue which it does not have. `is_last` says that no statement follows in an
    /// implicit transaction.
    pub fn unqueued(&self, locks: BTreeSet<Lock>, is_last: bool) -> Vec<Lock> {
        let committed = self.node.schema();
        let rerouted = self.is_ending(is_last).then(|| self.rerouted());
        let is_queued = |lock: &Lock| {
            let mut queued = self.state.queues.iter().flat_map(|queue| &queue.locks);
            queued.any(|theirs| theirs.table == lock.table && theirs.stops <= lock.stops)
        };
        let matters = |lock: &Lock| {
            committed.planner.catalog().table(lock.table).is_some()
                && rerouted.as_ref().is_none_or(|tables| lock.stops == Manner::Reads && tables.contains(&lock.table))
        };
        locks.into_iter().filter(|lock| matters(lock) && !is_queued(lock)).collect()
    }

    /// Whether its schema changes may have taken any such lock.
    pub fn may_lack_queue(&self, is_last: bool) -> bool {
        self.has_changed_schema() && (!self.is_ending(is_last) || !self.rerouted().is_empty())
    }

    fn is_ending(&self, is_last: bool) -> bool {
        is_last && self.block() != Block::Explicit
    }

    /// Keeps a queue for as long as the locks of the latest statement last.
    pub fn keep_queue(&mut self, queue: Queue) {
        self.state.queues.push(queue);
        self.show_queues();
    }

    /// After a rollback to where there were `kept`.
    pub(super) fn drop_queues(&mut self, kept: usize) {
        if kept < self.state.queues.len() {
            self.state.queues.truncate(kept);
            self.show_queues();
        }
    }

    pub(super) fn show_queues(&self) {
        let queued = self.state.queues.iter().flat_map(|queue| &queue.locks).map(|lock| lock.table);
        self.activity.set_kept_tables(queued.chain(self.state.fenced.iter().copied()).collect());
    }
}
