//! Keeps the entries of lookups in step with a statement's writes, in its transaction.
//!
//! Each shard's triggers have noted the values that came and went. The node carries those notes to the shards of the
//! entries, about a megabyte from each at a time. `shards/sql/lookup_entries.sql` is the other half.

use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result};
use kintsugi_planner::Isolation;
use kintsugi_shards::{Claim, Partition, ShardId};

use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

const TAKE: &str = "SELECT * FROM kintsugi.take_lookup_changes($1, $2)";
const APPLY: &str = "SELECT kintsugi.apply_lookup_changes($1, $2, $3, CURRENT_USER)";

/// Entries of one partition, as the shards spell them.
type Entries = (Partition, String);

/// A shard that the transaction has written. It gives all its removals before any addition.
struct Source {
    shard: ShardId,
    has_more: bool,
    added: Vec<Entries>,
}

pub async fn keep(tx: &mut Transaction) -> Result<()> {
    let caller = Caller::of(tx);
    let source = |shard| Source { shard, has_more: true, added: Vec::new() };
    let mut sources = Vec::from_iter(tx.writers().into_iter().map(source));
    let mut is_first = "true";
    while !sources.is_empty() {
        tx.activity.check()?;
        let mut removed = Vec::new();
        let mut due = Vec::from_iter(sources.iter_mut().filter(|source| source.added.is_empty()));
        for source in &due {
            caller.send(tx.joined_one(source.shard)?, TAKE, &[Some(is_first)]).await?;
        }
        for source in &mut due {
            source.has_more = false;
            for row in Caller::answer(tx.joined_one(source.shard)?).await?.rows {
                let Ok([Some(is_added), Some(partition), Some(entries)]) = <[_; 3]>::try_from(row) else {
                    source.has_more = true;
                    continue;
                };
                let partition = partition.parse().map_err(|_| Error::internal("cannot read a lookup's change"))?;
                if is_added == "t" { &mut source.added } else { &mut removed }.push((Partition(partition), entries));
            }
        }
        // A value may pass from a row on one shard to a row on another, so no addition goes before the last removal.
        let mut added = Vec::new();
        if sources.iter().all(|source| !source.has_more || !source.added.is_empty()) {
            sources.iter_mut().for_each(|source| added.append(&mut source.added));
        }
        apply(tx, &caller, [removed, added]).await?;
        sources.retain(|source| source.has_more || !source.added.is_empty());
        is_first = "false";
    }
    Ok(())
}

/// `changes` are the removals and the additions.
async fn apply(tx: &mut Transaction, caller: &Caller, changes: [Vec<Entries>; 2]) -> Result<()> {
    if changes.iter().all(Vec::is_empty) {
        return Ok(());
    }
    let partitions = changes.iter().flatten().map(|(partition, _)| *partition).collect();
    tx.claim(&Claim { partitions, ..Claim::default() }, &[]).await?;
    if !changes[0].is_empty() && tx.isolation() != Isolation::RepeatableRead {
        // The commit of a row that the statement saw may still be on its way to the shard of its entry.
        let shards = Vec::from_iter(changes[0].iter().map(|(partition, _)| tx.topology().owner(*partition)));
        tx.await_commits(&shards).await?;
    }
    let mut lists: BTreeMap<ShardId, [String; 2]> = BTreeMap::new();
    for (side, entries) in changes.iter().enumerate() {
        for (partition, text) in entries {
            let list = &mut lists.entry(tx.topology().owner(*partition)).or_default()[side];
            list.extend([if list.is_empty() { "" } else { "," }, text]);
        }
    }
    for (shard, [removed, added]) in &lists {
        caller.send(tx.backend(*shard).await?, APPLY, &[Some(removed), Some(added)]).await?;
        tx.wrote(*shard);
    }
    for shard in lists.keys() {
        Caller::answer(tx.joined_one(*shard)?).await?;
    }
    Ok(())
}
