//! Rewrites that keep a statement's meaning and leave fewer cases for what follows.

use std::collections::BTreeSet;

use crate::analysis::{Usage, is_aggregated};
use crate::catalog::{Flags, types};
use crate::syntax::*;

pub(crate) fn simplify(query: &mut Query) {
    query.walk_mut(&mut |visit| {
        if let VisitMut::Query(query) = visit {
            inline_ctes(query);
            spell_out_grouping(query);
            if let Some(select) = query.select_mut() {
                select
                    .filter
                    .iter_mut()
                    .chain(select.items.iter_mut().map(|item| &mut item.expr))
                    .for_each(trim_subqueries);
            } else if let Body::Write(write) = &mut query.body {
                write.filter.iter_mut().for_each(trim_subqueries);
            }
        }
        true
    });
    // Beside a `nextval`, a `currval` differs from row to row.
    let draws = Usage::of(query).flags.has(Flags::SEQUENCE);
    query.walk_mut(&mut |visit| !draws && hoist_home_call(visit));
    super::probes::add_probes(query);
}

/// Puts a CTE that is read once where it is read, and drops one that is not read.
fn inline_ctes(query: &mut Query) {
    const MAX_INLINED: usize = 100;
    for at in (0..query.with.len().min(MAX_INLINED)).rev() {
        let cte = &query.with[at];
        let (id, usage) = (cte.id, Usage::of(&cte.query));
        let mut readers = 0;
        query.walk(&mut |visit| {
            readers += usize::from(matches!(visit, Visit::Rel(Rel { source: Source::Cte(read), .. }) if *read == id));
            true
        });
        let own_level: BTreeSet<RelId> = query.with[..at].iter().map(|cte| cte.id).collect();
        let movable =
            !cte.materialized && !usage.flags.has(Flags::VOLATILE | Flags::WRITES) && usage.free.is_subset(&own_level);
        if cte.query.write().is_some() || readers > 1 || (readers == 1 && !movable) {
            continue;
        }
        let mut body = Some(query.with.remove(at).query);
        query.walk_mut(&mut |visit| {
            if let VisitMut::Rel(rel) = visit
                && matches!(rel.source, Source::Cte(read) if read == id)
                && let Some(body) = body.take()
            {
                rel.source = Source::Query(Box::new(body));
            }
            true
        });
    }
}

/// Grouping by a primary key lets a query use that table's other columns. Gathered rows have no primary key, so
/// those columns join the GROUP BY.
fn spell_out_grouping(query: &mut Query) {
    let Body::Select(select) = &mut query.body else { return };
    let mut grouped: BTreeSet<Slot> =
        select.group.iter().filter_map(|expr| as_slot(select.resolve(expr))).cloned().collect();
    let is_determined = |rel: &&Rel| {
        let in_group = |at: &usize| {
            rel.fields.list[*at].name.clone().is_some_and(|name| grouped.contains(&Slot { rel: rel.id, name }))
        };
        rel.table().is_some_and(|table| !table.primary_key.is_empty() && table.primary_key.iter().all(in_group))
    };
    let determined: Vec<RelId> = select.rels().map(|(rel, _)| rel).filter(is_determined).map(|rel| rel.id).collect();
    if determined.is_empty() {
        return;
    }
    let (mut added, mut aggregated) = (Vec::new(), false);
    let mut visitor = |visit: VisitMut| {
        let VisitMut::Node(node) = visit else { return true };
        match node {
            Node::Call(call) if call.is_aggregate() => return false,
            Node::Column(column) => {
                match (column.slot().filter(|slot| determined.contains(&slot.rel)), column.ty.column()) {
                    (Some(_), Some(ty)) if types::UNGROUPABLE.contains(&ty.base_type_oid) => {
                        let type_name = ty.type_name.clone();
                        let any = Call {
                            flags: Flags::AGGREGATE,
                            ..Call::to("pg_catalog", "min", cast(vec![node.clone()], "text"))
                        };
                        *node = Node::Group(Bracket::Round, cast(vec![any.into_node()], &type_name));
                        aggregated = true;
                        return false;
                    }
                    (Some(slot), _) if grouped.insert(slot.clone()) => added.push(vec![node.clone()]),
                    _ => {}
                }
            }
            _ => {}
        }
        true
    };
    select.items.walk_mut(&mut visitor);
    select.having.walk_mut(&mut visitor);
    select.windows.walk_mut(&mut visitor);
    select.distinct.walk_mut(&mut visitor);
    query.order.walk_mut(&mut visitor);
    select.tangled |= aggregated && Usage::of(&select.items).has_subquery;
    select.group.extend(added);
}

/// EXISTS needs no columns and one row, and IN needs each value once.
fn trim_subqueries(expr: &mut Expr) {
    for at in 1..expr.len() {
        let (exists, within) = (expr[at - 1].is("exists"), expr[at - 1].is("in"));
        let Node::Subquery(query) = &mut expr[at] else { continue };
        let usage = Usage::of(&**query);
        let plain =
            !is_aggregated(query) && !query.is_limited() && query.order.is_empty() && !usage.flags.has(Flags::WRITES);
        let Some(select) = query.select_mut().filter(|select| plain && select.distinct.is_none()) else { continue };
        if exists && !Usage::of(&select.items).flags.has(Flags::RETURNS_SET) {
            select.items = vec![Item::new(vec![Node::token("true")], "found")];
            query.fields = Fields { list: vec![Field { name: Some("found".into()), ty: Type::Unknown }], open: false };
            query.limit = usage.free.is_empty().then(|| vec![Node::one()]);
        } else if within
            && usage.free.is_empty()
            && let [item] = select.items.as_slice()
            && let Some(column) = as_column(&item.expr)
            && column.ty.column().is_some_and(|ty| ty.key_kind().is_some())
            && !select.rels().any(|(rel, _)| rel.key().as_ref() == column.slot())
        {
            select.distinct = Some(Vec::new());
        }
    }
}

/// A call that needs the home shard but no row becomes a subquery, which can run there ahead of the rest.
fn hoist_home_call(visit: VisitMut) -> bool {
    match visit {
        VisitMut::Rel(rel) => !matches!(rel.source, Source::Function { .. }),
        VisitMut::Query(query) => !matches!(query.body, Body::Values(_, Some(_))),
        VisitMut::Node(node) if matches!(&*node, Node::Call(call) if call.flags.has(Flags::HOME)) => {
            let usage = Usage::of(node);
            let repeats =
                Flags::WRITES | Flags::AGGREGATE | Flags::RETURNS_SET | Flags::RETURNS_RECORD | Flags::KEEPS_BACKEND;
            let varies =
                matches!(node, Node::Call(call) if call.flags.has(Flags::USER) && call.flags.has(Flags::VOLATILE));
            if !usage.free.is_empty() || usage.vague || usage.flags.has(repeats | Flags::LOCAL) || varies {
                return true;
            }
            let item = Item::new(vec![std::mem::replace(node, Node::one())], "value");
            *node = Node::Subquery(Box::new(Query::of(Select { items: vec![item], ..Select::default() })));
            false
        }
        _ => true,
    }
}
