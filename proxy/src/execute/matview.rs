//! CREATE and REFRESH MATERIALIZED VIEW. The rows are kept on the home shard.
//!
//! If that shard cannot run the view's query alone, the node runs it as a cursor that ends there, and the
//! client's own REFRESH reads from that cursor.

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Query, SchemaChange, Target};

use super::{Executor, duties, planning, queries};
use crate::query::relay::Ask;
use crate::query::statement::Bound;
use crate::schema;
use crate::sink::{Sink, divert};
use crate::transaction::privileged::Caller;

/// The name that `kintsugi.cursor_rows` reads.
const CURSOR: &str = "kintsugi_view";

pub async fn populate(
    executor: &mut Executor,
    sink: &mut dyn Sink,
    change: &SchemaChange,
    view: &str,
) -> Result<String> {
    let Some(fill) = &change.fill else { return refresh(executor, sink, change, view).await };
    let (tag, description) = schema::change(&mut executor.tx, sink, change, &[]).await?;
    if !description.is_lasting {
        return Ok(tag);
    }
    duties::changed_schema(&mut executor.tx, &description).await?;
    executor.run_boxed(sink, &Bound::plain(fill), Ask::default()).await?;
    let (encoding, mut count) = (executor.tx.settings.encoding, None);
    let counting = Bound::plain(&format!("SELECT pg_catalog.count(*) FROM {view}"));
    let mut counter = divert(sink, |row, _| row.texts(encoding).map(|mut values| count = values.pop().flatten()));
    queries::run_own(&mut executor.tx, &mut counter, &counting).await?;
    drop(counter);
    count.map(|rows| format!("SELECT {rows}")).ok_or_else(|| Error::internal("cannot count the rows of a new view"))
}

async fn refresh(executor: &mut Executor, sink: &mut dyn Sink, change: &SchemaChange, view: &str) -> Result<String> {
    let has_cursor = open_source(executor, sink, view).await?;
    let (tag, _) = schema::change(&mut executor.tx, sink, change, &[]).await?;
    if has_cursor {
        executor.run_boxed(sink, &Bound::plain(&format!("CLOSE {CURSOR}")), Ask::default()).await?;
    }
    // An older snapshot would see the new rows.
    executor.tx.may_rewrite();
    Ok(tag)
}

/// Returns whether the view needs a cursor, and now has one.
async fn open_source(executor: &mut Executor, sink: &mut dyn Sink, view: &str) -> Result<bool> {
    let tx = &mut executor.tx;
    let found = tx.home().await?.query("SELECT * FROM kintsugi.view_source($1)", &[Some(view)]).await?;
    let Some([Some(oid), Some(query), Some(is_owning_role)]) = found.rows.first().map(Vec::as_slice) else {
        return Ok(false);
    };
    let plan = planning::plan(tx, &Bound::plain(query).statement, None).await?.planned.plan;
    if matches!(plan.action, Action::Query(Query { direct: Some(Target::Home | Target::Anywhere), .. })) {
        return Ok(false);
    }
    // PostgreSQL runs the query with the rights of the view's owning role, and the node has only the session's.
    if is_owning_role != "t" {
        let message = "only its owner can refresh a materialized view that reads sharded tables";
        return Err(Error::unsupported(message, "Use SET ROLE to become the owner first."));
    }
    // First, so that of two refreshes the later one also reads later.
    let redirect = "SELECT kintsugi.redirect_to_cursor($1, $2)";
    Caller::of(tx).call(tx.home().await?, redirect, &[Some(oid)]).await?;
    executor
        .run_boxed(sink, &Bound::plain(&format!("DECLARE {CURSOR} SCROLL CURSOR FOR {query}")), Ask::default())
        .await?;
    Ok(true)
}
