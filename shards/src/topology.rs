//! Which shard owns which partition. A topology never changes; a change makes the next version.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Partition, PartitionSet};

/// Never used twice in a cluster, even if a name is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u16);

impl fmt::Display for ShardId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Membership {
    /// Still getting the schema and the reference tables. No statement uses it.
    Joining,
    Active,
    /// Drained. No new statement uses it, but a reader that began earlier may.
    Leaving,
    Retired,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: ShardId,
    pub name: String,
    pub membership: Membership,
    /// It may hold rows of partitions that it does not own.
    pub strays: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    pub version: u64,
    /// Indexed by partition.
    pub owners: Vec<ShardId>,
    pub home: ShardId,
    /// In order of id.
    pub members: Vec<Member>,
}

impl Topology {
    /// Version 1: shards `s1`, `s2`, ... with equal ranges of partitions, and `s1` as home.
    pub fn initial(shards: u16, partitions: u16) -> Self {
        let member =
            |id| Member { id: ShardId(id), name: format!("s{id}"), membership: Membership::Active, strays: false };
        let owner = |partition| ShardId(1 + (u32::from(partition) * u32::from(shards) / u32::from(partitions)) as u16);
        Self {
            version: 1,
            owners: (0..partitions).map(owner).collect(),
            home: ShardId(1),
            members: (1..=shards).map(member).collect(),
        }
    }

    /// A copy with the next version, to be changed and then published.
    pub fn successor(&self) -> Self {
        Self { version: self.version + 1, ..self.clone() }
    }

    pub fn partitions(&self) -> u16 {
        self.owners.len() as u16
    }

    pub fn owner(&self, partition: Partition) -> ShardId {
        self.owners[usize::from(partition.0)]
    }

    pub fn owned_by(&self, shard: ShardId) -> PartitionSet {
        (0..self.partitions()).map(Partition).filter(|partition| self.owner(*partition) == shard).collect()
    }

    pub fn member(&self, shard: ShardId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == shard)
    }

    /// The shard of this name that has not retired.
    pub fn named(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name && member.membership != Membership::Retired)
    }

    /// The shards that have the schema and the reference tables, the home shard first.
    pub fn active(&self) -> Vec<ShardId> {
        let others = self.members.iter().filter(|member| member.membership == Membership::Active);
        [self.home].into_iter().chain(others.map(|member| member.id).filter(|id| *id != self.home)).collect()
    }

    /// The shards that own a partition, in order of id.
    pub fn owning(&self) -> Vec<ShardId> {
        self.members.iter().map(|member| member.id).filter(|id| self.owners.contains(id)).collect()
    }

    pub fn has_strays(&self, shard: ShardId) -> bool {
        self.member(shard).is_some_and(|member| member.strays)
    }
}
