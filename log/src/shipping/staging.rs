//! Turns a server's pgoutput messages into digests. No I/O.
//!
//! At most one staging table is open, and it is frozen as a part when it reaches [`PART_BYTES`], so memory does
//! not grow with a transaction. Transactions that PostgreSQL streams before they end interleave part by part.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kintsugi_conf::{Error, Result};
use pg_walstream::protocol::{ColumnInfo, LogicalReplicationMessage as Message, LogicalReplicationParser};

use super::copies::Copies;
use super::rows::{RowChange, Tuple};
use crate::digest::{Change, DatabaseId, Digest, Ending, FrozenChanges, Lsn, Mark, Origin, Origins, Table, Xid};

pub const PROTOCOL_VERSION: u32 = 3;
pub const PART_BYTES: usize = 512 << 10;
/// What a change costs besides its rows.
const CHANGE_BYTES: usize = 8;
const LOOKUP_ENTRIES: &str = "lookup_entries_";
const OWN_SCHEMA: &str = "kintsugi";
const INGEST_SCHEMA: &str = "kintsugi_ingest";
const SHIPPED_OWN_TABLES: [&str; 2] = ["decisions", "sequence_marks"];

pub enum Staged {
    Digest(Digest<FrozenChanges>),
    /// The last part of a streamed transaction, with subtransactions that the server must be asked about. It does
    /// not report the abort of one whose changes it had spilled to disk before it streamed them.
    Unchecked {
        last: Digest<FrozenChanges>,
        subtransactions: Vec<Xid>,
        has_own_changes: bool,
    },
    /// The WAL up to here holds nothing more for the log.
    Reached(Lsn),
    /// Changes to the table with this OID follow, and only the server can say whether it is a copy.
    Unplaced(u32),
}

enum Relation {
    Shipped { table: Arc<Table>, is_own: bool },
    Journal { action: usize, statement: usize },
    Placements { relation: usize, kind: usize },
    Installation { is_home: usize },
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
    /// The subtransaction that gave the order `move`, until the order `moved`.
    moving_by: Option<Xid>,
}

#[derive(Default)]
struct StagingTable {
    tables: Vec<Arc<Table>>,
    changes: FrozenChanges,
    origins: Origins,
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

    /// Adds a change of the transaction `xid`, made by that or by a subtransaction. Returns a part if that fills it.
    fn stage(
        &mut self,
        xid: Xid,
        transaction: &mut Transaction,
        by: Xid,
        change: Change<Tuple>,
        origin: Origin,
        bytes: usize,
    ) -> Option<Staged> {
        transaction.has_own_changes |= by == xid;
        if by != xid {
            transaction.subtransactions.insert(by);
        }
        self.bytes += bytes + CHANGE_BYTES;
        // An order that a subtransaction gave may have been rolled back with it.
        let is_moving = transaction.moving_by.is_some_and(|mover| mover == xid || mover == by);
        self.origins.note(self.changes.len(), if is_moving { Origin::Move } else { origin });
        self.changes.push(by, change);
        (self.bytes >= PART_BYTES).then(|| self.freeze_part(xid, transaction))
    }

    fn freeze_part(&mut self, xid: Xid, transaction: &mut Transaction) -> Staged {
        let part = transaction.parts;
        transaction.parts += 1;
        Staged::Digest(Digest { part, ..std::mem::take(self).into_digest(xid, Ending::More, None) })
    }

    fn into_digest(self, xid: Xid, ending: Ending, mark: Option<Mark>) -> Digest<FrozenChanges> {
        let Self { tables, changes, origins, .. } = self;
        Digest {
            xid,
            part: 0,
            tables,
            changes,
            aborted: Vec::new(),
            ending,
            mark,
            database: DatabaseId::FIRST,
            origins,
        }
    }
}

pub struct Staging {
    parser: LogicalReplicationParser,
    relations: HashMap<u32, Relation>,
    running: HashMap<Xid, Transaction>,
    /// The transaction whose changes are arriving.
    current: Xid,
    is_streaming: bool,
    open: StagingTable,
    pub copies: Copies,
}

impl Staging {
    pub fn new() -> Self {
        let (relations, running, current, open, copies) = Default::default();
        let parser = LogicalReplicationParser::with_protocol_version(PROTOCOL_VERSION);
        Self { parser, relations, running, current, is_streaming: false, open, copies }
    }

    /// Whether it is in the middle of a burst of a large transaction.
    pub fn is_streaming(&self) -> bool {
        self.is_streaming
    }

    /// The transactions of which it has given parts, and no end.
    pub fn unfinished(self) -> Vec<Xid> {
        self.running.into_iter().filter(|(_, transaction)| transaction.parts > 0).map(|(xid, _)| xid).collect()
    }

    pub fn take(&mut self, message: &[u8]) -> Result<Option<Staged>> {
        match RowChange::read(message, self.is_streaming)? {
            Some(row) => self.take_row(row),
            None => self.take_other(message),
        }
    }

    fn take_other(&mut self, message: &[u8]) -> Result<Option<Staged>> {
        let parsed = self.parser.parse_wal_message(message).map_err(|error| Error::protocol(error.to_string()))?;
        let mark = |end, xid, time_micros| Mark { end: Lsn(end), xid: Xid(xid), time_micros };
        let outcome = |ending, mark: Mark| without_changes(mark.xid, ending, Some(mark));
        Ok(match parsed.message {
            Message::Begin { xid, .. } | Message::BeginPrepare { xid, .. } => {
                self.current = Xid(xid);
                None
            }
            Message::StreamStart { xid, .. } => {
                (self.current, self.is_streaming) = (Xid(xid), true);
                self.open.changes.reserve(PART_BYTES);
                None
            }
            Message::StreamStop => {
                self.is_streaming = false;
                (!self.open.changes.is_empty())
                    .then(|| self.open.freeze_part(self.current, self.running.entry(self.current).or_default()))
            }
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
                let relation = describe(&namespace, &relation_name, replica_identity, &columns)?;
                let is_unplaced = matches!(relation, Relation::Shipped { is_own: false, .. })
                    && self.copies.origin(relation_id) == Origin::Unknown;
                self.relations.insert(relation_id, relation);
                is_unplaced.then_some(Staged::Unplaced(relation_id))
            }
            Message::Type { .. } | Message::Origin { .. } | Message::Message { .. } => None,
            Message::Truncate { relation_ids, .. } => {
                self.truncate(parsed.xid.map_or(self.current, Xid), &relation_ids)?
            }
            other => return Err(Error::protocol(format!("unexpected replication message {other:?}"))),
        })
    }

    /// It is a client's if that goes for any of its tables.
    fn truncate(&mut self, by: Xid, relations: &[u32]) -> Result<Option<Staged>> {
        let (mut tables, mut origins) = (Vec::new(), Vec::new());
        for id in relations {
            if let Relation::Shipped { table, is_own } = known(&self.relations, *id)? {
                tables.push(self.open.index_of(table));
                origins.push(if *is_own { Origin::Own } else { self.copies.origin(*id) });
            }
        }
        let Some(origin) = origins.into_iter().min_by_key(|origin| *origin as u8) else { return Ok(None) };
        let transaction = self.running.entry(self.current).or_default();
        Ok(self.open.stage(self.current, transaction, by, Change::Truncate { tables }, origin, 0))
    }

    fn take_row(&mut self, row: RowChange) -> Result<Option<Staged>> {
        let (by, bytes) = (row.subtransaction.unwrap_or(self.current), row.bytes());
        let transaction = self.running.entry(self.current).or_default();
        let (change, origin) = match (known(&self.relations, row.relation)?, row.written()) {
            (Relation::Shipped { table, is_own }, _) if transaction.muted_by != Some(by) => {
                let origin = if *is_own { Origin::Own } else { self.copies.origin(row.relation) };
                (row.into_change(self.open.index_of(table)), origin)
            }
            (Relation::Journal { action, statement }, Some(order)) => match order.text(*action).as_deref() {
                Some("run") => (Change::Run(order.text(*statement).unwrap_or_default()), Origin::Own),
                Some("generated") if transaction.muted_by == Some(by) => return Ok(None),
                Some("generated") => (Change::Generated(order.text(*statement).unwrap_or_default()), Origin::Own),
                Some("mute") => {
                    transaction.muted_by = Some(by);
                    (Change::Mute, Origin::Own)
                }
                Some("unmute") => {
                    transaction.muted_by = None;
                    (Change::Unmute, Origin::Own)
                }
                Some(action @ ("move" | "moved")) => {
                    transaction.moving_by = (action == "move").then_some(by);
                    return Ok(None);
                }
                other => return Err(Error::internal(format!("unknown order {other:?} in the journal"))),
            },
            (Relation::Placements { relation, kind }, Some(placed)) => {
                let table = placed.text(*relation).and_then(|oid| oid.parse::<u32>().ok());
                self.copies.is_reference.extend(table.zip(placed.text(*kind).map(|kind| kind == "r")));
                return Ok(None);
            }
            (Relation::Installation { is_home }, Some(installed)) => {
                self.copies.is_home = Some(installed.text(*is_home).as_deref() != Some("f"));
                return Ok(None);
            }
            _ => return Ok(None),
        };
        Ok(self.open.stage(self.current, transaction, by, change, origin, bytes))
    }

    fn finish(&mut self, ending: Ending, mark: Mark) -> Staged {
        let open = std::mem::take(&mut self.open);
        let Transaction { parts, has_own_changes, subtransactions, aborted, .. } =
            self.running.remove(&mark.xid).unwrap_or_default();
        if ending == Ending::Commit && parts == 0 && open.changes.is_empty() {
            return Staged::Reached(mark.end);
        }
        let digest = Digest { part: parts, aborted, ..open.into_digest(mark.xid, ending, Some(mark)) };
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
        has_parts.then(|| without_changes(xid, Ending::Abort, None))
    }
}

fn without_changes(xid: Xid, ending: Ending, mark: Option<Mark>) -> Staged {
    Staged::Digest(StagingTable::default().into_digest(xid, ending, mark))
}

fn known(relations: &HashMap<u32, Relation>, id: u32) -> Result<&Relation> {
    relations.get(&id).ok_or_else(|| Error::protocol(format!("unknown relation {id}")))
}

/// Whether a table's rows are in the log, and so must be in an image. The view `kintsugi.replayed_tables` says the
/// same.
pub fn is_shipped(schema: &str, name: &str) -> bool {
    schema != OWN_SCHEMA || SHIPPED_OWN_TABLES.contains(&name) || name.starts_with(LOOKUP_ENTRIES)
}

fn describe(schema: &str, name: &str, identity: u8, columns: &[ColumnInfo]) -> Result<Relation> {
    if !is_shipped(schema, name) {
        let find = |column: &str| {
            let found = columns.iter().position(|it| &*it.name == column);
            found.ok_or_else(|| Error::internal(format!("kintsugi.{name} has no column {column}")))
        };
        return Ok(match name {
            "journal" => Relation::Journal { action: find("action")?, statement: find("statement")? },
            "placements" => Relation::Placements { relation: find("relation")?, kind: find("kind")? },
            "installation" => Relation::Installation { is_home: find("is_home")? },
            _ => Relation::Ignored,
        });
    }
    let key: Vec<u16> = (0..).zip(columns).filter(|(_, column)| column.is_key()).map(|(index, _)| index).collect();
    let table = Arc::new(Table {
        schema: schema.to_owned(),
        name: name.to_owned(),
        columns: columns.iter().map(|column| column.name.to_string()).collect(),
        key: (identity != b'f' && !key.is_empty()).then_some(key),
    });
    Ok(Relation::Shipped { table, is_own: [OWN_SCHEMA, INGEST_SCHEMA].contains(&schema) })
}
