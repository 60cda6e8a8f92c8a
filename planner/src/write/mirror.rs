//! Writes a reference table on the home shard, and then gives the other copies the rows that changed there.
//!
//! One shard decides which rows change and to what, so neither volatile functions nor concurrent writers can make
//! the copies differ.

use std::collections::BTreeSet;

use kintsugi_conf::quote::{identifier, qualified};

use super::Written;
use crate::catalog::{Column, Table};
use crate::plan::{Part, Target};
use crate::steps::{Fragment, Steps, column_name, column_names};
use crate::syntax::*;

/// The columns that the other copies need, if the write can be mirrored.
pub(super) fn mirrored_columns<'a>(write: &Write, table: &'a Table) -> Option<Vec<&'a Column>> {
    let key = || table.primary_key.iter().map(|at| &table.columns[*at]);
    let has_identity = key().next().is_some() && key().all(|column| !write.assigns(&column.name));
    let stored = table.columns.iter().filter(|column| !column.generated);
    let is_fit = match write.verb {
        Verb::Merge => false,
        Verb::Delete => has_identity,
        // A trigger on another copy would meet values that it has changed already.
        _ => table.triggers.is_empty() && (has_identity || write.assignments.is_empty()),
    };
    let is_simple = table.children.is_empty()
        && !write.returning.iter().any(|item| item.is_star() || crate::bind::may_be_record(&item.expr));
    (is_fit && is_simple).then(|| match write.verb {
        Verb::Insert => stored.collect(),
        _ => key().chain(stored.filter(|column| write.assigns(&column.name))).collect(),
    })
}

impl Steps<'_, '_> {
    pub(super) fn mirror(&mut self, mut query: Query, table: &Table, columns: &[&Column]) -> Written {
        let target = BTreeSet::from_iter(query.write().map(|write| write.target.id));
        self.detach(&mut query, &target, &|rel| rel.key().is_some(), false);
        let Body::Write(write) = &mut query.body else { return Written::by(self.compute(query)) };
        let names: Vec<Option<String>> = write.returning.iter().map(|item| item.name.clone()).collect();
        let own = |column: &&Column| {
            Item::new(vec![Node::Opaque(qualified(&write.target.alias, &column.name))], &column.name)
        };
        write.returning.splice(..0, columns.iter().map(own).collect::<Vec<_>>());
        let width = write.returning.len();
        let home = self.push_write(Fragment { sql: sql![query], target: Target::Home }, query.write());
        let changed = sql![Part::Input(home), " AS changed (", column_names(0..width), ")"];
        let copy = query.write().map(|write| copy(write, table, columns, &changed)).unwrap_or_default();
        let mut rows = self.push(Fragment { sql: copy, target: Target::OtherCopies });
        if !names.is_empty() {
            let item = |(at, name)| Item { expr: vec![Node::Opaque(column_name(at))], name };
            let items = Sql::list((columns.len()..).zip(names).map(item), ", ");
            rows = self.push(Fragment::anywhere(sql!["SELECT ", items, " FROM ", changed]));
        }
        Written { rows, counted: vec![home] }
    }
}

/// What the other copies run.
fn copy(write: &Write, table: &Table, columns: &[&Column], changed: &Sql) -> Sql {
    let opaque = |text: String| vec![Node::Opaque(text)];
    let mut copy = Write::new(write.verb, Rel { alias: "copy".into(), ..write.target.clone() });
    for (at, column) in columns.iter().enumerate() {
        let value = if write.verb == Verb::Insert {
            qualified("excluded", &column.name)
        } else {
            format!("changed.{}", column_name(at))
        };
        if write.assigns(&column.name) {
            copy.assignments
                .push(Assignment { destinations: vec![Destination::new(&column.name)], value: opaque(value) });
        } else if write.verb != Verb::Insert {
            copy.filter.push(opaque(format!("{} = {value}", qualified("copy", &column.name))));
        }
    }
    if write.verb != Verb::Insert {
        let rows = Item { expr: vec![sql!["* FROM ", changed].into_node()], name: None };
        let rows = Query::of(Select { items: vec![rows], ..Select::default() });
        copy.from = vec![From::Rel(Box::new(Rel::new(Source::Query(Box::new(rows)), "changed")))];
        return sql![copy];
    }
    let rows = Item { expr: vec![sql![column_names(0..columns.len()), " FROM ", changed].into_node()], name: None };
    let source = Query::of(Select { items: vec![rows], ..Select::default() });
    let columns = columns.iter().map(|column| Destination::new(&column.name)).collect();
    copy.insertion = Some(Insertion { columns, overriding: Some("system".into()), source });
    if !copy.assignments.is_empty() {
        let key = Sql::list(table.primary_key.iter().map(|at| identifier(&table.columns[*at].name)), ", ");
        copy.conflict = Some(vec![sql!["(", key, ")"].into_node()]);
    }
    sql![copy]
}
