//! One snapshot for several shards: each takes its own while the gate keeps commits across shards out.

use std::sync::Arc;

use kintsugi_cluster::Held;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Isolation;
use kintsugi_shards::{Claim, Partition, ShardId, Side, Topology};

use super::{Block, Transaction};

impl Transaction {
    /// Whether every statement of the transaction sees the same snapshot on each shard already.
    pub fn has_snapshot(&self) -> bool {
        self.state.snapshot.is_some()
    }

    /// Enters the gate for readers. `None` if the topology has changed since the statement was routed: rows
    /// that have moved may have newer commits, so it must be routed again.
    pub async fn enter_gate(&mut self) -> Result<Option<Held>> {
        let inside = self.enter_gate_to_write().await?;
        Ok((self.node.cluster.traffic().topology().version == self.topology.version).then_some(inside))
    }

    /// The same for a write, whose claims keep its rows where they are.
    pub async fn enter_gate_to_write(&mut self) -> Result<Held> {
        let (cluster, wait) = (&self.node.cluster, self.node.limits().shard_wait);
        let entering = tokio::time::timeout(wait, cluster.enter_gate(Side::Snapshot));
        self.activity.unless_interrupted(entering).await?.map_err(|_| {
            Error::new(sqlstate::LOCK_NOT_AVAILABLE, "timed out waiting for a commit across shards to end")
        })?
    }

    /// Takes the snapshot of a REPEATABLE READ transaction, if this is one and has none yet.
    pub async fn ensure_snapshot(&mut self) -> Result<()> {
        if self.state.block == Block::None || self.isolation() != Isolation::RepeatableRead || self.has_snapshot() {
            return Ok(());
        }
        loop {
            self.claim(&Claim::default(), &[]).await?;
            let shards = self.topology.active();
            let has_begun = |shard: &ShardId| self.participants.iter().any(|one| one.shard == *shard && one.begun);
            let (begun, joining): (Vec<ShardId>, Vec<ShardId>) = shards.iter().partition(|shard| has_begun(shard));
            self.backends(&joining).await?;
            if let Some(_inside) = self.enter_gate().await? {
                // Only now, as giving them the session's settings takes their snapshots.
                self.backends(&begun).await?;
                self.on_begun("SELECT").await?;
                self.state.snapshot = Some(self.topology.clone());
                return Ok(());
            }
        }
    }
}

/// The topology for a statement under a snapshot from `then`. It cannot write to rows that have moved since.
pub(super) fn still_writable(then: &Arc<Topology>, now: &Topology, claim: &Claim) -> Result<Arc<Topology>> {
    let has_moved = |partition: Partition| then.owner(partition) != now.owner(partition);
    let conflicts = then.version != now.version
        && (claim.partitions.iter().any(has_moved)
            || (claim.all_partitions && then.owners != now.owners)
            || (claim.home && then.home != now.home)
            || (claim.reference && then.active() != now.active()));
    if conflicts { Err(concurrent_move()) } else { Ok(then.clone()) }
}

pub(super) fn concurrent_move() -> Error {
    Error::new(sqlstate::SERIALIZATION_FAILURE, "could not serialize access due to a concurrent move")
        .with_hint("The transaction might succeed if retried.")
}
