//! Reads what is in brackets: a list of expressions, and the keywords that some functions have among theirs.

use kintsugi_conf::{Result, quote};

use super::keywords::{self, Keywords, Then, XML_COLUMN};
use crate::syntax::{Bracket, Cursor, Expr, Node, as_column};

const SEPARATORS: [&str; 16] = [
    ",", ":", "*", "distinct", "where", "order by", "when", "then", "else", "from", "for", "placing", "both",
    "leading", "trailing", "similar",
];

impl Cursor<'_> {
    /// Up to the closing parenthesis. `function` is empty if the name is quoted or qualified.
    pub(super) fn arguments(&mut self, function: &str) -> Result<Expr> {
        let keywords = keywords::of(function);
        let mut arguments = Vec::new();
        if function == "extract" && self.sees_at(1, &["from"]) {
            arguments.push(self.verbatim()?);
        } else if function == "json_array" && self.sees_query() {
            self.array_query(&mut arguments)?;
            self.after_argument(keywords.after, &mut arguments)?;
        } else if self.phrase(keywords.first, &mut arguments)? {
            self.after_argument(keywords.after, &mut arguments)?;
        }
        if !["json_table", "xmltable"].contains(&function) {
            arguments.extend(self.contents(")", keywords)?);
            return Ok(arguments);
        }
        arguments.extend(self.contents("columns", keywords)?);
        if function == "json_table" {
            self.json_columns(keywords, &mut arguments)?;
            self.after_argument(keywords.after, &mut arguments)?;
        } else {
            arguments.push(self.verbatim()?);
            let columns = self.list(|cursor| cursor.table_column(XML_COLUMN))?;
            arguments.extend(columns.join(&Node::token(",")));
        }
        Ok(arguments)
    }

    /// Expressions and whatever separates them, up to a closing token.
    pub(super) fn contents(&mut self, close: &str, keywords: Keywords) -> Result<Expr> {
        let (mut contents, mut is_separated) = (Vec::new(), true);
        while !self.sees(close) {
            if let Some(separator) = self.eat_any(&SEPARATORS) {
                contents.push(Node::token(separator));
                is_separated = true;
            } else if !is_separated {
                return Err(self.unexpected());
            } else if self.sees_at(1, &["=>", ":="]) {
                contents.extend(self.verbatim_until(self.at + 2)?);
            } else {
                if contents.is_empty() || !self.phrase(keywords.later, &mut contents)? {
                    let argument = self.expression()?;
                    // The column may be read under another name by the time that this runs.
                    let column = as_column(&argument).filter(|_| keywords.takes_names && !self.sees("as"));
                    let name =
                        column.and_then(|column| column.parts.last()).map(|name| Node::Opaque(quote::identifier(name)));
                    contents.extend(
                        argument.into_iter().chain(name.into_iter().flat_map(|name| [Node::token("as"), name])),
                    );
                    self.direction(&mut contents)?;
                }
                self.after_argument(keywords.after, &mut contents)?;
                is_separated = false;
            }
        }
        Ok(contents)
    }

    fn after_argument(&mut self, phrases: &[(&'static str, Then)], out: &mut Expr) -> Result<()> {
        loop {
            if self.sees("as") {
                out.push(self.verbatim()?);
                out.extend(self.verbatim_until(self.end_of_type())?);
            } else if !self.phrase(phrases, out)? {
                return Ok(());
            }
        }
    }

    /// Takes one of these with what follows it, if one comes next.
    fn phrase(&mut self, phrases: &[(&'static str, Then)], out: &mut Expr) -> Result<bool> {
        let Some((phrase, then)) = phrases.iter().find(|(phrase, _)| self.eat(phrase)) else { return Ok(false) };
        out.push(Node::Opaque(phrase.to_uppercase()));
        out.extend(match then {
            Then::Nothing => Vec::new(),
            Then::Name => vec![self.verbatim()?],
            Then::Type => self.verbatim_until(self.end_of_type())?,
            Then::Expression => self.expression()?,
        });
        Ok(true)
    }

    /// The query of JSON_ARRAY has no parentheses of its own, so it is given some.
    fn array_query(&mut self, out: &mut Expr) -> Result<()> {
        let end = [")", "returning", "format json"].into_iter().filter_map(|words| self.find(words)).min();
        let query = self.up_to(end.ok_or_else(|| self.unexpected())?, Self::query)?;
        let [head, alias] = ["SELECT * FROM", "AS elements"].map(|text| Node::Opaque(text.into()));
        out.extend([head, Node::Subquery(Box::new(query)), alias]);
        Ok(())
    }

    fn json_columns(&mut self, keywords: Keywords, out: &mut Expr) -> Result<()> {
        self.expect("columns")?;
        let column = |cursor: &mut Self| {
            let path = cursor.at + 1 + usize::from(cursor.sees("nested path"));
            if !cursor.sees("nested") || !cursor.tokens.get(path).is_some_and(|token| token.is_literal()) {
                return cursor.table_column(keywords.after);
            }
            let is_named = cursor.tokens.get(path + 1).is_some_and(|token| token.is("as"));
            let mut nested = cursor.verbatim_until(path + if is_named { 3 } else { 1 })?;
            cursor.json_columns(keywords, &mut nested).map(|()| nested)
        };
        let columns = self.parenthesized(|cursor| cursor.list(column))?;
        out.extend([Node::token("columns"), Node::Group(Bracket::Round, columns.join(&Node::token(",")))]);
        Ok(())
    }

    fn table_column(&mut self, options: &[(&'static str, Then)]) -> Result<Expr> {
        let mut column = vec![self.verbatim()?];
        let end = if self.sees("for ordinality") { self.at + 2 } else { self.end_of_type() };
        column.extend(self.verbatim_until(end)?);
        self.after_argument(options, &mut column).map(|()| column)
    }
}
