//! Carries a table's rows from the home shard to the others, about a megabyte at a time.
//!
//! The shards read and write as the superuser, so row security hides nothing and no trigger or cascade fires.
//! Every shard must have joined the transaction, and the table must be locked.

use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result};
use kintsugi_shards::{Partition, ShardId};

use super::home_and_others;
use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

const READ: &str = "SELECT * FROM kintsugi.read_chunks($1, $2)";

/// Moves a sharded table's rows to the owners of their partitions.
pub async fn spread(tx: &mut Transaction, caller: &Caller, table: &str) -> Result<()> {
    let topology = tx.topology().clone();
    let kept = topology.owned_by(topology.home).to_array();
    send(tx, caller, table, &kept, |partition| vec![topology.owner(partition)]).await?;
    let finish = "SELECT kintsugi.finish_export($1, $2, $3)";
    caller.call(tx.joined_one(topology.home)?, finish, &[Some(table), Some(&kept)]).await.map(drop)
}

/// Adds all the home shard's rows of a reference table to every other copy.
pub async fn copy_to_others(tx: &mut Transaction, caller: &Caller, table: &str) -> Result<()> {
    let (_, others) = home_and_others(tx);
    send(tx, caller, table, "{}", |_| others.clone()).await
}

async fn send(
    tx: &mut Transaction,
    caller: &Caller,
    table: &str,
    kept: &str,
    receivers: impl Fn(Partition) -> Vec<ShardId>,
) -> Result<()> {
    let home = tx.topology().home;
    let open = "SELECT kintsugi.open_export($1, $2, $3)";
    let opened = caller.call(tx.joined_one(home)?, open, &[Some(table), Some(kept)]).await?;
    let cursor = [opened.value()];
    let mut read = caller.call(tx.joined_one(home)?, READ, &cursor).await?;
    while !read.rows.is_empty() {
        tx.activity.check()?;
        let mut chunks: BTreeMap<ShardId, String> = BTreeMap::new();
        for row in &read.rows {
            let (partition, elements) = parse_chunk(row).ok_or_else(|| Error::internal("cannot read a chunk"))?;
            for shard in receivers(partition) {
                let chunk = chunks.entry(shard).or_default();
                chunk.push(if chunk.is_empty() { '{' } else { ',' });
                chunk.push_str(elements);
            }
        }
        for (shard, chunk) in &mut chunks {
            chunk.push('}');
            let write = "SELECT kintsugi.write_chunk($1, $2, $3)";
            caller.send(tx.joined_one(*shard)?, write, &[Some(table), Some(chunk)]).await?;
        }
        read = caller.call(tx.joined_one(home)?, READ, &cursor).await?;
        for shard in chunks.keys() {
            Caller::answer(tx.joined_one(*shard)?).await?;
        }
    }
    Ok(())
}

/// A partition, and its rows as the text of an array without the braces.
fn parse_chunk(row: &[Option<String>]) -> Option<(Partition, &str)> {
    let [Some(partition), Some(chunk)] = row else { return None };
    Some((Partition(partition.parse().ok()?), chunk.strip_prefix('{')?.strip_suffix('}')?))
}
