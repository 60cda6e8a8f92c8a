//! Reads the redo around an instant, to find where each shard's clock passed it and which commits belong together.
//!
//! What it notes of transactions goes into a scratch store, as there may be more than fit in memory.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use bytes::Bytes;
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::clock;
use kintsugi_log::digest::{Change, Digest, Ending, Mark, Row, Value, Xid};
use kintsugi_log::history::{Chain, Cut, Position};
use kintsugi_shards::ShardId;

use super::Moment;
use super::cut::{Cuts, Event, Step};

const MEMTABLE_BYTES: u64 = 16 << 20;

pub struct Survey {
    instant_micros: i64,
    skew_micros: i64,
    /// By transaction's name, step and shard.
    events: Keyspace,
    _store: Database,
}

/// The part of one chain that is there to be read.
pub struct Stretch {
    pub chain: Chain,
    pub first: Position,
    /// Where it ended when the restore began, and so after everything that had committed by the instant.
    pub present: Position,
    /// Where it ended after all chains had passed `present`, and so after every cause of what lies before those.
    pub last: Position,
}

impl Survey {
    pub fn new(directory: &Path, Moment { instant, skew }: Moment) -> Result<Self> {
        let (instant_micros, skew_micros) =
            (instant.timestamp_micros(), skew.as_micros().try_into().unwrap_or(i64::MAX));
        let store = Database::builder(directory).temporary(true).manual_journal_persist(true).open().map_err(failed)?;
        let options =
            || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES).manual_journal_persist(true);
        Ok(Self {
            instant_micros,
            skew_micros,
            events: store.keyspace("events", options).map_err(failed)?,
            _store: store,
        })
    }

    /// Returns the cut that the shard's own clock gives: before its first commit that is later than the instant.
    /// Times are not in log order, but no commit that was acknowledged by the instant lies behind a later one.
    pub async fn read(&self, shard: ShardId, Stretch { chain, first, present, last }: &Stretch) -> Result<Cut> {
        let is_long_before = |mark: Option<Mark>| mark.is_some_and(|mark| self.lateness(mark) < -self.skew_micros);
        let segments = chain.segments().await?.into_iter().map(|stored| stored.value);
        let mut old =
            segments.filter(|it| it.seal.is_some_and(|seal| seal.tail != it.base && is_long_before(seal.tail)));
        let start =
            old.next_back().map_or(*first, |segment| Position { segment: segment.number, counter: 0 }.max(*first));
        let (mut reader, mut cut, mut has_passed) = (chain.read(start, *last), Cut { row: start, index: 0 }, false);
        let mut unfinished: HashMap<Xid, Vec<(Step, Bytes)>> = HashMap::new();
        let hint = "If that row is later than the instant, a smaller --max-skew keeps the restore from reading it.";
        while let Some(rows) =
            reader.next().await.map_err(|error| if has_passed { error.with_hint(hint) } else { error })?
        {
            for redo in rows {
                for index in 0..redo.count() {
                    let (digest, after) = (redo.digest(index)?, Cut { row: redo.position, index: index + 1 });
                    let lateness = digest.mark.map(|mark| self.lateness(mark));
                    if lateness > Some(self.skew_micros) {
                        return Ok(cut);
                    }
                    has_passed |= lateness > Some(0) || redo.position >= *present;
                    if lateness.is_some() && !has_passed {
                        cut = after;
                    }
                    let mut steps = unfinished.remove(&digest.xid).filter(|_| digest.part > 0).unwrap_or_default();
                    steps.extend(decisions(&digest));
                    match digest.ending {
                        Ending::Commit => {}
                        Ending::More if !steps.is_empty() => {
                            _ = unfinished.insert(digest.xid, std::mem::take(&mut steps))
                        }
                        Ending::Prepare(gid) => steps = vec![(Step::Prepared, gid.into())],
                        Ending::CommitPrepared(gid) => steps = vec![(Step::Committed, gid.into())],
                        Ending::More | Ending::Abort | Ending::RollbackPrepared(_) => steps.clear(),
                    }
                    for (step, gid) in steps.into_iter().filter(|_| !is_long_before(digest.mark)) {
                        let key = [&gid[..], &[0, step as u8], &shard.0.to_be_bytes()].concat();
                        let event = postcard::to_stdvec(&Event { step, shard, after }).map_err(failed)?;
                        self.events.insert(key, event).map_err(failed)?;
                    }
                }
            }
        }
        Ok(cut)
    }

    /// One pass of [`Cuts::complete`] over all transactions.
    pub fn complete(&self, cuts: &mut Cuts) -> Result<()> {
        let (mut name, mut events) = (Vec::new(), Vec::new());
        for entry in self.events.iter() {
            let (key, event) = entry.into_inner().map_err(failed)?;
            let gid = key.split(|byte| *byte == 0).next().unwrap_or_default();
            if gid != name {
                cuts.complete(&std::mem::take(&mut events));
                name = gid.to_vec();
            }
            events.push(postcard::from_bytes(&event).map_err(failed)?);
        }
        cuts.complete(&events);
        Ok(())
    }

    /// A digest that raises the marks of sequences as the home shard did after its cut. Another shard's rows may have
    /// values from there if clocks differ, and nothing in the log ties the two together. A schema change does.
    pub async fn later_marks(&self, Stretch { chain, last, .. }: &Stretch, cut: Cut) -> Result<Option<Bytes>> {
        let (mut reader, mut marks) = (chain.read(cut.row, *last), BTreeMap::new());
        'reading: while let Some(rows) = reader.next().await? {
            for redo in rows {
                for index in if redo.position == cut.row { cut.index } else { 0 }..redo.count() {
                    let digest = redo.digest(index)?;
                    let is_change = |sql: &str| sql.starts_with("select kintsugi.apply_schema_change(");
                    if digest.mark.is_some_and(|mark| self.lateness(mark) > self.skew_micros)
                        || digest.changes.iter().any(|(_, change)| matches!(change, Change::Run(sql) if is_change(sql)))
                    {
                        break 'reading;
                    }
                    for (_, row) in own_rows(&digest, "sequence_marks") {
                        if let [Value::Text(name), Value::Text(ceiling)] = &row[..] {
                            marks.insert(name.clone(), ceiling.clone());
                        }
                    }
                }
            }
        }
        let raise = |(name, ceiling): (&Bytes, &Bytes)| {
            let [name, ceiling] = [name, ceiling].map(|text| quote::literal(&String::from_utf8_lossy(text)));
            let sql = format!(
                "select kintsugi.raise_mark({name}, {ceiling}, increment) from kintsugi.user_sequences \
                 where sequence = to_regclass({name})"
            );
            (Xid::default(), Change::Run(sql))
        };
        let changes: Vec<_> = marks.iter().map(raise).collect();
        let empty = Digest::without_changes(Xid::default(), Ending::Commit, None);
        Ok((!changes.is_empty()).then(|| Digest { changes, ..empty }.freeze()))
    }

    fn lateness(&self, mark: Mark) -> i64 {
        clock::unix_micros(mark.time_micros).saturating_sub(self.instant_micros)
    }
}

/// What a digest writes to one table of the schema `kintsugi`, each row with whether it is deleted.
fn own_rows<'a>(digest: &'a Digest, name: &'a str) -> impl Iterator<Item = (bool, &'a Row)> {
    digest.changes.iter().filter_map(move |(_, change)| {
        let (table, is_deleted, row) = match change {
            Change::Insert { table, new } | Change::Update { table, new, .. } => (table, false, new),
            Change::Delete { table, old } => (table, true, old),
            _ => return None,
        };
        let table = digest.tables.get(*table as usize)?;
        (table.name == name && table.schema == "kintsugi").then_some((is_deleted, row))
    })
}

/// An abort needs no step: a transaction that is in doubt and has no decision is rolled back anyway.
fn decisions(digest: &Digest) -> impl Iterator<Item = (Step, Bytes)> {
    own_rows(digest, "decisions").filter_map(|(is_deleted, row)| match &row[..] {
        [Value::Text(gid), _] if is_deleted => Some((Step::Forgotten, gid.clone())),
        [Value::Text(gid), Value::Text(committed)] if committed == "t" => Some((Step::Decided, gid.clone())),
        _ => None,
    })
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::new(sqlstate::IO_ERROR, format!("the restore's scratch store failed: {error}"))
}
