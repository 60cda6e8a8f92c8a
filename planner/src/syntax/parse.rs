//! Has sqlparser parse a statement's skeleton, and puts the folded fragments back into the tree that it gives.

use std::collections::BTreeMap;

use kintsugi_conf::Result;
use sqlparser::ast::{self, JoinConstraint, JoinOperator, MergeAction, SetExpr, Statement, TableFactor};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::gaps::{self, Fragment};
use super::*;

/// Above what the cursor lets through, so that its limit is the one that counts.
const RECURSION_LIMIT: usize = 2000;

impl Cursor<'_> {
    /// The whole text as one SELECT, INSERT, UPDATE, DELETE or MERGE.
    pub fn statement(&mut self) -> Result<Query> {
        let query = self.query()?;
        self.expect_end()?;
        Ok(query)
    }

    pub fn query(&mut self) -> Result<Query> {
        let start = self.at;
        let skeleton = self.nested(gaps::fold)?;
        let parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(RECURSION_LIMIT);
        let mut parser = parser.with_tokens(skeleton.tokens);
        let parsed = parser.parse_query().ok().filter(|_| parser.peek_token_ref().token == Token::EOF);
        let mut unfolder = Unfolder { fragments: skeleton.fragments, lists: skeleton.lists };
        // A fragment that is left over stood in a clause that the planner does not know.
        let query = parsed
            .and_then(|query| unfolder.query(*query))
            .filter(|_| unfolder.lists.is_empty() && unfolder.fragments.iter().all(Option::is_none));
        query.ok_or_else(|| self.unexpected_at(start))
    }
}

struct Unfolder {
    fragments: Vec<Option<Fragment>>,
    lists: BTreeMap<usize, usize>,
}

fn last_name(name: &ast::ObjectName) -> Option<&ast::Ident> {
    name.0.last()?.as_ident()
}

fn alias_columns(alias: &ast::TableAlias) -> Vec<String> {
    alias.columns.iter().map(|column| column.name.value.clone()).collect()
}

/// Maps a list or an option, or gives `None` if a member does.
fn each<T, U>(members: impl IntoIterator<Item = T>, unfold: impl FnMut(T) -> Option<U>) -> Option<Vec<U>> {
    members.into_iter().map(unfold).collect()
}

impl Unfolder {
    fn take(&mut self, number: &str) -> Option<Fragment> {
        self.fragments.get_mut(number.parse::<usize>().ok()?)?.take()
    }

    fn named(&mut self, name: &ast::ObjectName) -> Option<Fragment> {
        self.take(&last_name(name)?.value)
    }

    fn fragment(&mut self, expr: &ast::Expr) -> Option<Fragment> {
        match expr {
            ast::Expr::Identifier(name) => self.take(&name.value),
            number => self.take(&number.to_string()),
        }
    }

    fn expr(&mut self, expr: &ast::Expr) -> Option<Expr> {
        if let Fragment::Expr(expr) = self.fragment(expr)? { Some(expr) } else { None }
    }

    fn exprs<'a>(&mut self, exprs: impl IntoIterator<Item = &'a ast::Expr>) -> Option<Vec<Expr>> {
        Some(each(exprs, |expr| self.expr(expr))?.into_iter().filter(|expr| !expr.is_empty()).collect())
    }

    fn condition<'a>(&mut self, condition: impl IntoIterator<Item = &'a ast::Expr>) -> Option<Vec<Expr>> {
        Some(self.exprs(condition)?.iter().flat_map(|expr| conjuncts(expr)).map(<[Node]>::to_vec).collect())
    }

    /// The clauses around a query in parentheses belong to that query itself.
    fn query(&mut self, parsed: ast::Query) -> Option<Query> {
        let mut query = match *parsed.body {
            // The frame of `body` is too large to have one for each pair of parentheses.
            SetExpr::Query(inner) => self.query(*inner)?,
            body => self.body(body)?,
        };
        if let Some(with) = parsed.with {
            (query.recursive, query.with) = (with.recursive, each(with.cte_tables, |cte| self.cte(cte))?);
        }
        if let Some(order) = parsed.order_by {
            let ast::OrderByKind::Expressions(keys) = order.kind else { return None };
            query.order = each(keys, |key| self.order(key))?;
        }
        if let Some(ast::LimitClause::LimitOffset { limit, offset, .. }) = parsed.limit_clause {
            query.limit = self.exprs(&limit)?.pop().or(query.limit);
            query.offset = self.exprs(offset.as_ref().map(|offset| &offset.value))?.pop().or(query.offset);
        }
        if let Some(fetch) = parsed.fetch {
            (query.limit, query.with_ties) = (Some(self.expr(&fetch.quantity?)?), true);
        }
        for lock in parsed.locks {
            let Fragment::Lock(lock) = self.named(lock.of.iter().next()?)? else { return None };
            query.locks.push(lock);
        }
        Some(query)
    }

    fn cte(&mut self, cte: ast::Cte) -> Option<Cte> {
        let Fragment::Cte(name, suffix) = self.take(&cte.alias.name.value)? else { return None };
        let materialized = cte.materialized == Some(ast::CteAsMaterialized::Materialized);
        Some(Cte {
            id: RelId::default(),
            name,
            columns: alias_columns(&cte.alias),
            query: self.query(*cte.query)?,
            materialized,
            suffix,
        })
    }

    fn order(&mut self, key: ast::OrderByExpr) -> Option<Order> {
        let Fragment::SortKey(expr, using) = self.fragment(&key.expr)? else { return None };
        let descending = key.options.sort == Some(ast::OrderBySort::Desc);
        Some(Order {
            expr,
            descending,
            nulls_first: key.options.nulls_first,
            using: Some(using).filter(|using| !using.is_empty()),
        })
    }

    fn body(&mut self, body: SetExpr) -> Option<Query> {
        let body = match body {
            SetExpr::Query(query) => return self.query(*query),
            SetExpr::Select(select) => Body::Select(Box::new(self.select(*select)?)),
            SetExpr::Values(values) => self.values(&values)?,
            SetExpr::SetOperation { .. } => Body::Combined(self.operands(body)?),
            SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) | SetExpr::Merge(write) => {
                Body::Write(Box::new(self.write(write)?))
            }
            _ => return None,
        };
        Some(Query { body, ..Query::default() })
    }

    fn values(&mut self, values: &ast::Values) -> Option<Body> {
        let first = &values.rows.first()?.content;
        let list = match first.first()? {
            ast::Expr::Identifier(name) => self.lists.remove(&name.value.parse().ok()?),
            _ => None,
        };
        let sampled = list.map(|list| Sampled { list, columns: (0..first.len()).map(Some).collect() });
        Some(Body::Values(each(&values.rows, |row| self.exprs(&row.content))?, sampled))
    }

    /// In the order of the text, where they will have the same precedence again.
    fn operands(&mut self, root: SetExpr) -> Option<Vec<(String, Query)>> {
        let (mut operands, mut pending) = (Vec::new(), vec![(String::new(), root)]);
        while let Some((before, operand)) = pending.pop() {
            if let SetExpr::SetOperation { left, op, set_quantifier, right } = operand {
                let all = if set_quantifier == ast::SetQuantifier::All { " all" } else { "" };
                pending.extend([(format!("{op}{all}").to_lowercase(), *right), (before, *left)]);
            } else {
                operands.push((before, self.body(operand)?));
            }
        }
        Some(operands)
    }

    fn select(&mut self, select: ast::Select) -> Option<Select> {
        let distinct = match &select.distinct {
            None | Some(ast::Distinct::All) => None,
            Some(ast::Distinct::Distinct) => Some(Vec::new()),
            Some(ast::Distinct::On(exprs)) => Some(self.exprs(exprs)?),
        };
        let ast::GroupByExpr::Expressions(group, _) = &select.group_by else { return None };
        let mut group = self.exprs(group)?;
        let group_distinct = group.first().is_some_and(|first| first[0].is("distinct"));
        let window = |definition: &ast::NamedWindowDefinition| match self.take(&definition.0.value)? {
            Fragment::Window(name, window) => Some((name, window)),
            _ => None,
        };
        Some(Select {
            windows: each(&select.named_window, window)?,
            distinct,
            items: self.items(select.projection)?,
            from: each(select.from, |from| self.from(from))?,
            filter: self.condition(&select.selection)?,
            group: group.split_off(usize::from(group_distinct)),
            group_distinct,
            having: self.exprs(&select.having)?.pop(),
            tangled: false,
        })
    }

    fn items(&mut self, items: Vec<ast::SelectItem>) -> Option<Vec<Item>> {
        let item = |item| match item {
            ast::SelectItem::Wildcard(_) => Some(Item::star()),
            ast::SelectItem::UnnamedExpr(expr) => Some(Item { expr: self.expr(&expr)?, name: None }),
            ast::SelectItem::ExprWithAlias { expr, alias } => Some(Item::new(self.expr(&expr)?, alias.value)),
            _ => None,
        };
        Some(each(items, item)?.into_iter().filter(|item| !item.expr.is_empty()).collect())
    }

    fn from(&mut self, from: ast::TableWithJoins) -> Option<From> {
        let first = self.factor(from.relation)?;
        from.joins.into_iter().try_fold(first, |left, join| self.join(left, join))
    }

    fn join(&mut self, left: From, parsed: ast::Join) -> Option<From> {
        let (kind, constraint) = match parsed.join_operator {
            JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => (JoinKind::Inner, on),
            JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (JoinKind::Left, on),
            JoinOperator::Right(on) | JoinOperator::RightOuter(on) => (JoinKind::Right, on),
            JoinOperator::FullOuter(on) => (JoinKind::Full, on),
            _ => return None,
        };
        let (right, natural) = (self.factor(parsed.relation)?, constraint == JoinConstraint::Natural);
        let mut join =
            Join { kind, natural, left, right, on: Vec::new(), using: Vec::new(), using_alias: None, alias: None };
        let names = |names: &[ast::ObjectName]| each(names, |name| Some(last_name(name)?.value.clone()));
        match constraint {
            JoinConstraint::On(condition) => join.on = self.condition([&condition])?,
            JoinConstraint::Using(columns) => join.using = names(&columns)?,
            JoinConstraint::UsingAlias(columns, alias) => {
                (join.using, join.using_alias) = (names(&columns)?, Some(alias.value))
            }
            JoinConstraint::Natural | JoinConstraint::None => {}
        }
        Some(From::Join(Box::new(join)))
    }

    fn factor(&mut self, factor: TableFactor) -> Option<From> {
        match factor {
            TableFactor::Table { name, alias: None, .. } => Some(From::Rel(Box::new(self.rel(&name)?))),
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let mut from = self.from(*table_with_joins)?;
                if let (From::Join(join), Some(alias)) = (&mut from, alias) {
                    join.alias = Some((alias.name.value.clone(), alias_columns(&alias)));
                }
                Some(from)
            }
            _ => None,
        }
    }

    fn rel(&mut self, name: &ast::ObjectName) -> Option<Rel> {
        if let Fragment::Rel(rel) = self.named(name)? { Some(*rel) } else { None }
    }

    fn start(&mut self, verb: Verb, target: TableFactor) -> Option<Write> {
        if let From::Rel(rel) = self.factor(target)? { Some(Write::new(verb, *rel)) } else { None }
    }

    fn write(&mut self, statement: Statement) -> Option<Write> {
        let (mut write, from, filter, returning) = match statement {
            Statement::Insert(insert) => return self.insert(insert),
            Statement::Merge(merge) => return self.merge(merge),
            Statement::Update(update) => {
                let assignments = self.assignments(&update.assignments)?;
                let from =
                    if let Some(ast::UpdateTableFromKind::AfterSet(from)) = update.from { from } else { Vec::new() };
                (
                    Write { assignments, ..self.start(Verb::Update, update.table.relation)? },
                    from,
                    update.selection,
                    update.returning,
                )
            }
            Statement::Delete(delete) => {
                let ast::FromTable::WithFromKeyword(mut tables) = delete.from else { return None };
                (
                    self.start(Verb::Delete, tables.pop()?.relation)?,
                    delete.using.unwrap_or_default(),
                    delete.selection,
                    delete.returning,
                )
            }
            _ => return None,
        };
        write.from = each(from, |from| self.from(from))?;
        match filter.map(|filter| self.fragment(&filter)) {
            None => {}
            Some(Some(Fragment::Cursor(name))) => write.cursor = Some(name),
            Some(Some(Fragment::Expr(expr))) => write.filter.extend(conjuncts(&expr).into_iter().map(<[Node]>::to_vec)),
            Some(_) => return None,
        }
        self.returning(write, returning)
    }

    fn returning(&mut self, write: Write, items: Option<Vec<ast::SelectItem>>) -> Option<Write> {
        let Some(mut items) = items.map(Vec::into_iter) else { return Some(write) };
        let ast::SelectItem::UnnamedExpr(first) = items.next()? else { return None };
        let Fragment::Versions(versions) = self.fragment(&first)? else { return None };
        Some(Write { returning: self.items(items.collect())?, versions, ..write })
    }

    fn assignments(&mut self, assignments: &[ast::Assignment]) -> Option<Vec<Assignment>> {
        let ast::AssignmentTarget::ColumnName(name) = &assignments.first()?.target else { return None };
        if let Fragment::Assignments(assignments) = self.named(name)? { Some(assignments) } else { None }
    }

    fn insertion(&mut self, columns: &[ast::ObjectName], source: Query) -> Option<Insertion> {
        let Fragment::Destinations(columns, overriding) = self.named(columns.first()?)? else { return None };
        Some(Insertion { columns, overriding, source })
    }

    fn insert(&mut self, insert: ast::Insert) -> Option<Write> {
        let ast::TableObject::TableName(name) = &insert.table else { return None };
        let (mut write, source) = (Write::new(Verb::Insert, self.rel(name)?), self.query(*insert.source?)?);
        write.insertion = Some(self.insertion(&insert.columns, source)?);
        if let Some(ast::OnInsert::OnConflict(conflict)) = insert.on {
            let ast::ConflictTarget::Columns { columns, .. } = conflict.conflict_target? else { return None };
            let Fragment::Expr(arbiter) = self.take(&columns.first()?.value)? else { return None };
            write.conflict = Some(arbiter);
            if let ast::OnConflictAction::DoUpdate(update) = conflict.action {
                (write.assignments, write.filter) =
                    (self.assignments(&update.assignments)?, self.condition(&update.selection)?);
            }
        }
        self.returning(write, insert.returning)
    }

    fn merge(&mut self, merge: ast::Merge) -> Option<Write> {
        let mut write = self.start(Verb::Merge, merge.table)?;
        (write.from, write.filter) = (vec![self.factor(merge.source)?], self.condition([&*merge.on])?);
        write.whens = each(merge.clauses, |clause| self.when(clause))?;
        match merge.output {
            Some(ast::OutputClause::Returning { select_items, .. }) => self.returning(write, Some(select_items)),
            _ => Some(write),
        }
    }

    fn when(&mut self, clause: ast::MergeClause) -> Option<When> {
        let then = match clause.action {
            MergeAction::Insert(ast::MergeInsertExpr {
                columns, kind: ast::MergeInsertKind::Values(values), ..
            }) => {
                let source = Query { body: self.values(&values)?, ..Query::default() };
                Then::Insert(Box::new(self.insertion(&columns, source)?))
            }
            MergeAction::Update(ast::MergeUpdateExpr { kind: ast::MergeUpdateKind::Set(assignments), .. }) => {
                Then::Update(self.assignments(&assignments)?)
            }
            MergeAction::Delete { .. } => Then::Delete,
            MergeAction::DoNothing { .. } => Then::Nothing,
            _ => return None,
        };
        let rows = match clause.clause_kind {
            ast::MergeClauseKind::Matched => Match::Both,
            ast::MergeClauseKind::NotMatched | ast::MergeClauseKind::NotMatchedByTarget => Match::SourceAlone,
            ast::MergeClauseKind::NotMatchedBySource => Match::TargetAlone,
        };
        Some(When { rows, condition: self.exprs(&clause.predicate)?.pop(), then })
    }
}
