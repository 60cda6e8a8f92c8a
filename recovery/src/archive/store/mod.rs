//! Where pieces are kept: beside the log, or in a bucket.
//!
//! A store knows nothing of what the bytes mean. A piece that it has acknowledged is on disk. Every call may be
//! repeated, and a [`Store`] does repeat it for a while.

mod bucket;
mod directory;
mod keys;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use kintsugi_conf::{Archiving, LogUrl, Result, Settings, sqlstate};
use kintsugi_log::retry::Backoff;
use kintsugi_log::store::LogStore;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::image::{ImageId, Location, PieceId};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);

#[async_trait]
trait Medium: Send + Sync {
    async fn put(&self, piece: PieceId, stored: Bytes) -> Result<()>;

    async fn get(&self, piece: PieceId) -> Result<Option<Bytes>>;

    /// Whatever pieces the image has, also those that were only half written.
    async fn delete(&self, image: ImageId) -> Result<()>;
}

#[derive(Clone)]
pub struct Store {
    medium: Arc<dyn Medium>,
    is_remote: bool,
    patience: Duration,
}

pub struct Stores {
    own: Store,
    settings: Archiving,
    /// The last that was used. There is another only while images from an earlier setting remain.
    bucket: Mutex<Option<(Location, Store)>>,
}

impl Stores {
    pub fn new(log: Arc<dyn LogStore>, settings: &Settings) -> Self {
        let is_remote = settings.log != LogUrl::Embedded;
        let medium: Arc<dyn Medium> = if is_remote {
            Arc::new(tables::Tables(log))
        } else {
            Arc::new(directory::Directory(settings.directory.join("log").join(kintsugi_log::store::IMAGES)))
        };
        let own = Store { medium, is_remote, patience: settings.limits.commit_timeout };
        Self { own, settings: settings.archive.clone(), bucket: Mutex::default() }
    }

    /// Where new images go.
    pub fn location(&self) -> Location {
        let named = |url: &kintsugi_conf::BucketUrl| Location::Bucket {
            bucket: url.bucket.clone(),
            prefix: url.prefix.clone(),
        };
        self.settings.bucket.as_ref().map_or(Location::Log, named)
    }

    pub fn at(&self, location: &Location) -> Result<Store> {
        let Location::Bucket { bucket, prefix } = location else { return Ok(self.own.clone()) };
        let mut last = self.bucket.lock();
        if let Some((_, store)) = last.as_ref().filter(|(known, _)| known == location) {
            return Ok(store.clone());
        }
        let medium = Arc::new(bucket::Bucket::open(bucket, prefix, &self.settings.s3)?);
        Ok(last.insert((location.clone(), Store { medium, is_remote: true, patience: self.own.patience })).1.clone())
    }
}

impl Store {
    pub fn is_remote(&self) -> bool {
        self.is_remote
    }

    pub async fn put(&self, piece: PieceId, stored: Bytes) -> Result<()> {
        self.patiently(|| self.medium.put(piece, stored.clone())).await
    }

    pub async fn get(&self, piece: PieceId) -> Result<Bytes> {
        self.patiently(|| self.medium.get(piece)).await?.ok_or_else(|| piece.damaged("is missing"))
    }

    pub async fn delete(&self, image: ImageId) -> Result<()> {
        self.patiently(|| self.medium.delete(image)).await
    }

    async fn patiently<T, F: Future<Output = Result<T>>>(&self, call: impl Fn() -> F) -> Result<T> {
        let (began, mut backoff) = (Instant::now(), Backoff::up_to(LONGEST_PAUSE));
        loop {
            match call().await {
                Err(error) if error.code() == sqlstate::CONNECTION_FAILURE && began.elapsed() < self.patience => {
                    metrics::counter!("kintsugi_image_store_retries_total").increment(1);
                    tracing::warn!(%error, "the store of images does not answer; trying again");
                    backoff.pause().await;
                }
                answer => return answer,
            }
        }
    }
}
