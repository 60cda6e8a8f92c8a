//! The two tiers above an image's store: some memory, and a directory.
//!
//! Both hold pieces as they are stored, and push out the least recently used. A piece never changes, so nothing here
//! goes stale. A file is checked when it is read and is never synced: whatever goes wrong with one is a miss.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use kintsugi_conf::Archiving;
use parking_lot::Mutex;

use super::blocking;
use crate::image::{ImageId, PieceId};

/// What a piece takes besides its bytes, in a file system as in memory.
const OVERHEAD_BYTES: u64 = 4096;

pub struct Cache {
    memory: Mutex<Lru<Bytes>>,
    disk: Arc<Disk>,
}

struct Disk {
    directory: PathBuf,
    capacity: u64,
    /// Made from the directory when it is first needed. Files are written and deleted only under this lock.
    files: OnceLock<Mutex<Lru<()>>>,
}

impl Cache {
    pub fn new(directory: PathBuf, settings: &Archiving) -> Self {
        let disk = Disk { directory, capacity: settings.disk_cache_bytes, files: OnceLock::new() };
        Self { memory: Mutex::new(Lru::new("memory", settings.memory_cache_bytes)), disk: Arc::new(disk) }
    }

    pub async fn get(&self, piece: PieceId) -> Option<Bytes> {
        let hit = |tier| metrics::counter!("kintsugi_image_reads_total", "tier" => tier).increment(1);
        if let Some(stored) = self.memory.lock().get(piece) {
            hit("memory");
            return Some(stored);
        }
        let disk = self.disk.clone();
        let stored = blocking(move || Ok(disk.get(piece))).await.ok()??;
        hit("disk");
        self.put(piece, stored.clone(), false).await;
        Some(stored)
    }

    pub async fn put(&self, piece: PieceId, stored: Bytes, also_on_disk: bool) {
        self.memory.lock().insert(piece, stored.len() as u64, stored.clone());
        let disk = self.disk.clone();
        if also_on_disk && let Err(error) = blocking(move || Ok(disk.put(piece, &stored)?)).await {
            tracing::warn!(%error, "could not cache {piece}");
        }
    }

    /// Frees the room of the images that do not pass.
    pub async fn retain(&self, is_kept: impl Fn(ImageId) -> bool + Send + 'static) {
        self.memory.lock().retain(&is_kept);
        let disk = self.disk.clone();
        let _ = tokio::task::spawn_blocking(move || disk.delete(disk.files().lock().retain(&is_kept))).await;
    }
}

impl Disk {
    fn files(&self) -> &Mutex<Lru<()>> {
        self.files.get_or_init(|| {
            let mut files = Lru::new("disk", self.capacity);
            for file in fs::read_dir(&self.directory).into_iter().flatten().flatten() {
                if let (Some(piece), Ok(metadata)) = (piece_at(&file.path()), file.metadata()) {
                    self.delete(files.insert(piece, metadata.len(), ()));
                }
            }
            Mutex::new(files)
        })
    }

    fn path(&self, piece: PieceId) -> PathBuf {
        self.directory.join(format!("{}.{}", piece.image, piece.number))
    }

    fn get(&self, piece: PieceId) -> Option<Bytes> {
        self.files().lock().get(piece)?;
        fs::read(self.path(piece)).ok().filter(|stored| piece.check(stored).is_ok()).map(Bytes::from)
    }

    fn put(&self, piece: PieceId, stored: &[u8]) -> std::io::Result<()> {
        let mut files = self.files().lock();
        self.delete(files.insert(piece, stored.len() as u64, ()));
        if files.get(piece).is_none() {
            return Ok(());
        }
        fs::create_dir_all(&self.directory)?;
        fs::write(self.path(piece), stored)
    }

    fn delete(&self, pieces: Vec<PieceId>) {
        pieces.into_iter().for_each(|piece| _ = fs::remove_file(self.path(piece)));
    }
}

fn piece_at(path: &Path) -> Option<PieceId> {
    let (image, number) = path.file_name()?.to_str()?.split_once('.')?;
    Some(PieceId { image: ImageId(image.parse().ok()?), number: number.parse().ok()? })
}

struct Lru<T> {
    tier: &'static str,
    capacity: u64,
    used: u64,
    uses: u64,
    /// With its last use and its weight.
    items: HashMap<PieceId, (u64, u64, T)>,
    by_use: BTreeMap<u64, PieceId>,
}

impl<T: Clone> Lru<T> {
    fn new(tier: &'static str, capacity: u64) -> Self {
        Self { tier, capacity, used: 0, uses: 0, items: HashMap::new(), by_use: BTreeMap::new() }
    }

    fn get(&mut self, piece: PieceId) -> Option<T> {
        let (last_use, _, item) = self.items.get_mut(&piece)?;
        self.uses += 1;
        self.by_use.remove(&std::mem::replace(last_use, self.uses));
        self.by_use.insert(self.uses, piece);
        Some(item.clone())
    }

    /// Returns the pieces that there is no room for, which may be this one.
    fn insert(&mut self, piece: PieceId, bytes: u64, item: T) -> Vec<PieceId> {
        let weight = bytes + OVERHEAD_BYTES;
        self.remove(piece);
        if weight > self.capacity {
            return vec![piece];
        }
        (self.uses, self.used) = (self.uses + 1, self.used + weight);
        self.items.insert(piece, (self.uses, weight, item));
        self.by_use.insert(self.uses, piece);
        let mut evicted = Vec::new();
        while let Some(oldest) = self.by_use.values().next().copied().filter(|_| self.used > self.capacity) {
            self.remove(oldest);
            evicted.push(oldest);
        }
        self.report();
        evicted
    }

    /// Returns the pieces that went.
    fn retain(&mut self, is_kept: &impl Fn(ImageId) -> bool) -> Vec<PieceId> {
        let gone: Vec<PieceId> = self.items.keys().copied().filter(|piece| !is_kept(piece.image)).collect();
        gone.iter().for_each(|piece| self.remove(*piece));
        self.report();
        gone
    }

    fn remove(&mut self, piece: PieceId) {
        if let Some((last_use, weight, _)) = self.items.remove(&piece) {
            self.by_use.remove(&last_use);
            self.used -= weight;
        }
    }

    fn report(&self) {
        metrics::gauge!("kintsugi_image_cache_bytes", "tier" => self.tier).set(self.used as f64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn both_tiers_are_bounded_and_the_disk_outlasts_a_restart_but_not_damage() {
        let (directory, image) = (tempfile::tempdir().unwrap(), ImageId(uuid::Uuid::new_v4()));
        let piece = |number| PieceId { image, number };
        let stored = |number| piece(number).pack(b"rows");
        let room = |pieces| pieces * (stored(0).len() as u64 + OVERHEAD_BYTES);
        let settings = Archiving { memory_cache_bytes: room(2), disk_cache_bytes: room(4), ..Archiving::default() };
        let open = || Cache::new(directory.path().to_owned(), &settings);
        let files = || fs::read_dir(directory.path()).unwrap().count();

        let cache = open();
        for number in 0..10 {
            cache.put(piece(number), stored(number), true).await;
            cache.disk.get(piece(0));
        }
        assert_eq!((cache.memory.lock().items.len(), files()), (2, 4));

        let cache = open();
        fs::write(cache.disk.path(piece(9)), stored(8)).unwrap();
        for number in 0..10 {
            assert_eq!(cache.get(piece(number)).await, [0, 7, 8].contains(&number).then(|| stored(number)));
        }
        cache.retain(|_| false).await;
        assert_eq!((cache.get(piece(8)).await, files()), (None, 0));
    }
}
