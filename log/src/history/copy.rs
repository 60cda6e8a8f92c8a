//! Copies a stretch of a chain into another log, where it keeps its positions.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use kintsugi_conf::{Error, Result, sqlstate};

use super::{Chain, Cut, Position, Seal, Segment};
use crate::digest::RedoRow;
use crate::retry::until_answered;
use crate::{clock, registers};

/// So that a store can sync many rows together.
const APPENDS_AT_ONCE: usize = 128;

impl Chain {
    /// Gives `target`, which has no segments, what lies from `first` up to `end`, and then the digests of
    /// `epilogue`. All are sealed, and none has a server.
    pub async fn copy_to(&self, target: &Chain, first: Position, end: Cut, epilogue: Vec<Bytes>) -> Result<()> {
        let append = async |id, counter, row: RedoRow| {
            let stored = row.encode(id, counter);
            until_answered(|| target.log.append(id, counter, stored.clone())).await
        };
        let segments = self.segments().await?.into_iter().map(|stored| stored.value);
        for segment in segments.filter(|segment| (first.segment..=end.row.segment).contains(&segment.number)) {
            if segment.is_gap {
                return Err(self.lost_before(&segment));
            }
            let (id, start) = (segment.id, Position { segment: segment.number, counter: 0 }.max(first));
            let is_last = segment.number == end.row.segment;
            let wanted = if is_last { end.row.counter + u64::from(end.index > 0) } else { u64::MAX };
            let mut rows = segment.seal.map_or(wanted, |seal| seal.rows.min(wanted));
            let (mut reader, mut tail) = (self.read(start, Position { counter: rows, ..start }), segment.base);
            while let Some(read) = reader.next().await? {
                let mut kept = Vec::new();
                for mut redo in read {
                    if redo.position == end.row {
                        redo.row.digests.truncate(end.index);
                        redo.row.tail = redo.digest(end.index - 1)?.mark.or(tail);
                    }
                    tail = redo.row.tail;
                    kept.push(append(id, redo.position.counter, redo.row));
                }
                stream::iter(kept).buffer_unordered(APPENDS_AT_ONCE).try_collect::<()>().await?;
            }
            if is_last && !epilogue.is_empty() {
                append(id, rows, RedoRow { tail, digests: epilogue.clone() }).await?;
                rows += 1;
            }
            let kept_seal = segment.seal.filter(|_| !is_last);
            let sealed_millis = kept_seal.map_or_else(clock::unix_millis, |seal| seal.sealed_millis);
            let copy = Segment { server: None, seal: Some(Seal { rows, tail, sealed_millis }), ..segment };
            registers::write(&*target.log, &target.kind(), &registers::numbered(copy.number), None, &copy).await?;
        }
        if self.start().await? > first {
            let message = "the source's retention passed the instant during the restore";
            return Err(
                Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message).with_hint("Choose a later one.")
            );
        }
        Ok(())
    }
}
