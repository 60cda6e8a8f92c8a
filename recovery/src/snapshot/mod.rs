//! A snapshot of a shard's server, and its exact place in the shard's chain. Nothing waits for it.
//!
//! Right after the snapshot a marker is committed. Once a barrier has passed that, all that the snapshot
//! sees is in the log before the marker, and the snapshot's list of running transactions tells which of the commits
//! there it does not see. A server that is not the shard's any more cannot get the marker into the chain.

mod place;
mod relations;
mod writers;

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::digest::Xid;
use kintsugi_log::history::{Chain, Position};
use kintsugi_log::shipping::SLOT;
use kintsugi_shards::control::Parameters;
use kintsugi_shards::{Commits, Endpoint, Service, Shard, control};
use tokio::time::{Instant, sleep};
use tokio_postgres::types::Type;
use tokio_postgres::{Client, NoTls, Row};

pub use self::place::Place;
use self::place::{Survey, Visibility};
pub use self::relations::{Relation, Sink};
pub use self::writers::OpenWriters;

const POLL: Duration = Duration::from_millis(10);
/// How long the transactions that are open get to end, which spares reading the chain from further back.
const QUIET_WAIT: Duration = Duration::from_millis(500);
const CONFIRMATION_WAIT: Duration = Duration::from_secs(300);
const BLOCKING_CHECK: Duration = Duration::from_millis(100);
/// Attempts that give way to schema changes, before one makes those wait.
const POLITE_ATTEMPTS: u32 = 3;
const ATTEMPTS: u32 = 8;

/// How a snapshot keeps the tables that it has yet to read from being emptied, rewritten or altered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It locks only the table that it is reading, and fails with `40001` if a change waits for that or has come first.
    Yielding,
    /// It locks all tables from the start, as `pg_dump` does.
    Insisting,
}

/// Repeats work on a snapshot that a schema change has spoilt.
pub async fn persistently<T, F: Future<Output = Result<T>>>(mut attempt: impl FnMut(Manner) -> F) -> Result<T> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        match attempt(if attempts <= POLITE_ATTEMPTS { Manner::Yielding } else { Manner::Insisting }).await {
            Err(error) if error.code().starts_with("40") && attempts < ATTEMPTS => {
                metrics::counter!("kintsugi_snapshot_retries_total").increment(1);
                tracing::info!(%error, "taking another snapshot");
                sleep(BLOCKING_CHECK * attempts).await;
            }
            outcome => return outcome,
        }
    }
}

pub fn spoilt(why: impl std::fmt::Display) -> Error {
    Error::new(sqlstate::SERIALIZATION_FAILURE, format!("could not keep a snapshot: {why}"))
}

/// A transaction at REPEATABLE READ on a connection of its own. It writes nothing that lasts.
pub struct Snapshot {
    pub client: Client,
    endpoint: Endpoint,
    pid: i32,
    manner: Manner,
}

impl Snapshot {
    /// The snapshot is taken by the first query.
    pub async fn begin(endpoint: Endpoint, manner: Manner) -> Result<Self> {
        let client = control::connect(&endpoint, Commits::Local).await?;
        let sql = "select pg_backend_pid(), (select 'lock table ' || string_agg('only ' || relation::regclass, ', ')
            || ' in access share mode' from kintsugi.user_tables where has_storage and not is_unlogged and $1)";
        let row = one(&client, sql, &[(&(manner == Manner::Insisting), Type::BOOL)]).await?;
        let snapshot = Self { client, endpoint, pid: row.get(0), manner };
        // Shorter than deadlock_timeout, so that it is never a client's transaction that has to give way.
        let lock = row.get::<_, Option<&str>>(1).unwrap_or_default();
        let begin = "begin isolation level repeatable read; set local lock_timeout = '500ms'";
        let locked = snapshot.client.batch_execute(&format!("{begin}; {lock}; set local lock_timeout = '10s'")).await;
        locked.map_err(read_error).map(|()| snapshot)
    }

    /// Does `work`, unless it has to give way first.
    pub async fn politely<T>(&self, shard: &Shard, work: impl Future<Output = Result<T>>) -> Result<T> {
        let blocked = async {
            let sql = "select exists (select from pg_stat_activity
                where case when wait_event = 'relation' then $1 = any (pg_blocking_pids(pid)) end)";
            while !ask(shard, sql, &[(&self.pid, Type::INT4)]).await?.get::<_, bool>(0) {
                sleep(BLOCKING_CHECK).await;
            }
            Err(spoilt("a schema change is waiting for it"))
        };
        tokio::select! {
            biased;
            done = work => done,
            blocked = blocked, if self.manner == Manner::Yielding => blocked,
        }
    }
}

impl Drop for Snapshot {
    /// The driver would let a COPY run to its end, and keep its lock meanwhile.
    fn drop(&mut self) {
        let (token, endpoint) = (self.client.cancel_token(), self.endpoint.clone());
        tokio::spawn(async move { token.cancel_query_raw(endpoint.connect().await.ok()?, NoTls).await.ok() });
    }
}

/// Returns once all that has committed on a shard is in the log, whichever node ships it.
pub type Barrier = Box<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// A shard to take snapshots of.
pub struct Source {
    pub shard: Arc<Shard>,
    pub chain: Chain,
    pub barrier: Barrier,
}

impl Source {
    async fn await_log(&self) -> Result<()> {
        tokio::time::timeout(CONFIRMATION_WAIT, (self.barrier)()).await.unwrap_or_else(|_| {
            let message = format!("the commits of shard \"{}\" do not reach the log", self.shard.name);
            Err(Error::new(sqlstate::CONNECTION_FAILURE, message))
        })
    }
}

/// What it takes to find a snapshot in the chain.
pub struct Bearing<'a> {
    source: &'a Source,
    survey: Survey,
}

/// Takes a snapshot of a shard. No transaction that is still open or prepared may have a part before `resume`.
pub async fn take(source: &Source, resume: Position, manner: Manner) -> Result<(Snapshot, Bearing<'_>)> {
    let Source { shard, chain, .. } = source;
    // One whose chain has a gap is shipped, but serves only once it has an image.
    if shard.service() != Service::Serving && source.await_log().await.is_err() {
        shard.wait_until_serving().await?;
    }
    let (recent, resume) = (chain.present_end().await?, resume.max(chain.past_last_gap().await?.unwrap_or_default()));
    let from = if outlast_open_transactions(source).await? { recent.max(resume) } else { resume };
    let snapshot = Snapshot::begin(shard.endpoint(), manner).await?;
    let sql = "select pg_snapshot_xmax(seen)::text::int8, array(select pg_snapshot_xip(seen)::text::int8),
            system_identifier, d.oid, pg_postmaster_start_time()::text,
            exists (select from pg_replication_slots where slot_name = $1 and active)
        from pg_current_snapshot() seen, pg_control_system(), pg_database d where datname = current_database()";
    let seen = one(&snapshot.client, sql, &[(&SLOT, Type::TEXT)]).await?;
    // A copy of the server has its identity, and could give the marker the number of one of the original's commits.
    if !seen.get::<_, bool>(5) {
        return Err(spoilt("no node is shipping the server's commits"));
    }
    let sql = "select pg_current_xact_id()::text::int8, pg_postmaster_start_time()::text
        from kintsugi.order_replay('unmute')";
    let marker = ask(shard, sql, &[]).await?;
    if seen.get::<_, &str>(4) != marker.get::<_, &str>(1) {
        return Err(spoilt("the server has restarted"));
    }
    let xid = |wide: i64| Xid(wide as u32);
    let running = seen.get::<_, Vec<i64>>(1).into_iter().map(xid).collect();
    let visibility = Visibility { server: (seen.get(2), seen.get(3)), xmax: xid(seen.get(0)), running };
    let survey = Survey::new(visibility, xid(marker.get(0)), from, recent);
    Ok((snapshot, Bearing { source, survey }))
}

/// Whether every transaction that had written by now has ended within a moment, and its end is in the log.
async fn outlast_open_transactions(source: &Source) -> Result<bool> {
    let shard = &source.shard;
    let (writers, began) = (OpenWriters::now(shard).await?, Instant::now());
    while !writers.have_ended(shard).await? {
        if began.elapsed() >= QUIET_WAIT {
            return Ok(false);
        }
        sleep(POLL).await;
    }
    source.await_log().await.map(|()| true)
}

impl Bearing<'_> {
    pub async fn locate(mut self) -> Result<Place> {
        let chain = &self.source.chain;
        self.source.await_log().await?;
        // Read only now, so that a row which was never acknowledged is behind its seal or after the marker.
        let (end, segments) = (chain.present_end().await?, chain.segments().await?);
        let mut reader = chain.read(self.survey.from, end);
        while let Some(rows) = reader.next().await? {
            for redo in rows {
                let segment = segments.iter().find(|segment| segment.value.number == redo.position.segment);
                let server = segment.and_then(|segment| segment.value.server);
                let digests = (0..redo.count()).map(|index| redo.outline(index));
                if let Some(place) = self.survey.take(redo.position, redo.begins_stream, server, digests)? {
                    return Ok(place);
                }
            }
            tokio::task::yield_now().await;
        }
        Err(spoilt("the server is no longer the shard's"))
    }
}

/// A query that gives one row, outside any snapshot.
pub async fn ask(shard: &Shard, sql: &str, parameters: Parameters<'_>) -> Result<Row> {
    one(&*shard.control(Commits::Local).await?, sql, parameters).await
}

pub async fn one(client: &Client, sql: &str, parameters: Parameters<'_>) -> Result<Row> {
    let rows = client.query_typed(sql, parameters).await.map_err(read_error)?;
    rows.into_iter().next().ok_or_else(|| Error::internal("a shard gave no answer"))
}

/// A table that is gone, locked or not as the snapshot has it calls for another snapshot.
pub fn read_error(error: tokio_postgres::Error) -> Error {
    let error = control::error(error);
    let is_changed = ["42P01", "42703", "42809", "3F000", "55000", "55P03"].contains(&error.code());
    if is_changed { spoilt(error.message()) } else { error }
}
