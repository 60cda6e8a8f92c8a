//! Which rows of each relation can matter to a statement.
//!
//! Every fact is a filter that could be put on a relation, before anything else, without changing the answer.
//! Facts therefore chain: if `a.x` need only equal `b.y`, and `b.y` need only be 5, then `a.x` need only be 5.
//! Routing, co-location and the trimming of gathered tables all follow from such chains.

use std::collections::{BTreeMap, BTreeSet};

use super::condition::{Equals, equalities, same_kind};
use super::{Usage, driver};
use crate::catalog::{Column, Flags};
use crate::plan::Key;
use crate::syntax::*;

#[derive(Default)]
pub(crate) struct Facts {
    /// For a column, those whose values are the only ones that it need have.
    narrowers: BTreeMap<Slot, Vec<Narrower>>,
    keys: BTreeMap<Slot, Vec<Key>>,
    /// The relations whose columns an outer join may replace by nulls, and all subqueries.
    nulled: BTreeSet<RelId>,
    pub scans: BTreeMap<RelId, Scan>,
}

struct Narrower {
    slot: Slot,
    /// Both columns are of one kind of key, so their equal values are in the same partition.
    exact: bool,
}

/// How a table, or a relation that needs no table, can be read by itself.
#[derive(Clone)]
pub(crate) struct Scan {
    pub rel: Rel,
    /// With every column qualified by the relation's alias.
    pub filters: Vec<Expr>,
    /// The columns that the rest of the statement uses.
    pub columns: BTreeSet<String>,
    pub whole_row: bool,
}

/// The relations whose rows a condition can discard, each with whether an outer join below may null it.
type Reach = Vec<(RelId, bool)>;

fn reach<'a>(from: impl IntoIterator<Item = &'a From>) -> Reach {
    from.into_iter().flat_map(From::rels).map(|(rel, nullable)| (rel.id, nullable)).collect()
}

impl Facts {
    /// Also marks each conjunct that a scan takes over.
    pub fn collect(query: &mut Query) -> Self {
        let mut facts = Self::default();
        query.walk(&mut |visit| {
            if let Visit::Rel(rel) = visit {
                facts.rel(rel);
            }
            true
        });
        query.walk_mut(&mut |visit| {
            if let VisitMut::Query(query) = visit {
                facts.block(query);
            }
            true
        });
        query.walk(&mut |visit| {
            if let Visit::Node(Node::Column(column)) = visit {
                facts.uses(column);
            }
            !matches!(visit, Visit::Node(Node::Local(..)))
        });
        facts
    }

    fn rel(&mut self, rel: &Rel) {
        let is_constant = || {
            let usage = Usage::of(rel);
            usage.free.is_empty() && !usage.has_tables && !usage.flags.has(Flags::VOLATILE | Flags::HOME | Flags::LOCAL)
        };
        if rel.placement().is_some() || is_constant() {
            self.add_scan(rel);
        }
        let Source::Query(query) = &rel.source else { return };
        for (at, field) in rel.fields.list.iter().enumerate().filter(|_| !rel.fields.open) {
            if let Some(name) = field.name.clone() {
                let outer = Slot { rel: rel.id, name };
                self.link(&outer, field.ty.column(), query, at, true);
            }
        }
    }

    pub fn add_scan(&mut self, rel: &Rel) {
        self.scans
            .insert(rel.id, Scan { rel: rel.clone(), filters: Vec::new(), columns: BTreeSet::new(), whole_row: false });
    }

    /// Ties a column to a subquery's output: always inward, and outward if `outward`.
    fn link(&mut self, outer: &Slot, ty: Option<&Column>, query: &Query, at: usize, outward: bool) {
        let Some(select) = query.select().filter(|_| !query.fields.open) else { return };
        let Some(inner) = select.items.get(at).and_then(|item| as_column(&item.expr)) else { return };
        let Some(slot) = inner.slot().filter(|slot| select.rels().any(|(rel, _)| rel.id == slot.rel)) else { return };
        let exact = same_kind(ty, inner.ty.column());
        if outward {
            self.narrow(outer, slot, exact);
        }
        if !query.is_limited() && driver::Split::of(query, &BTreeSet::from([slot.clone()])) == driver::Split::Whole {
            self.narrow(slot, outer, exact);
        }
    }

    fn narrow(&mut self, slot: &Slot, by: &Slot, exact: bool) {
        self.narrowers.entry(slot.clone()).or_default().push(Narrower { slot: by.clone(), exact });
    }

    fn block(&mut self, query: &mut Query) {
        let (from, filter, reach) = match &mut query.body {
            Body::Select(select) => {
                let reach = reach(&select.from);
                (&mut select.from, &mut select.filter, reach)
            }
            Body::Write(write) if write.verb != Verb::Insert => {
                // MERGE keeps the source rows that match nothing.
                let mut reach = if write.verb == Verb::Merge { Vec::new() } else { reach(&write.from) };
                reach.extend((!write.takes_unmatched_targets()).then_some((write.target.id, false)));
                (&mut write.from, &mut write.filter, reach)
            }
            _ => return,
        };
        let rels = from.iter().flat_map(From::rels);
        self.nulled
            .extend(rels.filter(|(rel, nullable)| *nullable || rel.placement().is_none()).map(|(rel, _)| rel.id));
        filter.iter_mut().for_each(|conjunct| self.conjunct(conjunct, &reach));
        from.iter_mut().for_each(|from| self.joins(from));
    }

    fn joins(&mut self, from: &mut From) {
        let From::Join(join) = from else { return };
        let discardable = match join.kind {
            JoinKind::Inner => reach([&join.left, &join.right]),
            JoinKind::Left => reach([&join.right]),
            JoinKind::Right => reach([&join.left]),
            JoinKind::Full => Vec::new(),
        };
        join.on.iter_mut().for_each(|conjunct| self.conjunct(conjunct, &discardable));
        if join.natural || join.alias.as_ref().is_some_and(|(_, columns)| !columns.is_empty()) {
            for (rel, _) in reach([&join.left, &join.right]) {
                self.scans.entry(rel).and_modify(|scan| scan.whole_row = true);
            }
        }
        self.joins(&mut join.left);
        self.joins(&mut join.right);
    }

    fn conjunct(&mut self, conjunct: &mut Expr, reach: &Reach) {
        // An equality rejects nulls, so it also holds below an outer join: the rows that the join would add in
        // place of the discarded ones fail it too.
        for (column, equals) in equalities(conjunct) {
            let Some(slot) = column.slot() else { continue };
            let reached = reach.iter().any(|(rel, _)| *rel == slot.rel);
            match equals {
                Equals::Subquery(query, at) => self.link(slot, column.ty.column(), query, at, reached),
                _ if !reached => {}
                Equals::Keys(keys) if self.keys.get(slot).is_none_or(|known| known.len() > keys.len()) => {
                    self.keys.insert(slot.clone(), keys);
                }
                Equals::Column(other) => {
                    let exact = same_kind(column.ty.column(), other.ty.column());
                    other.slot().into_iter().for_each(|by| self.narrow(slot, by, exact));
                }
                Equals::Keys(_) => {}
            }
        }
        let free = Usage::of(conjunct).free;
        for (rel, _) in reach.iter().filter(|(rel, nullable)| !nullable && free.contains(rel)) {
            let Some(scan) = self.scans.get_mut(rel).filter(|scan| scan.rel.placement().is_some()) else { continue };
            if is_local(conjunct, *rel) {
                scan.filters.push(requalified(conjunct.clone(), &scan.rel));
                *conjunct = vec![Node::Local(*rel, std::mem::take(conjunct))];
            } else if let Some(implied) = implied_by_alternatives(conjunct, *rel) {
                scan.filters.push(requalified(implied, &scan.rel));
            }
        }
    }

    fn uses(&mut self, column: &ColumnRef) {
        for (rel, name) in column.candidates() {
            let Some(scan) = self.scans.get_mut(&rel) else { continue };
            match name.filter(|_| column.slot().is_some() || !scan.rel.fields.open) {
                Some(name) if column.slot().is_some() || scan.has_column(&name) || name == TABLE_OID => {
                    scan.columns.insert(name);
                }
                _ => scan.whole_row = true,
            }
        }
    }

    /// The column itself and all that narrow it exactly, directly or through others that pass `allowed`.
    pub fn exact_narrowers(&self, slot: &Slot, allowed: impl Fn(&Slot) -> bool) -> Vec<Slot> {
        let (mut found, mut next) = (vec![slot.clone()], 0);
        while let Some(slot) = found.get(next) {
            for narrower in self.narrowers.get(slot).into_iter().flatten() {
                if narrower.exact && allowed(&narrower.slot) && !found.contains(&narrower.slot) {
                    found.push(narrower.slot.clone());
                }
            }
            next += 1;
        }
        found
    }

    /// Each column of a relation with a column of another whose values are the only ones that it need have.
    pub fn narrowers_of(&self, rel: RelId) -> Vec<(Slot, Slot)> {
        let mut pairs = BTreeSet::new();
        for (slot, direct) in self.narrowers.iter().filter(|(slot, _)| slot.rel == rel) {
            let all = direct.iter().map(|narrower| narrower.slot.clone()).chain(self.exact_narrowers(slot, |_| true));
            pairs.extend(all.filter(|by| by.rel != rel).map(|by| (slot.clone(), by)));
        }
        pairs.into_iter().collect()
    }

    pub fn may_be_nulled(&self, rel: RelId) -> bool {
        self.nulled.contains(&rel)
    }

    /// The only values of a column that matter, if they are few and known.
    pub fn keys(&self, slot: &Slot) -> Option<Vec<Key>> {
        let narrowers = self.exact_narrowers(slot, |_| true);
        narrowers.iter().filter_map(|slot| self.keys.get(slot)).min_by_key(|keys| keys.len()).cloned()
    }

    /// Values of a column with a lookup, whose rows have the only values of the shard key `key` that matter.
    pub fn looked_up(&self, key: &Slot, allowed: impl Fn(RelId) -> bool) -> Option<Vec<Key>> {
        let narrowers = self.exact_narrowers(key, |_| true).into_iter().filter(|slot| allowed(slot.rel));
        let rels =
            narrowers.filter_map(|slot| Some(&self.scans.get(&slot.rel)?.rel).filter(|rel| rel.key() == Some(slot)));
        let lookups = rels
            .flat_map(|rel| rel.table().into_iter().flat_map(|table| &table.lookups).map(move |lookup| (rel, lookup)));
        // A list of aliases may give a column's name to another.
        let is_as_named = |rel: &Rel| {
            let names = rel.table().into_iter().flat_map(|table| &table.columns).map(|column| Some(&column.name));
            names.zip(&rel.fields.list).all(|(name, field)| name == field.name.as_ref())
        };
        let values = lookups.filter(|(rel, _)| is_as_named(rel)).filter_map(|(rel, (id, column))| {
            let keys = self.keys(&Slot { rel: rel.id, name: column.clone() })?;
            Some(Vec::from_iter(keys.into_iter().map(|key| Key { lookup: Some(*id), ..key })))
        });
        values.min_by_key(Vec::len)
    }
}

impl Scan {
    pub fn has_column(&self, name: &str) -> bool {
        self.rel.fields.list.iter().any(|field| field.name.as_deref() == Some(name))
    }
}

/// Whether any shard can test the condition on a row of this relation alone.
fn is_local(condition: &[Node], rel: RelId) -> bool {
    let usage = Usage::of(condition);
    let special = Flags::VOLATILE | Flags::HOME | Flags::LOCAL | Flags::AGGREGATE;
    usage.free.iter().eq([&rel]) && !usage.vague && !usage.has_subquery && !usage.flags.has(special)
}

/// What an OR says about one relation, if each of its arms says something.
fn implied_by_alternatives(condition: &[Node], rel: RelId) -> Option<Expr> {
    let enclose = |expr: Expr| vec![Node::Group(Bracket::Round, expr)];
    let arm = |arm: &[Node]| {
        let local = conjuncts(arm).into_iter().filter(|conjunct| is_local(conjunct, rel));
        let local: Vec<Expr> = local.map(|conjunct| enclose(conjunct.to_vec())).collect();
        (!local.is_empty()).then(|| local.join(&Node::token("and")))
    };
    let arms: Vec<Expr> = bare(condition).split(|node| node.is("or")).map(arm).collect::<Option<_>>()?;
    Some(arms.join(&Node::token("or")))
}

fn requalified(mut condition: Expr, rel: &Rel) -> Expr {
    condition.walk_mut(&mut |visit| {
        if let VisitMut::Node(Node::Column(column)) = visit
            && let Some(slot) = column.slot()
        {
            **column = ColumnRef::new(&rel.alias, &slot.name, column.binding.clone(), column.ty.clone());
        }
        true
    });
    condition
}
