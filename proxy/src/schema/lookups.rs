//! `add_lookup` and `drop_lookup`: a schema change, and then the entries of the rows that the table has.

use kintsugi_conf::{Result, quote};
use serde::Deserialize;

use super::{boolean, home_and_others, join, parse};
use crate::query::lookups;
use crate::sink::Sink;
use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

const FOLLOW: &str = "SELECT kintsugi.follow_lookup($1, $2)";

#[derive(Deserialize)]
struct Description {
    root: String,
    is_indexed: bool,
}

/// `table_oid` is the home shard's.
pub async fn set_lookup(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    table_oid: u32,
    column: &str,
    is_added: bool,
) -> Result<()> {
    let caller = Caller::of(tx);
    let (home, others) = home_and_others(tx);
    join(tx, &[home]).await?;
    let lead = "SELECT kintsugi.lead_lookup($1, $2, $3, $4, CURRENT_USER)";
    let arguments = [Some(&*table_oid.to_string()), Some(column), Some(boolean(is_added))];
    let outcome = caller.call(tx.joined_one(home)?, lead, &arguments).await?;
    let Some(json) = outcome.value() else { return Ok(()) };
    caller.call(tx.joined_one(home)?, FOLLOW, &[Some(json)]).await?;
    join(tx, &others).await?;
    caller.call_all(tx.joined(&others), FOLLOW, &[Some(json)]).await?;
    lookups::keep(tx).await?;
    let Description { root, is_indexed } = parse(json)?;
    if is_added && !is_indexed {
        let index = format!("CREATE INDEX ON {root} ({})", quote::identifier(column));
        sink.note(&format!("the lookup finds a row's shard; for the shard to find the row quickly, {index}"));
    }
    Ok(())
}
