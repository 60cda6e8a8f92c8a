//! Reads an expression as a run of opaque tokens in which columns, calls and subqueries stand out.
//!
//! That needs no precedence: only whether an operand or an operator comes next, which tells a
//! column from a keyword and shows where the expression ends.

use kintsugi_conf::Result;

use super::keywords::Keywords;
use super::oids::{self, TABLE_OID};
use crate::catalog::CLOCK_KEYWORDS;
use crate::scan::Kind;
use crate::syntax::{Binding, Bracket, Call, ColumnRef, Cursor, Expr, Node, Type};

/// Keywords that are a whole operand.
const VALUES: [&str; 10] = [
    "null",
    "true",
    "false",
    "default",
    "user",
    "current_user",
    "session_user",
    "current_role",
    "current_catalog",
    "current_schema",
];
/// Keywords that an operand follows, and that may begin one.
const PREFIXES: [&str; 8] = ["not", "array", "any", "some", "all", "symmetric", "asymmetric", "variadic"];
/// Reserved words that also name functions.
const FUNCTIONS: [&str; 6] = ["cast", "left", "right", "current_schema", "like", "overlaps"];
const INFIXES: [&str; 18] = [
    "or",
    "in",
    "not in",
    "like",
    "not like",
    "ilike",
    "not ilike",
    "similar to",
    "not similar to",
    "escape",
    "overlaps",
    "at time zone",
    "is distinct from",
    "is not distinct from",
    "between",
    "not between",
    "and",
    "uescape",
];
/// What may follow IS and IS NOT.
const PREDICATES: [&str; 15] = [
    "null",
    "true",
    "false",
    "unknown",
    "document",
    "normalized",
    "nfc normalized",
    "nfd normalized",
    "nfkc normalized",
    "nfkd normalized",
    "json value",
    "json array",
    "json object",
    "json scalar",
    "json",
];
const INTERVAL_FIELDS: [&str; 6] = ["year", "month", "day", "hour", "minute", "second"];

fn tokens(phrase: &str) -> impl Iterator<Item = Node> {
    phrase.split(' ').map(Node::token)
}

fn group(bracket: Bracket, list: Option<usize>, contents: Expr) -> Node {
    match list {
        Some(list) => Node::Group(bracket, vec![Node::Samples(list, contents)]),
        None => Node::Group(bracket, contents),
    }
}

impl Cursor<'_> {
    pub fn expression(&mut self) -> Result<Expr> {
        let (mut expr, mut betweens) = (Vec::with_capacity(1), 0usize);
        loop {
            self.operand(&mut expr)?;
            while self.postfix(&mut expr)? {}
            if self.kind(0) == Some(Kind::Operator) {
                expr.push(self.verbatim()?);
            } else if self.sees("operator (") {
                expr.push(self.verbatim()?);
                expr.extend(self.verbatim_group()?);
            } else {
                match self.eat_any(&INFIXES) {
                    // Opaque, so that it does not pass for a conjunction.
                    Some("and") if betweens > 0 => {
                        betweens -= 1;
                        expr.push(Node::Opaque("AND".into()));
                    }
                    Some(phrase) => {
                        betweens += usize::from(phrase.ends_with("between"));
                        expr.extend(tokens(phrase));
                    }
                    None => return Ok(expr),
                }
            }
        }
    }

    /// One operand with its prefixes.
    pub fn operand(&mut self, expr: &mut Expr) -> Result<()> {
        while self.sees_at(0, &PREFIXES) || (self.kind(0) == Some(Kind::Operator) && !self.sees("*")) {
            expr.push(self.verbatim()?);
        }
        if self.sees("(") {
            expr.push(self.round()?);
        } else if self.sees("[") {
            expr.push(self.square()?);
        } else if self.eat("case") {
            expr.push(Node::Group(Bracket::Case, self.nested(|cursor| cursor.contents("end", Keywords::default()))?));
            self.expect("end")?;
        } else if self.sees("exists (") || self.sees("row (") {
            expr.extend([self.verbatim()?, self.round()?]);
        } else if self.eat("grouping sets") {
            expr.extend([Node::token("grouping sets"), self.round()?]);
        } else if self.eat("collation for") {
            expr.extend([Node::token("collation for"), self.round()?]);
        } else if self.sees_at(0, &CLOCK_KEYWORDS) {
            let name = self.name()?;
            let arguments = if self.sees("(") { self.parenthesized(Self::expression)? } else { Vec::new() };
            expr.push(Node::Call(Box::new(Call { text: name.clone(), name, arguments, ..Call::default() })));
        } else if self.sees_name() || (self.sees_at(0, &FUNCTIONS) && self.sees_at(1, &["("])) {
            self.named(expr)?;
        } else if self.sees_at(0, &VALUES)
            || matches!(
                self.kind(0),
                Some(Kind::Number | Kind::String | Kind::PrefixedString | Kind::Parameter | Kind::Listed)
            )
        {
            expr.push(self.verbatim()?);
        } else {
            return Err(self.unexpected());
        }
        Ok(())
    }

    /// A typed literal, a call or a column.
    fn named(&mut self, expr: &mut Expr) -> Result<()> {
        let start = self.at;
        let is_interval = self.sees("interval");
        let end = self.end_of_type();
        if self.tokens.get(end).is_some_and(|token| matches!(token.kind, Kind::String | Kind::PrefixedString)) {
            expr.extend(self.verbatim_until(end + 1)?);
            if is_interval {
                expr.extend(self.verbatim_until(self.end_of_interval_fields(self.at))?);
            }
            return Ok(());
        }
        let mut parts = self.dotted_name()?;
        if self.sees("(") {
            let (text, name) = (self.between(start, self.at).to_owned(), parts.pop().unwrap_or_default());
            expr.push(Node::Call(Box::new(self.call(text, name)?)));
            oids::mark(expr);
        } else {
            let star = self.eat(". *");
            // A database or schema before the table's name would not find the rows that stand in for it.
            let dropped = parts.len().saturating_sub(if star { 1 } else { 2 });
            let schema = parts.drain(..dropped).next_back();
            let text = self.between(start + 2 * dropped, self.at).to_owned();
            let (binding, ty) = (Binding::Vague(Vec::new()), Type::Unknown);
            let is_oid = !star && parts.last().is_some_and(|name| name == TABLE_OID);
            let column = Node::Column(Box::new(ColumnRef { text, schema, parts, star, binding, ty, version: None }));
            expr.push(if is_oid { oids::table_oid(column, self.needs_of_table_oid()) } else { column });
        }
        Ok(())
    }

    fn call(&mut self, text: String, name: String) -> Result<Call> {
        let function = if text.eq_ignore_ascii_case(&name) { name.as_str() } else { "" };
        let arguments = self.parenthesized(|cursor| cursor.arguments(function))?;
        let mut call = Call { text, name, arguments, ..Call::default() };
        for phrase in ["within group", "filter"] {
            if self.sees(&format!("{phrase} (")) && self.eat(phrase) {
                call.suffix.extend([Node::token(phrase), self.round()?]);
            }
        }
        if self.eat("over") {
            call.over = Some(if self.sees("(") { self.window()? } else { vec![Node::Opaque(self.name()?)] });
        }
        Ok(call)
    }

    /// A window in parentheses. Its frame can hold no column.
    pub fn window(&mut self) -> Result<Expr> {
        let end = self.after(self.at) - 1;
        self.parenthesized(|cursor| {
            let mut window = Vec::new();
            if cursor.sees_name() && !cursor.sees_at(0, &["partition", "rows", "range", "groups"]) {
                window.push(Node::Hole(crate::plan::Part::Text(kintsugi_conf::quote::identifier(&cursor.name()?))));
            }
            for clause in ["partition by", "order by"] {
                let mut separator = clause;
                while cursor.eat(separator) {
                    window.push(Node::token(separator));
                    window.extend(cursor.expression()?);
                    cursor.direction(&mut window)?;
                    separator = ",";
                }
            }
            window.push(Node::token(""));
            window.extend(cursor.verbatim_until(end)?);
            Ok(window)
        })
    }

    pub(super) fn direction(&mut self, expr: &mut Expr) -> Result<()> {
        if self.sees("using") {
            expr.extend(self.verbatim_until(self.at + 2)?);
            expr.extend(self.verbatim_group()?);
        }
        while let Some(phrase) = self.eat_any(&["asc", "desc", "nulls first", "nulls last"]) {
            expr.push(Node::token(phrase));
        }
        Ok(())
    }

    fn round(&mut self) -> Result<Node> {
        if self.sees_subquery() {
            return Ok(Node::Subquery(Box::new(self.parenthesized(Self::query)?)));
        }
        let list = self.lists.remove(&self.at);
        Ok(group(Bracket::Round, list, self.parenthesized(|cursor| cursor.contents(")", Keywords::default()))?))
    }

    fn square(&mut self) -> Result<Node> {
        let list = self.lists.remove(&self.at);
        self.expect("[")?;
        let contents = self.nested(|cursor| cursor.contents("]", Keywords::default()))?;
        self.expect("]")?;
        Ok(group(Bracket::Square, list, contents))
    }

    /// Takes one thing that may follow an operand and leaves an operand.
    pub fn postfix(&mut self, expr: &mut Expr) -> Result<bool> {
        if self.eat("::") {
            expr.push(Node::Cast(self.verbatim_until(self.end_of_type())?));
            oids::mark(expr);
        } else if self.sees("[") {
            expr.push(self.square()?);
        } else if self.eat(". *") {
            expr.push(Node::token(".*"));
        } else if self.eat(".") {
            expr.extend([Node::token("."), Node::Opaque(self.take()?.text.to_owned())]);
        } else if self.eat("collate") {
            let start = self.at;
            self.dotted_name()?;
            expr.extend([Node::token("collate"), Node::Opaque(self.between(start, self.at).to_owned())]);
        } else if let Some(phrase) = self.eat_any(&["isnull", "notnull", "at local"]) {
            expr.push(Node::token(phrase));
        } else if self.sees("is") && !self.sees("is distinct") && !self.sees("is not distinct") {
            expr.extend(self.eat_any(&["is not", "is"]).into_iter().flat_map(tokens));
            let predicate = self.eat_any(&PREDICATES).ok_or_else(|| self.unexpected())?;
            expr.extend(tokens(predicate));
            if predicate.starts_with("json") {
                let keys = ["with unique keys", "with unique", "without unique keys", "without unique"];
                expr.extend(self.eat_any(&keys).map(Node::token));
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Where a type's name ends, if one starts here.
    pub fn end_of_type(&self) -> usize {
        let is = |at: usize, words: &[&str]| self.tokens.get(at).is_some_and(|token| token.is_any(words));
        let start = self.at + usize::from(self.sees("national"));
        let mut at = start + 1;
        while is(at, &["."]) {
            at += 2;
        }
        at += usize::from(is(start, &["double"]) && is(at, &["precision"]));
        at += usize::from(is(start, &["character", "char", "nchar", "bit"]) && is(at, &["varying"]));
        if is(start, &["interval"]) {
            at = self.end_of_interval_fields(at);
        }
        if is(at, &["("]) {
            at = self.after(at);
        }
        if is(at, &["with", "without"]) && is(at + 1, &["time"]) && is(at + 2, &["zone"]) {
            at += 3;
        }
        at += usize::from(is(at, &["array"]));
        while is(at, &["["]) && (is(at + 1, &["]"]) || is(at + 2, &["]"])) {
            at += if is(at + 1, &["]"]) { 2 } else { 3 };
        }
        at
    }

    fn end_of_interval_fields(&self, mut at: usize) -> usize {
        let is = |at: usize, words: &[&str]| self.tokens.get(at).is_some_and(|token| token.is_any(words));
        if is(at, &INTERVAL_FIELDS) {
            at += if is(at + 1, &["to"]) { 3 } else { 1 };
            if is(at, &["("]) {
                at = self.after(at);
            }
        }
        at
    }
}
