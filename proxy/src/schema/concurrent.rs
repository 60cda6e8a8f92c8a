//! CREATE INDEX CONCURRENTLY and REINDEX CONCURRENTLY, which block no writes. `shards/sql/index_builds.sql` has the way.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Claim, Commits, Outcome, Shard, ShardId, control};

use super::{BEGIN, Description, END, boolean, described, join};
use crate::activity::Reason;
use crate::sink::Sink;
use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

/// How long a statement waits for the remains of builds to be dropped, which takes until the table's users have ended.
const SWEEP_PATIENCE: Duration = Duration::from_secs(2);
const ADOPT: &str = "SELECT kintsugi.adopt_index($1, pg_catalog.current_setting('search_path'), $2)";

/// Outside a transaction block. It leaves an implicit one open, in which the index is made on every shard.
pub async fn create_index(tx: &mut Transaction, sink: &mut dyn Sink, sql: &str) -> Result<(String, Description)> {
    tx.begin_reshaping().await?;
    tx.claim(&Claim::default(), &[]).await?;
    tx.unpin();
    let shards = tx.topology().active();
    let built = async {
        begin(tx, &shards, false).await?;
        let home = build(tx, &shards, sql).await?;
        home.notices.iter().for_each(|notice| sink.notice(notice));
        Ok((home.tag, adopt(tx, &shards).await?))
    };
    let built = built.await;
    if built.is_err() {
        end(tx, &shards).await;
    }
    built
}

/// Before each shard runs a statement that builds indexes concurrently. [`end`] must follow, unless they are adopted.
pub async fn begin(tx: &mut Transaction, shards: &[ShardId], is_reindex: bool) -> Result<()> {
    // The name may still be that of a build which has failed.
    sweep_patiently(tx, shards.iter().map(|shard| (*shard, None))).await;
    let caller = Caller::of(tx);
    tx.backends(shards).await?;
    // Whatever happens, a build is then given up once its backend has gone.
    tx.retire_backends();
    for backend in tx.joined(shards) {
        // Its transactions have nothing to log.
        backend.settings = None;
        backend.batch("SET synchronous_commit = local").await?;
        caller.ask(backend, "SELECT kintsugi.begin_index_build($1, $2)", &[Some(boolean(is_reindex))]).await?;
    }
    Ok(())
}

/// Rolls the transaction back, and has what its builds have left dropped.
pub async fn end(tx: &mut Transaction, shards: &[ShardId]) {
    let pid = |shard: &ShardId| Some((*shard, Some(tx.joined_one(*shard).ok()?.handle().pid)));
    let builders = Vec::from_iter(shards.iter().filter_map(pid));
    tx.rollback().await;
    sweep_patiently(tx, builders).await;
}

/// Gives the home shard's outcome, or the first error.
async fn build(tx: &mut Transaction, shards: &[ShardId], sql: &str) -> Result<Outcome> {
    let backends = tx.joined(shards).into_iter().enumerate();
    let mut builds: FuturesUnordered<_> =
        backends.map(|(index, backend)| backend.batch(sql).map(move |outcome| (index, outcome))).collect();
    let mut home = Outcome::default();
    while let Some((index, outcome)) = builds.next().await {
        let outcome = outcome?;
        if index == 0 {
            home = outcome;
        }
    }
    Ok(home)
}

async fn adopt(tx: &mut Transaction, shards: &[ShardId]) -> Result<Description> {
    tx.claim_everything().await?;
    join(tx, shards).await?;
    let (caller, mut led) = (Caller::of(tx), None::<Description>);
    for shard in shards {
        let (name, is_following) = (tx.node().cluster.shard(*shard)?.name.clone(), Some(boolean(led.is_some())));
        let backend = tx.joined_one(*shard)?;
        caller.ask(backend, BEGIN, &[is_following, None]).await?;
        caller.ask(backend, ADOPT, &[is_following]).await?;
        let description = described(&caller.ask(backend, END, &[]).await?)?;
        match &led {
            // IF NOT EXISTS has found another session's index on some shards only.
            Some(led) if led.is_lasting != description.is_lasting => {
                let message = "could not serialize access due to a concurrent build of the same index";
                return Err(Error::new(sqlstate::SERIALIZATION_FAILURE, message));
            }
            Some(led) => led.require_same(&description, &name)?,
            None => led = Some(description),
        }
    }
    Ok(led.unwrap_or_default())
}

async fn sweep_patiently(tx: &Transaction, builders: impl IntoIterator<Item = (ShardId, Option<i32>)>) {
    let start = |(shard, pid)| Some(tokio::spawn(sweep(tx.node().cluster.shard(shard).ok()?, pid)));
    let sweeps = tokio::time::timeout(SWEEP_PATIENCE, join_all(builders.into_iter().filter_map(start)));
    let _ = tx.activity.wait(Reason::Table, None, sweeps).await;
}

/// Drops what has been left by builds whose backends are gone, or by that of the backend `ended`.
pub async fn sweep(shard: Arc<Shard>, ended: Option<i32>) -> Result<()> {
    let work = async {
        let abandoned = "select kintsugi.abandoned_indexes($1)";
        let rows = shard.control(Commits::Local).await?.query(abandoned, &[&ended]).await.map_err(control::error)?;
        if rows.is_empty() {
            return Ok(());
        }
        let client = control::connect(&shard.endpoint(), Commits::Local).await?;
        // One at a time, so that no drop meets a later index of the same name.
        let alone = "set kintsugi.internal = on; set session_replication_role = replica; \
            select pg_advisory_lock('kintsugi.index_builds'::regclass::oid::int, 0)";
        client.batch_execute(alone).await.map_err(control::error)?;
        while let Some(row) = client.query(abandoned, &[&None::<i32>]).await.map_err(control::error)?.first() {
            let drop = format!("drop index concurrently if exists {}", row.get::<_, &str>(0));
            client.batch_execute(&drop).await.map_err(control::error)?;
        }
        Ok(())
    };
    shard.unless_down(work).await
}
