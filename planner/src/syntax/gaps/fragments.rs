//! Reads the fragments that sqlparser would refuse or change: the forms of a relation, row limits and locks, and
//! the destinations of a write.

use kintsugi_conf::Result;

use crate::syntax::*;

impl Cursor<'_> {
    /// A member of FROM that is no join.
    pub(super) fn relation(&mut self) -> Result<Rel> {
        let lateral = self.eat("lateral");
        let mut after_name = self.at + 1;
        while self.tokens.get(after_name).is_some_and(|token| token.is(".")) {
            after_name += 2;
        }
        let is_call = !self.sees("only") && self.tokens.get(after_name).is_some_and(|token| token.is("("));
        let mut rel = if self.sees("(") {
            let alias = format!("kintsugi_subquery_{}", self.at);
            Rel::new(Source::Query(Box::new(self.parenthesized(Self::query)?)), alias)
        } else if is_call || self.sees("rows from") || (self.is_reserved(0) && !self.sees("only")) {
            return self.function();
        } else {
            self.table()?
        };
        if let Some(alias) = self.alias()? {
            (rel.alias, rel.columns) = (alias, self.names()?);
        }
        if let Source::Table { sample, .. } = &mut rel.source {
            for keyword in ["tablesample", "repeatable"] {
                if self.sees(keyword) {
                    sample.extend(self.verbatim_until(self.find("(").unwrap_or(self.at))?);
                    self.operand(sample)?;
                }
            }
        }
        Ok(Rel { lateral, ..rel })
    }

    /// The table that a statement writes. Only AS can bring in the alias of an INSERT's.
    pub(super) fn target(&mut self, needs_as: bool) -> Result<Rel> {
        let mut target = self.table()?;
        if (self.sees("as") || !(needs_as || self.sees("set")))
            && let Some(alias) = self.alias()?
        {
            target.alias = alias;
        }
        Ok(target)
    }

    /// The column list of an INSERT, and whose value it overrides.
    pub(super) fn destinations(&mut self) -> Result<(Vec<Destination>, Option<String>)> {
        let listed = self.sees("(") && !self.sees_subquery();
        let columns = if listed { self.parenthesized(|cursor| cursor.list(Self::destination))? } else { Vec::new() };
        let mut overriding = None;
        if self.eat("overriding") {
            overriding = Some(self.name()?);
            self.expect("value")?;
        }
        Ok((columns, overriding))
    }

    /// The WITH clause of RETURNING.
    pub(super) fn versions(&mut self) -> Result<Versions> {
        let mut versions = Versions::default();
        let mut rename = |cursor: &mut Self| {
            let which = cursor.eat_any(&["old as", "new as"]).ok_or_else(|| cursor.unexpected())?;
            *(if which == "old as" { &mut versions.old } else { &mut versions.new }) = Some(cursor.name()?);
            Ok(())
        };
        if self.eat("with") {
            self.parenthesized(|cursor| cursor.list(&mut rename))?;
        }
        Ok(versions)
    }

    /// SEARCH and CYCLE.
    pub(super) fn cte_suffix(&mut self) -> Result<Expr> {
        let mut suffix = Vec::new();
        for (first, last) in [("search", "set"), ("cycle", "using")] {
            if self.sees(first) {
                let end = self.find(last).ok_or_else(|| self.unexpected())?;
                suffix.extend(self.verbatim_until(end + 2)?);
            }
        }
        Ok(suffix)
    }

    pub(super) fn limit(&mut self, query: &mut Query) -> Result<bool> {
        match self.eat_any(&["limit all", "limit", "offset", "fetch first", "fetch next"]) {
            None => return Ok(false),
            Some("limit all") => {}
            Some("limit") => query.limit = Some(self.expression()?),
            Some("offset") => {
                query.offset = Some(self.expression()?);
                self.eat_any(&["rows", "row"]);
            }
            Some(_) => {
                query.limit =
                    Some(if self.sees_at(0, &["rows", "row"]) { vec![Node::one()] } else { self.expression()? });
                self.eat_any(&["rows", "row"]);
                query.with_ties = self.eat_any(&["only", "with ties"]).ok_or_else(|| self.unexpected())? != "only";
            }
        }
        Ok(true)
    }

    pub(super) fn lock(&mut self, query: &mut Query) -> Result<bool> {
        let Some(strength) = self.eat_any(&["for update", "for no key update", "for share", "for key share"]) else {
            return Ok(self.eat("for read only"));
        };
        let of = if self.eat("of") { self.list(Self::name)? } else { Vec::new() };
        let wait = self.eat_any(&["nowait", "skip locked"]).unwrap_or_default();
        query.locks.push(Lock { strength: strength.into(), of, wait: wait.into() });
        Ok(true)
    }

    pub(super) fn alias(&mut self) -> Result<Option<String>> {
        if self.eat("as") || self.sees_name() { self.name().map(Some) } else { Ok(None) }
    }

    /// A table's name, with ONLY or a star.
    pub(super) fn table(&mut self) -> Result<Rel> {
        let only = self.eat("only");
        let name = if only && self.sees("(") { self.parenthesized(Self::dotted_name)? } else { self.dotted_name()? };
        self.eat("*");
        let alias = name[name.len() - 1].clone();
        Ok(Rel::new(Source::Table { name, only, sample: Vec::new(), table: None, placement: None }, alias))
    }

    pub(super) fn function(&mut self) -> Result<Rel> {
        let mut call = Vec::new();
        if self.eat("rows from") {
            call.push(Node::token("rows from"));
        }
        self.function_call(&mut call)?;
        let default_alias = match call.last() {
            Some(Node::Group(_, functions)) => functions.first(),
            last => last,
        };
        let default_alias = match default_alias {
            Some(Node::Call(call)) => call.name.clone(),
            Some(Node::Token(keyword)) => keyword.clone(),
            _ => return Err(self.unexpected()),
        };
        if self.eat("with ordinality") {
            call.push(Node::token("with ordinality"));
        }
        let alias = if self.sees("as (") && self.eat("as") { None } else { self.alias()? };
        let (mut columns, mut definitions) = (Vec::new(), Vec::new());
        if self.sees("(") && self.sees_at(2, &[",", ")"]) {
            columns = self.names()?;
        } else if self.sees("(") {
            let start = self.at;
            columns = self.parenthesized(|cursor| {
                cursor.list(|cursor| {
                    let name = cursor.name()?;
                    while !cursor.is_done() && !cursor.sees_at(0, &[",", ")"]) {
                        cursor.at = cursor.after(cursor.at);
                    }
                    Ok(name)
                })
            })?;
            self.at = start;
            definitions = self.verbatim_group()?;
        }
        Ok(Rel { columns, ..Rel::new(Source::Function { call, definitions }, alias.unwrap_or(default_alias)) })
    }

    pub(super) fn function_call(&mut self, call: &mut Expr) -> Result<()> {
        if !self.sees("(") {
            return self.operand(call);
        }
        let functions = self.parenthesized(|cursor| {
            cursor.list(|cursor| {
                let mut function = cursor.expression()?;
                if cursor.sees("as") {
                    function.push(cursor.verbatim()?);
                    function.extend(cursor.verbatim_group()?);
                }
                Ok(function)
            })
        })?;
        call.push(Node::Group(Bracket::Round, functions.join(&Node::token(","))));
        Ok(())
    }

    pub(super) fn destination(&mut self) -> Result<Destination> {
        let mut destination = Destination::new(self.name()?);
        while self.postfix(&mut destination.path)? {}
        Ok(destination)
    }

    pub(super) fn assignment(&mut self) -> Result<Vec<Assignment>> {
        let several = self.sees("(");
        let destinations = match several {
            true => self.parenthesized(|cursor| cursor.list(Self::destination))?,
            false => vec![self.destination()?],
        };
        self.expect("=")?;
        let value = self.expression()?;
        if several && let Some(Node::Group(Bracket::Round, values)) = value.last() {
            let values: Vec<&[Node]> = members(values).collect();
            if values.len() == destinations.len() {
                let pairs = destinations.into_iter().zip(values);
                return Ok(pairs
                    .map(|(to, value)| Assignment { destinations: vec![to], value: value.to_vec() })
                    .collect());
            }
        }
        Ok(vec![Assignment { destinations, value }])
    }
}
