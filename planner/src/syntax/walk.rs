//! Visits every query, relation and node of a tree, parents first. A visitor returns whether to go inside.

use super::*;

pub(crate) enum Visit<'a> {
    Query(&'a Query),
    Rel(&'a Rel),
    Node(&'a Node),
}

pub(crate) enum VisitMut<'a> {
    Query(&'a mut Query),
    Rel(&'a mut Rel),
    Node(&'a mut Node),
}

pub(crate) trait Walk {
    fn walk<'a>(&'a self, visitor: &mut dyn FnMut(Visit<'a>) -> bool);
    fn walk_mut(&mut self, visitor: &mut dyn FnMut(VisitMut<'_>) -> bool);
}

/// Implements both walks from one body, in which `go!` visits parts and `enter!` asks the visitor.
macro_rules! walk {
    ($type:ty, |$this:ident, $go:ident, $enter:ident| $body:expr) => {
        walk!(@ ($) $type, $this, $go, $enter, $body);
    };
    (@ ($d:tt) $type:ty, $this:ident, $go:ident, $enter:ident, $body:expr) => {
        #[allow(unused_macros)]
        impl Walk for $type {
            fn walk<'a>(&'a self, visitor: &mut dyn FnMut(Visit<'a>) -> bool) {
                macro_rules! $go { ($d($d part:expr),*) => {{ $d($d part.walk(visitor);)* }} }
                macro_rules! $enter { ($d kind:ident, $d part:expr) => { visitor(Visit::$d kind($d part)) } }
                let $this = self;
                $body
            }

            fn walk_mut(&mut self, visitor: &mut dyn FnMut(VisitMut<'_>) -> bool) {
                macro_rules! $go { ($d($d part:expr),*) => {{ $d($d part.walk_mut(visitor);)* }} }
                macro_rules! $enter { ($d kind:ident, $d part:expr) => { visitor(VisitMut::$d kind($d part)) } }
                let $this = self;
                $body
            }
        }
    };
}

walk!(Query, |query, go, enter| if enter!(Query, query) {
    go!(query.with, query.body, query.order, query.limit, query.offset)
});
walk!(Body, |body, go, enter| match body {
    Body::Select(select) => go!(select),
    Body::Values(rows, _) => go!(rows),
    Body::Combined(operands) => go!(operands),
    Body::Write(write) => go!(write),
});
walk!(Select, |s, go, enter| go!(s.from, s.filter, s.items, s.group, s.having, s.windows, s.distinct));
walk!(Write, |w, go, enter| go!(w.target, w.insertion, w.from, w.filter, w.assignments, w.whens, w.returning));
walk!(Cte, |cte, go, enter| go!(cte.query));
walk!(Item, |item, go, enter| go!(item.expr));
walk!(Order, |order, go, enter| go!(order.expr));
walk!(Insertion, |insertion, go, enter| go!(insertion.columns, insertion.source));
walk!(Destination, |destination, go, enter| go!(destination.path));
walk!(Assignment, |assignment, go, enter| go!(assignment.destinations, assignment.value));
walk!(When, |when, go, enter| go!(when.condition, when.then));
walk!(Then, |then, go, enter| match then {
    Then::Insert(insertion) => go!(insertion),
    Then::Update(assignments) => go!(assignments),
    Then::Delete | Then::Nothing => {}
});
walk!(From, |from, go, enter| match from {
    From::Rel(rel) => go!(rel),
    From::Join(join) => go!(join.left, join.right, join.on),
});
walk!(Rel, |rel, go, enter| if enter!(Rel, rel) {
    go!(rel.source, rel.probe)
});
walk!(Box<Probe>, |probe, go, enter| go!(probe.value));
walk!(Source, |source, go, enter| match source {
    Source::Table { sample, .. } => go!(sample),
    Source::Query(query) => go!(query),
    Source::Function { call, .. } => go!(call),
    Source::Cte(_) | Source::Input { .. } => {}
});
walk!(Node, |node, go, enter| if enter!(Node, node) {
    match node {
        Node::Call(call) => go!(call.arguments, call.suffix, call.over),
        Node::Group(_, inner) | Node::Local(_, inner) | Node::Samples(_, inner) => go!(inner),
        Node::Subquery(query) => go!(query),
        _ => {}
    }
});

impl<T: Walk> Walk for [T] {
    fn walk<'a>(&'a self, visitor: &mut dyn FnMut(Visit<'a>) -> bool) {
        self.iter().for_each(|part| part.walk(visitor));
    }

    fn walk_mut(&mut self, visitor: &mut dyn FnMut(VisitMut<'_>) -> bool) {
        self.iter_mut().for_each(|part| part.walk_mut(visitor));
    }
}

impl<T: Walk> Walk for Vec<T> {
    fn walk<'a>(&'a self, visitor: &mut dyn FnMut(Visit<'a>) -> bool) {
        self.as_slice().walk(visitor);
    }

    fn walk_mut(&mut self, visitor: &mut dyn FnMut(VisitMut<'_>) -> bool) {
        self.as_mut_slice().walk_mut(visitor);
    }
}

impl<T: Walk> Walk for Option<T> {
    fn walk<'a>(&'a self, visitor: &mut dyn FnMut(Visit<'a>) -> bool) {
        self.as_slice().walk(visitor);
    }

    fn walk_mut(&mut self, visitor: &mut dyn FnMut(VisitMut<'_>) -> bool) {
        self.as_mut_slice().walk_mut(visitor);
    }
}

impl<T: Walk> Walk for (String, T) {
    fn walk<'a>(&'a self, visitor: &mut dyn FnMut(Visit<'a>) -> bool) {
        self.1.walk(visitor);
    }

    fn walk_mut(&mut self, visitor: &mut dyn FnMut(VisitMut<'_>) -> bool) {
        self.1.walk_mut(visitor);
    }
}

impl From {
    /// Its relations, each with whether an outer join within may replace its columns by nulls.
    pub fn rels(&self) -> Vec<(&Rel, bool)> {
        match self {
            Self::Rel(rel) => vec![(rel, false)],
            Self::Join(join) => {
                let sides = [(&join.left, JoinKind::Right), (&join.right, JoinKind::Left)];
                let mut rels = Vec::new();
                for (side, kind) in sides {
                    let outer = [kind, JoinKind::Full].contains(&join.kind);
                    rels.extend(side.rels().into_iter().map(|(rel, nullable)| (rel, nullable || outer)));
                }
                rels
            }
        }
    }

    pub fn rels_mut(&mut self) -> Vec<&mut Rel> {
        match self {
            Self::Rel(rel) => vec![rel],
            Self::Join(join) => join.left.rels_mut().into_iter().chain(join.right.rels_mut()).collect(),
        }
    }
}

impl Select {
    pub fn rels(&self) -> impl Iterator<Item = (&Rel, bool)> {
        self.from.iter().flat_map(From::rels)
    }
}
