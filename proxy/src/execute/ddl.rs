//! Schema changes as statements: their admission, and the rows that CREATE TABLE AS puts into its new table.

use kintsugi_conf::Result;
use kintsugi_planner::SchemaChange;
use kintsugi_shards::{Claim, wire};

use super::{Executor, duties, matview, queries};
use crate::query::statement::Bound;
use crate::schema;
use crate::sink::Sink;
use crate::transaction::{Block, Transaction};

pub async fn create_index_concurrently(tx: &mut Transaction, sink: &mut dyn Sink, bound: &Bound) -> Result<String> {
    let (tag, description) = schema::concurrent::create_index(tx, sink, &bound.statement.sql).await?;
    duties::changed_schema(tx, &description).await.map(|()| tag)
}

pub async fn run(
    executor: &mut Executor,
    sink: &mut dyn Sink,
    bound: &Bound,
    change: &SchemaChange,
    is_last: bool,
) -> Result<String> {
    if change.is_temporary {
        executor.tx.open(Block::Implicit);
        executor.tx.ensure_snapshot().await?;
        executor.tx.claim(&Claim { home: true, ..Claim::default() }, &[]).await?;
    } else {
        executor.tx.claim_everything().await?;
    }
    if let Some(view) = &change.view {
        return matview::populate(executor, sink, change, view).await;
    }
    let tx = &mut executor.tx;
    let fill = match &change.fill {
        Some(insert) => Some(bound.inner(tx, insert).await?),
        None => None,
    };
    let parameters = fill.as_ref().map_or(&[][..], |insert| &insert.statement.types[..]);
    let (tag, description) = schema::change(tx, sink, change, parameters).await?;
    if is_last && description.only_adds && fill.is_none() {
        tx.added_at_last(description.touched()).await?;
    } else {
        duties::changed_schema(tx, &description).await?;
    }
    // IF NOT EXISTS may have found the table.
    match fill.filter(|_| description.is_lasting || description.is_temporary) {
        Some(insert) => Ok(format!("SELECT {}", wire::tag_count(&queries::run_own(tx, sink, &insert).await?))),
        None => Ok(tag),
    }
}
