//! The Query message: any number of statements, in one implicit transaction unless they say otherwise.

use std::ops::Range;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::wire::Frame;
use kintsugi_shards::{Commits, control};
use tokio_postgres::error::ErrorPosition;

use super::Session;
use super::dispatch::Outcome;
use crate::execute::relay::Ask;
use crate::execute::statement::{Bound, starts_with};
use crate::transaction::Block;

impl Session {
    pub(super) async fn simple_query(&mut self, frame: &Frame) -> Result<()> {
        let text = &*self.tx.settings.encoding.decode(frame.reader().string()?)?;
        self.statements.remove("");
        self.close_portal("");
        let ranges = kintsugi_planner::split(text, self.tx.settings.scope.backslash_escapes);
        let Some((_, earlier)) = ranges.split_last() else {
            self.client.signal(b'I');
            return self.end_implicit().await;
        };
        // PostgreSQL runs none of a message that has a syntax error. Asking costs a round trip, so it is done
        // beforehand only where a rollback could not undo the difference.
        let has = |keyword: &str| earlier.iter().any(|range| starts_with(&text[range.clone()], keyword));
        if has("commit") || has("end") {
            Box::pin(self.check_syntax(text)).await?;
        }
        let was_idle = self.tx.block() == Block::None;
        let result = self.run_all(text, &ranges).await;
        if result.as_ref().is_err_and(|error| error.code() == sqlstate::SYNTAX_ERROR)
            && was_idle
            && self.tx.block() == Block::Explicit
            && Box::pin(self.check_syntax(text)).await.is_err()
        {
            self.tx.rollback().await;
        }
        result
    }

    async fn run_all(&mut self, text: &str, ranges: &[Range<usize>]) -> Result<()> {
        for (index, range) in ranges.iter().enumerate() {
            let ask = Ask { simple: true, describe: true, max_rows: 0, is_last: index + 1 == ranges.len() };
            if ranges.len() > 1 {
                self.tx.open(Block::Implicit);
            }
            let bound = Bound::plain(&text[range.clone()]);
            let outcome = self.execute(&bound, ask).await.map_err(|error| shift(error, &text[..range.start]))?;
            if ask.is_last {
                self.end_implicit().await?;
            }
            match outcome {
                Outcome::Complete(tag) => self.client.complete(&tag),
                _ => self.client.signal(b'I'),
            }
            self.client.flush_if_full().await?;
        }
        Ok(())
    }

    /// Preparing several statements always fails, but with no position if their syntax is right. That failure must
    /// not be in the client's transaction.
    async fn check_syntax(&mut self, text: &str) -> Result<()> {
        let home = self.tx.node().home()?;
        if self.tx.settings.scope.backslash_escapes {
            return Ok(());
        }
        home.wait_until_serving().await?;
        let Err(error) = home.control(Commits::Local).await?.prepare(text).await else { return Ok(()) };
        match error.as_db_error().and_then(|error| error.position()) {
            Some(&ErrorPosition::Original(position)) => Err(control::error(error).with(b'P', position.to_string())),
            _ => Ok(()),
        }
    }
}

/// Makes an error's position count from the start of the whole message.
fn shift(error: Error, before: &str) -> Error {
    match error.field(b'P').and_then(|position| position.parse::<usize>().ok()) {
        Some(position) => error.with(b'P', (position + before.chars().count()).to_string()),
        None => error,
    }
}
