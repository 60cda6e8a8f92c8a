//! Reads pgoutput's inserts, updates and deletes. No I/O.
//!
//! A row is frozen straight from the bytes that the server sent. The library's parser, which reads all other messages,
//! gives each value a handle of its own, and a load has a hundred million values.

use kintsugi_conf::{Error, Result};
use kintsugi_shards::wire::Reader;
use serde::ser::SerializeSeq;
use serde::{Serialize, Serializer};

use crate::digest::{Change, Value, Xid};

/// Counted for each value, so that a part full of NULLs stays small once it is thawed.
const VALUE_BYTES: usize = 4;

/// A row as it was sent. It freezes as a [`crate::digest::Row`].
pub struct Tuple<'a> {
    count: u16,
    values: &'a [u8],
}

impl<'a> Tuple<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let count = reader.u16()?;
        let mut values = Values(reader.0);
        if values.by_ref().take(count.into()).count() < count.into() {
            return Err(malformed());
        }
        Ok(Self { count, values: reader.take(reader.0.len() - values.0.len())? })
    }

    fn bytes(&self) -> usize {
        self.values.len() + usize::from(self.count) * VALUE_BYTES
    }

    pub fn text(&self, column: usize) -> Option<String> {
        let Value::Text(Text(text)) = Values(self.values).nth(column)? else { return None };
        Some(String::from_utf8_lossy(text).into_owned())
    }
}

impl Serialize for Tuple<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut row = serializer.serialize_seq(Some(self.count.into()))?;
        Values(self.values).try_for_each(|value| row.serialize_element(&value))?;
        row.end()
    }
}

/// Ends at whatever is not a whole value.
struct Values<'a>(&'a [u8]);

impl<'a> Iterator for Values<'a> {
    type Item = Value<Text<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let value;
        (value, self.0) = match self.0 {
            [b'n', rest @ ..] => (Value::Null, rest),
            [b'u', rest @ ..] => (Value::Unchanged, rest),
            [b't', rest @ ..] => {
                let (length, rest) = rest.split_first_chunk()?;
                let (text, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
                (Value::Text(Text(text)), rest)
            }
            _ => return None,
        };
        Some(value)
    }
}

/// A plain slice would be serialized byte by byte.
struct Text<'a>(&'a [u8]);

impl Serialize for Text<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

pub struct RowChange<'a> {
    /// Only a streamed change has one.
    pub subtransaction: Option<Xid>,
    pub relation: u32,
    edit: Edit<'a>,
}

enum Edit<'a> {
    Insert(Tuple<'a>),
    Update(Option<Tuple<'a>>, Tuple<'a>),
    Delete(Tuple<'a>),
}

impl<'a> RowChange<'a> {
    /// `None` for a message of another kind.
    pub fn read(message: &'a [u8], is_streamed: bool) -> Result<Option<Self>> {
        let mut reader = Reader(message);
        let kind @ (b'I' | b'U' | b'D') = reader.u8()? else { return Ok(None) };
        let subtransaction = is_streamed.then(|| reader.u32().map(Xid)).transpose()?;
        let (relation, role, first) = (reader.u32()?, reader.u8()?, Tuple::read(&mut reader)?);
        // A tuple is the new row, the old key, or the whole old row.
        let edit = match (kind, role) {
            (b'I', b'N') => Edit::Insert(first),
            (b'U', b'N') => Edit::Update(None, first),
            (b'U', b'K' | b'O') if reader.u8()? == b'N' => Edit::Update(Some(first), Tuple::read(&mut reader)?),
            (b'D', b'K' | b'O') => Edit::Delete(first),
            _ => return Err(malformed()),
        };
        if reader.0.is_empty() { Ok(Some(Self { subtransaction, relation, edit })) } else { Err(malformed()) }
    }

    /// The row that it leaves.
    pub fn written(&self) -> Option<&Tuple<'a>> {
        if let Edit::Insert(new) | Edit::Update(_, new) = &self.edit { Some(new) } else { None }
    }

    pub fn bytes(&self) -> usize {
        match &self.edit {
            Edit::Insert(row) | Edit::Delete(row) => row.bytes(),
            Edit::Update(old, new) => old.as_ref().map_or(0, Tuple::bytes) + new.bytes(),
        }
    }

    /// `table` is its relation's index in the digest.
    pub fn into_change(self, table: u32) -> Change<Tuple<'a>> {
        match self.edit {
            Edit::Insert(new) => Change::Insert { table, new },
            Edit::Update(old, new) => Change::Update { table, old, new },
            Edit::Delete(old) => Change::Delete { table, old },
        }
    }
}

fn malformed() -> Error {
    Error::protocol("the server sent a malformed row change")
}

#[cfg(test)]
mod tests {
    use bytes::BufMut;
    use pg_walstream::protocol::{LogicalReplicationMessage as Message, LogicalReplicationParser, TupleData};
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::digest::Row;

    const SHAPES: [&[u8]; 6] = [b"IN", b"UN", b"UKN", b"UON", b"DK", b"DO"];
    const STREAM_START: &[u8] = b"S\0\0\0\x07\x01";

    fn message(random: &mut StdRng, shape: &[u8], is_streamed: bool) -> Vec<u8> {
        let mut message = vec![shape[0]];
        (0..=u8::from(is_streamed)).for_each(|_| message.put_u32(random.random()));
        for role in &shape[1..] {
            // Counts and lengths of one byte and of two, once frozen.
            let count = [0, 1, 5, 130][random.random_range(0..4)];
            message.put_u8(*role);
            message.put_u16(count);
            for _ in 0..count {
                let kind = b"nuttt"[random.random_range(0..5)];
                message.put_u8(kind);
                if kind == b't' {
                    let length = [0, 1, 9, 200][random.random_range(0..4)];
                    message.put_u32(length);
                    message.extend((0..length).map(|_| random.random::<u8>()));
                }
            }
        }
        message
    }

    fn row(tuple: TupleData) -> Row {
        let values = tuple.columns.into_iter().map(|column| match column {
            _ if column.is_null() => Value::Null,
            _ if column.is_unchanged() => Value::Unchanged,
            _ => Value::Text(column.into_bytes()),
        });
        values.collect()
    }

    #[test]
    fn a_change_freezes_as_the_library_reads_it() {
        let mut random = StdRng::seed_from_u64(1);
        for round in 0..600 {
            let is_streamed = random.random();
            let message = message(&mut random, SHAPES[round % SHAPES.len()], is_streamed);
            let mut parser = LogicalReplicationParser::with_protocol_version(3);
            if is_streamed {
                parser.parse_wal_message(STREAM_START).unwrap();
            }
            let parsed = parser.parse_wal_message(&message).unwrap();
            let expected = match parsed.message {
                Message::Insert { relation_id: table, tuple } => Change::Insert { table, new: row(tuple) },
                Message::Update { relation_id: table, old_tuple, new_tuple, .. } => {
                    Change::Update { table, old: old_tuple.map(row), new: row(new_tuple) }
                }
                Message::Delete { relation_id: table, old_tuple, .. } => Change::Delete { table, old: row(old_tuple) },
                other => panic!("{other:?}"),
            };
            let read = RowChange::read(&message, is_streamed).unwrap().unwrap();
            let table = read.relation;
            assert_eq!(read.subtransaction, parsed.xid.map(Xid));
            assert_eq!(postcard::to_stdvec(&read.into_change(table)), postcard::to_stdvec(&expected));
        }
    }

    #[test]
    fn a_message_of_another_length_is_an_error() {
        let mut random = StdRng::seed_from_u64(2);
        for shape in SHAPES {
            let whole = message(&mut random, shape, true);
            let longer = [&whole[..], b"n"].concat();
            for cut in (0..=longer.len()).filter(|cut| *cut != whole.len()) {
                assert!(RowChange::read(&longer[..cut], true).is_err(), "{cut} of {} bytes", whole.len());
            }
        }
    }
}
