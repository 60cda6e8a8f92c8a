//! SERIALIZABLE is one shard's own, so a transaction keeps to that shard and to the rows that it had at the snapshot.

use kintsugi_conf::{Error, Result};
use kintsugi_planner::Isolation;
use kintsugi_shards::{Claim, ShardId, Topology};

use super::snapshot::concurrent_move;
use super::{Block, Transaction};

/// A transaction that has lasted through more topologies than this is not worth reading them for.
const MOST_VERSIONS: u64 = 200;

impl Transaction {
    /// Notes that a statement reads or writes rows on `shard`.
    pub fn use_rows_of(&mut self, shard: ShardId) -> Result<()> {
        if self.isolation() != Isolation::Serializable {
            return Ok(());
        }
        let only = *self.state.serial_shard.get_or_insert(shard);
        if only == shard {
            return Ok(());
        }
        // Under the present topology it may need one shard after all.
        if has_lost(shard, &self.topology, &self.node.cluster.traffic().topology()) {
            return Err(concurrent_move());
        }
        let hint = "Keep the transaction to the rows of one shard key, or use REPEATABLE READ.";
        Err(Error::unsupported("a SERIALIZABLE transaction cannot span shards", hint))
    }

    pub(super) fn is_serializable_block(&self) -> bool {
        self.state.block != Block::None && self.isolation() == Isolation::Serializable
    }

    /// If this participant is the one shard, it takes its snapshot now, while the topology is pinned, and all later
    /// statements are routed by that topology.
    pub(super) fn fix_serial_topology(&mut self, index: usize) -> Result<()> {
        let participant = &mut self.participants[index];
        if self.state.serial_shard != Some(participant.shard) || self.state.snapshot.is_some() {
            return Ok(());
        }
        // Parsing a statement there may have taken the snapshot already.
        if participant.begun_under < Some(self.topology.version) {
            return Err(concurrent_move());
        }
        participant.backend.queue_prelude("SELECT WHERE false");
        self.state.snapshot = Some(self.topology.clone());
        Ok(())
    }

    /// Before a writer commits. Whoever has changed rows that left the shard was out of sight of its conflict checks,
    /// and they may come back.
    pub(super) async fn check_serial_shard(&mut self) -> Result<()> {
        let (Some(shard), Some(then)) = (self.state.serial_shard, self.state.snapshot.clone()) else { return Ok(()) };
        if !self.participants.iter().any(|one| one.shard == shard && one.wrote) {
            return Ok(());
        }
        // The pin keeps rows that leave from now on from coming back before the commit.
        let present = self.waiter().admission(&self.pass, &Claim::default(), &[]).await?.version;
        if present - then.version > MOST_VERSIONS {
            return Err(concurrent_move());
        }
        for version in then.version + 1..=present {
            if has_lost(shard, &then, &*self.waiter().topology_at(version).await?) {
                return Err(concurrent_move());
            }
        }
        Ok(())
    }
}

fn has_lost(shard: ShardId, then: &Topology, now: &Topology) -> bool {
    let mut places = then.owners.iter().zip(&now.owners).chain([(&then.home, &now.home)]);
    places.any(|(before, after)| *before == shard && *after != shard)
}
