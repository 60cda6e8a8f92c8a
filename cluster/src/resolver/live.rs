//! The resolver's questions and commands as SQL for a PostgreSQL server.

use std::time::SystemTime;

use async_trait::async_trait;
use kintsugi_conf::{Result, quote};
use kintsugi_log::history::Position;
use kintsugi_log::shipping::{Run, Stream};
use kintsugi_shards::{Commits, Shard, ShardId};
use tokio_postgres::types::Type;

use super::{Ledger, decider_of};

const DECISIONS_PER_ROUND: i64 = 100_000;

/// Whether the shard's server shows a decision to commit, logged or not.
pub async fn shows_commit(shard: &Shard, gid: &str) -> Result<bool> {
    let sql = "select from kintsugi.decisions where gid = $1 and committed";
    Ok(!shard.query(Commits::Local, sql, &[(&gid, Type::TEXT)]).await?.is_empty())
}

#[async_trait]
impl Ledger for Stream {
    fn shard(&self) -> ShardId {
        self.shard.id
    }

    fn run(&self) -> Run {
        self.run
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
        self.unless_ended(self.shard.query(Commits::AwaitLog, sql, &[(&gid, Type::TEXT)])).await.map(drop)
    }

    async fn has_committed(&self, gid: &str) -> Result<bool> {
        self.unless_ended(shows_commit(&self.shard, gid)).await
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
