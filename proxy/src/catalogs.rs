//! One state of the catalog with all that is cached under it, and reading the next state from the home shard.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use kintsugi_conf::{Result, TableUse};
use kintsugi_planner::catalog::{self, Update};
use kintsugi_planner::{Catalog, Planner, Scope, Touched};
use kintsugi_shards::{Backend, ShardId, control};
use tokio_postgres::Client;

use crate::types::TypeMaps;

/// For tests: every catalog that is updated is also read whole, and must be the same.
static IS_CHECKED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("KINTSUGI_CHECK_CATALOG").is_some());
static NEXT_GENERATION: AtomicU64 = AtomicU64::new(0);

pub struct Schema {
    pub generation: u64,
    pub origin: Origin,
    pub planner: Planner,
    pub type_maps: TypeMaps,
    /// If the origin is a stand-in: the OIDs that its tables have on the home shard, as far as the node has known them.
    home_oids: HashMap<u32, u32>,
}

/// The catalog with a transaction's own changes.
#[derive(Clone)]
pub struct OwnSchema {
    pub schema: Arc<Schema>,
    /// The generation of the node's catalog that it was made from.
    pub base: u64,
    /// It is what the node would read after the commit. One from an old snapshot or through another encoding may not be.
    pub is_exact: bool,
}

/// The server whose OIDs a catalog has. One that has been down may have been rebuilt, with other OIDs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    pub home: ShardId,
    pub run: u64,
    /// That is another shard, as the home shard was out.
    pub is_stand_in: bool,
}

/// A connection to the home shard.
pub enum Reader<'a> {
    /// It sees what is committed.
    Control(&'a Client),
    /// It sees its transaction's changes too.
    Session(&'a mut Backend),
}

impl Schema {
    fn new(origin: Origin, catalog: Catalog, type_maps: TypeMaps, before: Option<&Self>) -> Arc<Self> {
        let generation = NEXT_GENERATION.fetch_add(1, Ordering::Relaxed);
        let home_oids = before.filter(|_| origin.is_stand_in).into_iter().flat_map(|before| {
            catalog.tables().filter_map(move |table| {
                let known = before.planner.catalog().resolve(Some(&table.schema), &table.name, &Scope::default())?;
                Some((table.oid, before.home_oid(known.oid)))
            })
        });
        Arc::new(Self { generation, origin, home_oids: home_oids.collect(), planner: Planner::new(catalog), type_maps })
    }

    /// That by which the nodes' queues and fences know a table.
    pub fn home_oid(&self, table: u32) -> u32 {
        if self.origin.is_stand_in { self.home_oids.get(&table).copied().unwrap_or(TableUse::ANY) } else { table }
    }

    /// The state after a change to `before`, and all that has turned out to be touched.
    pub async fn read(
        mut from: Reader<'_>,
        origin: Origin,
        before: Option<&Self>,
        touched: &Touched,
    ) -> Result<(Arc<Self>, Touched)> {
        let mut update = match before.filter(|before| before.origin == origin) {
            Some(before) => Update::new(before.planner.catalog(), touched.clone()),
            None => Update::new(&Catalog::default(), Touched::Everything),
        };
        while let Some(query) = update.query() {
            update.take(&from.value(&query).await?)?;
        }
        let (catalog, touched) = update.finish();
        if *IS_CHECKED && touched != Touched::Everything {
            let difference = catalog.difference(&Catalog::from_json(&from.value(catalog::QUERY).await?)?);
            assert_eq!(difference, None, "the updated catalog and the whole one, after {touched:?}");
        }
        let type_maps = before.map(|before| before.type_maps.after(&touched)).unwrap_or_default();
        Ok((Self::new(origin, catalog, type_maps, before), touched))
    }

    /// The state after a change whose catalog has been read already, as that of `later`.
    pub fn with_catalog_of(&self, later: &Self, touched: &Touched) -> Arc<Self> {
        Self::new(later.origin, later.planner.catalog().clone(), self.type_maps.after(touched), Some(self))
    }
}

impl Reader<'_> {
    async fn value(&mut self, query: &str) -> Result<String> {
        match self {
            Self::Control(client) => {
                let rows = client.query_typed(query, &[]).await.map_err(control::error)?;
                Ok(rows.first().map(|row| row.get(0)).unwrap_or_default())
            }
            Self::Session(backend) => {
                // Printing a view locks its tables, and the rollback lets go of them.
                let sql = format!("SAVEPOINT kintsugi; {query}; ROLLBACK TO kintsugi; RELEASE kintsugi");
                Ok(backend.batch(&sql).await?.value().unwrap_or_default().to_owned())
            }
        }
    }
}
