//! The resolver under the real leader, on PostgreSQL servers.

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use kintsugi_conf::{Result, quote};
use kintsugi_shards::control::Parameters;
use kintsugi_shards::{Commits, Shard, ShardId, Topology, control};
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::{Lead, Ledger, decider_of};
use crate::history::Position;
use crate::leader::Leader;
use crate::peers::{Answer, Held, Order};
use crate::shipping::Stream;
use crate::supervisor::Phase;

const DECISIONS_PER_ROUND: i64 = 100_000;
const HAS_COMMITTED: &str = "select from kintsugi.decisions where gid = $1 and committed";

async fn query(shard: &Shard, commits: Commits, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
    shard.control(commits).await?.query_typed(sql, parameters).await.map_err(control::error)
}

impl Stream {
    /// On a pooled connection whose commits do not wait for the log. It fails when the stream ends.
    pub async fn query(&self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.unless_ended(query(&self.shard, Commits::Local, sql, parameters)).await
    }
}

#[async_trait]
impl Lead for Leader {
    type Stream = Stream;

    fn topology(&self) -> Arc<Topology> {
        self.traffic().topology()
    }

    fn has_retired(&self, shard: ShardId) -> bool {
        self.owner(shard).is_err()
    }

    fn shipping(&self, shard: ShardId) -> Result<Stream> {
        self.owner(shard)?.stream()
    }

    fn serving_now(&self, shard: ShardId) -> Result<Stream> {
        Leader::serving_now(self, shard)
    }

    async fn replayed_decision(&self, shard: ShardId, gid: &str) -> Option<Result<bool>> {
        let owner = self.owner(shard).ok()?;
        let mut status = owner.watch();
        if !matches!(status.borrow_and_update().phase, Phase::Replayed) {
            return None;
        }
        let parameters: Parameters = &[(&gid, Type::TEXT)];
        tokio::select! {
            biased;
            _ = status.changed() => None,
            rows = query(&owner.shard, Commits::Local, HAS_COMMITTED, parameters) => {
                Some(rows.map(|rows| !rows.is_empty()))
            }
        }
    }

    async fn everywhere(&self, order: Order) -> (Vec<Answer>, Held) {
        Leader::everywhere(self, order).await
    }
}

#[async_trait]
impl Ledger for Stream {
    fn shard(&self) -> ShardId {
        self.shard.id
    }

    async fn barrier(&self) -> Result<Position> {
        Stream::barrier(self).await
    }

    async fn prepared(&self) -> Result<Vec<String>> {
        let rows = self.query("select gid from pg_prepared_xacts where database = current_database()", &[]).await?;
        if !rows.is_empty() {
            // A later leader's transactions may name deciders that this one would take for retired.
            self.ping().await?;
        }
        Ok(rows.iter().map(|row| row.get::<_, String>(0)).filter(|gid| decider_of(gid).is_some()).collect())
    }

    async fn finish(&self, gid: &str, committed: bool) -> Result<()> {
        let sql = format!("{} prepared {}", if committed { "commit" } else { "rollback" }, quote::literal(gid));
        self.query(&sql, &[]).await.map(drop)
    }

    async fn forbid(&self, gid: &str) -> Result<()> {
        let sql = "insert into kintsugi.decisions values ($1, false) on conflict do nothing";
        // From the pool that may wait, so that the barriers which end the wait have connections left.
        self.unless_ended(query(&self.shard, Commits::AwaitLog, sql, &[(&gid, Type::TEXT)])).await.map(drop)
    }

    async fn has_committed(&self, gid: &str) -> Result<bool> {
        Ok(!self.query(HAS_COMMITTED, &[(&gid, Type::TEXT)]).await?.is_empty())
    }

    async fn decisions(&self) -> Result<Vec<(String, bool, SystemTime)>> {
        let sql = "select gid, committed, clock_timestamp() from kintsugi.decisions limit $1";
        let rows = self.query(sql, &[(&DECISIONS_PER_ROUND, Type::INT8)]).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get(1), row.get(2))).collect())
    }

    async fn has_transaction_from(&self, time: SystemTime) -> Result<bool> {
        let sql = "select from pg_stat_activity where backend_type = 'client backend' and xact_start <= $1";
        Ok(!self.query(sql, &[(&time, Type::TIMESTAMPTZ)]).await?.is_empty())
    }

    async fn forget(&self, gids: &[String]) -> Result<()> {
        self.query("delete from kintsugi.decisions where gid = any($1)", &[(&gids, Type::TEXT_ARRAY)]).await.map(drop)
    }
}
