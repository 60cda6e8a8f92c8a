//! The replay engine: puts what a shard's chain says on a PostgreSQL server.
//!
//! It serves a rebuild and a standby, which take all of a chain, and a move, which takes some tables or partitions
//! from a given position on. A transaction takes effect where the chain has its commit. Until then only its last part
//! is kept in memory; the others are read again.

mod applier;
mod bookmark;
mod generated;
mod indexes;
mod load;
mod net;
mod selection;
mod statements;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::budget::Budget;
use kintsugi_log::digest::{Change, Digest, Ending, Xid};
use kintsugi_log::history::{Chain, Cut, Position, Redo, went_back};
use kintsugi_log::store::SegmentId;

pub use self::applier::Applier;
use self::applier::Named;
pub use self::bookmark::Bookmark;
pub use self::load::Load;
pub use self::selection::Selection;

/// Where an earlier part of a transaction is.
struct Part {
    segment: SegmentId,
    at: Cut,
}

struct Transaction {
    earlier: Vec<Part>,
    last: Digest,
    began: Position,
}

/// How far the changes of one transaction have been applied.
#[derive(Default)]
struct Progress {
    is_muted: bool,
    /// The last change, which waits to see whether its generated values follow.
    held: Option<(Change, Arc<[Named]>)>,
}

enum Scope {
    Whole(Bookmark),
    Selected(Selection),
}

pub struct Replay {
    chain: Chain,
    budget: Arc<Budget>,
    position: Position,
    scope: Scope,
    unfinished: HashMap<Xid, Vec<Part>>,
    prepared: HashMap<String, Transaction>,
    pub applier: Applier,
}

impl Replay {
    /// Of a whole chain, onto a server that has this bookmark.
    pub fn whole(chain: Chain, bookmark: Bookmark, applier: Applier) -> Self {
        let (budget, unfinished, prepared) = Default::default();
        Self { chain, budget, position: bookmark.resume, scope: Scope::Whole(bookmark), unfinished, prepared, applier }
    }

    /// Onto a server that has the selected rows as of `position`. No transaction that was open there may have
    /// written to them yet.
    pub fn following(chain: Chain, position: Position, selection: Selection, applier: Applier) -> Self {
        Self { position, scope: Scope::Selected(selection), ..Self::whole(chain, Bookmark::default(), applier) }
    }

    /// Makes it share its memory with other replays.
    pub fn within(self, budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), ..self }
    }

    /// How far it has read.
    pub fn position(&self) -> Position {
        self.position
    }

    /// As of its last commit, if it takes the whole chain.
    pub fn bookmark(&self) -> Bookmark {
        if let Scope::Whole(bookmark) = self.scope { bookmark } else { Bookmark::default() }
    }

    /// The transactions that are prepared, and whose outcome the chain has not told so far.
    pub fn in_doubt(&self) -> Vec<String> {
        self.prepared.keys().cloned().collect()
    }

    /// Applies and commits everything before `goal`. If it fails or is dropped, the replay must be dropped too.
    pub async fn advance(&mut self, goal: Position) -> Result<()> {
        if goal <= self.position {
            return Ok(());
        }
        let share = self.budget.share();
        let mut batch = None;
        let mut reader = self.chain.read_within(self.position, goal, self.budget.clone());
        while let Some(rows) = reader.next().await? {
            // Asked for again and again, as other replays come and go.
            batch.take();
            self.applier.batch_bytes = batch.insert(share.batch()).0;
            metrics::counter!("kintsugi_replay_rows_total").increment(rows.len() as u64);
            for redo in rows {
                if redo.begins_stream {
                    self.unfinished.clear();
                }
                for index in 0..redo.count() {
                    let (digest, at) = (redo.digest(index)?, Cut { row: redo.position, index });
                    self.take(digest, redo.segment, at).await.map_err(|error| redo.locate(error))?;
                }
            }
        }
        self.position = goal;
        self.commit_up_to(Cut { row: goal, index: 0 }).await
    }

    async fn take(&mut self, digest: Digest, segment: SegmentId, at: Cut) -> Result<()> {
        let is_new = !matches!(self.scope, Scope::Whole(bookmark) if at < bookmark.applied);
        // Otherwise the transaction may have begun before the place that this replay began at.
        let must_be_whole = is_new && matches!(self.scope, Scope::Whole(_));
        let committed = match digest.ending.clone() {
            Ending::More => {
                let Transaction { mut earlier, last, .. } = self.assemble(digest, at, must_be_whole)?;
                earlier.push(Part { segment, at });
                self.unfinished.insert(last.xid, earlier);
                None
            }
            Ending::Abort => self.unfinished.remove(&digest.xid).and(None),
            Ending::Commit => Some(self.assemble(digest, at, must_be_whole)?),
            Ending::Prepare(gid) => {
                let transaction = self.assemble(digest, at, must_be_whole)?;
                self.prepared.insert(gid, transaction).and(None)
            }
            // PostgreSQL decodes no PREPARE for a transaction that changed no row, but does decode its commit.
            Ending::CommitPrepared(gid) => self.prepared.remove(&gid),
            Ending::RollbackPrepared(gid) => self.prepared.remove(&gid).and(None),
        };
        if let Some(transaction) = committed.filter(|_| is_new) {
            self.apply_transaction(transaction).await?;
            if self.applier.end_of_transaction() {
                self.commit_up_to(Cut { index: at.index + 1, ..at }).await?;
            }
        }
        Ok(())
    }

    /// A digest with the parts that came before it.
    fn assemble(&mut self, last: Digest, at: Cut, must_be_whole: bool) -> Result<Transaction> {
        let earlier = self.unfinished.remove(&last.xid).filter(|_| last.part > 0).unwrap_or_default();
        if must_be_whole && earlier.len() != last.part as usize {
            let (xid, found) = (last.xid.0, earlier.len());
            return Err(incomplete(format!("part {} of transaction {xid} follows {found} parts", last.part)));
        }
        Ok(Transaction { began: earlier.first().map_or(at.row, |first| first.at.row), earlier, last })
    }

    async fn commit_up_to(&mut self, applied: Cut) -> Result<()> {
        if let Scope::Whole(bookmark) = &mut self.scope
            && applied > bookmark.applied
        {
            let unfinished = self.unfinished.values().filter_map(|parts| Some(parts.first()?.at.row));
            let open = unfinished.chain(self.prepared.values().map(|transaction| transaction.began));
            let resume = open.fold(applied.row, Position::min);
            bookmark.move_to(self.applier.transaction().await?, Bookmark { applied, resume }).await?;
        }
        self.applier.commit().await
    }

    async fn apply_transaction(&mut self, Transaction { earlier, last, .. }: Transaction) -> Result<()> {
        let aborted: HashSet<Xid> = last.aborted.iter().copied().collect();
        let (mut progress, mut row) = (Progress::default(), None::<Redo>);
        for Part { segment, at } in earlier {
            let redo = match row.take() {
                Some(redo) if redo.position == at.row => redo,
                _ => self.chain.read_again(segment, at.row).await?,
            };
            self.apply(row.insert(redo).digest(at.index)?, &aborted, &mut progress).await?;
        }
        self.apply(last, &aborted, &mut progress).await?;
        self.pass_on(progress.held).await
    }

    async fn apply(&mut self, digest: Digest, aborted: &HashSet<Xid>, progress: &mut Progress) -> Result<()> {
        let tables: Arc<[Named]> = digest.tables.into_iter().map(Named::new).collect();
        for (_, change) in digest.changes.into_iter().filter(|(by, _)| !aborted.contains(by)) {
            match change {
                Change::Mute => progress.is_muted = true,
                Change::Unmute => progress.is_muted = false,
                change if progress.is_muted && !matches!(change, Change::Run(_)) => {}
                Change::Generated(note) => {
                    if let Some((change, tables)) = progress.held.take() {
                        let whole = self.applier.complete(change, tables, &note).await?;
                        self.pass_on(Some(whole)).await?;
                    }
                }
                change => self.pass_on(progress.held.replace((change, tables.clone()))).await?,
            }
        }
        Ok(())
    }

    async fn pass_on(&mut self, change: Option<(Change, Arc<[Named]>)>) -> Result<()> {
        let Some((change, tables)) = change else { return Ok(()) };
        let selected = match &self.scope {
            Scope::Selected(selection) => selection.filter(change, &tables)?,
            Scope::Whole(_) => Some(change),
        };
        if let Some(change) = selected { self.applier.apply(change, &tables).await } else { Ok(()) }
    }
}

/// Whether an error is the trouble of a server or of the log's store, and says nothing of what was being replayed.
/// `kintsugi.is_passing` says the same.
pub(crate) fn is_passing(error: &Error) -> bool {
    let codes = ["08", "40", "53", "55P03", "57", "58", "F0"];
    *error == went_back() || codes.iter().any(|code| error.code().starts_with(code))
}

fn incomplete(message: String) -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, message)
}
