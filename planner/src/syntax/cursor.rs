//! A position in a statement's tokens, and the small moves that every reader of them needs.

use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result, quote, sqlstate};

use super::{Expr, Literal, Node};
use crate::plan::Part;
use crate::scan::{Kind, Token, literal_value, parameter_index, scan};

/// How deep brackets and joins may nest. It keeps every recursion over the tree within the stack.
const MAX_DEPTH: usize = 250;

/// PostgreSQL's keywords that cannot name a column or a table.
const RESERVED: &str = "all analyse analyze and any array as asc asymmetric authorization binary both case cast check \
    collate collation column concurrently constraint create cross current_catalog current_date current_role \
    current_schema current_time current_timestamp current_user default deferrable desc distinct do else end except \
    false fetch for foreign freeze from full grant group having ilike in initially inner intersect into is isnull join \
    lateral leading left like limit localtime localtimestamp natural not notnull null offset on only or order outer \
    overlaps placing primary references returning right select session_user similar some symmetric table tablesample \
    then to trailing true union unique user using variadic verbose when where window with";

#[derive(Clone)]
pub(crate) struct Cursor<'a> {
    pub text: &'a str,
    pub tokens: Vec<Token<'a>>,
    pub at: usize,
    /// For each token, how many literals come before it; `None` if the text is not the client's.
    literals: Option<Vec<usize>>,
    /// For each opening parenthesis, where its partner is.
    partners: Vec<usize>,
    depth: usize,
    /// No token is seen from here on.
    end: usize,
    /// The tokens have only samples of some [long lists](crate::lists).
    pub is_abridged: bool,
    /// Those of them that have not been read as lists, by the places of their first brackets.
    pub lists: BTreeMap<usize, usize>,
}

impl<'a> Cursor<'a> {
    /// Over the client's statement, whose literals become holes.
    pub fn new(text: &'a str, backslash_escapes: bool) -> Self {
        Self::abridged(text, scan(text, backslash_escapes).collect(), BTreeMap::new())
    }

    pub fn abridged(text: &'a str, mut tokens: Vec<Token<'a>>, lists: BTreeMap<usize, usize>) -> Self {
        while tokens.pop_if(|last| last.is(";")).is_some() {}
        let (mut partners, mut open) = (vec![tokens.len(); tokens.len()], Vec::new());
        let (mut literals, mut count) = (Vec::with_capacity(tokens.len()), 0);
        for (at, token) in tokens.iter().enumerate() {
            literals.push(count);
            count += usize::from(token.is_literal());
            match token.text {
                "(" => open.push(at),
                ")" => open.pop().into_iter().for_each(|start| partners[start] = at),
                _ => {}
            }
        }
        Self {
            text,
            end: tokens.len(),
            tokens,
            at: 0,
            literals: Some(literals),
            partners,
            depth: 0,
            is_abridged: !lists.is_empty(),
            lists,
        }
    }

    /// Over a definition from the catalog, whose literals stay in the plan.
    pub fn definition(text: &'a str) -> Self {
        Self { literals: None, ..Self::new(text, false) }
    }

    pub fn peek(&self, ahead: usize) -> Option<Token<'a>> {
        self.tokens[..self.end].get(self.at + ahead).copied()
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.end
    }

    pub fn kind(&self, ahead: usize) -> Option<Kind> {
        self.peek(ahead).map(|token| token.kind)
    }

    /// Whether these space-separated words come next.
    pub fn sees(&self, words: &str) -> bool {
        words.split(' ').enumerate().all(|(ahead, word)| self.peek(ahead).is_some_and(|token| token.is(word)))
    }

    pub fn sees_at(&self, ahead: usize, words: &[&str]) -> bool {
        self.peek(ahead).is_some_and(|token| token.is_any(words))
    }

    pub fn eat(&mut self, words: &str) -> bool {
        let found = self.sees(words);
        self.at += if found { words.split(' ').count() } else { 0 };
        found
    }

    /// Takes the first of these phrases that comes next.
    pub fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    pub fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn expect_end(&self) -> Result<()> {
        if self.is_done() { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn take(&mut self) -> Result<Token<'a>> {
        let token = self.peek(0).filter(|token| token.kind != Kind::Invalid).ok_or_else(|| self.unexpected())?;
        self.at += 1;
        Ok(token)
    }

    /// A client sees this only if PostgreSQL itself accepts the statement.
    pub fn unexpected(&self) -> Error {
        self.unexpected_at(self.at)
    }

    pub fn unexpected_at(&self, at: usize) -> Error {
        let place = self.tokens.get(at).map_or("its end".into(), |token| format!("\"{:.40}\"", token.text));
        Error::unsupported(
            format!("cannot plan this statement across shards: unknown syntax at {place}"),
            "Write that clause another way.",
        )
    }

    pub fn is_reserved(&self, ahead: usize) -> bool {
        self.peek(ahead).is_some_and(|token| token.kind == Kind::Word && RESERVED.split(' ').any(|word| token.is(word)))
    }

    /// Whether a name that is no reserved word comes next.
    pub fn sees_name(&self) -> bool {
        matches!(self.kind(0), Some(Kind::Word | Kind::Quoted)) && !self.is_reserved(0)
    }

    pub fn name(&mut self) -> Result<String> {
        let name = self.peek(0).and_then(|token| token.name()).ok_or_else(|| self.unexpected())?;
        self.at += 1;
        Ok(name.into_owned())
    }

    pub fn dotted_name(&mut self) -> Result<Vec<String>> {
        let mut parts = vec![self.name()?];
        while self.sees(".") && !self.sees(". *") {
            self.at += 1;
            parts.push(self.name()?);
        }
        Ok(parts)
    }

    pub fn list<T>(&mut self, mut member: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut members = vec![member(self)?];
        while self.eat(",") {
            members.push(member(self)?);
        }
        Ok(members)
    }

    pub fn parenthesized<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let found = self.nested(inner)?;
        self.expect(")")?;
        Ok(found)
    }

    /// A list of names in parentheses, if one comes next.
    pub fn names(&mut self) -> Result<Vec<String>> {
        if self.sees("(") { self.parenthesized(|cursor| cursor.list(Self::name)) } else { Ok(Vec::new()) }
    }

    pub fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        self.deepen()?;
        let found = inner(self);
        self.depth = depth;
        found
    }

    /// Reads all the tokens before `end`, as if the text stopped there.
    pub fn up_to<T>(&mut self, end: usize, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.end, end);
        let found = inner(self).and_then(|found| self.expect_end().map(|()| found));
        self.end = outer;
        found
    }

    /// Counts one more level until the enclosing [`Self::nested`] ends.
    pub fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(too_deep()) } else { Ok(()) }
    }

    /// The position after the token at `at`, or after the parentheses that open there.
    pub fn after(&self, at: usize) -> usize {
        if self.tokens.get(at).is_some_and(|token| token.is("(")) { self.partners[at] + 1 } else { at + 1 }
    }

    /// The next position outside parentheses where these words stand.
    pub fn find(&self, words: &str) -> Option<usize> {
        let mut positions = std::iter::successors(Some(self.at), |at| Some(self.after(*at)));
        positions.by_ref().take_while(|at| *at < self.tokens.len()).find(|at| {
            let mut expected = words.split(' ').enumerate();
            expected.all(|(ahead, word)| self.tokens.get(at + ahead).is_some_and(|token| token.is(word)))
        })
    }

    /// The text of the tokens from `start` up to `end`.
    pub fn between(&self, start: usize, end: usize) -> &'a str {
        match self.tokens.get(start..end.min(self.tokens.len())) {
            // Samples are not in the order of the text.
            Some(tokens @ [first, ..]) => self.text.get(first.start..tokens[tokens.len() - 1].end()).unwrap_or(""),
            _ => "",
        }
    }

    pub fn rest(&self) -> &'a str {
        self.between(self.at, self.tokens.len())
    }

    /// The next token as it is.
    pub fn verbatim(&mut self) -> Result<Node> {
        let index = self.literals.as_ref().and_then(|literals| literals.get(self.at).copied());
        let token = self.take()?;
        Ok(match token.kind {
            Kind::Number | Kind::String | Kind::Listed => {
                // The session may read a backslash differently from the catalog's printer.
                let requoted =
                    (index.is_none() && token.kind == Kind::String).then(|| literal_value(token.text, false));
                let text = requoted.flatten().map_or_else(|| token.text.into(), |value| quote::literal(&value).into());
                Node::Literal(Literal { index, text, is_number: token.kind == Kind::Number })
            }
            Kind::Parameter => {
                Node::Hole(Part::Parameter(parameter_index(token.text).ok_or_else(|| self.unexpected())?))
            }
            Kind::Word | Kind::Operator | Kind::Punctuation => Node::Token(token.text.to_ascii_lowercase()),
            _ => Node::Opaque(token.text.to_owned()),
        })
    }

    /// The tokens up to `end` as they are.
    pub fn verbatim_until(&mut self, end: usize) -> Result<Expr> {
        (self.at..end).map(|_| self.verbatim()).collect()
    }

    /// The parentheses that come next as they are, or nothing.
    pub fn verbatim_group(&mut self) -> Result<Expr> {
        if self.sees("(") { self.verbatim_until(self.after(self.at)) } else { Ok(Vec::new()) }
    }

    /// Whether the parentheses that come next hold a query.
    pub fn sees_subquery(&self) -> bool {
        self.has_subquery_at(self.at)
    }

    /// Just inside a parenthesis: whether a query begins here with a keyword.
    pub fn sees_query(&self) -> bool {
        !self.sees("(") && self.has_subquery_at(self.at - 1)
    }

    fn has_subquery_at(&self, mut at: usize) -> bool {
        let is = |at: usize, words: &[&str]| self.tokens.get(at).is_some_and(|token| token.is_any(words));
        let continues = [")", "union", "intersect", "except", "order", "limit", "offset", "fetch", "for"];
        while is(at, &["("]) && is(at + 1, &["("]) && is(self.after(at + 1), &continues) {
            at += 1;
        }
        is(at, &["("]) && (is(at + 1, &["select", "with", "table"]) || (is(at + 1, &["values"]) && is(at + 2, &["("])))
    }
}

pub(crate) fn too_deep() -> Error {
    Error::new(sqlstate::STATEMENT_TOO_COMPLEX, "statement is nested too deeply")
}
