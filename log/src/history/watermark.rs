//! Watermarks: how far a chain is known to have reached, kept outside the log.
//!
//! A watermark only ever names what the log has acknowledged. So a log that ends before one has been cut short, or is
//! an old copy. A replication slot cannot show that, as it also advances over WAL that has nothing for the log.
//!
//! Shards keep watermarks too. Those here are a node's own, in a file that is written after each append and never
//! synced. It is exact after the node's crash, and may be behind after the machine's.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::ShardId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Chain, Position, ServerId};
use crate::digest::Mark;
use crate::registers;
use crate::store::LogStore;

const TIMELINE: (&str, &str) = ("cluster", "timeline");
const FILE: &str = "watermarks";
const FORMAT: u8 = 1;
/// For each shard: a format byte, a CRC-32C of the rest, and an entry in postcard.
const ENTRY_BYTES: usize = 128;
const HEADER_BYTES: usize = 5;

/// Counts the times that a cluster has gone on from a log that was behind. Positions are used again after that, so
/// what was noted on an earlier timeline says nothing any more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timeline(pub u32);

impl Timeline {
    pub async fn read(log: &dyn LogStore) -> Result<Self> {
        Ok(registers::get(log, TIMELINE.0, TIMELINE.1).await?.map(|stored| stored.value).unwrap_or_default())
    }

    /// Makes the log's timeline later than this one, and than its own.
    pub async fn leave(self, log: &dyn LogStore) -> Result<()> {
        let present = registers::get::<Self>(log, TIMELINE.0, TIMELINE.1).await?;
        let (version, own) = present.map(|stored| (stored.version, stored.value)).unzip();
        let next = Self(self.max(own.unwrap_or_default()).0 + 1);
        registers::write(log, TIMELINE.0, TIMELINE.1, version, &next).await.map(drop)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Watermark {
    pub timeline: Timeline,
    pub position: Position,
}

/// A watermark, with the server whose commits the chain had last, and the last of those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reach {
    pub watermark: Watermark,
    pub server: Option<ServerId>,
    pub tail: Option<Mark>,
}

/// The file of one node.
pub struct Watermarks {
    file: File,
    cluster: Uuid,
}

/// What such a file held at one time.
#[derive(Default)]
pub struct Noted(Vec<(Uuid, ShardId, Reach)>);

impl Noted {
    /// The directory may have been another cluster's before.
    pub fn of(self, cluster: Uuid) -> BTreeMap<ShardId, Reach> {
        self.0.into_iter().filter(|entry| entry.0 == cluster).map(|(_, shard, reach)| (shard, reach)).collect()
    }
}

impl Watermarks {
    pub fn open(directory: &Path, cluster: Uuid) -> Result<Self> {
        Ok(Self { file: File::options().write(true).create(true).truncate(false).open(directory.join(FILE))?, cluster })
    }

    /// Those in a node's directory. An entry that is damaged says nothing.
    pub fn read(directory: &Path) -> Noted {
        let decode = |entry: &[u8]| {
            let ([format, checksum @ ..], body) = entry.split_first_chunk::<HEADER_BYTES>()?;
            let is_whole = *format == FORMAT && crc32c::crc32c(body) == u32::from_be_bytes(*checksum);
            postcard::from_bytes(body).ok().filter(|_| is_whole)
        };
        Noted(fs::read(directory.join(FILE)).unwrap_or_default().chunks(ENTRY_BYTES).filter_map(decode).collect())
    }

    pub(super) fn note(&self, shard: ShardId, reach: Reach) {
        let mut entry = [0; ENTRY_BYTES];
        let (header, body) = entry.split_at_mut(HEADER_BYTES);
        postcard::to_slice(&(self.cluster, shard, reach), body).expect("an entry has room for the largest numbers");
        header[0] = FORMAT;
        header[1..].copy_from_slice(&crc32c::crc32c(body).to_be_bytes());
        // A watermark that is behind is still true, so no commit fails for this.
        let _ = self.file.write_all_at(&entry, u64::from(shard.0) * ENTRY_BYTES as u64);
    }
}

impl Chain {
    pub async fn timeline(&self) -> Result<Timeline> {
        Timeline::read(&*self.log).await
    }

    /// Where it ends at present. If the last row is damaged, the tail is that of the segment before.
    pub async fn reach(&self) -> Result<Reach> {
        let watermark = self.watermark().await?;
        let Some(last) = self.segments().await?.pop().map(|stored| stored.value) else {
            return Ok(Reach { watermark, ..Reach::default() });
        };
        let tail = match self.extent(&last).await {
            Err(error) if error.code() == sqlstate::DATA_CORRUPTED => last.base,
            extent => extent?.1,
        };
        Ok(Reach { watermark, server: last.server, tail })
    }

    /// Fails with [`went_back`] if the chain ends before a watermark that was read before the call.
    pub async fn require(&self, watermark: Option<Watermark>) -> Result<()> {
        match watermark {
            Some(watermark) if watermark > self.watermark().await? => Err(went_back()),
            _ => Ok(()),
        }
    }

    async fn watermark(&self) -> Result<Watermark> {
        Ok(Watermark { timeline: self.timeline().await?, position: self.present_end().await? })
    }
}

/// A node that has run on the log as it was knows too much to go on with it.
pub fn went_back() -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, "the log has lost writes that it had acknowledged")
        .with_hint("Stop all nodes, and start one. It makes the log whole from the shards, or says what is lost.")
}
