//! TRUNCATE, LOCK and maintenance, which every shard runs as the client wrote them.

use futures::future::join_all;
use kintsugi_cluster::News;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Claim, Outcome, ShardId};

use crate::schema::concurrent;
use crate::sink::Sink;
use crate::transaction::{Block, Transaction, Wrote};

pub async fn truncate(tx: &mut Transaction, sink: &mut dyn Sink, sql: &str) -> Result<String> {
    tx.claim_everything().await?;
    tx.may_rewrite();
    let tag = on_all(tx, sink, sql, true).await?;
    tx.topology().active().into_iter().for_each(|shard| tx.wrote(shard));
    Ok(tag)
}

pub async fn lock(tx: &mut Transaction, sink: &mut dyn Sink, sql: &str) -> Result<String> {
    tx.begin_reshaping().await?;
    tx.claim(&Claim::default(), &[]).await?;
    on_all(tx, sink, sql, true).await
}

pub async fn maintain(tx: &mut Transaction, sink: &mut dyn Sink, sql: &str, blocks_readers: bool) -> Result<String> {
    tx.ensure_snapshot().await?;
    tx.claim(&Claim::default(), &[]).await?;
    // It cares nothing for partitions, and may take long.
    tx.unpin();
    let (shards, is_bare) = (tx.topology().active(), tx.block() == Block::None);
    for backend in tx.backends(&shards).await?.into_iter().filter(|_| is_bare) {
        // It has nothing to log, and decoding may need the catalogs that it would keep locked while it waited.
        backend.settings = None;
        backend.batch("SET synchronous_commit = local").await?;
    }
    let tag = on_all(tx, sink, sql, blocks_readers || !is_bare).await?;
    // The functions of indexes may have written.
    if tx.schema().planner.catalog().has_code_in_tables() {
        tx.may_run_code();
        for shard in shards.into_iter().filter(|_| is_bare) {
            tx.confirm(shard, Ok(Wrote::Unknown)).await?;
        }
    }
    if is_bare && tag != "CHECKPOINT" {
        // Plans go by the sizes of tables.
        tx.node().spread(News::SchemaChanged).await;
    }
    Ok(tag)
}

pub async fn reindex_concurrently(tx: &mut Transaction, sink: &mut dyn Sink, sql: &str) -> Result<String> {
    tx.claim(&Claim::default(), &[]).await?;
    let shards = tx.topology().active();
    let done = async {
        concurrent::begin(tx, &shards, true).await?;
        maintain(tx, sink, sql, false).await
    };
    let done = done.await;
    concurrent::end(tx, &shards).await;
    done
}

/// With `is_ordered` the home shard goes first, so that its locks put such statements in one order.
async fn on_all(tx: &mut Transaction, sink: &mut dyn Sink, sql: &str, is_ordered: bool) -> Result<String> {
    let (shards, is_bare) = (tx.topology().active(), tx.block() == Block::None);
    tx.backends(&shards).await?;
    let (first, later) = shards.split_at(if is_ordered { 1 } else { shards.len() });
    let mut outcomes = at_once(tx, first, sql).await.into_iter();
    let home = outcomes.next().ok_or_else(|| Error::internal("the home shard has not joined"))??;
    home.notices.iter().for_each(|notice| sink.notice(notice));
    for other in outcomes.chain(at_once(tx, later, sql).await) {
        match other {
            // A temporary table is on the home shard alone.
            Err(error) if is_bare && error.code() == sqlstate::UNDEFINED_TABLE => {}
            other => drop(other?),
        }
    }
    Ok(home.tag)
}

async fn at_once(tx: &mut Transaction, shards: &[ShardId], sql: &str) -> Vec<Result<Outcome>> {
    join_all(tx.joined(shards).into_iter().map(|backend| backend.batch(sql))).await
}
