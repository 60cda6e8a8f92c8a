//! Marks where an expression turns an OID into a name or back. Each shard has OIDs of its own, and clients know the home
//! shard's. A value of a type such as `regclass` travels by its name, so it is right anywhere until it becomes a number.

use crate::catalog::Flags;
use crate::syntax::*;

/// The one system column that holds an OID. Between shards it travels as its table's name.
pub(crate) const TABLE_OID: &str = "tableoid";
const NAMING_TYPES: [&str; 11] = [
    "regclass",
    "regcollation",
    "regconfig",
    "regdictionary",
    "regnamespace",
    "regoper",
    "regoperator",
    "regproc",
    "regprocedure",
    "regrole",
    "regtype",
];
const NUMBER_TYPES: [&str; 6] = ["oid", "int", "int4", "int8", "integer", "bigint"];

fn is_type(name: &[Node], types: &[&str]) -> bool {
    name.iter().any(|part| match part {
        Node::Token(word) => types.contains(&word.as_str()),
        Node::Opaque(quoted) => types.contains(&quoted.trim_matches('"')),
        _ => false,
    })
}

pub(crate) fn is_naming_type(name: &[Node]) -> bool {
    is_type(name, &NAMING_TYPES)
}

/// The operand and the type, if the expression ends in a cast.
fn as_cast(expr: &[Node]) -> Option<(&[Node], &[Node])> {
    match bare(expr) {
        [operand @ .., Node::Cast(name)] => Some((operand, name)),
        [.., Node::Call(call)] if call.name == "cast" => {
            let at = call.arguments.iter().position(|node| node.is("as"))?;
            Some((&call.arguments[..at], &call.arguments[at + 1..]))
        }
        _ => None,
    }
}

fn is_table_oid(operand: &[Node]) -> bool {
    let operand = bare(operand);
    as_table_oid(&operand[operand.len().saturating_sub(1)..]).is_some()
}

/// Whether it ends in a value that names an object.
fn is_name(operand: &[Node]) -> bool {
    as_cast(operand).is_some_and(|(_, name)| is_naming_type(name))
        || matches!(bare(operand).last(), Some(Node::Call(call)) if call.name == "pg_typeof")
}

/// For an expression that has just got a cast or a call at its end.
pub(super) fn mark(expr: &mut Expr) {
    let Some((operand, name)) = as_cast(expr) else { return };
    let is_text = matches!(bare(operand).last(), Some(Node::Literal(literal))
        if !literal.is_number && !literal.text.trim_matches('\'').bytes().all(|byte| byte.is_ascii_digit()));
    let needs_home = match is_naming_type(name) {
        true => !(is_text || is_table_oid(operand) || is_name(operand)),
        false => is_type(name, &NUMBER_TYPES) && is_name(operand),
    };
    expr.extend(needs_home.then(|| Node::Operator(String::new(), Flags::HOME)));
}

/// What stands for the column `tableoid`, which may have come from another shard as a name.
pub(crate) fn table_oid(column: Node, flags: Flags) -> Node {
    let arguments = vec![column, Node::token("as"), Node::Opaque("pg_catalog.oid".into())];
    Call { text: "CAST".into(), name: TABLE_OID.into(), arguments, flags, ..Call::default() }.into_node()
}

/// The column and the flags of a [`table_oid`].
pub(crate) fn as_table_oid(expr: &[Node]) -> Option<(&[Node], Flags)> {
    match bare(expr) {
        [Node::Call(call)] if call.name == TABLE_OID && call.text == "CAST" => Some((&call.arguments[..1], call.flags)),
        _ => None,
    }
}

impl Cursor<'_> {
    /// After the column `tableoid`: what its use needs. Any shard can give it as a name.
    pub(super) fn needs_of_table_oid(&self) -> Flags {
        let is_compared = self.sees_at(0, &["=", "<>"]) && self.peek(1).is_some_and(|token| token.is_literal());
        let at = if is_compared { 2 } else { 0 };
        if self.sees_at(at, &["::", "as"]) && self.sees_at(at + 1, &["regclass"]) { Flags::NONE } else { Flags::HOME }
    }
}
