//! Finds through lookups the one shard that has a statement's rows.
//!
//! Between the probe and the statement's snapshot, a value may pass to a row on another shard. A commit that does so
//! spans shards, so a read probes once more inside the gate, where it takes that snapshot. A write need not: PostgreSQL
//! too skips a row that stops matching while it runs. A value with no entry asks for no shard.

use std::collections::BTreeMap;
use std::fmt::Write;

use kintsugi_conf::Result;
use kintsugi_planner::catalog::LookupId;
use kintsugi_planner::{Isolation, KeyKind, Target};
use kintsugi_shards::{Partition, PartitionSet, ShardId};

use super::route;
use super::statement::{Datum, Job};
use super::steps;
use crate::transaction::privileged::Caller;
use crate::transaction::{GATE_PATIENCE, Transaction};

const FIND: &str = "SELECT kintsugi.find_in_lookup($1, $2, $3, CURRENT_USER)";
/// More are hardly ever on one shard.
const MOST_VALUES: usize = 32;

pub struct Probe {
    /// Of the shard keys that the statement names itself.
    named: PartitionSet,
    /// Each value in hex, after a letter that keeps an empty one from being lost.
    asked: BTreeMap<(ShardId, LookupId), Vec<String>>,
}

impl Probe {
    /// `None` unless the target has values of lookups, and all its values are certain.
    pub fn of(tx: &Transaction, job: Job<'_>, target: &Target) -> Option<Self> {
        let Target::Keys(keys) = target else { return None };
        if !target.has_lookups() || tx.isolation() == Isolation::Serializable || tx.topology().active().len() == 1 {
            return None;
        }
        let mut probe = Self { named: PartitionSet::default(), asked: BTreeMap::new() };
        let mut values = 0;
        for key in keys {
            route::each_value(job, key, |datum| {
                let text = key.lookup.and_then(|_| text_of(key.kind, &datum));
                let is_null = matches!(datum, Datum::Null);
                let partition = route::partition(key, datum, tx.topology().partitions())?;
                match key.lookup {
                    None => probe.named.insert(partition),
                    Some(_) if is_null => {}
                    Some(_) if values == MOST_VALUES => return None,
                    Some(lookup) => {
                        values += 1;
                        probe.asked.entry((tx.topology().owner(partition), lookup)).or_default().push(text?)
                    }
                }
                Some(())
            })?;
        }
        (values > 0).then_some(probe)
    }

    /// The shard that can run the statement as it is, if there is one.
    pub async fn find(&self, tx: &mut Transaction, writes: bool) -> Result<Option<ShardId>> {
        if writes && !tx.has_snapshot() {
            // The entry of a row that the client has seen may still be on its way.
            tx.await_commits(&Vec::from_iter(self.asked.keys().map(|(shard, _)| *shard))).await?;
        }
        self.queue(tx).await?;
        let Some(partitions) = self.answers(tx).await? else { return Ok(None) };
        let idle = self.asked.keys().next().map(|(shard, _)| *shard);
        let shard = if partitions.is_empty() { idle } else { route::sole_owner(tx.topology(), &partitions) };
        // The client's text has no filter for strays, and one may have the value still.
        Ok(shard.filter(|shard| !tx.topology().has_strays(*shard)))
    }

    /// Has `bind` queue the statement's Bind on `shard`, and says whether its snapshot is sure to have the rows there.
    pub async fn bind_checked(
        &self,
        tx: &mut Transaction,
        shard: ShardId,
        bind: impl FnOnce(&mut Transaction) -> Result<()>,
    ) -> Result<bool> {
        let shards = self.asked.keys().map(|(shard, _)| *shard).chain([shard]).collect();
        let Some((shards, inside)) = steps::enter_gate_for(tx, shards).await? else { return Ok(false) };
        // On one shard too: a commit that other shards show already may still be on its way there.
        let inside = if inside.is_some() { inside } else { tx.enter_gate(&shards).await? };
        if inside.is_none() {
            return Ok(false);
        }
        bind(tx)?;
        tx.joined_one(shard)?.queue_sync();
        let mut checked = std::pin::pin!(async {
            self.queue(tx).await?;
            tx.joined_one(shard)?.outcome().await?;
            let found = self.answers(tx).await?;
            Ok(found.is_some_and(|partitions| partitions.iter().all(|id| tx.topology().owner(id) == shard)))
        });
        if let Ok(result) = tokio::time::timeout(GATE_PATIENCE, &mut checked).await {
            return result;
        }
        // It may be waiting for the lock of a transaction that is waiting for the gate.
        drop(inside);
        checked.await.map(|_| false)
    }

    async fn queue(&self, tx: &mut Transaction) -> Result<()> {
        let caller = Caller::of(tx);
        for ((shard, lookup), values) in &self.asked {
            caller
                .send(tx.backend(*shard).await?, FIND, &[Some(&lookup.0.to_string()), Some(&values.join(","))])
                .await?;
        }
        Ok(())
    }

    /// `None` if a lookup is of no use to this role or snapshot.
    async fn answers(&self, tx: &mut Transaction) -> Result<Option<PartitionSet>> {
        let (mut partitions, mut is_known) = (self.named.clone(), true);
        for (shard, _) in self.asked.keys() {
            let outcome = Caller::answer(tx.joined_one(*shard)?).await?;
            is_known &= outcome.value().is_some();
            let found = outcome.value().unwrap_or_default().split(',').filter_map(|id| id.parse().ok());
            found.for_each(|id| partitions.insert(Partition(id)));
        }
        Ok(is_known.then_some(partitions))
    }
}

fn text_of(kind: KeyKind, datum: &Datum<'_>) -> Option<String> {
    let text = match (kind, datum) {
        (_, Datum::Null) => return None,
        (KeyKind::Text, Datum::Binary(bytes, _)) => std::str::from_utf8(bytes).ok()?.to_owned(),
        (KeyKind::Text, Datum::Text(text, _)) => std::str::from_utf8(text).ok()?.to_owned(),
        (KeyKind::Integer, Datum::Text(text, _)) => std::str::from_utf8(text).ok()?.parse::<i64>().ok()?.to_string(),
        (KeyKind::Integer, Datum::Binary(bytes, _)) => {
            let sign = -i64::from(*bytes.first()? >= 0x80);
            bytes.iter().fold(sign, |number, byte| number << 8 | i64::from(*byte)).to_string()
        }
        (KeyKind::Uuid, Datum::Text(text, _)) => uuid::Uuid::try_parse_ascii(text).ok()?.to_string(),
        (KeyKind::Uuid, Datum::Binary(bytes, _)) => uuid::Uuid::from_slice(bytes).ok()?.to_string(),
    };
    text.bytes().try_fold("x".to_owned(), |mut hex, byte| write!(hex, "{byte:02x}").ok().map(|()| hex))
}
