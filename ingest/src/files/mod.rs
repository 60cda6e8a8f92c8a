//! Reads files as people save them, and writes their rows in the text format of COPY.
//!
//! What a file does not settle is never guessed in silence: it is an error that names the flag, or a note. Values
//! are only respelled here, and PostgreSQL judges them. Memory does not grow with a file, even if it is a pipe.

mod dates;
mod layout;
mod numbers;
mod overrides;
mod records;
mod remarks;
mod spelling;
#[cfg(test)]
mod tests;
mod text;

use std::ops::ControlFlow;

use kintsugi_conf::{Error, sqlstate};
use serde::{Deserialize, Serialize};

use self::layout::Layout;
pub use self::overrides::Overrides;
use self::records::{Record, Records};
use self::remarks::Sieve;
use self::spelling::{Reading, Spelling};
pub use self::text::Input;
use self::text::Text;

/// How far to look for a number that says otherwise, before `1.234` is taken as it usually is.
const USUAL_DECIMAL_LINES: u64 = 100_000;
/// What programs write for a missing number or date.
const NULL_WORDS: [&str; 5] = ["null", "na", "n/a", "#n/a", "none"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: Kind,
}

/// As much of a column's type as matters to spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Text,
    Integer,
    Number,
    /// With or without a time.
    Date,
    #[serde(other)]
    Other,
}

/// An error, and where in a file it is.
#[derive(Debug)]
pub struct Flaw {
    pub line: Option<u64>,
    pub column: Option<String>,
    pub error: Error,
}

impl Flaw {
    fn at(line: u64, error: Error) -> Self {
        Self { line: Some(line), column: None, error }
    }

    pub fn in_file(self, name: &str) -> Error {
        let line = self.line.map(|line| format!(", line {line}")).unwrap_or_default();
        let column = self.column.map(|column| format!(", column {column}")).unwrap_or_default();
        let message = format!("{name}{line}{column}: {}", self.error.message());
        self.error.with(b'M', message)
    }
}

pub struct Reader {
    records: Records,
    record: Record,
    layout: Layout,
    /// The columns that the file has, in the table's order, each with its field.
    fields: Vec<(Column, usize)>,
    spelling: Spelling,
    sieve: Sieve,
    nulls: Vec<String>,
    has_null_words: bool,
    repeated_headers: u64,
}

impl Reader {
    pub fn open(input: Input, table: &[Column], overrides: &Overrides) -> Result<Self, Flaw> {
        let text = Text::open(input, overrides.encoding).map_err(|error| Flaw { line: None, column: None, error })?;
        let mut records = Records::new(text);
        let layout = Layout::detect(&mut records, table, overrides)?;
        let field_of = |index| layout.columns.iter().position(|column| *column == Some(index));
        let fields = table.iter().enumerate().filter_map(|(index, column)| Some((column.clone(), field_of(index)?)));
        let fits = |(field, column): (&[u8], &Option<usize>)| {
            field.is_empty() || column.is_none_or(|at| table[at].kind == Kind::Text)
        };
        // In any other column a unit is a bad value, and is reported as that.
        let units = layout
            .units
            .as_ref()
            .filter(|units| overrides.remarks.is_some() || units.fields().zip(&layout.columns).all(fits));
        Ok(Self {
            records,
            record: Record::default(),
            fields: fields.collect(),
            sieve: Sieve::new(overrides.remarks, layout.width, units.map(|units| units.line)),
            layout,
            spelling: Spelling::new(overrides),
            nulls: overrides.null.clone(),
            has_null_words: false,
            repeated_headers: 0,
        })
    }

    /// Those of the rows that it writes.
    pub fn columns(&self) -> Vec<String> {
        self.fields.iter().map(|(column, _)| column.name.clone()).collect()
    }

    pub fn has_header(&self) -> bool {
        self.layout.header.is_some()
    }

    /// What it has detected so far.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = [&self.records.text.notes[..], &self.layout.notes, &self.spelling.notes()].concat();
        notes.extend(self.sieve.note());
        notes.extend(self.has_null_words.then(|| "NULL for words such as NA among numbers and dates".to_owned()));
        notes.extend((self.repeated_headers > 0).then(|| format!("{} more headers skipped", self.repeated_headers)));
        notes
    }

    /// Appends one row, and returns the line on which it starts.
    pub fn next_row(&mut self, out: &mut Vec<u8>) -> Result<Option<u64>, Flaw> {
        let (mut record, mut follows_blank) = (std::mem::take(&mut self.record), false);
        loop {
            let found = self.records.next(self.layout.syntax, &mut record);
            if !found.map_err(|error| Flaw::at(self.records.line, error))? {
                return Ok(None);
            }
            if self.is_header(&record) {
                self.repeated_headers += 1;
            } else if record.is_blank() {
                follows_blank = true;
            } else if self.sieve.passes(&record, follows_blank)? {
                break;
            }
        }
        self.check_width(&record)?;
        let needs_escapes = record.needs_escapes(self.layout.syntax.separator);
        for index in 0..self.fields.len() {
            let (kind, field) = (self.fields[index].0.kind, self.fields[index].1);
            let text = if kind == Kind::Text { record.field(field) } else { record.field(field).trim_ascii() };
            if self.is_null(kind, text, record.is_quoted(field)) {
                out.extend_from_slice(b"\\N");
            } else if !self.spelling.is_plain(kind, text) {
                self.respell(index, &record, out)?;
            } else if needs_escapes {
                escape(text, self.layout.has_escapes, out);
            } else {
                out.extend_from_slice(text);
            }
            out.push(if index + 1 < self.fields.len() { b'\t' } else { b'\n' });
        }
        self.record = record;
        Ok(Some(self.record.line))
    }

    /// Files that were joined have their header again, and perhaps their byte-order mark.
    fn is_header(&self, record: &Record) -> bool {
        self.layout.header.as_ref().filter(|header| header.width() > 1).is_some_and(|header| {
            let first = record.field(0);
            first.strip_prefix("\u{feff}".as_bytes()).unwrap_or(first) == header.field(0)
                && record.fields().skip(1).eq(header.fields().skip(1))
        })
    }

    fn check_width(&self, record: &Record) -> Result<(), Flaw> {
        let Layout { width, unnamed, .. } = &self.layout;
        let malformed = |message: String| Error::new(sqlstate::BAD_COPY_FILE_FORMAT, message);
        if record.len() < *width || record.len() > *width && record.width() > *width {
            let missing = self.fields.iter().filter(|(_, field)| *field >= record.len()).min_by_key(|(_, field)| field);
            let hint = if self.has_header() {
                "Quote the fields that hold the separator."
            } else {
                "If the file is sound, pass --separator, --skip or --columns."
            };
            let error = malformed(format!("expected {width} fields and found {}", record.len())).with_hint(hint);
            let column = missing.map_or_else(|| (width + 1).to_string(), |(column, _)| format!("\"{}\"", column.name));
            return Err(Flaw { line: Some(record.line), column: Some(column), error });
        }
        if let Some(field) = unnamed.iter().find(|field| !record.field(**field).trim_ascii().is_empty()) {
            let error = malformed("the header has no name for this field".to_owned()).with_hint(layout::NAME_THEM);
            return Err(Flaw { line: Some(record.line), column: Some((field + 1).to_string()), error });
        }
        Ok(())
    }

    fn is_null(&self, kind: Kind, text: &[u8], is_quoted: bool) -> bool {
        let is_bare = kind != Kind::Text || !is_quoted;
        match text {
            _ if is_bare && self.nulls.iter().any(|null| text == null.as_bytes()) => true,
            b"\\N" => kind != Kind::Text || self.layout.has_escapes,
            // Where NULL has a spelling of its own, an empty text is a value.
            b"" => kind != Kind::Text || is_bare && self.nulls.is_empty() && !self.layout.has_escapes,
            _ => false,
        }
    }

    fn respell(&mut self, index: usize, record: &Record, out: &mut Vec<u8>) -> Result<(), Flaw> {
        let (kind, field) = (self.fields[index].0.kind, self.fields[index].1);
        let text = String::from_utf8_lossy(record.field(field));
        let text = text.trim();
        if text.is_empty() || self.nulls.is_empty() && NULL_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text)) {
            self.has_null_words |= !text.is_empty();
            out.extend_from_slice(b"\\N");
            return Ok(());
        }
        let mut reading = self.spelling.read(kind, text, record.line);
        if let Ok(Reading::InDoubt(_)) = reading {
            self.seek_evidence(kind, text, record)?;
            reading = self.spelling.read(kind, text, record.line);
        }
        if let Ok(Reading::InDoubt(_)) = reading {
            self.spelling.follow_custom(kind, text, self.layout.syntax.separator);
            reading = self.spelling.read(kind, text, record.line);
        }
        match reading {
            Ok(Reading::Certain(text)) => {
                escape(text.as_bytes(), false, out);
                Ok(())
            }
            Ok(Reading::InDoubt(error)) | Err(error) => {
                Err(Flaw { line: Some(record.line), column: Some(format!("\"{}\"", self.fields[index].0.name)), error })
            }
        }
    }

    /// Reads on from `record` until some value settles how `text` is to be read.
    fn seek_evidence(&mut self, kind: Kind, text: &str, record: &Record) -> Result<(), Flaw> {
        let Self { records, layout, fields, spelling, .. } = self;
        let is_usual = Spelling::usual_decimal(kind, text, layout.syntax.separator).is_some();
        let last_line = if is_usual { record.line + USUAL_DECIMAL_LINES } else { u64::MAX };
        let mut visit = |record: &Record| {
            let fits = (record.width()..=record.len()).contains(&layout.width);
            for (column, field) in fields.iter().filter(|_| fits) {
                let value = record.field(*field).trim_ascii();
                if !spelling.is_plain(column.kind, value) {
                    // A bad value is reported when its turn comes.
                    let _ = spelling.read(column.kind, String::from_utf8_lossy(value).trim(), record.line);
                }
            }
            let is_done = spelling.is_settled(kind) || record.line > last_line;
            if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        if visit(record).is_break() {
            return Ok(());
        }
        records.look_ahead(layout.syntax, visit).map_err(|error| Flaw::at(records.line, error))
    }
}

/// `is_escaped`: its backslashes are escapes already, but none may end the field or the data.
fn escape(text: &[u8], is_escaped: bool, out: &mut Vec<u8>) {
    let mut rest = text;
    while let [byte, after @ ..] = rest {
        rest = after;
        match (byte, after) {
            (b'\\', [next, after @ ..]) if is_escaped && !b".\t\n\r".contains(next) => {
                out.extend_from_slice(&[b'\\', *next]);
                rest = after;
            }
            (b'\\', _) => out.extend_from_slice(b"\\\\"),
            (b'\t', _) => out.extend_from_slice(b"\\t"),
            (b'\n', _) => out.extend_from_slice(b"\\n"),
            (b'\r', _) => out.extend_from_slice(b"\\r"),
            _ => out.push(*byte),
        }
    }
}
