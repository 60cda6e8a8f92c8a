//! Finds a file's separator, its header and the column of each field, by holding its first lines against the table.

use kintsugi_conf::{Error, sqlstate};
use unicode_normalization::UnicodeNormalization;

use super::overrides::{Choice, Overrides};
use super::records::{Record, Records, Syntax};
use super::remarks::are_units;
use super::{Column, Flaw, Kind};

const SAMPLE_BYTES: usize = 64 << 10;
/// A header is looked for among this many records.
const SAMPLE_RECORDS: usize = 100;
const SEPARATORS: [u8; 4] = *b",;\t|";

pub struct Layout {
    pub syntax: Syntax,
    pub has_escapes: bool,
    /// For each field, its column's index in the table.
    pub columns: Vec<Option<usize>>,
    /// The fields that a row must have. Any after them must be empty.
    pub width: usize,
    /// Fields that have no name in the header, and must be empty too.
    pub unnamed: Vec<usize>,
    pub header: Option<Record>,
    /// The first line under the header, if it seems to give units.
    pub units: Option<Record>,
    pub notes: Vec<String>,
}

/// The first records that are not blank under one syntax, each with the bytes and lines up to its end.
struct Sample {
    syntax: Syntax,
    records: Vec<(Record, usize, u64)>,
}

impl Sample {
    fn new(text: &[u8], is_all: bool, first_line: u64, syntax: Syntax) -> Self {
        let (mut records, mut bytes, mut lines) = (Vec::new(), 0, 0);
        while records.len() < SAMPLE_RECORDS && bytes < text.len() {
            let (mut record, rest) = (Record::default(), &text[bytes..]);
            // A title need not keep the rules for quotes. A row that breaks them is reported when it is read.
            let parsed = record.parse(rest, is_all, syntax);
            let parsed = parsed.or_else(|_| record.parse(rest, is_all, Syntax { quote: None, ..syntax }));
            let Ok(Some(taken)) = parsed else { break };
            record.line = first_line + lines;
            (bytes, lines) = (bytes + taken.0, lines + taken.1);
            if !record.is_blank() {
                records.push((record, bytes, lines));
            }
        }
        Self { syntax, records }
    }

    /// The first of the records that name the most columns, if that is more than half of its fields or at least two.
    /// Where extra columns are expected, one will do in the first record.
    fn header(&self, table: &[Column], overrides: &Overrides) -> Option<(usize, usize)> {
        let named = |index: usize, record: &Record| {
            let count = record.fields().filter(|field| find_column(table, field).is_some()).count();
            let is_expected = index == 0 && overrides.ignore_extra_columns;
            if count >= 2 || count * 2 > filled(record) || is_expected { count } else { 0 }
        };
        let counts = self.records.iter().enumerate().map(|(index, (record, ..))| (index, named(index, record)));
        counts.rev().max_by_key(|(_, count)| *count).filter(|(_, count)| *count > 0)
    }

    fn units(&self, index: usize) -> Option<Record> {
        let rows = Vec::from_iter(self.records[index..].iter().map(|(record, ..)| record));
        rows.split_first().filter(|(first, later)| are_units(first, later)).map(|(first, _)| (*first).clone())
    }

    fn fitting(&self, width: usize) -> usize {
        self.records.iter().filter(|(record, ..)| (record.width()..=record.len()).contains(&width)).count()
    }
}

impl Layout {
    /// Leaves `records` at the first row.
    pub fn detect(records: &mut Records, table: &[Column], overrides: &Overrides) -> Result<Self, Flaw> {
        let mut separator = overrides.separator;
        let at_line = |records: &Records, error| Flaw::at(records.line, error);
        for _ in 0..overrides.skip.unwrap_or(0) {
            let whole_lines = Syntax { separator: b'\n', quote: None, trims: false };
            if !records.next(whole_lines, &mut Record::default()).map_err(|error| at_line(records, error))? {
                break;
            }
        }
        if let Err(error) = records.peek(SAMPLE_BYTES) {
            return Err(at_line(records, error));
        }
        // Excel's way to name the separator.
        if let Ok(([b's', b'e', b'p', b'=', named, rest @ ..], _)) = records.peek(0)
            && let [b'\r' | b'\n', ..] = rest
        {
            separator = separator.or(Some(*named));
            let bytes = if rest.starts_with(b"\r\n") { 7 } else { 6 };
            records.skip(bytes, 1);
        }
        let first_line = records.line;
        let (text, is_all) = records.peek(0).map_err(|error| Flaw::at(first_line, error))?;
        let (layout, bytes, lines) = Self::of_text(text, is_all, first_line, separator, table, overrides)?;
        records.skip(bytes, lines);
        Ok(layout)
    }

    /// Also returns the bytes and lines before the first row.
    fn of_text(
        text: &[u8],
        is_all: bool,
        first_line: u64,
        separator: Option<u8>,
        table: &[Column],
        overrides: &Overrides,
    ) -> Result<(Self, usize, u64), Flaw> {
        let quote = overrides.quote.map_or(Some(b'"'), |quote| quote.0);
        let sample_of = |syntax| Sample::new(text, is_all, first_line, syntax);
        let separators = SEPARATORS.iter().filter(|_| separator.is_none()).chain(&separator);
        let samples = separators.map(|&separator| sample_of(Syntax { separator, quote, trims: false })).collect();
        let width = overrides.columns.as_ref().map_or(table.len(), Vec::len);
        let mut sample = choose(samples, table, width, overrides).map_err(|error| Flaw::at(first_line, error))?;
        let is_spaced = |(record, ..): &(Record, usize, u64)| {
            record.width() > 1 && record.fields().take(record.width()).skip(1).all(|field| field.starts_with(b" "))
        };
        let header_is_spaced =
            sample.header(table, overrides).is_some_and(|(index, _)| is_spaced(&sample.records[index]));
        if overrides.trim.map_or(header_is_spaced, |trim| trim == Choice::Yes) {
            sample = sample_of(Syntax { trims: true, ..sample.syntax });
        }
        let has_null_marks = sample.syntax.separator == b'\t'
            && sample.records.iter().any(|(record, ..)| record.fields().any(|field| field == b"\\N"));
        let has_escapes = overrides.escapes.map_or(has_null_marks, |escapes| escapes == Choice::Yes);
        let header = find_header(&sample, table, overrides)?;
        let mut layout = Self {
            syntax: Syntax { quote: quote.filter(|_| !has_escapes || overrides.quote.is_some()), ..sample.syntax },
            has_escapes,
            columns: (0..table.len()).map(Some).collect(),
            width,
            unnamed: Vec::new(),
            header: header.map(|index| sample.records[index].0.clone()),
            units: header.and_then(|index| sample.units(index + 1)),
            notes: Vec::new(),
        };
        layout
            .match_columns(table, overrides)
            .map_err(|error| Flaw::at(layout.header.as_ref().map_or(first_line, |header| header.line), error))?;
        layout.describe(table, header.unwrap_or(0));
        let (bytes, lines) = header.map_or((0, 0), |index| (sample.records[index].1, sample.records[index].2));
        Ok((layout, bytes, lines))
    }

    fn match_columns(&mut self, table: &[Column], overrides: &Overrides) -> Result<(), Error> {
        let names: Vec<&[u8]> = match (&overrides.columns, &self.header) {
            (Some(names), _) => names.iter().map(|name| name.as_bytes()).collect(),
            (None, Some(header)) => header.fields().take(header.width()).collect(),
            (None, None) => return Ok(()),
        };
        // Beside a name for every column, an unknown one cannot be a misspelling.
        let has_all = (0..table.len()).all(|column| names.iter().any(|name| find_column(table, name) == Some(column)));
        (self.width, self.columns) = (names.len(), Vec::new());
        for (field, name) in names.into_iter().enumerate() {
            let (column, shown) = (find_column(table, name), String::from_utf8_lossy(name.trim_ascii()));
            if column.is_some() && self.columns.contains(&column) {
                let message = format!("the column \"{shown}\" is named twice");
                return Err(Error::new(sqlstate::BAD_COPY_FILE_FORMAT, message).with_hint(NAME_THEM));
            }
            self.columns.push(column);
            let is_left_out = if overrides.columns.is_some() { shown == "-" } else { overrides.ignore_extra_columns };
            if column.is_some() || is_left_out {
                continue;
            }
            if !shown.is_empty() && has_all && overrides.columns.is_none() {
                self.notes.push(format!("\"{shown}\" left out, as the table has no such column"));
                continue;
            }
            if !shown.is_empty() {
                let known: Vec<&str> = table.iter().map(|column| column.name.as_str()).collect();
                return Err(Error::new(
                    sqlstate::UNDEFINED_COLUMN,
                    format!("the table has no column \"{shown}\" to load"),
                )
                .with_detail(format!("It has {}.", known.join(", ")))
                .with_hint(NAME_THEM));
            }
            self.unnamed.push(field);
        }
        if self.columns.iter().all(Option::is_none) {
            return Err(
                Error::new(sqlstate::UNDEFINED_COLUMN, "no field is a column of the table").with_hint(NAME_THEM)
            );
        }
        Ok(())
    }

    fn describe(&mut self, table: &[Column], titles: usize) {
        self.notes.push(match self.syntax.separator {
            b'\t' => "separated by tabs".to_owned(),
            other => format!("separated by '{}'", char::from(other).escape_default()),
        });
        self.notes.push(self.header.as_ref().map_or("no header".to_owned(), |header| {
            format!("header on line {}{}", header.line, if titles > 0 { ", below a title" } else { "" })
        }));
        self.notes.extend(self.syntax.trims.then(|| "spaces around fields dropped".to_owned()));
        self.notes.extend(self.has_escapes.then(|| "backslash escapes".to_owned()));
        let absent = table.iter().enumerate().filter(|(index, _)| !self.columns.contains(&Some(*index)));
        let absent: Vec<&str> = absent.map(|(_, column)| column.name.as_str()).collect();
        self.notes.extend((!absent.is_empty()).then(|| format!("defaults for {}", absent.join(", "))));
    }
}

pub const NAME_THEM: &str = "Give each field's column with --columns, or pass --ignore-extra-columns.";

/// The separator under which a header names the most columns, or else the most rows have `width` fields.
fn choose(mut samples: Vec<Sample>, table: &[Column], width: usize, overrides: &Overrides) -> Result<Sample, Error> {
    let merit = |sample: &Sample| {
        let named = sample.header(table, overrides).filter(|_| overrides.header != Some(Choice::No));
        (named.map_or(0, |(_, count)| count), sample.fitting(width))
    };
    let splits = |sample: &Sample| sample.records.iter().any(|(record, ..)| record.len() > 1);
    // If nothing fits, the error about the number of fields should count them as the user would.
    samples.sort_by_cached_key(|sample| std::cmp::Reverse((merit(sample), width > 1 && splits(sample))));
    if let [best, next, ..] = &samples[..]
        && matches!(merit(best), (0, 1..))
        && merit(best) == merit(next)
        && splits(best)
        && splits(next)
    {
        let [one, other] = [best, next].map(|sample| char::from(sample.syntax.separator).escape_default());
        let message = format!("both '{one}' and '{other}' could be the separator");
        return Err(Error::new(sqlstate::BAD_COPY_FILE_FORMAT, message).with_hint("Say which with --separator."));
    }
    Ok(samples.swap_remove(0))
}

/// The header's index in the sample.
fn find_header(sample: &Sample, table: &[Column], overrides: &Overrides) -> Result<Option<usize>, Flaw> {
    let Some((first, ..)) = sample.records.first() else {
        let error = Error::new(sqlstate::BAD_COPY_FILE_FORMAT, "the file is empty, as a failed export may leave it");
        return Err(Flaw {
            line: None,
            column: None,
            error: error.with_hint("A file with only a header loads no rows."),
        });
    };
    let below_titles =
        sample.records.iter().map(|(record, ..)| record).find(|record| filled(record) > 1).unwrap_or(first);
    let ambiguous = |line, message: &str, hint: &str| {
        Err(Flaw::at(line, Error::new(sqlstate::BAD_COPY_FILE_FORMAT, message).with_hint(hint)))
    };
    let is_text = |column: &Column| column.kind == Kind::Text;
    let is_all_text = match &overrides.columns {
        Some(names) => {
            names.iter().filter_map(|name| find_column(table, name.as_bytes())).all(|at| is_text(&table[at]))
        }
        None => table.iter().all(is_text),
    };
    match (overrides.header, sample.header(table, overrides)) {
        (Some(Choice::No), _) => Ok(None),
        (Some(Choice::Yes), found) if found.is_none() || overrides.skip.is_some() => Ok(Some(0)),
        (_, Some((index, _))) => {
            let (header, above) = (&sample.records[index].0, &sample.records[..index]);
            // A row may have empty fields, but a title has nothing else after its first one or two.
            let is_title = |record: &Record| record.len() < header.width() || filled(record) == 1 && header.width() > 1;
            match above.iter().find(|(record, ..)| !is_title(record) && !record.field(0).starts_with(b"#")) {
                Some((record, ..)) => ambiguous(
                    record.line,
                    &format!("this could be a row or a title, as line {} looks like the header", header.line),
                    &format!("Pass --skip {} if it is a title, or --header no.", header.line - 1),
                ),
                None => Ok(Some(index)),
            }
        }
        // In any other table a header would be a bad row.
        _ if is_all_text || below_titles.fields().any(|field| find_column(table, field).is_some()) => ambiguous(
            below_titles.line,
            "this could be a row, or a header with other names than the table's",
            "Pass --header no, or --header yes with --columns, and with --skip for any lines above it.",
        ),
        _ => Ok(None),
    }
}

fn filled(record: &Record) -> usize {
    record.fields().filter(|field| !field.trim_ascii().is_empty()).count()
}

/// The column with exactly this name, or else the only one with the same letters and digits in any case, or else the only
/// one that has those with other accents.
fn find_column(table: &[Column], name: &[u8]) -> Option<usize> {
    let letters = |name: &str| -> String {
        name.chars().filter(|character| character.is_alphanumeric()).flat_map(char::to_lowercase).collect()
    };
    let unaccented = |name: &str| letters(&String::from_iter(name.nfkd()));
    let name = std::str::from_utf8(name.trim_ascii()).ok()?;
    let only_one = |form: &dyn Fn(&str) -> String| {
        // A name with a separator in it is a line that was cut with the wrong one.
        let wanted = Some(form(name)).filter(|wanted| !wanted.is_empty() && !name.contains([',', ';', '\t', '|']))?;
        let mut alike = table.iter().enumerate().filter(|(_, column)| form(&column.name) == wanted);
        alike.next().filter(|_| alike.next().is_none()).map(|(index, _)| index)
    };
    table.iter().position(|column| column.name == name).or_else(|| only_one(&letters)).or_else(|| only_one(&unaccented))
}
