//! Turns a server's pgoutput messages into digests. No I/O.
//!
//! At most one staging table is open, and it is frozen as a part when it reaches [`PART_BYTES`], so memory does
//! not grow with a transaction. Transactions that PostgreSQL streams before they end interleave part by part.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kintsugi_conf::{Error, Result};
use pg_walstream::protocol::{ColumnInfo, LogicalReplicationMessage as Message, TupleData};

use crate::digest::{Change, Digest, Ending, Lsn, Mark, Row, Table, Value, Xid};

pub const PART_BYTES: usize = 512 << 10;
/// What a value or a change costs besides its text.
const OVERHEAD_BYTES: usize = 8;
const LOOKUP_ENTRIES: &str = "lookup_entries_";
const OWN_SCHEMA: &str = "kintsugi";
pub const SHIPPED_OWN_TABLES: [&str; 2] = ["decisions", "sequence_marks"];

#[derive(Debug, PartialEq, Eq)]
pub enum Staged {
    Digest(Digest),
    /// The last part of a streamed transaction, with subtransactions that the server must be asked about. It does
    /// not report the abort of one whose changes it had spilled to disk before it streamed them.
    Unchecked {
        last: Digest,
        subtransactions: Vec<Xid>,
        has_own_changes: bool,
    },
    /// The WAL up to here holds nothing more for the log.
    Reached(Lsn),
}

enum Relation {
    Shipped(Arc<Table>),
    Journal { action: usize, statement: usize },
    Ignored,
}

#[derive(Default)]
struct Transaction {
    parts: u32,
    /// Outside any subtransaction.
    has_own_changes: bool,
    /// Those that have changes, and are not known to have aborted.
    subtransactions: HashSet<Xid>,
    aborted: Vec<Xid>,
    /// The subtransaction that muted. Its own row changes stand or fall with that order, so they need no shipping.
    muted_by: Option<Xid>,
}

#[derive(Default)]
struct StagingTable {
    tables: Vec<Arc<Table>>,
    changes: Vec<(Xid, Change)>,
    bytes: usize,
}

impl StagingTable {
    fn index_of(&mut self, table: &Arc<Table>) -> u32 {
        let known = self.tables.iter().rposition(|known| Arc::ptr_eq(known, table));
        known.unwrap_or_else(|| {
            self.tables.push(table.clone());
            self.tables.len() - 1
        }) as u32
    }

    fn row(&mut self, tuple: TupleData) -> Row {
        self.bytes += tuple.columns.iter().map(|column| column.as_bytes().len() + OVERHEAD_BYTES).sum::<usize>();
        let values = tuple.columns.into_iter().map(|column| match column {
            _ if column.is_null() => Value::Null,
            _ if column.is_unchanged() => Value::Unchanged,
            _ => Value::Text(column.into_bytes()),
        });
        values.collect()
    }
}

#[derive(Default)]
pub struct Staging {
    relations: HashMap<u32, Relation>,
    running: HashMap<Xid, Transaction>,
    /// The transaction whose changes are arriving.
    current: Xid,
    open: StagingTable,
}

impl Staging {
    /// `subtransaction` is the xid that a streamed change carries.
    pub fn take(&mut self, message: Message, subtransaction: Option<u32>) -> Result<Option<Staged>> {
        let mark = |end, xid, time_micros| Mark { end: Lsn(end), xid: Xid(xid), time_micros };
        let outcome = |ending, mark: Mark| Staged::Digest(Digest::without_changes(mark.xid, ending, Some(mark)));
        Ok(match message {
            Message::Begin { xid, .. } | Message::BeginPrepare { xid, .. } | Message::StreamStart { xid, .. } => {
                self.current = Xid(xid);
                None
            }
            Message::StreamStop => (!self.open.changes.is_empty()).then(|| self.freeze_part()),
            Message::Commit { end_lsn, timestamp, .. } => {
                Some(self.finish(Ending::Commit, mark(end_lsn, self.current.0, timestamp)))
            }
            Message::StreamCommit { xid, end_lsn, timestamp, .. } => {
                Some(self.finish(Ending::Commit, mark(end_lsn, xid, timestamp)))
            }
            Message::Prepare { xid, end_lsn, timestamp, gid, .. }
            | Message::StreamPrepare { xid, end_lsn, timestamp, gid, .. } => {
                Some(self.finish(Ending::Prepare(gid), mark(end_lsn, xid, timestamp)))
            }
            Message::CommitPrepared { xid, end_lsn, timestamp, gid, .. } => {
                Some(outcome(Ending::CommitPrepared(gid), mark(end_lsn, xid, timestamp)))
            }
            Message::RollbackPrepared { xid, rollback_end_lsn, rollback_timestamp, gid, .. } => {
                Some(outcome(Ending::RollbackPrepared(gid), mark(rollback_end_lsn, xid, rollback_timestamp)))
            }
            Message::StreamAbort { xid, subtransaction_xid, .. } => self.abort(Xid(xid), Xid(subtransaction_xid)),
            Message::Relation { relation_id, namespace, relation_name, replica_identity, columns } => {
                self.relations.insert(relation_id, describe(&namespace, &relation_name, replica_identity, &columns)?);
                None
            }
            Message::Type { .. } | Message::Origin { .. } | Message::Message { .. } => None,
            change => {
                self.stage(change, subtransaction.map_or(self.current, Xid))?;
                (self.open.bytes >= PART_BYTES).then(|| self.freeze_part())
            }
        })
    }

    fn stage(&mut self, message: Message, by: Xid) -> Result<()> {
        let Self { relations, open, .. } = self;
        let transaction = self.running.entry(self.current).or_default();
        let is_muted = transaction.muted_by == Some(by);
        let relation = |id| relations.get(&id).ok_or_else(|| Error::protocol(format!("unknown relation {id}")));
        let change = match message {
            Message::Insert { relation_id, tuple } => match relation(relation_id)? {
                Relation::Shipped(table) if !is_muted => {
                    Change::Insert { table: open.index_of(table), new: open.row(tuple) }
                }
                Relation::Journal { action, statement } => {
                    let text = |index: &usize| tuple.get_column(*index).and_then(|column| column.as_string());
                    match text(action).as_deref() {
                        Some("run") => {
                            let sql = text(statement).unwrap_or_default();
                            open.bytes += sql.len();
                            Change::Run(sql)
                        }
                        Some("mute") => {
                            transaction.muted_by = Some(by);
                            Change::Mute
                        }
                        Some("unmute") => {
                            transaction.muted_by = None;
                            Change::Unmute
                        }
                        other => return Err(Error::internal(format!("unknown order {other:?} in the journal"))),
                    }
                }
                _ => return Ok(()),
            },
            Message::Update { relation_id, old_tuple, new_tuple, .. } => match relation(relation_id)? {
                Relation::Shipped(table) if !is_muted => Change::Update {
                    table: open.index_of(table),
                    old: old_tuple.map(|old| open.row(old)),
                    new: open.row(new_tuple),
                },
                _ => return Ok(()),
            },
            Message::Delete { relation_id, old_tuple, .. } => match relation(relation_id)? {
                Relation::Shipped(table) if !is_muted => {
                    Change::Delete { table: open.index_of(table), old: open.row(old_tuple) }
                }
                _ => return Ok(()),
            },
            Message::Truncate { relation_ids, .. } => {
                let mut tables = Vec::new();
                for id in relation_ids {
                    if let Relation::Shipped(table) = relation(id)? {
                        tables.push(open.index_of(table));
                    }
                }
                if tables.is_empty() {
                    return Ok(());
                }
                Change::Truncate { tables }
            }
            other => return Err(Error::protocol(format!("unexpected replication message {other:?}"))),
        };
        transaction.has_own_changes |= by == self.current;
        if by != self.current {
            transaction.subtransactions.insert(by);
        }
        open.bytes += OVERHEAD_BYTES;
        open.changes.push((by, change));
        Ok(())
    }

    fn freeze_part(&mut self) -> Staged {
        let StagingTable { tables, changes, .. } = std::mem::take(&mut self.open);
        let transaction = self.running.entry(self.current).or_default();
        let part = transaction.parts;
        transaction.parts += 1;
        Staged::Digest(Digest { part, tables, changes, ..Digest::without_changes(self.current, Ending::More, None) })
    }

    fn finish(&mut self, ending: Ending, mark: Mark) -> Staged {
        let StagingTable { tables, changes, .. } = std::mem::take(&mut self.open);
        let Transaction { parts, has_own_changes, subtransactions, aborted, .. } =
            self.running.remove(&mark.xid).unwrap_or_default();
        if ending == Ending::Commit && parts == 0 && changes.is_empty() {
            return Staged::Reached(mark.end);
        }
        let digest = Digest { xid: mark.xid, part: parts, tables, changes, aborted, ending, mark: Some(mark) };
        if subtransactions.is_empty() && (has_own_changes || parts == 0) {
            return Staged::Digest(digest);
        }
        Staged::Unchecked { last: digest, subtransactions: subtransactions.into_iter().collect(), has_own_changes }
    }

    fn abort(&mut self, xid: Xid, subtransaction: Xid) -> Option<Staged> {
        if xid != subtransaction {
            let transaction = self.running.get_mut(&xid)?;
            transaction.aborted.extend(transaction.subtransactions.take(&subtransaction));
            return None;
        }
        let has_parts = self.running.remove(&xid)?.parts > 0;
        has_parts.then(|| Staged::Digest(Digest::without_changes(xid, Ending::Abort, None)))
    }
}

fn describe(schema: &str, name: &str, identity: u8, columns: &[ColumnInfo]) -> Result<Relation> {
    if schema == OWN_SCHEMA && name == "journal" {
        let find = |name: &str| {
            let found = columns.iter().position(|column| &*column.name == name);
            found.ok_or_else(|| Error::internal(format!("the journal has no column {name}")))
        };
        return Ok(Relation::Journal { action: find("action")?, statement: find("statement")? });
    }
    if schema == OWN_SCHEMA && !SHIPPED_OWN_TABLES.contains(&name) && !name.starts_with(LOOKUP_ENTRIES) {
        return Ok(Relation::Ignored);
    }
    let key: Vec<u16> = (0..).zip(columns).filter(|(_, column)| column.is_key()).map(|(index, _)| index).collect();
    Ok(Relation::Shipped(Arc::new(Table {
        schema: schema.to_owned(),
        name: name.to_owned(),
        columns: columns.iter().map(|column| column.name.to_string()).collect(),
        key: (identity != b'f' && !key.is_empty()).then_some(key),
    })))
}
