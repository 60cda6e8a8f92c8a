//! Tests images: on request, and before a shard comes to depend on one, which is when all that lies before it is
//! deleted. By then each piece has been read back from its store, and the schema has loaded on a server.

use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::Position;
use kintsugi_shards::ShardId;

use super::catalog::{Catalog, Change};
use super::retention::Policy;
use super::{Archive, Stage};
use crate::image::Image;

impl Archive {
    /// The image that `policy` makes the shard's base, once it has passed both tests.
    pub(super) async fn prove_base(
        self: &Arc<Self>,
        policy: Policy,
        shard: ShardId,
        stage: &dyn Stage,
    ) -> Result<Option<Image>> {
        loop {
            let Some(base) = self.test_base(policy, shard).await? else { return Ok(None) };
            let catalog = self.catalog().await?;
            if is_base_already(&catalog, &base) {
                return Ok(Some(base));
            }
            let Err(error) = self.rehearse(&base, stage).await else { return Ok(Some(base)) };
            // Once a later image has loaded, the fault is with this one and not with the node.
            let passed_millis = self.rehearsals().await?.get(&shard).and_then(|it| it.image.passed_millis);
            let is_needed = is_oldest(&catalog, &base) && catalog.floor(shard).position > Position::default();
            if is_needed || passed_millis <= Some(base.taken_millis) {
                return Err(error);
            }
            self.drop_damaged(&base, &error).await?;
        }
    }

    /// The image that `policy` makes the shard's base, once its pieces are sound. Damaged ones are dropped, so an older
    /// one stays.
    async fn test_base(&self, policy: Policy, shard: ShardId) -> Result<Option<Image>> {
        loop {
            let catalog = self.catalog().await?;
            let images = catalog.images(shard);
            let Some(base) = policy.base(&images).map(|index| images[index]) else { return Ok(None) };
            if is_base_already(&catalog, base) || self.tested.lock().get(&shard) == Some(&base.id) {
                return Ok(Some(base.clone()));
            }
            match self.read_back(base).await {
                Err(error) if error.code() == sqlstate::DATA_CORRUPTED => self.drop_damaged(base, &error).await?,
                read => {
                    return read.map(|()| _ = self.tested.lock().insert(shard, base.id)).map(|()| Some(base.clone()));
                }
            }
        }
    }

    async fn drop_damaged(&self, image: &Image, error: &Error) -> Result<()> {
        tracing::warn!(shard = %image.shard, %error, "dropping a damaged image");
        metrics::counter!("kintsugi_damaged_images_total").increment(1);
        let is_there = |now: &Catalog| now.images(image.shard).contains(&image);
        self.journal.edit(|now| Ok(Vec::from_iter(is_there(now).then_some(Change::Drop(image.id))))).await.map(drop)
    }

    /// What is wrong with each damaged piece of a shard's images, in the store itself.
    pub(crate) async fn find_damage(&self, shard: ShardId) -> Result<Vec<Error>> {
        let (catalog, mut damage) = (self.catalog().await?, Vec::new());
        for image in catalog.images(shard) {
            let store = self.stores.at(&image.location)?;
            for piece in image.pieces() {
                match store.get(piece).await.and_then(|stored| piece.check(&stored).map(drop)) {
                    Ok(()) => {}
                    Err(error) if error.code() != sqlstate::DATA_CORRUPTED => return Err(error),
                    Err(_) if !self.catalog().await?.images(shard).contains(&image) => break,
                    Err(error) => damage.push(error),
                }
            }
        }
        Ok(damage)
    }

    /// From the store itself, and not from a cache.
    async fn read_back(&self, image: &Image) -> Result<()> {
        let store = self.stores.at(&image.location)?;
        for piece in image.pieces() {
            piece.check(&store.get(piece).await?)?;
        }
        Ok(())
    }
}

fn is_oldest(catalog: &Catalog, image: &Image) -> bool {
    catalog.images(image.shard).first() == Some(&image)
}

/// Whether all that it replaces is gone.
fn is_base_already(catalog: &Catalog, image: &Image) -> bool {
    is_oldest(catalog, image) && catalog.floor(image.shard).position >= image.resume
}
