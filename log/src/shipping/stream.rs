//! Follows the shipping of one server, from the node that supervises it, and waits for its commits to be logged.
//!
//! It ships nothing itself. Every call fails once the run of the server that it stands for has ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::{FutureExt, TryFutureExt};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::control::Parameters;
use kintsugi_shards::{Commits, Shard, control};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_postgres::{Client, Row};

use super::{Run, SLOT};
use crate::digest::Lsn;
use crate::history::Position;

const SLOT_POLL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub confirmed: Lsn,
    pub position: Position,
    /// When the append or the hand-over in flight began.
    pub appending_since: Option<Instant>,
}

/// The leader's view of one unbroken run of a server, whichever nodes ship from it. Once it has ended, nothing that was
/// done on that server since the last barrier is sure to last.
#[derive(Clone)]
pub struct Stream {
    pub shard: Arc<Shard>,
    pub run: Run,
    progress: watch::Receiver<Progress>,
    /// A connection that every later leader ends before it serves.
    sentinel: Arc<Client>,
}

impl Stream {
    /// It ends when `progress` is closed.
    pub fn new(shard: Arc<Shard>, run: Run, sentinel: Client, progress: watch::Receiver<Progress>) -> Self {
        Self { shard, run, progress, sentinel: Arc::new(sentinel) }
    }

    pub fn progress(&self) -> Progress {
        *self.progress.borrow()
    }

    /// Drops `work` if the stream ends first. A server that has fallen silent may never answer it.
    pub async fn unless_ended<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut progress = self.progress.clone();
        tokio::select! {
            biased;
            done = Box::pin(work) => done,
            _ = progress.wait_for(|_| false).map(drop) => Err(self.ended()),
        }
    }

    fn ended(&self) -> Error {
        Error::new(sqlstate::CONNECTION_FAILURE, format!("shard \"{}\" went down", self.shard.name))
    }

    /// When each backend of the server began, by process id. It shows what [`Stream::ping`] does.
    pub async fn backends(&self) -> Result<HashMap<i32, SystemTime>> {
        let sql = "select pid, backend_start from pg_stat_activity where backend_start is not null";
        let rows = self.unless_ended(self.sentinel.query_typed(sql, &[]).map_err(control::error)).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
    }

    /// Shows that this node still had the server just now, so that whoever takes over will evict every connection
    /// that was made before.
    pub async fn ping(&self) -> Result<()> {
        self.unless_ended(self.sentinel.batch_execute("").map_err(control::error)).await
    }

    /// The bytes of WAL that the server has and that are not known to be logged.
    pub async fn lag_bytes(&self) -> Result<u64> {
        let sql = "select (pg_current_wal_flush_lsn() - '0/0')::int8";
        let rows = self.unless_ended(self.sentinel.query_typed(sql, &[]).map_err(control::error)).await?;
        Ok((rows[0].get::<_, i64>(0) as u64).saturating_sub(self.progress().confirmed.0))
    }

    /// Ends the connection of whoever ships from the server.
    pub async fn free_slot(&self) -> Result<()> {
        let sql = "select pg_terminate_backend(active_pid) from pg_replication_slots where slot_name = $1 and active";
        // Again and again, since the first signal leaves it writing its last words to a shipper that may be frozen.
        while self.unless_ended(self.sentinel.execute(sql, &[&SLOT]).map_err(control::error)).await? > 0 {
            tokio::time::sleep(SLOT_POLL).await;
        }
        Ok(())
    }

    /// A connection for work that only the leader may do: it ends before another leader serves. Its commits do
    /// not wait for the log.
    pub async fn connect(&self) -> Result<Client> {
        let client = control::connect(&self.shard.endpoint(), Commits::Local).await?;
        self.ping().await.map(|()| client)
    }

    /// On a pooled connection whose commits do not wait for the log.
    pub async fn query(&self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.unless_ended(self.shard.query(Commits::Local, sql, parameters)).await
    }

    /// Waits until all that has committed on the server is in the log, and returns a position past it.
    pub async fn barrier(&self) -> Result<Position> {
        // A commit of our own, since the server ships only WAL that has been flushed in whole records.
        let sql = "select (pg_logical_emit_message(true, 'kintsugi', '') - '0/0')::int8";
        let goal = Lsn(self.query(sql, &[]).await?[0].get::<_, i64>(0) as u64);
        let mut progress = self.progress.clone();
        let reached = progress.wait_for(|progress| progress.confirmed > goal).await.map(|reached| reached.position);
        // After its end, the goal may have come from another server.
        reached.ok().filter(|_| progress.has_changed().is_ok()).ok_or_else(|| self.ended())
    }
}
