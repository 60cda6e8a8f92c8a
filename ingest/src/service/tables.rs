//! What a loader asks of a table, live or in a dataset: its columns, and where its rows belong.

use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result, quote, sqlstate};
use serde::{Deserialize, Serialize};

use super::definition::TAG;
use super::{Dataset, Ingest, Session, invalid, is_installed};
use crate::field;
use crate::files::Column;

/// A domain has the output function and the category of its base type.
const DESCRIBE: &str = "
select pg_catalog.format('%I.%I', n.nspname, c.relname) as name,
    array(select pg_catalog.json_build_object('name', a.attname, 'kind', case
            when t.typoutput::text in ('int2out', 'int4out', 'int8out') then 'integer'
            when t.typoutput::text in ('numeric_out', 'float4out', 'float8out', 'cash_out') then 'number'
            when t.typoutput::text in ('date_out', 'timestamp_out', 'timestamptz_out') then 'date'
            when t.typcategory = 'S' then 'text' else 'other' end)
        from pg_catalog.pg_attribute a join pg_catalog.pg_type t on t.oid = a.atttypid
        where a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped and a.attgenerated = ''
        order by a.attnum) as columns,
    (select coalesce(pg_catalog.json_object_agg(k.conname, array(select attname from pg_catalog.pg_attribute
            where attrelid = c.oid and attnum = any (k.conkey) order by attnum)), '{}')
        from pg_catalog.pg_constraint k where k.conrelid = c.oid) as constraints,
    (select pg_catalog.format_type(atttypid, null) from pg_catalog.pg_attribute
        where attrelid = c.oid and attname = coalesce(nullif($2, ''), (select key_column from kintsugi.tables placed
            where (placed.schema, placed.name) = (n.nspname, c.relname)))) as key_type,
    pg_catalog.has_any_column_privilege(c.oid, 'insert') as may_insert
from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
where c.oid = pg_catalog.to_regclass($1)";

#[derive(Debug, Serialize, Deserialize)]
pub struct Description {
    /// As an upload names it.
    pub name: String,
    /// The unpublished one that it is in.
    pub dataset: Option<String>,
    /// Those that can be loaded.
    pub columns: Vec<Column>,
    /// Of the shard key.
    key_type: Option<String>,
    #[serde(default, skip_serializing)]
    constraints: BTreeMap<String, Vec<String>>,
    #[serde(default, skip_serializing)]
    pub(super) may_insert: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Location {
    partition: u16,
    shard: String,
}

impl Description {
    /// `name` is read as SQL reads it.
    pub(super) async fn live(sql: &mut Session, name: &str) -> Result<Self> {
        sql.rows(DESCRIBE, &[name, ""]).await?.pop().ok_or_else(|| missing(name))
    }

    /// `key` is needed only for the key's type, as `kintsugi.tables` does not show the table.
    pub(super) async fn staged(sql: &mut Session, schema: &str, name: &str, key: Option<&str>) -> Result<Self> {
        let found: Option<Self> =
            sql.rows(DESCRIBE, &[&quote::qualified(schema, name), key.unwrap_or_default()]).await?.pop();
        let mut table = found.ok_or_else(|| missing(name))?;
        table.columns.retain(|column| column.name != TAG);
        Ok(table)
    }

    async fn find(sql: &mut Session, name: &str) -> Result<Self> {
        let parts = sql.run("select pg_catalog.unnest(pg_catalog.parse_ident($1))", &[name]).await?.values;
        if let [schema, table] = &parts[..]
            && is_installed(sql).await?
            && let Some(dataset) = Dataset::find(sql, schema).await?.filter(|dataset| !dataset.is_published())
        {
            let key = dataset.tables.iter().find(|other| other.name == *table).and_then(|table| table.key.as_deref());
            let found = Self::staged(sql, &dataset.id.schema(), table, key).await?;
            return Ok(Self { name: table.clone(), dataset: Some(dataset.name), ..found });
        }
        Self::live(sql, name).await
    }
}

impl Ingest {
    pub async fn table(&self, role: &str, name: &str) -> Result<Description> {
        Description::find(&mut self.session(role).await?, name).await
    }

    pub async fn partitions(&self, role: &str) -> Result<Vec<Location>> {
        self.session(role).await?.rows("select id as partition, shard from kintsugi.partitions order by id", &[]).await
    }

    pub async fn partition(&self, role: &str, id: u16) -> Result<Location> {
        let missing = || Error::new(sqlstate::UNDEFINED_OBJECT, format!("partition {id} does not exist"));
        self.partitions(role).await?.into_iter().find(|placement| placement.partition == id).ok_or_else(missing)
    }

    /// Where a table's rows with this key are. A key of `None` is NULL.
    pub async fn placement(&self, role: &str, table: &str, key: Option<&str>) -> Result<Location> {
        let mut sql = self.session(role).await?;
        let key_type = Description::find(&mut sql, table).await?.key_type;
        let key_type = key_type.ok_or_else(|| invalid(format!("the table {table} is not sharded")))?;
        let key = key.map_or("null".to_owned(), quote::literal);
        let query = format!(
            "select id as partition, shard from kintsugi.partitions where id = kintsugi.partition_of({key}::{key_type})"
        );
        sql.rows(&query, &[]).await?.pop().ok_or_else(|| Error::internal("a key has no partition"))
    }
}

/// Gives an error about a row the fields for its line and column, as far as PostgreSQL's words tell them.
pub fn locate(error: Error, table: Option<&Description>) -> Error {
    let context = error.field(b'W').and_then(|context| context.lines().find(|line| line.starts_with("COPY ")));
    let place = context.and_then(|context| context.split_once(", line ")).map(|(_, rest)| {
        let (line, rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        (line.to_owned(), rest.strip_prefix(", column ").map(|rest| rest.split(": ").next().unwrap_or(rest).to_owned()))
    });
    let (line, column) = place.unzip();
    let constrained = table.zip(error.field(b'n')).and_then(|(table, name)| table.constraints.get(name));
    let keyed = error.field(b'D').and_then(|detail| detail.strip_prefix("Key (")?.split_once(")=("));
    let column = column
        .flatten()
        .or_else(|| error.field(field::COLUMN).map(str::to_owned))
        .or_else(|| keyed.map(|(columns, _)| columns.replace('"', "")))
        .or_else(|| constrained.filter(|columns| !columns.is_empty()).map(|columns| columns.join(", ")));
    let fields = [(field::LINE, line), (field::COLUMN, column)];
    fields
        .into_iter()
        .fold(error, |error, (field, text)| text.into_iter().fold(error, |error, text| error.with(field, text)))
}

pub fn missing(name: &str) -> Error {
    Error::new(sqlstate::UNDEFINED_TABLE, format!("table {name} does not exist"))
}
