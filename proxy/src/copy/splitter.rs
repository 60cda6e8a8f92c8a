//! Cuts the data of a COPY FROM into rows, wherever its messages were cut, as PostgreSQL would.
//!
//! It holds one unfinished row at most, and takes time in proportion to its length. It raises only the errors that a shard
//! which sees some of the rows might miss; the rest are left to the shards.

use bytes::{Buf, BytesMut};
use kintsugi_conf::{Error, Result, sqlstate};
use memchr::{memchr2, memchr3};

use super::dialect::{Dialect, Format};

pub const BINARY_SIGNATURE: &[u8; 11] = b"PGCOPY\n\xff\r\n\0";
/// The signature, the flags and the length of the extension.
const BINARY_HEADER_BYTES: usize = 19;
/// Without a bound, each quote in a long row would start a search through all the rest of it.
const SEARCH_BYTES: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// Without the line's end.
    pub bytes: &'a [u8],
    /// The header line, or the header of the binary format.
    pub is_header: bool,
    /// False for a last line that has no end, and would read differently with one.
    pub is_terminated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum LineEnd {
    Lf,
    Cr,
    CrLf,
}

/// A record's length, and how many bytes to drop after it.
type Cut = Option<(usize, usize)>;

pub struct Splitter {
    dialect: Dialect,
    row_bytes_max: usize,
    /// As from PostgreSQL 18: CSV has no end-of-data marker, and in text it must be alone on its line.
    has_strict_marker: bool,
    buffer: BytesMut,
    /// The bytes of the record that was returned last.
    returned: usize,
    /// How far into the unfinished record the scan has come.
    scanned: usize,
    in_quotes: bool,
    after_escape: bool,
    /// That of the first line, which all others must have too.
    line_end: Option<LineEnd>,
    expects_header: bool,
    /// The end-of-data marker has been seen.
    is_done: bool,
    /// The client has sent everything.
    is_closed: bool,
}

impl Splitter {
    pub fn new(dialect: &Dialect, row_bytes_max: usize, server_major: u32) -> Self {
        Self {
            dialect: dialect.clone(),
            row_bytes_max,
            has_strict_marker: server_major >= 18,
            buffer: BytesMut::new(),
            returned: 0,
            scanned: 0,
            in_quotes: false,
            after_escape: false,
            line_end: None,
            expects_header: dialect.header || dialect.format == Format::Binary,
            is_done: false,
            is_closed: false,
        }
    }

    pub fn push(&mut self, data: &[u8]) {
        self.buffer.extend_from_slice(data);
    }

    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// The next whole record. Call it until there is none before pushing more.
    pub fn next(&mut self) -> Result<Option<Record<'_>>> {
        self.buffer.advance(std::mem::take(&mut self.returned));
        let is_binary = self.dialect.format == Format::Binary;
        let cut = match (self.is_done, is_binary) {
            (true, _) => None,
            (false, true) => self.cut_binary()?,
            (false, false) => self.cut_line()?,
        };
        let (length, dropped) = match cut {
            Some(cut) => cut,
            None if self.is_done && is_binary && !self.buffer.is_empty() => {
                return Err(malformed("received copy data after EOF marker"));
            }
            None if self.is_done => {
                self.buffer.clear();
                return Ok(None);
            }
            None if self.is_closed && !self.buffer.is_empty() => (self.buffer.len(), 0),
            None if self.buffer.len() > self.row_bytes_max => {
                let message = format!("COPY row exceeds the limit of {} bytes", self.row_bytes_max);
                return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
            }
            None => return Ok(None),
        };
        (self.returned, self.scanned, self.after_escape) = (length + dropped, 0, false);
        let is_header = std::mem::take(&mut self.expects_header);
        Ok(Some(Record { bytes: &self.buffer[..length], is_header, is_terminated: dropped > 0 }))
    }

    fn cut_binary(&mut self) -> Result<Cut> {
        let integer = |at: usize| self.buffer.get(at..)?.first_chunk().map(|bytes| i32::from_be_bytes(*bytes));
        let within = |length: usize| (length <= self.buffer.len()).then_some((length, 0));
        if self.expects_header {
            let Some(extension) = integer(BINARY_HEADER_BYTES - 4) else { return Ok(None) };
            if !self.buffer.starts_with(BINARY_SIGNATURE) {
                return Err(malformed("COPY file signature not recognized"));
            }
            let extension = usize::try_from(extension).map_err(|_| malformed("invalid COPY file header"))?;
            return Ok(within(BINARY_HEADER_BYTES + extension));
        }
        let Some(count) = self.buffer.first_chunk().map(|bytes| i16::from_be_bytes(*bytes)) else {
            // PostgreSQL takes half a field count for the end of the data.
            if self.is_closed {
                self.buffer.clear();
            }
            return Ok(None);
        };
        if count == -1 {
            self.buffer.advance(2);
            self.is_done = true;
            return Ok(None);
        }
        let mut length = 2;
        for _ in 0..count {
            length += match integer(length) {
                None => return Ok(None),
                Some(..-1) => return Err(malformed("invalid field size")),
                Some(size) => 4 + size.max(0) as usize,
            };
        }
        Ok(within(length))
    }

    fn cut_line(&mut self) -> Result<Cut> {
        let Dialect { quote, escape, format, .. } = self.dialect;
        let is_csv = format == Format::Csv;
        loop {
            let Some(skipped) = self.find_special() else {
                self.after_escape &= self.scanned == self.buffer.len();
                self.scanned = self.buffer.len();
                return Ok(None);
            };
            self.after_escape &= skipped == 0;
            self.scanned += skipped;
            let (at, byte) = (self.scanned, self.buffer[self.scanned]);
            // What these two mean depends on the next few bytes.
            if matches!(byte, b'\r' | b'\\') && self.buffer.len() < at + 4 && !self.is_closed {
                return Ok(None);
            }
            self.scanned += 1;
            if is_csv {
                let is_escape = byte == escape && escape != quote;
                self.after_escape ^= self.in_quotes && is_escape;
                self.in_quotes ^= byte == quote && !self.after_escape;
                self.after_escape &= is_escape;
            }
            match byte {
                b'\n' | b'\r' if !self.in_quotes => return self.end_line(at).map(|dropped| Some((at, dropped))),
                b'\\' if (!is_csv || at == 0 && !self.has_strict_marker) && self.is_end_marker(at)? => {
                    if at > 0 && self.has_strict_marker {
                        return Err(malformed("end-of-copy marker is not alone on its line"));
                    }
                    self.is_done = true;
                    return Ok((at > 0).then_some((at, 2)));
                }
                b'\\' if !is_csv => self.scanned = self.buffer.len().min(at + 2),
                _ => {}
            }
        }
    }

    /// How far ahead of the scan the next byte is that may end a row or change the meaning of those after it.
    fn find_special(&self) -> Option<usize> {
        let Dialect { quote, escape, format, .. } = self.dialect;
        self.buffer[self.scanned..].chunks(SEARCH_BYTES).enumerate().find_map(|(index, bytes)| {
            let found = memchr3(b'\n', b'\r', b'\\', bytes);
            let before = &bytes[..found.unwrap_or(bytes.len())];
            let quoting = if format == Format::Csv { memchr2(quote, escape, before) } else { None };
            quoting.or(found).map(|at| index * SEARCH_BYTES + at)
        })
    }

    /// The length of the line end at `at`.
    fn end_line(&mut self, at: usize) -> Result<usize> {
        let found = match (self.buffer[at], self.buffer.get(at + 1)) {
            (b'\n', _) => LineEnd::Lf,
            (_, Some(b'\n')) if self.line_end != Some(LineEnd::Cr) => LineEnd::CrLf,
            _ => LineEnd::Cr,
        };
        if *self.line_end.get_or_insert(found) != found {
            let how = if self.dialect.format == Format::Csv { "unquoted" } else { "literal" };
            let what = if found == LineEnd::Lf { "newline" } else { "carriage return" };
            return Err(malformed(format!("{how} {what} found in data")));
        }
        Ok(if found == LineEnd::CrLf { 2 } else { 1 })
    }

    /// Whether the backslash at `at` begins `\.` and a line end. In CSV, what only looks like that is data.
    fn is_end_marker(&self, at: usize) -> Result<bool> {
        let Some(rest) = self.buffer[at + 1..].strip_prefix(b".") else { return Ok(false) };
        let is_csv = self.dialect.format == Format::Csv;
        let mismatch = || Err(malformed("end-of-copy marker does not match previous newline style"));
        match (self.line_end, rest) {
            (None, [b'\n' | b'\r', ..])
            | (Some(LineEnd::Lf), [b'\n', ..])
            | (Some(LineEnd::Cr), [b'\r', ..])
            | (Some(LineEnd::CrLf), [b'\r', b'\n', ..]) => Ok(true),
            (Some(LineEnd::Lf | LineEnd::Cr), [b'\n' | b'\r', ..]) | (_, [b'\r', b'\r', ..]) => mismatch(),
            _ if is_csv => Ok(false),
            (_, [b'\n', ..]) => mismatch(),
            _ => Err(malformed("end-of-copy marker corrupt")),
        }
    }
}

fn malformed(message: impl Into<String>) -> Error {
    Error::new(sqlstate::BAD_COPY_FILE_FORMAT, message)
}
