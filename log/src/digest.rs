//! Digests and redo rows: the stored form of what a shard committed.
//!
//! Tables are named and values are text, so that a digest means the same on a server with other OIDs or another
//! major version. The layout is a stored format (`docs/formats.md`): add variants at the end, and raise
//! the format's number for any other change.

use std::sync::Arc;

use bytes::Bytes;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use postcard::ser_flavors::Flavor;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::store::SegmentId;

const ROW_FORMAT: u8 = 1;
/// Format 1 ends before the database and the origins.
const DIGEST_FORMAT: u8 = 2;
/// A format byte and a CRC-32C.
const HEADER_BYTES: usize = 5;
/// Room that is set aside so that a large buffer need not grow: for a length, and for a usual ending with its mark.
const LENGTH_BYTES: usize = 5;
const ENDING_BYTES: usize = 128;

/// A position in a server's WAL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lsn(pub u64);

/// A server's number for a transaction or a subtransaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Xid(pub u32);

/// The cluster's own number for a database. Unlike a name or an OID, it is the same on every server, for ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DatabaseId(pub u32);

impl DatabaseId {
    /// The one that the cluster was created with.
    pub const FIRST: Self = Self(0);
}

/// Why a change was made. Replay applies them all; one server in the cluster's place would have only a client's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    #[default]
    Client,
    /// It carries rows from one shard to another, or deletes them where they were.
    Move,
    /// It repeats, in a reference table, what a client did on the home shard.
    Copy,
    /// A row of one of our own tables, or an order for replay.
    Own,
    /// In format 1, or where the shipper could not learn whether a table is a copy.
    Unknown,
}

/// The origins of a digest's changes, as the index of each change whose origin is not that of the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origins(Vec<(usize, Origin)>);

impl Origins {
    /// Call it for each change in order. It stores nothing while all are a client's.
    pub fn note(&mut self, change: usize, origin: Origin) {
        if self.0.last().map(|last| last.1).unwrap_or_default() != origin {
            self.0.push((change, origin));
        }
    }

    /// Of the change with this index.
    pub fn of(&self, change: usize) -> Origin {
        let begun = &self.0[..self.0.partition_point(|(first, _)| *first <= change)];
        begun.last().map(|last| last.1).unwrap_or_default()
    }
}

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
pub enum Value<T = Bytes> {
    Null,
    /// A large value that an update left alone, and that the WAL therefore does not have.
    Unchanged,
    Text(T),
}

pub type Row = Vec<Value>;

/// A digest without the text of its values, which takes most of the time to thaw.
pub type Outline = Digest<Changes<Vec<Value<Unread>>>>;

pub struct Unread;

impl<'de> Deserialize<'de> for Unread {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|_| Self)
    }
}

/// `table` is an index into [`Digest::tables`]. An `old` row has its key columns at least.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change<R = Row> {
    Insert {
        table: u32,
        new: R,
    },
    /// There is no `old` if the key stayed as it was.
    Update {
        table: u32,
        old: Option<R>,
        new: R,
    },
    Delete {
        table: u32,
        old: R,
    },
    Truncate {
        tables: Vec<u32>,
    },
    /// SQL for replay to execute.
    Run(String),
    /// Replay skips the row changes from here to `Unmute`.
    Mute,
    Unmute,
    /// The values of generated columns that the change just before lacks, as JSON.
    Generated(String),
}

/// Each with the subtransaction that made it.
pub type Changes<R = Row> = Vec<(Xid, Change<R>)>;

/// The same, frozen one by one as they arrive.
#[derive(Default)]
pub struct FrozenChanges {
    count: usize,
    bytes: Vec<u8>,
}

impl FrozenChanges {
    pub fn push(&mut self, by: Xid, change: Change<impl Serialize>) {
        self.count += 1;
        put(&mut self.bytes, &(by, change));
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

/// Changes in either form.
pub trait Freeze {
    fn put(&self, out: &mut Vec<u8>);
}

impl Freeze for Changes {
    fn put(&self, out: &mut Vec<u8>) {
        put(out, self);
    }
}

impl Freeze for FrozenChanges {
    fn put(&self, out: &mut Vec<u8>) {
        put(out, &self.count);
        out.reserve_exact(self.bytes.len() + ENDING_BYTES);
        out.extend_from_slice(&self.bytes);
    }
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
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Digest<C = Changes> {
    pub xid: Xid,
    /// From 0. Part 0 replaces whatever parts came before under the same `xid`, which a server may send again.
    pub part: u32,
    pub tables: Vec<Arc<Table>>,
    pub changes: C,
    /// In the last part: subtransactions whose changes, in any part, do not count.
    pub aborted: Vec<Xid>,
    pub ending: Ending,
    /// The WAL record that `ending` stands for, if there is one.
    pub mark: Option<Mark>,
    /// Of its tables. [`Digest::thaw`] reads the last two fields itself, if the format has them.
    #[serde(skip)]
    pub database: DatabaseId,
    #[serde(skip)]
    pub origins: Origins,
}

impl Digest {
    pub fn without_changes(xid: Xid, ending: Ending, mark: Option<Mark>) -> Self {
        let (tables, changes, aborted, database, origins) = Default::default();
        Self { xid, part: 0, tables, changes, aborted, ending, mark, database, origins }
    }
}

impl<C: Freeze> Digest<C> {
    pub fn freeze(&self) -> Bytes {
        let Self { xid, part, tables, changes, aborted, ending, mark, database, origins } = self;
        wrap(DIGEST_FORMAT, 0, |out| {
            put(out, &(xid, part, tables));
            changes.put(out);
            put(out, &(aborted, ending, mark, database, origins));
        })
    }
}

impl<C: DeserializeOwned> Digest<C> {
    pub fn thaw(frozen: &[u8]) -> Result<Self> {
        unwrap(frozen, DIGEST_FORMAT, 0, "a digest", |format, body| {
            let (digest, rest) = postcard::take_from_bytes::<Self>(body)?;
            let (database, origins) = match format {
                1 => (DatabaseId::FIRST, Origins(vec![(0, Origin::Unknown)])),
                _ => postcard::from_bytes(rest)?,
            };
            Ok(Self { database, origins, ..digest })
        })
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
        wrap(ROW_FORMAT, address_checksum(segment, counter), |out| {
            out.reserve_exact(
                self.digests.iter().map(|digest| digest.len() + LENGTH_BYTES).sum::<usize>() + ENDING_BYTES,
            );
            put(out, self);
        })
    }

    pub fn decode(stored: &[u8], segment: SegmentId, counter: u64) -> Result<Self> {
        let name = format!("redo row {counter} of segment {segment}");
        unwrap(stored, ROW_FORMAT, address_checksum(segment, counter), &name, |_, body| postcard::from_bytes(body))
    }
}

fn address_checksum(segment: SegmentId, counter: u64) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(segment.0.as_bytes()), &counter.to_be_bytes())
}

fn put(out: &mut Vec<u8>, value: &impl Serialize) {
    postcard::serialize_with_flavor(value, Appending(out)).expect("plain data serializes");
}

/// Postcard's own outputs call `memcpy` for each tag and each length, though most are one byte.
struct Appending<'a>(&'a mut Vec<u8>);

impl Flavor for Appending<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match bytes {
            [byte] => self.0.push(*byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

fn wrap(format: u8, seed: u32, fill: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut stored = vec![format; HEADER_BYTES];
    fill(&mut stored);
    let checksum = checksum_of(format, seed, &stored[HEADER_BYTES..]);
    stored[1..HEADER_BYTES].copy_from_slice(&checksum.to_be_bytes());
    stored.into()
}

/// From format 2 on it covers the format too, so that damage cannot turn one into another.
fn checksum_of(format: u8, seed: u32, body: &[u8]) -> u32 {
    crc32c::crc32c_append(if format == 1 { seed } else { crc32c::crc32c_append(seed, &[format]) }, body)
}

/// `read` is given the format, which is `latest` at most, and the body.
fn unwrap<T>(
    stored: &[u8],
    latest: u8,
    seed: u32,
    name: &str,
    read: impl FnOnce(u8, &[u8]) -> postcard::Result<T>,
) -> Result<T> {
    let damaged = |how: &str| Error::new(sqlstate::DATA_CORRUPTED, format!("{name} {how}"));
    let ([format, checksum @ ..], body) =
        stored.split_first_chunk::<HEADER_BYTES>().ok_or_else(|| damaged("is cut short"))?;
    if !(1..=latest).contains(format) {
        return Err(damaged(&format!("has the unknown format {format}"))
            .with_hint("Run the version of Kintsugi that wrote it, or a newer one."));
    }
    if checksum_of(*format, seed, body) != u32::from_be_bytes(*checksum) {
        return Err(damaged("fails its checksum"));
    }
    read(*format, body).map_err(|error| damaged(&format!("cannot be read: {error}")))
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
            database: DatabaseId(7),
            origins: Origins(vec![(1, Origin::Own)]),
            ..Digest::without_changes(Xid(9), Ending::Prepare("g".into()), Some(mark))
        }
    }

    #[test]
    fn both_formats_stay_readable() {
        let body = b"\x09\0\x01\x01s\x01t\x01\x01k\x01\x01\0\x02\x09\x01\0\x01\x01\0\x01\x02\x017\x0a\x04\x01x\
                     \x01\x0a\x03\x01g\x01\xac\x02\x09\x02";
        let frozen = [&[1], &crc32c::crc32c(body).to_be_bytes()[..], body].concat();
        let (database, origins) = (DatabaseId::FIRST, Origins(vec![(0, Origin::Unknown)]));
        assert_eq!(Digest::thaw(&frozen), Ok(Digest { database, origins, ..sample() }));

        let body = [&body[..], b"\x07\x01\x01\x03"].concat();
        let frozen = [&[2], &crc32c::crc32c(&[&[2], &body[..]].concat()).to_be_bytes()[..], &body].concat();
        assert_eq!(Digest::thaw(&frozen), Ok(sample()));
        assert_eq!(sample().freeze(), frozen);
        assert_eq!([0, 1, 2].map(|change| sample().origins.of(change)), [Origin::Client, Origin::Own, Origin::Own]);
        assert!(<Digest>::thaw(&[&[1], &frozen[1..]].concat()).is_err());

        let Digest { xid, part, tables, changes: whole, aborted, ending, mark, database, origins } = sample();
        let mut changes = FrozenChanges::default();
        whole.into_iter().for_each(|(by, change)| changes.push(by, change));
        assert_eq!(Digest { xid, part, tables, changes, aborted, ending, mark, database, origins }.freeze(), frozen);
    }

    #[test]
    fn any_damage_is_noticed() {
        let frozen = sample().freeze();
        for index in 0..frozen.len() {
            let mut flipped = frozen.to_vec();
            flipped[index] ^= 0x10;
            for damaged in [&flipped[..], &frozen[..index]] {
                assert_eq!(<Digest>::thaw(damaged).unwrap_err().code(), sqlstate::DATA_CORRUPTED, "byte {index}");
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
