//! Reads the clauses of a query.

use kintsugi_conf::Result;

use super::*;

impl Cursor<'_> {
    /// The whole text as one SELECT, INSERT, UPDATE, DELETE or MERGE.
    pub fn statement(&mut self) -> Result<Query> {
        let query = self.query()?;
        self.expect_end()?;
        Ok(query)
    }

    pub fn query(&mut self) -> Result<Query> {
        let recursive = self.sees("with recursive") && !self.sees_at(2, &["as", "("]);
        let with =
            if self.eat(if recursive { "with recursive" } else { "with" }) { self.list(Self::cte)? } else { vec![] };
        let mut query = match self.write()? {
            Some(write) => Query { body: Body::Write(Box::new(write)), ..Query::default() },
            None => self.combination()?,
        };
        if !with.is_empty() {
            (query.with, query.recursive) = (with, recursive);
        }
        if self.eat("order by") {
            query.order = self.list(Self::order)?;
        }
        while self.limit(&mut query)? || self.lock(&mut query)? {}
        Ok(query)
    }

    fn cte(&mut self) -> Result<Cte> {
        let (name, columns) = (self.name()?, self.names()?);
        self.expect("as")?;
        let materialized = self.eat_any(&["materialized", "not materialized"]) == Some("materialized");
        let query = self.parenthesized(Self::query)?;
        let mut suffix = Vec::new();
        for (first, last) in [("search", "set"), ("cycle", "using")] {
            if self.sees(first) {
                let end = self.find(last).ok_or_else(|| self.unexpected())?;
                suffix.extend(self.verbatim_until(end + 2)?);
            }
        }
        Ok(Cte { id: RelId::default(), name, columns, query, materialized, suffix })
    }

    fn combination(&mut self) -> Result<Query> {
        let first = self.operand_query()?;
        let mut operands = Vec::new();
        while let Some(operator) = self.eat_any(&["union", "intersect", "except"]) {
            let all = self.eat_any(&["all", "distinct"]) == Some("all");
            operands.push((format!("{operator}{}", if all { " all" } else { "" }), self.operand_query()?));
        }
        if operands.is_empty() {
            return Ok(first);
        }
        operands.insert(0, (String::new(), first));
        Ok(Query { body: Body::Combined(operands), ..Query::default() })
    }

    fn operand_query(&mut self) -> Result<Query> {
        if self.sees("(") {
            return self.parenthesized(Self::query);
        }
        if self.eat("values") {
            let rows = self.list(|cursor| cursor.parenthesized(|cursor| cursor.list(Self::expression)))?;
            return Ok(Query { body: Body::Values(rows), ..Query::default() });
        }
        if self.eat("table") {
            let from = vec![From::Rel(Box::new(self.table()?))];
            return Ok(Query::of(Select { items: vec![Item::star()], from, ..Select::default() }));
        }
        self.expect("select")?;
        self.select().map(Query::of)
    }

    fn select(&mut self) -> Result<Select> {
        let mut select = Select::default();
        if self.eat("distinct on") {
            select.distinct = Some(self.parenthesized(|cursor| cursor.list(Self::expression))?);
        } else if self.eat_any(&["distinct", "all"]) == Some("distinct") {
            select.distinct = Some(Vec::new());
        }
        let clauses = ["from", "where", "group", "having", "union", "intersect", "except", "order", "limit", ")"];
        if !self.is_done() && !self.sees_at(0, &clauses) {
            select.items = self.list(Self::item)?;
        }
        if self.eat("from") {
            select.from = self.list(Self::joined)?;
        }
        select.filter = self.condition("where")?;
        if self.eat("group by") {
            select.group_distinct = self.eat_any(&["distinct", "all"]) == Some("distinct");
            select.group = self.list(Self::expression)?;
        }
        if self.eat("having") {
            select.having = Some(self.expression()?);
        }
        if self.eat("window") {
            select.windows = self.list(|cursor| {
                let name = cursor.name()?;
                cursor.expect("as")?;
                Ok((name, cursor.window()?))
            })?;
        }
        Ok(select)
    }

    /// The conjuncts of the clause that begins with `keyword`, if that comes next.
    pub fn condition(&mut self, keyword: &str) -> Result<Vec<Expr>> {
        if !self.eat(keyword) {
            return Ok(Vec::new());
        }
        Ok(conjuncts(&self.expression()?).into_iter().map(<[Node]>::to_vec).collect())
    }

    pub fn item(&mut self) -> Result<Item> {
        if self.eat("*") {
            return Ok(Item::star());
        }
        let expr = self.expression()?;
        // Most reserved words may name a column without AS.
        let last = self.kind(0) == Some(crate::scan::Kind::Word) && self.sees_at(1, &[",", "from"]);
        let name = if self.eat("as") || self.sees_name() || last { Some(self.name()?) } else { None };
        Ok(Item { expr, name })
    }

    fn order(&mut self) -> Result<Order> {
        let expr = self.expression()?;
        let mut using = None;
        if self.eat("using") {
            let mut operator = vec![self.verbatim()?];
            operator.extend(self.verbatim_group()?);
            using = Some(operator);
        }
        let descending = self.eat_any(&["asc", "desc"]) == Some("desc");
        let nulls_first = self.eat_any(&["nulls first", "nulls last"]).map(|phrase| phrase == "nulls first");
        Ok(Order { expr, descending, nulls_first, using })
    }

    fn limit(&mut self, query: &mut Query) -> Result<bool> {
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

    fn lock(&mut self, query: &mut Query) -> Result<bool> {
        let Some(strength) = self.eat_any(&["for update", "for no key update", "for share", "for key share"]) else {
            return Ok(self.eat("for read only"));
        };
        let of = if self.eat("of") { self.list(Self::name)? } else { Vec::new() };
        let wait = self.eat_any(&["nowait", "skip locked"]).unwrap_or_default();
        query.locks.push(Lock { strength: strength.into(), of, wait: wait.into() });
        Ok(true)
    }

    pub fn joined(&mut self) -> Result<From> {
        self.nested(|cursor| {
            let left = cursor.primary()?;
            cursor.joins(left)
        })
    }

    fn joins(&mut self, mut left: From) -> Result<From> {
        while self.sees_at(0, &["join", "natural", "cross", "inner", "left", "right", "full"]) {
            self.deepen()?;
            let natural = self.eat("natural");
            let word = self.eat_any(&["cross", "inner", "left", "right", "full"]);
            let kind = match word {
                Some("left") => JoinKind::Left,
                Some("right") => JoinKind::Right,
                Some("full") => JoinKind::Full,
                _ => JoinKind::Inner,
            };
            self.eat("outer");
            self.expect("join")?;
            let right = self.primary()?;
            let (on, using) = Default::default();
            let mut join = Join { kind, natural, left, right, on, using, using_alias: None, alias: None };
            if !natural && word != Some("cross") {
                join.right = self.joins(join.right)?;
                if self.eat("using") {
                    join.using = self.names()?;
                    join.using_alias = if self.eat("as") { Some(self.name()?) } else { None };
                } else {
                    join.on = self.condition("on")?;
                }
            }
            left = From::Join(Box::new(join));
        }
        Ok(left)
    }

    pub fn alias(&mut self) -> Result<Option<String>> {
        if self.eat("as") || self.sees_name() { self.name().map(Some) } else { Ok(None) }
    }

    /// A table's name, with ONLY or a star.
    pub fn table(&mut self) -> Result<Rel> {
        let only = self.eat("only");
        let name = if only && self.sees("(") { self.parenthesized(Self::dotted_name)? } else { self.dotted_name()? };
        self.eat("*");
        let alias = name[name.len() - 1].clone();
        Ok(Rel::new(Source::Table { name, only, sample: Vec::new(), table: None }, alias))
    }

    fn primary(&mut self) -> Result<From> {
        let lateral = self.eat("lateral");
        let mut after_name = self.at + 1;
        while self.tokens.get(after_name).is_some_and(|token| token.is(".")) {
            after_name += 2;
        }
        let is_call = !self.sees("only") && self.tokens.get(after_name).is_some_and(|token| token.is("("));
        let mut rel = if self.sees_subquery() {
            let alias = format!("kintsugi_subquery_{}", self.at);
            Rel::new(Source::Query(Box::new(self.parenthesized(Self::query)?)), alias)
        } else if self.sees("(") {
            let mut from = self.parenthesized(Self::joined)?;
            if let (From::Join(join), Some(alias)) = (&mut from, self.alias()?) {
                join.alias = Some((alias, self.names()?));
            }
            return Ok(from);
        } else if is_call || self.sees("rows from") || (self.is_reserved(0) && !self.sees("only")) {
            return Ok(From::Rel(Box::new(self.function()?)));
        } else {
            self.table()?
        };
        if let Some(alias) = self.alias()? {
            (rel.alias, rel.columns) = (alias, self.names()?);
        }
        if let Source::Table { sample, .. } = &mut rel.source {
            for keyword in ["tablesample", "repeatable"] {
                if self.sees(keyword) {
                    *sample =
                        [std::mem::take(sample), self.verbatim_until(self.find("(").unwrap_or(self.at))?].concat();
                    self.operand(sample)?;
                }
            }
        }
        Ok(From::Rel(Box::new(Rel { lateral, ..rel })))
    }

    fn function(&mut self) -> Result<Rel> {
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

    fn function_call(&mut self, call: &mut Expr) -> Result<()> {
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
}
