//! A MERGE that inserts: the source rows that match nothing are inserted apart, and the rest stays a MERGE.

use std::collections::BTreeSet;

use super::insert::StagedInsert;
use super::{Written, partition_of, typed};
use crate::analysis::Usage;
use crate::plan::Target;
use crate::steps::{Fragment, Steps, column_name};
use crate::syntax::*;

const GIVEN: &str = "kintsugi_given";

/// The rows of one WHEN NOT MATCHED, which have been read.
enum Unmatched {
    Insert(StagedInsert),
    /// Only a MERGE can return its action and its source's columns.
    Merge(Write, Target),
}

impl Steps<'_, '_> {
    pub(super) fn merge(&mut self, mut write: Write) -> Written {
        // The source is read several times from here on, and must be the same each time.
        self.detach(&mut write.from, &BTreeSet::new(), &|_| true, true);
        self.broadcast(&mut write.returning, &BTreeSet::new());
        let (unmatched, others): (Vec<When>, Vec<When>) =
            write.whens.drain(..).partition(|when| when.rows == Match::SourceAlone);
        let target = vec![From::Rel(Box::new(write.target.clone()))];
        let matches = Query::of(Select { from: target, filter: write.filter.clone(), ..Select::default() });
        let mut earlier = vec![vec![Node::token("not"), Node::token("exists"), Node::Subquery(Box::new(matches))]];
        let mut inserts = Vec::new();
        for When { condition, then, .. } in unmatched {
            if let Then::Insert(insertion) = then {
                let filter = earlier.iter().cloned().chain(condition.clone()).collect();
                inserts.extend(self.read_unmatched(&write, *insertion, filter));
            }
            earlier.extend(condition.map(|held| vec![Node::Group(Bracket::Round, held), Node::token("is not true")]));
        }
        let (is_silent, mut counted) = (write.returning.is_empty(), Vec::new());
        if !others.is_empty() {
            write.whens = others;
            counted = self.modify(Query { body: Body::Write(Box::new(write)), ..Query::default() }).counted;
        }
        for insert in inserts {
            match insert {
                Unmatched::Insert(insert) => counted.extend(self.apply_insert(insert).counted),
                Unmatched::Merge(merge, target) => {
                    counted.push(self.push_write(Fragment { sql: sql![merge], target }, Some(&merge)))
                }
            }
        }
        let last = counted.last().copied().unwrap_or_default();
        Written { rows: if is_silent || counted.len() == 1 { last } else { self.concatenate(&counted) }, counted }
    }

    fn read_unmatched(&mut self, write: &Write, mut insertion: Insertion, filter: Vec<Expr>) -> Option<Unmatched> {
        let Body::Values(rows, None) = &insertion.source.body else { return self.cannot_insert() };
        let mut values = rows.concat();
        let select = |values: Vec<Expr>| {
            let items = values.into_iter().enumerate().map(|(at, value)| Item::new(value, column_name(at))).collect();
            Query::of(Select { items, from: write.from.clone(), filter, ..Select::default() })
        };
        if write.returning.is_empty() {
            insertion.source = select(values);
            let insert = Write { insertion: Some(insertion), ..Write::new(Verb::Insert, write.target.clone()) };
            return Some(Unmatched::Insert(self.stage_insert(insert)));
        }
        let table = write.target.table()?;
        for (value, to) in values.iter_mut().zip(&insertion.columns) {
            let Some(column) = table.column(&to.column).filter(|_| to.path.is_empty()) else {
                return self.cannot_insert();
            };
            *value = typed(std::mem::take(value), column);
        }
        insertion.source.body = Body::Values(vec![(0..values.len()).map(|at| vec![given(at)]).collect()], None);
        let Some(returning) = carry_source(write, &mut values) else { return self.cannot_insert() };
        let width = values.len();
        let mut rows = self.fragment(select(values));
        let key = table
            .key()
            .and_then(|(key, _)| Some((key, insertion.columns.iter().position(|to| to.column == key.name)?)));
        if let Some((column, at)) = key {
            rows =
                self.project(rows, width, sql!["*, ", partition_of(sql![column_name(at)], column), " AS kintsugi_to"]);
        }
        let step = self.push(rows);
        let merge = Write {
            from: vec![From::Rel(Box::new(Rel::new(Source::Input { step, rescanned: false }, GIVEN)))],
            filter: vec![vec![Node::token("false")]],
            whens: vec![When { rows: Match::SourceAlone, condition: None, then: Then::Insert(Box::new(insertion)) }],
            returning,
            versions: write.versions.clone(),
            ..Write::new(Verb::Merge, write.target.clone())
        };
        Some(Unmatched::Merge(merge, if key.is_some() { Target::Split(vec![step]) } else { Target::EveryCopy }))
    }

    fn cannot_insert(&mut self) -> Option<Unmatched> {
        self.refuse(
            "cannot bring the rows that this MERGE inserts to their shards",
            "Give whole columns, and list those to return.",
        );
        None
    }
}

fn given(at: usize) -> Node {
    Node::Opaque(format!("{GIVEN}.{}", column_name(at)))
}

/// Adds the source's columns that RETURNING uses to `values`, and gives a RETURNING that reads them from there.
fn carry_source(write: &Write, values: &mut Vec<Expr>) -> Option<Vec<Item>> {
    let (source, mut returning, mut fits) = (Usage::of(&write.from).defined, write.returning.clone(), true);
    returning.walk_mut(&mut |visit| {
        if let VisitMut::Node(node) = visit
            && let Node::Column(column) = node
            && column.candidates().iter().any(|(rel, _)| source.contains(rel))
        {
            fits &= !column.star && column.candidates().iter().all(|(rel, _)| source.contains(rel));
            values.push(vec![std::mem::replace(node, given(values.len()))]);
        }
        true
    });
    fits.then_some(returning)
}
