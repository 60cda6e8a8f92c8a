//! Cuts text into records and fields, and can read ahead and come back, also on a pipe.
//!
//! A quote counts only at the start of a field, and is doubled inside one. Lines end in LF, CR or both.

use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::ControlFlow;

use kintsugi_conf::{Error, Result, sqlstate};
use memchr::{memchr, memchr2_iter, memchr3};
use tempfile::SpooledTempFile;

use super::text::{READ_BYTES, Text};

const RECORD_BYTES_MAX: usize = 64 << 20;
/// Text that was read ahead goes to a temporary file beyond this.
const SPOOL_MEMORY_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Syntax {
    pub separator: u8,
    pub quote: Option<u8>,
    /// Spaces around a field are no part of it.
    pub trims: bool,
}

#[derive(Clone, Copy, Debug)]
struct Span {
    start: usize,
    end: usize,
    is_quoted: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Record {
    text: Vec<u8>,
    spans: Vec<Span>,
    /// Where it starts, from 1.
    pub line: u64,
}

impl Record {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn field(&self, index: usize) -> &[u8] {
        &self.text[self.spans[index].start..self.spans[index].end]
    }

    pub fn is_quoted(&self, index: usize) -> bool {
        self.spans[index].is_quoted
    }

    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        self.spans.iter().map(|span| &self.text[span.start..span.end])
    }

    /// How many fields it has without the empty ones at its end.
    pub fn width(&self) -> usize {
        (0..self.len()).rfind(|index| !self.field(*index).trim_ascii().is_empty()).map_or(0, |last| last + 1)
    }

    /// A row with nothing in it, or the character with which DOS ends a file. A lone `""` is a value.
    pub fn is_blank(&self) -> bool {
        self.fields().all(|field| matches!(field.trim_ascii(), b"" | b"\x1a"))
            && !(self.len() == 1 && self.is_quoted(0))
    }

    /// Whether COPY's text format needs an escape for a byte of a field.
    pub fn needs_escapes(&self, separator: u8) -> bool {
        let has = |byte| memchr(byte, &self.text).is_some();
        self.spans.iter().any(|span| span.is_quoted) || has(b'\\') || separator != b'\t' && has(b'\t')
    }

    /// Reads the record at the start of `input`. Returns its bytes and lines, or `None` if it needs more input.
    pub fn parse(&mut self, input: &[u8], is_last: bool, syntax: Syntax) -> Result<Option<(usize, u64)>> {
        self.text.clear();
        self.spans.clear();
        let stop = memchr3(b'\n', b'\r', syntax.quote.unwrap_or(b'\n'), input).unwrap_or(input.len());
        let (end, lines) = if syntax.trims || input.get(stop).is_some_and(|byte| Some(*byte) == syntax.quote) {
            let Some(end) = self.parse_with_care(input, is_last, syntax)? else { return Ok(None) };
            let ends = memchr2_iter(b'\n', b'\r', &input[..end]).filter(|at| !input[*at..].starts_with(b"\r\n"));
            (end, 1 + ends.count() as u64)
        } else {
            self.text.extend_from_slice(&input[..stop]);
            let mut start = 0;
            for field in input[..stop].split(|byte| *byte == syntax.separator) {
                self.spans.push(Span { start, end: start + field.len(), is_quoted: false });
                start += field.len() + 1;
            }
            (stop, 1)
        };
        Ok(match input[end..] {
            [] | [b'\r'] if !is_last => None,
            [] => Some((end, lines)),
            [b'\r', b'\n', ..] => Some((end + 2, lines)),
            _ => Some((end + 1, lines)),
        })
    }

    /// Returns where the record's last field ends.
    fn parse_with_care(&mut self, input: &[u8], is_last: bool, syntax: Syntax) -> Result<Option<usize>> {
        let past_spaces =
            |at: usize| at + input[at..].iter().take_while(|byte| **byte == b' ' && syntax.separator != b' ').count();
        let mut at = 0;
        loop {
            at = if syntax.trims { past_spaces(at) } else { at };
            let (start, quote) = (self.text.len(), syntax.quote.filter(|quote| input.get(at) == Some(quote)));
            if let Some(quote) = quote {
                loop {
                    let Some(length) = memchr(quote, &input[at + 1..]) else {
                        return if is_last { Err(misquoted("a quoted field is never closed")) } else { Ok(None) };
                    };
                    self.text.extend_from_slice(&input[at + 1..at + 1 + length]);
                    at += length + 2;
                    if input.get(at) != Some(&quote) {
                        break;
                    }
                    self.text.push(quote);
                }
                at = past_spaces(at);
            } else {
                let length = memchr3(syntax.separator, b'\n', b'\r', &input[at..]).unwrap_or(input.len() - at);
                let field = &input[at..at + length];
                self.text.extend_from_slice(if syntax.trims { field.trim_ascii_end() } else { field });
                at += length;
            }
            self.spans.push(Span { start, end: self.text.len(), is_quoted: quote.is_some() });
            match input.get(at) {
                None | Some(b'\n' | b'\r') => return Ok(Some(at)),
                Some(byte) if *byte == syntax.separator => at += 1,
                Some(_) => return Err(misquoted(&format!("field {} goes on after its closing quote", self.len()))),
            }
        }
    }
}

fn misquoted(message: &str) -> Error {
    Error::new(sqlstate::BAD_COPY_FILE_FORMAT, message)
        .with_hint("Double each quote inside a field, or pass --quote none if quotes are ordinary characters here.")
}

pub struct Records {
    pub text: Text,
    buffer: Vec<u8>,
    /// The next record's place in the buffer.
    at: usize,
    /// The next record's line, and so that of an error.
    pub line: u64,
    /// Text that follows the buffer, from `spool_at` on.
    spool: Option<SpooledTempFile>,
    spool_at: u64,
    is_looking_ahead: bool,
    is_last: bool,
}

impl Records {
    pub fn new(text: Text) -> Self {
        let buffer = Vec::new();
        Self { text, buffer, at: 0, line: 1, spool: None, spool_at: 0, is_looking_ahead: false, is_last: false }
    }

    /// False at the end.
    pub fn next(&mut self, syntax: Syntax, record: &mut Record) -> Result<bool> {
        loop {
            let rest = &self.buffer[self.at..];
            if rest.is_empty() && self.is_last {
                return Ok(false);
            }
            if let Some((bytes, lines)) = record.parse(rest, self.is_last, syntax)? {
                record.line = self.line;
                self.at += bytes;
                self.line += lines;
                return Ok(true);
            }
            if rest.len() > RECORD_BYTES_MAX {
                return Err(misquoted(&format!("a row is longer than {} MB", RECORD_BYTES_MAX >> 20)));
            }
            self.fill()?;
        }
    }

    /// Shows the coming records to `visit`, and leaves them unread. After an error only `line` is of use.
    pub fn look_ahead(&mut self, syntax: Syntax, mut visit: impl FnMut(&Record) -> ControlFlow<()>) -> Result<()> {
        let saved = (self.buffer[self.at..].to_vec(), self.line, self.spool_at, self.is_last);
        let mut record = Record::default();
        self.is_looking_ahead = true;
        while self.next(syntax, &mut record)? && visit(&record).is_continue() {}
        (self.buffer, self.line, self.spool_at, self.is_last) = saved;
        (self.at, self.is_looking_ahead) = (0, false);
        Ok(())
    }

    /// The coming text, at least `bytes` of it unless it ends sooner, and whether it is all there is.
    pub fn peek(&mut self, bytes: usize) -> Result<(&[u8], bool)> {
        while self.buffer.len() - self.at < bytes && !self.is_last {
            if let Err(error) = self.fill() {
                let lines =
                    memchr2_iter(b'\n', b'\r', &self.buffer).filter(|at| !self.buffer[*at..].starts_with(b"\r\n"));
                self.line += lines.count() as u64;
                return Err(error);
            }
        }
        Ok((&self.buffer[self.at..], self.is_last))
    }

    /// Passes over text that [`Records::peek`] has shown.
    pub fn skip(&mut self, bytes: usize, lines: u64) {
        self.at += bytes;
        self.line += lines;
    }

    fn fill(&mut self) -> Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.at));
        let start = self.buffer.len();
        if let Some(spool) = &mut self.spool {
            spool.seek(SeekFrom::Start(self.spool_at))?;
            self.spool_at += spool.take(READ_BYTES as u64).read_to_end(&mut self.buffer)? as u64;
            if self.buffer.len() > start {
                return Ok(());
            }
        }
        self.text.read(&mut self.buffer)?;
        self.is_last = self.buffer.len() == start;
        if self.is_looking_ahead {
            let spool = self.spool.get_or_insert_with(|| SpooledTempFile::new(SPOOL_MEMORY_BYTES));
            spool.write_all(&self.buffer[start..])?;
            self.spool_at += (self.buffer.len() - start) as u64;
        } else {
            (self.spool, self.spool_at) = (None, 0);
        }
        Ok(())
    }
}
