//! Schema changes as statements: their admission, and the rows that CREATE TABLE AS puts into its new table.

use kintsugi_conf::Result;
use kintsugi_planner::SchemaChange;
use kintsugi_shards::wire;

use super::{Executor, duties, matview, queries};
use crate::query::statement::Bound;
use crate::schema;
use crate::sink::Sink;

pub async fn run(
    executor: &mut Executor,
    sink: &mut dyn Sink,
    bound: &Bound,
    change: &SchemaChange,
    is_last: bool,
) -> Result<String> {
    executor.tx.claim_everything().await?;
    if let Some(view) = &change.view {
        return matview::populate(executor, sink, change, view).await;
    }
    let tx = &mut executor.tx;
    let fill = match &change.fill {
        Some(insert) => Some(bound.inner(tx, insert).await?),
        None => None,
    };
    let (tag, description) = schema::change(tx, sink, change).await?;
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
