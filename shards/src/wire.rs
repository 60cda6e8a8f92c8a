//! Frames of PostgreSQL's protocol, in both directions. Decoders work on buffers and never panic.

use bytes::{BufMut, Bytes, BytesMut};
use kintsugi_conf::{Error, Result, sqlstate};

use crate::Encoding;

const LARGE_BYTES: usize = 1 << 20;
const HEADER_BYTES: usize = 5;

/// One whole message: its tag, its length and its body.
#[derive(Clone, Debug)]
pub struct Frame(Bytes);

impl Frame {
    /// A message whose body `fill` writes.
    pub fn new(tag: u8, fill: impl FnOnce(&mut BytesMut)) -> Self {
        let mut out = BytesMut::new();
        put(&mut out, tag, fill);
        Self(out.freeze())
    }

    /// Takes the first message off `buffer`, if all of it is there.
    pub fn decode(buffer: &mut BytesMut, max_bytes: usize) -> Result<Option<Self>> {
        let Some(&[_, a, b, c, d]) = buffer.first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        if length < 4 {
            return Err(Error::protocol("invalid message length"));
        }
        if length > max_bytes {
            let message = format!("message of {length} bytes exceeds the message size limit of {max_bytes}");
            return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
        }
        if buffer.len() <= length {
            return Ok(None);
        }
        let frame = Self(buffer.split_to(length + 1).freeze());
        if length > LARGE_BYTES && buffer.len() < length {
            // The rest would keep the frame's memory for as long as the connection stays idle.
            *buffer = BytesMut::from(&buffer[..]);
        }
        Ok(Some(frame))
    }

    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    pub fn body(&self) -> &[u8] {
        &self.0[HEADER_BYTES..]
    }

    pub fn into_body(self) -> Bytes {
        self.0.slice(HEADER_BYTES..)
    }

    /// As it travels.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader(self.body())
    }

    /// A message that is all text, in UTF-8.
    pub(crate) fn decoded(self, encoding: Encoding) -> Self {
        if encoding == Encoding::Utf8 {
            return self;
        }
        Self::new(self.tag(), |out| out.put_slice(encoding.decode_lossy(self.body()).as_bytes()))
    }

    /// The text of a CommandComplete.
    pub fn command_tag(&self) -> &str {
        self.reader().text().unwrap_or_default()
    }
}

/// The row count at the end of a command tag, or 0.
pub fn tag_count(tag: &str) -> u64 {
    tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0)
}

/// Reads the fields of a message's body.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        let (head, tail) = self.0.split_at_checked(count).ok_or_else(too_short)?;
        self.0 = tail;
        Ok(head)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| too_short())
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub fn i32(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// The bytes before the next zero byte.
    pub fn string(&mut self) -> Result<&'a [u8]> {
        let end = std::ffi::CStr::from_bytes_until_nul(self.0).map_err(|_| too_short())?.count_bytes();
        Ok(&self.take(end + 1)?[..end])
    }

    /// The same, if they are UTF-8.
    pub fn text(&mut self) -> Result<&'a str> {
        std::str::from_utf8(self.string()?).map_err(|_| {
            Error::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\"")
        })
    }

    /// A value after its length, as in a DataRow or a Bind; `None` is NULL.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>> {
        match self.i32()? {
            -1 => Ok(None),
            length => self.take(usize::try_from(length).map_err(|_| too_short())?).map(Some),
        }
    }

    /// A count, and then that many items.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}

#[cold]
fn too_short() -> Error {
    Error::protocol("insufficient data left in message")
}

/// Appends a message whose body `fill` writes.
pub fn put(out: &mut BytesMut, tag: u8, fill: impl FnOnce(&mut BytesMut)) {
    out.put_u8(tag);
    let start = out.len();
    out.put_u32(0);
    fill(out);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

/// Appends a DataRow of `count` values, each of which has its length before it already.
#[inline]
pub fn put_row(out: &mut BytesMut, count: u16, values: &[u8]) {
    let ([a, b, c, d], [e, f]) = ((4 + 2 + values.len() as u32).to_be_bytes(), count.to_be_bytes());
    out.extend_from_slice(&[b'D', a, b, c, d, e, f]);
    out.extend_from_slice(values);
}

pub fn put_text(out: &mut BytesMut, text: &str) {
    out.put_slice(text.as_bytes());
    out.put_u8(0);
}

pub fn put_value(out: &mut BytesMut, value: Option<&[u8]>) {
    out.put_i32(value.map_or(-1, |bytes| bytes.len() as i32));
    out.put_slice(value.unwrap_or_default());
}

/// A count, and then those numbers: format codes, for one.
pub fn put_u16s(out: &mut BytesMut, numbers: &[u16]) {
    out.put_u16(numbers.len() as u16);
    numbers.iter().for_each(|number| out.put_u16(*number));
}

/// A Bind message, but for its values. The default is of the unnamed portal and statement, all in text.
#[derive(Clone, Copy, Default)]
pub struct Bind<'a> {
    pub portal: &'a str,
    pub statement: &'a str,
    /// Of the values, and of the result's columns: see [`format_of`].
    pub formats: &'a [u16],
    pub result_formats: &'a [u16],
}

impl Bind<'_> {
    /// Appends it with no values.
    pub fn put(self, out: &mut BytesMut) {
        self.put_with::<&[u8]>(out, &[], |_, _| {});
    }

    /// Appends it, and lets `edit` change the bytes of each value in place, given its index.
    pub fn put_with<V: AsRef<[u8]>>(
        self,
        out: &mut BytesMut,
        values: &[Option<V>],
        mut edit: impl FnMut(usize, &mut [u8]),
    ) {
        self.put_head(out, values.len(), values.iter().flatten().map(|value| value.as_ref().len()).sum());
        for (index, value) in values.iter().enumerate() {
            let start = out.len() + 4;
            put_value(out, value.as_ref().map(AsRef::as_ref));
            edit(index, &mut out[start..]);
        }
        self.put_tail(out);
    }

    /// What its length field says, with `count` values of `value_bytes` in all.
    pub fn length(self, count: usize, value_bytes: usize) -> usize {
        let names = self.portal.len() + 1 + self.statement.len() + 1;
        let formats = 2 + 2 * self.formats.len() + 2 + 2 * self.result_formats.len();
        4 + names + formats + 2 + 4 * count + value_bytes
    }

    /// Appends what comes before the values, for a caller that sends those piece by piece.
    pub fn put_head(self, out: &mut BytesMut, count: usize, value_bytes: usize) {
        out.put_u8(b'B');
        out.put_u32(self.length(count, value_bytes) as u32);
        put_text(out, self.portal);
        put_text(out, self.statement);
        put_u16s(out, self.formats);
        out.put_u16(count as u16);
    }

    /// Appends what comes after them.
    pub fn put_tail(self, out: &mut BytesMut) {
        put_u16s(out, self.result_formats);
    }
}

/// One column of a RowDescription.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    /// In the client's encoding.
    pub name: Vec<u8>,
    pub table: u32,
    pub attribute: u16,
    pub type_oid: u32,
    pub size: u16,
    pub modifier: i32,
}

impl Field {
    pub fn read_all(description: &Frame) -> Result<Vec<Self>> {
        description.reader().list(|reader| {
            let (name, table, attribute) = (reader.string()?.to_vec(), reader.u32()?, reader.u16()?);
            let (type_oid, size, modifier, _format) = (reader.u32()?, reader.u16()?, reader.i32()?, reader.u16()?);
            Ok(Self { name, table, attribute, type_oid, size, modifier })
        })
    }

    /// A RowDescription. `formats` are as in a Bind.
    pub fn describe(fields: &[Self], formats: &[u16]) -> Frame {
        Frame::new(b'T', |out| {
            out.put_u16(fields.len() as u16);
            for (index, field) in fields.iter().enumerate() {
                out.put_slice(&field.name);
                out.put_u8(0);
                out.put_u32(field.table);
                out.put_u16(field.attribute);
                out.put_u32(field.type_oid);
                out.put_u16(field.size);
                out.put_i32(field.modifier);
                out.put_u16(format_of(formats, index));
            }
        })
    }
}

pub const TEXT: u16 = 0;
pub const BINARY: u16 = 1;

/// A Bind gives no format code, one for all values, or one each.
pub fn format_of(formats: &[u16], index: usize) -> u16 {
    match formats {
        [only] => *only,
        _ => formats.get(index).copied().unwrap_or(TEXT),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_survives_any_cut() {
        let mut whole = BytesMut::new();
        put(&mut whole, b'C', |out| put_text(out, "INSERT 0 12"));
        for cut in 0..whole.len() {
            let mut buffer = BytesMut::from(&whole[..cut]);
            assert!(Frame::decode(&mut buffer, 100).unwrap().is_none());
            buffer.extend_from_slice(&whole[cut..]);
            assert_eq!(tag_count(Frame::decode(&mut buffer, 100).unwrap().unwrap().command_tag()), 12);
        }
    }

    #[test]
    fn a_bind_has_the_length_that_it_states() {
        let mut out = BytesMut::new();
        let bind = Bind { portal: "p", statement: "st", formats: &[BINARY], result_formats: &[TEXT, BINARY] };
        bind.put_with(&mut out, &[Some("ab"), None, Some("c")], |index, bytes| bytes.fill(b'0' + index as u8));
        let body = b"p\0st\0\0\x01\0\x01\0\x03\0\0\0\x0200\xff\xff\xff\xff\0\0\0\x012\0\x02\0\0\0\x01";
        assert_eq!(Frame::decode(&mut out, 100).unwrap().unwrap().body(), body);
        assert!(out.is_empty());
    }

    #[test]
    fn bad_lengths_are_errors() {
        let decode = |bytes: &[u8]| Frame::decode(&mut bytes.into(), 100).unwrap_err().code().to_owned();
        assert_eq!(decode(b"Q\0\0\0\x03"), sqlstate::PROTOCOL_VIOLATION);
        assert_eq!(decode(b"Q\xff\xff\xff\xff"), sqlstate::PROGRAM_LIMIT_EXCEEDED);
        assert!(Reader(b"\xff\xff\xff\xfe").value().is_err());
    }
}
