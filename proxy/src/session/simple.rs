//! The Query message: any number of statements, in one implicit transaction unless they say otherwise.

use std::ops::Range;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Command;
use kintsugi_shards::wire::Frame;

use super::Session;
use crate::execute::{Outcome, planning};
use crate::lengthy::lengthy;
use crate::query::relay::Ask;
use crate::query::statement::Bound;
use crate::transaction::Block;

impl Session {
    pub(super) async fn simple_query(&mut self, frame: &Frame) -> Result<()> {
        let text = &*self.executor.tx.settings.encoding.decode(frame.reader().string()?)?;
        self.executor.prepared.forget("");
        self.executor.portals.close(&mut self.executor.tx, "");
        let backslash_escapes = self.executor.tx.settings.scope.backslash_escapes;
        let ranges = lengthy(text.len(), || kintsugi_planner::split(text, backslash_escapes));
        let Some((_, earlier)) = ranges.split_last() else {
            self.client.signal(b'I');
            return self.executor.end_implicit(&mut self.client).await;
        };
        // PostgreSQL runs none of a message that has a syntax error. Asking costs a round trip, so it is done
        // beforehand only where a rollback could not undo the difference.
        if earlier.iter().any(|range| Command::of(&text[range.clone()]) == Command::Commit) {
            Box::pin(planning::check_syntax(&mut self.executor.tx, text)).await?;
        }
        let was_idle = self.executor.tx.block() == Block::None;
        let result = self.run_all(text, &ranges).await;
        if result.as_ref().is_err_and(|error| error.code() == sqlstate::SYNTAX_ERROR)
            && was_idle
            && self.executor.tx.block() == Block::Explicit
            && Box::pin(planning::check_syntax(&mut self.executor.tx, text)).await.is_err()
        {
            self.executor.tx.rollback().await;
        }
        result
    }

    async fn run_all(&mut self, text: &str, ranges: &[Range<usize>]) -> Result<()> {
        for (index, range) in ranges.iter().enumerate() {
            let ask = Ask { simple: true, describe: true, max_rows: 0, is_last: index + 1 == ranges.len() };
            if ranges.len() > 1 {
                self.executor.tx.open(Block::Implicit);
            }
            let _timer = self.executor.tx.time_statement();
            let bound = Bound::plain(&text[range.clone()]);
            let outcome = self
                .executor
                .run(&mut self.client, &bound, ask)
                .await
                .map_err(|error| shift(error, &text[..range.start]))?;
            if ask.is_last {
                self.executor.end_implicit(&mut self.client).await?;
            }
            match outcome {
                Outcome::Complete(tag) => self.client.complete(&tag),
                _ => self.client.signal(b'I'),
            }
            self.client.flush_if_full().await?;
        }
        Ok(())
    }
}

/// Makes an error's position count from the start of the whole message.
fn shift(error: Error, before: &str) -> Error {
    match error.field(b'P').and_then(|position| position.parse::<usize>().ok()) {
        Some(position) => error.with(b'P', (position + before.chars().count()).to_string()),
        None => error,
    }
}
