//! Schema changes. The home shard runs the client's text, less what cannot run in a transaction or would read rows.

use kintsugi_conf::{Error, Result};

use crate::catalog::Placement;
use crate::plan::SchemaChange;
use crate::scan::{Kind, Token, literal_value};
use crate::statement::Context;
use crate::syntax::Cursor;

const PERSISTENCE: [&str; 7] =
    ["global temporary", "global temp", "local temporary", "local temp", "temporary", "temp", "unlogged"];
/// A value that is added to an enum can be used at once only if no savepoint came between that and the enum's making.
const LOCK_NO_TABLE: [&str; 8] = [
    "create type",
    "create function",
    "create or replace function",
    "create role",
    "create user",
    "comment",
    "grant",
    "revoke",
];
const COMMON_OBJECTS: [&str; 12] = [
    "table",
    "index",
    "view",
    "sequence",
    "function",
    "procedure",
    "aggregate",
    "trigger",
    "policy",
    "type",
    "domain",
    "schema",
];
const CONSTRAINTS: [&str; 5] = ["constraint", "primary", "foreign", "unique", "check"];

fn verbatim(sql: &str) -> SchemaChange {
    let cursor = Cursor::new(sql, false);
    let mut made = cursor.clone();
    let is_temporary = made.eat_any(&["create or replace", "create"]).is_some()
        && made.eat_any(&PERSISTENCE).is_some_and(|persistence| persistence != "unlogged");
    let may_lock_tables = !is_temporary && !LOCK_NO_TABLE.iter().any(|start| cursor.sees(start));
    SchemaChange { sql: sql.to_owned(), may_lock_tables, is_temporary, ..SchemaChange::default() }
}

/// Whether it is a DROP TABLE of temporary tables alone.
fn drops_temporary(mut cursor: Cursor, context: Context) -> bool {
    if !cursor.eat("drop table") {
        return false;
    }
    cursor.eat("if exists");
    while cursor.name().is_ok_and(|name| context.scope.temporary.contains(&name)) {
        if !cursor.eat(",") {
            return cursor.is_done();
        }
    }
    false
}

/// A CLUSTER that names an index also marks that in the catalog, unless the table is partitioned.
pub(super) fn cluster(cursor: &Cursor, context: Context) -> Option<SchemaChange> {
    let mut name = cursor.clone();
    name.at = match cursor.find("using") {
        Some(using) => (1..using).rfind(|at| !cursor.tokens[*at].is(".") && !cursor.tokens[at - 1].is("."))?,
        None => cursor.find("on")? + 1,
    };
    let table = context.catalog.resolve_dotted(&name.dotted_name().ok()?, context.scope)?;
    (!table.is_partitioned).then(|| SchemaChange { is_untriggered: true, ..verbatim(cursor.text) })
}

pub(super) fn change(cursor: &mut Cursor, context: Context) -> Result<SchemaChange> {
    let indexed = indexed_table(cursor.clone()).and_then(|name| context.catalog.resolve_dotted(&name, context.scope));
    // The other shards would start on the client's text, before the home shard has pinned what it reads of the clock.
    let is_alike = !cursor.tokens.iter().any(|token| token.kind == Kind::String && may_name_time(token.text));
    let builds_index = is_alike && indexed.is_some_and(|table| table.placement != Placement::Plain);
    let is_untriggered = cursor.sees("reassign");
    let refers = cursor.tokens.iter().any(|token| token.is("references"));
    let unvalidated = refers.then(|| format!("{} NOT VALID", cursor.between(0, cursor.tokens.len())));
    let may_be_tried = is_alike && !builds_index && !context.scope.has_temporary_schema && is_common(cursor);
    let mut change = SchemaChange { builds_index, may_be_tried, unvalidated, is_untriggered, ..verbatim(cursor.text) };
    change.is_temporary |= drops_temporary(cursor.clone(), context);
    change.may_lock_tables &= !(cursor.sees("alter type") && cursor.find("add value").is_some());
    spare_hidden_triggers(&mut change.sql, cursor.clone(), context);
    if cursor.eat_any(&["create role", "create user", "create group", "alter role", "alter user"]).is_some() {
        let at = (cursor.at + 1..cursor.tokens.len())
            .find(|at| cursor.tokens[at - 1].is("password") && cursor.tokens[*at].kind != Kind::Word);
        if let Some(token) =
            at.map(|at| cursor.tokens[at]).filter(|token| matches!(token.kind, Kind::String | Kind::PrefixedString))
        {
            let value = literal_value(token.text, context.scope.backslash_escapes).ok_or_else(|| {
                Error::unsupported(
                    "cannot read a password that is written with numeric escapes",
                    "Write its characters as they are.",
                )
            })?;
            change.password =
                cursor.find("mapping for").is_none().then(|| (token.start..token.end(), value.into_owned()));
        }
        return Ok(change);
    }
    if cursor.eat("refresh materialized view") {
        cursor.eat("concurrently");
        let start = cursor.at;
        let is_filled = cursor.dotted_name().is_ok() && !cursor.sees("with no data");
        change.view = is_filled.then(|| cursor.between(start, cursor.at).to_owned());
        return Ok(change);
    }
    let concurrently = match cursor.eat_any(&["create index", "create unique index", "drop index"]) {
        Some(_) => Some(cursor.at),
        None => cursor.find("detach partition").map(|_| cursor.tokens.len() - 1),
    };
    if let Some(token) = concurrently.and_then(|at| cursor.tokens.get(at)).filter(|token| token.is("concurrently")) {
        change.sql.replace_range(token.start..token.end(), "");
        change.concurrent_form = Some(match cursor.tokens[0] {
            first if first.is("create") => "CREATE INDEX CONCURRENTLY",
            first if first.is("drop") => "DROP INDEX CONCURRENTLY",
            _ => "ALTER TABLE ... DETACH CONCURRENTLY",
        });
        change.is_concurrent_index = indexed.is_some();
    } else if cursor.eat("create") {
        cursor.eat("or replace");
        cursor.eat_any(&PERSISTENCE);
        if cursor.eat("table") {
            return Ok(table_as(cursor)?.unwrap_or(change));
        }
        if cursor.eat("materialized view") {
            return Ok(materialized_view(cursor).unwrap_or(change));
        }
    }
    Ok(change)
}

/// Only a superuser may turn ALL triggers on or off if some are hidden. Where those are just ours, USER means the same.
fn spare_hidden_triggers(sql: &mut String, mut cursor: Cursor, context: Context) {
    if !cursor.eat("alter table") {
        return;
    }
    cursor.eat("if exists");
    cursor.eat("only");
    let table = cursor.dotted_name().ok().and_then(|name| context.catalog.resolve_dotted(&name, context.scope));
    if table.is_some_and(|table| !table.may_have_system_triggers()) {
        let is_all =
            |words: &&[Token]| words[0].is_any(&["enable", "disable"]) && words[1].is("trigger") && words[2].is("all");
        for words in cursor.tokens.windows(3).rev().filter(is_all) {
            sql.replace_range(words[2].start..words[2].end(), "USER");
        }
    }
}

/// Whether it is one of the statements that make up most of a dump or a migration.
fn is_common(statement: &Cursor) -> bool {
    // A transaction that has touched a temporary object cannot prepare. From PostgreSQL 17, values that are added to a
    // new enum can be used at once only if no savepoint was open when it was made.
    let is_unusual = |token: &Token| {
        token.is_any(&["temp", "temporary", "enum"]) || token.text.to_ascii_lowercase().contains("pg_temp")
    };
    let mut cursor = statement.clone();
    let has = |words: &str| statement.find(words).is_some();
    let is_common = if cursor.eat("create") {
        cursor.eat("or replace");
        cursor.eat("unique");
        cursor.sees_at(0, &COMMON_OBJECTS)
    } else if cursor.sees("alter table") {
        // A new column has its default evaluated, and a new type its USING.
        let adds_column = |pair: &[Token]| pair[0].is("add") && !pair[1].is_any(&CONSTRAINTS);
        !has("type") && !cursor.tokens.windows(2).any(adds_column)
    } else if cursor.eat_any(&["alter", "drop"]).is_some() {
        cursor.sees_at(0, &COMMON_OBJECTS) && (!statement.sees("alter sequence") || has("owner to"))
    } else {
        cursor.sees_at(0, &["comment", "grant", "revoke"]) && has("on")
    };
    is_common && !has("for values") && !statement.tokens.iter().any(is_unusual)
}

fn may_name_time(literal: &str) -> bool {
    let literal = literal.to_ascii_lowercase();
    ["now", "today", "tomorrow", "yesterday"].iter().any(|word| literal.contains(word))
}

/// The table of a CREATE INDEX, or of an ALTER TABLE that only adds a primary key or a unique constraint.
fn indexed_table(mut cursor: Cursor) -> Option<Vec<String>> {
    let is_index = cursor.eat_any(&["create index", "create unique index", "alter table"])? != "alter table";
    if is_index {
        cursor.at = cursor.find("on")? + 1;
    }
    cursor.eat("only");
    let table = cursor.dotted_name().ok()?;
    if is_index {
        return Some(table);
    }
    if cursor.eat_any(&["add constraint", "add"])? == "add constraint" {
        cursor.name().ok()?;
    }
    cursor.eat_any(&["primary key", "unique"])?;
    cursor.find(",").is_none().then_some(table)
}

fn table_as(cursor: &mut Cursor) -> Result<Option<SchemaChange>> {
    cursor.eat("if not exists");
    let start = cursor.at;
    let (Ok(_), Some(at)) = (cursor.dotted_name(), cursor.find("as")) else { return Ok(None) };
    let name = cursor.between(start, cursor.at);
    cursor.at = at + 1;
    if cursor.sees("execute") {
        return Err(Error::unsupported("CREATE TABLE AS EXECUTE is not supported", "Give the query itself."));
    }
    let total = cursor.tokens.len();
    if cursor.find("with no data") == Some(total.saturating_sub(3)) {
        return Ok(None);
    }
    let end = cursor.find("with data").filter(|at| at + 2 == total).unwrap_or(total);
    Ok(Some(filled(cursor.between(0, at + 1), name, cursor.between(at + 1, end))))
}

/// The view is made empty on every shard, and then refreshed.
fn materialized_view(cursor: &mut Cursor) -> Option<SchemaChange> {
    cursor.eat("if not exists");
    let (start, total) = (cursor.at, cursor.tokens.len());
    cursor.dotted_name().ok()?;
    let name = cursor.between(start, cursor.at);
    let end = cursor.find("with data").filter(|at| at + 2 == total).unwrap_or(total);
    (cursor.find("with no data") != Some(total.saturating_sub(3))).then(|| SchemaChange {
        fill: Some(format!("REFRESH MATERIALIZED VIEW {name}")),
        view: Some(name.to_owned()),
        ..verbatim(&format!("{} WITH NO DATA", cursor.between(0, end)))
    })
}

/// The table is made empty on every shard, and then filled like any other.
fn filled(head: &str, name: &str, query: &str) -> SchemaChange {
    SchemaChange { fill: Some(fill(name, query)), ..verbatim(&format!("{head} {query} WITH NO DATA")) }
}

/// A CTE that writes must stay at the top of the statement.
fn fill(name: &str, query: &str) -> String {
    let cursor = Cursor::new(query, false);
    let main = if cursor.sees("with") { cursor.find("select") } else { None };
    match main {
        Some(at) => format!("{} INSERT INTO {name} {}", cursor.between(0, at), &query[cursor.tokens[at].start..]),
        None => format!("INSERT INTO {name} {query}"),
    }
}

/// SELECT INTO, as CREATE TABLE AS.
pub(super) fn select_into(statement: &Cursor) -> Option<SchemaChange> {
    let select = statement.find("select").filter(|_| statement.sees_at(0, &["select", "with"]))?;
    let into =
        statement.find("into").filter(|into| *into > select && !statement.tokens[into - 1].is_any(&["as", "."]))?;
    let mut cursor = statement.clone();
    cursor.at = into + 1;
    let persistence = cursor.eat_any(&PERSISTENCE).unwrap_or_default();
    cursor.eat("table");
    let start = cursor.at;
    cursor.dotted_name().ok()?;
    let name = cursor.between(start, cursor.at);
    Some(filled(
        &format!("CREATE {persistence} TABLE {name} AS"),
        name,
        &format!("{} {}", cursor.between(0, into), cursor.rest()),
    ))
}
