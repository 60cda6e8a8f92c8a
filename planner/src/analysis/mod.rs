//! What can be proved about a bound statement: what its parts use, which rows of each table can matter, and which
//! blocks can be computed shard by shard.

mod condition;
mod driver;
mod facts;

use std::collections::BTreeSet;

use crate::catalog::{Flags, Placement};
use crate::syntax::*;
pub(crate) use condition::{constant, count, equal_columns, key};
pub(crate) use driver::{Driver, Split, drivers, finishing_drivers, is_aggregated};
pub(crate) use facts::{Facts, Scan};

/// What a part of a statement needs from outside itself.
#[derive(Debug, Default)]
pub(crate) struct Usage {
    /// Those of its calls, with `HOME` for a plain table and `WRITES` for a lock or a write.
    pub flags: Flags,
    /// The relations and CTEs that it refers to and does not define.
    pub free: BTreeSet<RelId>,
    pub defined: BTreeSet<RelId>,
    pub sharded: Vec<RelId>,
    pub has_tables: bool,
    pub has_subquery: bool,
    /// Some column is not known for certain.
    pub vague: bool,
    /// It picks rows in a way that may depend on their physical order.
    pub picks: bool,
}

impl Usage {
    pub fn of(tree: &(impl Walk + ?Sized)) -> Self {
        let mut usage = Self::default();
        tree.walk(&mut |visit| {
            match visit {
                Visit::Query(query) => usage.query(query),
                Visit::Rel(rel) => usage.rel(rel),
                Visit::Node(node) => usage.node(node),
            }
            true
        });
        usage.free.retain(|rel| !usage.defined.contains(rel));
        usage
    }

    fn add(&mut self, condition: bool, flags: Flags) {
        if condition {
            self.flags = self.flags | flags;
        }
    }

    fn query(&mut self, query: &Query) {
        self.has_subquery = true;
        self.defined.extend(query.with.iter().map(|cte| cte.id));
        let distinct_on = query.select().and_then(|select| select.distinct.as_ref()).is_some_and(|on| !on.is_empty());
        self.picks |= query.is_limited() || distinct_on;
        self.add(query.write().is_some(), Flags::WRITES);
    }

    fn rel(&mut self, rel: &Rel) {
        self.defined.insert(rel.id);
        self.has_tables |= rel.placement().is_some();
        self.add(rel.lock.is_some(), Flags::WRITES);
        self.add(rel.placement() == Some(Placement::Plain), Flags::HOME);
        self.sharded.extend(rel.key().map(|key| key.rel));
        match &rel.source {
            Source::Cte(id) => drop(self.free.insert(*id)),
            Source::Table { sample, table, .. } => {
                self.add(!sample.is_empty(), Flags::VOLATILE);
                let policies = table.as_ref().map_or(Flags::NONE, |table| table.policies.flags);
                self.add(policies.has(Flags::UNSAFE), Flags::SHARDED);
            }
            _ => {}
        }
    }

    fn node(&mut self, node: &Node) {
        match node {
            Node::Column(column) => {
                self.vague |= column.slot().is_none();
                self.free.extend(column.candidates().into_iter().map(|(rel, _)| rel));
            }
            Node::Call(call) => {
                self.picks |= call.over.is_some()
                    || (call.is_aggregate() && (call.name.contains("agg") || call.name == "any_value"));
                self.add(true, call.flags);
            }
            Node::Operator(_, flags) => self.add(true, *flags),
            Node::Printed(sql) => self.add(true, sql.flags),
            _ => {}
        }
    }

    /// Whether two shards with the same tables might not compute the same.
    pub fn may_differ(&self) -> bool {
        self.flags.has(Flags::VOLATILE | Flags::HOME) || (self.picks && self.has_tables)
    }
}
