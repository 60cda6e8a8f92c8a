//! Pieces in the log's own data tables, where an image is stored like a segment and a piece like a redo row.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use kintsugi_conf::Result;
use kintsugi_log::store::{LogStore, SegmentId};

use super::Medium;
use crate::image::{ImageId, PieceId};

pub struct Tables(pub Arc<dyn LogStore>);

#[async_trait]
impl Medium for Tables {
    async fn put(&self, piece: PieceId, stored: Bytes) -> Result<()> {
        self.0.append(SegmentId(piece.image.0), piece.number.into(), stored).await
    }

    async fn get(&self, piece: PieceId) -> Result<Option<Bytes>> {
        let found = self.0.read(SegmentId(piece.image.0), piece.number.into(), 1).await?.pop();
        Ok(found.filter(|(counter, _)| *counter == u64::from(piece.number)).map(|(_, stored)| stored))
    }

    async fn delete(&self, image: ImageId) -> Result<()> {
        self.0.drop_rows(SegmentId(image.0), u64::MAX).await
    }
}
