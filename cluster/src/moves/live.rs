//! Moves under the real leader, between PostgreSQL servers.

use async_trait::async_trait;
use kintsugi_conf::Result;
use kintsugi_log::shipping::Stream;
use kintsugi_shards::{Member, ShardId, Topology};

use super::transfer::Transfer;
use super::{Batch, Cargo, InFlight, Mover, carry_whole, strays, withdraw};
use crate::resolver::Lead;
use crate::supervisor::Supervision;

/// Schema changes wait for a batch, so batches are small. But each reads all of the source's sharded tables twice,
/// so a shard is not cut into too many.
const BATCH_BYTES: i64 = 256 << 20;
const MOST_BATCHES: usize = 8;

/// Moves `batch`, or the first part of it if it is large. It leaves no strays, whether or not it succeeds, and must
/// not be dropped before the term ends.
pub async fn carry(
    supervision: &Supervision,
    in_flight: &InFlight,
    mut batch: Batch,
    note: &(dyn Fn(String) + Sync),
) -> Result<()> {
    if let Cargo::Partitions(partitions) = &mut batch.cargo {
        let owned = supervision.topology().owned_by(batch.source).len();
        let limit = batch_limit(&supervision.serving(batch.source).await?, owned).await?;
        *partitions = partitions.iter().take(limit).collect();
    }
    let _listed = in_flight.list(&batch);
    carry_whole(supervision, &batch, note).await
}

/// How many partitions one batch takes from a shard that owns this many.
async fn batch_limit(source: &Stream, owned: usize) -> Result<usize> {
    let bytes: i64 = source.query("select pg_database_size(current_database())", &[]).await?[0].get(0);
    let batches = usize::try_from(bytes / BATCH_BYTES + 1).unwrap_or(MOST_BATCHES);
    Ok(owned.div_ceil(batches.min(MOST_BATCHES)).max(1))
}

#[async_trait]
impl Mover for Supervision {
    type Carrier = Transfer;

    async fn publish(&self, reason: &str, change: impl for<'t> FnOnce(&'t mut Topology) + Send) {
        self.leader.publish(reason, change).await;
    }

    async fn serving(&self, shard: ShardId) -> Result<Stream> {
        self.of(shard)?.serving().await
    }

    async fn update_role(&self, shard: ShardId) {
        if let Ok(supervisor) = self.of(shard) {
            supervisor.update_role().await;
        }
    }

    async fn withdraw_if_failing(&self, shard: ShardId) -> bool {
        self.of(shard).is_ok_and(|supervisor| supervisor.status().is_failing()) && withdraw(self, shard).await.is_ok()
    }

    async fn unless_ended<T>(stream: &Stream, work: impl Future<Output = Result<T>> + Send) -> Result<T> {
        stream.unless_ended(work).await
    }

    async fn carrier(&self, batch: &Batch, from: &Stream, to: &Stream) -> Result<Transfer> {
        Transfer::open(self.of(batch.source)?.chain.clone(), self.leader.node.identity.partitions, batch, from, to)
            .await
    }

    async fn waiting_commits(&self, stream: &Stream) -> Result<Vec<String>> {
        let sql = "select backend_xid::text from pg_stat_activity
            where wait_event = 'SyncRep' and backend_xid is not null";
        Ok(stream.query(sql, &[]).await?.iter().map(|row| row.get(0)).collect())
    }

    async fn delete_rows(&self, stream: &Stream, topology: &Topology, member: &Member) -> Result<()> {
        stream.unless_ended(strays::delete_rows(stream, topology, member)).await
    }
}
