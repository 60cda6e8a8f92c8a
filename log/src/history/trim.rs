//! Deletes the beginning of a chain.
//!
//! The register `start` says from where the chain is whole. It moves first, and a second mark in it follows once the
//! rows and segments before it are gone, so a crash in between leaves only garbage that the next call finds.

use kintsugi_conf::Result;
use serde::{Deserialize, Serialize};

use super::{Chain, Position, Segment, ServerId};
use crate::registers::{self, Stored};
use crate::retry::until_answered;

const START: &str = "start";
const REMEMBERED_SERVERS: usize = 1024;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Start {
    pub position: Position,
    /// Nothing is left before this.
    swept: Position,
    /// Those of the segments that are gone, oldest first. None of them may pass for a replica.
    pub servers: Vec<ServerId>,
}

impl Chain {
    /// Where its redo begins.
    pub async fn start(&self) -> Result<Position> {
        Ok(self.read_start().await?.1.position)
    }

    pub async fn is_trimmed_to(&self, floor: Position) -> Result<bool> {
        Ok(self.read_start().await?.1.swept >= floor)
    }

    pub(super) async fn read_start(&self) -> Result<(Option<u64>, Start)> {
        let found = registers::get::<Start>(&*self.log, START, &self.shard.to_string()).await?;
        Ok(found.map_or_else(Default::default, |stored| (Some(stored.version), stored.value)))
    }

    pub(super) async fn segments_from(&self, number: u32) -> Result<Vec<Stored<Segment>>> {
        registers::list_from(&*self.log, &self.kind(), &registers::numbered(number)).await
    }

    /// Deletes what lies before `floor`. The caller knows that nothing needs it. Unless the shard has retired, `floor`
    /// must not be past the last row, which a successor reads.
    pub async fn trim(&self, floor: Position) -> Result<()> {
        let (log, key) = (&*self.log, self.shard.to_string());
        loop {
            let (version, mut start) = self.read_start().await?;
            if start.swept >= floor {
                return Ok(());
            }
            let segments = self.segments_from(start.swept.segment).await?.into_iter().map(|stored| stored.value);
            if floor > start.position {
                let leaving = segments.filter(|it| (start.position.segment..floor.segment).contains(&it.number));
                start.servers.extend(leaving.filter_map(|segment| segment.server));
                start.servers.dedup();
                start.servers.drain(..start.servers.len().saturating_sub(REMEMBERED_SERVERS));
                start.position = floor;
            } else {
                for segment in segments.take_while(|segment| segment.number <= start.position.segment) {
                    self.sweep(&segment, start.position).await?;
                }
                start.swept = start.position;
            }
            registers::swap(log, START, &key, version, &start).await?;
        }
    }

    async fn sweep(&self, segment: &Segment, start: Position) -> Result<()> {
        if segment.number == start.segment {
            return until_answered(|| self.log.drop_rows(segment.id, start.counter)).await;
        }
        until_answered(|| self.log.drop_rows(segment.id, u64::MAX)).await?;
        crate::failpoint::reach("collect-rows-deleted").await;
        let (kind, key) = (self.kind(), registers::numbered(segment.number));
        until_answered(|| self.log.remove(&kind, &key)).await?;
        metrics::counter!("kintsugi_collected_segments_total").increment(1);
        Ok(())
    }

    /// The size of the rows from one position to another, or else to the last row, and where they end.
    pub async fn measure(&self, from: Position, to: Option<Position>) -> Result<(u64, Position)> {
        let (mut total, mut end) = (0, from);
        for Stored { value: segment, .. } in self.segments_from(from.segment).await? {
            let first = if segment.number == from.segment { from.counter } else { 0 };
            let rows = match to {
                Some(to) if to.segment < segment.number => break,
                Some(to) if to.segment == segment.number => to.counter,
                _ => until_answered(|| self.log.last_counter(segment.id)).await?.map_or(0, |last| last + 1),
            };
            if first < rows {
                total += until_answered(|| self.log.bytes(segment.id, first..rows)).await?;
            }
            end = Position { segment: segment.number, counter: rows.max(first) };
        }
        Ok((total, end))
    }
}
