//! Schema changes as statements: their admission, and the rows that CREATE TABLE AS puts into its new table.

use kintsugi_conf::Result;
use kintsugi_planner::{SchemaChange, Touched};
use kintsugi_shards::wire;

use super::duties::RolesChanged;
use super::{Executor, matview, queries};
use crate::query::statement::Bound;
use crate::schema;
use crate::sink::Sink;

pub async fn run(executor: &mut Executor, sink: &mut dyn Sink, bound: &Bound, change: &SchemaChange) -> Result<String> {
    executor.tx.claim_everything().await?;
    if let Some(view) = &change.view {
        return matview::populate(executor, sink, change, view).await;
    }
    let tx = &mut executor.tx;
    let fill = match &change.fill {
        Some(insert) => Some(bound.inner(tx, insert).await?),
        None => None,
    };
    let changed = schema::change(tx, sink, change).await?;
    tx.changed_schema(changed.temporary, Touched::Everything).await?;
    if changed.tag.ends_with("ROLE") || changed.tag == "ALTER DATABASE" || change.is_code {
        tx.duties().add::<RolesChanged>();
    }
    match fill.filter(|_| !changed.skipped) {
        Some(insert) => Ok(format!("SELECT {}", wire::tag_count(&queries::run_own(tx, sink, &insert).await?))),
        None => Ok(changed.tag),
    }
}
