//! Cuts a block in two: a part that the driver's shards run, and the rest, which reads that part's rows.
//!
//! The cut is made as late as is certainly right: after the select list, after partial aggregates, or after WHERE.

use std::collections::BTreeSet;

use super::merge::{is_exact_number, widen_limit};
use super::{Steps, column_name};
use crate::analysis::{Split, Usage, is_aggregated};
use crate::bind::may_be_record;
use crate::catalog::Flags;
use crate::syntax::*;

/// The columns that cross the cut.
struct Cut {
    id: RelId,
    columns: Vec<Expr>,
    /// The columns that shards group by.
    keys: Vec<usize>,
    /// Literals that were found equal to others.
    pinned: BTreeSet<usize>,
}

impl Steps<'_, '_> {
    /// Moves as much of an independent SELECT to the shards as it can.
    pub(super) fn push_down(&mut self, query: &mut Query) {
        let Some(select) = query.select().filter(|select| !select.tangled && !query.fields.open) else { return };
        let Some(driver) = self.driver(query) else { return };
        let finishes = Split::of(query, &driver.keys) != Split::Rows;
        let ways = [
            (finishes, Cut::after_outputs as fn(&mut Cut, &mut Query) -> Option<Query>),
            (is_aggregated(query), Cut::after_partial_aggregates),
            (true, Cut::after_filter),
        ];
        let locals: Vec<RelId> = select.rels().map(|(rel, _)| rel.id).collect();
        for (_, way) in ways.into_iter().filter(|(applies, _)| *applies) {
            let mut cut =
                Cut { id: self.binder.next_id(), columns: Vec::new(), keys: Vec::new(), pinned: BTreeSet::new() };
            let mut rest = query.clone();
            let Some(part) = way(&mut cut, &mut rest) else { continue };
            let leftovers = Usage::of(&rest).free.iter().any(|rel| locals.contains(rel));
            if leftovers || cut.columns.iter().any(|expr| may_be_record(expr)) || self.is_stuck_at_home(&part, &driver)
            {
                continue;
            }
            let fragment = self.scatter(part, &driver);
            let source = Source::Input { step: self.push(fragment), rescanned: false };
            let rel = Rel { id: cut.id, ..Rel::new(source, cut.alias()) };
            rest.select_mut().into_iter().for_each(|select| select.from = vec![From::Rel(Box::new(rel.clone()))]);
            self.binder.pinned.extend(cut.pinned);
            *query = rest;
            return;
        }
    }
}

/// Every expression of a block that is evaluated after WHERE, but for those of GROUP BY.
fn late_exprs(query: &mut Query) -> Vec<&mut Expr> {
    let Body::Select(select) = &mut query.body else { return Vec::new() };
    let items =
        select.items.iter_mut().map(|item| &mut item.expr).chain(query.order.iter_mut().map(|order| &mut order.expr));
    let windows = select.windows.iter_mut().map(|(_, window)| window);
    items.chain(&mut select.having).chain(windows).chain(select.distinct.iter_mut().flatten()).collect()
}

/// The column `tableoid` and what its use needs, if that is all of the expression.
fn table_oid_in(expr: &[Node]) -> Option<(&[Node], Flags)> {
    as_table_oid(expr).or_else(|| as_slot(expr).filter(|slot| slot.name == TABLE_OID).map(|_| (expr, Flags::NONE)))
}

impl Cut {
    fn alias(&self) -> String {
        format!("part_{}", self.id.0)
    }

    fn reference(&self, at: usize) -> Node {
        let slot = Slot { rel: self.id, name: column_name(at) };
        let column = ColumnRef::new(&self.alias(), &column_name(at), Binding::Known(slot), Type::Unknown);
        let column = Node::Column(Box::new(column));
        match self.columns.get(at).and_then(|expr| table_oid_in(expr)) {
            Some((_, flags)) => table_oid(column, flags),
            None => column,
        }
    }

    fn add(&mut self, expr: &[Node]) -> usize {
        self.columns.push(expr.to_vec());
        self.columns.len() - 1
    }

    /// The column that has this value, added if need be.
    fn share(&mut self, expr: &[Node]) -> usize {
        let stable = !Usage::of(expr).flags.has(Flags::VOLATILE);
        let found = self.columns.iter().position(|column| stable && same(column, expr, &mut Vec::new(), false));
        found.unwrap_or_else(|| self.add(expr))
    }

    /// The same, where PostgreSQL requires two clauses to spell one expression.
    fn find_or_add(&mut self, expr: &[Node]) -> usize {
        let all: Vec<usize> = (0..self.columns.len()).collect();
        self.find(expr, &all).unwrap_or_else(|| self.add(bare(expr)))
    }

    fn items(&self) -> Vec<Item> {
        let sent = |expr: &Expr| {
            table_oid_in(expr).map_or_else(|| expr.clone(), |(column, _)| cast(column.to_vec(), "regclass"))
        };
        let numbered = self.columns.iter().enumerate();
        let items: Vec<Item> = numbered.map(|(at, expr)| Item::new(sent(expr), column_name(at))).collect();
        if items.is_empty() { vec![Item::new(vec![Node::token("true")], column_name(0))] } else { items }
    }

    /// Takes FROM and WHERE out of the rest.
    fn lower_part(&self, rest: &mut Query) -> Option<Select> {
        let select = rest.select_mut()?;
        let (from, filter) = (std::mem::take(&mut select.from), std::mem::take(&mut select.filter));
        Some(Select { items: self.items(), from, filter, ..Select::default() })
    }

    /// Shards compute the select list and their own first rows. The rest repeats DISTINCT, ORDER BY and LIMIT.
    fn after_outputs(&mut self, rest: &mut Query) -> Option<Query> {
        let Body::Select(select) = &mut rest.body else { return None };
        let mut shard = std::mem::take(&mut **select);
        for item in &shard.items {
            let at = self.add(&item.expr);
            // A bare constant has no type yet, and must take the one that its place asks for.
            let untyped = matches!(bare(&item.expr), [only] if only.is("null") || matches!(only, Node::Literal(_)));
            let expr = if untyped { item.expr.clone() } else { vec![self.reference(at)] };
            select.items.push(Item { expr, name: item.name.clone() });
        }
        let mut position = |expr: &mut Expr| {
            let at = if let [Node::Output(at)] = expr[..] { at } else { self.find_or_add(expr) };
            let own = if at < shard.items.len() { Node::Output(at) } else { self.reference(at) };
            *expr = vec![own];
            vec![Node::Output(at)]
        };
        select.distinct = shard.distinct.clone();
        let on: Vec<Expr> = select.distinct.iter_mut().flatten().map(&mut position).collect();
        let order: Vec<Order> =
            rest.order.iter_mut().map(|order| Order { expr: position(&mut order.expr), ..order.clone() }).collect();
        // Plain DISTINCT sorts only by what it returns, but the same value may be spelled in two ways.
        if shard.distinct.as_ref().is_some_and(Vec::is_empty) && self.columns.len() > shard.items.len() {
            return None;
        }
        let picks = !on.is_empty();
        (shard.items, shard.distinct) = (self.items(), shard.distinct.map(|_| on));
        let (limit, offset, with_ties) = (rest.limit.clone(), rest.offset.clone(), rest.with_ties);
        let mut part = Query { limit, offset, with_ties, ..Query::of(shard) };
        widen_limit(&mut part);
        if picks || part.limit.is_some() {
            part.order = order;
        }
        Some(part)
    }

    /// Shards send the columns of the rows that pass WHERE.
    fn after_filter(&mut self, rest: &mut Query) -> Option<Query> {
        let locals: Vec<RelId> = rest.select()?.rels().map(|(rel, _)| rel.id).collect();
        let mut shard = self.lower_part(rest)?;
        rest.walk_mut(&mut |visit| {
            if let VisitMut::Node(node) = visit
                && matches!(node, Node::Column(column) if column.slot().is_some_and(|slot| locals.contains(&slot.rel)))
            {
                let at = self.share(std::slice::from_ref(node));
                *node = self.reference(at);
                return false;
            }
            true
        });
        shard.items = self.items();
        Some(Query::of(shard))
    }

    /// Shards group and aggregate, and the rest does so again over their results.
    fn after_partial_aggregates(&mut self, rest: &mut Query) -> Option<Query> {
        let select = rest.select_mut()?;
        let mut group = std::mem::take(&mut select.group);
        group.iter_mut().for_each(|expr| self.group_by(expr, select));
        select.group = group;
        let group_keys = self.keys.clone();
        for expr in late_exprs(rest) {
            self.rewrite(expr, &group_keys)?;
        }
        let select = rest.select_mut()?;
        if self.columns.is_empty() {
            self.add(&[
                Call { flags: Flags::AGGREGATE, ..Call::to("pg_catalog", "count", vec![Node::token("*")]) }.into_node()
            ]);
        }
        // Whatever the aggregates became, a block that had no GROUP BY still gives one row.
        if select.group.is_empty() && select.having.is_none() {
            select.having = Some(vec![Node::token("true")]);
        }
        let group = self.keys.iter().map(|at| vec![Node::Output(*at)]).collect();
        Some(Query::of(Select { group, ..self.lower_part(rest)? }))
    }

    fn group_by(&mut self, expr: &mut Expr, select: &Select) {
        if let Some(list) = grouping_list(expr) {
            let mut leaves: Vec<Expr> = members(list).map(<[Node]>::to_vec).collect();
            leaves.iter_mut().for_each(|leaf| self.group_by(leaf, select));
            *list = leaves.join(&Node::token(","));
        } else {
            let at = self.key(bare(select.resolve(expr)));
            *expr = vec![self.reference(at)];
        }
    }

    fn key(&mut self, expr: &[Node]) -> usize {
        self.find(expr, &self.keys.clone()).unwrap_or_else(|| {
            self.keys.push(self.columns.len());
            self.add(expr)
        })
    }

    fn find(&mut self, expr: &[Node], keys: &[usize]) -> Option<usize> {
        keys.iter().copied().find(|at| {
            let mut literals = Vec::new();
            let found = same(bare(&self.columns[*at]), bare(expr), &mut literals, true);
            self.pinned.extend(literals.into_iter().filter(|_| found));
            found
        })
    }

    /// Replaces grouped expressions and aggregates by what stands for them after the cut.
    fn rewrite(&mut self, expr: &mut Expr, keys: &[usize]) -> Option<()> {
        let separators =
            [",", "when", "then", "else", "as", "and", "or", "partition by", "order by", "asc", "desc", ""];
        let is_separator = |node: &Node| separators.iter().any(|text| node.is(text));
        if let Some(at) = self.find(expr, keys) {
            *expr = vec![self.reference(at)];
            return Some(());
        }
        let old = std::mem::take(expr);
        for run in old.split_inclusive(is_separator) {
            let (run, separator) = run.split_at(run.len() - usize::from(run.last().is_some_and(is_separator)));
            match self.find(run, keys) {
                Some(at) => expr.push(self.reference(at)),
                None => {
                    for node in run {
                        expr.push(self.rewrite_node(node.clone(), keys)?);
                    }
                }
            }
            expr.extend_from_slice(separator);
        }
        Some(())
    }

    fn rewrite_node(&mut self, mut node: Node, keys: &[usize]) -> Option<Node> {
        if matches!(node, Node::Column(_) | Node::Call(_))
            && let Some(at) = self.find(std::slice::from_ref(&node), keys)
        {
            return Some(self.reference(at));
        }
        match &mut node {
            Node::Call(call) if call.is_aggregate() => return self.aggregate(call),
            Node::Call(call) => {
                for part in [&mut call.arguments, &mut call.suffix].into_iter().chain(&mut call.over) {
                    self.rewrite(part, keys)?;
                }
            }
            Node::Group(_, inner) => self.rewrite(inner, keys)?,
            Node::Subquery(query) => query.walk_mut(&mut |visit| {
                if let VisitMut::Node(node @ Node::Column(_)) = visit
                    && let Some(at) = self.find(std::slice::from_ref(node), keys)
                {
                    *node = self.reference(at);
                    return false;
                }
                true
            }),
            _ => {}
        }
        Some(node)
    }

    /// What finishes an aggregate from the shards' partial ones, if it can be split.
    fn aggregate(&mut self, call: &Call) -> Option<Node> {
        let is_ordered = call.arguments.iter().any(|node| node.is("order by"))
            || call.suffix.iter().any(|node| node.is("within group"));
        if call.flags.has(Flags::USER) || is_ordered || call.arguments.iter().any(|node| node.is(",")) {
            return None;
        }
        if let [first, argument @ ..] = call.arguments.as_slice()
            && first.is("distinct")
        {
            let at = self.key(bare(argument));
            let arguments = vec![first.clone(), self.reference(at)];
            return call.suffix.is_empty().then(|| Call { arguments, ..call.clone() }.into_node());
        }
        let mut over = |schema: &str, finisher: &str, partial: Call| {
            let at = self.share(&[partial.into_node()]);
            Call { flags: Flags::AGGREGATE, ..Call::to(schema, finisher, vec![self.reference(at)]) }.into_node()
        };
        let renamed = |name: &str| Call { text: format!("pg_catalog.{name}"), name: name.to_owned(), ..call.clone() };
        Some(match call.name.as_str() {
            "min" | "max" | "bool_and" | "bool_or" | "every" | "bit_and" | "bit_or" | "bit_xor" => {
                over("pg_catalog", &call.name, call.clone())
            }
            "sum" => over("kintsugi", "total", call.clone()),
            "count" => {
                let arguments =
                    vec![over("kintsugi", "total", call.clone()), Node::token(","), Node::Opaque("0".into())];
                Call { text: "coalesce".into(), name: "coalesce".into(), arguments, ..Call::default() }.into_node()
            }
            "avg" => {
                let mut sum = renamed("sum");
                // avg(real) adds in double precision, and so does a product with an integer.
                if !is_exact_number(&sum.arguments) {
                    sum.arguments = vec![Node::Group(Bracket::Round, sum.arguments), Node::token("*"), Node::one()];
                }
                let volatile = Usage::of(&call.arguments).flags.has(Flags::VOLATILE);
                let quotient =
                    vec![over("kintsugi", "total", sum), Node::token("/"), over("pg_catalog", "sum", renamed("count"))];
                return (!volatile && !call.arguments.iter().any(|node| node.is("all")))
                    .then_some(Node::Group(Bracket::Round, quotient));
            }
            _ => return None,
        })
    }
}

/// Whether two expressions are the same. With `by_value`, two literals may be, and are added to `literals`.
fn same(one: &[Node], other: &[Node], literals: &mut Vec<usize>, by_value: bool) -> bool {
    let same_node = |(one, other): (&Node, &Node)| match (one, other) {
        (Node::Column(one), Node::Column(other)) if one.slot().is_some() => one.slot() == other.slot(),
        (Node::Literal(one), Node::Literal(other)) => {
            literals.extend([one.index, other.index].into_iter().flatten().filter(|_| one.index != other.index));
            one.text == other.text && (by_value || one.index == other.index)
        }
        (Node::Call(one), Node::Call(other)) => {
            let parts = [(&one.arguments, &other.arguments), (&one.suffix, &other.suffix)];
            let same_name = one.name == other.name && (one.text == other.text || !one.flags.has(Flags::USER));
            same_name
                && one.over.is_some() == other.over.is_some()
                && parts
                    .into_iter()
                    .chain(one.over.iter().zip(&other.over))
                    .all(|(one, other)| same(one, other, literals, by_value))
        }
        (Node::Group(bracket, one), Node::Group(same_bracket, other)) => {
            bracket == same_bracket && same(one, other, literals, by_value)
        }
        (Node::Cast(one), Node::Cast(other)) => same(one, other, literals, by_value),
        _ => std::mem::discriminant(one) == std::mem::discriminant(other) && sql![one].parts == sql![other].parts,
    };
    one.len() == other.len() && one.iter().zip(other).all(same_node)
}
