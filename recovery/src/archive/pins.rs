//! Holds off collection from what a replay is reading or will read.
//!
//! A hold is an edit of the catalog like any drop, so one of the two comes first and the other sees it. If a hold
//! lapses because its node fell silent, the work that it served may find a row or a piece missing, and fails.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{Position, ServerId, Slot};
use kintsugi_shards::ShardId;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::Archive;
use super::catalog::{Catalog, Change, Hold, HoldId, Holder};
use crate::image::{Image, ImageId};

const RENEWAL: Duration = Duration::from_secs(5);
/// A hold that is not renewed for this long is released.
pub(super) const LAPSE: Duration = Duration::from_secs(20);
/// A replica's hold follows it in steps of this many rows, or of a segment.
const ROWS_PER_STEP: u64 = 1024;

/// Keeps an image and the redo after it, until it is dropped.
pub struct Pin {
    /// `None` if the chain is to be read from its very beginning.
    pub image: Option<Image>,
    pub(super) id: HoldId,
    _alive: oneshot::Sender<()>,
}

impl Archive {
    pub async fn pin_newest(self: &Arc<Self>, shard: ShardId, purpose: &str) -> Result<Pin> {
        self.pin(shard, purpose, None, |catalog| catalog.newest(shard)).await
    }

    /// As much of the shard's past as there is.
    pub async fn pin_oldest(self: &Arc<Self>, shard: ShardId, purpose: &str) -> Result<Pin> {
        let is_whole = |catalog: &Catalog| catalog.floor(shard).position == Position::default();
        self.pin(shard, purpose, None, |catalog| catalog.images(shard).first().copied().filter(|_| !is_whole(catalog)))
            .await
    }

    /// With a `draft`, it enters and keeps that in place of the image.
    pub(super) async fn pin(
        self: &Arc<Self>,
        shard: ShardId,
        purpose: &str,
        draft: Option<ImageId>,
        choose: impl Fn(&Catalog) -> Option<&Image>,
    ) -> Result<Pin> {
        let ((alive, dropped), id) = (oneshot::channel(), HoldId(Uuid::new_v4()));
        tokio::spawn(Self::renew(Arc::downgrade(self), id, dropped));
        let mut image = None;
        let plan = |catalog: &Catalog| {
            image = choose(catalog).cloned();
            // A new image needs no redo from before it, so it can also be taken when all others are lost.
            let first = if draft.is_some() { catalog.floor(shard).position } else { Position::default() };
            let from = image.as_ref().map_or(first, |image| image.resume);
            require_redo(catalog, shard, from)?;
            let holder = Holder::Work { purpose: purpose.to_owned(), renewals: 0 };
            let hold = Hold { shard, from, image: draft.or(image.as_ref().map(|image| image.id)), holder };
            let mut edit = Vec::new();
            if let Some(draft) = draft {
                // A shard has one archiver at a time, so an earlier one has died or been replaced.
                let is_draft = |image| catalog.entries.get(&image).is_some_and(|entry| entry.published.is_none());
                let earlier = catalog.holds_on(shard).filter(|(_, hold)| hold.image.is_some_and(is_draft));
                edit.extend(earlier.map(|(id, _)| Change::Release(id)));
                edit.push(Change::Draft(draft, shard, self.stores.location()));
            }
            edit.push(Change::Hold(id, hold));
            Ok(edit)
        };
        self.journal.edit(plan).await?;
        Ok(Pin { image, id, _alive: alive })
    }

    async fn renew(archive: std::sync::Weak<Self>, id: HoldId, mut dropped: oneshot::Receiver<()>) {
        loop {
            let is_dropped = tokio::time::timeout(RENEWAL, &mut dropped).await.is_ok();
            let Some(archive) = archive.upgrade() else { return };
            let plan = |catalog: &Catalog| {
                let next = catalog.holds.get(&id).cloned().map(|mut hold| match &mut hold.holder {
                    Holder::Work { renewals, .. } if !is_dropped => {
                        *renewals += 1;
                        Change::Hold(id, hold)
                    }
                    _ => Change::Release(id),
                });
                Ok(next.into_iter().collect())
            };
            if let Ok(Err(error)) = tokio::time::timeout(LAPSE, archive.journal.edit(plan)).await {
                tracing::warn!(%error, "could not renew or release a pin");
            }
            if is_dropped {
                return;
            }
        }
    }

    /// Keeps the redo from `resume` on for a replica, across restarts of nodes: until it becomes the primary, loses its
    /// place or is released. Call it whenever the replica has advanced; it seldom goes to the log. Fails with `55000`
    /// if that redo has been given up.
    pub async fn keep_for(&self, shard: ShardId, replica: ServerId, resume: Position) -> Result<()> {
        let plan = |catalog: &Catalog| {
            let is_in_place = |hold: &Hold| matches!(hold.holder, Holder::Replica(it) if it.slot == replica.slot);
            let held = catalog.holds_on(shard).find(|(_, hold)| is_in_place(hold));
            let next = Hold { shard, from: resume, image: None, holder: Holder::Replica(replica) };
            let is_near = |from: Position| {
                from <= resume && from.segment == resume.segment && resume.counter - from.counter < ROWS_PER_STEP
            };
            if held.is_some_and(|(_, hold)| hold.holder == next.holder && is_near(hold.from)) {
                return Ok(Vec::new());
            }
            require_redo(catalog, shard, resume)?;
            Ok(vec![Change::Hold(held.map_or_else(|| HoldId(Uuid::new_v4()), |(id, _)| id), next)])
        };
        if plan(&self.journal.known()).is_ok_and(|edit| edit.is_empty()) {
            return Ok(());
        }
        self.journal.edit(plan).await.map(drop)
    }

    /// Ends what [`Archive::keep_for`] began for the replica in one of a shard's places.
    pub async fn release_for(&self, shard: ShardId, slot: Slot) -> Result<()> {
        let plan = |catalog: &Catalog| {
            let held = catalog
                .holds_on(shard)
                .filter(|(_, hold)| matches!(hold.holder, Holder::Replica(it) if it.slot == slot));
            Ok(held.map(|(id, _)| Change::Release(id)).collect())
        };
        self.journal.edit(plan).await.map(drop)
    }
}

fn require_redo(catalog: &Catalog, shard: ShardId, from: Position) -> Result<()> {
    if from >= catalog.floor(shard).position {
        return Ok(());
    }
    let message = format!("the redo of shard {shard} from segment {} on has been collected", from.segment);
    Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message))
}
