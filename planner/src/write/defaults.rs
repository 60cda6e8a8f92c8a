//! Writes out the defaults that a shard must not be left to compute.

use kintsugi_conf::{Result, quote};

use crate::analysis::Usage;
use crate::bind::Binder;
use crate::catalog::{Column, Flags, Placement, Table};
use crate::syntax::*;

/// Spells out the column list of each write to a sharded or reference table, and puts expressions in place of
/// DEFAULT and of those omitted columns that the shard key, the home shard, the clock or other copies depend on.
pub(crate) fn spell_out_defaults(query: &mut Query, binder: &mut Binder) -> Result<()> {
    for cte in &mut query.with {
        spell_out_defaults(&mut cte.query, binder)?;
    }
    let Body::Write(write) = &mut query.body else { return Ok(()) };
    let Some(table) = write.target.table().filter(|table| table.placement != Placement::Plain).cloned() else {
        return Ok(());
    };
    let mut assignments: Vec<&mut Assignment> = write.assignments.iter_mut().collect();
    let mut insertions: Vec<&mut Insertion> = write.insertion.iter_mut().collect();
    for when in &mut write.whens {
        match &mut when.then {
            Then::Insert(insertion) => insertions.push(insertion),
            Then::Update(list) => assignments.extend(list),
            Then::Delete | Then::Nothing => {}
        }
    }
    for assignment in assignments.into_iter().filter(|assignment| is_default(&assignment.value)) {
        if let Some(column) = table.column(&assignment.destinations[0].column).filter(|column| !column.generated) {
            assignment.value = default(column, binder)?;
        }
    }
    insertions.into_iter().try_for_each(|insertion| complete(insertion, &table, binder))
}

fn is_default(value: &[Node]) -> bool {
    matches!(bare(value), [only] if only.is("default"))
}

fn default(column: &Column, binder: &mut Binder) -> Result<Expr> {
    match (&column.default, column.sequences.first()) {
        (_, Some(sequence)) if column.identity => {
            binder.constant(&format!("kintsugi.next_identity({})", quote::literal(sequence)))
        }
        (Some(default), _) => binder.constant(default),
        (None, _) => Ok(vec![Node::token("null")]),
    }
}

fn complete(insertion: &mut Insertion, table: &Table, binder: &mut Binder) -> Result<()> {
    let Insertion { columns, overriding, source } = insertion;
    if columns.is_empty() {
        let width = width(source).unwrap_or(table.columns.len());
        *columns = table.columns.iter().take(width).map(|column| Destination::new(&column.name)).collect();
    }
    let ignores_identities = overriding.as_deref() == Some("user");
    let given: Vec<Option<&Column>> = columns.iter().map(|to| table.column(&to.column)).collect();
    let is_dropped = |column: &Option<&Column>| {
        column.is_some_and(|column| column.generated || (column.identity && ignores_identities))
    };
    let mut added = Vec::new();
    for column in table.columns.iter().filter(|column| !column.generated) {
        if columns.iter().any(|to| to.column == column.name) && !is_dropped(&Some(column)) {
            continue;
        }
        let is_key = table.key().is_some_and(|(key, _)| key.name == column.name);
        if is_key || column.default_varies {
            let value = default(column, binder)?;
            let must_agree = Usage::of(&value).flags.has(Flags::HOME | Flags::CLOCK | Flags::UNSAFE | Flags::LOCAL);
            added.extend((is_key || must_agree || table.placement == Placement::Reference).then_some((column, value)));
        }
    }
    let is_plain_list = source.order.is_empty() && !source.is_limited() && source.with.is_empty();
    match &mut source.body {
        Body::Values(rows, sampled) if is_plain_list => {
            if let Some(Sampled { columns, .. }) = sampled {
                let mut dropped = given.iter().map(is_dropped);
                columns.retain(|_| !dropped.next().unwrap_or(false));
                columns.extend(added.iter().map(|_| None));
            }
            for row in rows {
                for (value, column) in row.iter_mut().zip(&given) {
                    if let Some(column) = column.filter(|_| is_default(value)) {
                        *value = default(column, binder)?;
                    }
                }
                let mut dropped = given.iter().map(is_dropped);
                row.retain(|_| !dropped.next().unwrap_or(false));
                row.extend(added.iter().map(|(_, value)| value.clone()));
            }
        }
        _ if added.is_empty() && !given.iter().any(is_dropped) => {}
        _ => {
            let kept: Vec<bool> = given.iter().map(|column| !is_dropped(column)).collect();
            *source =
                extended(std::mem::take(source), &kept, &given, added.iter().map(|(_, value)| value.clone()), binder);
        }
    }
    let mut dropped = given.iter().map(is_dropped);
    columns.retain(|_| !dropped.next().unwrap_or(false));
    columns.extend(added.iter().map(|(column, _)| Destination::new(&column.name)));
    // The home shard has judged the client's own text, so each identity value here is allowed or is a default.
    *overriding = table.columns.iter().any(|column| column.identity).then(|| "system".into());
    Ok(())
}

/// How many columns a query has, if that is known. Bulk inserts often read `* FROM unnest(a::int[], b::text[])`.
fn width(source: &Query) -> Option<usize> {
    const SCALARS: &str = "smallint int integer bigint int2 int4 int8 numeric real double float4 float8 text varchar \
        character bool boolean uuid date timestamp timestamptz interval json jsonb bytea";
    if !source.fields.open {
        return Some(source.fields.list.len());
    }
    let select =
        source.select().filter(|select| select.items.len() == 1 && as_column(&select.items[0].expr).is_some())?;
    let [From::Rel(rel)] = select.from.as_slice() else { return None };
    let Source::Function { call, .. } = &rel.source else { return None };
    let [Node::Call(call)] = call.as_slice() else { return None };
    let is_scalar =
        |array: &[Node]| matches!(array, [_, Node::Cast(name)] if SCALARS.split(' ').any(|scalar| name[0].is(scalar)));
    (call.name == "unnest" && members(&call.arguments).all(is_scalar)).then(|| members(&call.arguments).count())
}

/// A query for the kept columns of another, and then more values.
fn extended(
    source: Query,
    kept: &[bool],
    given: &[Option<&Column>],
    more: impl Iterator<Item = Expr>,
    binder: &mut Binder,
) -> Query {
    let names: Vec<String> = (0..kept.len()).map(crate::steps::column_name).collect();
    let known = |at: usize| {
        source.fields.list.get(at).filter(|_| !source.fields.open).map_or(Type::Unknown, |field| field.ty.clone())
    };
    let list: Vec<Field> = (0..kept.len()).map(|at| Field { name: Some(names[at].clone()), ty: known(at) }).collect();
    let id = binder.next_id();
    let column = |at: usize| {
        let binding = Binding::Known(Slot { rel: id, name: names[at].clone() });
        let value = vec![Node::Column(Box::new(ColumnRef::new("given", &names[at], binding, list[at].ty.clone())))];
        // In a subquery a bare constant has become text, which no assignment would convert.
        match given[at] {
            Some(column) if list[at].ty.column().is_none() => super::typed(value, column),
            _ => value,
        }
    };
    let values = (0..kept.len()).filter(|at| kept[*at]).map(column).chain(more);
    let items: Vec<Item> =
        values.enumerate().map(|(at, value)| Item::new(value, crate::steps::column_name(at))).collect();
    let fields = Fields {
        list: items.iter().map(|item| Field { name: item.name.clone(), ty: Type::Unknown }).collect(),
        open: false,
    };
    let rel = Rel {
        id,
        columns: names,
        fields: Fields { list, open: false },
        ..Rel::new(Source::Query(Box::new(source)), "given")
    };
    Query { fields, ..Query::of(Select { items, from: vec![From::Rel(Box::new(rel))], ..Select::default() }) }
}
