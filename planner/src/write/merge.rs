//! A MERGE that inserts: the source rows that match nothing become INSERTs, and the rest stays a MERGE.

use std::collections::BTreeSet;

use super::Written;
use crate::steps::{Steps, column_name};
use crate::syntax::*;

impl Steps<'_, '_> {
    pub(super) fn merge(&mut self, mut write: Write) -> Written {
        // The source is read several times from here on, and must be the same each time.
        self.detach(&mut write.from, &BTreeSet::new(), &|_| true, true);
        let (matched, unmatched): (Vec<When>, Vec<When>) = write.whens.drain(..).partition(|when| when.matched);
        let target = vec![From::Rel(Box::new(write.target.clone()))];
        let matches = Query::of(Select { from: target, filter: write.filter.clone(), ..Select::default() });
        let mut earlier = vec![vec![Node::token("not"), Node::token("exists"), Node::Subquery(Box::new(matches))]];
        let mut inserts = Vec::new();
        for When { condition, then, .. } in unmatched {
            if let Then::Insert(mut insertion) = then
                && let Body::Values(rows, None) = &insertion.source.body
            {
                let values = rows.iter().flatten().cloned().enumerate();
                let items = values.map(|(at, value)| Item::new(value, column_name(at))).collect();
                let filter = earlier.iter().cloned().chain(condition.clone()).collect();
                insertion.source = Query::of(Select { items, from: write.from.clone(), filter, ..Select::default() });
                let insert = Write { insertion: Some(*insertion), ..Write::new(Verb::Insert, write.target.clone()) };
                inserts.push(self.stage_insert(insert));
            }
            earlier.extend(condition.map(|held| vec![Node::Group(Bracket::Round, held), Node::token("is not true")]));
        }
        if !write.returning.is_empty() {
            self.refuse("MERGE that inserts cannot return rows across shards", "Use INSERT ... ON CONFLICT.");
        }
        let mut counted = Vec::new();
        if !matched.is_empty() {
            write.whens = matched;
            counted = self.modify(Query { body: Body::Write(Box::new(write)), ..Query::default() }).counted;
        }
        for insert in inserts {
            counted.extend(self.apply_insert(insert).counted);
        }
        Written { rows: counted.last().copied().unwrap_or_default(), counted }
    }
}
