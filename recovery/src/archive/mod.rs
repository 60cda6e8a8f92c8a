//! Keeps the log small and recovery fast: takes images of shards, and gives up the redo that they replace.
//!
//! The `catalog` alone says what exists. An image's pieces are all stored before the edit that publishes it, and nothing
//! is deleted before the edit that drops it, so a crash at any step leaves at worst some garbage for the next collection.
//! Everything here needs only the log and a connection to the shard, and so runs on any node. `docs/archive.md` has the
//! guarantees.

mod archiver;
mod base;
mod cache;
mod catalog;
mod collector;
mod compare;
pub mod image;
mod journal;
mod pins;
mod place;
mod relations;
mod retention;
pub mod schedule;
mod snapshot;
mod store;
mod verify;
pub mod views;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use kintsugi_conf::{Error, Result, Settings};
use kintsugi_shards::ShardId;
use tokio_util::task::AbortOnDropHandle;

use self::cache::Cache;
pub use self::catalog::Catalog;
use self::catalog::{Change, Floor};
use self::image::{Image, ImageId, Location, Manifest, PieceId, Pieces};
use self::journal::Journal;
use self::store::Stores;
pub use self::verify::{delete_scratch, verify};
use crate::Cluster;
use crate::history::Chain;
use crate::log::LogStore;

/// For each reader. They wait compressed.
const PIECES_AHEAD: usize = 3;

pub struct Archive {
    log: Arc<dyn LogStore>,
    journal: Journal,
    stores: Stores,
    cache: Cache,
    /// When each shard retired, as far as this node has looked.
    retirements: parking_lot::Mutex<HashMap<ShardId, u64>>,
    /// The last image of each shard that this node has read back.
    tested: parking_lot::Mutex<HashMap<ShardId, ImageId>>,
    /// The turn to use the scratch server.
    scratch: Arc<tokio::sync::Mutex<()>>,
}

impl Archive {
    /// Reads and writes nothing yet. Only pieces from another machine are ever cached in the settings' directory.
    pub fn open(log: Arc<dyn LogStore>, settings: &Settings) -> Arc<Self> {
        let (journal, stores) = (Journal::new(log.clone()), Stores::new(log.clone(), settings));
        let cache = Cache::new(settings.directory.join("cache"), &settings.archive);
        let (retirements, tested, scratch) = Default::default();
        Arc::new(Self { log, journal, stores, cache, retirements, tested, scratch })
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
        Chain::new(self.log.clone(), shard).trim(image.resume).await
    }
}

/// Takes an image of the shard with this name, or of every shard and then collects. It may be dropped.
pub async fn run(cluster: &Cluster, name: Option<&str>, note: &(dyn Fn(String) + Sync)) -> Result<()> {
    let (topology, mut outcome) = (cluster.traffic().topology(), Ok(()));
    let shards = topology.active().into_iter().filter_map(|id| cluster.shard(id).ok());
    for shard in shards.filter(|shard| name.is_none_or(|name| shard.name == name)).collect::<Vec<_>>() {
        match archiver::take_image(cluster, &shard).await {
            Ok(image) => note(format!("took an image of {}: {} rows", shard.name, image.size.rows)),
            Err(_) if !cluster.traffic().topology().active().contains(&shard.id) => {}
            // One shard that is down must not make the log of the others grow.
            Err(error) => {
                let message = format!("could not take an image of shard \"{}\": {}", shard.name, error.message());
                outcome = outcome.and(Err(error.with(b'M', message)));
            }
        }
    }
    if name.is_none() { outcome.and(collect(cluster, note).await) } else { outcome }
}

/// Deletes what nothing needs any more. It may be dropped.
pub async fn collect(cluster: &Cluster, note: &(dyn Fn(String) + Sync)) -> Result<()> {
    collector::collect(cluster).await.map(|report| report.into_iter().for_each(note))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(crashed)?
}

fn crashed(error: tokio::task::JoinError) -> Error {
    Error::internal(format!("archive: {error}"))
}
