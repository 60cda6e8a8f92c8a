//! From a row of a COPY to the partition of its key.

use kintsugi_conf::Result;
use kintsugi_planner::KeyKind;
use kintsugi_planner::catalog::Column;
use kintsugi_shards::{Commits, Partition, Shard, control};

use super::dialect::{Dialect, Format};
use super::field::{self, Field};

pub struct Key {
    name: String,
    /// Among the fields that the shards are sent.
    index: usize,
    kind: KeyKind,
    max_chars: Option<usize>,
    partitions: u16,
}

impl Key {
    pub fn new(column: &Column, kind: KeyKind, fields: &[String], partitions: u16) -> Option<Self> {
        let index = fields.iter().position(|field| *field == column.name)?;
        Some(Self { name: column.name.clone(), index, kind, max_chars: column.max_chars, partitions })
    }

    /// `None` if the row has no key that the node can read.
    pub fn partition(&self, dialect: &Dialect, row: &[u8]) -> Option<Partition> {
        let value = match field::read(dialect, row, self.index, &self.name) {
            Field::Value(value) => value,
            Field::Null => return Some(Partition::OF_NULL),
            Field::Missing => return None,
        };
        match (self.kind, dialect.format) {
            (KeyKind::Integer, Format::Binary) => Partition::of_integer_binary(&value, self.partitions),
            (KeyKind::Uuid, Format::Binary) => Some(Partition::of_bytes(&value, self.partitions)),
            (KeyKind::Text, _) => Some(Partition::of_bytes(self.as_stored(&value), self.partitions)),
            (kind, _) => Partition::of_text(kind, &value, self.partitions),
        }
    }

    /// For a row whose key the node cannot read: whether no shard can either. The client's backends are busy.
    pub async fn is_invalid(&self, shard: &Shard, dialect: &Dialect, row: &[u8]) -> Result<bool> {
        let Field::Value(value) = field::read(dialect, row, self.index, &self.name) else { return Ok(false) };
        let name = if self.kind == KeyKind::Uuid { "uuid" } else { "int8" };
        let (client, value) = (shard.control(Commits::Local).await?, String::from_utf8_lossy(&value));
        let checked = client.query_one("select not pg_input_is_valid($1, $2)", &[&value, &name]).await;
        checked.and_then(|row| row.try_get(0)).map_err(control::error)
    }

    /// Whether the row must be converted to UTF-8 before its key can be hashed.
    pub fn needs_conversion(&self, dialect: &Dialect, row: &[u8]) -> bool {
        dialect.encoding.is_some()
            && dialect.format != Format::Binary
            && self.kind == KeyKind::Text
            && (!dialect.null.is_ascii()
                || matches!(field::read(dialect, row, self.index, &self.name), Field::Value(key) if !key.is_ascii()))
    }

    /// A `varchar(n)` drops spaces beyond its length, and rejects anything else there.
    fn as_stored<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        let mut starts = (0..text.len()).filter(|at| text[*at] & 0xc0 != 0x80);
        &text[..self.max_chars.and_then(|count| starts.nth(count)).unwrap_or(text.len())]
    }
}

/// A row in UTF-8. Only PostgreSQL knows the other encodings, and the client's backends are busy.
pub async fn convert(shard: &Shard, row: &[u8], encoding: &str) -> Result<Vec<u8>> {
    let client = shard.control(Commits::Local).await?;
    let converted = client.query_one("select convert($1, $2, 'UTF8')", &[&row, &encoding]).await;
    converted.and_then(|row| row.try_get(0)).map_err(control::error)
}
