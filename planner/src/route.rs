//! Tells whether one shard can run a statement as the client wrote it.

use crate::analysis::{Facts, Usage, key};
use crate::catalog::{Flags, Placement};
use crate::plan::{Key, KeyKind, Target};
use crate::syntax::*;
use crate::write::{changes_key, writes};

/// The keys that decide, if every row that the statement reads or writes in a sharded table has one of them.
pub(crate) fn direct(query: &Query, facts: &Facts) -> Option<Target> {
    let (usage, written) = (Usage::of(query), writes(query));
    if usage.flags.has(Flags::HOME)
        || written.iter().any(|write| write.target.placement() == Some(Placement::Reference))
    {
        return None;
    }
    let mut keys = Vec::new();
    let inserted: Vec<RelId> =
        written.iter().filter(|write| write.verb == Verb::Insert).map(|write| write.target.id).collect();
    for rel in usage.sharded.iter().filter(|rel| !inserted.contains(rel)) {
        let key = facts.scans.get(rel)?.rel.key()?;
        // A write's snapshot may come after its probe, which is harmless only for the rows that it changes.
        let may_probe = |rel| written.is_empty() || written.iter().any(|write| write.target.id == rel);
        keys.extend(facts.keys(&key).or_else(|| facts.looked_up(&key, may_probe))?);
    }
    for write in written {
        keys.extend(new_keys(write, facts)?);
    }
    for call in local_calls(query) {
        keys.extend(keys_of(members(&call.arguments).next()?, call.flags.local_kind()?, facts)?);
    }
    Some(Target::Keys(keys))
}

pub(crate) fn local_calls(query: &Query) -> Vec<&Call> {
    let mut calls = Vec::new();
    query.walk(&mut |visit| {
        if let Visit::Node(Node::Call(call)) = visit
            && call.flags.has(Flags::LOCAL)
        {
            calls.push(&**call);
        }
        true
    });
    calls
}

/// The values that an expression can have as a key of that kind.
fn keys_of(value: &[Node], kind: KeyKind, facts: &Facts) -> Option<Vec<Key>> {
    match as_column(value) {
        Some(column) if column.ty.column()?.key_kind() == Some(kind) => {
            // An outer join may have made it NULL.
            let null = Key { value: crate::plan::Value::Null, kind, is_array: false, max_chars: None, lookup: None };
            let slot = column.slot()?;
            Some(facts.keys(slot)?.into_iter().chain(facts.may_be_nulled(slot.rel).then_some(null)).collect())
        }
        _ => Some(vec![key(value, kind)?]),
    }
}

/// The keys that a write gives to rows.
fn new_keys(write: &Write, facts: &Facts) -> Option<Vec<Key>> {
    let (column, kind) = write.target.table()?.key()?;
    let mut values: Vec<&Expr> = Vec::new();
    if write.verb != Verb::Insert && changes_key(write, &write.target.key()?) {
        let assigned = write
            .all_assignments()
            .filter(|assignment| assignment.destinations.iter().any(|to| to.column == column.name));
        values.extend(assigned.map(|assignment| &assignment.value));
    }
    let merged = write
        .whens
        .iter()
        .filter_map(|when| if let Then::Insert(insertion) = &when.then { Some(&**insertion) } else { None });
    for Insertion { columns, source, .. } in write.insertion.iter().chain(merged) {
        let at = columns.iter().position(|to| to.column == column.name)?;
        match &source.body {
            Body::Values(rows, _) => values.extend(rows.iter().map(|row| row.get(at)).collect::<Option<Vec<_>>>()?),
            Body::Select(select) if !source.fields.open && select.group.is_empty() => {
                values.push(&select.items.get(at)?.expr)
            }
            _ => return None,
        }
    }
    let keys = values.into_iter().map(|value| keys_of(value, kind, facts)).collect::<Option<Vec<_>>>()?;
    Some(keys.into_iter().flatten().map(|key| Key { max_chars: column.max_chars, ..key }).collect())
}
