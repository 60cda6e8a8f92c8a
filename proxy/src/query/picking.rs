//! Hands a step that locks rows its candidates, no more at a time than its LIMIT still needs.

use kintsugi_conf::Result;
use kintsugi_planner::Pick;

use super::statement::Job;
use super::stream::{Row, Stream};
use crate::sink::Sink;
use crate::transaction::Transaction;

/// Asked of each shard beyond those that are needed, in case others have locked some.
const SPARE_ROWS: u64 = 32;
/// It bounds what waits in the node.
const MOST_ROWS: u64 = 10_000;

pub struct Candidates<'a> {
    pick: &'a Pick,
    stream: Stream,
    missing: u64,
    is_exhausted: bool,
}

impl<'a> Candidates<'a> {
    pub fn new(job: Job<'_>, pick: &'a Pick, stream: Stream) -> Self {
        // What only PostgreSQL can read may be any number.
        let offset = pick.merge.offset.as_ref().map_or(Some(0), |value| Some(job.count(value)?.unwrap_or(0)));
        let limit = pick.merge.limit.as_ref().and_then(|value| job.count(value)?);
        let missing = match (offset, limit) {
            (_, Some(0)) => 0,
            (Some(offset), Some(limit)) => offset.saturating_add(limit),
            _ => u64::MAX,
        };
        Self { pick, stream, missing, is_exhausted: false }
    }

    /// Leaves the backends at rest.
    pub async fn next(&mut self, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<Vec<Row>> {
        let batch = self.missing.min(MOST_ROWS);
        let (wanted, mut rows) = (if self.pick.is_one_by_one { batch.min(1) } else { batch }, Vec::new());
        while (rows.len() as u64) < wanted && !self.is_exhausted {
            match self.stream.pop(&self.pick.merge.order) {
                Some(row) => rows.push(row),
                None => self.is_exhausted = !self.stream.fill(tx, sink, (batch + SPARE_ROWS) as u32).await?,
            }
        }
        self.stream.pause(tx, sink, true).await.map(|()| rows)
    }

    /// Takes note of how many of the last ones were locked, and says whether to go on.
    pub fn wants_more(&mut self, locked: u64) -> bool {
        self.missing = self.missing.saturating_sub(locked);
        self.missing > 0 && !self.is_exhausted
    }

    pub fn close(mut self, tx: &mut Transaction) {
        self.stream.close(tx);
    }
}
