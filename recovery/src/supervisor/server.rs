//! Gives a shard a running server that has everything in its log: the one that is there, or a rebuilt one.
//!
//! Rebuilding is always safe, as only commits that were never acknowledged are missing from the log. So a server is
//! kept only if it can show that it is the one that wrote the log.

use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Commits, control, schema};
use tokio_postgres::Client;

use super::{Memory, Owner, Phase};
use crate::digest::{Digest, Ending, Lsn, Xid};
use crate::history::{End, Lease, ServerId, Writer};
use crate::replay::{Applier, Replay};
use crate::shipping::SLOT;
use crate::{Cluster, failpoint, resolver};

/// A server that will not start this many times in a row is taken for damaged.
const STARTS_BEFORE_REBUILD: u32 = 3;
const EVICTION_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);

impl Owner {
    /// Returns a new segment for the server's commits, and where its slot stands.
    pub(super) async fn provide_server(
        &self,
        cluster: &Cluster,
        lease: &Lease,
        memory: &mut Memory,
    ) -> Result<(Writer, Lsn)> {
        let end = lease.seal().await?;
        let objection = match end.server {
            None => "it has had no server yet",
            Some(_) if !self.server.exists() => "its directory is missing",
            Some(_) if memory.has_diverged => "its server lacks commits that the log has",
            Some(_) if memory.failed_starts >= STARTS_BEFORE_REBUILD => "its server does not start",
            Some(_) => match self.reopen(cluster, end, memory).await? {
                Ok(confirmed) => return Ok((lease.extend(end, end.server).await?, confirmed)),
                Err(objection) => objection,
            },
        };
        if end.segments > 0 {
            tracing::warn!(shard = self.shard.name, "rebuilding a shard from the log: {objection}");
            metrics::counter!("kintsugi_shard_rebuilds_total").increment(1);
            self.status.send_modify(|status| status.rebuilds += 1);
        }
        memory.sequences_in_doubt = true;
        let provided = self.rebuild(cluster, lease, end).await?;
        (memory.has_diverged, memory.failed_starts) = (false, 0);
        Ok(provided)
    }

    /// Where the slot of the server that is there stands, or why that server cannot be used.
    async fn reopen(&self, cluster: &Cluster, end: End, memory: &mut Memory) -> Result<Result<Lsn, &'static str>> {
        let was_clean = !memory.has_served && self.server.was_shut_down_cleanly().await?;
        let started = self.server.start().await;
        memory.failed_starts = if started.is_ok() { 0 } else { memory.failed_starts + 1 };
        started?;
        memory.sequences_in_doubt = !was_clean;
        let client = control::connect(&self.shard.endpoint, Commits::Local).await?;
        if Some(server_id(&client).await?) != end.server {
            return Ok(Err("its directory holds another server"));
        }
        evict_others(&client).await?;
        let Some(confirmed) = slot_position(&client).await? else { return Ok(Err("its replication slot is gone")) };
        let written = lsn(&client, "select (pg_current_wal_flush_lsn() - '0/0')::int8").await?;
        if end.tail.map(|tail| tail.end) > written {
            return Ok(Err("its directory is an old copy"));
        }
        schema::install(&client, cluster.node.identity.partitions, cluster.token()).await?;
        Ok(Ok(confirmed))
    }

    async fn rebuild(&self, cluster: &Cluster, lease: &Lease, mut end: End) -> Result<(Writer, Lsn)> {
        self.enter(Phase::Rebuilding);
        if self.server.exists() && end.server.is_some() {
            // If the log is damaged, even a doubtful directory is worth more than none.
            self.chain.verify(end.position()).await?;
        }
        self.server.wipe().await?;
        self.server.create().await?;
        self.server.start().await?;
        let client = control::connect(&self.shard.endpoint, Commits::Local).await?;
        schema::install(&client, cluster.node.identity.partitions, cluster.token()).await?;
        let mut replay = Replay::whole(self.chain.clone(), Applier::connect(&self.shard.endpoint).await?);
        replay.advance(end.position()).await?;
        // From here it answers for its own decisions, which the shards that it is about to ask may be waiting for.
        self.enter(Phase::Replayed);
        failpoint::reach("rebuild-replayed").await;

        let mut outcomes = Vec::new();
        for gid in replay.in_doubt() {
            let committed = resolver::decision(cluster, &gid).await;
            let ending = if committed { Ending::CommitPrepared(gid) } else { Ending::RollbackPrepared(gid) };
            outcomes.push(Digest::without_changes(Xid::default(), ending, None).freeze());
        }
        if !outcomes.is_empty() {
            // The new server never had them prepared, so their outcomes cannot reach the log through it.
            lease.extend(end, None).await?.append(outcomes, None).await?;
            end = lease.seal().await?;
            replay.advance(end.position()).await?;
        }

        let create = format!(
            "select (lsn - '0/0')::int8 from pg_create_logical_replication_slot('{SLOT}', 'pgoutput', false, true)"
        );
        let confirmed = lsn(&client, &create).await?.unwrap_or_default();
        failpoint::reach("rebuild-slot-created").await;
        Ok((lease.extend(end, Some(server_id(&client).await?)).await?, confirmed))
    }
}

/// Ends what an earlier node or attempt left running, so that nothing prepares or decides behind the resolver's
/// back, and no dead client's transaction keeps its locks.
async fn evict_others(client: &Client) -> Result<()> {
    let evict = "select pid, pg_terminate_backend(pid) from pg_stat_activity
        where backend_type in ('client backend', 'walsender') and pid <> pg_backend_pid()";
    let evicted = client.query(evict, &[]).await.map_err(control::error)?;
    let pids: Vec<i32> = evicted.iter().map(|row| row.get(0)).collect();
    let deadline = Instant::now() + EVICTION_WAIT;
    let remaining = "select from pg_stat_activity where pid = any($1)";
    while !client.query(remaining, &[&pids]).await.map_err(control::error)?.is_empty() {
        if Instant::now() > deadline {
            return Err(Error::new(sqlstate::OBJECT_IN_USE, "the server's earlier sessions do not end"));
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

async fn server_id(client: &Client) -> Result<ServerId> {
    let row = client.query_one("select system_identifier from pg_control_system()", &[]).await;
    Ok(ServerId(row.map_err(control::error)?.get(0)))
}

async fn slot_position(client: &Client) -> Result<Option<Lsn>> {
    let sql = format!(
        "select (confirmed_flush_lsn - '0/0')::int8 from pg_replication_slots
         where slot_name = '{SLOT}' and plugin = 'pgoutput' and two_phase and wal_status <> 'lost'"
    );
    lsn(client, &sql).await
}

async fn lsn(client: &Client, sql: &str) -> Result<Option<Lsn>> {
    let row = client.query_opt(sql, &[]).await.map_err(control::error)?;
    Ok(row.and_then(|row| row.get::<_, Option<i64>>(0)).map(|position| Lsn(position as u64)))
}
