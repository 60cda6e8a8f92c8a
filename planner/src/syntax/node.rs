//! An expression: a run of tokens in which columns, calls, brackets and subqueries stand out.

use std::sync::Arc;

use kintsugi_conf::quote;

use super::{Query, RelId, Sql, Type, Version};
use crate::catalog::Flags;
use crate::plan::Part;

pub(crate) type Expr = Vec<Node>;

#[derive(Clone, Debug)]
pub(crate) enum Node {
    /// A lowercase keyword, an operator or punctuation.
    Token(String),
    /// Text that means nothing to the planner.
    Opaque(String),
    Literal(Literal),
    Hole(Part),
    /// SQL that the planner made.
    Printed(Sql),
    Column(Box<ColumnRef>),
    /// An item of the select list, from ORDER BY, GROUP BY or DISTINCT ON.
    Output(usize),
    Call(Box<Call>),
    /// An operator that a user defined. With no text, it says what the operand before it needs.
    Operator(String, Flags),
    /// `::` and a type.
    Cast(Expr),
    Group(Bracket, Expr),
    Subquery(Box<Query>),
    /// All that is in the brackets of a [long list](crate::lists): its number, and its samples with commas between.
    Samples(usize, Expr),
    /// A conjunct about one table alone, which is dropped if that table's rows are gathered with it.
    Local(RelId, Expr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bracket {
    Round,
    Square,
    Case,
}

#[derive(Clone, Debug)]
pub(crate) struct Literal {
    /// `None` for one from the catalog, which is the same for every statement.
    pub index: Option<usize>,
    /// It may be most of a large statement, and trees are cloned.
    pub text: Arc<str>,
    pub is_number: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct ColumnRef {
    pub text: String,
    /// Of the table, if it was written. It is not part of `text`.
    pub schema: Option<String>,
    pub parts: Vec<String>,
    /// It ends in `*`, which is not among the parts.
    pub star: bool,
    pub binding: Binding,
    pub ty: Type,
    /// In RETURNING, if it is qualified by `old` or `new`.
    pub version: Option<Version>,
}

/// A column of one occurrence of a relation.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Slot {
    pub rel: RelId,
    pub name: String,
}

#[derive(Clone, Debug)]
pub(crate) enum Binding {
    Known(Slot),
    /// Any of these columns; `None` is the whole row.
    Vague(Vec<(RelId, Option<String>)>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Call {
    pub text: String,
    pub name: String,
    pub arguments: Expr,
    /// WITHIN GROUP and FILTER.
    pub suffix: Expr,
    /// The window, without parentheses; `[Opaque(name)]` for a named one. An empty token stands before the frame.
    pub over: Option<Expr>,
    pub flags: Flags,
}

impl ColumnRef {
    pub fn new(qualifier: &str, name: &str, binding: Binding, ty: Type) -> Self {
        let parts = vec![qualifier.to_owned(), name.to_owned()];
        Self { text: quote::qualified(qualifier, name), schema: None, parts, star: false, binding, ty, version: None }
    }

    pub fn slot(&self) -> Option<&Slot> {
        if let Binding::Known(slot) = &self.binding { Some(slot) } else { None }
    }

    /// Every column that it may stand for.
    pub fn candidates(&self) -> Vec<(RelId, Option<String>)> {
        match &self.binding {
            Binding::Known(slot) => vec![(slot.rel, Some(slot.name.clone()))],
            Binding::Vague(candidates) => candidates.clone(),
        }
    }
}

impl Node {
    pub fn token(text: &str) -> Self {
        Self::Token(text.to_owned())
    }

    pub fn one() -> Self {
        Self::Literal(Literal { index: None, text: "1".into(), is_number: true })
    }

    pub fn is(&self, text: &str) -> bool {
        matches!(self, Self::Token(token) if token == text)
    }
}

/// The expression without the parentheses around all of it.
pub(crate) fn bare(mut expr: &[Node]) -> &[Node] {
    while let [Node::Group(Bracket::Round, inner)] = expr
        && !inner.iter().any(|node| node.is(","))
    {
        expr = inner;
    }
    expr
}

/// The column that is the whole of the expression.
pub(crate) fn as_column(expr: &[Node]) -> Option<&ColumnRef> {
    if let [Node::Column(column)] = bare(expr) { Some(column) } else { None }
}

pub(crate) fn as_slot(expr: &[Node]) -> Option<&Slot> {
    as_column(expr)?.slot()
}

/// The conditions that must all hold for this one to.
pub(crate) fn conjuncts(expr: &[Node]) -> Vec<&[Node]> {
    let expr = bare(expr);
    if expr.iter().any(|node| node.is("or")) || !expr.iter().any(|node| node.is("and")) {
        return vec![expr];
    }
    expr.split(|node| node.is("and")).flat_map(conjuncts).collect()
}

/// The members of a list.
pub(crate) fn members(list: &[Node]) -> impl Iterator<Item = &[Node]> {
    list.split(|node| node.is(",")).filter(|member| !member.is_empty())
}

/// The list inside ROLLUP, CUBE, GROUPING SETS or plain parentheses, if this member of GROUP BY is one of those.
pub(crate) fn grouping_list(expr: &mut Expr) -> Option<&mut Expr> {
    let is_list = match expr.as_slice() {
        [Node::Call(call)] => ["rollup", "cube"].contains(&call.name.as_str()),
        [first, _] => first.is("grouping sets"),
        [only] => matches!(only, Node::Group(Bracket::Round, _)),
        _ => false,
    };
    match expr.last_mut().filter(|_| is_list)? {
        Node::Call(call) => Some(&mut call.arguments),
        Node::Group(_, list) => Some(list),
        _ => None,
    }
}

impl Call {
    /// A call of one of PostgreSQL's functions or ours.
    pub fn to(schema: &str, name: &str, arguments: Expr) -> Self {
        Self { text: format!("{schema}.{name}"), name: name.to_owned(), arguments, ..Self::default() }
    }

    pub fn is_aggregate(&self) -> bool {
        self.flags.has(Flags::AGGREGATE) && self.over.is_none()
    }

    pub fn into_node(self) -> Node {
        Node::Call(Box::new(self))
    }
}

/// `(expr)::type_name`, where the name is SQL.
pub(crate) fn cast(expr: Expr, type_name: &str) -> Expr {
    vec![Node::Group(Bracket::Round, expr), Node::Cast(vec![Node::Opaque(type_name.to_owned())])]
}
