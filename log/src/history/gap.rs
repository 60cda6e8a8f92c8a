//! Lets a chain go on although the log has lost some of it.
//!
//! The loss is recorded as a segment with no rows, the gap, which nothing reads across. What follows is of use only
//! with an image that was taken after it.

use kintsugi_conf::{Error, Result, sqlstate};

use super::{Chain, End, Lease, Position, Seal, Segment, ServerId};
use crate::digest::Mark;
use crate::{clock, registers};

impl Chain {
    /// Where the chain goes on after its last gap.
    pub async fn past_last_gap(&self) -> Result<Option<Position>> {
        let gap = self.segments().await?.into_iter().rfind(|segment| segment.value.is_gap);
        Ok(gap.map(|gap| Position { segment: gap.value.number + 1, counter: 0 }))
    }

    pub(super) fn lost_before(&self, gap: &Segment) -> Error {
        let message = format!("the log has lost redo of shard {} before segment number {}", self.shard, gap.number);
        Error::new(sqlstate::DATA_CORRUPTED, message)
            .with_hint("Only an image from the shard's own server makes up for that. Bring that server back.")
    }
}

impl Lease {
    /// Ends the chain with a gap, whose number is `least` or higher. `server` has all that is lost, up to `tail` at
    /// least, and is the shard's primary from now on.
    pub async fn leave_gap(&self, least: u32, server: ServerId, tail: Option<Mark>) -> Result<()> {
        let (last, reach) = (self.chain.segments().await?.pop(), self.chain.reach().await?);
        self.check().await?;
        let segments = last.as_ref().map_or(0, |last| last.value.number + 1).max(least);
        if let Some(mut last) = last.filter(|last| last.value.seal.is_none()) {
            self.write_seal(&mut last, reach.watermark.position.counter, reach.tail).await?;
        }
        let seal = Some(Seal { rows: 0, tail, sealed_millis: clock::unix_millis() });
        let next = self.segment_after(End { segments, server: Some(server), tail }, Some(server));
        let gap = Segment { is_gap: true, seal, ..next };
        registers::write(&*self.chain.log, &self.chain.kind(), &registers::numbered(segments), None, &gap)
            .await
            .map(drop)
    }
}
