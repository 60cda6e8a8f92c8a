//! Replaces the parts of a tree that a shard cannot compute by the rows of earlier steps.

use std::collections::BTreeSet;

use super::{Fragment, Steps, can_travel};
use crate::analysis::Usage;
use crate::catalog::{Column, Flags, Placement};
use crate::syntax::*;

impl Steps<'_, '_> {
    /// Rewrites a query so that it names no sharded table.
    pub fn lower(&mut self, query: &mut Query) {
        self.lower_within(query);
        drop_applied_filters(query);
    }

    fn lower_within(&mut self, root: &mut Query) {
        let usage = Usage::of(root);
        if usage.sharded.is_empty() {
            return;
        }
        let repeated = !usage.free.is_empty();
        if !repeated && !self.pick(root) {
            self.push_down(root);
        }
        let mut is_root = true;
        root.walk_mut(&mut |visit| match visit {
            VisitMut::Query(_) if std::mem::take(&mut is_root) => true,
            VisitMut::Query(query) => {
                self.lower_within(query);
                false
            }
            VisitMut::Rel(rel) if rel.key().is_some() => {
                self.replace_table(rel, repeated);
                false
            }
            _ => true,
        });
    }

    /// Makes a tree fit to run on several shards that have only the `kept` tables and the reference tables, and
    /// that must all see the same in whatever is not theirs.
    pub fn broadcast(&mut self, tree: &mut impl Walk, kept: &BTreeSet<RelId>) {
        self.detach(tree, kept, &|rel| rel.placement() != Some(Placement::Reference), true);
    }

    /// Replaces the tables that are `foreign` and not `kept`, as late in their subqueries as can be. With `alike`
    /// it also computes ahead whatever two shards might compute differently.
    pub fn detach(
        &mut self,
        tree: &mut impl Walk,
        kept: &BTreeSet<RelId>,
        foreign: &dyn Fn(&Rel) -> bool,
        alike: bool,
    ) {
        let is_foreign = |rel: &Rel| rel.placement().is_some() && !kept.contains(&rel.id) && foreign(rel);
        let goes_ahead = |query: &Query| {
            let (usage, mut has_foreign) = (Usage::of(query), false);
            query.walk(&mut |visit| {
                has_foreign |= matches!(visit, Visit::Rel(rel) if is_foreign(rel));
                true
            });
            can_travel(query, &usage)
                && usage.defined.is_disjoint(kept)
                && (has_foreign || (alike && usage.may_differ()))
        };
        let mut repeated = BTreeSet::new();
        tree.walk_mut(&mut |visit| {
            match visit {
                VisitMut::Node(Node::Subquery(query)) if goes_ahead(query) => {
                    let step = self.compute(std::mem::take(query));
                    let rel = Rel::new(Source::Input { step, rescanned: false }, "earlier");
                    **query = Query::of(Select {
                        items: vec![Item::star()],
                        from: vec![From::Rel(Box::new(rel))],
                        ..Select::default()
                    });
                }
                VisitMut::Node(Node::Subquery(query)) => {
                    repeated.extend(Usage::of(&**query).defined);
                    return true;
                }
                VisitMut::Rel(rel) if is_foreign(rel) => self.replace_table(rel, repeated.contains(&rel.id)),
                VisitMut::Rel(rel) => {
                    let is_varying = matches!(rel.source, Source::Function { .. }) && is_independent_and_varying(rel);
                    let step = match &mut rel.source {
                        Source::Query(query) if goes_ahead(query) => self.compute(std::mem::take(query)),
                        _ if alike && is_varying => self.push(Fragment::anywhere(sql!["SELECT * FROM ", *rel])),
                        _ => return true,
                    };
                    self.replace_by_step(rel, step);
                }
                _ => return true,
            }
            false
        });
        drop_applied_filters(tree);
    }

    pub(super) fn replace_table(&mut self, rel: &mut Rel, rescanned: bool) {
        let step = self.gather(rel.id);
        let scan = &self.facts.scans[&rel.id];
        let column = |name: &String| {
            let field = scan.rel.fields.list.iter().find(|field| field.name.as_ref() == Some(name))?;
            Some(Column { name: name.clone(), ..field.ty.column()?.clone() })
        };
        rel.probe =
            rel.probe.take().filter(|probe| !scan.whole_row && scan.columns.contains(&probe.key)).and_then(|probe| {
                let columns: Vec<Column> = scan.columns.iter().map(column).collect::<Option<_>>()?;
                Probe::can_hold(&columns).then(|| Box::new(Probe { columns, ..*probe }))
            });
        (rel.source, rel.columns, rel.lock) = (Source::Input { step, rescanned }, Vec::new(), None);
    }

    fn replace_by_step(&mut self, rel: &mut Rel, step: usize) {
        rel.source = Source::Input { step, rescanned: false };
        self.facts.add_scan(rel);
    }

    /// Computes once each CTE that depends on no row, and runs those that write.
    pub fn settle_ctes(&mut self, root: &mut Query) {
        root.walk_mut(&mut |visit| {
            if let VisitMut::Query(query) = visit {
                while let Some(at) = next_cte(query) {
                    let cte = query.with.remove(at);
                    let (id, step) = (cte.id, self.settle_cte(cte, query));
                    query.walk_mut(&mut |visit| {
                        if let VisitMut::Rel(rel) = visit
                            && matches!(rel.source, Source::Cte(read) if read == id)
                        {
                            self.replace_by_step(rel, step);
                        }
                        true
                    });
                }
                if query.with.iter().any(|cte| cte.query.write().is_some()) {
                    self.refuse("a writing CTE here depends on one that cannot run first", "Split the statement.");
                    query.with.clear();
                }
            }
            true
        });
    }

    fn settle_cte(&mut self, mut cte: Cte, rest: &mut Query) -> usize {
        self.settle_ctes(&mut cte.query);
        if let Some(write) = cte.query.write() {
            self.shield(write, rest);
            return self.write(cte.query).rows;
        }
        if Usage::of(&cte.query).free.is_empty() {
            return self.compute(cte.query);
        }
        let from = vec![From::Rel(Box::new(Rel::new(Source::Cte(cte.id), "recursion")))];
        let reader = Query::of(Select { items: vec![Item::star()], from, ..Select::default() });
        self.compute(Query { with: vec![cte], recursive: true, ..reader })
    }
}

/// A CTE that can be computed now. Reads go before writes, whose effects they must not see.
fn next_cte(query: &Query) -> Option<usize> {
    let is_ready = |cte: &Cte| {
        let usage = Usage::of(&cte.query);
        // A recursion that never ends by itself is ended by the LIMIT of its reader.
        let may_run_out = || query.write().is_some() || !(query.is_limited() || Usage::of(&query.body).picks);
        usage.free.iter().all(|rel| *rel == cte.id)
            && cte.suffix.is_empty()
            && (cte.query.write().is_some() || !cte.query.fields.has_records())
            && (usage.free.is_empty() || may_run_out())
    };
    let reading = query.with.iter().position(|cte| cte.query.write().is_none() && is_ready(cte));
    reading.or_else(|| query.with.iter().position(is_ready))
}

fn is_independent_and_varying(rel: &Rel) -> bool {
    let usage = Usage::of(rel);
    usage.free.is_empty() && usage.sharded.is_empty() && usage.may_differ() && !usage.flags.has(Flags::LOCAL)
}

/// Whether a shard would be left with a call that only the home shard can make.
pub(crate) fn needs_home(tree: &(impl Walk + ?Sized), kept: &BTreeSet<RelId>) -> bool {
    let goes_ahead = |query: &Query| {
        let usage = Usage::of(query);
        can_travel(query, &usage) && usage.defined.is_disjoint(kept)
    };
    let mut found = false;
    tree.walk(&mut |visit| {
        match visit {
            Visit::Node(Node::Subquery(query)) | Visit::Rel(Rel { source: Source::Query(query), .. }) => {
                return !goes_ahead(query);
            }
            Visit::Rel(rel @ Rel { source: Source::Function { .. }, .. }) => return !is_independent_and_varying(rel),
            Visit::Node(Node::Call(call)) => found |= call.flags.has(Flags::HOME),
            Visit::Node(Node::Operator(_, flags)) => found |= flags.has(Flags::HOME),
            _ => {}
        }
        true
    });
    found
}

/// Drops the conjuncts that the steps which gathered their tables have applied.
fn drop_applied_filters(tree: &mut impl Walk) {
    let mut inputs = BTreeSet::new();
    tree.walk(&mut |visit| {
        if let Visit::Rel(Rel { id, source: Source::Input { .. }, .. }) = visit {
            inputs.insert(*id);
        }
        true
    });
    tree.walk_mut(&mut |visit| {
        if let VisitMut::Node(node) = visit
            && matches!(node, Node::Local(rel, _) if inputs.contains(rel))
        {
            *node = Node::token("true");
        }
        true
    });
}
