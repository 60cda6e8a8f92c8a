//! Finds the tables by whose partitions a block can be cut up.
//!
//! A *driver* is a sharded table of which each row of the block's FROM holds exactly one row. The block's rows are
//! then the union of what each shard makes of its own part of the driver, provided that the shard has all that
//! matters of the other tables: because they are co-located, or because they are sent there.

use std::collections::BTreeSet;

use super::{Facts, Usage};
use crate::syntax::*;

#[derive(Clone, Debug)]
pub(crate) struct Driver {
    /// The shard keys of the driving tables. UNION ALL has one for each operand.
    pub tables: Vec<Slot>,
    /// The block's columns that equal the key in every row.
    pub keys: BTreeSet<Slot>,
}

/// How much of a block, short of ORDER BY and LIMIT, a shard can finish by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Split {
    Whole,
    /// All but a DISTINCT, which must be applied again.
    Undistinct,
    /// Groups or windows span shards.
    Rows,
}

/// The calls of a block itself, not those of its subqueries.
fn own_calls(query: &Query) -> Vec<&Call> {
    let mut calls = Vec::new();
    let Some(select) = query.select() else { return calls };
    let items = select.items.iter().map(|item| &item.expr).chain(query.order.iter().map(|order| &order.expr));
    let windows = select.windows.iter().map(|(_, window)| window);
    for expr in items.chain(&select.having).chain(windows).chain(select.distinct.iter().flatten()) {
        expr.walk(&mut |visit| {
            if let Visit::Node(Node::Call(call)) = visit {
                calls.push(&**call);
            }
            !matches!(visit, Visit::Query(_))
        });
    }
    calls
}

pub(crate) fn is_aggregated(query: &Query) -> bool {
    query.select().is_some_and(|select| !select.group.is_empty() || select.having.is_some() || select.tangled)
        || own_calls(query).iter().any(|call| call.is_aggregate())
}

impl Split {
    /// For a block whose rows are spread by these columns.
    pub fn of(query: &Query, keys: &BTreeSet<Slot>) -> Self {
        let Some(select) = query.select() else { return Self::Rows };
        let has_stars = select.items.iter().any(Item::is_star);
        let is_key = |expr: &[Node]| {
            as_slot(if has_stars { expr } else { select.resolve(expr) }).is_some_and(|slot| keys.contains(slot))
        };
        let mut windows = own_calls(query).into_iter().filter_map(|call| call.over.as_deref());
        if (is_aggregated(query) && !select.group.iter().any(|expr| is_key(expr)))
            || !windows.all(|window| members(partition_list(select, window)).any(is_key))
        {
            return Self::Rows;
        }
        let distinct_by_key = match select.distinct.as_deref() {
            None => true,
            Some([]) => select.items.iter().any(|item| is_key(&item.expr)),
            Some(on) => on.iter().any(|expr| is_key(expr)),
        };
        if distinct_by_key { Self::Whole } else { Self::Undistinct }
    }
}

fn partition_list<'a>(select: &'a Select, window: &'a [Node]) -> &'a [Node] {
    let named = |name: &String| select.windows.iter().find(|(own, _)| own == name).map(|(_, window)| window.as_slice());
    let window = if let [Node::Opaque(name)] = window { named(name).unwrap_or_default() } else { window };
    match window.split(|node| node.is("order by") || node.is("")).next() {
        Some([first, list @ ..]) if first.is("partition by") => list,
        _ => &[],
    }
}

/// Every driver of a SELECT's FROM, or the one of a UNION ALL whose operands shards can finish.
pub(crate) fn drivers(query: &Query, facts: &Facts) -> Vec<Driver> {
    let mut found = Vec::new();
    match &query.body {
        _ if !query.with.is_empty() => {}
        Body::Select(select) => {
            select.from.iter().for_each(|from| candidates(from, facts, &mut found));
            let own: Vec<RelId> = select.rels().map(|(rel, _)| rel.id).collect();
            for driver in &mut found {
                let equal = |key| facts.exact_narrowers(key, |slot| own.contains(&slot.rel));
                driver.keys = driver.keys.iter().flat_map(equal).collect();
            }
        }
        Body::Combined(operands) if operands[1..].iter().all(|(operator, _)| operator == "union all") => {
            let tables =
                operands.iter().map(|(_, operand)| Some(finishing_drivers(operand, facts).into_iter().next()?.tables));
            found.extend(
                tables.collect::<Option<Vec<_>>>().map(|all| Driver { tables: all.concat(), keys: BTreeSet::new() }),
            );
        }
        _ => {}
    }
    found
}

/// The drivers under which shards can finish the whole query.
pub(crate) fn finishing_drivers(query: &Query, facts: &Facts) -> Vec<Driver> {
    // The order of a subquery's rows shows in an aggregate above it.
    if query.is_limited() || !query.order.is_empty() {
        return Vec::new();
    }
    let finishes = |driver: &Driver| query.select().is_none() || Split::of(query, &driver.keys) == Split::Whole;
    drivers(query, facts).into_iter().filter(finishes).collect()
}

fn candidates(from: &From, facts: &Facts, found: &mut Vec<Driver>) {
    match from {
        // An alias on a join hides the names by which strays would be rejected.
        From::Join(join) if join.alias.is_some() => {}
        From::Join(join) => {
            if matches!(join.kind, JoinKind::Inner | JoinKind::Left) {
                candidates(&join.left, facts, found);
            }
            if matches!(join.kind, JoinKind::Inner | JoinKind::Right) {
                candidates(&join.right, facts, found);
            }
        }
        From::Rel(rel) => match &rel.source {
            Source::Query(query) if !rel.lateral || Usage::of(&**query).free.is_empty() => {
                let items = query.select().filter(|_| !query.fields.open).map_or(&[][..], |select| &select.items);
                for Driver { tables, keys } in finishing_drivers(query, facts) {
                    let outputs = items.iter().zip(&rel.fields.list);
                    let outputs =
                        outputs.filter(|(item, _)| as_slot(&item.expr).is_some_and(|slot| keys.contains(slot)));
                    let keys = outputs
                        .filter_map(|(_, field)| Some(Slot { rel: rel.id, name: field.name.clone()? }))
                        .collect();
                    found.push(Driver { tables, keys });
                }
            }
            _ => found.extend(rel.key().map(|key| Driver { tables: vec![key.clone()], keys: BTreeSet::from([key]) })),
        },
    }
}

impl Driver {
    /// The sharded tables in `tree` of which a shard has every row that matters to its own part of the driver.
    pub fn colocated(&self, tree: &(impl Walk + ?Sized), facts: &Facts) -> BTreeSet<RelId> {
        let usage = Usage::of(tree);
        let inside = |slot: &Slot| usage.defined.contains(&slot.rel) || usage.free.contains(&slot.rel);
        let follows = |rel: &&RelId| {
            let key = facts.scans.get(rel).and_then(|scan| scan.rel.key());
            key.is_some_and(|key| facts.exact_narrowers(&key, inside).iter().any(|slot| self.tables.contains(slot)))
        };
        usage.sharded.iter().filter(follows).copied().collect()
    }
}
