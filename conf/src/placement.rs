//! Where a table's rows are. The planner and the shards read it from different catalogs, and must mean the same.

use serde::Deserialize;

/// The default of the column that tags a dataset's rows with their load, as PostgreSQL prints it. An upload's session
/// has the setting on every shard, so each shard can fill that column in itself.
pub const LOAD_TAG_DEFAULT: &str = "(current_setting('kintsugi_ingest.number'::text))::integer";

/// `Column` is how the shard key's column is named: by its name, or by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement<Column> {
    /// On the home shard.
    Plain,
    /// On every shard.
    Reference,
    /// Each on the owner of its key's partition.
    Sharded { column: Column, kind: KeyKind },
}

/// The types of a shard key whose equal values hash alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyKind {
    Integer,
    Text,
    Uuid,
}
