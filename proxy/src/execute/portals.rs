//! A session's portals and cursors, which share one set of names and end with their transaction or savepoint.
//!
//! A portal lives in the node. A shard hears of one only when it runs, as only its values say which shard that is.

use std::collections::HashMap;

use kintsugi_conf::{Error, Result, sqlstate};

use super::cursors::Cursor;
use super::queries::Open;
use super::{Executor, Outcome};
use crate::query::relay::{Ask, Ending};
use crate::query::statement::Bound;
use crate::sink::Sink;
use crate::transaction::Transaction;

#[derive(Default)]
pub struct Portals {
    bound: HashMap<String, Portal>,
    pub(super) cursors: HashMap<String, Cursor>,
}

pub struct Portal {
    pub bound: Bound,
    progress: Progress,
    /// How many savepoints were open when it began.
    depth: usize,
}

enum Progress {
    Unstarted,
    Suspended(Open),
    /// A SELECT may be run again, and then gives no rows.
    Finished {
        was_select: bool,
    },
}

impl Portal {
    pub fn is_unstarted(&self) -> bool {
        matches!(self.progress, Progress::Unstarted)
    }

    /// Runs it, or goes on with it. It has been [taken](Portals::take) from `executor`.
    pub async fn run(&mut self, executor: &mut Executor, sink: &mut dyn Sink, name: &str, ask: Ask) -> Result<Ending> {
        let outcome = match std::mem::replace(&mut self.progress, Progress::Unstarted) {
            Progress::Unstarted => executor.run(sink, &self.bound, ask).await?,
            Progress::Suspended(open) => open.resume(&mut executor.tx, sink, ask.max_rows).await?,
            Progress::Finished { was_select: true } => Outcome::Complete("SELECT 0".to_owned()),
            Progress::Finished { was_select: false } => {
                let message = format!("portal \"{name}\" cannot be run");
                return Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
            }
        };
        Ok(match outcome {
            Outcome::Complete(tag) => {
                self.progress = Progress::Finished { was_select: tag.starts_with("SELECT") };
                Ending::Complete(tag)
            }
            Outcome::Suspended(open) => {
                self.progress = Progress::Suspended(open);
                Ending::Suspended
            }
            Outcome::Empty => Ending::Empty,
        })
    }
}

impl Portals {
    /// Makes a portal. One with no name replaces the last such.
    pub fn bind(&mut self, tx: &mut Transaction, name: &str, bound: Bound) -> Result<()> {
        if name.is_empty() {
            self.close(tx, "");
        } else {
            self.check_free(name)?;
        }
        self.bound.insert(name.to_owned(), Portal { bound, progress: Progress::Unstarted, depth: tx.depth() });
        Ok(())
    }

    pub(super) fn check_free(&self, name: &str) -> Result<()> {
        if self.bound.contains_key(name) || self.cursors.contains_key(name) {
            return Err(Error::new(sqlstate::DUPLICATE_CURSOR, format!("cursor \"{name}\" already exists")));
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&Portal> {
        self.bound.get(name)
    }

    /// Takes a portal out while it runs. One that fails is not put back.
    pub fn take(&mut self, name: &str) -> Result<(String, Portal)> {
        self.bound.remove_entry(name).ok_or_else(|| missing(name))
    }

    pub fn put_back(&mut self, name: String, portal: Portal) {
        self.bound.insert(name, portal);
    }

    pub fn close(&mut self, tx: &mut Transaction, name: &str) {
        if let Some(Portal { progress: Progress::Suspended(mut open), .. }) = self.bound.remove(name) {
            open.close(tx);
        }
    }

    pub(super) fn end_transaction(&mut self, committed: bool) {
        self.bound.clear();
        self.cursors.retain(|_, cursor| cursor.outlives(committed));
    }

    /// After ROLLBACK TO: the shards have closed what was opened since that savepoint.
    pub(super) fn forget_within(&mut self, depth: usize) {
        self.bound.retain(|_, portal| portal.depth < depth);
        self.cursors.retain(|_, cursor| cursor.depth < depth);
    }

    /// After RELEASE: what was opened since that savepoint now belongs to the one around it.
    pub(super) fn lift_to(&mut self, depth: usize) {
        let portals = self.bound.values_mut().map(|portal| &mut portal.depth);
        portals.chain(self.cursors.values_mut().map(|cursor| &mut cursor.depth)).for_each(|own| *own = depth.min(*own));
    }
}

pub(super) fn missing(name: &str) -> Error {
    Error::new(sqlstate::INVALID_CURSOR_NAME, format!("portal \"{name}\" does not exist"))
}
