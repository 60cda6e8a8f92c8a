//! Digests and redo rows: the stored form of what a shard committed.
//!
//! Tables are named and values are text, so that a digest means the same on a server with other OIDs or another
//! major version. The layout is a stored format (`docs/formats.md`): add variants at the end, and raise
//! [`FORMAT`] for any other change.

use std::sync::Arc;

use bytes::Bytes;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::log::SegmentId;

const FORMAT: u8 = 1;
/// A format byte and a CRC-32C.
const HEADER_BYTES: usize = 5;

/// A position in a server's WAL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lsn(pub u64);

/// A server's number for a transaction or a subtransaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Xid(pub u32);

/// Identifies one commit, prepare or rollback record in a server's WAL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub end: Lsn,
    pub xid: Xid,
    /// Since the year 2000, by the server's clock.
    pub time_micros: i64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub schema: String,
    pub name: String,
    /// With generated columns only if the server logs them, as PostgreSQL 18 does.
    pub columns: Vec<String>,
    /// The columns that tell its rows apart. `None`: it takes the whole row, and rows may repeat.
    pub key: Option<Vec<u16>>,
}

impl Table {
    pub fn quoted(&self) -> String {
        quote::qualified(&self.schema, &self.name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Value {
    Null,
    /// A large value that an update left alone, and that the WAL therefore does not have.
    Unchanged,
    Text(Bytes),
}

pub type Row = Vec<Value>;

/// `table` is an index into [`Digest::tables`]. An `old` row has its key columns at least.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Insert {
        table: u32,
        new: Row,
    },
    /// There is no `old` if the key stayed as it was.
    Update {
        table: u32,
        old: Option<Row>,
        new: Row,
    },
    Delete {
        table: u32,
        old: Row,
    },
    Truncate {
        tables: Vec<u32>,
    },
    /// SQL for replay to execute.
    Run(String),
    /// Replay skips the row changes from here to `Unmute`.
    Mute,
    Unmute,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// Another part follows.
    More,
    /// Forget the earlier parts.
    Abort,
    Commit,
    Prepare(String),
    CommitPrepared(String),
    RollbackPrepared(String),
}

/// A transaction, or one part of a large one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub xid: Xid,
    /// From 0. Part 0 replaces whatever parts came before under the same `xid`, which a server may send again.
    pub part: u32,
    pub tables: Vec<Arc<Table>>,
    /// Each with the subtransaction that made it.
    pub changes: Vec<(Xid, Change)>,
    /// In the last part: subtransactions whose changes, in any part, do not count.
    pub aborted: Vec<Xid>,
    pub ending: Ending,
    /// The WAL record that `ending` stands for, if there is one.
    pub mark: Option<Mark>,
}

impl Digest {
    pub fn without_changes(xid: Xid, ending: Ending, mark: Option<Mark>) -> Self {
        Self { xid, part: 0, tables: Vec::new(), changes: Vec::new(), aborted: Vec::new(), ending, mark }
    }

    pub fn freeze(&self) -> Bytes {
        wrap(self, 0)
    }

    pub fn thaw(frozen: &[u8]) -> Result<Self> {
        unwrap(frozen, 0, "a digest")
    }
}

/// One append to the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RedoRow {
    /// The server's last record that is in the log once this row is.
    pub tail: Option<Mark>,
    pub digests: Vec<Bytes>,
}

impl RedoRow {
    /// The checksum covers the row's address, so that a row in the wrong place fails it too.
    pub fn encode(&self, segment: SegmentId, counter: u64) -> Bytes {
        wrap(self, address_checksum(segment, counter))
    }

    pub fn decode(stored: &[u8], segment: SegmentId, counter: u64) -> Result<Self> {
        unwrap(stored, address_checksum(segment, counter), &format!("redo row {counter} of segment {segment}"))
    }
}

fn address_checksum(segment: SegmentId, counter: u64) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(segment.0.as_bytes()), &counter.to_be_bytes())
}

fn wrap(value: &impl Serialize, seed: u32) -> Bytes {
    let mut stored = postcard::to_extend(value, vec![FORMAT; HEADER_BYTES]).expect("plain data serializes");
    let checksum = crc32c::crc32c_append(seed, &stored[HEADER_BYTES..]);
    stored[1..HEADER_BYTES].copy_from_slice(&checksum.to_be_bytes());
    stored.into()
}

fn unwrap<T: DeserializeOwned>(stored: &[u8], seed: u32, name: &str) -> Result<T> {
    let damaged = |how: &str| Error::new(sqlstate::DATA_CORRUPTED, format!("{name} {how}"));
    let ([format, checksum @ ..], body) =
        stored.split_first_chunk::<HEADER_BYTES>().ok_or_else(|| damaged("is cut short"))?;
    if *format != FORMAT {
        return Err(damaged(&format!("has the unknown format {format}"))
            .with_hint("Run the version of Kintsugi that wrote it, or a newer one."));
    }
    if crc32c::crc32c_append(seed, body) != u32::from_be_bytes(*checksum) {
        return Err(damaged("fails its checksum"));
    }
    postcard::from_bytes(body).map_err(|error| damaged(&format!("cannot be read: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Digest {
        let table = Table { schema: "s".into(), name: "t".into(), columns: vec!["k".into()], key: Some(vec![0]) };
        let update = Change::Update { table: 0, old: Some(vec![Value::Null]), new: vec![Value::Text("7".into())] };
        let mark = Mark { end: Lsn(300), xid: Xid(9), time_micros: 1 };
        Digest {
            tables: vec![table.into()],
            changes: vec![(Xid(9), update), (Xid(10), Change::Run("x".into()))],
            aborted: vec![Xid(10)],
            ..Digest::without_changes(Xid(9), Ending::Prepare("g".into()), Some(mark))
        }
    }

    #[test]
    fn format_one_stays_readable() {
        let body = b"\x09\0\x01\x01s\x01t\x01\x01k\x01\x01\0\x02\x09\x01\0\x01\x01\0\x01\x02\x017\x0a\x04\x01x\
                     \x01\x0a\x03\x01g\x01\xac\x02\x09\x02";
        let frozen = [&[1], &crc32c::crc32c(body).to_be_bytes()[..], body].concat();
        assert_eq!(Digest::thaw(&frozen), Ok(sample()));
        assert_eq!(sample().freeze(), frozen);
    }

    #[test]
    fn any_damage_is_noticed() {
        let frozen = sample().freeze();
        for index in 0..frozen.len() {
            let mut flipped = frozen.to_vec();
            flipped[index] ^= 0x10;
            for damaged in [&flipped[..], &frozen[..index]] {
                assert_eq!(Digest::thaw(damaged).unwrap_err().code(), sqlstate::DATA_CORRUPTED, "byte {index}");
            }
        }
    }

    #[test]
    fn a_row_in_the_wrong_place_is_named() {
        let (segment, row) = (SegmentId::random(), RedoRow { tail: None, digests: vec![sample().freeze()] });
        let stored = row.encode(segment, 3);
        assert_eq!(RedoRow::decode(&stored, segment, 3), Ok(row));
        let error = RedoRow::decode(&stored, segment, 4).unwrap_err();
        assert_eq!(error.message(), format!("redo row 4 of segment {segment} fails its checksum"));
    }
}
