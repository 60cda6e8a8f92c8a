//! COPY. The home shard runs it as it is unless it involves the rows of a sharded table or writes a reference table.

use kintsugi_conf::quote::identifier;
use kintsugi_conf::{Error, LOAD_TAG_DEFAULT, Result, sqlstate};

use super::draft;
use crate::catalog::{Flags, Placement, Table};
use crate::effects::SideEffect;
use crate::plan::{Action, CopyIn, CopyOptions};
use crate::scan::{Kind, literal_value};
use crate::statement::{Context, Draft, at_home};
use crate::survey::Survey;
use crate::syntax::Cursor;
use crate::write::Reach;

pub(super) fn plan(cursor: &mut Cursor, context: Context) -> Result<Draft> {
    let Context { catalog, scope, .. } = context;
    let mut survey = Survey::of(&cursor.tokens, catalog, scope)?;
    cursor.expect("copy")?;
    let mut options = CopyOptions::new();
    if cursor.eat("binary") {
        options.push(("format".into(), vec!["binary".into()]));
    }
    if cursor.sees("(") {
        if !survey.names_distributed {
            return Ok(at_home(survey));
        }
        let end = cursor.after(cursor.at);
        let query = cursor.between(cursor.at + 1, end - 1).to_owned();
        cursor.at = end;
        cursor.expect("to")?;
        read_options(cursor, scope.backslash_escapes, &mut options)?;
        cursor.expect_end()?;
        return Ok(draft(Action::CopyOut { query, options }, survey.effects));
    }
    let table = catalog.resolve_dotted(&cursor.dotted_name()?, scope);
    let mut columns = cursor.names()?;
    let is_in = cursor.eat_any(&["from", "to"]).ok_or_else(|| cursor.unexpected())? == "from";
    let reach = table.filter(|_| is_in).map(|table| Reach::of_insert(table, catalog)).unwrap_or_default();
    reach.check()?;
    survey.effects.writes |= is_in;
    survey.effects.add_if(reach.traits.has(Flags::SEQUENCE), SideEffect::DrawsFromAny);
    survey.effects.rule_out(&SideEffect::Watched);
    let is_spread = |placement| placement != Placement::Plain && (is_in || placement != Placement::Reference);
    let Some(table) = table.filter(|table| is_spread(table.placement)) else {
        let is_unseen = reach.traits.has(Flags::UNSAFE) || table.is_some_and(|table| table.policies.has(Flags::UNSAFE));
        survey.effects.add_if(is_unseen, SideEffect::Watched);
        return Ok(at_home(survey));
    };
    read_options(cursor, scope.backslash_escapes, &mut options)?;
    if columns.is_empty() {
        columns = table.columns.iter().filter(|column| !column.generated).map(|column| column.name.clone()).collect();
    }
    if !is_in {
        cursor.expect_end()?;
        if table.is_partitioned {
            return Ok(at_home(survey));
        }
        let list: Vec<String> = columns.iter().map(|column| identifier(column)).collect();
        let query = format!("SELECT {} FROM ONLY {}", list.join(", "), table.qualified_name());
        return Ok(draft(Action::CopyOut { query, options }, survey.effects));
    }
    let condition =
        if cursor.eat("where") { Some(cursor.rest().to_owned()) } else { cursor.expect_end().map(|()| None)? };
    let mut effects = survey.effects;
    effects.writes_any_partition = reach.strays();
    // Its code runs on the shards of its rows, and only its defaults on the home shard.
    effects.side_effects.retain(SideEffect::is_draw);
    let sequences = table.columns.iter().flat_map(|column| column.sequences.iter().cloned());
    effects.side_effects.extend(sequences.map(SideEffect::Draws));
    effects.add_if(reach.changes_lookups, SideEffect::ChangesLookups);
    let drawn = drawn(table, &columns);
    Ok(draft(Action::CopyIn(CopyIn { table: table.clone(), columns, drawn, options, condition }), effects))
}

fn drawn(table: &Table, given: &[String]) -> Vec<usize> {
    let key = table.key().map(|(column, _)| &column.name);
    let is_drawn = |at: &usize| {
        let column = &table.columns[*at];
        let varies = column.default_varies && column.default.as_deref() != Some(LOAD_TAG_DEFAULT);
        !column.generated && !given.contains(&column.name) && (varies || Some(&column.name) == key)
    };
    (0..table.columns.len()).filter(is_drawn).collect()
}

/// Reads the file and the options after it.
fn read_options(cursor: &mut Cursor, backslash_escapes: bool, options: &mut CopyOptions) -> Result<()> {
    if cursor.eat_any(&["stdin", "stdout"]).is_none() {
        return Err(Error::unsupported(
            "cannot copy a sharded or reference table to or from a file on the server",
            "Use STDIN or STDOUT, as psql's \\copy does.",
        ));
    }
    let value = |cursor: &mut Cursor| {
        let token = cursor.take()?;
        let text = if token.kind == Kind::String {
            string(token.text, backslash_escapes)
        } else {
            token.name().map(Into::into)
        };
        text.or_else(|| (token.kind == Kind::Number || token.is("*")).then(|| token.text.to_owned()))
            .ok_or_else(|| cursor.unexpected())
    };
    if cursor.eat_any(&["using delimiters", "delimiters"]).is_some() {
        options.push(("delimiter".into(), vec![value(cursor)?]));
    }
    cursor.eat("with");
    if cursor.sees("(") {
        let option = |cursor: &mut Cursor| {
            let name = cursor.name()?;
            let values = match () {
                () if cursor.sees_at(0, &[",", ")"]) => Vec::new(),
                () if cursor.sees("(") => cursor.parenthesized(|cursor| cursor.list(value))?,
                () => vec![value(cursor)?],
            };
            Ok((name, values))
        };
        options.extend(cursor.parenthesized(|cursor| cursor.list(option))?);
        return Ok(());
    }
    while !cursor.is_done() && !cursor.sees("where") {
        let lists = ["force quote", "force not null", "force null"];
        options.push(if let Some(format) = cursor.eat_any(&["binary", "csv"]) {
            ("format".into(), vec![format.into()])
        } else if let Some(switch) = cursor.eat_any(&["header", "freeze"]) {
            (switch.into(), Vec::new())
        } else if let Some(name) = cursor.eat_any(&lists) {
            (name.replace(' ', "_"), cursor.list(value)?)
        } else if let Some(name) = cursor.eat_any(&["delimiter", "null", "quote", "escape", "encoding"]) {
            cursor.eat("as");
            (name.into(), vec![value(cursor)?])
        } else {
            return Err(Error::new(sqlstate::SYNTAX_ERROR, "syntax error in the options of COPY"));
        });
    }
    Ok(())
}

/// A string's value. A delimiter is often one control character, written by its code.
fn string(text: &str, backslash_escapes: bool) -> Option<String> {
    literal_value(text, backslash_escapes).map(Into::into).or_else(|| {
        let code = text.strip_prefix(['e', 'E'])?.strip_prefix("'\\")?.strip_suffix('\'')?;
        let byte = code
            .strip_prefix(['x', 'u'])
            .map_or_else(|| u8::from_str_radix(code, 8), |hex| u8::from_str_radix(hex, 16));
        byte.ok().filter(u8::is_ascii).map(|byte| char::from(byte).to_string())
    })
}
