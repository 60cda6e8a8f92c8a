//! Finds the tables that a subquery searches by one column, once for each row of the query around it. The rows of such a
//! table have no index once they have travelled, and a scan for each search would be quadratic.

use crate::analysis::{equal_columns, is_aggregated};
use crate::syntax::*;

pub(super) fn add_probes(root: &mut Query) {
    root.walk_mut(&mut |visit| {
        match visit {
            // PostgreSQL can make a hash join of EXISTS, and of a lateral subquery that only filters.
            VisitMut::Node(Node::Subquery(query)) if !only_exists(query) => probe(query),
            VisitMut::Rel(Rel { source: Source::Query(query), .. }) if is_aggregated(query) || query.is_limited() => {
                probe(query)
            }
            _ => {}
        }
        true
    });
}

fn only_exists(query: &Query) -> bool {
    let is_true = |items: &[Item]| matches!(items, [item] if matches!(&item.expr[..], [only] if only.is("true")));
    query.select().is_some_and(|select| is_true(&select.items)) && !query.is_limited()
}

fn probe(query: &mut Query) {
    let Some(select) = query.select_mut() else { return };
    let own = Vec::from_iter(select.rels().map(|(rel, _)| rel.id));
    let pairs = Vec::from_iter(select.filter.iter().flat_map(|conjunct| equal_columns(conjunct)));
    for rel in select.from.iter_mut().flat_map(From::rels_mut).filter(|rel| rel.table().is_some()) {
        let id = rel.id;
        rel.probe = pairs.iter().find_map(|(inner, outer)| {
            let key = inner.slot().filter(|slot| slot.rel == id)?;
            outer.slot().filter(|slot| !own.contains(&slot.rel))?;
            let value = vec![Node::Column(Box::new((*outer).clone()))];
            Some(Box::new(Probe { key: key.name.clone(), value, columns: Vec::new() }))
        });
    }
}
