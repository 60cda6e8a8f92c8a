//! A dataset from its registration until it is published or deleted.

use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::failpoint;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::definition::{self, TAG};
use super::{Definition, Ingest, Session, check_owner, conflict, invalid, is_installed, tables};
use crate::field;

const LISTED: usize = 1000;
const SELECT: &str = "select d.id, d.name, d.owner, d.owner = current_user as is_own, d.tables, d.registered_at, \
    d.published_at, case when d.published_at is null then 'unpublished' else 'published' end as state, t.* \
    from kintsugi_ingest.datasets d, lateral ( \
        select coalesce(sum(rows) filter (where state = 'committed'), 0) as rows, \
            count(*) filter (where state = 'started') as open_transactions \
        from kintsugi_ingest.transactions where dataset = d.id) t";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DatasetId(pub Uuid);

impl DatasetId {
    /// Where its tables are until it is published.
    pub fn schema(self) -> String {
        format!("kintsugi_dataset_{}", self.0.simple())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Dataset {
    #[serde(skip_serializing)]
    pub(super) id: DatasetId,
    pub(super) name: String,
    owner: String,
    #[serde(skip_serializing)]
    is_own: bool,
    state: String,
    pub(super) tables: Vec<Definition>,
    /// Those of committed super-transactions.
    rows: u64,
    open_transactions: u64,
    registered_at: String,
    published_at: Option<String>,
}

impl Dataset {
    /// A name can be used again once its schema is gone, and then means the newest.
    pub(super) async fn find(sql: &mut Session, name: &str) -> Result<Option<Self>> {
        Ok(sql.rows(&format!("{SELECT} where d.name = $1 order by d.published_at desc limit 1"), &[name]).await?.pop())
    }

    async fn read(sql: &mut Session, name: &str) -> Result<Self> {
        Self::find(sql, name).await?.ok_or_else(|| missing(name))
    }

    /// Keeps every other call from changing it, once those that are doing so have ended.
    pub(super) async fn lock(sql: &mut Session, name: &str) -> Result<Self> {
        let lock = "select from kintsugi_ingest.datasets where name = $1 and published_at is null for no key update";
        sql.run(lock, &[name]).await?;
        let dataset = Self::read(sql, name).await?;
        if dataset.is_published() {
            return Err(conflict("dataset_published", format!("the dataset \"{name}\" is published"))
                .with_hint("Its tables are live now: change them in SQL, or begin a super-transaction on them."));
        }
        Ok(dataset)
    }

    /// The same for a change of its schema.
    async fn lock_idle(sql: &mut Session, name: &str) -> Result<Self> {
        wait_for_moves(sql).await?;
        let dataset = Self::lock(sql, name).await?;
        if dataset.open_transactions > 0 {
            let message = format!("the dataset \"{name}\" has {} open super-transactions", dataset.open_transactions);
            return Err(conflict("transactions_open", message).with_hint("Commit or abort them first."));
        }
        Ok(dataset)
    }

    pub(super) fn is_published(&self) -> bool {
        self.published_at.is_some()
    }

    pub(super) fn check_owner(&self) -> Result<()> {
        check_owner(self.is_own, &self.owner)
    }

    async fn save_tables(&self, sql: &mut Session) -> Result<()> {
        let tables = serde_json::to_string(&self.tables).expect("plain data serializes");
        let update = "update kintsugi_ingest.datasets set tables = $2 where id = $1";
        sql.run(update, &[&self.id.0.to_string(), &tables]).await.map(drop)
    }

    async fn publish(&self, sql: &mut Session) -> Result<()> {
        let (id, schema) = (self.id.0.to_string(), self.id.schema());
        check_name_is_free(sql, &self.name).await?;
        let failed = "select pg_catalog.array_agg(number) from kintsugi_ingest.transactions \
            where dataset = $1 and state <> 'committed' and uploads > 0";
        let failed = sql.run(failed, &[&id]).await?.values.pop();
        for definition in &self.tables {
            let table = quote::qualified(&schema, &definition.name);
            // An upload may be in doubt on some shard, where the sweeper did not see its rows.
            sql.run(&format!("lock {table}"), &[]).await?;
            if let Some(numbers) = &failed {
                sql.run(&format!("delete from {table} where {TAG} = any ($1::int[])"), &[numbers]).await?;
            }
            definition.finish(sql, &schema).await.map_err(|error| tables::locate(error, None))?;
        }
        sql.run(&format!("alter schema {schema} rename to {}", quote::identifier(&self.name)), &[]).await?;
        sql.run("update kintsugi_ingest.datasets set published_at = clock_timestamp() where id = $1", &[&id]).await?;
        failpoint::reach("ingest-before-publish").await;
        Ok(())
    }
}

impl Ingest {
    pub async fn datasets(&self, role: &str) -> Result<Vec<Dataset>> {
        let mut sql = self.session(role).await?;
        if !is_installed(&mut sql).await? {
            return Ok(Vec::new());
        }
        sql.sound_rows(&format!("{SELECT} order by d.registered_at desc limit {LISTED}"), &[]).await
    }

    pub async fn dataset(&self, role: &str, name: &str) -> Result<Dataset> {
        Dataset::read(&mut self.open(role, || missing(name)).await?, name).await
    }

    pub async fn register(&self, role: &str, name: &str) -> Result<Dataset> {
        definition::check_name(name)?;
        if ["pg_", "kintsugi_dataset_"].iter().any(|prefix| name.starts_with(prefix)) {
            return Err(invalid(format!("the name \"{name}\" is reserved")));
        }
        let (mut sql, id) = (self.open_to_create(role).await?, DatasetId(Uuid::new_v4()));
        let registered = async {
            check_name_is_free(&mut sql, name).await?;
            sql.run(&format!("create schema {}", id.schema()), &[]).await?;
            let insert = "insert into kintsugi_ingest.datasets (id, owner, name) values ($1, current_user, $2) \
                on conflict do nothing";
            if sql.run(insert, &[&id.0.to_string(), name]).await?.count == 0 {
                return Err(conflict("dataset_exists", format!("the dataset \"{name}\" is registered already")));
            }
            Dataset::read(&mut sql, name).await
        };
        let registered = registered.await;
        sql.end(registered).await
    }

    /// With its rows and its super-transactions, of which none may be open.
    pub async fn delete_dataset(&self, role: &str, name: &str) -> Result<()> {
        self.change(role, name, async |sql, dataset| {
            sql.run("delete from kintsugi_ingest.datasets where id = $1", &[&dataset.id.0.to_string()]).await?;
            sql.run(&format!("drop schema if exists {} cascade", dataset.id.schema()), &[]).await.map(drop)
        })
        .await
    }

    pub async fn add_table(&self, role: &str, name: &str, table: Definition) -> Result<Definition> {
        self.change(role, name, async |sql, mut dataset| {
            dataset.check_owner()?;
            if dataset.tables.iter().any(|other| other.name == table.name) {
                return Err(conflict("table_exists", format!("the dataset has a table \"{}\" already", table.name)));
            }
            table.create(sql, &dataset.id.schema()).await?;
            dataset.tables.push(table.clone());
            dataset.save_tables(sql).await.map(|()| table)
        })
        .await
    }

    pub async fn delete_table(&self, role: &str, name: &str, table: &str) -> Result<()> {
        self.change(role, name, async |sql, mut dataset| {
            dataset.check_owner()?;
            let place = dataset.tables.iter().position(|other| other.name == table);
            dataset.tables.remove(place.ok_or_else(|| tables::missing(table))?);
            sql.run(&format!("drop table if exists {}", quote::qualified(&dataset.id.schema(), table)), &[]).await?;
            let forget = "with gone as (delete from kintsugi_ingest.uploads u using kintsugi_ingest.transactions t \
                    where t.id = u.transaction and t.dataset = $1 and u.request ->> 'table' = $2 returning u.*) \
                update kintsugi_ingest.transactions t set rows = t.rows - g.rows, bytes = t.bytes - g.bytes \
                from (select transaction, sum(rows) as rows, sum(bytes) as bytes from gone group by 1) g \
                where t.id = g.transaction";
            sql.run(forget, &[&dataset.id.0.to_string(), table]).await?;
            dataset.save_tables(sql).await
        })
        .await
    }

    pub async fn publish(&self, role: &str, name: &str) -> Result<Dataset> {
        let published = self.change(role, name, async |sql, dataset| {
            dataset.check_owner()?;
            dataset.publish(sql).await?;
            Dataset::read(sql, name).await
        });
        let dataset = published.await?;
        metrics::counter!("kintsugi_ingest_published_total").increment(1);
        // Plans go by the sizes of tables. It is published whether or not this works.
        let tables: Vec<String> = dataset.tables.iter().map(|table| quote::qualified(name, &table.name)).collect();
        if let (false, Ok(mut sql)) = (tables.is_empty(), self.session(role).await) {
            let _ = sql.batch(&format!("analyze {}", tables.join(", "))).await;
        }
        Ok(dataset)
    }

    async fn change<T>(
        &self,
        role: &str,
        name: &str,
        work: impl AsyncFnOnce(&mut Session, Dataset) -> Result<T>,
    ) -> Result<T> {
        let mut sql = self.open(role, || missing(name)).await?;
        let result = match Dataset::lock_idle(&mut sql, name).await {
            Ok(dataset) => work(&mut sql, dataset).await,
            Err(error) => Err(error),
        };
        sql.end(result).await
    }
}

/// A schema change waits for a move's batch, which must not then be waiting for a row lock of the same transaction.
async fn wait_for_moves(sql: &mut Session) -> Result<()> {
    sql.batch("lock kintsugi_ingest.chunks in access share mode").await.map(drop)
}

async fn check_name_is_free(sql: &mut Session, name: &str) -> Result<()> {
    if sql.run("select from pg_catalog.pg_namespace where nspname = $1", &[name]).await?.count == 0 {
        return Ok(());
    }
    Err(Error::new("42P06", format!("schema \"{name}\" already exists")).with(field::CAUSE, "schema_exists"))
}

pub fn missing(name: &str) -> Error {
    Error::new(sqlstate::UNDEFINED_OBJECT, format!("dataset \"{name}\" does not exist"))
}
