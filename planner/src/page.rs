//! Plans a query that calls `kintsugi.continuation`: one that each shard can resume after any of its rows.

use std::collections::BTreeSet;

use kintsugi_conf::{Error, Result};

use crate::analysis::{Facts, Usage, constant, drivers, is_aggregated};
use crate::bind::Binder;
use crate::catalog::Flags;
use crate::plan::{KeyKind, Page, PageOrder, Part, Strategy, Target};
use crate::steps::Steps;
use crate::syntax::*;

fn is_continuation(call: &Call) -> bool {
    call.name == "continuation" && !call.flags.has(Flags::USER)
}

fn continuations(query: &Query) -> usize {
    let mut count = 0;
    query.walk(&mut |visit| {
        count += usize::from(matches!(visit, Visit::Node(Node::Call(call)) if is_continuation(call)));
        true
    });
    count
}

pub(crate) fn is_page(query: &Query) -> bool {
    continuations(query) > 0
}

fn refusal(what: &str, hint: &str) -> Error {
    Error::unsupported(format!("cannot page through {what}"), hint)
}

/// The statement's tokens as they are written, less the argument of the call and the row limit.
pub(crate) fn identity(cursor: &mut Cursor) -> Sql {
    cursor.at = 0;
    let end = cursor.find("limit").or(cursor.find("fetch")).unwrap_or(cursor.tokens.len());
    let mut identity = Sql::default();
    while let Some(token) = cursor.peek(0).filter(|_| cursor.at < end) {
        let is_call = cursor.sees_at(1, &["("]) && token.name().is_some_and(|name| name == "continuation");
        let part = match cursor.verbatim() {
            Ok(Node::Literal(Literal { index: Some(index), .. })) => Part::Literal(index),
            Ok(Node::Hole(parameter)) => parameter,
            Ok(_) => Part::Text(token.text.to_owned()),
            Err(_) => break,
        };
        sql![part, " "].print(&mut identity);
        cursor.at = if is_call { cursor.after(cursor.at) } else { cursor.at };
    }
    identity
}

pub(crate) fn plan(mut query: Query, mut identity: Sql, binder: &mut Binder) -> Result<Page> {
    query.walk(&mut |visit| {
        if let Visit::Rel(rel) = visit {
            identity.clause(";", rel.table().map(|table| table.qualified_name()), "");
        }
        true
    });
    let (key_column, key) = key_of(&query).ok_or_else(|| {
        refusal(
            "this query",
            "Put kintsugi.continuation(key) once in the select list of a SELECT, with a literal or a parameter.",
        )
    })?;
    let count = |expr: &[Node]| constant(expr).or_else(|| Some(crate::analysis::key(expr, KeyKind::Integer)?.value));
    let limit = query.limit.take().as_deref().and_then(count).filter(|_| query.offset.is_none() && !query.with_ties);
    let limit =
        limit.ok_or_else(|| refusal("this query", "Give a LIMIT that is a literal or a parameter, and no OFFSET."))?;
    let order = order_of(&query)?;
    let sorted = !std::mem::take(&mut query.order).is_empty();
    if let Some(select) = query.select_mut() {
        select.items[key_column].expr = cast(vec![Node::token("null")], "text");
        let hidden = order.iter().enumerate();
        select
            .items
            .extend(hidden.map(|(at, (expr, _))| Item::new(expr.clone(), format!("kintsugi_order_{}", at + 1))));
        select.filter.insert(0, vec![Node::token("true")]);
    }
    let target = place(&mut query, binder)?;
    let order = order.into_iter().map(|(_, order)| order).collect();
    Ok(Page { key, limit, key_column, identity: identity.parts, sorted, target, sql: sql![query].parts, order })
}

fn key_of(query: &Query) -> Option<(usize, crate::plan::Value)> {
    let items = &query.select().filter(|_| continuations(query) == 1 && !query.fields.open)?.items;
    items.iter().enumerate().find_map(|(at, item)| match bare(&item.expr) {
        [Node::Call(call)] if is_continuation(call) => match call.arguments.as_slice() {
            [value, Node::Cast(_)] => Some((at, constant(std::slice::from_ref(value))?)),
            value => Some((at, constant(value)?)),
        },
        _ => None,
    })
}

/// The sort keys, and then the primary key of each table.
fn order_of(query: &Query) -> Result<Vec<(Expr, PageOrder)>> {
    let no_identity = || {
        refusal(
            "rows that have no stable identity",
            "Select rows of tables with primary keys, with no aggregate, window or DISTINCT.",
        )
    };
    let select = query.select().ok_or_else(no_identity)?;
    let mut is_rowwise =
        !is_aggregated(query) && select.distinct.is_none() && select.windows.is_empty() && !select.from.is_empty();
    let keys = query.order.iter().map(|order| select.resolve(&order.expr));
    for expr in select.items.iter().map(|item| item.expr.as_slice()).chain(keys.clone()) {
        expr.walk(&mut |visit| {
            is_rowwise &= !matches!(visit, Visit::Node(Node::Call(call)) if call.over.is_some() || call.flags.has(Flags::RETURNS_SET));
            !matches!(visit, Visit::Query(_))
        });
    }
    if !is_rowwise || select.from.iter().any(has_aliased_join) {
        return Err(no_identity());
    }
    if keys.clone().any(|key| Usage::of(key).flags.has(Flags::VOLATILE | Flags::CLOCK))
        || query.order.iter().any(|order| order.using.is_some())
    {
        return Err(refusal("this order", "Sort ascending or descending, by values that stay the same between pages."));
    }
    let nullable: BTreeSet<RelId> = select.rels().filter(|(_, nullable)| *nullable).map(|(rel, _)| rel.id).collect();
    let entry = |expr: Expr, descending: bool, nulls_first: bool| {
        let is_set = |column: &ColumnRef| {
            column.ty.column().is_some_and(|ty| ty.not_null)
                && column.slot().is_some_and(|slot| !nullable.contains(&slot.rel))
        };
        let order = PageOrder {
            expression: sql!["(", expr, ")"].parts,
            descending,
            nulls_first,
            not_null: as_column(&expr).is_some_and(is_set),
        };
        (expr, order)
    };
    let sort = |(key, order): (&[Node], &Order)| {
        entry(key.to_vec(), order.descending, order.nulls_first.unwrap_or(order.descending))
    };
    let mut order: Vec<(Expr, PageOrder)> = keys.zip(&query.order).map(sort).collect();
    // Ties go the way of the last sort key, so that one index can serve the whole order.
    let descending = query.order.last().is_some_and(|last| last.descending);
    for (rel, _) in select.rels() {
        let table = rel
            .table()
            .filter(|table| !table.primary_key.is_empty() && (table.children.is_empty() || table.is_partitioned));
        for field in table.ok_or_else(no_identity)?.primary_key.iter().map(|at| &rel.fields.list[*at]) {
            let slot = Slot { rel: rel.id, name: field.name.clone().unwrap_or_default() };
            if !order.iter().any(|(expr, _)| as_slot(expr) == Some(&slot)) {
                let column = ColumnRef::new(&rel.alias, &slot.name, Binding::Known(slot.clone()), field.ty.clone());
                order.push(entry(vec![Node::Column(Box::new(column))], descending, descending));
            }
        }
    }
    Ok(order)
}

fn has_aliased_join(from: &From) -> bool {
    matches!(from, From::Join(join) if join.alias.is_some() || has_aliased_join(&join.left) || has_aliased_join(&join.right))
}

/// Where the query runs. No rows may have to move for it.
fn place(query: &mut Query, binder: &mut Binder) -> Result<Target> {
    let usage = Usage::of(query);
    let apart = || {
        refusal(
            "a query that joins across shards",
            "Join on the shard key or to reference tables, and call no function that reads other tables.",
        )
    };
    if usage.flags.has(Flags::WRITES | Flags::UNSAFE | Flags::LOCAL) {
        return Err(refusal(
            "a query that locks or writes rows, or calls a function that uses sharded tables",
            "Do that in a statement of its own.",
        ));
    }
    if usage.sharded.is_empty() {
        return Ok(if usage.flags.has(Flags::HOME) { Target::Home } else { Target::Anywhere });
    }
    let facts = Facts::collect(query);
    let mut candidates = drivers(query, &facts).into_iter();
    let driver = candidates.find(|driver| driver.colocated(query, &facts).len() == usage.sharded.len());
    let driver = driver.filter(|_| !usage.flags.has(Flags::HOME)).ok_or_else(apart)?;
    let mut steps = Steps::new(binder, facts, Strategy::Cheapest);
    steps.prepare(query, &driver);
    let target = steps.target_of(&driver.tables);
    if steps.finish()?.is_empty() { Ok(target) } else { Err(apart()) }
}
