//! What can be told about an output column from its expression alone.

use crate::catalog::Flags;
use crate::syntax::*;

/// The name that PostgreSQL gives a column with no alias, unless that is a type's or otherwise in doubt.
pub(super) fn output_name(expr: &[Node]) -> Option<String> {
    figure(expr, 0).map(|(name, _)| name)
}

/// The name, and whether it survives a cast.
fn figure(expr: &[Node], depth: usize) -> Option<(String, bool)> {
    // Each cast or subscript of a chain is a level, and nothing else bounds those.
    const MAX_DEPTH: usize = 300;
    if depth > MAX_DEPTH {
        return None;
    }
    let figure = |inner: &[Node]| figure(inner, depth + 1);
    let strong = |name: &str| Some((name.to_owned(), true));
    let through_cast = |inner: &[Node]| figure(inner).filter(|(_, survives)| *survives);
    let expr = bare(expr);
    let operators = ["and", "or", "not", "is", "in", "like", "ilike", "between", "isnull", "notnull", "similar"];
    let is_operator = |node: &Node| match node {
        Node::Token(text) => {
            operators.contains(&text.as_str()) || text.starts_with(|first| "+-*/<>=~!@#%^&|`?".contains(first))
        }
        other => matches!(other, Node::Operator(text, _) if !text.is_empty()),
    };
    if expr.iter().any(|node| ["zone", "at local", "overlaps", "normalized"].iter().any(|word| node.is(word))) {
        return None;
    }
    match expr {
        _ if expr.iter().any(is_operator) => Some(("?column?".into(), false)),
        [Node::Literal(_) | Node::Hole(_)] => Some(("?column?".into(), false)),
        [null] if null.is("null") => Some(("?column?".into(), false)),
        [Node::Column(column)] => strong(column.parts.last()?),
        [Node::Call(call)] if call.name == "cast" => through_cast(call.arguments.split(|node| node.is("as")).next()?),
        [Node::Call(call)] if call.name != "trim" && call.name != "treat" => strong(&call.name),
        [Node::Subquery(query)] => strong(query.fields.list.first()?.name.as_ref()?),
        [Node::Group(Bracket::Case, arms)] => match arms.iter().position(|node| node.is("else")) {
            Some(at) => through_cast(&arms[at + 1..]).or(Some(("case".into(), false))),
            None => Some(("case".into(), false)),
        },
        [Node::Token(word), _] if ["exists", "array", "row"].contains(&word.as_str()) => strong(word),
        [inner @ .., Node::Cast(_)] => through_cast(inner),
        [inner @ .., Node::Group(Bracket::Square, _) | Node::Operator(..)] => figure(inner),
        [inner @ .., collate, Node::Opaque(_)] if collate.is("collate") => figure(inner),
        [.., dot, Node::Opaque(field)] if dot.is(".") => strong(&crate::scan::scan(field, false).next()?.name()?),
        _ => None,
    }
}

/// Whether the value may be an anonymous record or an array of them, which no parameter can hold.
pub(crate) fn may_be_record(expr: &[Node]) -> bool {
    let ends_record = |call: &Call| {
        call.name.contains("json") && !call.flags.has(Flags::RETURNS_RECORD)
            || ["count", "concat", "concat_ws", "format", "string_agg", "cast", "grouping"]
                .contains(&call.name.as_str())
    };
    let compares = |node: &Node| {
        ["=", "<>", "<", ">", "<=", ">=", "in", "is", "exists", "overlaps"].iter().any(|text| node.is(text))
    };
    let expr = bare(expr);
    if matches!(expr, [.., Node::Cast(_)] if expr.len() <= 3) || expr.iter().any(compares) {
        return false;
    }
    let inside = |list: &[Node]| {
        list.split(|node| [",", "when", "then", "else"].iter().any(|text| node.is(text))).any(may_be_record)
    };
    expr.iter().any(|node| match node {
        Node::Token(word) => word == "row",
        Node::Column(column) => matches!(column.ty, Type::Record),
        Node::Call(call) => call.flags.has(Flags::RETURNS_RECORD) || (!ends_record(call) && inside(&call.arguments)),
        Node::Group(Bracket::Round, inner) => inner.iter().any(|node| node.is(",")) || may_be_record(inner),
        Node::Group(_, inner) | Node::Samples(_, inner) => inside(inner),
        Node::Subquery(query) => query.fields.has_records(),
        _ => false,
    })
}

/// The first operand names the columns, and the operands together decide their types.
pub(super) fn combined_fields(operands: &[(String, Query)]) -> Fields {
    let mut fields = operands[0].1.fields.clone();
    let records = operands.iter().any(|(_, operand)| operand.fields.has_records());
    fields.list.iter_mut().for_each(|field| field.ty = if records { Type::Record } else { Type::Unknown });
    fields
}
