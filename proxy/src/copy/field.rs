//! Reads one field of a row, as PostgreSQL would hand it to the type's input function.

use std::borrow::Cow;

use kintsugi_shards::wire::Reader;

use super::dialect::{Dialect, Format};

#[derive(Debug, PartialEq, Eq)]
pub enum Field<'a> {
    Value(Cow<'a, [u8]>),
    Null,
    /// The row is too short or ends inside quotes, which its shard will report. Or the field stands for a default.
    Missing,
}

/// The field at `index`, which belongs to the column `name`.
pub fn read<'a>(dialect: &'a Dialect, row: &'a [u8], index: usize, name: &str) -> Field<'a> {
    let found = match dialect.format {
        Format::Text => read_text(dialect, row, index),
        Format::Csv => read_csv(dialect, row, index, name),
        Format::Binary => read_binary(row, index),
    };
    found.unwrap_or(Field::Missing)
}

fn read_binary(row: &[u8], index: usize) -> Option<Field<'_>> {
    let mut reader = Reader(row.get(2..)?);
    for _ in 0..index {
        reader.value().ok()?;
    }
    Some(reader.value().ok()?.map_or(Field::Null, |value| Field::Value(value.into())))
}

fn read_text<'a>(dialect: &Dialect, mut row: &'a [u8], index: usize) -> Option<Field<'a>> {
    let length = |row: &[u8]| {
        let mut at = 0;
        while row.get(at).is_some_and(|byte| *byte != dialect.delimiter) {
            // A backslash that ends the data is dropped.
            if row[at] == b'\\' && at + 1 == row.len() {
                break;
            }
            at += if row[at] == b'\\' { 2 } else { 1 };
        }
        at
    };
    for _ in 0..index {
        row = row[length(row)..].strip_prefix(&[dialect.delimiter])?;
    }
    let raw = Some(&row[..length(row)]).filter(|raw| dialect.default.as_deref() != Some(raw))?;
    Some(if raw == dialect.null { Field::Null } else { Field::Value(unescape(raw)) })
}

fn unescape(raw: &[u8]) -> Cow<'_, [u8]> {
    if !raw.contains(&b'\\') {
        return raw.into();
    }
    let (mut value, mut rest) = (Vec::with_capacity(raw.len()), raw);
    while !rest.is_empty() {
        let (byte, length) = match rest {
            [b'\\', b'0'..=b'7', ..] => number(rest, 1, 8),
            [b'\\', b'x', digit, ..] if digit.is_ascii_hexdigit() => number(rest, 2, 16),
            [b'\\', letter, ..] => {
                (b"btnvfr".iter().position(|one| one == letter).map_or(*letter, |at| 8 + at as u8), 2)
            }
            _ => (rest[0], 1),
        };
        value.push(byte);
        rest = &rest[length..];
    }
    value.into()
}

/// The byte that an escape of up to four characters spells with digits from `start` on, and the escape's length.
fn number(escape: &[u8], start: usize, radix: u32) -> (u8, usize) {
    let digits = escape.iter().take(4).skip(start).map_while(|digit| char::from(*digit).to_digit(radix));
    let (value, length) = digits.fold((0, start), |(value, length), digit| (value * radix + digit, length + 1));
    (value as u8, length)
}

fn read_csv<'a>(dialect: &'a Dialect, mut row: &'a [u8], index: usize, name: &str) -> Option<Field<'a>> {
    for _ in 0..index {
        row = row[walk_csv(dialect, row, |_| {})?..].strip_prefix(&[dialect.delimiter])?;
    }
    let raw = Some(&row[..walk_csv(dialect, row, |_| {})?]).filter(|raw| dialect.default.as_deref() != Some(raw))?;
    let names = |list: &[String]| list.iter().any(|listed| listed == name || listed == "*");
    if !raw.contains(&dialect.quote) {
        let is_null = raw == dialect.null && !names(&dialect.force_not_null);
        return Some(if is_null { Field::Null } else { Field::Value(raw.into()) });
    }
    let mut value = Vec::with_capacity(raw.len());
    walk_csv(dialect, raw, |byte| value.push(byte));
    Some(if value == dialect.null && names(&dialect.force_null) { Field::Null } else { Field::Value(value.into()) })
}

/// Hands the bytes of the first field's value to `emit`, and returns how many of the row's it took.
fn walk_csv(dialect: &Dialect, row: &[u8], mut emit: impl FnMut(u8)) -> Option<usize> {
    let (mut at, mut in_quotes) = (0, false);
    while let Some(&byte) = row.get(at).filter(|byte| in_quotes || **byte != dialect.delimiter) {
        at += 1;
        match row.get(at) {
            Some(&next) if in_quotes && byte == dialect.escape && [dialect.escape, dialect.quote].contains(&next) => {
                emit(next);
                at += 1;
            }
            _ if byte == dialect.quote => in_quotes = !in_quotes,
            _ => emit(byte),
        }
    }
    (!in_quotes).then_some(at)
}
