//! Gives a replica a place in its chain to go on from: the one that it has, or else that of an image.
//!
//! An image that does not load is passed over for an older one, or for the beginning of the chain, while the log has
//! the redo from there. Otherwise the error says what is wrong with it.

use kintsugi_conf::{Result, sqlstate};
use kintsugi_log::history::{Chain, Timeline};
use kintsugi_shards::control;
use tokio_postgres::Client;

use super::{Site, taken};
use crate::archive::Catalog;
use crate::replay::{Bookmark, Load};
use crate::server::{inspect, watermark};

impl Site<'_> {
    /// Returns a bookmark whose redo is kept for the server. A local one may be made anew, with a new `client`.
    pub(super) async fn fill(&self, chain: &Chain, client: &mut Client, bookmark: Bookmark) -> Result<Bookmark> {
        let reading = watermark::read(client, self.identity, self.shard).await?.unwrap_or_default();
        let timeline = chain.timeline().await?;
        let is_astray = reading.watermark.timeline != timeline;
        let bookmark = self.find_place(chain, client, bookmark, is_astray).await?;
        if timeline != Timeline::default() {
            watermark::set_timeline(client, self.shard, timeline).await?;
        }
        Ok(bookmark)
    }

    /// A server that `is_astray` was filled on another timeline, and may have commits that the chain has no longer.
    async fn find_place(
        &self,
        chain: &Chain,
        client: &mut Client,
        bookmark: Bookmark,
        is_astray: bool,
    ) -> Result<Bookmark> {
        let is_loading = client.query_one("select is_loading from kintsugi.replica", &[]).await;
        let is_loading: bool = is_loading.map_err(control::error)?.get(0);
        let mut is_blank = !is_loading && bookmark == Bookmark::default();
        if !is_loading && !is_blank && !is_astray {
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
        for base in archive.catalog().await?.bases(self.shard) {
            // A load takes rows away, but no schema changes.
            if !is_blank && (damage.is_some() || base.is_none() || is_astray) {
                if let Some(server) = self.server.local() {
                    self.remake(server).await?;
                    *client = self.take_over(self.examine(chain).await?).await?.0;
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
        Err(damage.unwrap_or_else(Catalog::no_base))
    }

    async fn keep(&self, client: &Client, bookmark: Bookmark) -> Result<Bookmark> {
        let id = inspect::server_id(client, self.slot).await?;
        self.archive.keep_for(self.shard, id, bookmark.resume).await.map(|()| bookmark)
    }
}
