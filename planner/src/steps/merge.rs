//! The last step of a read. Where the node can compare the sort keys exactly, it merges the shards' streams itself.

use super::{Fragment, Steps};
use crate::analysis::{constant, count};
use crate::catalog::{Column, types};
use crate::plan::{Comparison, Merge, SortKey, Strategy};
use crate::syntax::*;

impl Steps<'_, '_> {
    pub fn answer(&mut self, mut query: Query) -> (Fragment, Merge) {
        if self.strategy == Strategy::Cheapest
            && self.candidates(&query).is_none()
            && let Some((hidden, merge)) = merge_of(&query)
            && let Some(driver) = self.finishing_driver(&query)
        {
            query.select_mut().into_iter().for_each(|select| select.items.extend(hidden.iter().cloned()));
            widen_limit(&mut query);
            return (self.scatter(query, &driver), merge);
        }
        (self.whole(query), Merge::default())
    }
}

/// Makes a shard return every row that might be within LIMIT and OFFSET once all shards' rows are together.
pub(super) fn widen_limit(query: &mut Query) {
    let (limit, offset) = (query.limit.take(), query.offset.take());
    let is_fixed = |rows: &Expr| count(rows).is_some();
    query.limit = match (limit.filter(is_fixed), offset) {
        (Some(limit), None) => Some(limit),
        (Some(limit), Some(offset)) if is_fixed(&offset) => {
            // LEAST ignores a NULL limit, and keeps the sum from overflowing.
            let sum = sql!["CAST(", limit, " AS bigint)::numeric + coalesce(CAST(", offset, " AS bigint), 0)"];
            Some(vec![sql!["LEAST(", sum, ", 9223372036854775807)"].into_node()])
        }
        _ => None,
    };
}

fn merge_of(query: &Query) -> Option<(Vec<Item>, Merge)> {
    let count = |count: &Option<Expr>| count.as_ref().map_or(Some(None), |count| constant(count).map(Some));
    let mut merge = Merge { limit: count(&query.limit)?, offset: count(&query.offset)?, ..Merge::default() };
    let mut hidden = Vec::new();
    for order in &query.order {
        let select = query.select().filter(|_| order.using.is_none() && !query.with_ties && !query.fields.open)?;
        let (expr, comparison) = sort_key(select.resolve(&order.expr))?;
        let (descending, nulls_first) = (order.descending, order.nulls_first.unwrap_or(order.descending));
        merge.order.push(SortKey { column: hidden.len(), comparison, descending, nulls_first });
        hidden.push(Item::new(expr, format!("kintsugi_order_{}", hidden.len() + 1)));
    }
    merge.hidden = hidden.len();
    Some((hidden, merge))
}

/// An expression that sorts as this one does, and how the node compares its values.
fn sort_key(expr: &[Node]) -> Option<(Expr, Comparison)> {
    if let Some(column) = as_column(expr).and_then(|column| column.ty.column()) {
        if column.is_enum {
            let labels = sql!["(SELECT pg_catalog.enum_range(NULL::", column.bare_type_name, "))"];
            let value = cast(expr.to_vec(), &column.bare_type_name);
            let arguments = [vec![labels.into_node(), Node::token(",")], value].concat();
            return Some((vec![Call::to("pg_catalog", "array_position", arguments).into_node()], Comparison::Signed));
        }
        return Some((expr.to_vec(), comparison(column)?));
    }
    is_exact_number(expr).then(|| (cast(expr.to_vec(), "numeric"), Comparison::Numeric))
}

fn comparison(column: &Column) -> Option<Comparison> {
    use types::*;
    match column.base_type_oid {
        INT2 | INT4 | INT8 | DATE | TIME | TIMESTAMP | TIMESTAMPTZ => Some(Comparison::Signed),
        BOOL | UUID | BYTEA => Some(Comparison::Bytes),
        TEXT | VARCHAR if column.bytewise => Some(Comparison::Bytes),
        FLOAT4 | FLOAT8 => Some(Comparison::Float),
        NUMERIC => Some(Comparison::Numeric),
        _ => None,
    }
}

/// Whether the expression is plain arithmetic on integers and numerics.
pub(super) fn is_exact_number(expr: &[Node]) -> bool {
    use types::*;
    expr.iter().all(|node| match node {
        Node::Token(operator) => ["+", "-", "*", "/", "%"].contains(&operator.as_str()),
        Node::Literal(literal) => literal.is_number,
        Node::Column(column) => {
            column.ty.column().is_some_and(|ty| [INT2, INT4, INT8, NUMERIC].contains(&ty.base_type_oid))
        }
        Node::Group(Bracket::Round, inner) => is_exact_number(inner),
        Node::Call(call) if call.flags.has(crate::catalog::Flags::USER) || !call.suffix.is_empty() => false,
        Node::Call(call) => {
            ["count", "sum", "avg", "min", "max", "abs"].contains(&call.name.as_str())
                && is_exact_number(&call.arguments)
        }
        _ => false,
    })
}
