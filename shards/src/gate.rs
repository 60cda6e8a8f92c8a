//! Keeps readers of several shards from seeing part of a transaction.
//!
//! An entrant takes a set of shards, all or nothing, and conflicts with those of the other side that have any of them.
//! One who waits keeps later entrants of the other side out, so neither side starves. It stops doing so while it waits
//! for an entrant that is overdue: that one may be stuck on a shard which the others do not need.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::ShardId;

/// How long a waiter first keeps others out. It doubles each time, so that the waiter gets in among slow entrants too.
const FIRST_PATIENCE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// Taking snapshots on several shards.
    Snapshot,
    /// Between a transaction's decision and its last COMMIT PREPARED.
    Commit,
}

impl Side {
    fn other(self) -> usize {
        1 - self as usize
    }
}

/// Shards whose ids are 128 apart share a bit, which can only make more entrants conflict.
type Mask = u128;

fn mask(shards: &[ShardId]) -> Mask {
    shards.iter().fold(0, |mask, shard| mask | 1 << (u32::from(shard.0) % Mask::BITS))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entrant {
    side: Side,
    shards: Mask,
    /// The name of a commit, by which the resolver finds it.
    gid: Option<String>,
    is_inside_already: bool,
}

impl Entrant {
    pub fn new(side: Side, shards: &[ShardId]) -> Self {
        Self { side, shards: mask(shards), gid: None, is_inside_already: false }
    }

    pub fn commit(gid: &str, shards: &[ShardId]) -> Self {
        Self { gid: Some(gid.to_owned()), ..Self::new(Side::Commit, shards) }
    }

    /// For a reader that has these shards among others, and will give that place up for this one. It never waits.
    pub fn remainder(shards: &[ShardId]) -> Self {
        Self { is_inside_already: true, ..Self::new(Side::Snapshot, shards) }
    }
}

#[derive(Default)]
pub struct Gate {
    state: Mutex<State>,
}

/// Both maps are in order of arrival.
#[derive(Default)]
struct State {
    holders: BTreeMap<u64, Holder>,
    waiters: BTreeMap<u64, Waiter>,
    arrivals: u64,
}

struct Holder {
    entrant: Entrant,
    /// Fewer than the entrant's while it is confined.
    held: Mask,
    is_overdue: bool,
    /// Some part of the commit may be visible.
    is_decided: bool,
}

struct Waiter {
    entrant: Entrant,
    /// Since when it has kept the other side out, if it does.
    insists_since: Option<Instant>,
    turn: oneshot::Sender<()>,
}

/// Leaves the gate, or its queue, when dropped.
pub struct Inside {
    gate: Arc<Gate>,
    id: u64,
}

impl Gate {
    /// May be dropped while it waits.
    pub async fn enter(self: &Arc<Self>, entrant: Entrant) -> Inside {
        let (sender, turn) = oneshot::channel();
        let id = self.change(|state| {
            state.arrivals += 1;
            state.waiters.insert(state.arrivals, Waiter { entrant, insists_since: None, turn: sender });
            state.arrivals
        });
        let (inside, mut turn, mut patience) = (Inside { gate: self.clone(), id }, pin!(turn), FIRST_PATIENCE);
        while tokio::time::timeout(FIRST_PATIENCE, &mut turn).await.is_err() {
            let mut state = self.state.lock();
            if state.lose_patience(id, patience) {
                patience *= 2;
                state.admit();
            }
        }
        inside
    }

    /// Lets readers have the other shards of a commit that waits for its decider, unless it may be visible on any.
    pub fn confine(&self, gid: &str, decider: ShardId) {
        self.with_commit(gid, |holder| {
            if !holder.is_decided {
                holder.held = mask(&[decider]);
            }
        });
    }

    /// Must come before a resolver makes any part of a commit visible. Returns when the commit has all its shards.
    pub async fn widen(self: &Arc<Self>, gid: &str) {
        let wanted = self.with_commit(gid, |holder| {
            holder.is_decided = true;
            (holder.held != holder.entrant.shards).then(|| Entrant { gid: None, ..holder.entrant.clone() })
        });
        if let Some(wanted) = wanted.flatten() {
            let _meanwhile = self.enter(wanted).await;
            self.with_commit(gid, |holder| holder.held = holder.entrant.shards);
        }
    }

    /// Leaves a commit only the shards on which it has yet to end.
    pub fn shrink(&self, gid: &str, unresolved: &[ShardId]) {
        self.with_commit(gid, |holder| {
            holder.entrant.shards &= mask(unresolved);
            holder.held &= holder.entrant.shards;
        });
    }

    fn with_commit<T>(&self, gid: &str, change: impl FnOnce(&mut Holder) -> T) -> Option<T> {
        self.change(|state| state.holders.values_mut().find(|one| one.entrant.gid.as_deref() == Some(gid)).map(change))
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        state.admit();
        result
    }
}

impl State {
    fn admit(&mut self) {
        if self.waiters.is_empty() {
            return;
        }
        // Each by side.
        let [mut held, mut overdue, mut just_admitted, mut reserved] = [[0; 2]; 4];
        for holder in self.holders.values() {
            held[holder.entrant.side as usize] |= holder.held;
            overdue[holder.entrant.side as usize] |= if holder.is_overdue { holder.held } else { 0 };
        }
        let mut admitted = Vec::new();
        for (id, waiter) in &mut self.waiters {
            let Entrant { side, shards, is_inside_already, .. } = waiter.entrant;
            let meets = |masks: &[Mask; 2]| masks[side.other()] & shards != 0;
            if is_inside_already || !(meets(&held) || meets(&just_admitted) || meets(&reserved)) {
                just_admitted[side as usize] |= shards;
                admitted.push(*id);
            } else if meets(&overdue) {
                waiter.insists_since = None;
            } else {
                waiter.insists_since.get_or_insert_with(Instant::now);
                // Else those behind it go in with the ones that it must wait for anyway.
                if !meets(&just_admitted) {
                    reserved[side as usize] |= shards;
                }
            }
        }
        for id in admitted {
            let Waiter { entrant, turn, .. } = self.waiters.remove(&id).expect("it was just seen");
            self.holders.insert(id, Holder { held: entrant.shards, entrant, is_overdue: false, is_decided: false });
            let _ = turn.send(());
        }
    }

    /// Takes those whom a waiter has insisted on for that long to be overdue, and says whether there were any. It leaves
    /// those alone that an earlier waiter, which may have more patience, insists on.
    fn lose_patience(&mut self, id: u64, patience: Duration) -> bool {
        let Some(waiter) = self.waiters.get(&id) else { return false };
        if waiter.insists_since.is_none_or(|since| since.elapsed() < patience) {
            return false;
        }
        let Entrant { side, shards, .. } = waiter.entrant;
        let earlier = self.waiters.range(..id).map(|(_, waiter)| waiter);
        let insisting = earlier.filter(|earlier| earlier.entrant.side == side && earlier.insists_since.is_some());
        let spoken_for = insisting.fold(0, |mask, earlier| mask | earlier.entrant.shards);
        let is_late =
            |one: &&mut Holder| one.entrant.side != side && one.held & shards != 0 && one.held & spoken_for == 0;
        self.holders.values_mut().filter(is_late).fold(false, |_, holder| {
            holder.is_overdue = true;
            true
        })
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        self.gate.change(|state| {
            state.holders.remove(&self.id);
            state.waiters.remove(&self.id);
        });
    }
}

#[cfg(test)]
mod tests {
    use futures::poll;

    use super::*;

    fn on(side: Side, shards: &[u16]) -> Entrant {
        Entrant::new(side, &Vec::from_iter(shards.iter().copied().map(ShardId)))
    }

    #[tokio::test]
    async fn sides_take_turns_on_the_shards_that_they_share() {
        let gate = Arc::new(Gate::default());
        let readers = (gate.enter(on(Side::Snapshot, &[1, 2])).await, gate.enter(on(Side::Snapshot, &[2, 3])).await);
        let mut commit = Box::pin(gate.enter(on(Side::Commit, &[1, 3])));
        let mut late_reader = Box::pin(gate.enter(on(Side::Snapshot, &[1, 2])));
        assert!(poll!(&mut commit).is_pending());
        assert!(poll!(&mut late_reader).is_pending());
        assert!(poll!(pin!(gate.enter(on(Side::Commit, &[4, 5])))).is_ready());
        drop(readers);
        assert!(poll!(&mut late_reader).is_pending());
        drop(commit);
        assert!(poll!(&mut late_reader).is_ready());
    }

    #[tokio::test(start_paused = true)]
    async fn one_who_waits_for_a_stuck_entrant_lets_others_pass() {
        let gate = Arc::new(Gate::default());
        let stuck = gate.enter(on(Side::Commit, &[3, 4])).await;
        let mut scan = pin!(gate.enter(on(Side::Snapshot, &[1, 2, 3])));
        tokio::select! {
            biased;
            _ = &mut scan => panic!("the scan shares a shard with a commit"),
            _ = gate.enter(on(Side::Commit, &[1, 2])) => {}
        }
        let mut second_scan = pin!(gate.enter(on(Side::Snapshot, &[1, 2, 3])));
        assert!(poll!(&mut second_scan).is_pending());
        assert!(poll!(pin!(gate.enter(on(Side::Commit, &[1, 2])))).is_ready());
        drop(stuck);
        assert!(poll!(&mut scan).is_ready());
    }

    #[tokio::test]
    async fn a_commit_in_doubt_keeps_only_what_it_must() {
        let gate = Arc::new(Gate::default());
        let _commit = gate.enter(Entrant::commit("a", &[1, 2, 3].map(ShardId))).await;
        gate.confine("a", ShardId(3));
        let reader = gate.enter(on(Side::Snapshot, &[1, 2])).await;
        let mut widen = pin!(gate.widen("a"));
        assert!(poll!(&mut widen).is_pending());
        drop(reader);
        widen.await;
        gate.confine("a", ShardId(3));
        assert!(poll!(pin!(gate.enter(on(Side::Snapshot, &[1, 4])))).is_pending());
        gate.shrink("a", &[ShardId(2)]);
        assert!(poll!(pin!(gate.enter(on(Side::Snapshot, &[1, 3])))).is_ready());
        assert!(poll!(pin!(gate.enter(on(Side::Snapshot, &[1, 2])))).is_pending());
    }
}
