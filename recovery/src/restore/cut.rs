//! Turns a cut through each shard's chain into one that the cluster could have crashed at. No I/O.
//!
//! Each shard is first cut by its own clock. Where clocks differ, those cuts may hold an effect without its cause. A
//! cause is logged before its effect, so moving cuts forward until they hold all causes always ends, and it ends no
//! later than the moment at which the slowest clock showed the instant.

use std::collections::BTreeMap;

use kintsugi_log::history::{Cut, Frontier};
use kintsugi_log::topologies::Published;
use kintsugi_shards::{ShardId, Topology};
use serde::{Deserialize, Serialize};

/// The steps of a transaction that spans shards. Each comes after all of the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Step {
    Prepared,
    Decided,
    Committed,
    /// Its decision was deleted.
    Forgotten,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Event {
    pub step: Step,
    pub shard: ShardId,
    /// The first cut that holds it.
    pub after: Cut,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cuts {
    pub by_shard: BTreeMap<ShardId, Cut>,
    /// The version of the topology that says which shard's rows count.
    pub topology: u64,
}

impl Cuts {
    pub fn of(&self, shard: ShardId) -> Cut {
        self.by_shard.get(&shard).copied().unwrap_or_default()
    }

    pub fn reach(&mut self, shard: ShardId, cut: Cut) {
        self.by_shard.insert(shard, cut.max(self.of(shard)));
    }

    pub fn pass(&mut self, frontier: &Frontier) {
        frontier.0.iter().for_each(|(shard, row)| self.reach(*shard, Cut { row: *row, index: 0 }));
    }

    /// Takes in every step that came before one that is in. The events are those of one transaction.
    pub fn complete(&mut self, events: &[Event]) {
        let last = events.iter().filter(|event| event.after <= self.of(event.shard)).map(|event| event.step).max();
        events.iter().filter(|event| Some(event.step) < last).for_each(|event| self.reach(event.shard, event.after));
    }

    /// Takes in each hand-over that a shard has been written to after, and all that was logged before those.
    pub fn follow(&mut self, history: &[Published]) {
        for (last, next) in history.iter().zip(history.iter().skip(1)) {
            let is_past = |(shard, row): (&ShardId, &_)| {
                is_affected(*shard, &last.topology, &next.topology) && self.of(*shard) > Cut { row: *row, index: 0 }
            };
            if next.frontier.iter().flat_map(|frontier| &frontier.0).any(is_past) {
                self.topology = self.topology.max(next.topology.version);
            }
        }
        let version = self.topology;
        let taken = history.iter().filter(|published| published.topology.version <= version);
        taken.filter_map(|published| published.frontier.as_ref()).for_each(|frontier| self.pass(frontier));
    }
}

/// Whether what a shard logs afterwards makes sense only under `next`. Whatever goes to all shards goes to the home
/// shard too, which therefore stands for the others when one joins or leaves.
fn is_affected(shard: ShardId, last: &Topology, next: &Topology) -> bool {
    let part = |topology: &Topology| {
        let active = topology.active();
        (topology.owned_by(shard), active.contains(&shard), (topology.home == shard).then_some(active))
    };
    part(last) != part(next)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use kintsugi_log::history::Position;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn row(counter: u64) -> Position {
        Position { segment: 0, counter }
    }

    /// Transactions and hand-overs in one true order, where each event's position is its true time.
    fn happenings(random: &mut StdRng) -> (Vec<Vec<Event>>, Vec<Published>) {
        let mut topology = Topology::initial(3, 6);
        let published = |topology: &Topology, frontier| {
            let topology = Arc::new(topology.clone());
            Published { topology, reason: String::new(), published_millis: 0, frontier }
        };
        let (mut transactions, mut history) = (Vec::new(), vec![published(&topology, None)]);
        for time in (0..1000).step_by(10) {
            let shard = random.random_range(1..=3);
            let (decider, other) = (ShardId(shard), ShardId(shard % 3 + 1));
            if random.random_ratio(1, 10) {
                topology = topology.successor();
                topology.owners[random.random_range(0..6)] = decider;
                let frontier = Frontier((1..=3).map(|shard| (ShardId(shard), row(time))).collect());
                history.push(published(&topology, Some(frontier)));
            }
            let steps = [
                (Step::Prepared, other),
                (Step::Decided, decider),
                (Step::Committed, other),
                (Step::Forgotten, decider),
            ];
            let mut at = time;
            let event = |(step, shard)| {
                at += random.random_range(1..25);
                Event { step, shard, after: Cut { row: row(at), index: 1 } }
            };
            transactions.push(steps.map(event).to_vec());
        }
        (transactions, history)
    }

    #[test]
    fn clocks_that_differ_give_whole_transactions_and_cost_no_more_than_their_difference() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let (transactions, history) = happenings(&mut random);
            let times = [(); 3].map(|()| random.random_range(0..1100));
            let by_shard = (1..).map(ShardId).zip(times.map(|time| Cut { row: row(time), index: 1 })).collect();
            let (mut cuts, mut before) = (Cuts { by_shard, topology: 1 }, Cuts::default());
            while cuts != before {
                before = cuts.clone();
                cuts.follow(&history);
                transactions.iter().for_each(|events| cuts.complete(events));
            }
            assert!(cuts.by_shard.values().all(|cut| Some(cut.row.counter) <= times.into_iter().max()), "seed {seed}");
            for events in &transactions {
                let is_in: Vec<bool> = events.iter().map(|event| event.after <= cuts.of(event.shard)).collect();
                assert!(is_in.is_sorted_by(|cause, effect| cause >= effect), "seed {seed}: {events:?}");
            }
            for (last, next) in history.iter().zip(&history[1..]) {
                let moved = (0..6).find(|id| last.topology.owners[*id] != next.topology.owners[*id]);
                for shard in moved.iter().flat_map(|id| [last.topology.owners[*id], next.topology.owners[*id]]) {
                    let handed_over = Cut { row: next.frontier.as_ref().unwrap().0[&shard], index: 0 };
                    let is_taken = next.topology.version <= cuts.topology;
                    let cut = cuts.of(shard);
                    assert!(if is_taken { cut >= handed_over } else { cut <= handed_over }, "seed {seed}");
                }
            }
        }
    }
}
