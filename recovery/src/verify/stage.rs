//! Tries an image's schema on a scratch server, and holds the result against the shard that the image is of.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use kintsugi_conf::Result;
use kintsugi_log::digest::Change;
use kintsugi_log::history::{Chain, Position};
use kintsugi_shards::{Service, Shard};

use super::Verifier;
use super::definitions::Definitions;
use crate::archive::{Loaded, Stage};
use crate::image::Image;
use crate::replay::Load;

/// A shard that is frozen must not hold up the rehearsals of the others.
const SHARD_WAIT: Duration = Duration::from_secs(60);

pub(super) struct ScratchStage<'a> {
    pub verifier: &'a Verifier,
    pub shards: Vec<Arc<Shard>>,
    /// Otherwise only one that serves is sure to have its whole schema.
    pub are_up: bool,
}

#[async_trait]
impl Stage for ScratchStage<'_> {
    async fn load_schema(&self, image: &Image) -> Result<Loaded> {
        let Verifier { archive, budget, stage, .. } = self.verifier;
        let (chain, scratch) = (&Chain::new(archive.log.clone(), image.shard), stage.start().await?);
        scratch.define(Load { archive, budget, chain, image, note: &drop }).await?;
        let shard = self.shards.iter().find(|shard| shard.id == image.shard);
        let shard = shard.filter(|shard| self.are_up || shard.service() == Service::Serving);
        let Some(shard) = shard else { return Ok(Loaded::NotCompared) };
        let loaded = Definitions::read(&scratch.endpoint()).await?;
        drop(scratch);
        let present = tokio::time::timeout(SHARD_WAIT, Definitions::read(&shard.endpoint())).await;
        let Some(differences) = present.ok().and_then(|present| loaded.differences(&present.ok()?)) else {
            return Ok(Loaded::NotCompared);
        };
        Ok(match differences.into_iter().next() {
            None => Loaded::Alike,
            // A change is in the log before it can be seen.
            Some(_) if has_orders(chain, image.resume).await? => Loaded::NotCompared,
            Some(first) => Loaded::Unlike { object: first.relation.unwrap_or_default() },
        })
    }
}

/// Whether the chain has SQL for replay from here on, as it has for every schema change.
async fn has_orders(chain: &Chain, from: Position) -> Result<bool> {
    let mut reader = chain.read(from, chain.present_end().await?);
    while let Some(rows) = reader.next().await? {
        for (redo, index) in rows.iter().flat_map(|redo| (0..redo.count()).map(move |index| (redo, index))) {
            if redo.outline(index)?.changes.iter().any(|(_, change)| matches!(change, Change::Run(_))) {
                return Ok(true);
            }
        }
        tokio::task::yield_now().await;
    }
    Ok(false)
}
