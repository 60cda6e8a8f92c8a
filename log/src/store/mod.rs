//! The stores that a log can be in. Each keeps redo rows, and the registers that hold leases, topologies and seals.
//!
//! A store knows nothing of what the bytes mean. Whatever a call has acknowledged is on disk, and every later
//! call sees it. An error means that the outcome is unknown: a write may still take effect, so repeat the same
//! one or settle it by reading. Dropping a call's future is the same as an error.

mod cassandra;
mod embedded;
mod mirror;

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use kintsugi_conf::{Error, LogUrl, Result, Settings, sqlstate};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// A read stops after the row that brings it to this many bytes.
pub const READ_BYTES: usize = 16 << 20;
/// The largest value of a register.
pub const REGISTER_BYTES: usize = 4 << 20;
/// The directory of an embedded log that holds images.
pub const IMAGES: &str = "images";
/// The longest kind or key of a register.
const NAME_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId(pub Uuid);

impl SegmentId {
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl FromStr for SegmentId {
    type Err = uuid::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

/// A register's value. Versions count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versioned {
    pub version: u64,
    pub value: Bytes,
}

#[async_trait]
pub trait LogStore: Send + Sync {
    /// Stores a redo row of any size; readers see all of it or none. It may be repeated with the same bytes, and
    /// the caller never gives one counter two different rows.
    async fn append(&self, segment: SegmentId, counter: u64, row: Bytes) -> Result<()>;

    /// The rows at `from` and after, in order, each with its counter, so that gaps show. It stops at `max_rows` or
    /// [`READ_BYTES`], and may stop sooner: only an empty answer means that there are no more. It is not a
    /// snapshot, so a row that is appended meanwhile may show as a gap.
    async fn read(&self, segment: SegmentId, from: u64, max_rows: usize) -> Result<Vec<(u64, Bytes)>>;

    /// The highest counter in the segment, whatever gaps lie below it.
    async fn last_counter(&self, segment: SegmentId) -> Result<Option<u64>>;

    /// The size of the rows with these counters.
    async fn bytes(&self, segment: SegmentId, counters: Range<u64>) -> Result<u64> {
        let (mut next, mut total) = (counters.start, 0);
        while let Some((counter, row)) = self.read(segment, next, 1).await?.pop().filter(|row| row.0 < counters.end) {
            (next, total) = (counter + 1, total + row.len() as u64);
        }
        Ok(total)
    }

    /// Gives up the rows before a counter, or with `u64::MAX` the whole segment. Of a part, some may stay.
    async fn drop_rows(&self, segment: SegmentId, before: u64) -> Result<()>;

    /// A register, no older than any `compare_and_set` that had returned when the call began. Cheap.
    async fn get(&self, kind: &str, key: &str) -> Result<Option<Versioned>>;

    /// Every register of a kind, in the order of their keys. It is not one snapshot of them all.
    async fn list(&self, kind: &str) -> Result<Vec<(String, Versioned)>>;

    /// Those of them whose keys are `first` or later. Cassandra then need not pass over the removed ones before it.
    async fn list_from(&self, kind: &str, first: &str) -> Result<Vec<(String, Versioned)>> {
        Ok(self.list(kind).await?.into_iter().filter(|(key, _)| key.as_str() >= first).collect())
    }

    /// Deletes a register, whatever its version. It may be created again, and its versions then count from 1.
    async fn remove(&self, kind: &str, key: &str) -> Result<()>;

    /// Gives the register its next version if it is at `expected` (`None`: if it does not exist). True means that
    /// this very call wrote it, and false that it did not and never will. After an error, a repeat that answers
    /// false may have lost to the first call: read the register to tell.
    async fn compare_and_set(&self, kind: &str, key: &str, expected: Option<u64>, value: Bytes) -> Result<bool>;

    /// Why a store on this machine takes no writes at present.
    fn write_failure(&self) -> Option<Error> {
        None
    }

    /// A sentence that names damage through which the store has lost writes that it had acknowledged. It stays, also
    /// across restarts, until [`LogStore::forget_damage`].
    fn damage(&self) -> Option<String> {
        None
    }

    fn forget_damage(&self) -> Result<()> {
        Ok(())
    }
}

/// Opens the log that the settings name, creating it if it is new.
pub async fn open(settings: &Settings) -> Result<Arc<dyn LogStore>> {
    Ok(match &settings.log {
        LogUrl::Embedded => Arc::new(embedded::Embedded::open(settings.directory.join("log")).await?),
        LogUrl::Cassandra { hosts, keyspace } => {
            Arc::new(cassandra::Cassandra::open(hosts, keyspace, settings, true).await?)
        }
    })
}

/// Opens a log that exists, for a caller that only reads, and leaves it as it is. An embedded one, which may be in use,
/// is read from a copy in the new directory `scratch`.
pub async fn open_read_only(settings: &Settings, scratch: &Path) -> Result<Arc<dyn LogStore>> {
    let LogUrl::Cassandra { hosts, keyspace } = &settings.log else {
        let (source, copy) = (settings.directory.join("log"), scratch.to_owned());
        if !source.is_dir() {
            return Err(no_log(settings.directory.display()));
        }
        embedded::blocking(move || mirror::copy(&source, &copy)).await?;
        return Ok(Arc::new(embedded::Embedded::open(scratch.to_owned()).await?));
    };
    Ok(Arc::new(cassandra::Cassandra::open(hosts, keyspace, settings, false).await?))
}

fn no_log(place: impl fmt::Display) -> Error {
    Error::new(sqlstate::UNDEFINED_OBJECT, format!("there is no log in {place}"))
}

/// Holds both stores to the same limits, so that what works on one works on the other.
fn check_register(kind: &str, key: &str, value: &[u8]) -> Result<()> {
    let fits = kind.len() <= NAME_BYTES && key.len() <= NAME_BYTES && value.len() <= REGISTER_BYTES;
    fits.then_some(()).ok_or_else(|| {
        Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, "register is too large for the log")
            .with_detail(format!("Names take up to {NAME_BYTES} bytes, and values up to {REGISTER_BYTES}."))
    })
}

fn unknown_format(found: impl fmt::Display, known: impl fmt::Display) -> Error {
    Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, "the log has a format that this program does not know")
        .with_detail(format!("The log is in format {found}, and this program reads format {known}."))
        .with_hint("Run the version of Kintsugi that wrote it, or a newer one.")
}
