//! Which shards a page reads, and from where. No I/O: the caller runs the reads.
//!
//! A scan is a list of parts, each a set of partitions, fixed by the base topology that it began under. An
//! unsorted scan has one part for each base shard, and a sorted one a single part. Within a part rows are in
//! one total order, so a single resume key holds for all its partitions wherever they are now.

use kintsugi_shards::{Partition, PartitionSet, ShardId, Topology};
use serde::{Deserialize, Serialize};

/// The values of a row's sort keys and primary key.
pub type ResumeKey = Vec<Option<Vec<u8>>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The version of the base topology.
    pub base: u64,
    /// Earlier parts are finished, and later ones untouched.
    pub part: u16,
    /// The last row returned from `part`. Empty at the start.
    pub after: ResumeKey,
}

/// Some of a part's partitions, on the shard that has them now: a virtual shard, if that is not where they began.
#[derive(Debug)]
pub struct Read {
    pub shard: ShardId,
    /// `None` if every row of that shard counts.
    pub only: Option<PartitionSet>,
}

/// The reads of one part, to be merged. They all resume after `after`.
#[derive(Debug)]
pub struct Batch<'a> {
    pub part: u16,
    pub after: &'a [Option<Vec<u8>>],
    pub reads: Vec<Read>,
}

/// What is left of a scan, in order, mapped onto the `present` topology. That must stay pinned until the reads
/// have their snapshots, so that a shard which has handed partitions over still has their rows.
pub fn batches<'a>(
    position: &'a Position,
    base: &Topology,
    present: &'a Topology,
    sorted: bool,
) -> impl Iterator<Item = Batch<'a>> + use<'a> {
    let parts: Vec<PartitionSet> = match sorted {
        true => vec![(0..base.partitions()).map(Partition).collect()],
        false => base.owning().into_iter().map(|shard| base.owned_by(shard)).collect(),
    };
    (0..).zip(parts).skip(position.part.into()).map(move |(part, partitions)| {
        let after = if part == position.part { &position.after[..] } else { &[] };
        let read = |shard: ShardId| {
            let here: PartitionSet = partitions.iter().filter(|one| present.owner(*one) == shard).collect();
            let is_all = !present.has_strays(shard) && here == present.owned_by(shard);
            (!here.is_empty()).then(|| Read { shard, only: (!is_all).then_some(here) })
        };
        Batch { part, after, reads: present.owning().into_iter().filter_map(read).collect() }
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Sort key, primary key, partition.
    type Entry = (u8, u8, u16);

    /// Shards that move partitions in the steps that real ones do.
    struct Model {
        history: Vec<Topology>,
        rows: BTreeMap<ShardId, Vec<Entry>>,
        /// Hand-overs whose source still has the rows.
        uncleaned: Vec<(ShardId, u16)>,
        /// The topology that the page in progress has pinned.
        pinned: Option<u64>,
    }

    impl Model {
        fn new(mut topology: Topology, entries: &[Entry], owner: impl Fn(u16) -> u16) -> Self {
            topology.owners = (0..topology.partitions()).map(|id| ShardId(owner(id))).collect();
            let mut rows: BTreeMap<_, _> = topology.members.iter().map(|member| (member.id, Vec::new())).collect();
            entries.iter().for_each(|entry| rows.get_mut(&ShardId(owner(entry.2))).unwrap().push(*entry));
            Self { history: vec![topology], rows, uncleaned: Vec::new(), pinned: None }
        }

        fn present(&self) -> &Topology {
            self.history.last().unwrap()
        }

        fn publish(&mut self, change: impl FnOnce(&mut Topology)) {
            let mut next = self.present().successor();
            change(&mut next);
            self.history.push(next);
        }

        fn announce(&mut self) {
            self.publish(|next| next.members.iter_mut().for_each(|member| member.strays = true));
        }

        /// Copies and hands over, unless a pinned page would not filter the copies.
        fn hand_over(&mut self, partition: u16, target: ShardId) -> bool {
            let source = self.present().owner(Partition(partition));
            let unaware = self.pinned.is_some_and(|version| !self.history[version as usize - 1].has_strays(target));
            if source == target || unaware || self.uncleaned.iter().any(|(_, stray)| *stray == partition) {
                return false;
            }
            self.announce();
            let copies: Vec<Entry> = self.rows[&source].iter().filter(|entry| entry.2 == partition).copied().collect();
            self.rows.get_mut(&target).unwrap().extend(copies);
            self.publish(|next| next.owners[usize::from(partition)] = target);
            self.uncleaned.push((source, partition));
            true
        }

        fn clean(&mut self) {
            if self.pinned.is_some_and(|version| version < self.present().version) {
                return;
            }
            for (shard, partition) in std::mem::take(&mut self.uncleaned) {
                self.rows.get_mut(&shard).unwrap().retain(|entry| entry.2 != partition);
            }
            self.publish(|next| next.members.iter_mut().for_each(|member| member.strays = false));
        }

        /// Pages through the entries with a sort key above `floor`. `meddle` gets the page's number, before each
        /// page and before each read of it.
        fn scan(
            &mut self,
            sorted: bool,
            floor: u8,
            size: usize,
            mut meddle: impl FnMut(&mut Self, usize),
        ) -> Vec<Entry> {
            let resume_key = |entry: &Entry| vec![Some(vec![if sorted { entry.0 } else { 0 }]), Some(vec![entry.1])];
            let mut position = Position { base: self.present().version, part: 0, after: Vec::new() };
            let mut all = Vec::new();
            for number in 1.. {
                meddle(self, number);
                let (base, present) = (self.history[position.base as usize - 1].clone(), self.present().clone());
                self.pinned = Some(present.version);
                let mut page: Vec<(u16, ResumeKey, Entry)> = Vec::new();
                for batch in batches(&position, &base, &present, sorted) {
                    let wanted = size.saturating_sub(page.len());
                    for read in batch.reads.iter().filter(|_| wanted > 0) {
                        meddle(self, number);
                        let counts =
                            |entry: &&Entry| read.only.as_ref().is_none_or(|only| only.contains(Partition(entry.2)));
                        let rows = self.rows[&read.shard].iter().filter(counts).filter(|entry| entry.0 > floor);
                        let mut rows: Vec<_> = rows.map(|entry| (batch.part, resume_key(entry), *entry)).collect();
                        rows.sort();
                        page.extend(rows.into_iter().filter(|row| row.1[..] > *batch.after).take(wanted));
                    }
                }
                self.pinned = None;
                page.sort();
                all.extend(page.iter().take(size).map(|row| row.2));
                let Some((part, after, _)) = page.get(size - 1).cloned() else { break };
                position = Position { part, after, ..position };
            }
            all
        }
    }

    fn check(mut got: Vec<Entry>, entries: &[Entry], floor: u8, sorted: bool) {
        let mut wanted: Vec<Entry> = entries.iter().filter(|entry| entry.0 > floor).copied().collect();
        wanted.sort();
        if !sorted {
            got.sort();
        }
        assert_eq!(got, wanted);
    }

    /// The example in Oracle NoSQL Database's design note on scans during partition migration.
    #[test]
    fn four_partitions_leave_two_shards_for_a_third() {
        let sort_keys = [23, 47, 55, 58, 60, 60, 62, 75, 75, 75, 80, 12, 15, 23, 23, 34, 47, 48, 66, 70, 70, 70, 80];
        let ids = [11, 12, 13, 14, 15, 16, 18, 19, 20, 21, 22].into_iter().chain(40..=51);
        let partitions = [1, 2, 2, 3, 6, 3, 2, 1, 5, 2, 4, 8, 7, 12, 8, 7, 10, 7, 9, 7, 8, 7, 11];
        let entries: Vec<Entry> = ids.enumerate().map(|(row, id)| (sort_keys[row], id, partitions[row])).collect();
        for (sorted, size) in [(false, 4), (false, 5), (true, 4), (true, 5)] {
            let mut model = Model::new(Topology::initial(3, 13), &entries, |id| if id <= 6 { 1 } else { 2 });
            model.announce();
            let got = model.scan(sorted, 15, size, |model, page| {
                let during = model.pinned.is_some();
                let moving = match (page, during) {
                    (1, true) => 2,
                    (3, false) => 3,
                    (4, false) => 7,
                    (5, false) => 8,
                    _ => return,
                };
                model.hand_over(moving, ShardId(3));
                model.clean();
            });
            assert_eq!(model.present().owned_by(ShardId(3)).to_array(), "{2,3,7,8}");
            check(got, &entries, 15, sorted);
        }
    }

    #[test]
    fn every_row_comes_once_under_random_moves() {
        let mut moves_during_pages = 0;
        for seed in 0..300 {
            let mut rng = StdRng::seed_from_u64(seed);
            let entries: Vec<Entry> =
                (0..rng.random_range(0..90)).map(|id| (rng.random_range(0..9), id, rng.random_range(0..12))).collect();
            let (sorted, size, shards) = (rng.random(), rng.random_range(1..8), rng.random_range(1..=3));
            let mut model = Model::new(Topology::initial(4, 12), &entries, |id| 1 + id % shards);
            let got = model.scan(sorted, 1, size, |model, _| match rng.random_range(0..6) {
                0 => model.announce(),
                1 | 2 => model.clean(),
                _ => {
                    let moved = model.hand_over(rng.random_range(0..12), ShardId(rng.random_range(1..=4)));
                    moves_during_pages += usize::from(moved && model.pinned.is_some());
                }
            });
            check(got, &entries, 1, sorted);
        }
        assert!(moves_during_pages > 1000, "{moves_during_pages}");
    }
}
