//! Reads a stretch of a chain in order, downloading ahead of its caller as far as the node's budget allows.
//!
//! It stops at the first row that is missing or damaged, and at a gap, with an error that names it.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::{Chain, Position, Segment, missing_row};
use crate::budget::{Budget, Grant, Prefetched};
use crate::digest::{Digest, Ending, Outline, RedoRow};
use crate::retry::until_answered;
use crate::store::SegmentId;

/// What one read aims at, going by the size of the rows before. A store gives [`crate::store::READ_BYTES`] at most.
const READ_BYTES: usize = 2 << 20;
const FIRST_ROWS_PER_READ: u64 = 16;
const ROWS_PER_READ: u64 = 1024;
const READS_AHEAD: usize = 8;
const ROOM_CHECK: Duration = Duration::from_millis(2);

/// A redo row whose checksum holds, and where it is from.
pub struct Redo {
    pub segment: SegmentId,
    pub position: Position,
    /// The server began to send afresh here, so no transaction that had only some parts logged goes on.
    pub begins_stream: bool,
    pub(super) row: RedoRow,
}

impl Redo {
    /// The number of its digests.
    pub fn count(&self) -> usize {
        self.row.digests.len()
    }

    pub fn digest(&self, index: usize) -> Result<Digest> {
        self.thaw(index)
    }

    pub fn outline(&self, index: usize) -> Result<Outline> {
        self.thaw(index)
    }

    fn thaw<C: DeserializeOwned>(&self, index: usize) -> Result<Digest<C>> {
        let frozen = self.row.digests.get(index).ok_or_else(|| missing_row(self.segment, self.position.counter))?;
        Digest::thaw(frozen).map_err(|error| self.locate(error))
    }

    /// Adds this row's address to an error that arose from it.
    pub fn locate(&self, error: Error) -> Error {
        let before = error.field(b'D').map(|detail| format!("{detail} ")).unwrap_or_default();
        error.with_detail(format!(
            "{before}Replay had reached redo row {} of segment {}.",
            self.position.counter, self.segment
        ))
    }
}

/// Rows of one segment that one read gave.
struct Download {
    segment: Arc<Segment>,
    counters: std::ops::Range<u64>,
    rows: Arc<Prefetched<Vec<Redo>>>,
}

pub struct Reader {
    chain: Chain,
    budget: Arc<Budget>,
    downloads: mpsc::Receiver<Download>,
    downloader: AbortOnDropHandle<Result<()>>,
    /// For the rows that the caller was given last.
    in_use: Option<Grant>,
}

impl Reader {
    /// The next rows; none at the end, after which it must not be called again.
    pub async fn next(&mut self) -> Result<Option<Vec<Redo>>> {
        self.in_use = None;
        let Some(Download { segment, mut counters, rows }) = self.downloads.recv().await else {
            return (&mut self.downloader).await.map_err(|error| Error::internal(error.to_string()))?.map(|()| None);
        };
        let (rows, grant) = match rows.take() {
            Some(kept) => kept,
            None => {
                let (mut rows, mut bytes) = (Vec::new(), 0);
                while !counters.is_empty() {
                    let (more, more_bytes) = self.chain.read_some(&segment, counters.clone()).await?;
                    (counters.start, bytes) = (counters.start + more.len() as u64, bytes + more_bytes);
                    rows.extend(more);
                }
                (rows, self.budget.demand(bytes))
            }
        };
        self.in_use = Some(grant);
        Ok(Some(rows))
    }
}

impl Chain {
    /// Every row before `to` must be acknowledged or below a seal.
    pub fn read(&self, from: Position, to: Position) -> Reader {
        self.read_within(from, to, Arc::default())
    }

    /// The same, in memory that is shared with others.
    pub fn read_within(&self, from: Position, to: Position, budget: Arc<Budget>) -> Reader {
        let (sender, downloads) = mpsc::channel(READS_AHEAD);
        let downloader = AbortOnDropHandle::new(tokio::spawn(self.clone().download(from, to, budget.clone(), sender)));
        Reader { chain: self.clone(), budget, downloads, downloader, in_use: None }
    }

    pub async fn read_again(&self, segment: SegmentId, position: Position) -> Result<Redo> {
        Ok(Redo { segment, position, begins_stream: false, row: self.row(segment, position.counter).await? })
    }

    fn mask(&self, position: Position, mut row: RedoRow) -> Result<RedoRow> {
        let masked = &self.masked[self.masked.partition_point(|commit| commit.row < position)..];
        for commit in masked.iter().take_while(|commit| commit.row == position) {
            let Some(frozen) = row.digests.get_mut(commit.index) else { continue };
            let Digest { xid, ending, mark, .. } = Outline::thaw(frozen)?;
            let ending = match ending {
                Ending::CommitPrepared(gid) | Ending::RollbackPrepared(gid) => Ending::RollbackPrepared(gid),
                _ => Ending::Abort,
            };
            *frozen = Digest::without_changes(xid, ending, mark).freeze();
        }
        Ok(row)
    }

    /// Reads a stretch, only to see that it can be read.
    pub async fn verify(&self, from: Position, to: Position) -> Result<()> {
        let mut reader = self.read(from, to);
        while reader.next().await?.is_some() {}
        Ok(())
    }

    /// The same for the end of a stretch: whole segments, the last first, until about this much has been read.
    pub async fn verify_latest(&self, from: Position, mut to: Position, mut bytes: u64) -> Result<()> {
        while from < to && bytes > 0 {
            let first = Position { segment: to.segment - u32::from(to.counter == 0), counter: 0 }.max(from);
            let mut reader = self.read(first, to);
            while let Some(rows) = reader.next().await? {
                let digests = rows.iter().flat_map(|redo| &redo.row.digests);
                bytes = bytes.saturating_sub(digests.map(|digest| digest.len() as u64).sum());
            }
            to = first;
        }
        Ok(())
    }

    async fn download(
        self,
        mut at: Position,
        to: Position,
        budget: Arc<Budget>,
        sender: mpsc::Sender<Download>,
    ) -> Result<()> {
        let mut rows_per_read = FIRST_ROWS_PER_READ;
        while at < to {
            let segment = Arc::new(self.segment(at.segment).await?);
            let end = match segment.seal {
                _ if segment.is_gap => return Err(self.lost_before(&segment)),
                _ if at.segment == to.segment => to.counter,
                Some(seal) => seal.rows,
                None => return Err(Error::internal(format!("segment {} has a successor but no seal", segment.id))),
            };
            while at.counter < end {
                let Ok(place) = sender.reserve().await else { return Ok(()) };
                // The very next rows are read whatever the budget says, or the caller could wait for ever.
                while !budget.has_room_for(READ_BYTES) && sender.capacity() < READS_AHEAD - 1 {
                    tokio::time::sleep(ROOM_CHECK).await;
                }
                let (rows, bytes) = self.read_some(&segment, at.counter..end.min(at.counter + rows_per_read)).await?;
                let counters = at.counter..at.counter + rows.len() as u64;
                rows_per_read = ((READ_BYTES * rows.len() / bytes) as u64).clamp(1, ROWS_PER_READ);
                at.counter = counters.end;
                place.send(Download { segment: segment.clone(), counters, rows: budget.keep(rows, bytes) });
            }
            at = Position { segment: at.segment + 1, counter: 0 };
        }
        Ok(())
    }

    /// The first of these rows and perhaps more, with their size.
    async fn read_some(&self, segment: &Segment, counters: std::ops::Range<u64>) -> Result<(Vec<Redo>, usize)> {
        let (id, wanted) = (segment.id, (counters.end - counters.start) as usize);
        let (mut rows, mut bytes) = (Vec::new(), 0);
        let found = until_answered(|| self.log.read(id, counters.start, wanted)).await?;
        for (expected, (counter, stored)) in counters.clone().zip(found) {
            let row = if counter == expected {
                RedoRow::decode(&stored, id, counter)
            } else {
                Err(missing_row(id, expected))
            };
            if row.is_err() && !rows.is_empty() {
                // The caller may need no more than those before it.
                break;
            }
            let (position, begins_stream) =
                (Position { segment: segment.number, counter }, counter == 0 && !segment.continues);
            let row = self.mask(position, row?)?;
            rows.push(Redo { segment: id, position, begins_stream, row });
            bytes += stored.len();
        }
        if rows.is_empty() { Err(missing_row(id, counters.start)) } else { Ok((rows, bytes)) }
    }
}
