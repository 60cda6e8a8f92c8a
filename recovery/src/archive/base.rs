//! Reads images back from their store: on request, and before a shard comes to depend on one, which is when all that
//! lies before it is deleted.

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::ShardId;

use super::Archive;
use super::catalog::{Catalog, Change};
use super::retention::Policy;
use crate::image::Image;

impl Archive {
    /// Returns when the image that `policy` makes the shard's base is sound. Damaged ones are dropped, so an older one
    /// stays. `coming` is about to be published.
    pub(super) async fn test_base(&self, policy: Policy, shard: ShardId, coming: Option<&Image>) -> Result<()> {
        loop {
            let catalog = self.catalog().await?.after(&Vec::from_iter(coming.cloned().map(Change::Publish)));
            let images = catalog.images(shard);
            let Some(base) = policy.base(&images).map(|index| images[index]) else { return Ok(()) };
            let is_base_already = base.id == images[0].id && catalog.floor(shard).position >= base.resume;
            if is_base_already || self.tested.lock().get(&shard) == Some(&base.id) {
                return Ok(());
            }
            match self.read_back(base).await {
                Err(error) if error.code() == sqlstate::DATA_CORRUPTED && Some(base) != coming => {
                    tracing::warn!(%shard, %error, "dropping a damaged image");
                    metrics::counter!("kintsugi_damaged_images_total").increment(1);
                    let is_there = |now: &Catalog| now.images(shard).iter().any(|image| image.id == base.id);
                    self.journal.edit(|now| Ok(Vec::from_iter(is_there(now).then_some(Change::Drop(base.id))))).await?;
                }
                read => return read.map(|()| _ = self.tested.lock().insert(shard, base.id)),
            }
        }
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
