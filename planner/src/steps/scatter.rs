//! Chooses a block's driver, and makes of the block what each of the driver's shards runs.

use std::collections::BTreeSet;

use kintsugi_conf::quote::qualified;

use super::{Fragment, Steps, needs_home};
use crate::analysis::{Driver, Split, Usage, drivers};
use crate::catalog::Flags;
use crate::plan::{Part, Strategy};
use crate::syntax::*;

impl Steps<'_, '_> {
    /// The driver for which the fewest rows move, unless gathering would move fewer still.
    pub(super) fn driver(&self, query: &Query) -> Option<Driver> {
        if self.strategy == Strategy::GatherAll {
            return None;
        }
        let rows = |rels: &mut dyn Iterator<Item = &RelId>| rels.map(|rel| self.estimate(*rel)).sum::<f64>();
        let cost = |driver: Driver| {
            let kept = driver.colocated(query, &self.facts);
            let stuck = match query.select() {
                Some(select) => needs_home(&select.from, &kept) || needs_home(&select.filter, &kept),
                None => needs_home(query, &kept),
            };
            let sent = rows(&mut sent_tables(query, &kept).iter());
            let finishes = Split::of(query, &driver.keys) == Split::Whole;
            (!stuck && sent <= rows(&mut kept.iter())).then_some((sent, !finishes, driver))
        };
        let costs = drivers(query, &self.facts).into_iter().filter_map(cost);
        costs.min_by(|one, other| one.0.total_cmp(&other.0).then(one.1.cmp(&other.1))).map(|(_, _, driver)| driver)
    }

    /// A driver under which shards can do all but ORDER BY and LIMIT.
    pub fn finishing_driver(&self, query: &Query) -> Option<Driver> {
        let is_whole = |driver: &Driver| query.select().is_none() || Split::of(query, &driver.keys) == Split::Whole;
        self.driver(query).filter(|driver| is_whole(driver) && !self.is_stuck_at_home(query, driver))
    }

    pub(super) fn is_stuck_at_home(&self, query: &Query, driver: &Driver) -> bool {
        needs_home(query, &driver.colocated(query, &self.facts))
    }

    /// The query, or write, as each of the driver's shards runs it.
    pub fn scatter(&mut self, mut query: Query, driver: &Driver) -> Fragment {
        self.prepare(&mut query, driver);
        Fragment { sql: sql![query], target: self.target_of(&driver.tables) }
    }

    pub fn prepare(&mut self, query: &mut Query, driver: &Driver) {
        let mut kept = driver.colocated(query, &self.facts);
        if self.strategy == Strategy::GatherAll {
            kept.retain(|rel| driver.tables.iter().any(|key| key.rel == *rel));
        }
        kept.extend(query.write().map(|write| write.target.id));
        self.broadcast(query, &kept);
        let owned = |rel: &Rel| {
            let key = driver.tables.iter().find(|key| key.rel == rel.id)?;
            Some(vec![Node::Hole(Part::Owned(qualified(&rel.alias, &key.name)))])
        };
        query.walk_mut(&mut |visit| {
            match visit {
                VisitMut::Query(Query { body: Body::Select(select), .. }) => {
                    let guards: Vec<Expr> = select.rels().filter_map(|(rel, _)| owned(rel)).collect();
                    select.filter.extend(guards);
                }
                // A cursor has passed over the strays already.
                VisitMut::Query(Query { body: Body::Write(write), .. }) if write.cursor.is_none() => {
                    let Some(guard) = owned(&write.target) else { return true };
                    for when in write.whens.iter_mut().filter(|when| when.rows == Match::TargetAlone) {
                        let own =
                            when.condition.take().map(|own| [Node::token("and"), Node::Group(Bracket::Round, own)]);
                        when.condition = Some(guard.iter().cloned().chain(own.into_iter().flatten()).collect());
                    }
                    write.filter.push(guard);
                }
                VisitMut::Node(Node::Call(call)) if is_on_driver(call, driver) => {
                    call.flags = call.flags.without(Flags::LOCAL)
                }
                _ => {}
            }
            true
        });
    }
}

/// Whether this is a local function that is called with the driver's key, and so on the right shard.
fn is_on_driver(call: &Call, driver: &Driver) -> bool {
    members(&call.arguments).next().and_then(as_column).is_some_and(|column| {
        let is_key = column.slot().is_some_and(|slot| driver.keys.contains(slot) || driver.tables.contains(slot));
        is_key && column.ty.column().is_some_and(|ty| ty.key_kind() == call.flags.local_kind())
    })
}

/// The sharded tables whose rows would have to go to every shard. An independent subquery in an expression is
/// left out, as it is computed first under any plan.
fn sent_tables(query: &Query, kept: &BTreeSet<RelId>) -> Vec<RelId> {
    let mut sent = Vec::new();
    query.walk(&mut |visit| {
        match visit {
            Visit::Node(Node::Subquery(query)) => return !Usage::of(&**query).free.is_empty(),
            Visit::Rel(rel) => sent.extend(rel.key().map(|key| key.rel).filter(|rel| !kept.contains(rel))),
            _ => {}
        }
        true
    });
    sent
}
