//! The replay engine: puts what a shard's chain says on a PostgreSQL server.
//!
//! It serves a rebuild, which takes all of a chain, and a move, which takes some tables or partitions from a given
//! position on. A transaction takes effect where the chain has its commit. Until then only its last part is kept
//! in memory; the others are read again.

mod applier;
mod net;
mod selection;
mod statements;

use std::collections::{HashMap, HashSet};

use kintsugi_conf::{Error, Result, sqlstate};

pub use self::applier::Applier;
pub use self::selection::{KeyRule, Selection};
use crate::digest::{Change, Digest, Ending, Xid};
use crate::history::{Chain, Position, Redo};
use crate::log::SegmentId;

/// Where an earlier part of a transaction is.
struct Part {
    segment: SegmentId,
    counter: u64,
    index: usize,
}

struct Transaction {
    earlier: Vec<Part>,
    last: Digest,
}

pub struct Replay {
    chain: Chain,
    position: Position,
    /// `None` takes everything.
    selection: Option<Selection>,
    unfinished: HashMap<Xid, Vec<Part>>,
    prepared: HashMap<String, Transaction>,
    pub applier: Applier,
}

impl Replay {
    /// Of a whole chain, onto a server that has only Kintsugi's own schema.
    pub fn whole(chain: Chain, applier: Applier) -> Self {
        let (position, unfinished, prepared) = Default::default();
        Self { chain, position, selection: None, unfinished, prepared, applier }
    }

    /// Onto a server that has the selected rows as of `position`. No transaction that was open there may have
    /// written to them yet.
    pub fn following(chain: Chain, position: Position, selection: Selection, applier: Applier) -> Self {
        Self { position, selection: Some(selection), ..Self::whole(chain, applier) }
    }

    /// The transactions that are prepared, and whose outcome the chain has not told so far.
    pub fn in_doubt(&self) -> Vec<String> {
        self.prepared.keys().cloned().collect()
    }

    /// Applies and commits everything before `goal`. If it fails or is dropped, the replay must be dropped too.
    pub async fn advance(&mut self, goal: Position) -> Result<()> {
        let mut reader = self.chain.read(self.position, goal);
        while let Some(rows) = reader.next().await? {
            for redo in rows {
                for index in 0..redo.len() {
                    let digest = redo.digest(index)?;
                    self.take(digest, &redo, index).await.map_err(|error| redo.locate(error))?;
                }
            }
        }
        self.position = goal;
        self.applier.commit().await
    }

    async fn take(&mut self, digest: Digest, redo: &Redo, index: usize) -> Result<()> {
        match digest.ending.clone() {
            Ending::More => {
                let mut parts = self.parts_before(&digest)?;
                parts.push(Part { segment: redo.segment, counter: redo.counter, index });
                self.unfinished.insert(digest.xid, parts);
            }
            Ending::Abort => drop(self.unfinished.remove(&digest.xid)),
            Ending::Commit => {
                let earlier = self.parts_before(&digest)?;
                self.commit(Transaction { earlier, last: digest }).await?;
            }
            Ending::Prepare(gid) => {
                let earlier = self.parts_before(&digest)?;
                self.prepared.insert(gid, Transaction { earlier, last: digest });
            }
            Ending::CommitPrepared(gid) => match self.prepared.remove(&gid) {
                Some(transaction) => self.commit(transaction).await?,
                None if self.selection.is_some() => {}
                None => return Err(incomplete(format!("transaction {gid} commits but was never prepared"))),
            },
            Ending::RollbackPrepared(gid) => drop(self.prepared.remove(&gid)),
        }
        Ok(())
    }

    fn parts_before(&mut self, digest: &Digest) -> Result<Vec<Part>> {
        let parts = self.unfinished.remove(&digest.xid).filter(|_| digest.part > 0).unwrap_or_default();
        if self.selection.is_none() && parts.len() != digest.part as usize {
            let (xid, found) = (digest.xid.0, parts.len());
            return Err(incomplete(format!("part {} of transaction {xid} follows {found} parts", digest.part)));
        }
        Ok(parts)
    }

    async fn commit(&mut self, Transaction { earlier, last }: Transaction) -> Result<()> {
        let aborted: HashSet<Xid> = last.aborted.iter().copied().collect();
        let (mut is_muted, mut row) = (false, None::<Redo>);
        for Part { segment, counter, index } in earlier {
            let redo = match row.take() {
                Some(redo) if (redo.segment, redo.counter) == (segment, counter) => redo,
                _ => self.chain.read_again(segment, counter).await?,
            };
            self.apply(row.insert(redo).digest(index)?, &aborted, &mut is_muted).await?;
        }
        self.apply(last, &aborted, &mut is_muted).await?;
        self.applier.end_of_transaction().await
    }

    async fn apply(&mut self, digest: Digest, aborted: &HashSet<Xid>, is_muted: &mut bool) -> Result<()> {
        let tables: Vec<_> = digest.tables.into_iter().map(applier::Named::new).collect();
        for (_, change) in digest.changes.into_iter().filter(|(by, _)| !aborted.contains(by)) {
            match change {
                Change::Mute => *is_muted = true,
                Change::Unmute => *is_muted = false,
                change if *is_muted && !matches!(change, Change::Run(_)) => {}
                change => {
                    let selected = match &self.selection {
                        Some(selection) => selection.filter(change, &tables)?,
                        None => Some(change),
                    };
                    if let Some(change) = selected {
                        self.applier.apply(change, &tables).await?;
                    }
                }
            }
        }
        Ok(())
    }
}

fn incomplete(message: String) -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, message)
}
