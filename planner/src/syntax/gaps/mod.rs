//! Closes sqlparser's gaps, with one pass over the tokens before it sees them.
//!
//! sqlparser refuses some of PostgreSQL's expressions and clauses, and changes others, literals among them, when it
//! prints them. So this pass folds each such fragment into a numbered name, and leaves a skeleton of the statement
//! that sqlparser is sure to read right. Keywords in the skeleton are PostgreSQL's alone: every name is quoted.

mod arguments;
mod expression;
mod fragments;
mod keywords;
mod oids;

use std::collections::BTreeMap;

use kintsugi_conf::Result;
use sqlparser::tokenizer::Token;

pub(crate) use self::oids::{TABLE_OID, as_table_oid, is_naming_type, table_oid};
use crate::scan::Kind;
use crate::syntax::*;

/// Set operations make a tree as deep as they are many.
const MAX_SET_OPERATIONS: usize = 5000;

/// What a numbered name in the skeleton stands for.
pub(super) enum Fragment {
    /// Empty where sqlparser needs an expression and PostgreSQL does not.
    Expr(Expr),
    /// A sort key, and the operator of USING.
    SortKey(Expr, Expr),
    Rel(Box<Rel>),
    /// A name, with the SEARCH and CYCLE clauses.
    Cte(String, Expr),
    Window(String, Expr),
    Lock(Lock),
    /// The column list of an INSERT, and whose value it overrides.
    Destinations(Vec<Destination>, Option<String>),
    Assignments(Vec<Assignment>),
    /// The one of WHERE CURRENT OF.
    Cursor(String),
    Versions(Versions),
}

#[derive(Default)]
pub(super) struct Skeleton {
    pub tokens: Vec<Token>,
    pub fragments: Vec<Option<Fragment>>,
    /// The long lists among its VALUES, by the numbers of their first fragments.
    pub lists: BTreeMap<usize, usize>,
}

/// What follows a comma.
#[derive(Clone, Copy, PartialEq, Eq)]
enum List {
    Nothing,
    Ctes,
    Items,
    Exprs,
    SortKeys,
    Rows,
    Relations,
    Windows,
}

struct Pass<'a, 'b> {
    cursor: &'b mut Cursor<'a>,
    out: &'b mut Skeleton,
    list: List,
    /// The joins that wait for their ON: where the right side starts, and whether a parenthesis was put there.
    open_joins: Vec<(usize, bool)>,
    set_operations: usize,
}

/// Folds the query at the cursor, up to the parenthesis that closes it or the end.
pub(super) fn fold(cursor: &mut Cursor) -> Result<Skeleton> {
    let mut out = Skeleton::default();
    Pass::run(cursor, &mut out, List::Nothing)?;
    Ok(out)
}

impl Pass<'_, '_> {
    fn run(cursor: &mut Cursor, out: &mut Skeleton, list: List) -> Result<()> {
        let mut pass = Pass { cursor, out, list, open_joins: Vec::new(), set_operations: 0 };
        if list != List::Nothing {
            pass.member()?;
        }
        while !pass.cursor.is_done() && !pass.cursor.sees(")") {
            if pass.cursor.eat(",") {
                pass.out.tokens.push(Token::Comma);
                pass.member()?;
            } else if pass.cursor.sees("(") {
                pass.group(List::Nothing)?;
            } else if !(pass.write_clause()? || pass.join_clause()? || pass.query_clause()? || pass.tail()?) {
                let word = pass.cursor.peek(0).filter(|word| word.kind == Kind::Word);
                pass.words(word.ok_or_else(|| pass.cursor.unexpected())?.text);
                pass.cursor.at += 1;
            }
        }
        Ok(())
    }

    fn words(&mut self, words: &str) {
        self.out.tokens.extend(words.split(' ').map(|word| match word {
            "(" => Token::LParen,
            ")" => Token::RParen,
            "," => Token::Comma,
            "=" => Token::Eq,
            keyword => Token::make_keyword(keyword),
        }));
    }

    fn name(&mut self, name: &str) {
        self.out.tokens.push(Token::make_word(name, Some('"')));
    }

    fn names(&mut self) -> Result<()> {
        let names = self.cursor.names()?;
        for (at, name) in names.iter().enumerate() {
            self.words(if at == 0 { "(" } else { "," });
            self.name(name);
        }
        self.out.tokens.extend(names.first().map(|_| Token::RParen));
        Ok(())
    }

    fn put(&mut self, fragment: Fragment) -> usize {
        self.name(&self.out.fragments.len().to_string());
        self.out.fragments.push(Some(fragment));
        self.out.fragments.len() - 1
    }

    fn expression(&mut self) -> Result<()> {
        let expr = self.cursor.expression()?;
        self.put(Fragment::Expr(expr));
        Ok(())
    }

    fn group(&mut self, list: List) -> Result<()> {
        self.words("(");
        self.cursor.parenthesized(|cursor| Pass::run(cursor, self.out, list))?;
        self.words(")");
        Ok(())
    }

    fn begin(&mut self, words: &str, list: List) -> Result<()> {
        self.words(words);
        self.list = list;
        self.member()
    }

    fn member(&mut self) -> Result<()> {
        match self.list {
            List::Nothing => return Err(self.cursor.unexpected()),
            List::Exprs => self.expression()?,
            List::Rows => self.group(List::Exprs)?,
            List::Items => self.item()?,
            List::Ctes => {
                let (name, at) = (self.cursor.name()?, self.put(Fragment::Expr(Vec::new())));
                self.names()?;
                let how = self.cursor.eat_any(&["as materialized", "as not materialized", "as"]);
                self.words(how.ok_or_else(|| self.cursor.unexpected())?);
                self.group(List::Nothing)?;
                self.out.fragments[at] = Some(Fragment::Cte(name, self.cursor.cte_suffix()?));
            }
            List::SortKeys => {
                let (expr, mut using) = (self.cursor.expression()?, Vec::new());
                if self.cursor.eat("using") {
                    using = [vec![self.cursor.verbatim()?], self.cursor.verbatim_group()?].concat();
                }
                self.put(Fragment::SortKey(expr, using));
            }
            List::Relations if self.cursor.sees("(") && !self.cursor.sees_subquery() => {
                self.group(List::Relations)?;
                self.alias()?;
            }
            List::Relations => {
                let rel = self.cursor.relation()?;
                self.put(Fragment::Rel(Box::new(rel)));
            }
            List::Windows => {
                let name = self.cursor.name()?;
                self.cursor.expect("as")?;
                let window = self.cursor.window()?;
                self.put(Fragment::Window(name, window));
                self.words("as ( )");
            }
        }
        Ok(())
    }

    fn alias(&mut self) -> Result<()> {
        let Some(alias) = self.cursor.alias()? else { return Ok(()) };
        self.words("as");
        self.name(&alias);
        self.names()
    }

    fn item(&mut self) -> Result<()> {
        let clauses = [
            "from",
            "where",
            "group",
            "having",
            "union",
            "intersect",
            "except",
            "order",
            "limit",
            ")",
            "window",
            "offset",
            "fetch",
            "for",
            "on",
            "returning",
        ];
        if self.cursor.is_done() || self.cursor.sees_at(0, &clauses) {
            self.put(Fragment::Expr(Vec::new()));
        } else if self.cursor.eat("*") {
            self.out.tokens.push(Token::Mul);
        } else {
            self.expression()?;
            // Most reserved words may name a column without AS.
            let is_last = self.cursor.peek(1).is_none() || self.cursor.sees_at(1, &[",", "from", ")"]);
            let is_label = self.cursor.kind(0) == Some(Kind::Word) && is_last;
            if self.cursor.eat("as") || self.cursor.sees_name() || is_label {
                let name = self.cursor.name()?;
                self.words("as");
                self.name(&name);
            }
        }
        Ok(())
    }

    fn query_clause(&mut self) -> Result<bool> {
        let is_recursive = self.cursor.sees("with recursive") && !self.cursor.sees_at(2, &["as", "("]);
        let with = if is_recursive { "with recursive" } else { "with" };
        let Some(clause) = self.cursor.eat_any(&[
            with,
            "select distinct on",
            "select distinct",
            "select all",
            "select",
            "table",
            "values",
            "from",
            "where",
            "group by distinct",
            "group by all",
            "group by",
            "having",
            "window",
            "order by",
            "union",
            "intersect",
            "except",
        ]) else {
            return Ok(false);
        };
        match clause {
            "with" | "with recursive" => self.begin(clause, List::Ctes)?,
            "select distinct on" => {
                self.words(clause);
                self.group(List::Exprs)?;
                self.list = List::Items;
                self.member()?;
            }
            "select" | "select all" | "select distinct" => self.begin(clause, List::Items)?,
            "table" => {
                self.out.tokens.extend([Token::make_keyword("select"), Token::Mul]);
                self.begin("from", List::Relations)?;
            }
            "values" => {
                self.out
                    .lists
                    .extend(self.cursor.lists.remove(&self.cursor.at).map(|list| (self.out.fragments.len(), list)));
                self.begin(clause, List::Rows)?;
            }
            "from" => self.begin(clause, List::Relations)?,
            "group by distinct" => {
                self.words("group by");
                self.put(Fragment::Expr(vec![Node::token("distinct")]));
                self.begin(",", List::Exprs)?;
            }
            "group by" | "group by all" => self.begin("group by", List::Exprs)?,
            "window" => self.begin(clause, List::Windows)?,
            "order by" => self.begin(clause, List::SortKeys)?,
            "where" | "having" => self.begin(clause, List::Exprs)?,
            _ if self.set_operations == MAX_SET_OPERATIONS => return Err(too_deep()),
            _ => {
                self.set_operations += 1;
                self.words(clause);
            }
        }
        Ok(true)
    }

    /// sqlparser cannot nest joins by the places of their ON alone, so it is given parentheses.
    fn join_clause(&mut self) -> Result<bool> {
        if self.cursor.sees_at(0, &["join", "natural", "cross", "inner", "left", "right", "full"]) {
            self.cursor.deepen()?;
            if let Some((start, enclosed @ false)) = self.open_joins.last_mut() {
                self.out.tokens.insert(*start, Token::LParen);
                *enclosed = true;
            }
            let needs_condition = !self.cursor.sees_at(0, &["natural", "cross"]);
            while let Some(word) = self.cursor.eat_any(&["natural", "cross", "inner", "left", "right", "full", "outer"])
            {
                self.words(word);
            }
            self.cursor.expect("join")?;
            return self.joined("join", needs_condition).map(|()| true);
        }
        let Some(keyword) = self.cursor.eat_any(&["on", "using"]) else { return Ok(false) };
        if self.open_joins.pop().is_some_and(|(_, enclosed)| enclosed) {
            self.words(")");
        }
        self.words(keyword);
        if keyword == "on" {
            self.expression()?;
        } else {
            self.names()?;
            self.alias()?;
        }
        Ok(true)
    }

    fn joined(&mut self, keyword: &str, needs_condition: bool) -> Result<()> {
        self.open_joins.extend(needs_condition.then_some((self.out.tokens.len() + 1, false)));
        self.begin(keyword, List::Relations)
    }

    /// LIMIT, OFFSET, FETCH and locks, in the one order that sqlparser takes.
    fn tail(&mut self) -> Result<bool> {
        let (start, mut tail) = (self.cursor.at, Query::default());
        while self.cursor.limit(&mut tail)? || self.cursor.lock(&mut tail)? {}
        let ties = tail.limit.take_if(|_| tail.with_ties);
        for (keyword, count) in [("limit", tail.limit), ("offset", tail.offset)] {
            if let Some(count) = count {
                self.words(keyword);
                self.put(Fragment::Expr(count));
            }
        }
        if let Some(count) = ties {
            self.words("fetch first");
            let number = self.put(Fragment::Expr(count));
            self.out.tokens.pop();
            self.out.tokens.push(Token::Number(number.to_string(), false));
            self.words("rows with ties");
        }
        for lock in tail.locks {
            self.words("for update of");
            self.put(Fragment::Lock(lock));
        }
        Ok(self.cursor.at > start)
    }

    fn write_clause(&mut self) -> Result<bool> {
        let Some(clause) = self.cursor.eat_any(&[
            "where current of",
            "insert into",
            "delete from",
            "merge into",
            "update set",
            "update",
            "then insert",
            "then delete",
            "set",
            "default values",
            "on conflict",
            "and",
            "returning",
        ]) else {
            return Ok(false);
        };
        match clause {
            "insert into" | "delete from" | "merge into" | "update" => {
                self.words(clause);
                let target = self.cursor.target(clause == "insert into")?;
                self.put(Fragment::Rel(Box::new(target)));
                if self.cursor.eat("using") {
                    self.joined("using", clause == "merge into")?;
                }
            }
            "update set" | "set" => {
                self.words(clause);
                let assignments = self.cursor.list(Cursor::assignment)?.concat();
                self.put(Fragment::Assignments(assignments));
                self.words("= null");
            }
            "where current of" => {
                self.words("where");
                let name = self.cursor.name()?;
                self.put(Fragment::Cursor(name));
            }
            "default values" => self.enclosed("values", Fragment::Expr(Vec::new())),
            "on conflict" => {
                let end = self.cursor.find("do").ok_or_else(|| self.cursor.unexpected())?;
                let arbiter = self.cursor.verbatim_until(end)?;
                if self.list == List::Items {
                    // sqlparser would take ON for the last item's alias.
                    self.words("where");
                    self.put(Fragment::Expr(Vec::new()));
                }
                self.enclosed(clause, Fragment::Expr(arbiter));
            }
            "and" => self.begin(clause, List::Exprs)?,
            "returning" => {
                self.words(clause);
                let versions = self.cursor.versions()?;
                self.put(Fragment::Versions(versions));
                self.begin(",", List::Items)?;
            }
            _ => self.words(clause),
        }
        if clause.contains("insert") {
            let (columns, overriding) = self.cursor.destinations()?;
            self.words("(");
            self.put(Fragment::Destinations(columns, overriding));
            self.words(")");
        }
        Ok(true)
    }

    fn enclosed(&mut self, words: &str, fragment: Fragment) {
        self.words(words);
        self.words("(");
        self.put(fragment);
        self.words(")");
    }
}
