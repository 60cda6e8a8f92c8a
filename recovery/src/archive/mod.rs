//! Keeps the log small and recovery fast: takes images of shards, and gives up the redo that they replace.
//!
//! The `catalog` alone says what exists. An image's pieces are all stored before the edit that publishes it, and
//! nothing is deleted before the edit that drops it, so a crash at any step leaves at worst some garbage for the next
//! collection. Only a collection gives up redo, and only for an image whose schema has loaded on a server.
//! Everything here runs on any node. `docs/archive.md` has the guarantees.

mod archiver;
mod base;
mod cache;
mod catalog;
mod collector;
mod flaws;
mod journal;
mod pins;
mod rehearsals;
mod retention;
mod schedule;
mod store;
pub mod views;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use kintsugi_conf::{Archiving, Error, Result, Settings};
use kintsugi_log::history::Chain;
use kintsugi_log::store::LogStore;
use kintsugi_shards::ShardId;
use tokio_util::task::AbortOnDropHandle;

pub use self::archiver::take_image;
use self::cache::Cache;
pub use self::catalog::Catalog;
use self::catalog::{Change, Floor};
pub use self::collector::collect;
use self::journal::Journal;
pub use self::pins::Pin;
pub use self::rehearsals::{Loaded, Stage};
use self::retention::Policy;
pub use self::schedule::{Due, Schedule};
use self::store::Stores;
use crate::image::{Image, ImageId, Location, Manifest, PieceId, Pieces};

/// For each reader. They wait compressed.
const PIECES_AHEAD: usize = 3;

pub struct Archive {
    pub(crate) log: Arc<dyn LogStore>,
    settings: Archiving,
    journal: Journal,
    stores: Stores,
    cache: Cache,
    /// When each shard retired, as far as this node has looked.
    retirements: parking_lot::Mutex<HashMap<ShardId, u64>>,
    /// The last image of each shard that this node has read back.
    tested: parking_lot::Mutex<HashMap<ShardId, ImageId>>,
    rehearsing: tokio::sync::Mutex<()>,
}

impl Archive {
    /// Reads and writes nothing yet. Only pieces from another machine are ever cached in the settings' directory.
    pub fn open(log: Arc<dyn LogStore>, settings: &Settings) -> Arc<Self> {
        let (journal, stores) = (Journal::new(log.clone()), Stores::new(log.clone(), settings));
        let cache = Cache::new(settings.directory.join("cache"), &settings.archive);
        let (retirements, tested, rehearsing) = Default::default();
        Arc::new(Self {
            log,
            settings: settings.archive.clone(),
            journal,
            stores,
            cache,
            retirements,
            tested,
            rehearsing,
        })
    }

    fn chain(&self, shard: ShardId) -> Chain {
        Chain::new(self.log.clone(), shard)
    }

    /// It thins out images, and makes none of them the base, so it gives up no redo.
    fn policy(&self) -> Policy {
        Policy { horizon_millis: 0, ..self.collecting_policy() }
    }

    fn collecting_policy(&self) -> Policy {
        Policy::at_present(self.settings.retention)
    }

    /// The present version. It fetches only what has changed.
    pub async fn catalog(&self) -> Result<Arc<Catalog>> {
        self.journal.read().await
    }

    pub async fn manifest(&self, image: &Image) -> Result<Manifest> {
        let piece = PieceId { image: image.id, number: image.size.pieces.saturating_sub(1) };
        let content = piece.unpack(&self.fetch(&image.location, piece).await?)?;
        serde_json::from_slice(&content).map_err(|error| piece.damaged(&format!("is no manifest: {error}")))
    }

    /// The contents of these pieces in order. A few are downloaded ahead, whether or not the stream is polled.
    pub fn read(self: &Arc<Self>, image: &Image, pieces: Pieces) -> impl Stream<Item = Result<Bytes>> + use<> {
        self.read_stored(image, pieces).and_then(|(piece, stored)| blocking(move || piece.unpack(&stored)))
    }

    fn read_stored(
        self: &Arc<Self>,
        image: &Image,
        pieces: Pieces,
    ) -> impl Stream<Item = Result<(PieceId, Bytes)>> + use<> {
        let (archive, location, image) = (self.clone(), image.location.clone(), image.id);
        let download = move |number| {
            let (archive, location, piece) = (archive.clone(), location.clone(), PieceId { image, number });
            let fetch = async move { archive.fetch(&location, piece).await.map(|stored| (piece, stored)) };
            AbortOnDropHandle::new(tokio::spawn(fetch))
        };
        stream::iter(pieces).map(download).buffered(PIECES_AHEAD).map(|joined| joined.map_err(crashed)?)
    }

    /// A piece as it is stored, from the nearest tier that has it whole.
    async fn fetch(&self, location: &Location, piece: PieceId) -> Result<Bytes> {
        if let Some(stored) = self.cache.get(piece).await {
            return Ok(stored);
        }
        let store = self.stores.at(location)?;
        let stored = store.get(piece).await?;
        piece.check(&stored)?;
        metrics::counter!("kintsugi_image_reads_total", "tier" => "store").increment(1);
        self.cache.put(piece, stored.clone(), store.is_remote()).await;
        Ok(stored)
    }

    /// Frees the room that dropped images take in this node's caches.
    async fn forget_cached(&self) {
        let catalog = self.journal.known();
        self.cache.retain(move |id| catalog.entries.get(&id).is_some_and(|entry| entry.went.is_none())).await;
    }

    /// Copies another log's image into this log's own store, and makes the shard's chain begin where the image needs
    /// it to. For a log that no node uses yet.
    pub async fn import(&self, source: &Arc<Self>, image: &Image) -> Result<()> {
        let store = self.stores.at(&Location::Log)?;
        let pieces = source.read_stored(image, 0..image.size.pieces);
        pieces.try_for_each(|(piece, stored)| store.put(piece, stored)).await?;
        let (copy, shard) = (Image { location: Location::Log, ..image.clone() }, image.shard);
        let floor = Floor { position: image.resume, since_millis: image.taken_millis };
        self.journal.edit(|_| Ok(vec![Change::Publish(copy.clone()), Change::Raise(shard, floor)])).await?;
        self.chain(shard).trim(image.resume).await
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(crashed)?
}

fn crashed(error: tokio::task::JoinError) -> Error {
    Error::internal(format!("archive: {error}"))
}
