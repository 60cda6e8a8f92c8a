//! The redo history: each shard's chain of segments, and the lease under which it grows.
//!
//! Segments are numbered from 0 with no gaps, and each is created by compare-and-set once the one before is sealed,
//! so a chain never forks. A shipper has one append in flight, and reads its lease after each. A successor takes the
//! lease before it reads the tail. So either the successor sees the row or the shipper sees the successor, and what
//! lies past a seal was never acknowledged. Collection takes rows and segments away from the beginning.
//!
//! All that assumes a store that keeps what it has acknowledged. One that has not is found out by [`Watermark`]s, and
//! its chains go on after a gap.

mod copy;
mod frontier;
mod gap;
mod reader;
#[cfg(test)]
mod tests;
mod trim;
mod watermark;
mod writer;

use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::ShardId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use self::frontier::Frontier;
pub use self::reader::{Reader, Redo};
pub use self::watermark::{Noted, Reach, Timeline, Watermark, Watermarks, went_back};
pub use self::writer::Writer;
use crate::clock;
use crate::digest::{Mark, RedoRow};
use crate::registers::{self, Stored};
use crate::retry::until_answered;
use crate::store::{LogStore, SegmentId};

const LEASE: &str = "lease";

/// One run of a `kintsugi` process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeId(pub Uuid);

/// One leader's time in the seat. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term(pub u64);

/// One of a shard's two places for a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Slot {
    Main,
    Spare,
}

impl Slot {
    pub fn other(self) -> Self {
        if self == Self::Main { Self::Spare } else { Self::Main }
    }
}

/// One database of one server, and so new after each rebuild. WAL positions compare only under one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerId {
    /// PostgreSQL's system identifier.
    pub system: i64,
    pub database: u32,
    pub slot: Slot,
}

/// A place between two redo rows of one shard: before row `counter` of segment number `segment`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub segment: u32,
    pub counter: u64,
}

/// A place between two digests: before the one at `index` in the row at `row`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cut {
    pub row: Position,
    pub index: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Segment {
    pub id: SegmentId,
    pub number: u32,
    pub node: NodeId,
    pub lease: u64,
    /// The server that had all earlier segments when this one began. `None` while the shard is being rebuilt.
    pub server: Option<ServerId>,
    /// That server's last record in the earlier segments.
    pub base: Option<Mark>,
    /// The one before was merely full.
    pub continues: bool,
    /// It has no rows, and stands for redo that is lost. The numbers before its own may be missing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_gap: bool,
    pub opened_millis: u64,
    pub seal: Option<Seal>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Seal {
    pub rows: u64,
    pub tail: Option<Mark>,
    pub sealed_millis: u64,
}

/// Where a chain ends whose segments are all sealed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct End {
    pub segments: u32,
    pub server: Option<ServerId>,
    pub tail: Option<Mark>,
}

impl End {
    pub fn position(&self) -> Position {
        Position { segment: self.segments, counter: 0 }
    }
}

/// One shard's part of the redo history.
#[derive(Clone)]
pub struct Chain {
    log: Arc<dyn LogStore>,
    shard: ShardId,
    /// In order, the commits that its readers are given as aborts.
    masked: Arc<[Cut]>,
    /// A segment with this many rows is full.
    segment_rows: u64,
    /// Where its writers note how far they are.
    watermarks: Option<Arc<Watermarks>>,
}

/// The right to add to a chain, until another node takes it.
#[derive(Clone)]
pub struct Lease {
    chain: Chain,
    node: NodeId,
    version: u64,
    /// Set if it outlasts the hand-overs of this term.
    whole_term: Option<Term>,
}

impl Chain {
    pub fn new(log: Arc<dyn LogStore>, shard: ShardId) -> Self {
        Self { log, shard, masked: Arc::default(), segment_rows: writer::SEGMENT_ROWS, watermarks: None }
    }

    pub fn noted_in(self, watermarks: Arc<Watermarks>) -> Self {
        Self { watermarks: Some(watermarks), ..self }
    }

    /// One whose writers begin a new segment sooner, so that a short run crosses many.
    pub fn with_segments_of(self, rows: u64) -> Self {
        Self { segment_rows: rows, ..self }
    }

    /// The chain as it would read if the transactions that commit at these places had aborted there too.
    pub fn without(&self, commits: &[Cut]) -> Self {
        let mut masked = [&self.masked, commits].concat();
        masked.sort();
        Self { masked: masked.into(), ..self.clone() }
    }

    fn kind(&self) -> String {
        format!("segment/{}", self.shard)
    }

    pub async fn segments(&self) -> Result<Vec<Stored<Segment>>> {
        loop {
            let first = self.start().await?.segment;
            let segments = self.segments_from(first).await?;
            // Otherwise a collection may have removed some of them before the listing got there.
            if segments.first().is_some_and(|it| it.value.number == first) || self.start().await?.segment == first {
                return Ok(segments);
            }
        }
    }

    /// The server of each segment that had one.
    pub async fn servers(&self) -> Result<Vec<ServerId>> {
        let (segments, (_, start)) = (self.segments().await?, self.read_start().await?);
        Ok(start.servers.into_iter().chain(segments.iter().filter_map(|segment| segment.value.server)).collect())
    }

    async fn segment(&self, number: u32) -> Result<Segment> {
        let found = registers::get(&*self.log, &self.kind(), &registers::numbered(number)).await?;
        found.map(|stored| stored.value).ok_or_else(|| {
            let message = format!("segment number {number} of shard {} is missing from the log", self.shard);
            Error::new(sqlstate::DATA_CORRUPTED, message)
        })
    }

    async fn row(&self, segment: SegmentId, counter: u64) -> Result<RedoRow> {
        match until_answered(|| self.log.read(segment, counter, 1)).await?.first() {
            Some((found, stored)) if *found == counter => RedoRow::decode(stored, segment, counter),
            _ => Err(missing_row(segment, counter)),
        }
    }

    /// How many rows a segment has by now, and the last record in them.
    async fn extent(&self, segment: &Segment) -> Result<(u64, Option<Mark>)> {
        if let Some(seal) = segment.seal {
            return Ok((seal.rows, seal.tail));
        }
        match until_answered(|| self.log.last_counter(segment.id)).await? {
            Some(counter) => Ok((counter + 1, self.row(segment.id, counter).await?.tail)),
            None => Ok((0, segment.base)),
        }
    }

    /// Makes `node` the shipper, unless a later term has begun. Only the leader of `term` calls it.
    pub async fn take_lease(&self, node: NodeId, term: Term) -> Result<Lease> {
        let key = self.shard.to_string();
        loop {
            let held = registers::get::<(NodeId, Term)>(&*self.log, LEASE, &key).await?;
            if held.as_ref().is_some_and(|held| held.value.1 > term) {
                return Err(lease_lost());
            }
            let expected = held.map(|held| held.version);
            if let Some(version) = registers::swap(&*self.log, LEASE, &key, expected, &(node, term)).await? {
                return Ok(self.granted_lease(node, version));
            }
        }
    }

    /// The lease that the leader has taken for `node`.
    pub fn granted_lease(&self, node: NodeId, version: u64) -> Lease {
        Lease { chain: self.clone(), node, version, whole_term: None }
    }
}

impl Lease {
    pub fn version(&self) -> u64 {
        self.version
    }

    /// One whose check holds until a later term, whichever node the leader makes the shipper. It is not for writing.
    pub fn for_term(&self, term: Term) -> Self {
        Self { whole_term: Some(term), ..self.clone() }
    }

    /// Fails with [`lease_lost`] once another node has taken it.
    pub async fn check(&self) -> Result<()> {
        let Chain { log, shard, .. } = &self.chain;
        let key = shard.to_string();
        if let Some(term) = self.whole_term {
            let held = registers::get::<(NodeId, Term)>(&**log, LEASE, &key).await?;
            return held.filter(|held| held.value.1 == term).map(drop).ok_or_else(lease_lost);
        }
        match until_answered(|| log.get(LEASE, &key)).await? {
            Some(held) if held.version == self.version => Ok(()),
            _ => Err(lease_lost()),
        }
    }

    /// Seals the last segment after its last row. This node's own writer must have been dropped.
    pub async fn seal(&self) -> Result<End> {
        let Some(mut last) = self.chain.segments().await?.pop() else { return Ok(End::default()) };
        // Checked after the listing, so that a deposed node never seals its successor's segment.
        self.check().await?;
        let (rows, tail) = self.chain.extent(&last.value).await?;
        if last.value.seal.is_none() {
            self.write_seal(&mut last, rows, tail).await?;
        }
        Ok(End { segments: last.value.number + 1, server: last.value.server, tail })
    }

    async fn write_seal(&self, segment: &mut Stored<Segment>, rows: u64, tail: Option<Mark>) -> Result<()> {
        segment.value.seal = Some(Seal { rows, tail, sealed_millis: clock::unix_millis() });
        let (kind, key) = (self.chain.kind(), registers::numbered(segment.value.number));
        registers::write(&*self.chain.log, &kind, &key, Some(segment.version), &segment.value).await.map(drop)
    }

    /// Begins a segment after `end`, for a server that holds everything before it. Fails if the chain has grown.
    pub async fn extend(&self, end: End, server: Option<ServerId>) -> Result<Writer> {
        self.open_segment(self.segment_after(end, server), self.chain.timeline().await?).await
    }

    fn segment_after(&self, end: End, server: Option<ServerId>) -> Segment {
        Segment {
            id: SegmentId::random(),
            number: end.segments,
            node: self.node,
            lease: self.version,
            server,
            base: end.tail.filter(|_| server == end.server),
            continues: false,
            is_gap: false,
            opened_millis: clock::unix_millis(),
            seal: None,
        }
    }

    async fn open_segment(&self, segment: Segment, timeline: Timeline) -> Result<Writer> {
        let (kind, key) = (self.chain.kind(), registers::numbered(segment.number));
        let version = registers::write(&*self.chain.log, &kind, &key, None, &segment).await?;
        // The number was free only because its first segment has been collected.
        if self.chain.start().await?.segment > segment.number {
            until_answered(|| self.chain.log.remove(&kind, &key)).await?;
            return Err(lease_lost());
        }
        Ok(Writer::new(self.clone(), Stored { version, value: segment }, timeline))
    }
}

pub fn lease_lost() -> Error {
    Error::new(sqlstate::ADMIN_SHUTDOWN, "another node has taken the lead")
}

fn missing_row(segment: SegmentId, counter: u64) -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, format!("redo row {counter} of segment {segment} is missing"))
}
