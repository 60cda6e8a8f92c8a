//! Plans INSERT, UPDATE, DELETE and MERGE.
//!
//! Everything that a write reads from elsewhere is computed before it, so it never sees its own effects. A
//! reference table is written on every copy from the same values. A row goes to the shard of its key as
//! PostgreSQL computes that key, once.

mod defaults;
mod insert;
mod merge;
mod mirror;
mod reach;
mod staged;
mod view;
mod view_in_place;

use std::collections::BTreeSet;

use kintsugi_conf::quote;

use crate::analysis::{Driver, Usage};
use crate::catalog::{Flags, Placement};
use crate::plan::{Part, Target};
use crate::steps::{Fragment, Steps, needs_home};
use crate::syntax::*;
pub(crate) use defaults::spell_out_defaults;
pub(crate) use reach::Reach;
pub(crate) use view::through_view;

pub(crate) struct Written {
    /// The step that gives the rows of RETURNING, which no other step reads yet.
    pub rows: usize,
    /// The steps whose row counts add up to the statement's.
    pub counted: Vec<usize>,
}

impl Written {
    fn by(step: usize) -> Self {
        Self { rows: step, counted: vec![step] }
    }
}

impl Steps<'_, '_> {
    pub fn write(&mut self, mut query: Query) -> Written {
        let Body::Write(write) = &mut query.body else { return Written::by(self.compute(query)) };
        let placement = write.target.placement().unwrap_or(Placement::Plain);
        if placement == Placement::Plain {
            let target = BTreeSet::from([write.target.id]);
            self.detach(&mut query, &target, &|rel| rel.key().is_some(), false);
            return Written::by(self.push(Fragment { sql: sql![query], target: Target::Home }));
        }
        if let Some(table) = write.target.table().filter(|_| placement == Placement::Reference).cloned()
            && (write.verb != Verb::Insert || write.conflict.is_some())
            && let Some(columns) = mirror::mirrored_columns(write, &table)
        {
            return self.mirror(query, &table, &columns);
        }
        if placement == Placement::Reference && write.cursor.is_some() {
            self.refuse(
                "cannot repeat this change of a cursor's row on every copy",
                "Name the row by its primary key.",
            );
        }
        let inserts = write.inserts();
        if !query.with.is_empty() && inserts {
            // It depends on no row, so it may as well stand before the rows to insert.
            match &mut write.insertion {
                Some(insertion) if insertion.source.with.is_empty() && Usage::of(&write.returning).free.len() <= 1 => {
                    (insertion.source.with, insertion.source.recursive) =
                        (std::mem::take(&mut query.with), query.recursive);
                }
                _ => self
                    .refuse("cannot compute this CTE ahead of the write", "Move it into the subquery that reads it."),
            }
        }
        match write.verb {
            Verb::Insert => {
                let staged = self.stage_insert((**write).clone());
                self.apply_insert(staged)
            }
            Verb::Merge if inserts => self.merge((**write).clone()),
            _ => self.modify(query),
        }
    }

    /// UPDATE, DELETE, or a MERGE that does nothing else.
    fn modify(&mut self, mut query: Query) -> Written {
        let Some(write) = query.write() else { return Written::by(self.compute(query)) };
        let (key, target) = (write.target.key(), BTreeSet::from([write.target.id]));
        let needs_staging = key.as_ref().is_none_or(|key| needs_home(&query, &target) || changes_key(write, key));
        let is_positioned = write.cursor.is_some();
        if needs_staging
            && !is_positioned
            && query.with.is_empty()
            && let Some(written) = self.staged(write)
        {
            return written;
        }
        let fragment = match key {
            Some(key) => {
                let driver = Driver { tables: vec![key.clone()], keys: BTreeSet::from([key]) };
                self.prepare(&mut query, &driver);
                let target = if is_positioned { Target::Cursor } else { self.target_of(&driver.tables) };
                Fragment { sql: sql![query], target }
            }
            None => {
                // Each copy finds the rows for itself, so nothing may change under it meanwhile.
                if let Some(table) = write.target.table() {
                    let mut lock = sql!["LOCK TABLE ", table.qualified_name(), " IN SHARE ROW EXCLUSIVE MODE"];
                    lock.flags = Flags::WRITES;
                    self.push(Fragment { sql: lock, target: Target::EveryCopy });
                }
                self.detach(&mut query, &target, &|_| true, true);
                Fragment { sql: sql![query], target: Target::EveryCopy }
            }
        };
        Written::by(self.push_write(fragment, query.write()))
    }

    /// A write step, whose shape is that of its RETURNING.
    fn push_write(&mut self, fragment: Fragment, write: Option<&Write>) -> usize {
        let shape = write.map(|write| {
            let from = std::iter::once(From::Rel(Box::new(write.target.clone()))).chain(write.from.iter().cloned());
            let mut items = write.returning.clone();
            items.walk_mut(&mut |visit| {
                if let VisitMut::Node(node) = visit {
                    as_selected(node, &write.target.alias);
                }
                true
            });
            sql![Select { items, from: from.collect(), ..Select::default() }]
        });
        let renews = |write: &Write| {
            let mut columns = write.target.table().into_iter().flat_map(|table| &table.columns);
            write.target.placement() != Some(Placement::Plain)
                && columns.any(|column| column.always_identity && write.assigns(&column.name))
        };
        if write.is_some_and(renews) {
            let hint = "Delete the row and insert it, or make the column GENERATED BY DEFAULT.";
            self.refuse("cannot give this row a new value of an identity that is GENERATED ALWAYS", hint);
        }
        self.push_shaped(fragment, shape)
    }

    /// Before a CTE writes, reads ahead whatever the rest of the statement must see unchanged.
    pub fn shield(&mut self, write: &Write, rest: &mut Query) {
        let Some(table) = write.target.table() else {
            return self.detach(rest, &targets(rest), &|rel| rel.table().is_none(), false);
        };
        let reach = Reach::of(write, self.binder.catalog);
        let mut clashes = false;
        rest.walk(&mut |visit| {
            if let Visit::Query(query) = visit
                && let Some(later) =
                    query.write().filter(|later| later.target.table().is_some_and(|own| own.oid == table.oid))
            {
                clashes |= later.verb != Verb::Insert || !later.assignments.is_empty();
            }
            true
        });
        if clashes {
            self.refuse(
                format!("cannot change rows of {} twice in one statement across shards", table.name),
                "Use two statements in a transaction.",
            );
        }
        let changes = |rel: &Rel| {
            reach.runs_code || rel.table().is_none_or(|read| read.view.is_some() || reach.tables.contains(&read.oid))
        };
        self.detach(rest, &targets(rest), &changes, false);
    }

    /// A step with the rows of these steps, which have the same columns.
    pub fn concatenate(&mut self, steps: &[usize]) -> usize {
        let each = steps.iter().map(|step| sql!["SELECT * FROM ", Part::Input(*step), " AS written"]);
        self.push(Fragment::anywhere(Sql::list(each, " UNION ALL ")))
    }
}

/// Gives what only RETURNING can have a form of the same type that a SELECT from the target can have.
fn as_selected(node: &mut Node, alias: &str) {
    match node {
        Node::Call(call) if call.name == "merge_action" => *node = Node::Opaque("NULL::pg_catalog.text".into()),
        Node::Column(column) if column.version.is_some() => {
            column.text = match column.parts.get(1) {
                Some(name) => quote::qualified(alias, name),
                None => quote::identifier(alias) + if column.star { ".*" } else { "" },
            };
        }
        _ => {}
    }
}

/// The relations that a statement writes.
fn targets(query: &Query) -> BTreeSet<RelId> {
    writes(query).iter().map(|write| write.target.id).collect()
}

pub(crate) fn writes(query: &Query) -> Vec<&Write> {
    query.with.iter().map(|cte| &cte.query).chain([query]).filter_map(Query::write).collect()
}

/// Whether an UPDATE may give a row another key.
pub(crate) fn changes_key(write: &Write, key: &Slot) -> bool {
    let assigns = |assignment: &&Assignment| assignment.destinations.iter().any(|to| to.column == key.name);
    write.all_assignments().filter(assigns).any(|assignment| as_slot(&assignment.value) != Some(key))
}

/// `kintsugi.partition_of` of a value as the key column would store it.
pub(crate) fn partition_of(value: Sql, column: &crate::catalog::Column) -> Sql {
    sql!["kintsugi.partition_of(CAST(CAST(", value, " AS ", column.type_name, ") AS ", column.bare_type_name, "))"]
}

/// A value in the type of the column that it is for, short of what only the write itself may check.
fn typed(value: Expr, column: &crate::catalog::Column) -> Expr {
    // An explicit cast would cut a string that is too long. An interval's fields decide how it is read.
    let is_interval = column.base_type_oid == crate::catalog::types::INTERVAL;
    cast(value, if is_interval { &column.type_name } else { &column.bare_type_name })
}
