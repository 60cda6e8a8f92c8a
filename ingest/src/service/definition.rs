//! A dataset's table as it is registered, and the SQL that makes and later finishes it.

use kintsugi_conf::{LOAD_TAG_DEFAULT, Result, quote};
use serde::{Deserialize, Serialize};

use super::{Session, invalid};

/// The last column of a table until it is published: the number of the row's super-transaction.
pub const TAG: &str = "kintsugi_transaction";
pub const TAG_SETTING: &str = "kintsugi_ingest.number";
const NAME_BYTES: usize = 63;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    pub name: String,
    pub placement: Placement,
    #[serde(default)]
    pub key: Option<String>,
    columns: Vec<Column>,
    #[serde(default)]
    primary_key: Vec<String>,
    #[serde(default)]
    indexes: Vec<Index>,
    #[serde(default)]
    lookups: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Placement {
    Sharded,
    Reference,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Column {
    name: String,
    #[serde(rename = "type")]
    type_name: String,
    #[serde(default)]
    not_null: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Index {
    columns: Vec<String>,
    #[serde(default)]
    unique: bool,
}

impl Definition {
    pub(super) async fn create(&self, sql: &mut Session, schema: &str) -> Result<()> {
        check_name(&self.name)?;
        if self.key.is_some() != (self.placement == Placement::Sharded) {
            return Err(invalid("a sharded table needs a key, and a reference table has none"));
        }
        if self.columns.is_empty() || self.indexes.iter().any(|index| index.columns.is_empty()) {
            return Err(invalid("a table needs a column, and so does an index"));
        }
        let mut columns = Vec::new();
        for Column { name, type_name, not_null } in &self.columns {
            check_name(name)?;
            // What passes is a type's name and nothing more, but it may end in a comment.
            let checked = sql.run("select $1::pg_catalog.text::pg_catalog.regtype", &[type_name]).await;
            checked.map_err(|error| invalid(format!("the type of column \"{name}\" is wrong: {}", error.message())))?;
            let rule = if *not_null || self.primary_key.contains(name) { "not null" } else { "" };
            columns.push(format!("{} {type_name}\n{rule}", quote::identifier(name)));
        }
        let table = quote::qualified(schema, &self.name);
        let tag = format!("{TAG} int not null default {LOAD_TAG_DEFAULT}");
        sql.run(&format!("create table {table} ({}, {tag})", columns.join(", ")), &[]).await?;
        match &self.key {
            Some(key) => sql.run("select kintsugi.shard_table($1::text::regclass, $2)", &[&table, key]).await?,
            None => sql.run("select kintsugi.reference_table($1::text::regclass)", &[&table]).await?,
        };
        // An index that cannot be built should fail now, and not after the load.
        sql.batch("savepoint rehearsal").await?;
        self.finish(sql, schema).await?;
        sql.batch("rollback to rehearsal").await.map(drop)
    }

    pub(super) async fn finish(&self, sql: &mut Session, schema: &str) -> Result<()> {
        let table = quote::qualified(schema, &self.name);
        sql.run(&format!("alter table {table} drop {TAG}"), &[]).await?;
        if !self.primary_key.is_empty() {
            // As a statement of its own, it is built on all shards at once.
            let key = quote::identifiers(&self.primary_key);
            sql.run(&format!("alter table {table} add primary key ({key})"), &[]).await?;
        }
        for Index { columns, unique } in &self.indexes {
            let unique = if *unique { "unique" } else { "" };
            sql.run(&format!("create {unique} index on {table} ({})", quote::identifiers(columns)), &[]).await?;
        }
        for column in &self.lookups {
            sql.run("select kintsugi.add_lookup($1::text::regclass, $2)", &[&table, column]).await?;
        }
        Ok(())
    }
}

/// PostgreSQL would cut a longer one short.
pub fn check_name(name: &str) -> Result<()> {
    let is_fit = (1..=NAME_BYTES).contains(&name.len());
    is_fit.then_some(()).ok_or_else(|| invalid(format!("a name must have 1 to {NAME_BYTES} bytes")))
}
