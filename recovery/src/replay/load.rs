//! Puts an image on a replica: the schema, then the rows on several connections, then the indexes.
//!
//! The server is marked until it has exactly what the chain has at the image's position. A load that is cut short
//! leaves the mark, and the next one starts by emptying the server (`shards/sql/loading.sql`).

use std::cmp::Reverse;
use std::pin::pin;
use std::sync::Arc;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::budget::Budget;
use kintsugi_log::history::Chain;
use kintsugi_log::{digest, failpoint};
use kintsugi_shards::{Endpoint, control};
use parking_lot::Mutex;
use tokio_postgres::Client;

use super::{Applier, Bookmark, Replay};
use crate::archive::Archive;
use crate::image::{Format, Image, Manifest, Pieces, Table, View};
use crate::schema;

/// For all of a node's replays together. Each has a few pieces in memory.
const CONNECTIONS: usize = 4;
/// A smaller table fills its indexes row by row, which costs less than building them again.
const ROWS_WORTH_DEFERRING: u64 = 1000;
const INDEX_MEMORY: &str = "256MB";

pub struct Load<'a> {
    pub archive: &'a Arc<Archive>,
    pub budget: &'a Arc<Budget>,
    pub chain: &'a Chain,
    pub image: &'a Image,
    pub note: &'a (dyn Fn(String) + Sync),
}

/// What one connection does at a time.
enum Job<'a> {
    Copy(&'a Table, Pieces),
    /// One after another, as each may change the catalog for a moment.
    Confined(Vec<&'a Table>),
    Index(String),
}

impl Load<'_> {
    /// Returns the server's new bookmark. `sentinel` is a connection to it that whoever takes it over ends first. A
    /// damaged image gives `XX001`.
    pub async fn onto(&self, endpoint: &Endpoint, sentinel: &Client) -> Result<Bookmark> {
        let (image, share) = (self.image, self.budget.share());
        let manifest = self.archive.manifest(image).await?;
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        let count = share.of(CONNECTIONS).min(processors.max(2));
        let mut lanes = try_join_all((0..count).map(|_| Applier::connect(endpoint))).await?;
        // After connecting, so that no connection of this load can outlive an eviction.
        execute(sentinel, "select kintsugi.empty_replica()").await?;
        (self.note)(format!("loading {} rows from image {}", image.size.rows, image.id));

        self.define(&mut lanes[0], sentinel, &manifest).await?;
        // An extension's script may have put rows in.
        execute(sentinel, "select kintsugi.empty_replica()").await?;
        let (copies, indexes) = plan(sentinel, &manifest, count).await?;
        let rows = self.work_off(&mut lanes, copies).await?;
        if rows != manifest.tables.iter().map(|table| table.rows).sum::<u64>() {
            return Err(Error::new(sqlstate::DATA_CORRUPTED, format!("image {} gave {rows} rows", image.id)));
        }
        failpoint::reach("load-rows-copied").await;
        (self.note)(format!("building {} indexes", indexes.len()));
        self.work_off(&mut lanes, indexes).await?;
        let mut applier = lanes.swap_remove(0);
        for view in manifest.views.iter().filter(|view| view.is_populated) {
            self.fill_view(&mut applier, view).await?;
        }
        execute(sentinel, "select kintsugi.resume_checks()").await?;
        applier.forget_tables();

        let start = Bookmark { applied: image.applied, resume: image.resume };
        start.put(sentinel).await?;
        let mut rest = Replay::whole(image.rest_of(self.chain), start, applier).within(self.budget);
        rest.advance(image.position).await?;
        failpoint::reach("load-before-done").await;
        execute(sentinel, "update kintsugi.replica set is_loading = false").await?;
        metrics::counter!("kintsugi_image_loads_total").increment(1);
        metrics::counter!("kintsugi_image_loaded_rows_total").increment(rows);
        Ok(rest.bookmark())
    }

    /// Puts the whole schema on an empty server, and no rows, only to see that it loads.
    pub async fn schema_onto(&self, endpoint: &Endpoint, sentinel: &Client) -> Result<()> {
        let manifest = self.archive.manifest(self.image).await?;
        self.define(&mut Applier::connect(endpoint).await?, sentinel, &manifest).await
    }

    /// Gives the server the image's schema, in place of any that it has.
    async fn define(&self, applier: &mut Applier, client: &Client, manifest: &Manifest) -> Result<()> {
        let order = match self.image.version {
            1 => |change: &str| format!("select kintsugi.apply_schema_change({})", quote::literal(change)),
            Image::VERSION => schema::define,
            unknown => {
                let message = format!("image {} has the unknown version {unknown}", self.image.id);
                return Err(Error::new(sqlstate::DATA_CORRUPTED, message));
            }
        };
        while client.query_one(schema::UNDEFINE, &[]).await.map_err(control::error)?.get(0) {}
        let mut pieces = pin!(self.archive.read(self.image, manifest.schema.clone()));
        while let Some(piece) = pieces.try_next().await? {
            for line in String::from_utf8_lossy(&piece).lines() {
                applier.run(order(line)).await?;
            }
        }
        Ok(())
    }

    /// Returns the number of rows that the jobs added.
    async fn work_off(&self, lanes: &mut [Applier], jobs: Vec<Job<'_>>) -> Result<u64> {
        let jobs = Mutex::new(jobs.into_iter());
        let mut workers = Vec::new();
        for lane in lanes {
            workers.push(self.work(lane, &jobs));
        }
        Ok(try_join_all(workers).await?.into_iter().sum())
    }

    async fn work(&self, lane: &mut Applier, jobs: &Mutex<std::vec::IntoIter<Job<'_>>>) -> Result<u64> {
        let mut rows = 0;
        loop {
            let Some(job) = jobs.lock().next() else { return Ok(rows) };
            match job {
                Job::Copy(table, pieces) => rows += self.copy(lane, table, pieces).await?,
                Job::Confined(tables) => {
                    for table in tables {
                        rows += self.copy(lane, table, table.pieces.clone()).await?;
                    }
                }
                Job::Index(name) => {
                    let build = format!(
                        "set local maintenance_work_mem = '{INDEX_MEMORY}'; set local kintsugi.internal = on;
                         reindex index {name}"
                    );
                    execute(lane.transaction().await?, &build).await?;
                    lane.commit().await?;
                }
            }
        }
    }

    async fn copy(&self, lane: &mut Applier, table: &Table, pieces: Pieces) -> Result<u64> {
        let pieces = self.archive.read(self.image, pieces);
        let Table { schema, name, columns, format, .. } = table.clone();
        let table = Arc::new(digest::Table { schema, name, columns, key: None });
        let rows = if format == Format::Text {
            lane.load(&table, pieces).await?
        } else {
            let [header, trailer] = [format.header(), format.trailer()].map(|bytes| stream::iter([Ok(bytes)]));
            lane.load_binary(&table, header.chain(pieces).chain(trailer)).await?
        };
        lane.commit().await.map(|()| rows)
    }

    async fn fill_view(&self, applier: &mut Applier, view: &View) -> Result<()> {
        let client = applier.transaction().await?;
        let mut chunks = pin!(self.archive.read(self.image, view.pieces.clone()));
        while let Some(chunk) = chunks.try_next().await? {
            let chunk = String::from_utf8_lossy(&chunk).into_owned();
            client.execute("select kintsugi.stage_chunk($1)", &[&chunk]).await.map_err(control::error)?;
        }
        applier.run(format!("select kintsugi.load_view({}, true)", quote::literal(&view.name))).await
    }
}

/// Readies the tables, and returns the jobs that fill them and those that then build their indexes, longest first.
async fn plan<'a>(client: &Client, manifest: &'a Manifest, lanes: usize) -> Result<(Vec<Job<'a>>, Vec<Job<'a>>)> {
    let mut tables: Vec<&Table> = manifest.tables.iter().filter(|table| table.rows > 0).collect();
    tables.sort_by_key(|table| Reverse(table.bytes));
    let (mut copies, mut confined, mut indexes) = (Vec::new(), Vec::new(), Vec::new());
    for table in tables {
        let name = table.quoted();
        let has_code = client.query_one("select kintsugi.runs_owners_code($1::text::regclass)", &[&name]).await;
        let has_code: bool = has_code.map_err(control::error)?.get(0);
        match (has_code, table.format) {
            (true, Format::Text) => confined.push(table),
            (true, Format::Binary) => return Err(Error::internal(format!("the image of {name} must be in text"))),
            (false, _) => {
                let Pieces { start, end } = table.pieces;
                let step = table.pieces.len().div_ceil(lanes).max(1);
                copies.extend((start..end).step_by(step).map(|at| Job::Copy(table, at..end.min(at + step as u32))));
            }
        }
        let defer = "select * from kintsugi.defer_upkeep($1::text::regclass, $2)";
        // From PostgreSQL 17, REINDEX has a search path of its own, under which an owning role's function may fail.
        let deferred = client.query(defer, &[&name, &(table.rows >= ROWS_WORTH_DEFERRING && !has_code)]).await;
        indexes.extend(deferred.map_err(control::error)?.iter().map(|row| Job::Index(row.get(0))));
    }
    copies.insert(0, Job::Confined(confined));
    Ok((copies, indexes))
}

async fn execute(client: &Client, sql: &str) -> Result<()> {
    client.batch_execute(sql).await.map_err(control::error)
}
