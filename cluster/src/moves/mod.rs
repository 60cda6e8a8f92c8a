//! Carries rows from one shard to another while clients go on writing, one batch at a time.
//!
//! The published topology alone says where rows belong, and a batch takes effect in the one write that publishes
//! it. Before that the target's copy is strays, and after it the source's. So however a batch ends, by success,
//! failure or a crash, what is left to do is to delete strays.
//!
//! The logic reaches shards and nodes only through [`Mover`] and [`Carrier`], so that the simulation runs it too.

mod holding;
mod in_flight;
mod live;
mod members;
mod strays;
mod transfer;

use std::time::Duration;

use async_trait::async_trait;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::failpoint;
use kintsugi_log::history::Position;
use kintsugi_shards::{Claim, Entrant, Member, Membership, PartitionSet, ShardId, Side, Topology};

use self::holding::Holding;
pub use self::in_flight::InFlight;
pub use self::live::carry;
pub use self::members::{dismiss, enlist, retire_drained, withdraw};
pub use self::strays::delete_strays;
use crate::messages::{Answer, Held, Order};
use crate::resolver::Lead;

/// For this many checks in a row, a batch that is waiting for clients may keep one waiting.
const DEADLOCK_SIGHTINGS: u32 = 4;
const DEADLOCK_CHECK: Duration = Duration::from_millis(250);

/// What a move needs of the leader.
#[async_trait]
pub trait Mover: Lead {
    type Carrier: Carrier;

    /// Returns when every node routes by the next topology, and never if the term ends.
    async fn publish(&self, reason: &str, change: impl for<'t> FnOnce(&'t mut Topology) + Send);
    /// Waits until the shard serves, or has failed to for a while.
    async fn serving(&self, shard: ShardId) -> Result<Self::Stream>;
    /// Returns when the readers that are now inside the gate for any of these shards have left it.
    async fn outlast_snapshots(&self, shards: [ShardId; 2]) {
        drop(self.gate().enter(Entrant::new(Side::Commit, &shards)).await);
    }
    /// Tells a shard what it owns.
    async fn update_role(&self, shard: ShardId);
    /// Takes a joining shard out again if it keeps failing, and returns whether it did.
    async fn withdraw_if_failing(&self, shard: ShardId) -> bool;
    /// Drops `work` when the stream ends.
    async fn unless_ended<T>(stream: &Self::Stream, work: impl Future<Output = Result<T>> + Send) -> Result<T>;
    async fn carrier(&self, batch: &Batch, from: &Self::Stream, to: &Self::Stream) -> Result<Self::Carrier>;
    /// Names the commits that are not visible yet as they wait for the log.
    async fn waiting_commits(&self, stream: &Self::Stream) -> Result<Vec<String>>;
    /// Ends every carrier's connection to the member, and then deletes the rows that it should not have.
    async fn delete_rows(&self, stream: &Self::Stream, topology: &Topology, member: &Member) -> Result<()>;
}

/// Makes the target's copy of a batch, by these steps in this order. It may be dropped at any time.
#[async_trait]
pub trait Carrier: Send {
    async fn take_snapshot(&mut self) -> Result<()>;
    /// Copies the snapshot, which is as of `position` in the source's log. Returns the number of rows.
    async fn copy_snapshot(&mut self, position: Position) -> Result<u64>;
    /// Applies the source's redo up to `position`.
    async fn advance(&mut self, position: Position) -> Result<()>;
    /// Copies what no log has, while writes are held. Returns the number of rows.
    async fn copy_rest(&mut self) -> Result<u64>;
}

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
            // The log tells the first copy of a reference table from the others by which shard has the home role.
            Cargo::Home => Claim { home: true, reference: true, ..Claim::default() },
            Cargo::Reference => Claim { reference: true, ..Claim::default() },
        }
    }

    fn describe(&self, topology: &Topology) -> String {
        let name = |shard| topology.member(shard).map_or("", |member| &member.name);
        let (source, target) = (name(self.source), name(self.target));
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

/// Moves all of `batch`. It leaves no strays, whether or not it succeeds, and must not be dropped before the term ends.
pub async fn carry_whole<M: Mover>(leader: &M, batch: &Batch, note: &(dyn Fn(String) + Sync)) -> Result<()> {
    let (from, to) = futures::try_join!(leader.serving(batch.source), leader.serving(batch.target))?;
    let what = batch.describe(&leader.topology());

    // Holding nothing, as these may stay open for any time.
    leader.everywhere(Order::Outlast(batch.claim())).await;
    leader.everywhere(Order::Outlive).await;
    let mut reshaping = unless_in_the_way(leader, Order::ExcludeReshaping).await?;
    leader.publish(&format!("begin to move {what}"), |topology| batch.announce(topology)).await;
    failpoint::reach("move-announced").await;
    let moved = async {
        // Statements of older topologies do not filter, and would count what is about to be copied.
        unless_in_the_way(leader, Order::Outlive).await?;
        let holding = Holding { leader, batch, from: &from, to: &to };
        let (hold, rows) = M::unless_ended(&from, M::unless_ended(&to, holding.transfer())).await?;
        failpoint::reach("move-before-hand-over").await;
        leader.publish(&format!("move {what}"), |topology| batch.hand_over(topology)).await;
        failpoint::reach("move-handed-over").await;
        // A reader that is still taking its snapshots by the last topology would leave out the target's copy, and so
        // see only part of a commit there.
        let readers = leader.outlast_snapshots([batch.source, batch.target]);
        futures::join!(leader.update_role(batch.source), leader.update_role(batch.target), readers);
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

/// Gives an order that waits for clients, but gives up if one of them has long been waiting for the batch.
async fn unless_in_the_way(leader: &impl Lead, order: Order) -> Result<Held> {
    let in_the_way = async {
        let mut sightings = 0;
        while sightings < DEADLOCK_SIGHTINGS {
            tokio::time::sleep(DEADLOCK_CHECK).await;
            let is_blocked = leader.everywhere(Order::DoesReshapingBlock).await.0.iter().any(Answer::is_yes);
            sightings = if is_blocked { sightings + 1 } else { 0 };
        }
        Error::new(sqlstate::DEADLOCK_DETECTED, "a statement is waiting for the move, and the move for a transaction")
    };
    tokio::select! {
        biased;
        (_, held) = leader.everywhere(order) => Ok(held),
        error = in_the_way => Err(error),
    }
}
