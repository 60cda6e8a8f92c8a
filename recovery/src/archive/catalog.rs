//! The catalog: which images exist, where each chain's redo begins, and who holds on to what. No I/O.
//!
//! It changes by edits, each of which takes effect whole and makes the next version. An entry records the versions at
//! which it appeared and went, and stays until its pieces are deleted. Nothing is deleted that the catalog offers.

use std::collections::BTreeMap;

use kintsugi_conf::{Error, sqlstate};
use kintsugi_log::history::{Position, ServerId};
use kintsugi_shards::ShardId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::image::{Image, ImageId, Location};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    pub version: u64,
    pub entries: BTreeMap<ImageId, Entry>,
    pub holds: BTreeMap<HoldId, Hold>,
    floors: BTreeMap<ShardId, Floor>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub shard: ShardId,
    pub location: Location,
    /// With the version that published it. A draft has none.
    pub published: Option<(u64, Image)>,
    pub went: Option<u64>,
}

/// How much of a chain has been given up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Floor {
    /// The redo before it may be gone.
    pub position: Position,
    /// The earliest instant at which the shard can still be had. Zero if that is its first.
    pub since_millis: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HoldId(pub Uuid);

/// Keeps a shard's redo from some position on, and perhaps one image or draft.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub shard: ShardId,
    pub from: Position,
    pub image: Option<ImageId>,
    pub holder: Holder,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holder {
    /// Some work of a running node, which raises `renewals` while it lives.
    Work { purpose: String, renewals: u64 },
    /// A server that replay fills. Its hold outlasts any node.
    Replica(ServerId),
}

pub type Edit = Vec<Change>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Pieces are about to be written under this id.
    Draft(ImageId, ShardId, Location),
    Publish(Image),
    Drop(ImageId),
    /// Its pieces have been deleted.
    Forget(ImageId),
    Raise(ShardId, Floor),
    Hold(HoldId, Hold),
    Release(HoldId),
}

impl Catalog {
    /// Oldest first.
    pub fn images(&self, shard: ShardId) -> Vec<&Image> {
        let present = self.entries.values().filter(|entry| entry.shard == shard && entry.went.is_none());
        let mut images: Vec<&Image> = present.filter_map(|entry| Some(&entry.published.as_ref()?.1)).collect();
        images.sort_by_key(|image| image.position);
        images
    }

    pub fn newest(&self, shard: ShardId) -> Option<&Image> {
        self.images(shard).pop()
    }

    /// What a server can start from, the best first. `None` is the beginning of the chain.
    pub fn bases(&self, shard: ShardId) -> Vec<Option<Image>> {
        let floor = self.floor(shard).position;
        let images = self.images(shard).into_iter().rev().filter(|image| image.resume >= floor);
        images.cloned().map(Some).chain((floor == Position::default()).then_some(None)).collect()
    }

    /// For a shard that has no [`Catalog::bases`].
    pub fn no_base() -> Error {
        Error::new(sqlstate::DATA_CORRUPTED, "the log has neither the shard's first redo nor an image of it")
    }

    /// The furthest place in a shard's chain that it names.
    pub fn furthest(&self, shard: ShardId) -> Position {
        self.floor(shard).position.max(self.newest(shard).map(|image| image.position).unwrap_or_default())
    }

    pub fn floor(&self, shard: ShardId) -> Floor {
        self.floors.get(&shard).copied().unwrap_or_default()
    }

    /// The earliest instant at which every shard can still be had. Zero if nothing has been given up.
    pub fn retained_since_millis(&self) -> u64 {
        self.floors.values().map(|floor| floor.since_millis).max().unwrap_or(0)
    }

    pub fn holds_on(&self, shard: ShardId) -> impl Iterator<Item = (HoldId, &Hold)> {
        self.holds.iter().filter(move |(_, hold)| hold.shard == shard).map(|(id, hold)| (*id, hold))
    }

    /// The next version.
    pub(super) fn after(&self, edit: &[Change]) -> Self {
        let mut next = self.clone();
        next.version += 1;
        edit.iter().for_each(|change| next.apply(change.clone()));
        next
    }

    fn apply(&mut self, change: Change) {
        let version = self.version;
        match change {
            Change::Draft(id, shard, location) => {
                self.entries.insert(id, Entry { shard, location, published: None, went: None });
            }
            Change::Publish(image) => {
                let (id, shard, location) = (image.id, image.shard, image.location.clone());
                self.entries.insert(id, Entry { shard, location, published: Some((version, image)), went: None });
            }
            Change::Drop(id) => _ = self.entries.entry(id).and_modify(|entry| entry.went = Some(version)),
            Change::Forget(id) => _ = self.entries.remove(&id),
            Change::Raise(shard, floor) => _ = self.floors.insert(shard, floor),
            Change::Hold(id, hold) => _ = self.holds.insert(id, hold),
            Change::Release(id) => _ = self.holds.remove(&id),
        }
    }
}
