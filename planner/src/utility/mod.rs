//! Tells a statement's kind from its first words, and reads what the node needs of those that are no queries.
//!
//! Whatever is not understood here goes to the home shard, so that a mistake gets PostgreSQL's own error.

mod copy;
mod schema;
mod session;

use kintsugi_conf::{Error, Result};

use crate::catalog::Flags;
use crate::effects::{Effects, SideEffect};
use crate::plan::Action;
use crate::scan::{Kind, Token, literal_value, scan};
use crate::statement::{self, Context, Draft};
use crate::survey::Survey;
use crate::syntax::Cursor;

/// What cannot be the same on every shard or cannot be logged, by its first words.
const REFUSED: [(&[&str], &str); 6] = [
    (&["create database", "drop database"], "A cluster has one database. Use a schema."),
    (&["create tablespace", "drop tablespace", "alter tablespace"], "Add a shard for more room."),
    (
        &["create subscription", "alter subscription", "drop subscription"],
        "Load the rows through the node, with COPY or INSERT.",
    ),
    (&["alter system"], "Use ALTER DATABASE ... SET or ALTER ROLE ... SET."),
    (&["commit prepared", "rollback prepared"], "The node runs two-phase commit itself. Use COMMIT."),
    (&["set transaction snapshot"], "A snapshot belongs to one shard. Use one REPEATABLE READ transaction."),
];

/// Whether a statement that begins so has a plan that serves all values of its literals.
pub(crate) fn is_cacheable(first: &Token) -> bool {
    first.is_any(&QUERIES)
        || first.is_any(&["begin", "start", "commit", "end", "rollback", "savepoint", "release", "show"])
}

const QUERIES: [&str; 10] = ["select", "insert", "update", "delete", "with", "values", "table", "merge", "(", "call"];

pub(crate) fn plan(cursor: &mut Cursor, context: Context) -> Result<Draft> {
    let Some(first) = cursor.peek(0) else { return Ok(draft(Action::Empty, Effects::default())) };
    for (phrases, hint) in REFUSED {
        if let Some(phrase) = phrases.iter().find(|phrase| cursor.sees(phrase)) {
            return Err(Error::unsupported(format!("{} is not supported", phrase.to_uppercase()), hint));
        }
    }
    if cursor.sees("prepare transaction") && cursor.kind(2) == Some(Kind::String) {
        return Err(Error::unsupported("PREPARE TRANSACTION is not supported", REFUSED[4].1));
    }
    if let Some(change) = schema::select_into(cursor) {
        return Ok(draft(Action::SchemaChange(change), Effects::default()));
    }
    if first.is_any(&QUERIES) {
        return statement::plan(cursor, context);
    }
    if let Some(action) = session::read(cursor).filter(|_| cursor.is_done()) {
        return Ok(draft(action, Effects::default()));
    }
    cursor.at = 0;
    let action = match first.text.to_ascii_lowercase().as_str() {
        "copy" => return copy::plan(cursor, context),
        "do" => return code(cursor, context),
        "truncate" => return lock(cursor, context, Action::Truncate),
        "lock" => return lock(cursor, context, Action::Lock),
        "analyze" | "analyse" => Action::Maintenance { blocks_readers: false, is_concurrent: false },
        "vacuum" => Action::Maintenance {
            blocks_readers: cursor.tokens.iter().filter_map(Token::name).any(|name| name == "full"),
            is_concurrent: false,
        },
        "cluster" => schema::cluster(cursor, context)
            .map_or(Action::Maintenance { blocks_readers: true, is_concurrent: false }, Action::SchemaChange),
        "reindex" | "checkpoint" => Action::Maintenance {
            blocks_readers: true,
            is_concurrent: cursor.tokens.iter().any(|token| token.is("concurrently")),
        },
        "create" | "alter" | "drop" | "grant" | "revoke" | "comment" | "security" | "reassign" | "refresh"
        | "import" => Action::SchemaChange(schema::change(cursor, context)?),
        _ => {
            let survey = Survey::of(&cursor.tokens, context.catalog, context.scope)?;
            // EXPLAIN, DECLARE and the like would run their query on the home shard's part alone.
            if survey.names_distributed && !first.is_any(&["show", "listen", "unlisten", "notify"]) {
                return Err(cursor.unexpected());
            }
            let mut draft = statement::at_home(survey);
            draft.effects.rule_out(&SideEffect::Watched);
            return Ok(draft);
        }
    };
    Ok(draft(action, Effects::default()))
}

fn draft(action: Action, effects: Effects) -> Draft {
    Draft { action, effects, pinned: Default::default() }
}

fn lock(cursor: &Cursor, context: Context, action: Action) -> Result<Draft> {
    let mut survey = Survey::of(&cursor.tokens, context.catalog, context.scope)?;
    // Temporary tables are on the home shard alone.
    let is_temporary = |token: &Token| {
        token.name().is_some_and(|name| name == "pg_temp" || context.scope.temporary.iter().any(|own| *own == name))
    };
    if cursor.tokens.iter().any(is_temporary) {
        if survey.names_distributed {
            return Err(Error::unsupported(
                "cannot name temporary and distributed tables together here",
                "Use two statements.",
            ));
        }
        survey.effects.writes = true;
        return Ok(statement::at_home(survey));
    }
    Ok(draft(action, survey.effects))
}

/// A DO block.
fn code(cursor: &Cursor, context: Context) -> Result<Draft> {
    let strings = cursor.tokens.iter().filter(|token| token.kind == Kind::String);
    let body = strings.filter(|token| !token.is("'plpgsql'")).max_by_key(|token| token.text.len());
    let body = body.and_then(|token| literal_value(token.text, context.scope.backslash_escapes));
    let tokens: Vec<Token> = scan(body.as_deref().unwrap_or("execute"), false).collect();
    let mut survey = Survey::of(&tokens, context.catalog, context.scope)?;
    let is_unread = cursor
        .find("language")
        .is_some_and(|at| !cursor.tokens.get(at + 1).is_some_and(|name| name.is_any(&["plpgsql", "'plpgsql'"])));
    survey.effects.add_if(is_unread, SideEffect::Watched);
    survey.effects.writes |= is_unread;
    survey.effects.add_if(is_unread || survey.traits.has(Flags::DYNAMIC), SideEffect::DrawsFromAny);
    Ok(statement::at_home(survey))
}
