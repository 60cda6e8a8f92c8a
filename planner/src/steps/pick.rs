//! FOR UPDATE with a LIMIT. Shards that each locked their own first rows would lock rows that are not returned, and a
//! job queue's other workers would find none. So one step lists the candidates, and the next locks as many as are needed.

use kintsugi_conf::quote::qualified;

use super::{Steps, column_name, column_names};
use crate::analysis::{Usage, count};
use crate::catalog::Flags;
use crate::plan::{Merge, Part, Pick, Strategy};
use crate::syntax::*;
use crate::write::partition_of;

impl Steps<'_, '_> {
    /// A query that locks nothing, for the primary key and the partition of each row that this one may lock, in order.
    pub(super) fn candidates(&self, query: &Query) -> Option<Query> {
        let select = query.select().filter(|_| self.strategy != Strategy::GatherAll && query.with.is_empty())?;
        let [From::Rel(rel)] = select.from.as_slice() else { return None };
        let (key, table) = (rel.key().filter(|_| rel.lock.is_some())?, rel.table()?);
        let is_counted =
            query.limit.is_some() && query.limit.iter().chain(&query.offset).all(|rows| count(rows).is_some());
        let is_identified = !table.primary_key.is_empty() && (table.children.is_empty() || table.is_partitioned);
        // The conditions are evaluated again once a row is locked.
        let repeats = !Usage::of(&select.filter).flags.has(Flags::VOLATILE | Flags::WRITES | Flags::LOCAL)
            && !Usage::of(&select.items).flags.has(Flags::LOCAL);
        if !is_counted || !is_identified || !repeats || query.with_ties || query.fields.open {
            return None;
        }
        let partition = partition_of(sql![qualified(&rel.alias, &key.name)], table.key()?.0).into_node();
        let values = primary_key(rel).into_iter().map(Node::Opaque).chain([partition]);
        let items = values.enumerate().map(|(at, value)| Item::new(vec![value], column_name(at))).collect();
        let order =
            query.order.iter().map(|order| Order { expr: select.resolve(&order.expr).to_vec(), ..order.clone() });
        let from = vec![From::Rel(Box::new(Rel { lock: None, ..(**rel).clone() }))];
        let unlocked = Select { items, from, filter: select.filter.clone(), ..Select::default() };
        let candidates = Query { order: order.collect(), ..Query::of(unlocked) };
        self.finishing_driver(&candidates).map(|_| candidates)
    }

    /// Puts the rows that were locked in the place of the query's table, if that can be done.
    pub(super) fn pick(&mut self, query: &mut Query) -> bool {
        let Some(candidates) = self.candidates(query) else { return false };
        let [limit, offset] = [&query.limit, &query.offset].map(|rows| rows.as_deref().and_then(count));
        let is_sorted = !query.order.is_empty();
        let Some([From::Rel(rel)]) = query.select_mut().map(|select| select.from.as_mut_slice()) else { return false };
        let shape = candidates.select().map(|select| sql![Select { filter: Vec::new(), ..select.clone() }]);
        let (mut fragment, merge) = self.answer(candidates);
        // A limit that PostgreSQL cannot foresee has it plan for the first rows.
        fragment.sql = sql![fragment.sql, " LIMIT (SELECT NULL::pg_catalog.int8)"];
        let candidates = self.push_shaped(fragment, shape);
        let key = primary_key(rel);
        let among = sql![
            "(",
            key.join(", "),
            ") IN (SELECT ",
            column_names(0..key.len()),
            " FROM ",
            Part::Input(candidates),
            " AS candidates)"
        ];
        let step = self.gather_among(rel.id, Some((among, candidates)));
        let is_one_by_one = is_sorted && rel.lock.as_ref().is_some_and(|lock| lock.wait.is_empty());
        self.list[step].pick = Some(Pick { candidates, merge: Merge { limit, offset, ..merge }, is_one_by_one });
        self.replace_table(rel, false);
        true
    }
}

fn primary_key(rel: &Rel) -> Vec<String> {
    let places = rel.table().into_iter().flat_map(|table| &table.primary_key);
    places.filter_map(|at| Some(qualified(&rel.alias, rel.fields.list.get(*at)?.name.as_ref()?))).collect()
}
