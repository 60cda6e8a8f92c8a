//! What may go. No I/O.
//!
//! A shard keeps its base, which is its newest image that is older than the retention, and all redo from there. Later
//! images only make replay shorter and become the base in their turn, so a few of them do.

use std::time::Duration;

use kintsugi_log::clock;
use kintsugi_log::history::Position;
use kintsugi_shards::ShardId;

use super::catalog::{Catalog, Change, Edit, Floor};
use crate::image::{Image, ImageId};

/// Images within the retention, besides the newest.
const IMAGES_PER_RETENTION: u64 = 4;

#[derive(Clone, Copy)]
pub struct Policy {
    /// Every instant from this one on must be kept.
    pub horizon_millis: u64,
    /// Between two images that are kept.
    pub spacing_millis: u64,
}

impl Policy {
    pub fn at_present(retention: Duration) -> Self {
        Self::new(clock::unix_millis(), retention.as_millis() as u64)
    }

    fn new(now_millis: u64, retention_millis: u64) -> Self {
        let horizon_millis = now_millis.saturating_sub(retention_millis);
        Self { horizon_millis, spacing_millis: retention_millis / IMAGES_PER_RETENTION }
    }

    /// Its place among a shard's images.
    pub fn base(self, images: &[&Image]) -> Option<usize> {
        images.iter().rposition(|image| image.taken_millis <= self.horizon_millis)
    }

    /// For a shard that had not retired at the horizon.
    pub fn drops(self, catalog: &Catalog, shard: ShardId) -> Edit {
        let images = catalog.images(shard);
        let base = self.base(&images);
        let (mut kept, mut last_millis) = (Vec::<&Image>::new(), None);
        for (index, image) in images.iter().enumerate() {
            let is_spaced = last_millis.is_none_or(|last| image.taken_millis >= last + self.spacing_millis);
            let is_wanted = Some(index) >= base && (is_spaced || index + 1 == images.len());
            last_millis = is_wanted.then_some(image.taken_millis).or(last_millis);
            kept.extend((is_wanted || is_held(catalog, image.id)).then_some(image));
        }
        let mut edit = drop_all_but(catalog, shard, |id| kept.iter().any(|image| image.id == id));
        let present = catalog.floor(shard);
        let needed = kept.iter().map(|image| image.resume).chain(catalog.holds_on(shard).map(|(_, hold)| hold.from));
        let position = needed.min().filter(|_| base.is_some()).unwrap_or_default().max(present.position);
        if let Some(oldest) = kept.first().filter(|_| position > Position::default()) {
            let floor = Floor { position, since_millis: oldest.taken_millis };
            edit.extend((floor != present).then_some(Change::Raise(shard, floor)));
        }
        edit
    }
}

/// For a shard that had retired by the floor's instant, and whose chain ends before the floor.
pub fn drop_retired(catalog: &Catalog, shard: ShardId, floor: Floor) -> Edit {
    if catalog.holds_on(shard).next().is_some() {
        return Vec::new();
    }
    let mut edit = drop_all_but(catalog, shard, |_| false);
    edit.extend((floor.position > catalog.floor(shard).position).then_some(Change::Raise(shard, floor)));
    edit
}

/// Drafts that nobody is writing go too.
fn drop_all_but(catalog: &Catalog, shard: ShardId, is_kept: impl Fn(ImageId) -> bool) -> Edit {
    let present = catalog.entries.iter().filter(|(_, entry)| entry.shard == shard && entry.went.is_none());
    present.map(|(id, _)| *id).filter(|id| !is_kept(*id) && !is_held(catalog, *id)).map(Change::Drop).collect()
}

fn is_held(catalog: &Catalog, image: ImageId) -> bool {
    catalog.holds.values().any(|hold| hold.image == Some(image))
}

#[cfg(test)]
mod tests {
    use kintsugi_log::history::Cut;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};
    use uuid::Uuid;

    use super::*;
    use crate::archive::catalog::{Hold, HoldId, Holder};
    use crate::image::{Location, Size};

    const SHARD: ShardId = ShardId(1);
    const RETENTION: u64 = 100;

    /// One row is logged each millisecond.
    fn at(millis: u64) -> Position {
        Position { segment: 0, counter: millis }
    }

    fn image(taken_millis: u64, resume: Position) -> Image {
        let (id, position) = (ImageId(Uuid::from_u128(taken_millis.into())), at(taken_millis));
        let (location, applied, size) = (Location::Log, Cut { row: position, index: 0 }, Size::default());
        Image {
            id,
            shard: SHARD,
            location,
            applied,
            ahead: Vec::new(),
            resume,
            position,
            taken_millis,
            size,
            version: 2,
        }
    }

    #[test]
    fn every_retained_instant_and_every_hold_can_be_served_and_little_else_stays() {
        for seed in 0..30 {
            let (mut random, mut catalog) = (StdRng::seed_from_u64(seed), Catalog::default());
            let (mut resume, mut held) = (at(0), None::<Hold>);
            let hold_id = HoldId(Uuid::nil());
            for now in 1000..1600 {
                match random.random_range(0..40) {
                    0..8 => {
                        resume = resume.max(at(now - random.random_range(0..5)));
                        catalog = catalog.after(&[Change::Publish(image(now, resume))]);
                    }
                    8 => {
                        let (from, image) = catalog.newest(SHARD).map(|it| (it.resume, it.id)).unzip();
                        let holder = Holder::Work { purpose: "test".into(), renewals: 0 };
                        let hold = held.insert(Hold { shard: SHARD, from: from.unwrap_or_default(), image, holder });
                        catalog = catalog.after(&[Change::Hold(hold_id, hold.clone())]);
                    }
                    9 => (catalog, held) = (catalog.after(&[Change::Release(hold_id)]), None),
                    _ => {}
                }
                let policy = Policy::new(now, RETENTION);
                catalog = catalog.after(&policy.drops(&catalog, SHARD));
                assert_eq!(policy.drops(&catalog, SHARD), [], "seed {seed}");

                let (floor, images) = (catalog.floor(SHARD), catalog.images(SHARD));
                let start = images
                    .iter()
                    .rfind(|image| image.taken_millis <= floor.since_millis)
                    .map_or(at(0), |image| image.resume);
                assert!(floor.since_millis <= policy.horizon_millis && floor.position <= start, "seed {seed}");
                assert!(images.iter().all(|image| floor.position <= image.resume) && images.len() <= 8, "seed {seed}");
                match &held {
                    Some(hold) => {
                        assert!(floor.position <= hold.from, "seed {seed}");
                        assert!(hold.image.is_none_or(|id| images.iter().any(|image| image.id == id)), "seed {seed}");
                    }
                    None => assert!(now < 1300 || floor.position > at(now - 2 * RETENTION - 30), "seed {seed}"),
                }
            }
        }
    }
}
