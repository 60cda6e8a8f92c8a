//! One snapshot for several shards: each takes its own while the gate keeps commits across shards out.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kintsugi_cluster::Held;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Isolation;
use kintsugi_shards::{Claim, Entrant, Partition, ShardId, Side, Topology};

use super::{Block, Transaction};

/// How long a reader may keep commits off shards that have answered. It may be waiting for one of them.
pub const GATE_PATIENCE: Duration = Duration::from_millis(100);

impl Transaction {
    /// Whether every statement of the transaction sees the same snapshot on each shard already.
    pub fn has_snapshot(&self) -> bool {
        self.state.snapshot.is_some()
    }

    /// Enters the gate to read these shards. `None` if the topology has changed since the statement was routed: rows
    /// that have moved may have newer commits, so it must be routed again.
    pub async fn enter_gate(&mut self, shards: &[ShardId]) -> Result<Option<Held>> {
        let inside = self.enter_gate_to_write(shards).await?;
        Ok((self.node.cluster.traffic().topology().version == self.topology.version).then_some(inside))
    }

    /// The same for a write, whose claims keep its rows where they are.
    pub async fn enter_gate_to_write(&mut self, shards: &[ShardId]) -> Result<Held> {
        self.waiter().gate(Entrant::new(Side::Snapshot, shards)).await
    }

    /// Returns when the commits that are on their way to these shards have arrived.
    pub async fn await_commits(&mut self, shards: &[ShardId]) -> Result<()> {
        self.enter_gate_to_write(shards).await.map(drop)
    }

    /// For a transaction that the node has opened for one query: its snapshot need only be of these shards.
    pub fn limit_snapshot(&mut self, shards: Vec<ShardId>) {
        self.state.snapshot_scope = Some(shards);
    }

    pub fn is_snapshot_of(&self, shards: &[ShardId]) -> bool {
        self.state.snapshot_scope.as_ref().is_none_or(|scope| shards.iter().all(|shard| scope.contains(shard)))
    }

    /// Takes the snapshot of a REPEATABLE READ transaction, if this is one and has none yet.
    pub async fn ensure_snapshot(&mut self) -> Result<()> {
        if self.state.block == Block::None || self.isolation() != Isolation::RepeatableRead || self.has_snapshot() {
            return Ok(());
        }
        Box::pin(self.take_snapshot()).await
    }

    async fn take_snapshot(&mut self) -> Result<()> {
        loop {
            self.claim(&Claim::default(), &[]).await?;
            let (mut shards, scope) = (self.topology.active(), self.state.snapshot_scope.clone());
            shards.retain(|shard| scope.as_ref().is_none_or(|scope| scope.contains(shard)));
            let has_begun = |shard: &ShardId| self.participants.iter().any(|one| one.shard == *shard && one.begun);
            let (begun, joining): (Vec<ShardId>, Vec<ShardId>) = shards.iter().partition(|shard| has_begun(shard));
            self.state.missed.clear();
            for shard in &joining {
                if scope.is_some() || self.borrow_unless_out(*shard).await? {
                    self.backend(*shard).await?;
                } else {
                    self.state.missed.push(*shard);
                }
            }
            shards.retain(|shard| !self.state.missed.contains(shard));
            if let Some(inside) = self.enter_gate(&shards).await? {
                // Only now, as giving them the session's settings takes their snapshots.
                self.backends(&begun).await?;
                let may_miss = if scope.is_some() { &[][..] } else { &joining };
                self.select_on(&shards, may_miss, inside).await?;
                self.state.snapshot = Some(self.topology.clone());
                return Ok(());
            }
        }
    }

    pub(super) async fn borrow_unless_out(&mut self, shard: ShardId) -> Result<bool> {
        let (pools, is_kept) =
            (self.node.cluster.shard(shard)?, self.kept.as_ref().is_some_and(|kept| kept.0 == shard));
        if self.has_joined(shard) || is_kept {
            return Ok(true);
        }
        let out = async {
            while !pools.is_out() {
                tokio::time::sleep(GATE_PATIENCE).await;
            }
        };
        tokio::select! {
            biased;
            borrowed = self.borrow(shard) => borrowed.map(|_| true),
            () = out => Ok(false),
        }
    }

    /// Has each shard take its snapshot. Those of `may_miss` that go down meanwhile are left out.
    async fn select_on(&mut self, shards: &[ShardId], may_miss: &[ShardId], mut inside: Held) -> Result<()> {
        let (waiter, mut pending, mut held, mut failures) = (self.waiter(), shards.to_vec(), shards.len(), Vec::new());
        let backends = self.joined(shards).into_iter().zip(shards);
        let mut answers: FuturesUnordered<_> =
            backends.map(|(backend, shard)| backend.batch("SELECT").map(move |outcome| (*shard, outcome))).collect();
        loop {
            match tokio::time::timeout(GATE_PATIENCE, answers.next()).await {
                Ok(Some((shard, outcome))) => {
                    pending.retain(|other| *other != shard);
                    failures.extend(outcome.err().map(|error| (shard, error)));
                }
                Ok(None) => break,
                Err(_) if pending.len() < held => {
                    held = pending.len();
                    inside = waiter.gate(Entrant::remainder(&pending)).await.unwrap_or(inside);
                }
                Err(_) => {}
            }
        }
        drop((answers, inside));
        for (shard, error) in failures {
            self.activity.check()?;
            if !may_miss.contains(&shard) || self.node.cluster.shard(shard)?.is_serving() || self.is_kept_on(shard) {
                return Err(error);
            }
            self.release_backend(shard);
            self.state.missed.push(shard);
        }
        Ok(())
    }

    /// The error for a statement that needs a shard which the snapshot lacks, once trying again would help.
    pub(super) async fn refuse_missed(&self, shard: ShardId) -> Error {
        let serves = async { self.waiter().shard(&*self.node.cluster.shard(shard)?).await };
        serves.await.err().unwrap_or_else(|| {
            Error::new(sqlstate::SERIALIZATION_FAILURE, "could not serialize access to a shard that has been down")
                .with_hint("The transaction might succeed if retried.")
        })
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
