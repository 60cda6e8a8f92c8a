//! The schema `kintsugi` on a shard: installing it, and the calls that the node makes on its own connections.
//!
//! The work is done by the SQL in `shards/sql/`. Every call here needs a superuser's connection that is not in a
//! transaction, and may be repeated after a failure. Only [`hand_over_home`] writes anything that belongs in the log;
//! the others never wait for it.

mod dump;
mod install;
mod owners;

use kintsugi_conf::{KeyKind, Result, quote};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row};

pub use self::dump::dump;
pub use self::install::{VERSION, install, upgrade};
pub use self::owners::{copy_rows, insert_copy_text};
use crate::control::error;
use crate::{PartitionSet, ShardId};

/// A table that stores rows itself: an ordinary table or a leaf of a partitioned one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub schema: String,
    pub name: String,
    pub placement: Placement,
    /// Only a plain table can be unlogged.
    pub is_unlogged: bool,
    /// In order, without generated columns.
    pub columns: Vec<String>,
    /// A superuser must not write to it, or read it with a query, but through `shards/sql/owners.sql`.
    pub runs_owners_code: bool,
}

/// The shard key is a column's name.
pub type Placement = kintsugi_conf::Placement<String>;

impl Table {
    /// Quoted and qualified. Write `ONLY` before it, as it may have children.
    pub fn quoted_name(&self) -> String {
        quote::qualified(&self.schema, &self.name)
    }

    fn from_row(row: &Row) -> Self {
        let sharded = |kind| Placement::Sharded { column: row.get("key_column"), kind };
        let placement = match row.get("placement") {
            "plain" => Placement::Plain,
            "reference" => Placement::Reference,
            "text" | "varchar" => sharded(KeyKind::Text),
            "uuid" => sharded(KeyKind::Uuid),
            _ => sharded(KeyKind::Integer),
        };
        let (schema, name) = (row.get("schema"), row.get("name"));
        let (is_unlogged, runs_owners_code) = (row.get("is_unlogged"), row.get("runs_owners_code"));
        Self { schema, name, placement, is_unlogged, columns: row.get("columns"), runs_owners_code }
    }
}

/// The users' tables that store rows, apart from temporary ones, and the entries of their lookups. By schema and name.
pub async fn tables(client: &Client) -> Result<Vec<Table>> {
    const LIST: &str = "
        select n.nspname::text as schema, t.name::text, t.is_unlogged, k.attname::text as key_column,
            case t.kind when 'p' then 'plain' when 'r' then 'reference' else y.typname::text end as placement,
            kintsugi.stored_columns(t.relation) as columns, kintsugi.runs_owners_code(t.relation)
        from kintsugi.user_tables t
        join pg_namespace n on n.oid = t.namespace
        left join pg_attribute k on (k.attrelid, k.attnum) = (t.relation, t.key_column)
        left join pg_type y on y.oid = k.atttypid
        where t.has_storage
        union all
        select 'kintsugi', entries, false, 'value', value_type, '{value, partition}', false from kintsugi.lookup_details
        order by 1, 2";
    Ok(client.query(LIST, &[]).await.map_err(error)?.iter().map(Table::from_row).collect())
}

/// Tells the guard triggers which partitions this shard owns.
pub async fn set_ownership(client: &Client, owned: &PartitionSet) -> Result<()> {
    run(client, "select kintsugi.set_ownership($1::text::int[])", &[&owned.to_array()]).await
}

/// Moves every sequence past its mark. For the home shard, after a crash or a rebuild and before it serves.
pub async fn restore_sequences(client: &Client) -> Result<()> {
    run(client, "select kintsugi.restore_sequences()", &[]).await
}

/// Lets the shard's sequences run if it is the home shard, and otherwise keeps them clear of the home shard's
/// values. Call it before a shard serves, and on the old home shard before writes go on after a hand-over.
pub async fn set_sequence_role(client: &Client, shard: ShardId, is_home: bool) -> Result<()> {
    run(client, "select kintsugi.set_sequence_role($1, $2)", &[&i32::from(shard.0), &is_home]).await
}

/// Gives `to` the exact sequence values of `from`, with marks in its log, and the rows of its materialized views.
/// Call it while writes are held and `to` has all the plain rows. It leaves `from` as it is.
pub async fn hand_over_home(from: &Client, to: &Client) -> Result<()> {
    const VIEWS: &str = "select oid::regclass::text, relispopulated, \
        pg_relation_size(oid) / current_setting('block_size')::int from pg_class where relkind = 'm'";
    for view in from.query(VIEWS, &[]).await.map_err(error)? {
        copy_view(from, to, view.get(0), view.get(1), view.get(2)).await?;
    }
    let state = from.query_one("select kintsugi.home_state()::text", &[]).await.map_err(error)?;
    run(to, "select kintsugi.take_home($1::text::jsonb)", &[&state.get::<_, &str>(0)]).await
}

async fn copy_view(from: &Client, to: &Client, name: &str, is_populated: bool, pages: i64) -> Result<()> {
    const CHUNK_PAGES: i64 = 32;
    run(to, "select kintsugi.drop_staged_chunks()", &[]).await?;
    for first in (0..if is_populated { pages } else { 0 }).step_by(CHUNK_PAGES as usize) {
        let read = "select kintsugi.view_chunk($1::text::regclass, $2, $3)";
        let row = from.query_one(read, &[&name, &first, &CHUNK_PAGES]).await.map_err(error)?;
        if let Some(chunk) = row.get::<_, Option<&str>>(0) {
            run(to, "select kintsugi.stage_chunk($1), kintsugi.commit_locally()", &[&chunk]).await?;
        }
    }
    let load = "select kintsugi.load_view($1::text::regclass, $2), kintsugi.journal_view($1::text::regclass)";
    run(to, load, &[&name, &is_populated]).await
}

async fn run(client: &Client, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<()> {
    client.execute(sql, parameters).await.map(drop).map_err(error)
}
