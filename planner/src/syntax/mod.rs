//! A statement as the planner works on it: sqlparser's tree of its clauses, with every fragment in them kept as the
//! client wrote it.
//!
//! `gaps` folds the fragments away, `parse` has sqlparser parse the rest, and `print` puts the two together again.
//! More is accepted here than PostgreSQL accepts, since the home shard judges the client's own text.

mod cursor;
mod gaps;
mod node;
mod parse;
mod print;
mod probe;
mod walk;

use std::sync::Arc;

use crate::catalog::{Column, Placement, Table};
pub(crate) use cursor::{Cursor, too_deep};
pub(crate) use gaps::{TABLE_OID, as_table_oid, is_naming_type, table_oid};
pub(crate) use node::*;
pub(crate) use print::{Print, Sql, sql};
pub(crate) use walk::{Visit, VisitMut, Walk};

#[derive(Clone, Debug, Default)]
pub(crate) struct Query {
    pub with: Vec<Cte>,
    pub recursive: bool,
    pub body: Body,
    pub order: Vec<Order>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
    /// Binding moves these to the tables that they lock.
    pub locks: Vec<Lock>,
    pub fields: Fields,
}

#[derive(Clone, Debug)]
pub(crate) enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>, Option<Sampled>),
    /// Each operand with the set operator before it, which is empty for the first.
    Combined(Vec<(String, Query)>),
    Write(Box<Write>),
}

/// Says that rows are the samples of a [long list](crate::lists).
#[derive(Clone, Debug)]
pub(crate) struct Sampled {
    pub list: usize,
    /// Which of the client's columns each one is, unless the planner has added it.
    pub columns: Vec<Option<usize>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Cte {
    pub id: RelId,
    pub name: String,
    pub columns: Vec<String>,
    pub query: Query,
    pub materialized: bool,
    /// SEARCH and CYCLE.
    pub suffix: Expr,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Select {
    /// Empty for plain DISTINCT.
    pub distinct: Option<Vec<Expr>>,
    pub items: Vec<Item>,
    pub from: Vec<From>,
    /// The conjuncts of WHERE.
    pub filter: Vec<Expr>,
    pub group: Vec<Expr>,
    pub group_distinct: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(String, Expr)>,
    /// An aggregate of this block stands in a subquery.
    pub tangled: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub expr: Expr,
    /// Binding fills in PostgreSQL's own choice where it is sure of that.
    pub name: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Order {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: Option<bool>,
    pub using: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) struct Lock {
    pub strength: String,
    pub of: Vec<String>,
    pub wait: String,
}

#[derive(Clone, Debug)]
pub(crate) enum From {
    Rel(Box<Rel>),
    Join(Box<Join>),
}

#[derive(Clone, Debug)]
pub(crate) struct Join {
    pub kind: JoinKind,
    pub natural: bool,
    pub left: From,
    pub right: From,
    /// The conjuncts of ON. With USING or NATURAL, binding puts here what they imply, which is not printed.
    pub on: Vec<Expr>,
    pub using: Vec<String>,
    pub using_alias: Option<String>,
    pub alias: Option<(String, Vec<String>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

/// One occurrence of a relation in a statement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RelId(pub usize);

#[derive(Clone, Debug)]
pub(crate) struct Rel {
    pub id: RelId,
    pub source: Source,
    pub alias: String,
    pub columns: Vec<String>,
    pub lateral: bool,
    pub lock: Option<Lock>,
    pub fields: Fields,
    pub probe: Option<Box<Probe>>,
}

/// Says that only those rows of a relation matter whose `key` equals a value from an outer query.
#[derive(Clone, Debug)]
pub(crate) struct Probe {
    pub key: String,
    pub value: Expr,
    /// Those that are in use, once the relation is an input.
    pub columns: Vec<Column>,
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    /// `table` is `None` for one that only the home shard knows.
    Table {
        name: Vec<String>,
        only: bool,
        sample: Expr,
        table: Option<Arc<Table>>,
        /// That of a view whose rows are spread as a table's would be.
        placement: Option<Placement>,
    },
    Cte(RelId),
    Query(Box<Query>),
    /// `definitions` is the parenthesized list of columns with types, if there is one.
    Function {
        call: Expr,
        definitions: Expr,
    },
    /// An earlier step's rows. With `rescanned`, they are decoded once and kept.
    Input {
        step: usize,
        rescanned: bool,
    },
}

/// The columns of a relation.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fields {
    pub list: Vec<Field>,
    /// There may be more, at any position.
    pub open: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Field {
    pub name: Option<String>,
    pub ty: Type,
}

#[derive(Clone, Debug, Default)]
pub(crate) enum Type {
    #[default]
    Unknown,
    /// That of a table's column.
    Of(Arc<Table>, usize),
    /// Possibly an anonymous record, which cannot travel between steps.
    Record,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Insert,
    Update,
    Delete,
    Merge,
}

/// INSERT, UPDATE, DELETE or MERGE.
#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub verb: Verb,
    pub target: Rel,
    pub insertion: Option<Insertion>,
    /// What follows ON CONFLICT, up to DO. `assignments` and `filter` are then those of DO UPDATE.
    pub conflict: Option<Expr>,
    pub assignments: Vec<Assignment>,
    /// FROM or USING.
    pub from: Vec<From>,
    /// The conjuncts of WHERE, or of MERGE's ON.
    pub filter: Vec<Expr>,
    pub whens: Vec<When>,
    pub returning: Vec<Item>,
    pub versions: Versions,
    /// The one of WHERE CURRENT OF.
    pub cursor: Option<String>,
}

/// Other names than `old` and `new` by which RETURNING sees a row as it was and as it is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Versions {
    pub old: Option<String>,
    pub new: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    Old,
    New,
}

/// Which rows a WHEN of a MERGE is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Match {
    Both,
    SourceAlone,
    TargetAlone,
}

#[derive(Clone, Debug)]
pub(crate) struct Insertion {
    pub columns: Vec<Destination>,
    /// `system` or `user`.
    pub overriding: Option<String>,
    /// DEFAULT VALUES is one row of no values.
    pub source: Query,
}

#[derive(Clone, Debug)]
pub(crate) struct Destination {
    pub column: String,
    /// Subscripts and fields.
    pub path: Expr,
}

/// Several destinations only if the value is a subquery.
#[derive(Clone, Debug)]
pub(crate) struct Assignment {
    pub destinations: Vec<Destination>,
    pub value: Expr,
}

#[derive(Clone, Debug)]
pub(crate) struct When {
    pub rows: Match,
    pub condition: Option<Expr>,
    pub then: Then,
}

#[derive(Clone, Debug)]
pub(crate) enum Then {
    Insert(Box<Insertion>),
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}

impl Default for Body {
    fn default() -> Self {
        Self::Select(Box::default())
    }
}

impl Query {
    pub fn of(select: Select) -> Self {
        Self { body: Body::Select(Box::new(select)), ..Self::default() }
    }

    pub fn select(&self) -> Option<&Select> {
        if let Body::Select(select) = &self.body { Some(select) } else { None }
    }

    pub fn select_mut(&mut self) -> Option<&mut Select> {
        if let Body::Select(select) = &mut self.body { Some(select) } else { None }
    }

    pub fn write(&self) -> Option<&Write> {
        if let Body::Write(write) = &self.body { Some(write) } else { None }
    }

    pub fn is_limited(&self) -> bool {
        self.limit.is_some() || self.offset.is_some()
    }
}

impl Select {
    /// The expression itself, or the item that it refers to.
    pub fn resolve<'a>(&'a self, expr: &'a [Node]) -> &'a [Node] {
        match expr {
            [Node::Output(at)] => self.items.get(*at).map_or(expr, |item| &item.expr),
            _ => expr,
        }
    }
}

impl Item {
    pub fn new(expr: Expr, name: impl Into<String>) -> Self {
        Self { expr, name: Some(name.into()) }
    }

    pub fn star() -> Self {
        let (binding, ty) = (Binding::Vague(Vec::new()), Type::Unknown);
        let column =
            ColumnRef { text: "*".into(), schema: None, parts: Vec::new(), star: true, binding, ty, version: None };
        Self { expr: vec![Node::Column(Box::new(column))], name: None }
    }

    /// Whether it stands for a number of columns that is not known.
    pub fn is_star(&self) -> bool {
        match self.expr.as_slice() {
            [Node::Column(column)] => column.star,
            [.., last] => last.is(".*"),
            [] => false,
        }
    }
}

impl Rel {
    pub fn new(source: Source, alias: impl Into<String>) -> Self {
        let (id, columns, fields) = Default::default();
        Self { id, source, alias: alias.into(), columns, lateral: false, lock: None, fields, probe: None }
    }

    pub fn table(&self) -> Option<&Arc<Table>> {
        if let Source::Table { table, .. } = &self.source { table.as_ref() } else { None }
    }

    /// Where its rows are, if it is a table. Rows that are to be locked have one place, so that lockers meet.
    pub fn placement(&self) -> Option<Placement> {
        let Source::Table { table, placement, .. } = &self.source else { return None };
        Some(match placement.or(table.as_ref().map(|table| table.placement)).unwrap_or(Placement::Plain) {
            Placement::Reference if self.lock.is_some() => Placement::Plain,
            placement => placement,
        })
    }

    /// Its shard key, if it is a sharded table.
    pub fn key(&self) -> Option<Slot> {
        let Placement::Sharded { column, .. } = self.placement()? else { return None };
        Some(Slot { rel: self.id, name: self.fields.list.get(column)?.name.clone()? })
    }
}

impl Type {
    pub fn column(&self) -> Option<&Column> {
        if let Self::Of(table, column) = self { table.columns.get(*column) } else { None }
    }
}

impl Fields {
    pub fn has_records(&self) -> bool {
        self.list.iter().any(|field| matches!(field.ty, Type::Record))
    }
}

impl Destination {
    pub fn new(column: impl Into<String>) -> Self {
        Self { column: column.into(), path: Vec::new() }
    }
}

impl Write {
    /// Whether it is an INSERT, or a MERGE that may insert.
    pub fn inserts(&self) -> bool {
        self.verb == Verb::Insert || self.whens.iter().any(|when| matches!(when.then, Then::Insert(_)))
    }

    pub fn new(verb: Verb, target: Rel) -> Self {
        let (insertion, conflict, assignments, from, filter, whens, returning, versions, cursor) = Default::default();
        Self { verb, target, insertion, conflict, assignments, from, filter, whens, returning, versions, cursor }
    }

    /// Whether it is a MERGE that acts on target rows with no match.
    pub fn takes_unmatched_targets(&self) -> bool {
        self.whens.iter().any(|when| when.rows == Match::TargetAlone)
    }

    pub fn returns(&self, version: Version) -> bool {
        let mut found = false;
        self.returning.walk(&mut |visit| {
            found |= matches!(visit, Visit::Node(Node::Column(column)) if column.version == Some(version));
            true
        });
        found
    }

    /// Those of UPDATE, of ON CONFLICT, and of every WHEN.
    pub fn all_assignments(&self) -> impl Iterator<Item = &Assignment> {
        let merged =
            self.whens.iter().filter_map(|when| if let Then::Update(list) = &when.then { Some(list) } else { None });
        self.assignments.iter().chain(merged.flatten())
    }

    pub fn assigns(&self, column: &str) -> bool {
        self.all_assignments().flat_map(|assignment| &assignment.destinations).any(|to| to.column == column)
    }
}
