//! UPDATE and DELETE in two stages: a read locks the rows and computes their new values once, and then a write
//! applies those values to the rows that it names.
//!
//! This serves when the values need the home shard, when every copy of a reference table must get the same, and
//! when a row's new key may belong to another shard.

use std::collections::BTreeSet;
use std::sync::Arc;

use kintsugi_conf::quote::{identifier, qualified};

use super::{Written, changes_key, partition_of, typed};
use crate::analysis::Usage;
use crate::catalog::{Catalog, Column, Table};
use crate::plan::{Part, Target};
use crate::steps::{Fragment, Steps, column_name, column_names};
use crate::syntax::*;

const CHANGES: &str = "kintsugi_changes";

/// The rows to change: first what names each, then its new values.
struct Changes<'a> {
    table: &'a Arc<Table>,
    step: usize,
    identity: Vec<String>,
    assigned: Vec<&'a Column>,
}

impl Changes<'_> {
    fn value_of(&self, column: &str) -> Option<String> {
        let at = self.assigned.iter().position(|assigned| assigned.name == column)?;
        Some(format!("{CHANGES}.{}", column_name(self.identity.len() + at)))
    }

    /// The write of `verb` that finds these rows, with no values yet.
    fn write(&self, verb: Verb, target: &Rel) -> Write {
        let same = |(at, name): (usize, &String)| {
            vec![Node::Opaque(format!("{} = {CHANGES}.{}", qualified(&target.alias, name), column_name(at)))]
        };
        let input = Rel::new(Source::Input { step: self.step, rescanned: false }, CHANGES);
        // A shard key only tells where the row is, and may be null.
        let filter = self.identity.iter().enumerate().skip(usize::from(target.key().is_some())).map(same).collect();
        Write { from: vec![From::Rel(Box::new(input))], filter, ..Write::new(verb, target.clone()) }
    }
}

impl Steps<'_, '_> {
    /// `None` if this write cannot be done so.
    pub(super) fn staged(&mut self, write: &Write) -> Option<Written> {
        let (table, key) = (write.target.table()?, write.target.key());
        let whole_column = |assignment: &Assignment| match assignment.destinations.as_slice() {
            [to] if to.path.is_empty() => table.column(&to.column).filter(|column| !column.generated),
            _ => None,
        };
        let assigned: Vec<&Column> = write.assignments.iter().map(whole_column).collect::<Option<_>>()?;
        let identity: Vec<String> = match &key {
            Some(key) => vec![key.name.clone(), TABLE_OID.into(), "ctid".into()],
            None => table.primary_key.iter().map(|at| table.columns[*at].name.clone()).collect(),
        };
        let returns_others = Usage::of(&write.returning).free.iter().any(|rel| *rel != write.target.id);
        let is_ambiguous = key.is_none() && !table.children.is_empty() && !table.is_partitioned;
        if write.verb == Verb::Merge || identity.is_empty() || returns_others || is_ambiguous || table.view.is_some() {
            return None;
        }
        // No UPDATE can give such a column a value that the home shard has drawn, so every row is inserted anew.
        let renews = assigned.iter().any(|column| column.always_identity);
        let may_reinsert = can_reinsert(table, self.binder.catalog) && !write.returns(Version::Old);
        if renews && !(key.is_some() && may_reinsert && table.referrers.is_empty()) {
            return None;
        }
        let moves = renews || key.as_ref().is_some_and(|key| changes_key(write, key));
        let mut returning = write.returning.clone();
        self.broadcast(&mut returning, &BTreeSet::new());
        let mut changes = Changes { table, step: 0, identity, assigned };
        changes.step = self.lock_and_compute(write, &changes, moves);
        let target = if key.is_some() { Target::Split(vec![changes.step]) } else { Target::EveryCopy };
        let leavers = (moves && may_reinsert).then(|| self.remove_leavers(write, &changes, renews));
        let mut apply =
            Write { returning, versions: write.versions.clone(), ..changes.write(write.verb, &write.target) };
        if let Some(leavers) = leavers.filter(|_| renews) {
            return Some(Written::by(self.insert_leavers(&apply, table, leavers)));
        }
        for assignment in &write.assignments {
            let value = changes.value_of(&assignment.destinations[0].column).unwrap_or_default();
            apply
                .assignments
                .push(Assignment { destinations: assignment.destinations.clone(), value: vec![Node::Opaque(value)] });
        }
        let applied = self.push_write(Fragment { sql: sql![apply], target }, Some(&apply));
        let Some(leavers) = leavers else { return Some(Written::by(applied)) };
        let counted = vec![applied, self.insert_leavers(&apply, table, leavers)];
        Some(Written {
            rows: if write.returning.is_empty() { counted[1] } else { self.concatenate(&counted) },
            counted,
        })
    }

    fn lock_and_compute(&mut self, write: &Write, changes: &Changes, moves: bool) -> usize {
        let strength = if moves || write.verb == Verb::Delete { "for update" } else { "for no key update" };
        let lock = Lock { strength: strength.into(), of: Vec::new(), wait: String::new() };
        let target = Rel { lock: Some(lock), ..write.target.clone() };
        self.facts.scans.entry(target.id).and_modify(|scan| {
            scan.rel = target.clone();
            scan.columns.extend(changes.identity.iter().cloned());
        });
        let own = |name: &String| {
            let binding = Binding::Known(Slot { rel: target.id, name: name.clone() });
            let column = vec![Node::Column(Box::new(ColumnRef::new(&target.alias, name, binding, Type::Unknown)))];
            if name == TABLE_OID { cast(column, "pg_catalog.regclass") } else { column }
        };
        let new = write
            .assignments
            .iter()
            .zip(&changes.assigned)
            .map(|(assignment, column)| typed(assignment.value.clone(), column));
        let values = changes.identity.iter().map(own).chain(new);
        let items: Vec<Item> = values.enumerate().map(|(at, value)| Item::new(value, column_name(at))).collect();
        let width = items.len();
        let from = std::iter::once(From::Rel(Box::new(target))).chain(write.from.iter().cloned()).collect();
        let rows = self.fragment(Query::of(Select { items, from, filter: write.filter.clone(), ..Select::default() }));
        // A row that joins several others changes once.
        let once = sql!["DISTINCT ON (", column_names(0..changes.identity.len()), ") "];
        let mut select = sql![if write.from.is_empty() { Sql::default() } else { once }, "*"];
        if let Some((key, _)) = changes.table.key() {
            let new_key = changes.assigned.iter().position(|column| column.name == key.name);
            if moves {
                let at = new_key.map_or(0, |at| changes.identity.len() + at);
                select = sql![select, ", ", partition_of(sql![column_name(at)], key), " AS kintsugi_to"];
            }
            select = sql![select, ", ", partition_of(sql![column_name(0)], key), " AS kintsugi_from"];
        }
        let rows = self.project(rows, width, select);
        self.push(rows)
    }

    /// Deletes `all` rows or those that change partition, and returns them as they are to be. A row that others refer to is
    /// left to the UPDATE, where the foreign key or the shard's guard has the last word.
    fn remove_leavers(&mut self, write: &Write, changes: &Changes, all: bool) -> usize {
        let alias = &write.target.alias;
        let mut delete = changes.write(Verb::Delete, &write.target);
        delete
            .filter
            .extend((!all).then(|| vec![Node::Opaque(format!("{CHANGES}.kintsugi_to <> {CHANGES}.kintsugi_from"))]));
        for referrer in &changes.table.referrers {
            let Some(child) = self.binder.catalog.table(referrer.table) else { continue };
            let mut refers = sql!["NOT EXISTS (SELECT FROM ", child.qualified_name(), " AS kintsugi_child"];
            let pairs = referrer.columns.iter();
            refers.conditions(
                " WHERE ",
                pairs.map(|(own, theirs)| format!("kintsugi_child.{} = {}", identifier(own), qualified(alias, theirs))),
            );
            delete.filter.push(vec![sql![refers, ")"].into_node()]);
        }
        let stored = changes.table.columns.iter().filter(|column| !column.generated);
        let values =
            stored.map(|column| changes.value_of(&column.name).unwrap_or_else(|| qualified(alias, &column.name)));
        let values = values.chain([format!("{CHANGES}.kintsugi_to")]).enumerate();
        delete.returning = values.map(|(at, value)| Item::new(vec![Node::Opaque(value)], column_name(at))).collect();
        self.push_write(Fragment { sql: sql![delete], target: Target::Split(vec![changes.step]) }, Some(&delete))
    }

    fn insert_leavers(&mut self, update: &Write, table: &Table, leavers: usize) -> usize {
        let stored = table.columns.iter().filter(|column| !column.generated);
        let columns: Vec<Destination> = stored.map(|column| Destination::new(&column.name)).collect();
        let rows = sql![column_names(0..columns.len()), " FROM ", Part::Input(leavers), " AS leavers"];
        let source =
            Query::of(Select { items: vec![Item { expr: vec![rows.into_node()], name: None }], ..Select::default() });
        let mut target = update.target.clone();
        if let Source::Table { only, .. } = &mut target.source {
            *only = false;
        }
        let insertion = Some(Insertion { columns, overriding: Some("system".into()), source });
        let (returning, versions) = (update.returning.clone(), update.versions.clone());
        let insert = Write { insertion, returning, versions, ..Write::new(Verb::Insert, target) };
        self.push_write(Fragment { sql: sql![insert], target: Target::Split(vec![leavers]) }, Some(&insert))
    }
}

/// Whether a DELETE and an INSERT do just what an UPDATE would.
fn can_reinsert(table: &Table, catalog: &Catalog) -> bool {
    let is_open = |oid: &u32| catalog.table(*oid).is_some_and(|other| !other.row_security);
    let child_can =
        |oid: &u32| catalog.table(*oid).is_some_and(|child| child.referrers.is_empty() && can_reinsert(child, catalog));
    table.triggers.is_empty()
        && !table.row_security
        && !table.has_rules
        && table.referrers.iter().all(|referrer| is_open(&referrer.table))
        && (table.children.is_empty() || (table.is_partitioned && table.children.iter().all(child_can)))
}
