//! A write to a view of one table [stays on the view](super::view_in_place), or else becomes a write to that table.

use std::collections::BTreeSet;

use kintsugi_conf::{Error, Result};

use super::changes_key;
use super::view_in_place::in_place;
use crate::analysis::{Usage, is_aggregated};
use crate::bind::Binder;
use crate::steps::needs_home;
use crate::syntax::*;

pub(crate) fn through_view(write: &mut Write, binder: &mut Binder) -> Result<()> {
    if !matches!(write.target.source, Source::Query(_)) {
        return Ok(());
    }
    let on_view = in_place(write, binder);
    // The table takes privileges that the client may lack, but only there can rows be changed in two stages.
    let is_staged = |write: &Write| {
        let is_default = |assignment: &Assignment| assignment.value.iter().any(|node| node.is("default"));
        let target = BTreeSet::from([write.target.id]);
        write.verb != Verb::Insert
            && (write.target.key().is_some_and(|key| changes_key(write, &key))
                || write.assignments.iter().any(is_default)
                || needs_home(write, &target))
    };
    if let Some(unwrapped) = on_view.as_ref().is_none_or(is_staged).then(|| to_table(write.clone(), binder)).flatten() {
        *write = unwrapped;
        return Ok(());
    }
    let inner = Usage::of(&write.target).defined;
    binder.views.retain(|(rel, _)| !inner.contains(rel));
    on_view.map(|on_view| *write = on_view).ok_or_else(|| {
        Error::unsupported(
            format!("cannot write through view {} to a sharded or reference table", write.target.alias),
            "Write to the table.",
        )
    })
}

fn to_table(mut write: Write, binder: &Binder) -> Option<Write> {
    // Triggers, rules, defaults and check options are the view's own, and a write to its table would skip them.
    let is_bare = binder.views.iter().all(|(_, table)| {
        let has_defaults = table.columns.iter().any(|column| column.default.is_some());
        table.triggers.is_empty()
            && !table.has_rules
            && !has_defaults
            && table.view.as_ref().is_some_and(|view| !view.checked)
    });
    if !is_bare || binder.has_temporary_view || write.returns(Version::Old) || write.returns(Version::New) {
        return None;
    }
    while let Source::Query(query) = &write.target.source {
        let query = (**query).clone();
        unwrap(&mut write, query)?;
    }
    Some(write)
}

fn unwrap(write: &mut Write, query: Query) -> Option<()> {
    let select = query.select().filter(|select| select.distinct.is_none() && !query.fields.open)?;
    let [From::Rel(base)] = select.from.as_slice() else { return None };
    if is_aggregated(&query)
        || query.is_limited()
        || !query.with.is_empty()
        || write.conflict.is_some()
        || (base.table().is_some() && !base.columns.is_empty())
    {
        return None;
    }
    let view = write.target.clone();
    // An alias of its own, so that no name in the statement or the view comes to mean something else.
    write.target = Rel { alias: format!("kintsugi_base_{}", base.id.0), ..(**base).clone() };
    let alias = write.target.alias.clone();
    let value_of = |name: &str| {
        let at = view.fields.list.iter().position(|field| field.name.as_deref() == Some(name))?;
        Some(&select.items[at].expr)
    };
    let mut fits = true;
    let mut rename = |to: &mut Destination| match value_of(&to.column).and_then(|value| as_slot(value)) {
        Some(slot) => to.column.clone_from(&slot.name),
        None => fits = false,
    };
    write.assignments.iter_mut().flat_map(|assignment| &mut assignment.destinations).for_each(&mut rename);
    if let Some(insertion) = &mut write.insertion {
        if insertion.columns.is_empty() {
            let names = view.fields.list.iter().filter_map(|field| field.name.as_ref());
            insertion.columns = names.take(insertion.source.fields.list.len()).map(Destination::new).collect();
        }
        insertion.columns.iter_mut().for_each(&mut rename);
        fits &= !insertion.source.fields.open;
    } else {
        write.filter.extend(select.filter.iter().cloned());
    }
    // The table's other columns come into sight, and could capture a name that is not qualified.
    fits &= write.from.is_empty() && write.verb != Verb::Merge;
    write.walk_mut(&mut |visit| {
        let VisitMut::Node(node) = visit else { return true };
        if let Node::Column(column) = node
            && let candidates = column.candidates()
            && candidates.iter().any(|(rel, _)| *rel == view.id)
        {
            match candidates.as_slice() {
                [(_, Some(name))] if value_of(name).is_some() => {
                    *node = Node::Group(Bracket::Round, value_of(name).cloned().unwrap_or_default());
                }
                _ => fits = false,
            }
        }
        if let Node::Column(column) = node
            && let Some(slot) = column.slot().filter(|slot| slot.rel == base.id)
        {
            **column = ColumnRef::new(&alias, &slot.name, column.binding.clone(), column.ty.clone());
        }
        true
    });
    fits &= !Usage::of(&write.returning).has_subquery;
    fits.then_some(())
}
