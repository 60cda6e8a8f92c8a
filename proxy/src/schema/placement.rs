//! `shard_table` and `reference_table`: a schema change, and then the table's rows to where they now belong.

use kintsugi_conf::Result;
use serde::Deserialize;

use super::{home_and_others, join, parse, rows};
use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

#[derive(Deserialize)]
struct Description {
    /// The table and its children, as far as they store rows.
    tables: Vec<String>,
}

/// Shards a plain table by `key_column`, or makes it a reference table. `table_oid` is the home shard's.
pub async fn place(tx: &mut Transaction, table_oid: u32, key_column: Option<&str>) -> Result<()> {
    let caller = Caller::of(tx);
    let (home, others) = home_and_others(tx);
    join(tx, &[home]).await?;
    let lead = "SELECT kintsugi.lead_placement($1, $2, $3, CURRENT_USER)";
    let outcome = caller.call(tx.joined_one(home)?, lead, &[Some(&table_oid.to_string()), key_column]).await?;
    let Some(json) = outcome.value() else { return Ok(()) };

    join(tx, &others).await?;
    caller.call_all(tx.joined(&others), "SELECT kintsugi.follow_placement($1, $2)", &[Some(json)]).await?;
    for table in &parse::<Description>(json)?.tables {
        match key_column {
            Some(_) => rows::spread(tx, &caller, table).await?,
            None => rows::copy_to_others(tx, &caller, table).await?,
        }
    }
    Ok(())
}
