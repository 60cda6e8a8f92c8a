//! Tells when the transactions that were writing to a shard at some moment have all ended. It holds none of them up.

use kintsugi_conf::Result;
use kintsugi_shards::Shard;
use tokio_postgres::types::Type;

use super::ask;

/// The transactions that had written by some moment, which are those with a lower number than this.
pub struct OpenWriters(i64);

impl OpenWriters {
    pub async fn now(shard: &Shard) -> Result<Self> {
        Ok(Self(ask(shard, "select pg_current_xact_id()::text::int8", &[]).await?.get(0)))
    }

    pub async fn have_ended(&self, shard: &Shard) -> Result<bool> {
        let sql = "select pg_snapshot_xmin(pg_current_snapshot())::text::int8 > $1";
        Ok(ask(shard, sql, &[(&self.0, Type::INT8)]).await?.get(0))
    }
}
