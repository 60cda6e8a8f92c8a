//! Whether the log has what a rebuild needs, and giving up what a gap has made useless.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::Position;
use kintsugi_shards::ShardId;

use super::Archive;
use super::catalog::{Catalog, Change, Floor};
use crate::image::{Image, PieceId};

/// A node reads this much of each shard's latest redo as it starts. It is the usual amount between two images.
const REDO_BYTES: u64 = 256 << 20;
/// Of a larger image it reads only the manifest.
const IMAGE_BYTES: u64 = 32 << 20;
/// A bucket that is out of reach must not keep shards from serving.
const IMAGE_WAIT: Duration = Duration::from_secs(5);

impl Archive {
    /// Reads all that a new server would need to reach `end`, only to see that it can be read.
    pub async fn check_rebuild(self: &Arc<Self>, shard: ShardId, end: Position) -> Result<()> {
        let (chain, mut failure) = (self.chain(shard), None);
        for base in self.catalog().await?.bases(shard) {
            let checked = async {
                let Some(image) = &base else { return chain.verify(Position::default(), end).await };
                self.read(image, 0..image.size.pieces).try_for_each(|_| std::future::ready(Ok(()))).await?;
                chain.verify(image.resume, end).await
            };
            let Err(error) = checked.await else { return Ok(()) };
            failure.get_or_insert(error);
        }
        Err(failure.unwrap_or_else(Catalog::no_base))
    }

    /// What is wrong with the latest of the redo between the shard's newest image and `end`.
    pub async fn flaw_in_redo(&self, shard: ShardId, end: Position) -> Result<Option<Error>> {
        let check = |bases: Vec<Option<Image>>| async move {
            self.chain(shard).verify_latest(start_of(bases[0].as_ref()), end, REDO_BYTES).await
        };
        self.flaw(shard, check).await
    }

    /// What is wrong with the shard's newest image, unless something older would do in its place.
    pub async fn flaw_in_images(&self, shard: ShardId) -> Result<Option<Error>> {
        let check = |bases: Vec<Option<Image>>| async move {
            let (newest, mut failure) = (start_of(bases[0].as_ref()), None);
            for base in &bases {
                let checked = async {
                    if let Some(image) = base {
                        tokio::time::timeout(IMAGE_WAIT, self.sample(image)).await.unwrap_or(Ok(()))?;
                    }
                    self.chain(shard).verify_latest(start_of(base.as_ref()), newest, REDO_BYTES).await
                };
                let Err(error) = checked.await else { return Ok(()) };
                tracing::warn!(%shard, %error, "a rebuild would have to pass over an image");
                failure.get_or_insert(error);
            }
            failure.map_or(Ok(()), Err)
        };
        self.flaw(shard, check).await
    }

    /// From the store itself, and not from a cache.
    async fn sample(&self, image: &Image) -> Result<()> {
        let (store, pieces) = (self.stores.at(&image.location)?, image.size.pieces);
        let first = if image.size.stored_bytes > IMAGE_BYTES { pieces - 1 } else { 0 };
        for number in first..pieces {
            let piece = PieceId { image: image.id, number };
            piece.check(&store.get(piece).await?)?;
        }
        Ok(())
    }

    /// Only damage counts. What cannot be reached just now may well be sound.
    async fn flaw<F>(&self, shard: ShardId, check: impl Fn(Vec<Option<Image>>) -> F) -> Result<Option<Error>>
    where
        F: Future<Output = Result<()>>,
    {
        loop {
            let bases = self.catalog().await?.bases(shard);
            if bases.is_empty() {
                return Ok(Some(Catalog::no_base()));
            }
            let flaw = check(bases.clone()).await.err().filter(|error| error.code() == sqlstate::DATA_CORRUPTED);
            // Otherwise a collection on another node may have deleted it meanwhile.
            if flaw.is_none() || self.catalog().await?.bases(shard) == bases {
                return Ok(flaw);
            }
        }
    }

    /// Makes this image the oldest thing that the log has of its shard, whatever the retention, and whoever holds on to
    /// anything older.
    pub async fn begin_anew_with(&self, image: &Image) -> Result<()> {
        let floor = Floor { position: image.resume, since_millis: image.taken_millis };
        let plan = |catalog: &Catalog| {
            let older = catalog.images(image.shard).into_iter().filter(|other| other.resume < floor.position);
            let holds = catalog.holds_on(image.shard).filter(|(_, hold)| hold.from < floor.position);
            let changes = older.map(|other| Change::Drop(other.id)).chain(holds.map(|(id, _)| Change::Release(id)));
            let is_lower = catalog.floor(image.shard).position <= floor.position;
            Ok(changes.chain(is_lower.then_some(Change::Raise(image.shard, floor))).collect())
        };
        self.journal.edit(plan).await.map(drop)
    }

    /// Replaces a catalog that cannot be read by an empty one. Every chain must end in a gap.
    pub async fn abandon_catalog(&self) -> Result<()> {
        self.journal.abandon().await
    }
}

fn start_of(base: Option<&Image>) -> Position {
    base.map_or(Position::default(), |image| image.resume)
}
