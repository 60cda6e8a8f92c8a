//! Narrows a shard's changes to the rows that a move takes. No I/O.
//!
//! What cannot be narrowed fails with `40001`, and the move starts its batch again from a new snapshot.

use std::collections::HashMap;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::digest::{Change, Row, Value};
use kintsugi_shards::schema::Placement;
use kintsugi_shards::{Partition, PartitionSet};

use super::applier::Named;

pub struct Selection {
    /// By quoted name. A table that is not sharded is taken whole.
    pub tables: HashMap<String, Placement>,
    pub partitions: PartitionSet,
    pub partition_count: u16,
}

impl Selection {
    pub(super) fn filter(&self, change: Change, tables: &[Named]) -> Result<Option<Change>> {
        let takes = |table: u32, row: &Row| self.takes(&tables[table as usize], row);
        Ok(match change {
            Change::Insert { table, ref new } => takes(table, new)?.ok_or_else(unknown_key)?.then_some(change),
            Change::Delete { table, ref old } => takes(table, old)?.ok_or_else(unknown_key)?.then_some(change),
            Change::Update { table, old, new } => {
                let before = old.as_ref().map(|old| takes(table, old)).transpose()?.flatten();
                let after = takes(table, &new)?.or(before).ok_or_else(unknown_key)?;
                match (old, before.unwrap_or(after), after) {
                    (old, true, true) => Some(Change::Update { table, old, new }),
                    (Some(old), true, false) => Some(Change::Delete { table, old }),
                    (_, false, true) if !new.contains(&Value::Unchanged) => Some(Change::Insert { table, new }),
                    (_, false, false) => None,
                    _ => return Err(cannot_follow("a row with a large value changed its partition")),
                }
            }
            Change::Truncate { tables: emptied } => {
                if emptied.iter().any(|table| self.tables.contains_key(&tables[*table as usize].name)) {
                    return Err(cannot_follow("a table was truncated"));
                }
                None
            }
            Change::Run(_) => return Err(cannot_follow("the schema changed")),
            Change::Mute | Change::Unmute | Change::Generated(_) => None,
        })
    }

    /// `None` if the row does not show its shard key.
    fn takes(&self, Named { name, table }: &Named, row: &Row) -> Result<Option<bool>> {
        let (key, kind) = match self.tables.get(name) {
            Some(Placement::Sharded { column, kind }) => (column, *kind),
            whole => return Ok(Some(whole.is_some())),
        };
        let in_identity = |index: &usize| table.key.as_ref().is_none_or(|key| key.contains(&(*index as u16)));
        let index = table.columns.iter().position(|column| column == key).filter(in_identity);
        let index = index.ok_or_else(|| Error::internal(format!("the log does not carry the shard key of {name}")))?;
        let partition = match &row[index] {
            Value::Unchanged => return Ok(None),
            Value::Null => Partition::OF_NULL,
            Value::Text(text) => Partition::of_text(kind, text, self.partition_count).ok_or_else(unknown_key)?,
        };
        Ok(Some(self.partitions.contains(partition)))
    }
}

fn unknown_key() -> Error {
    cannot_follow("a change does not show its shard key")
}

fn cannot_follow(why: &str) -> Error {
    Error::new(sqlstate::SERIALIZATION_FAILURE, format!("cannot follow the source: {why}"))
}
