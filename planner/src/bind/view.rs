//! Views of sharded and reference tables.
//!
//! Where each shard can compute its own part of a view, the view stands as a table, and PostgreSQL sees to its
//! owner's privileges and policies. Any other is replaced by its definition.

use std::sync::Arc;

use super::Binder;
use crate::analysis::{Facts, Usage, finishing_drivers};
use crate::catalog::{Flags, Placement, Table};
use crate::syntax::*;

impl Binder<'_> {
    /// The columns of the definition, if that takes the view's place.
    pub(super) fn view(&mut self, rel: &mut Rel, view: &Arc<Table>) -> Option<Fields> {
        let outer_views = self.views.len();
        let query = self.definition(&view.view.as_ref()?.definition)?;
        if let (Source::Table { placement, .. }, false) = (&mut rel.source, self.is_in_target) {
            *placement = placement_of(&query, view);
            if placement.is_some() {
                self.views.truncate(outer_views);
                return None;
            }
        }
        self.views.push((rel.id, view.clone()));
        rel.columns.extend(view.columns.iter().skip(rel.columns.len()).map(|column| column.name.clone()));
        Some(replace(rel, query))
    }

    pub(super) fn temporary_view(&mut self, rel: &mut Rel, definition: &str) -> Option<Fields> {
        self.has_temporary_view = true;
        Some(replace(rel, self.definition(definition)?))
    }

    fn definition(&mut self, text: &str) -> Option<Query> {
        let mut query = Cursor::definition(text).statement().map_err(|error| self.fail(error)).ok()?;
        let outer = (std::mem::take(&mut self.levels), std::mem::take(&mut self.ctes));
        self.query(&mut query);
        (self.levels, self.ctes) = outer;
        Some(query).filter(|_| self.error.is_none())
    }
}

fn replace(rel: &mut Rel, query: Query) -> Fields {
    let fields = query.fields.clone();
    rel.source = Source::Query(Box::new(query));
    fields
}

fn placement_of(query: &Query, view: &Table) -> Option<Placement> {
    let usage = Usage::of(query);
    let special = Flags::HOME | Flags::VOLATILE | Flags::CLOCK | Flags::WRITES | Flags::UNSAFE | Flags::LOCAL;
    if usage.flags.has(special | Flags::REWRITTEN) || query.is_limited() || !query.order.is_empty() {
        return None;
    }
    let mut is_alike = true;
    query.walk(&mut |visit| {
        // A subquery that depends on no row might pick other rows on each shard.
        if let Visit::Query(inner) = visit {
            let usage = Usage::of(inner);
            is_alike &= !(usage.free.is_empty() && usage.sharded.is_empty() && usage.may_differ());
        }
        true
    });
    if usage.sharded.is_empty() {
        return is_alike.then_some(Placement::Reference);
    }
    let (select, facts) =
        (query.select().filter(|_| is_alike && !query.fields.open)?, Facts::collect(&mut query.clone()));
    finishing_drivers(query, &facts).into_iter().find_map(|driver| {
        let column =
            select.items.iter().position(|item| as_slot(&item.expr).is_some_and(|slot| driver.keys.contains(slot)))?;
        let kind = view.columns.get(column)?.key_kind()?;
        (driver.colocated(query, &facts).len() == usage.sharded.len()).then_some(Placement::Sharded { column, kind })
    })
}
