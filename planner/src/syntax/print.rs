//! Turns a tree back into SQL with holes. A literal of the client's is always a hole, so its bytes never change.

use std::sync::Arc;

use kintsugi_conf::quote::identifier;

use super::*;
use crate::catalog::{CLOCK_KEYWORDS, Flags};
use crate::lists::{Cell, Listing};
use crate::plan::{Part, Template};

/// SQL under construction, and what a shard needs in order to run it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sql {
    pub parts: Template,
    /// Those of its calls, with `HOME`, `SHARDED` or `READS_REFERENCE` for a table, and `WRITES` for a lock.
    pub flags: Flags,
}

pub(crate) trait Print {
    fn print(&self, out: &mut Sql);
}

/// Joins anything printable. Text is SQL, and is not quoted.
macro_rules! sql {
    ($($part:expr),* $(,)?) => {{
        let mut out = $crate::syntax::Sql::default();
        $($crate::syntax::Print::print(&$part, &mut out);)*
        out
    }};
}
pub(crate) use sql;

macro_rules! put {
    ($out:expr, $($part:expr),*) => {{ $($part.print($out);)* }};
}

impl Sql {
    pub fn list<T: Print>(members: impl IntoIterator<Item = T>, separator: &str) -> Self {
        let mut out = Self::default();
        out.clause("", members, separator);
        out
    }

    /// The keyword and the members, or nothing if there are none.
    pub fn clause<T: Print>(&mut self, keyword: &str, members: impl IntoIterator<Item = T>, separator: &str) {
        for (at, member) in members.into_iter().enumerate() {
            put!(self, if at == 0 { keyword } else { separator }, member);
        }
    }

    pub fn conditions<T: Print>(&mut self, keyword: &str, conjuncts: impl IntoIterator<Item = T>) {
        self.clause(keyword, conjuncts.into_iter().map(|conjunct| sql!["(", conjunct, ")"]), " AND ");
    }

    pub fn names(&mut self, names: &[String]) {
        if !names.is_empty() {
            put!(self, " (", Self::list(names.iter().map(|name| identifier(name)), ", "), ")");
        }
    }

    /// A long list, from the samples of each column.
    fn listing<T: Print>(
        &mut self,
        list: usize,
        is_rows: bool,
        columns: impl Iterator<Item = (Option<usize>, Vec<T>)>,
    ) {
        let mut print = |sample: &T| {
            let Self { parts, flags } = sql![sample];
            self.flags = self.flags | flags;
            parts
        };
        let cells =
            columns.map(|(column, samples)| Cell { column, by_shape: samples.iter().map(&mut print).collect() });
        let listing = Listing { list, is_rows, cells: cells.collect() };
        self.parts.push(Part::List(Arc::new(listing)));
    }

    /// As a node of an expression that is not to be looked into again.
    pub fn into_node(self) -> Node {
        Node::Printed(self)
    }
}

impl Print for str {
    fn print(&self, out: &mut Sql) {
        match out.parts.last_mut() {
            Some(Part::Text(text)) => text.push_str(self),
            _ => out.parts.push(Part::Text(self.to_owned())),
        }
    }
}

impl Print for String {
    fn print(&self, out: &mut Sql) {
        self.as_str().print(out);
    }
}

impl<T: Print + ?Sized> Print for &T {
    fn print(&self, out: &mut Sql) {
        (**self).print(out);
    }
}

impl Print for Part {
    fn print(&self, out: &mut Sql) {
        match self {
            Part::Text(text) => text.print(out),
            hole => out.parts.push(hole.clone()),
        }
    }
}

impl Print for Sql {
    fn print(&self, out: &mut Sql) {
        self.parts.iter().for_each(|part| part.print(out));
        out.flags = out.flags | self.flags;
    }
}

impl Print for [Node] {
    fn print(&self, out: &mut Sql) {
        for (at, node) in self.iter().enumerate() {
            let attached = at == 0 || node.is(",") || matches!(node, Node::Cast(_) | Node::Group(Bracket::Square, _));
            put!(out, if attached { "" } else { " " }, node);
        }
    }
}

impl Print for Expr {
    fn print(&self, out: &mut Sql) {
        self.as_slice().print(out);
    }
}

impl Print for Node {
    fn print(&self, out: &mut Sql) {
        match self {
            Node::Token(text) | Node::Opaque(text) => put!(out, text),
            Node::Literal(Literal { index: Some(index), .. }) => put!(out, Part::Literal(*index)),
            Node::Literal(literal) => put!(out, &*literal.text),
            Node::Hole(part) => put!(out, part),
            Node::Printed(sql) => put!(out, sql),
            Node::Column(column) => put!(out, column.text),
            Node::Output(at) => put!(out, (at + 1).to_string()),
            Node::Call(call) => put!(out, call),
            Node::Operator(text, flags) => put!(out, text, Sql { parts: Vec::new(), flags: *flags }),
            Node::Cast(name) => put!(out, "::", name),
            Node::Group(Bracket::Round, inner) => put!(out, "(", inner, ")"),
            Node::Group(Bracket::Square, inner) => put!(out, "[", inner, "]"),
            Node::Group(Bracket::Case, inner) => put!(out, "CASE ", inner, " END"),
            Node::Local(_, inner) => put!(out, inner),
            Node::Samples(list, samples) => {
                out.listing(*list, false, std::iter::once((Some(0), members(samples).collect())));
            }
            Node::Subquery(query) => put!(out, "(", query, ")"),
        }
    }
}

impl Print for Call {
    fn print(&self, out: &mut Sql) {
        // Each shard has a clock of its own, and a transaction has one time.
        let clock = match self.name.as_str() {
            _ if self.flags.has(Flags::USER) || !self.flags.has(Flags::CLOCK) => None,
            "current_date" => Some("date"),
            "current_time" => Some("timetz"),
            "localtime" => Some("time"),
            "localtimestamp" => Some("timestamp"),
            _ => Some("timestamptz"),
        };
        if let Some(name) = clock {
            put!(out, "CAST(", Part::Now, " AS pg_catalog.", name);
            out.clause("(", self.arguments.iter().map(|precision| sql![precision, ")"]), "");
            return put!(out, ")");
        }
        out.flags = out.flags | self.flags;
        put!(out, self.text);
        if !(self.arguments.is_empty() && CLOCK_KEYWORDS.contains(&self.text.as_str())) {
            put!(out, "(", self.arguments, ")");
        }
        out.clause(" ", &self.suffix, " ");
        match self.over.as_deref() {
            Some([Node::Opaque(name)]) => put!(out, " OVER ", identifier(name)),
            Some(window) => put!(out, " OVER (", window, ")"),
            None => {}
        }
    }
}

fn cte_name(id: RelId) -> String {
    format!("kintsugi_with_{}", id.0)
}

impl Print for Cte {
    fn print(&self, out: &mut Sql) {
        put!(out, cte_name(self.id));
        out.names(&self.columns);
        put!(out, " AS (", self.query, ")");
        out.clause(" ", &self.suffix, " ");
    }
}

impl Print for Query {
    fn print(&self, out: &mut Sql) {
        out.clause(if self.recursive { "WITH RECURSIVE " } else { "WITH " }, &self.with, ", ");
        put!(out, if self.with.is_empty() { "" } else { " " });
        match &self.body {
            Body::Select(select) => put!(out, select),
            Body::Values(rows, Some(Sampled { list, columns })) => {
                put!(out, "VALUES ");
                let samples = |at: usize| rows.iter().filter_map(|row| row.get(at)).collect();
                out.listing(*list, true, columns.iter().enumerate().map(|(at, column)| (*column, samples(at))));
            }
            Body::Values(rows, None) => {
                out.clause("VALUES ", rows.iter().map(|row| sql!["(", Sql::list(row, ", "), ")"]), ", ")
            }
            Body::Combined(operands) => {
                for (operator, operand) in operands {
                    let space = if operator.is_empty() { "" } else { " " };
                    put!(out, space, operator.to_uppercase(), space, "(", operand, ")");
                }
            }
            Body::Write(write) => put!(out, write),
        }
        out.clause(" ORDER BY ", &self.order, ", ");
        out.clause(" OFFSET ", &self.offset, "");
        match &self.limit {
            Some(limit) if self.with_ties => put!(out, " FETCH FIRST (", limit, ") ROWS WITH TIES"),
            limit => out.clause(" LIMIT ", limit, ""),
        }
        for (rel, _) in self.select().into_iter().flat_map(Select::rels) {
            if let (Some(lock), Source::Table { .. }) = (&rel.lock, &rel.source) {
                put!(out, " ", lock.strength.to_uppercase(), " OF ", identifier(&rel.alias), " ", lock.wait);
                out.flags = out.flags | Flags::WRITES;
            }
        }
    }
}

impl Print for Select {
    fn print(&self, out: &mut Sql) {
        match self.distinct.as_deref() {
            None => put!(out, "SELECT"),
            Some([]) => put!(out, "SELECT DISTINCT"),
            Some(on) => put!(out, "SELECT DISTINCT ON (", Sql::list(on, ", "), ")"),
        }
        out.clause(" ", &self.items, ", ");
        out.clause(" FROM ", &self.from, ", ");
        out.conditions(" WHERE ", &self.filter);
        out.clause(if self.group_distinct { " GROUP BY DISTINCT " } else { " GROUP BY " }, &self.group, ", ");
        out.clause(" HAVING ", &self.having, "");
        out.clause(
            " WINDOW ",
            self.windows.iter().map(|(name, window)| sql![identifier(name), " AS (", window, ")"]),
            ", ",
        );
    }
}

impl Print for Item {
    fn print(&self, out: &mut Sql) {
        put!(out, self.expr);
        let own = as_column(&self.expr).and_then(|column| column.parts.last());
        let name = self.name.iter().filter(|name| Some(*name) != own && *name != "?column?");
        out.clause(" AS ", name.map(|name| identifier(name)), "");
    }
}

impl Print for Order {
    fn print(&self, out: &mut Sql) {
        put!(out, self.expr, if self.descending { " DESC" } else { "" });
        out.clause(" USING ", &self.using, "");
        out.clause(" NULLS ", self.nulls_first.map(|first| if first { "FIRST" } else { "LAST" }), "");
    }
}

impl Print for From {
    fn print(&self, out: &mut Sql) {
        let join = match self {
            From::Rel(rel) => return put!(out, rel),
            From::Join(join) => join,
        };
        let kind = match join.kind {
            JoinKind::Inner => " JOIN ",
            JoinKind::Left => " LEFT JOIN ",
            JoinKind::Right => " RIGHT JOIN ",
            JoinKind::Full => " FULL JOIN ",
        };
        put!(out, "(", join.left, if join.natural { " NATURAL" } else { "" }, kind, join.right);
        if !join.using.is_empty() {
            put!(out, " USING");
            out.names(&join.using);
            out.clause(" AS ", join.using_alias.as_deref().map(identifier), "");
        } else if !join.natural {
            put!(out, if join.on.is_empty() { " ON true" } else { "" });
            out.conditions(" ON ", &join.on);
        }
        put!(out, ")");
        if let Some((alias, columns)) = &join.alias {
            put!(out, " AS ", identifier(alias));
            out.names(columns);
        }
    }
}

impl Print for Rel {
    fn print(&self, out: &mut Sql) {
        match self.placement() {
            Some(Placement::Plain) => out.flags = out.flags | Flags::HOME,
            Some(Placement::Sharded { .. }) => out.flags = out.flags | Flags::SHARDED,
            Some(Placement::Reference) => out.flags = out.flags | Flags::READS_REFERENCE,
            None => {}
        }
        match &self.source {
            Source::Table { name, only, table, .. } => {
                let written = || Sql::list(name.iter().map(|part| identifier(part)), ".");
                let name = table.as_ref().map_or_else(written, |table| sql![table.qualified_name()]);
                put!(out, if *only { "ONLY " } else { "" }, name);
            }
            Source::Cte(id) => put!(out, cte_name(*id)),
            Source::Query(query) => put!(out, if self.lateral { "LATERAL (" } else { "(" }, query, ")"),
            Source::Function { call, .. } => put!(out, call),
            Source::Input { step, .. } if self.probe.is_some() => {
                out.clause("", self.probe.iter().map(|probe| probe.search(*step)), "")
            }
            Source::Input { step, rescanned: false } => put!(out, Part::Input(*step)),
            Source::Input { step, rescanned: true } => {
                put!(out, "(WITH kept AS MATERIALIZED ", Part::Input(*step), " TABLE kept)");
            }
        }
        put!(out, " AS ", identifier(&self.alias));
        match &self.source {
            Source::Function { definitions, .. } if !definitions.is_empty() => put!(out, " ", definitions),
            _ => out.names(&self.columns),
        }
        if let Source::Table { sample, .. } = &self.source {
            out.clause(" ", sample, " ");
        }
    }
}

impl Print for Write {
    fn print(&self, out: &mut Sql) {
        match self.verb {
            Verb::Insert => put!(out, "INSERT INTO ", self.target),
            Verb::Update => put!(out, "UPDATE ", self.target),
            Verb::Delete => put!(out, "DELETE FROM ", self.target),
            Verb::Merge => put!(out, "MERGE INTO ", self.target),
        }
        out.clause("", &self.insertion, "");
        if let Some(conflict) = &self.conflict {
            put!(
                out,
                " ON CONFLICT ",
                conflict,
                if self.assignments.is_empty() { " DO NOTHING" } else { " DO UPDATE" }
            );
        }
        out.clause(" SET ", &self.assignments, ", ");
        out.clause(if self.verb == Verb::Update { " FROM " } else { " USING " }, &self.from, ", ");
        out.conditions(if self.verb == Verb::Merge { " ON " } else { " WHERE " }, &self.filter);
        out.clause(" WHERE CURRENT OF ", self.cursor.iter().map(|_| Part::Cursor), "");
        for when in &self.whens {
            let rows = match when.rows {
                Match::Both => " WHEN MATCHED",
                Match::SourceAlone => " WHEN NOT MATCHED",
                Match::TargetAlone => " WHEN NOT MATCHED BY SOURCE",
            };
            put!(out, rows);
            out.clause(" AND ", &when.condition, "");
            match &when.then {
                Then::Insert(insertion) => put!(out, " THEN INSERT", insertion),
                Then::Update(assignments) => out.clause(" THEN UPDATE SET ", assignments, ", "),
                Then::Delete => put!(out, " THEN DELETE"),
                Then::Nothing => put!(out, " THEN DO NOTHING"),
            }
        }
        let versions = [("OLD", &self.versions.old), ("NEW", &self.versions.new)].into_iter();
        let renamed =
            Vec::from_iter(versions.filter_map(|(own, name)| Some(format!("{own} AS {}", identifier(name.as_ref()?)))));
        let with = if renamed.is_empty() { String::new() } else { format!("WITH ({}) ", renamed.join(", ")) };
        out.clause(&format!(" RETURNING {with}"), &self.returning, ", ");
        out.flags = out.flags | Flags::WRITES | Flags::CHANGES_ROWS;
    }
}

impl Print for Insertion {
    fn print(&self, out: &mut Sql) {
        if !self.columns.is_empty() {
            put!(out, " (", Sql::list(&self.columns, ", "), ")");
        }
        out.clause(" OVERRIDING ", self.overriding.iter().map(|whose| sql![whose.to_uppercase(), " VALUE"]), "");
        match &self.source.body {
            Body::Values(rows, _) if rows.iter().all(Vec::is_empty) => put!(out, " DEFAULT VALUES"),
            _ => put!(out, " ", self.source),
        }
    }
}

impl Print for Destination {
    fn print(&self, out: &mut Sql) {
        put!(out, identifier(&self.column), self.path);
    }
}

impl Print for Assignment {
    fn print(&self, out: &mut Sql) {
        match self.destinations.as_slice() {
            [one] => put!(out, one, " = ", self.value),
            several => put!(out, "(", Sql::list(several, ", "), ") = ", self.value),
        }
    }
}
