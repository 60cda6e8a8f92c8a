//! Turns a bound statement into steps.
//!
//! A block with a driver is scattered, and what shards cannot finish is combined on one of them (`scatter.rs`,
//! `combine.rs`). Whatever else a shard lacks is computed by earlier steps and takes its place in the tree as an
//! input (`exchange.rs`). At worst every sharded table is gathered, which is slow but right.

mod combine;
mod exchange;
mod gather;
mod merge;
mod pick;
mod scatter;

use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result};

use crate::analysis::{Facts, Usage};
use crate::bind::Binder;
use crate::catalog::Flags;
use crate::plan::{Access, Part, Step, Strategy, Target};
use crate::syntax::*;
pub(crate) use exchange::needs_home;

pub(crate) struct Steps<'a, 'b> {
    pub binder: &'b mut Binder<'a>,
    pub facts: Facts,
    pub strategy: Strategy,
    list: Vec<Step>,
    /// The step that holds the rows of a table, or `None` while that step is being planned.
    gathered: BTreeMap<RelId, Option<usize>>,
    error: Option<Error>,
}

/// SQL and where it can run, before it becomes a step.
pub(crate) struct Fragment {
    pub sql: Sql,
    /// With `Anywhere`, the SQL's own needs decide between that and `Home`.
    pub target: Target,
}

impl Fragment {
    pub fn anywhere(sql: Sql) -> Self {
        Self { sql, target: Target::Anywhere }
    }
}

/// The name of a step's column where the planner chooses it.
pub(crate) fn column_name(at: usize) -> String {
    format!("_{}", at + 1)
}

pub(crate) fn column_names(range: std::ops::Range<usize>) -> Sql {
    Sql::list(range.map(column_name), ", ")
}

impl<'a, 'b> Steps<'a, 'b> {
    pub fn new(binder: &'b mut Binder<'a>, facts: Facts, strategy: Strategy) -> Self {
        Self { binder, facts, strategy, list: Vec::new(), gathered: BTreeMap::new(), error: None }
    }

    pub fn finish(self) -> Result<Vec<Step>> {
        self.error.map_or(Ok(self.list), Err)
    }

    /// Planning goes on after a refusal, and the first one is reported.
    pub fn refuse(&mut self, message: impl Into<String>, hint: &str) {
        self.fail(Error::unsupported(message, hint));
    }

    pub fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    pub fn target(&self, step: usize) -> &Target {
        &self.list[step].target
    }

    pub fn push(&mut self, fragment: Fragment) -> usize {
        self.push_shaped(fragment, None)
    }

    /// Every step passes here, where it is checked against what its shards can do.
    pub fn push_shaped(&mut self, Fragment { sql, target }: Fragment, shape: Option<Sql>) -> usize {
        let target = match target {
            Target::Anywhere if sql.flags.has(Flags::HOME) || self.strategy == Strategy::EndAtHome => Target::Home,
            target => target,
        };
        let alone = matches!(target, Target::Home | Target::Anywhere);
        if sql.flags.has(Flags::LOCAL) {
            self.refuse(
                "cannot tell on which shard to call a local function",
                "Pass the shard key first: as a value in a statement of its own, or as the key column of the table being read.",
            );
        } else if sql.flags.has(Flags::HOME) && !alone {
            self.refuse(
                "this clause needs the home shard, but its rows are on other shards",
                "Draw from the sequence or call the function in an earlier statement, and pass the result.",
            );
        } else if matches!(target, Target::EveryCopy) && sql.flags.has(Flags::VOLATILE) {
            self.refuse(
                "a volatile function here would make the copies of a reference table differ",
                "Compute the value in an earlier statement, or give the table a primary key and use UPDATE or DELETE.",
            );
        } else if sql.flags.has(Flags::SHARDED) && (alone || matches!(target, Target::EveryCopy | Target::OtherCopies))
        {
            self.fail(Error::internal("a plan would read only a part of a sharded table"));
        }
        let access = if sql.flags.has(Flags::CHANGES_ROWS) {
            Access::Change
        } else if sql.flags.has(Flags::WRITES) {
            Access::Lock
        } else {
            Access::Read
        };
        let shape = shape.map(|shape| shape.parts);
        let reads_tables = sql.flags.has(Flags::SHARDED | Flags::HOME | Flags::READS_REFERENCE);
        self.list.push(Step { sql: sql.parts, target, access, reads_tables, shape, pick: None });
        self.list.len() - 1
    }

    /// The query as something that gives all of its rows where it runs.
    pub fn fragment(&mut self, query: Query) -> Fragment {
        if let Some(driver) = self.finishing_driver(&query).filter(|_| query.order.is_empty() && !query.is_limited()) {
            return self.scatter(query, &driver);
        }
        self.whole(query)
    }

    /// The query as something that one shard runs.
    pub fn whole(&mut self, mut query: Query) -> Fragment {
        self.lower(&mut query);
        Fragment::anywhere(sql![query])
    }

    /// A step that holds the rows of an independent query.
    pub fn compute(&mut self, query: Query) -> usize {
        let fragment = self.fragment(query);
        self.push(fragment)
    }

    /// A fragment that computes `select` from the rows of another, whose columns it knows as `_1`, `_2` and so on.
    pub fn project(&mut self, mut inner: Fragment, width: usize, select: Sql) -> Fragment {
        if select.flags.has(Flags::HOME) && !matches!(inner.target, Target::Anywhere) {
            inner = Fragment::anywhere(sql!["SELECT * FROM ", Part::Input(self.push(inner)), " AS earlier"]);
        }
        let columns = if width == 0 { Sql::default() } else { sql![" (", column_names(0..width), ")"] };
        Fragment { sql: sql!["SELECT ", select, " FROM (", inner.sql, ") AS source", columns], target: inner.target }
    }
}

/// Whether a query's rows can be computed once and handed on.
fn can_travel(query: &Query, usage: &Usage) -> bool {
    usage.free.is_empty() && !query.fields.has_records()
}
