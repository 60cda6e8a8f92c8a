//! Appends redo rows to the end of a chain.

use std::time::Instant;

use bytes::Bytes;
use kintsugi_conf::Result;

use super::{End, Lease, Position, Reach, Segment, Timeline, Watermark};
use crate::digest::{Mark, RedoRow};
use crate::failpoint;
use crate::registers::Stored;
use crate::retry::until_answered;

/// Old redo can be dropped only by whole segments, so they stay small.
const SEGMENT_BYTES: usize = 64 << 20;
pub(super) const SEGMENT_ROWS: u64 = 100_000;

pub struct Writer {
    lease: Lease,
    segment: Stored<Segment>,
    timeline: Timeline,
    rows: u64,
    bytes: usize,
    tail: Option<Mark>,
}

impl Writer {
    pub(super) fn new(lease: Lease, segment: Stored<Segment>, timeline: Timeline) -> Self {
        Self { lease, timeline, rows: 0, bytes: 0, tail: segment.value.base, segment }
    }

    /// After the last row that was acknowledged.
    pub fn position(&self) -> Position {
        Position { segment: self.segment.value.number, counter: self.rows }
    }

    /// The server's last record that is in the log.
    pub fn tail(&self) -> Option<Mark> {
        self.tail
    }

    /// Returns once every later shipper will replay these digests, however long the log is away. If it fails or is
    /// dropped, the writer must be dropped too.
    pub async fn append(&mut self, digests: Vec<Bytes>, tail: Option<Mark>) -> Result<()> {
        if self.rows >= self.lease.chain.segment_rows || self.bytes >= SEGMENT_BYTES {
            self.continue_in_new_segment().await?;
        }
        let (began, id, count) = (Instant::now(), self.segment.value.id, digests.len());
        let tail = tail.or(self.tail);
        let row = RedoRow { tail, digests }.encode(id, self.rows);
        failpoint::reach("ship-before-append").await;
        until_answered(|| self.lease.chain.log.append(id, self.rows, row.clone())).await?;
        failpoint::reach("ship-after-append").await;
        // After the append, never before: only then is a successor sure to find the row.
        self.lease.check().await?;
        (self.rows, self.bytes, self.tail) = (self.rows + 1, self.bytes + row.len(), tail);
        if let Some((watermarks, server)) = self.lease.chain.watermarks.as_ref().zip(self.segment.value.server) {
            let watermark = Watermark { timeline: self.timeline, position: self.position() };
            watermarks.note(self.lease.chain.shard, Reach { watermark, server: Some(server), tail });
        }
        metrics::counter!("kintsugi_redo_rows_total").increment(1);
        metrics::counter!("kintsugi_redo_digests_total").increment(count as u64);
        metrics::counter!("kintsugi_redo_bytes_total").increment(row.len() as u64);
        metrics::histogram!("kintsugi_redo_append_seconds").record(began.elapsed());
        Ok(())
    }

    async fn continue_in_new_segment(&mut self) -> Result<()> {
        self.lease.write_seal(&mut self.segment, self.rows, self.tail).await?;
        let Segment { number, server, .. } = self.segment.value;
        let next = self.lease.segment_after(End { segments: number + 1, server, tail: self.tail }, server);
        *self = self.lease.open_segment(Segment { continues: true, ..next }, self.timeline).await?;
        Ok(())
    }
}
