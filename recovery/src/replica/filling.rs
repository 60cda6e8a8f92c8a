//! Gives a replica a place in its chain to go on from: the one that it has, or else that of an image.
//!
//! An image that does not load is passed over for an older one, or for the beginning of the chain, while the log has
//! the redo from there. Otherwise the error says what is wrong with it.

use futures::TryStreamExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{Chain, Position};
use kintsugi_shards::control;
use tokio_postgres::Client;

use super::{Site, taken};
use crate::image::Image;
use crate::replay::{Bookmark, Load};
use crate::server::inspect;

impl Site<'_> {
    /// Returns a bookmark whose redo is kept for the server. A local one may be made anew, with a new `client`.
    pub(super) async fn fill(&self, chain: &Chain, client: &mut Client, bookmark: Bookmark) -> Result<Bookmark> {
        let is_loading = client.query_one("select is_loading from kintsugi.replica", &[]).await;
        let is_loading: bool = is_loading.map_err(control::error)?.get(0);
        let mut is_blank = !is_loading && bookmark == Bookmark::default();
        if !is_loading && !is_blank {
            match self.keep(client, bookmark).await {
                Err(error) if error.code() == sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE => {
                    (self.note)("starting again from an image, as the redo that the server lacks is gone".into());
                }
                kept => return kept,
            }
        }
        let archive = self.archive;
        let _pin = match archive.catalog().await?.newest(self.shard) {
            Some(_) => Some(archive.pin_newest(self.shard, "load").await?),
            None => None,
        };
        let mut damage = None;
        for base in self.bases().await? {
            // A load takes rows away, but no schema changes.
            if !is_blank && (damage.is_some() || base.is_none()) {
                if let Some(server) = self.server.local() {
                    self.remake(server).await?;
                    *client = self.take_over(self.examine().await?).await?.0;
                } else if base.is_none() {
                    return Err(damage.unwrap_or_else(|| taken("has part of an image that is gone")));
                }
            }
            let Some(image) = &base else { return self.keep(client, Bookmark::default()).await };
            let load = Load { archive, budget: self.budget, chain, image, note: self.note };
            match load.onto(&self.server.endpoint(), client).await {
                Ok(bookmark) => return self.keep(client, bookmark).await,
                // Unless the server itself has gone, another base may do.
                Err(error) if client.batch_execute("").await.is_ok() => {
                    tracing::warn!(shard = %self.shard, %error, "passing over an image");
                    let is_damaged = error.code() == sqlstate::DATA_CORRUPTED;
                    metrics::counter!("kintsugi_damaged_images_total").increment(is_damaged.into());
                    (damage, is_blank) = (damage.or(Some(error)), false);
                }
                Err(error) => return Err(damage.unwrap_or(error)),
            }
        }
        Err(damage.unwrap_or_else(no_base))
    }

    /// Reads all that a new server would need, only to see that it can be read.
    pub(super) async fn check_log(&self, chain: &Chain) -> Result<()> {
        let mut failure = None;
        for base in self.bases().await? {
            let checked = async {
                let Some(image) = &base else { return chain.verify(Position::default(), self.end).await };
                self.archive.read(image, 0..image.size.pieces).try_for_each(|_| std::future::ready(Ok(()))).await?;
                chain.verify(image.resume, self.end).await
            };
            let Err(error) = checked.await else { return Ok(()) };
            failure.get_or_insert(error);
        }
        Err(failure.unwrap_or_else(no_base))
    }

    /// What a server can start from, the best first. `None` is the beginning of the chain.
    async fn bases(&self) -> Result<Vec<Option<Image>>> {
        let catalog = self.archive.catalog().await?;
        let floor = catalog.floor(self.shard).position;
        let images = catalog.images(self.shard).into_iter().rev().filter(|image| image.resume >= floor);
        Ok(images.cloned().map(Some).chain((floor == Position::default()).then_some(None)).collect())
    }

    async fn keep(&self, client: &Client, bookmark: Bookmark) -> Result<Bookmark> {
        let id = inspect::server_id(client, self.slot).await?;
        self.archive.keep_for(self.shard, id, bookmark.resume).await.map(|()| bookmark)
    }
}

fn no_base() -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, "the log has neither the shard's first redo nor an image of it")
}
