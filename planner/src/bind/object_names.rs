//! PostgreSQL turns an `oid` into a `regclass` or the like, and back, wherever the two meet. Only the home shard may do
//! that, and types are not known here. So where a statement has both kinds of value, the names are used there alone.

use crate::catalog::{Column, Flags, types};
use crate::plan::Part;
use crate::syntax::*;

fn is_name(column: &Column) -> bool {
    types::OBJECT_NAMES.contains(&column.base_type_oid)
}

fn is_oid(column: &Column) -> bool {
    column.base_type_oid == types::OID
}

fn is_name_node(node: &Node) -> bool {
    match node {
        Node::Column(column) => column.ty.column().is_some_and(is_name),
        Node::Call(call) => call.name == "pg_typeof",
        Node::Cast(name) => is_naming_type(name),
        _ => false,
    }
}

/// The columns that a write gives values to.
fn filled(write: &Write) -> impl Iterator<Item = &Column> {
    let columns = write.target.table().into_iter().flat_map(|table| &table.columns);
    columns.filter(|column| write.insertion.is_some() || write.assigns(&column.name))
}

pub(crate) fn keep_at_home(query: &mut Query) {
    let (mut has_names, mut has_oids) = (false, false);
    query.walk(&mut |visit| {
        match visit {
            Visit::Query(query) => {
                for column in query.write().into_iter().flat_map(filled) {
                    (has_names, has_oids) = (has_names || is_name(column), has_oids || is_oid(column));
                }
            }
            Visit::Rel(Rel { source: Source::Table { name, table: None, .. }, .. }) => {
                has_oids |= name.last().is_some_and(|name| name.starts_with("pg_"));
            }
            Visit::Node(Node::Cast(name)) if name.iter().any(|word| word.is("oid")) => has_oids = true,
            Visit::Node(node) => {
                has_names |= is_name_node(node);
                has_oids |= matches!(node, Node::Column(column) if column.ty.column().is_some_and(is_oid));
            }
            Visit::Rel(_) => {}
        }
        true
    });
    if has_names && has_oids {
        query.walk_mut(&mut mark);
    }
}

fn mark(visit: VisitMut) -> bool {
    let home = |text: String| Node::Operator(text, Flags::HOME);
    match visit {
        VisitMut::Query(Query { body: Body::Write(write), with, .. }) => {
            with.walk_mut(&mut mark);
            let names =
                Vec::from_iter(filled(write).filter(|column| is_name(column)).map(|column| column.name.clone()));
            let fills_name = |assignment: &&mut Assignment| matches!(&assignment.destinations[..], [to] if names.contains(&to.column));
            write
                .assignments
                .iter_mut()
                .filter(fills_name)
                .for_each(|assignment| assignment.value.push(home(String::new())));
            let source = write.insertion.as_mut().and_then(|insertion| insertion.source.select_mut());
            let first = source.filter(|_| !names.is_empty()).and_then(|select| select.items.first_mut());
            first.into_iter().for_each(|item| item.expr.push(home(String::new())));
            // What it returns is on the shards of its rows, and mostly goes to the client as it is.
            write.insertion.walk_mut(&mut mark);
            write.from.walk_mut(&mut mark);
            write.filter.walk_mut(&mut mark);
            write.assignments.walk_mut(&mut mark);
            write.whens.walk_mut(&mut mark);
            false
        }
        VisitMut::Node(node) if is_name_node(node) => {
            *node = match (&*node, &sql![*node].parts[..]) {
                (Node::Cast(_), [Part::Text(text)]) => home(text.clone()),
                (Node::Cast(_), _) => return false,
                _ => Node::Group(Bracket::Round, vec![node.clone(), home(String::new())]),
            };
            false
        }
        _ => true,
    }
}
