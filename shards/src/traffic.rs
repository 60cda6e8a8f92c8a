//! Admission of statements, and the ways to make them wait.
//!
//! A statement pins the topology that it was routed by, and a write claims what it may change until its
//! transaction ends. So once a [`Hold`] has drained, nothing writes to what it covers; and once
//! [`Traffic::outlive`] returns, nothing that is still to take a snapshot goes by an older topology.
//! Every wait here may be dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use kintsugi_conf::{Manner, TableUse};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use crate::{PartitionSet, Topology};

/// What a transaction writes to, or what a move holds still.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Claim {
    pub partitions: PartitionSet,
    pub all_partitions: bool,
    /// Plain tables and sequences.
    pub home: bool,
    pub reference: bool,
}

impl Claim {
    pub fn everything() -> Self {
        Self { partitions: PartitionSet::default(), all_partitions: true, home: true, reference: true }
    }

    pub fn is_empty(&self) -> bool {
        !(self.has_partitions() || self.home || self.reference)
    }

    pub fn add(&mut self, other: &Self) {
        self.partitions.add_all(&other.partitions);
        self.all_partitions |= other.all_partitions;
        self.home |= other.home;
        self.reference |= other.reference;
    }

    fn has_partitions(&self) -> bool {
        self.all_partitions || !self.partitions.is_empty()
    }

    fn overlaps(&self, other: &Self) -> bool {
        (self.home && other.home)
            || (self.reference && other.reference)
            || (self.all_partitions && other.has_partitions())
            || (other.all_partitions && self.has_partitions())
            || self.partitions.intersects(&other.partitions)
    }
}

pub struct Traffic {
    state: Mutex<State>,
    changed: Notify,
    reshaping: Arc<RwLock<()>>,
}

struct State {
    topology: Arc<Topology>,
    passes: HashMap<u64, Entry>,
    holds: Vec<(u64, Claim)>,
    /// Each with the pass that set it.
    fences: Vec<(u64, Fence)>,
    /// The node has no leader, and so may have missed holds and topologies.
    is_suspended: bool,
    /// From then on the node may have been replaced without knowing it. A node that is always alone has none.
    deadline: Option<Instant>,
    /// `Fence::Statements` stops only new transactions.
    is_lenient: bool,
    /// Statements that are waiting for a move's batch to end.
    waiting_to_reshape: usize,
    next_id: u64,
}

/// A lock on a table that keeps its writers out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lock {
    pub table: u32,
    /// The least of the uses that it stops.
    pub stops: Manner,
}

impl Lock {
    fn conflicts_with(self, tables: &[TableUse]) -> bool {
        tables.iter().any(|used| used.may_be_of(self.table) && used.manner >= self.stops)
    }
}

/// What keeps a statement from being admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Move,
    SchemaChange,
    /// The node has none, or the lead is being handed over.
    Leader,
}

/// What other passes must not start.
#[derive(Clone, Copy)]
enum Fence {
    Table(u32),
    /// On behalf of the transaction of another pass, if that is on this node.
    Lock(Lock, Option<PassId>),
    Statements,
    Transactions,
}

#[derive(Default)]
struct Entry {
    /// Counts the pass's transactions.
    serial: u64,
    claim: Claim,
    tables: Vec<TableUse>,
    pinned: Option<u64>,
    /// Its transaction has had a statement admitted.
    is_open: bool,
    /// That was before the node last lost its leader.
    is_outdated: bool,
}

fn includes(tables: &[TableUse], table: u32) -> bool {
    tables.iter().any(|used| used.may_be_of(table))
}

impl Traffic {
    pub fn new(topology: Arc<Topology>) -> Arc<Self> {
        let (passes, holds, fences) = Default::default();
        let state = State {
            topology,
            passes,
            holds,
            fences,
            is_suspended: false,
            deadline: None,
            is_lenient: false,
            waiting_to_reshape: 0,
            next_id: 0,
        };
        Arc::new(Self { state: Mutex::new(state), changed: Notify::new(), reshaping: Arc::default() })
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.state.lock().topology.clone()
    }

    /// Routes new statements by `topology`, which must be in the log already.
    pub fn publish(&self, topology: Arc<Topology>) {
        self.change(|state| state.topology = topology);
    }

    /// Admits nothing until [`Traffic::resume`]. Open transactions lose their claims, and must get no more backends.
    pub fn suspend(&self) {
        self.change(|state| {
            state.is_suspended = true;
            for (id, entry) in state.passes.iter_mut().filter(|(_, entry)| entry.is_open) {
                *entry = Entry { serial: entry.serial + 1, is_outdated: true, ..Entry::default() };
                state.fences.retain(|(pass, _)| pass != id);
            }
        });
    }

    /// Admits nothing from `deadline` on, until it is put off.
    pub fn admit_until(&self, deadline: Instant) {
        self.change(|state| state.deadline = Some(deadline));
    }

    /// Whether no transaction is open.
    pub fn is_idle(&self) -> bool {
        !self.state.lock().passes.values().any(|entry| entry.is_open)
    }

    pub fn resume(&self) {
        self.change(|state| state.is_suspended = false);
    }

    /// While the catalog cannot be read because of an open transaction's lock, that transaction must be able to
    /// go on. It cannot have heard of the change yet, and the tables whose routes change have fences of their own.
    pub fn set_lenient(&self, is_lenient: bool) {
        self.change(|state| state.is_lenient = is_lenient);
    }

    /// Waits until no statement is pinned to a topology older than the present one.
    pub async fn outlive(&self) {
        let version = self.topology().version;
        let is_old = |entry: &Entry| entry.pinned.is_some_and(|pinned| pinned < version);
        self.wait(|state| (!state.passes.values().any(is_old)).then_some(())).await;
    }

    /// Waits, holding nothing, for the transactions that now write to `claim`. A hold that follows this is
    /// not kept waiting by a transaction that was long already.
    pub async fn outlast(&self, claim: &Claim) {
        let writers: Vec<(u64, u64)> = {
            let state = self.state.lock();
            let writers = state.passes.iter().filter(|(_, entry)| entry.claim.overlaps(claim));
            writers.map(|(id, entry)| (*id, entry.serial)).collect()
        };
        self.wait(|state| {
            let runs = |(id, serial): &(u64, u64)| state.passes.get(id).is_some_and(|entry| entry.serial == *serial);
            (!writers.iter().any(runs)).then_some(())
        })
        .await;
    }

    /// Makes new writers to `claim` wait until the hold is dropped. A transaction that already writes there
    /// goes on. One of those may wait for a row of a held one, so give [`Hold::drained`] a short time and retry.
    pub fn hold(self: &Arc<Self>, claim: Claim) -> Hold {
        let mut state = self.state.lock();
        state.next_id += 1;
        let id = state.next_id;
        state.holds.push((id, claim.clone()));
        Hold { traffic: self.clone(), id, claim }
    }

    /// For one batch of a move: excludes schema changes, TRUNCATE, LOCK and cascades from reference tables.
    pub async fn exclude_reshaping(&self) -> OwnedRwLockWriteGuard<()> {
        self.reshaping.clone().write_owned().await
    }

    /// Whether a statement is waiting for the batch to end. A mover that is itself waiting for clients holds it up for
    /// nothing, or is in a deadlock with it.
    pub fn is_reshaping_awaited(&self) -> bool {
        self.state.lock().waiting_to_reshape > 0
    }

    /// Until the result is dropped, transactions that would begin to conflict with `locks` wait, as in a lock's queue.
    /// That of `owner` does not.
    pub fn queue_for(self: &Arc<Self>, locks: &[Lock], owner: Option<PassId>) -> Pass {
        let pass = self.pass();
        let fences = locks.iter().map(|lock| (pass.id, Fence::Lock(*lock, owner)));
        self.state.lock().fences.extend(fences);
        pass
    }

    /// Waits until no transaction but that of `owner` conflicts with `locks`.
    pub async fn outlast_users(&self, locks: &[Lock], owner: Option<PassId>) {
        let conflicts = |(id, entry): (&u64, &Entry)| {
            owner != Some(PassId(*id)) && locks.iter().any(|lock| lock.conflicts_with(&entry.tables))
        };
        self.wait(|state| (!state.passes.iter().any(conflicts)).then_some(())).await;
    }

    /// One for each session.
    pub fn pass(self: &Arc<Self>) -> Pass {
        let mut state = self.state.lock();
        state.next_id += 1;
        let id = state.next_id;
        state.passes.insert(id, Entry::default());
        Pass { traffic: self.clone(), id, reshaping: None, attached: Vec::new() }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    async fn wait<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            // Made before the attempt, so that a change between the two is not missed.
            let changed = self.changed.notified();
            if let Some(result) = attempt(&mut self.state.lock()) {
                return result;
            }
            changed.await;
        }
    }
}

pub struct Hold {
    traffic: Arc<Traffic>,
    id: u64,
    claim: Claim,
}

impl Hold {
    /// Waits until no transaction writes to what is held.
    pub async fn drained(&self) {
        let writes = |entry: &Entry| entry.claim.overlaps(&self.claim);
        self.traffic.wait(|state| (!state.passes.values().any(writes)).then_some(())).await;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.traffic.change(|state| state.holds.retain(|(id, _)| *id != self.id));
    }
}

/// A session's place in the traffic.
pub struct Pass {
    traffic: Arc<Traffic>,
    id: u64,
    reshaping: Option<OwnedRwLockReadGuard<()>>,
    attached: Vec<Box<dyn Send + Sync>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PassId(u64);

impl Pass {
    pub fn id(&self) -> PassId {
        PassId(self.id)
    }

    /// Admits a statement that writes to `claim` and names `tables`, and gives the topology to route it by.
    pub async fn admit(&self, claim: &Claim, tables: &[TableUse]) -> Arc<Topology> {
        self.admit_telling(claim, tables, drop).await
    }

    /// The same, with word of what it waits for.
    pub async fn admit_telling(&self, claim: &Claim, tables: &[TableUse], tell: impl Fn(Obstacle)) -> Arc<Topology> {
        self.traffic.wait(|state| self.try_admit_to(state, claim, tables).map_err(&tell).ok()).await
    }

    /// [`Pass::admit`], if it need not wait.
    pub fn try_admit(&self, claim: &Claim, tables: &[TableUse]) -> Option<Arc<Topology>> {
        self.try_admit_to(&mut self.traffic.state.lock(), claim, tables).ok()
    }

    fn try_admit_to(&self, state: &mut State, claim: &Claim, tables: &[TableUse]) -> Result<Arc<Topology>, Obstacle> {
        let entry = state.passes.get_mut(&self.id).expect("a pass has its entry until it is dropped");
        if entry.is_outdated {
            return Ok(state.topology.clone());
        }
        if state.is_suspended || state.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(Obstacle::Leader);
        }
        if state.holds.iter().any(|(_, held)| held.overlaps(claim) && !held.overlaps(&entry.claim)) {
            return Err(Obstacle::Move);
        }
        let stops = |fence: &Fence| match *fence {
            Fence::Table(table) => includes(tables, table) && !includes(&entry.tables, table),
            Fence::Lock(lock, owner) => {
                owner != Some(self.id()) && lock.conflicts_with(tables) && !lock.conflicts_with(&entry.tables)
            }
            Fence::Statements => !(state.is_lenient && entry.is_open),
            Fence::Transactions => !entry.is_open,
        };
        match state.fences.iter().find(|(pass, fence)| *pass != self.id && stops(fence)) {
            Some((_, Fence::Transactions)) => return Err(Obstacle::Leader),
            Some(_) => return Err(Obstacle::SchemaChange),
            None => {}
        }
        entry.is_open = true;
        entry.claim.add(claim);
        for table in tables {
            if !entry.tables.contains(table) {
                entry.tables.push(*table);
            }
        }
        entry.pinned.get_or_insert(state.topology.version);
        Ok(state.topology.clone())
    }

    /// The statement has its snapshots, or has ended.
    pub fn unpin(&self) {
        self.traffic.change(|state| state.passes.get_mut(&self.id).map(|entry| entry.pinned = None));
    }

    /// Waits for the batch of a move that is in progress, and keeps the next from starting until the
    /// transaction ends.
    pub async fn begin_reshaping(&mut self) {
        struct Blocked<'a>(&'a Traffic);
        impl Drop for Blocked<'_> {
            fn drop(&mut self) {
                self.0.change(|state| state.waiting_to_reshape -= 1);
            }
        }
        if self.reshaping.is_some() {
            return;
        }
        let traffic = &self.traffic;
        traffic.wait(|state| (!state.is_suspended).then_some(())).await;
        traffic.change(|state| state.waiting_to_reshape += 1);
        let _blocked = Blocked(traffic);
        self.reshaping = Some(traffic.reshaping.clone().read_owned().await);
    }

    /// Whether a move could have to wait for this transaction to end.
    pub fn blocks_moves(&self) -> bool {
        self.reshaping.is_some() || self.has_claims()
    }

    fn has_claims(&self) -> bool {
        self.traffic.state.lock().passes.get(&self.id).is_some_and(|entry| !entry.claim.is_empty())
    }

    /// Before a table's placement changes: until this transaction ends, no other starts to use the table.
    /// Returns when those that do use it have ended.
    pub async fn fence_table(&self, table: u32) {
        self.traffic.state.lock().fences.push((self.id, Fence::Table(table)));
        let uses = |(id, entry): (&u64, &Entry)| *id != self.id && includes(&entry.tables, table);
        self.traffic.wait(|state| (!state.passes.iter().any(uses)).then_some(())).await;
    }

    /// Admits no statement of another session until this transaction ends, so that none is routed by a catalog
    /// that its commit has outdated.
    pub fn fence_all(&self) {
        self.traffic.state.lock().fences.push((self.id, Fence::Statements));
    }

    /// Ends [`Pass::fence_all`].
    pub fn lift_fence_on_all(&self) {
        let is_ours = |(pass, fence): &(u64, Fence)| *pass == self.id && matches!(fence, Fence::Statements);
        self.traffic.change(|state| state.fences.retain(|fence| !is_ours(fence)));
    }

    /// Lets no other session start a transaction, and returns when none has one.
    pub async fn fence_transactions(&self) {
        self.traffic.state.lock().fences.push((self.id, Fence::Transactions));
        self.traffic.wait(|state| (!state.passes.values().any(|entry| entry.is_open)).then_some(())).await;
    }

    /// Keeps something, such as a fence on other nodes, until the transaction ends.
    pub fn attach(&mut self, guard: impl Send + Sync + 'static) {
        self.attached.push(Box::new(guard));
    }

    /// Whether the transaction was admitted before the node last lost its leader. Its claims count for nothing then.
    pub fn is_outdated(&self) -> bool {
        self.traffic.state.lock().passes.get(&self.id).is_some_and(|entry| entry.is_outdated)
    }

    /// The transaction has ended on every shard.
    pub fn end_transaction(&mut self) {
        self.reshaping = None;
        self.attached.clear();
        self.traffic.change(|state| {
            state.fences.retain(|(pass, _)| *pass != self.id);
            if let Some(entry) = state.passes.get_mut(&self.id) {
                entry.serial += 1;
                entry.claim = Claim::default();
                entry.tables.clear();
                (entry.pinned, entry.is_open, entry.is_outdated) = (None, false, false);
            }
        });
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.traffic.change(|state| {
            state.fences.retain(|(pass, _)| *pass != self.id);
            state.passes.remove(&self.id);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;

    use super::*;
    use crate::Partition;

    fn on(partition: u16) -> Claim {
        Claim { partitions: [Partition(partition)].into_iter().collect(), ..Claim::default() }
    }

    fn using(table: u32, manner: Manner) -> [TableUse; 1] {
        [TableUse { table, manner }]
    }

    fn traffic() -> Arc<Traffic> {
        Traffic::new(Arc::new(Topology::initial(2, 8)))
    }

    #[tokio::test]
    async fn a_hold_stops_new_writers_to_its_partitions_alone() {
        let traffic = traffic();
        let (mut early, late) = (traffic.pass(), traffic.pass());
        early.admit(&on(1), &[]).await;
        let hold = traffic.hold(on(1));
        assert!(early.try_admit(&on(1), &[]).is_some());
        assert!(late.try_admit(&on(2), &[]).is_some());
        assert!(late.try_admit(&Claim::everything(), &[]).is_none());
        assert!(poll!(pin!(hold.drained())).is_pending());
        early.end_transaction();
        hold.drained().await;
        traffic.publish(Arc::new(traffic.topology().successor()));
        drop(hold);
        assert_eq!(late.admit(&on(1), &[]).await.version, 2);
        assert!(poll!(pin!(traffic.outlive())).is_pending());
        late.unpin();
        traffic.outlive().await;
    }

    #[tokio::test]
    async fn a_queue_stops_only_those_who_would_begin_to_conflict() {
        let (traffic, locks) = (traffic(), [Lock { table: 7, stops: Manner::Writes }]);
        let (owner, mut early, late) = (traffic.pass(), traffic.pass(), traffic.pass());
        early.admit(&on(1), &using(7, Manner::Writes)).await;
        let queue = traffic.queue_for(&locks, Some(owner.id()));
        assert!(
            owner.try_admit(&on(1), &using(7, Manner::Writes)).is_some()
                && early.try_admit(&on(2), &using(7, Manner::Writes)).is_some()
        );
        assert!(
            late.try_admit(&Claim::default(), &using(7, Manner::Reads)).is_some()
                && late.try_admit(&on(1), &using(8, Manner::Writes)).is_some()
        );
        assert!(late.try_admit(&on(1), &using(7, Manner::Writes)).is_none());
        let mut drained = pin!(traffic.outlast_users(&locks, Some(owner.id())));
        assert!(poll!(&mut drained).is_pending());
        early.end_transaction();
        drained.await;
        drop(queue);
        assert!(late.try_admit(&on(1), &using(7, Manner::Writes)).is_some());
    }

    #[tokio::test]
    async fn a_fence_waits_for_the_users_of_its_table() {
        let traffic = traffic();
        let (placer, mut user) = (traffic.pass(), traffic.pass());
        user.admit(&Claim::default(), &using(7, Manner::Reads)).await;
        let mut fence = pin!(placer.fence_table(7));
        assert!(poll!(&mut fence).is_pending());
        assert!(user.try_admit(&Claim::default(), &using(7, Manner::Reads)).is_some());
        user.end_transaction();
        fence.await;
        assert!(user.try_admit(&Claim::default(), &using(7, Manner::Reads)).is_none());
        assert!(user.try_admit(&Claim::default(), &using(8, Manner::Reads)).is_some());
    }
}
