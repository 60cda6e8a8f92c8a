//! Statements about the session: transactions, settings, prepared statements, cursors and EXPLAIN.

use crate::plan::{Action, Control, Declare, Explain, Fetch, Isolation, Modes};
use crate::scan::{Token, literal_value};
use crate::syntax::Cursor;

/// `None` for any other statement, and for one that is malformed.
pub(super) fn read(cursor: &mut Cursor) -> Option<Action> {
    let first = cursor.take().ok()?.text.to_ascii_lowercase();
    Some(match first.as_str() {
        "begin" | "start" | "commit" | "end" | "rollback" | "abort" | "savepoint" | "release" => {
            Action::Transaction(control(cursor, &first)?)
        }
        "set" => set(cursor)?,
        "reset" => Action::Set { names: if cursor.eat("all") { Vec::new() } else { setting(cursor)? }, reset: true },
        "discard" if cursor.eat("all") => Action::DiscardAll,
        "explain" => explain(cursor)?,
        "prepare" => {
            let (name, types) = (cursor.name().ok()?, texts(cursor));
            cursor.expect("as").ok()?;
            Action::Prepare { name, types, statement: rest(cursor)? }
        }
        "execute" => Action::Execute { name: cursor.name().ok()?, arguments: texts(cursor) },
        "deallocate" => {
            let _ = cursor.peek(1).is_some() && cursor.eat("prepare");
            Action::Deallocate(name_or_all(cursor)?)
        }
        "declare" => declare(cursor)?,
        "fetch" | "move" => fetch(cursor, first == "move")?,
        "close" => Action::Close(name_or_all(cursor)?),
        _ => return None,
    })
}

fn rest(cursor: &mut Cursor) -> Option<String> {
    let rest = cursor.rest();
    cursor.at = cursor.tokens.len();
    (!rest.is_empty()).then(|| rest.to_owned())
}

fn name_or_all(cursor: &mut Cursor) -> Option<Option<String>> {
    if cursor.eat("all") { Some(None) } else { cursor.name().ok().map(Some) }
}

/// The members of the list in parentheses that comes next, if one does, as they are written.
pub(super) fn texts(cursor: &mut Cursor) -> Vec<String> {
    let (mut members, end) = (Vec::new(), cursor.after(cursor.at) - 1);
    if !cursor.eat("(") {
        return members;
    }
    let (mut start, mut brackets) = (cursor.at, 0usize);
    while cursor.at <= end {
        brackets = (brackets + usize::from(cursor.sees("["))).saturating_sub(usize::from(cursor.sees("]")));
        if cursor.at == end || (brackets == 0 && cursor.sees(",")) {
            members.push(cursor.between(start, cursor.at).to_owned());
            start = cursor.at + 1;
        }
        cursor.at = cursor.after(cursor.at);
    }
    members
}

fn control(cursor: &mut Cursor, first: &str) -> Option<Control> {
    let optional_keyword = |cursor: &mut Cursor| cursor.peek(1).is_some() && cursor.eat("savepoint");
    match first {
        "savepoint" => return Some(Control::Savepoint(cursor.name().ok()?)),
        "release" => {
            optional_keyword(cursor);
            return Some(Control::Release(cursor.name().ok()?));
        }
        "start" => {
            return cursor
                .eat("transaction")
                .then_some(())
                .and(modes(cursor))
                .map(|modes| Control::Begin { modes, tag: "START TRANSACTION" });
        }
        _ => cursor.eat_any(&["work", "transaction"]),
    };
    if first == "begin" {
        return Some(Control::Begin { modes: modes(cursor)?, tag: "BEGIN" });
    }
    if first == "rollback" && cursor.eat("to") {
        optional_keyword(cursor);
        return Some(Control::RollbackTo(cursor.name().ok()?));
    }
    let chain = cursor.eat_any(&["and chain", "and no chain"]) == Some("and chain");
    Some(if ["commit", "end"].contains(&first) { Control::Commit { chain } } else { Control::Rollback { chain } })
}

fn modes(cursor: &mut Cursor) -> Option<Modes> {
    let mut modes = Modes::default();
    while !cursor.is_done() {
        if cursor.eat("isolation level") {
            modes.isolation = Some(
                match cursor.eat_any(&["serializable", "repeatable read", "read committed", "read uncommitted"])? {
                    "serializable" => Isolation::Serializable,
                    "repeatable read" => Isolation::RepeatableRead,
                    "read committed" => Isolation::ReadCommitted,
                    _ => Isolation::ReadUncommitted,
                },
            );
        } else {
            match cursor.eat_any(&["read only", "read write", "deferrable", "not deferrable"])? {
                access @ ("read only" | "read write") => modes.read_only = Some(access == "read only"),
                other => modes.deferrable = Some(other == "deferrable"),
            }
        }
        let _ = cursor.peek(1).is_some() && cursor.eat(",");
    }
    Some(modes)
}

fn set(cursor: &mut Cursor) -> Option<Action> {
    let names_itself = cursor.sees_at(1, &["authorization", "characteristics", "=", "to", "."]);
    if !names_itself {
        cursor.eat_any(&["local", "session"]);
    }
    if cursor.eat("transaction") {
        return Some(Action::Transaction(Control::SetModes(modes(cursor)?)));
    }
    if cursor.eat("constraints") {
        return rest(cursor).map(|_| Action::Transaction(Control::SetConstraints));
    }
    let names = setting(cursor)?;
    rest(cursor).map(|_| Action::Set { names, reset: false })
}

/// The settings that the next words stand for.
fn setting(cursor: &mut Cursor) -> Option<Vec<String>> {
    let spelled: [(&str, &[&str]); 7] = [
        ("time zone", &["timezone"]),
        ("session authorization", &["session_authorization", "role"]),
        (
            "session characteristics",
            &["default_transaction_isolation", "default_transaction_read_only", "default_transaction_deferrable"],
        ),
        ("transaction isolation level", &["transaction_isolation"]),
        ("xml option", &["xmloption"]),
        ("names", &["client_encoding"]),
        ("schema", &["search_path"]),
    ];
    if !cursor.sees_at(1, &["."])
        && let Some((_, names)) = spelled.iter().find(|(words, _)| cursor.eat(words))
    {
        return Some(names.iter().map(|name| (*name).to_owned()).collect());
    }
    Some(vec![cursor.dotted_name().ok()?.join(".").to_lowercase()])
}

fn explain(cursor: &mut Cursor) -> Option<Action> {
    let start = cursor.at;
    let analyze = if cursor.sees("(") && !cursor.sees_subquery() {
        let options = texts(cursor).into_iter().map(|option| option.to_ascii_lowercase().replace(['\'', '"'], ""));
        let mut switches = options.filter_map(|option| {
            let value = option.strip_prefix("analyze").or(option.strip_prefix("analyse"))?;
            Some(!["false", "off", "0"].contains(&value.trim()))
        });
        switches.next_back().unwrap_or(false)
    } else {
        let analyze = cursor.eat_any(&["analyze", "analyse"]).is_some();
        cursor.eat("verbose");
        analyze
    };
    let names_yaml =
        |token: &Token| token.name().or_else(|| literal_value(token.text, false)).is_some_and(|word| word == "yaml");
    let is_yaml = cursor.tokens.get(start..cursor.at)?.iter().any(names_yaml);
    let options = cursor.between(start, cursor.at).to_owned();
    Some(Action::Explain(Explain { options, analyze, is_yaml, statement: rest(cursor)? }))
}

fn declare(cursor: &mut Cursor) -> Option<Action> {
    let name = cursor.name().ok()?;
    let (mut scroll, mut binary) = (false, false);
    while let Some(option) = cursor.eat_any(&["binary", "asensitive", "insensitive", "no scroll", "scroll"]) {
        scroll |= option == "scroll";
        binary |= option == "binary";
    }
    cursor.expect("cursor").ok()?;
    let hold = cursor.eat_any(&["with hold", "without hold"]) == Some("with hold");
    cursor.expect("for").ok()?;
    Some(Action::Declare(Declare {
        name,
        head: cursor.between(0, cursor.at).to_owned(),
        scroll,
        hold,
        binary,
        query: rest(cursor)?,
    }))
}

fn fetch(cursor: &mut Cursor, is_move: bool) -> Option<Action> {
    let last = cursor.tokens.len() - 1;
    let direction = cursor.tokens.get(cursor.at..last)?.iter().filter(|token| !token.is_any(&["from", "in", "+"]));
    let direction: Vec<String> = direction.map(|token| token.text.to_ascii_lowercase()).collect();
    let direction: Vec<&str> = direction.iter().map(String::as_str).collect();
    let forward = match direction.strip_prefix(&["forward"]).unwrap_or(&direction) {
        [] | ["next"] => Some(1),
        ["all"] => Some(u64::MAX),
        // A count of 0 fetches the current row again.
        [count] => count.parse().ok().filter(|count| *count > 0),
        _ => None,
    };
    cursor.at = last;
    Some(Action::Fetch(Fetch { name: cursor.name().ok()?, forward, is_move }))
}
