//! Carries rows from one shard to another while clients go on writing, one batch at a time.
//!
//! The published topology alone says where rows belong, and a batch takes effect in the one write that publishes
//! it. Before that the target's copy is strays, and after it the source's. So however a batch ends, by success,
//! failure or a crash, what is left to do is to delete strays.

mod in_flight;
mod members;
mod strays;
mod transfer;

use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Claim, Commits, Membership, PartitionSet, ShardId, Topology, control};

pub use self::in_flight::InFlight;
pub use self::members::{dismiss, enlist, retire_drained, withdraw};
pub use self::strays::delete_strays;
use self::transfer::Transfer;
use crate::failpoint;
use crate::leader::Leader;
use crate::peers::{Answer, Held, Order};
use crate::shipping::Stream;

/// Schema changes wait for a batch, so batches are small. But each reads all of the source's sharded tables twice,
/// so a shard is not cut into too many.
const BATCH_BYTES: i64 = 256 << 20;
const MOST_BATCHES: usize = 8;
/// For this many checks in a row, a batch keeps a transaction waiting that it may itself be waiting for.
const DEADLOCK_SIGHTINGS: u32 = 4;
const DEADLOCK_CHECK: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cargo {
    Partitions(PartitionSet),
    /// Plain tables, sequences and materialized views.
    Home,
    /// The schema and the reference tables, for a shard that is joining.
    Reference,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub source: ShardId,
    pub target: ShardId,
    pub cargo: Cargo,
}

impl Batch {
    fn claim(&self) -> Claim {
        match &self.cargo {
            Cargo::Partitions(partitions) => Claim { partitions: partitions.clone(), ..Claim::default() },
            Cargo::Home => Claim { home: true, ..Claim::default() },
            Cargo::Reference => Claim { reference: true, ..Claim::default() },
        }
    }

    fn describe(&self, source: &str, target: &str) -> String {
        match &self.cargo {
            Cargo::Partitions(set) if set.len() == 1 => format!("1 partition from {source} to {target}"),
            Cargo::Partitions(set) => format!("{} partitions from {source} to {target}", set.len()),
            Cargo::Home => format!("the home role from {source} to {target}"),
            Cargo::Reference => format!("the schema and the reference tables to {target}"),
        }
    }

    fn announce(&self, topology: &mut Topology) {
        for member in &mut topology.members {
            member.strays |= member.id == self.target || (member.id == self.source && self.cargo != Cargo::Reference);
        }
    }

    fn hand_over(&self, topology: &mut Topology) {
        let target = topology.members.iter_mut().find(|member| member.id == self.target);
        let target = target.expect("members are never removed");
        // What it was given is its own now.
        target.strays = false;
        match &self.cargo {
            Cargo::Partitions(set) => set.iter().for_each(|id| topology.owners[usize::from(id.0)] = self.target),
            Cargo::Home => topology.home = self.target,
            Cargo::Reference => target.membership = Membership::Active,
        }
    }
}

/// Moves `batch`, or the first part of it if it is large. It leaves no strays, whether or not it succeeds, and must
/// not be dropped before the term ends.
pub async fn carry(leader: &Leader, mut batch: Batch, note: &(dyn Fn(String) + Sync)) -> Result<()> {
    let (source, target) = (leader.owner(batch.source)?, leader.owner(batch.target)?);
    let (from, to) = futures::try_join!(source.serving(), target.serving())?;
    if let Cargo::Partitions(partitions) = &mut batch.cargo {
        let limit = batch_limit(&from, leader.traffic().topology().owned_by(batch.source).len()).await?;
        *partitions = partitions.iter().take(limit).collect();
    }
    let what = batch.describe(&source.shard.name, &target.shard.name);
    let _listed = leader.moving.list(&batch);

    let mut reshaping = unless_in_the_way(leader, Order::ExcludeReshaping).await?;
    leader.publish(&format!("begin to move {what}"), |topology| batch.announce(topology)).await;
    failpoint::reach("move-announced").await;
    let moved = async {
        // Statements of older topologies do not filter, and would count what is about to be copied.
        unless_in_the_way(leader, Order::Outlive).await?;
        let (hold, rows) = to.unless_ended(Transfer::new(leader, &batch, &from, &to).run()).await?;
        failpoint::reach("move-before-hand-over").await;
        leader.publish(&format!("move {what}"), |topology| batch.hand_over(topology)).await;
        failpoint::reach("move-handed-over").await;
        futures::join!(source.update_role(leader), target.update_role(leader));
        drop(hold);
        note(format!("moved {what}: {rows} rows"));
        metrics::counter!("kintsugi_moved_rows_total").increment(rows);
        Ok(())
    };
    let moved = moved.await;
    // Statements of older topologies may still come to read the source's copy.
    if moved.is_ok() && unless_in_the_way(leader, Order::Outlive).await.is_err() {
        // It is too late to give the batch up, so the transaction in the way goes first and meets the strays.
        drop(reshaping);
        leader.everywhere(Order::Outlive).await;
        reshaping = loop {
            if let Ok(reshaping) = unless_in_the_way(leader, Order::ExcludeReshaping).await {
                break reshaping;
            }
        };
    }
    delete_strays(leader).await;
    drop(reshaping);
    moved
}

/// How many partitions one batch takes from a shard that owns this many.
async fn batch_limit(source: &Stream, owned: usize) -> Result<usize> {
    let client = source.shard.control(Commits::Local).await?;
    let bytes = client.query_one("select pg_database_size(current_database())", &[]).await.map_err(control::error)?;
    let batches = usize::try_from(bytes.get::<_, i64>(0) / BATCH_BYTES + 1).unwrap_or(MOST_BATCHES);
    Ok(owned.div_ceil(batches.min(MOST_BATCHES)).max(1))
}

/// Gives an order that waits for clients, but gives up if one of them has long been waiting for the batch.
async fn unless_in_the_way(leader: &Leader, order: Order) -> Result<Held> {
    let in_the_way = async {
        let mut sightings = 0;
        while sightings < DEADLOCK_SIGHTINGS {
            tokio::time::sleep(DEADLOCK_CHECK).await;
            let is_blocked = leader.everywhere(Order::DoesReshapingBlock).await.0.iter().any(Answer::is_yes);
            sightings = if is_blocked { sightings + 1 } else { 0 };
        }
        Error::new(sqlstate::DEADLOCK_DETECTED, "a transaction that writes is waiting for the move")
    };
    tokio::select! {
        biased;
        (_, held) = leader.everywhere(order) => Ok(held),
        error = in_the_way => Err(error),
    }
}
