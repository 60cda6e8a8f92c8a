//! Lets the shards write to a view itself, so that PostgreSQL sees to its check options, defaults and privileges.
//!
//! The planner is shown a sharded table with the view's name and columns, and with all else of the table under it.

use std::sync::Arc;

use crate::analysis::Usage;
use crate::bind::Binder;
use crate::catalog::{Flags, Placement, Table};
use crate::syntax::*;

/// `None` if a shard could not do that alone.
pub(super) fn in_place(write: &Write, binder: &Binder) -> Option<Write> {
    let usage = Usage::of(&write.target);
    let special = Flags::HOME | Flags::VOLATILE | Flags::CLOCK | Flags::UNSAFE | Flags::LOCAL | Flags::REWRITTEN;
    if usage.sharded.len() != 1 || usage.flags.has(special) {
        return None;
    }
    let table = as_table(&write.target, binder, write.inserts())?;
    let mut write = write.clone();
    let (name, table) = (vec![table.name.clone()], Some(Arc::new(table)));
    write.target.source = Source::Table { name, only: false, sample: Vec::new(), table, placement: None };
    write.target.columns.clear();
    Some(write)
}

fn as_table(rel: &Rel, binder: &Binder, inserts: bool) -> Option<Table> {
    let Source::Query(query) = &rel.source else { return rel.table().map(|table| (**table).clone()) };
    let (_, view) = binder.views.iter().find(|(id, _)| *id == rel.id)?;
    let select = query.select().filter(|_| view.triggers.is_empty() && !view.has_rules && !query.fields.open)?;
    let [From::Rel(from)] = select.from.as_slice() else { return None };
    let base = as_table(from, binder, inserts)?;
    // For each of the view's columns, the one of `base` that it shows.
    let shown = Vec::from_iter(select.items.iter().map(|item| {
        let slot = as_slot(&item.expr).filter(|slot| slot.rel == from.id)?;
        from.fields.list.iter().position(|field| field.name.as_ref() == Some(&slot.name))
    }));
    let places = |at: usize| (0..shown.len()).filter(|place| shown[*place] == Some(at)).collect::<Vec<_>>();
    // The node could not pass such a default through the view.
    let hides_default =
        base.columns.iter().enumerate().any(|(at, column)| column.default_varies && places(at).is_empty());
    if (inserts && hides_default) || (0..base.columns.len()).any(|at| places(at).len() > 1) {
        return None;
    }
    let Placement::Sharded { column: key, kind } = base.placement else { return None };
    let mut table = base.clone();
    (table.schema, table.name, table.view) = (view.schema.clone(), view.name.clone(), view.view.clone());
    (table.placement, table.primary_key) = (Placement::Sharded { column: *places(key).first()?, kind }, Vec::new());
    table.columns.clone_from(&view.columns);
    for (own, shown) in table.columns.iter_mut().zip(&shown) {
        match shown.map(|at| &base.columns[at]) {
            Some(theirs) if own.default.is_none() => {
                *own = crate::catalog::Column { name: own.name.clone(), ..theirs.clone() }
            }
            Some(_) => {}
            None => own.generated = true,
        }
    }
    let rename = |name: &mut String| {
        let place = base.columns.iter().position(|column| column.name == *name).and_then(|at| places(at).pop());
        *name = place.map(|place| view.columns[place].name.clone()).unwrap_or_default();
    };
    table.lookups.iter_mut().for_each(|(_, name)| rename(name));
    table.referrers.iter_mut().flat_map(|referrer| &mut referrer.columns).for_each(|(_, name)| rename(name));
    Some(table)
}
