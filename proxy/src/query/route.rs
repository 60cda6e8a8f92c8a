//! From a plan's keys to shards, and admission under the topology that says so.

use std::collections::BTreeSet;

use kintsugi_conf::Result;
use kintsugi_planner::{Command, Effects, Key, KeyKind, Query, SideEffect, Target};
use kintsugi_shards::wire::Reader;
use kintsugi_shards::{Claim, Encoding, Partition, PartitionSet, ShardId, Topology};

use super::probe::Probe;
use super::statement::{Datum, Job};
use crate::lengthy::lengthy;
use crate::transaction::Transaction;
use crate::types::{self, oid};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// This shard runs the client's text as it is.
    Direct(ShardId),
    /// This shard runs the plan's `clocked` text, as its own `now()` is not the transaction's.
    Clocked(ShardId),
    Steps,
}

/// Which routes will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Any,
    /// The same, but for one that a lookup gives.
    Certain,
    /// The query is part of another statement, which goes to a shard as it is.
    ClientText,
    /// The same for EXPLAIN, which shows the route that a lookup gives.
    Plan,
    /// As for `ClientText`, and its rows must end up on the home shard.
    Home,
}

/// Admits a query, and chooses its route. The probe is the one that found it.
pub async fn admit(tx: &mut Transaction, job: Job<'_>, query: &Query, need: Need) -> Result<(Route, Option<Probe>)> {
    let effects = &job.planned.plan.effects;
    if effects.cascades {
        tx.begin_reshaping().await?;
    }
    let partitions = tx.topology().partitions();
    // A call that drains the home shard would wait for its own claim there.
    let writes =
        effects.writes && !(job.planned.plan.command == Command::Select && effects.has(&SideEffect::MakesRequests));
    let mut claim = Claim {
        all_partitions: effects.writes_any_partition || effects.cascades,
        home: writes && effects.draws(),
        ..Claim::default()
    };
    if let Some(target) = &query.direct {
        let keys = resolve(job, target, partitions);
        if writes {
            add_claim(&mut claim, target, keys.as_ref());
        }
        tx.claim(&claim, &effects.tables).await?;
        let probe = Probe::of(tx, job, target).filter(|_| matches!(need, Need::Any | Need::Plan));
        let shard = match (target, &keys) {
            (Target::Home, _) if need == Need::Any && (effects.needs_no_shard || reads_only_views(effects)) => {
                Some(tx.join_adviser().await?)
            }
            (Target::Home, _) => Some(tx.topology().home),
            (Target::Anywhere, _) => {
                Some(if writes || need == Need::Home { tx.topology().home } else { tx.join_any_shard().await? })
            }
            (_, Some(keys)) => sole_owner(tx.topology(), keys),
            _ => match &probe {
                Some(probe) => Box::pin(probe.find(tx, writes)).await?,
                None => None,
            },
        };
        if let Some(shard) = shard.filter(|shard| need != Need::Home || *shard == tx.topology().home) {
            if !effects.reads_clock || tx.take_clock_of(shard) || query.steps.is_empty() {
                return Ok((Route::Direct(shard), probe));
            }
            if matches!(need, Need::Any | Need::Certain) && query.clocked.is_some() {
                return Ok((Route::Clocked(shard), probe));
            }
        }
    }
    for step in query.steps.iter().filter(|step| step.access.writes()) {
        add_claim(&mut claim, &step.target, resolve(job, &step.target, partitions).as_ref());
    }
    tx.claim(&claim, &effects.tables).await?;
    let topology = tx.topology();
    let is_alone = topology.active().len() == 1 && !topology.has_strays(topology.home);
    match &query.refusal {
        Some(refusal) => Err(refusal.clone()),
        None if is_alone => Ok((Route::Direct(topology.home), None)),
        None => Ok((Route::Steps, None)),
    }
}

/// Those of the cluster, which an operator needs most while the home shard is out.
fn reads_only_views(effects: &Effects) -> bool {
    let is_view = |effect: &SideEffect| matches!(effect, SideEffect::ReadsView(_));
    let has_views = !effects.side_effects.is_empty() && effects.side_effects.iter().all(is_view);
    has_views && effects.tables.len() == effects.side_effects.len() && !effects.writes && !effects.runs_code
}

fn add_claim(claim: &mut Claim, target: &Target, keys: Option<&PartitionSet>) {
    match (target, keys) {
        (Target::Home | Target::Anywhere, _) => claim.home = true,
        (Target::EveryCopy | Target::OtherCopies, _) => claim.reference = true,
        (_, Some(keys)) => claim.partitions.add_all(keys),
        (_, None) => claim.all_partitions = true,
    }
}

pub(super) fn sole_owner(topology: &Topology, partitions: &PartitionSet) -> Option<ShardId> {
    let mut owners = partitions.iter().map(|partition| topology.owner(partition));
    let first = owners.next()?;
    owners.all(|owner| owner == first).then_some(first)
}

/// Those that a query's steps may use. Never empty.
pub fn all_shards(tx: &Transaction, job: Job<'_>, query: &Query) -> Vec<ShardId> {
    let placed = query.steps.iter().filter(|step| !matches!(step.target, Target::Anywhere));
    let all: BTreeSet<ShardId> = placed.flat_map(|step| shards(tx, job, &step.target)).collect();
    if all.is_empty() { vec![tx.any_shard()] } else { Vec::from_iter(all) }
}

/// The shards of a step that is not `Split`.
pub fn shards(tx: &Transaction, job: Job<'_>, target: &Target) -> Vec<ShardId> {
    let topology = tx.topology();
    match (target, resolve(job, target, topology.partitions())) {
        (Target::Home, _) => vec![topology.home],
        (Target::Anywhere, _) => vec![tx.any_shard()],
        (Target::Cursor, _) => vec![tx.cursor_row.as_ref().map_or(topology.home, |row| row.shard)],
        (Target::EveryCopy, _) => topology.active(),
        (Target::OtherCopies, _) => topology.active().split_off(1),
        (_, None) => topology.owning(),
        (_, Some(keys)) => {
            let mut owners: Vec<ShardId> = keys.iter().map(|partition| topology.owner(partition)).collect();
            owners.sort();
            owners.dedup();
            owners
        }
    }
}

/// The partitions of a target's keys; `None` if it has none, or one is not certain. Never empty.
fn resolve(job: Job<'_>, target: &Target, partitions: u16) -> Option<PartitionSet> {
    let Target::Keys(keys) = target else { return None };
    let mut set = PartitionSet::default();
    let add = |key: &Key| {
        let of_key = |datum: Datum<'_>| partition(key, datum, partitions).filter(|_| key.lookup.is_none());
        each_value(job, key, |datum| of_key(datum).map(|partition| set.insert(partition)))
    };
    lengthy(job.bound.statement.sql.len(), || keys.iter().try_for_each(add))?;
    if set.is_empty() {
        set.insert(Partition::OF_NULL);
    }
    Some(set)
}

/// Visits a key's value, or each in its list or array. `None` if one is not certain, or `visit` says so.
pub(super) fn each_value(job: Job<'_>, key: &Key, mut visit: impl FnMut(Datum<'_>) -> Option<()>) -> Option<()> {
    job.data(&key.value).try_for_each(|datum| each_element(job, key, datum?, &mut visit))
}

fn each_element(
    job: Job<'_>,
    key: &Key,
    datum: Datum<'_>,
    mut visit: impl FnMut(Datum<'_>) -> Option<()>,
) -> Option<()> {
    // Keys are hashed as UTF-8, and only PostgreSQL's own conversion to that is certain.
    let is_foreign = |bytes: &[u8]| job.encoding != Encoding::Utf8 && key.kind == KeyKind::Text && !bytes.is_ascii();
    match (datum, key.is_array) {
        (Datum::Text(text, _), _) if is_foreign(&text) => None,
        (Datum::Binary(bytes, _), _) if is_foreign(bytes) => None,
        (Datum::Text(text, type_oid), true) => {
            let element = if matches!(type_oid, 0 | oid::UNKNOWN) { 0 } else { types::portable_element_of(type_oid)? };
            text_elements(&text)?.into_iter().try_for_each(|item| visit(Datum::Text(item.into(), element)))
        }
        (Datum::Binary(bytes, _), true) => {
            let mut reader = Reader(bytes);
            let (dimensions, _flags, element) = (reader.u32().ok()?, reader.u32().ok()?, reader.u32().ok()?);
            reader.take(8 * dimensions as usize).ok()?;
            while !reader.0.is_empty() {
                visit(reader.value().ok()?.map_or(Datum::Null, |item| Datum::Binary(item, element)))?;
            }
            Some(())
        }
        (datum, _) => visit(datum),
    }
}

/// Only types that reach the key's type with their value unchanged are read.
pub(super) fn partition(key: &Key, datum: Datum<'_>, partitions: u16) -> Option<Partition> {
    let of_text = |bytes: &[u8]| {
        let fits = key.max_chars.is_none_or(|max| String::from_utf8_lossy(bytes).chars().count() <= max);
        fits.then(|| Partition::of_bytes(bytes, partitions))
    };
    match (key.kind, datum) {
        (_, Datum::Null) => Some(Partition::OF_NULL),
        (KeyKind::Integer, Datum::Text(text, 0 | oid::UNKNOWN | oid::INT2 | oid::INT4 | oid::INT8 | oid::NUMERIC)) => {
            Partition::of_integer_text(&text, partitions)
        }
        (KeyKind::Integer, Datum::Binary(bytes, oid::INT2 | oid::INT4 | oid::INT8)) => {
            Partition::of_integer_binary(bytes, partitions)
        }
        (KeyKind::Text, Datum::Text(text, 0 | oid::UNKNOWN | oid::TEXT | oid::VARCHAR)) => of_text(&text),
        (KeyKind::Text, Datum::Binary(bytes, oid::TEXT | oid::VARCHAR)) => of_text(bytes),
        (KeyKind::Uuid, Datum::Text(text, 0 | oid::UNKNOWN | oid::UUID)) => Partition::of_uuid_text(&text, partitions),
        (KeyKind::Uuid, Datum::Binary(bytes, oid::UUID)) => Some(Partition::of_bytes(bytes, partitions)),
        _ => None,
    }
}

/// The elements, NULLs aside, of a flat array with no escapes.
fn text_elements(text: &[u8]) -> Option<Vec<&[u8]>> {
    let inner = text.trim_ascii().strip_prefix(b"{")?.strip_suffix(b"}")?;
    let mut elements = Vec::new();
    for item in inner.split(|byte| *byte == b',').map(<[u8]>::trim_ascii).filter(|item| !item.is_empty()) {
        let unquoted = item.strip_prefix(b"\"").and_then(|item| item.strip_suffix(b"\"")).unwrap_or(item);
        if unquoted.iter().any(|byte| b"\"\\{}\x0b".contains(byte)) {
            return None;
        }
        if !item.eq_ignore_ascii_case(b"null") {
            elements.push(unquoted);
        }
    }
    Some(elements)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_are_read_only_where_certain() {
        assert_eq!(text_elements(br#"{1, "a b" ,NULL,"null",""}"#), Some(vec![&b"1"[..], b"a b", b"null", b""]));
        for unsure in [r#"{"a,b"}"#, r#"{"a\"b"}"#, "{{1},{2}}", "[0:1]={1,2}", r#"{",",","}"#] {
            assert_eq!(text_elements(unsure.as_bytes()), None, "{unsure}");
        }
    }
}
