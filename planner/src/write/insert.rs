//! INSERT into a sharded or reference table: one step computes the rows, and the next puts them where they belong.

use std::collections::BTreeSet;
use std::sync::Arc;

use kintsugi_conf::quote::qualified;

use super::{Written, partition_of, typed};
use crate::analysis::Usage;
use crate::catalog::{Column, Flags, Placement, Table};
use crate::plan::{Part, Target};
use crate::steps::{Fragment, Steps, column_name, column_names};
use crate::syntax::*;

/// An INSERT that has read all that it needs.
pub(super) struct StagedInsert {
    write: Write,
    target: Target,
    /// The step with its rows and the position of the key among them, if they are split by it.
    rows: Option<(usize, usize)>,
    is_single: bool,
}

impl Steps<'_, '_> {
    pub(super) fn stage_insert(&mut self, mut write: Write) -> StagedInsert {
        let (table, insertion) = (write.target.table().cloned(), write.insertion.take());
        let target = BTreeSet::from([write.target.id]);
        // Each copy of a reference table would read another at a moment of its own.
        let is_copied = write.target.key().is_none();
        self.detach(&mut write, &target, &|rel| is_copied || rel.placement() != Some(Placement::Reference), true);
        let mut staged = StagedInsert { write, target: Target::EveryCopy, rows: None, is_single: false };
        if let (Some(table), Some(mut insertion)) = (table, insertion) {
            self.source(&table, &mut insertion, &mut staged);
            staged.write.insertion = Some(insertion);
        }
        staged
    }

    fn source(&mut self, table: &Arc<Table>, insertion: &mut Insertion, staged: &mut StagedInsert) {
        let source = &mut insertion.source;
        let key = table
            .key()
            .and_then(|(key, _)| Some((key, insertion.columns.iter().position(|to| to.column == key.name)?)));
        let usage = Usage::of(source);
        if let Some((column, at)) = key
            && let Some(driver) =
                self.finishing_driver(source).filter(|_| source.order.is_empty() && !source.is_limited())
            && let Some(given) = source
                .select()
                .filter(|_| !source.fields.open)
                .and_then(|select| as_column(&select.items.get(at)?.expr))
            && given.slot().is_some_and(|slot| driver.keys.contains(slot))
            && given.ty.column().is_some_and(|ty| {
                ty.key_kind() == column.key_kind() && column.max_chars.is_none_or(|max| ty.max_chars == Some(max))
            })
        {
            // Each row stays on the shard where it is read.
            self.prepare(source, &driver);
            staged.target = self.target_of(&driver.tables);
            return;
        }
        let columns = insertion.columns.iter().map(|to| table.column(&to.column).filter(|_| to.path.is_empty()));
        let Some(columns) = columns.collect::<Option<Vec<&Column>>>() else {
            return self.refuse("cannot insert into part of a column across shards", "Give the whole array or row.");
        };
        staged.is_single =
            matches!(&source.body, Body::Values(rows, _) if rows.len() == 1) && !usage.flags.has(Flags::RETURNS_SET);
        let mut rows = self.typed_rows(std::mem::take(source), &columns);
        if let Some((column, at)) = key {
            rows = self.project(
                rows,
                columns.len(),
                sql!["*, ", partition_of(sql![column_name(at)], column), " AS partition"],
            );
        }
        let step = self.push(rows);
        let input = Rel {
            columns: (0..columns.len()).map(column_name).collect(),
            ..Rel::new(Source::Input { step, rescanned: false }, "given")
        };
        let items = vec![Item { expr: vec![column_names(0..columns.len()).into_node()], name: None }];
        *source = Query::of(Select { items, from: vec![From::Rel(Box::new(input))], ..Select::default() });
        if let Some((_, at)) = key {
            (staged.target, staged.rows) = (Target::Split(vec![step]), Some((step, at)));
        }
    }

    /// The rows to insert, in the types of their columns.
    fn typed_rows(&mut self, mut source: Query, columns: &[&Column]) -> Fragment {
        let is_bare = source.order.is_empty() && !source.is_limited();
        let retype = |value: &mut Expr, column: &Column| *value = typed(std::mem::take(value), column);
        match &mut source.body {
            Body::Values(rows, _) if is_bare => {
                rows.iter_mut()
                    .flat_map(|row| row.iter_mut().zip(columns))
                    .for_each(|(value, column)| retype(value, column));
                // A single row may call a function that returns a set.
                if let [row] = rows.as_mut_slice() {
                    let items =
                        row.drain(..).enumerate().map(|(at, value)| Item::new(value, column_name(at))).collect();
                    source.body = Body::Select(Box::new(Select { items, ..Select::default() }));
                }
                return self.whole(source);
            }
            Body::Select(select) if !source.fields.open => {
                let values = select.items.iter_mut().map(|item| &mut item.expr).zip(columns);
                values
                    .filter(|(value, _)| crate::bind::may_be_record(value))
                    .for_each(|(value, column)| retype(value, column));
            }
            _ => {}
        }
        let rows = self.fragment(source);
        let value = |(at, column): (usize, &&Column)| {
            Item::new(typed(vec![Node::Opaque(column_name(at))], column), column_name(at))
        };
        self.project(rows, columns.len(), Sql::list(columns.iter().enumerate().map(value), ", "))
    }

    pub(super) fn apply_insert(
        &mut self,
        StagedInsert { mut write, target, rows, is_single }: StagedInsert,
    ) -> Written {
        let width = write.returning.len();
        let keeps_order = width > 0
            && !is_single
            && !write.returning.iter().any(|item| item.is_star() || crate::bind::may_be_record(&item.expr));
        let order = rows.zip(write.target.key()).filter(|_| keeps_order);
        let names: Vec<Option<String>> = write.returning.iter().map(|item| item.name.clone()).collect();
        if let Some((_, key)) = &order {
            write
                .returning
                .push(Item::new(vec![Node::Opaque(qualified(&write.target.alias, &key.name))], "kintsugi_key"));
        }
        let step = self.push_write(Fragment { sql: sql![write], target }, Some(&write));
        let Some(((given, key), _)) = order else { return Written::by(step) };
        // Clients count on RETURNING in the order of VALUES. A shard keeps that order among the rows of one key.
        let numbered = |step: usize, columns: usize| {
            let key = column_name(columns - 1);
            let rows = sql![
                "SELECT *, row_number() OVER () AS place FROM ",
                Part::Input(step),
                " AS input (",
                column_names(0..columns),
                ")"
            ];
            sql![
                "(SELECT *, ",
                key,
                " AS key, row_number() OVER (PARTITION BY ",
                key,
                " ORDER BY place) AS nth FROM (",
                rows,
                ") AS placed)"
            ]
        };
        let item = |(at, name)| Item { expr: vec![Node::Opaque(format!("written.{}", column_name(at)))], name };
        let items = Sql::list(names.into_iter().enumerate().map(item), ", ");
        let joined = sql![
            numbered(step, width + 1),
            " AS written LEFT JOIN ",
            numbered(given, key + 1),
            " AS given USING (key, nth)"
        ];
        let rows = self.push(Fragment::anywhere(sql![
            "SELECT ",
            items,
            " FROM ",
            joined,
            " ORDER BY given.place, written.place"
        ]));
        Written { rows, counted: vec![step] }
    }
}
