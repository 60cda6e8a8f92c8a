//! Carries rows of tables that have code of their owning roles, which a superuser's COPY would run with its own rights.
//! `shards/sql/owners.sql` says how the statements here are confined.

use kintsugi_conf::{Error, Result, quote};
use tokio_postgres::Client;

use super::{Table, run};
use crate::control::error;

/// Of rows in one INSERT. PostgreSQL needs many times that to parse it.
const STATEMENT_BYTES: usize = 256 << 10;

/// Copies the rows that pass `condition`, and says how many. `from` must be in a transaction that may write.
pub async fn copy_rows(from: &Client, to: &Client, table: &Table, condition: &str) -> Result<u64> {
    let name = table.quoted_name();
    let open = "select kintsugi.open_rows($1::text::regclass, '0', $2)::text";
    let cursor: String = from.query_one(open, &[&name, &condition]).await.map_err(error)?.get(0);
    let next = "select chunk, cardinality(chunk::text[]) from kintsugi.next_chunks($1::text::refcursor)";
    let mut rows = 0;
    while let Some(read) = from.query_opt(next, &[&cursor]).await.map_err(error)? {
        run(to, "select kintsugi.insert_chunk($1::text::regclass, $2)", &[&name, &read.get::<_, &str>(0)]).await?;
        rows += u64::from(read.get::<_, i32>(1).unsigned_abs());
    }
    Ok(rows)
}

/// Adds whole rows that are in the text format in which COPY writes them, and says how many. The names are quoted.
/// The caller turns triggers off.
pub async fn insert_copy_text(client: &Client, table: &str, columns: &[&str], rows: &[u8]) -> Result<u64> {
    let rows = str::from_utf8(rows).map_err(|_| Error::internal(format!("rows for {table} are not UTF-8")))?;
    let mut lines = rows.split_terminator('\n').peekable();
    let mut count = 0;
    while lines.peek().is_some() {
        let (mut values, mut bytes) = (Vec::new(), 0);
        while let Some(line) = lines.next_if(|_| bytes < STATEMENT_BYTES) {
            bytes += line.len() + 1;
            values.push(format!("({})", line.split('\t').map(constant).collect::<Vec<_>>().join(",")));
        }
        let insert = if columns.is_empty() {
            format!("insert into {table} select from pg_catalog.generate_series(1, {})", values.len())
        } else {
            format!("insert into {table} ({}) overriding system value values {}", columns.join(", "), values.join(","))
        };
        run(client, "select kintsugi.run_on($1::text::regclass, $2)", &[&table, &insert]).await?;
        count += values.len() as u64;
    }
    Ok(count)
}

/// A constant with no type is read by its column's input function, as COPY would read the field.
fn constant(field: &str) -> String {
    if field == "\\N" {
        return "null".to_owned();
    }
    let (mut value, mut letters) = (String::new(), field.chars());
    while let Some(letter) = letters.next() {
        value.push(match (letter, letters.clone().next()) {
            ('\\', Some(escaped)) => {
                letters.next();
                "bfnrtv".find(escaped).map_or(escaped, |index| b"\x08\x0c\n\r\t\x0b"[index].into())
            }
            _ => letter,
        });
    }
    quote::literal(&value)
}

#[cfg(test)]
mod tests {
    use super::constant;

    #[test]
    fn fields_keep_their_text() {
        assert_eq!(constant(r"\N"), "null");
        assert_eq!(constant(r"\\N"), r"E'\\N'");
        assert_eq!(constant(r"it's\ta\vb\né"), "'it''s\ta\x0bb\né'");
    }
}
