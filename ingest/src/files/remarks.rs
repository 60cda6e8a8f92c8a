//! Tells the lines of a sheet that are written for people: titles, units, totals and footnotes. Text columns would take them for rows.

use kintsugi_conf::{Error, sqlstate};

use super::overrides::Remarks;
use super::records::Record;
use super::{Flaw, NULL_WORDS};

const MARKS: [char; 9] = ['*', '†', '‡', '#', '(', '[', '©', '¹', '²'];
const TOTALS: [&str; 4] = ["total", "totals", "subtotal", "grand total"];
const OPENINGS: [&str; 8] = ["note", "notes", "source", "sources", "total", "totals", "exported", "generated"];

pub struct Sieve {
    choice: Option<Remarks>,
    width: usize,
    units_line: Option<u64>,
    /// Some row has had only its first field.
    has_sparse_rows: bool,
    /// The most words in the first field of a row.
    most_words: usize,
    skipped: u64,
    first_skipped: u64,
}

impl Sieve {
    pub fn new(choice: Option<Remarks>, width: usize, units_line: Option<u64>) -> Self {
        Self { choice, width, units_line, has_sparse_rows: false, most_words: 0, skipped: 0, first_skipped: 0 }
    }

    /// Whether a record that is not blank is a row.
    pub fn passes(&mut self, record: &Record, follows_blank: bool) -> Result<bool, Flaw> {
        let is_sparse = self.width > 1 && record.width() == 1 && !is_number(record.field(0));
        let is_units = self.units_line == Some(record.line);
        let words = || record.field(0).split(|byte| *byte == b' ').filter(|word| !word.is_empty()).count();
        let is_total = self.width > 1 && is_total(record);
        if !is_sparse && !is_units && !is_total {
            // Most first fields are short, and cannot have more words.
            if record.field(0).len() > 2 * self.most_words {
                self.most_words = self.most_words.max(words());
            }
            return Ok(true);
        }
        let stands_out = !self.has_sparse_rows && (follows_blank || words() > self.most_words.max(1));
        match self.choice {
            Some(Remarks::Skip) => {
                self.first_skipped = if self.skipped == 0 { record.line } else { self.first_skipped };
                self.skipped += 1;
                Ok(false)
            }
            None if is_units || is_total || stands_out || opens_remark(record.field(0)) => {
                let what = if is_units { "a line of units" } else { "a title, a total or a footnote" };
                let error = Error::new(sqlstate::BAD_COPY_FILE_FORMAT, format!("this could be a row, or {what}"));
                Err(Flaw::at(record.line, error.with_hint("Pass --remarks skip, or --remarks load if it is a row.")))
            }
            _ => {
                self.has_sparse_rows |= is_sparse;
                Ok(true)
            }
        }
    }

    pub fn note(&self) -> Option<String> {
        (self.skipped > 0)
            .then(|| format!("{} remarks skipped, the first on line {}", self.skipped, self.first_skipped))
    }
}

fn is_total(record: &Record) -> bool {
    let label = record.field(0).strip_suffix(b":").unwrap_or(record.field(0));
    TOTALS.iter().any(|total| label.eq_ignore_ascii_case(total.as_bytes()))
        && record.fields().skip(1).all(|field| field.is_empty() || is_number(field))
}

fn opens_remark(field: &[u8]) -> bool {
    let text = String::from_utf8_lossy(field.trim_ascii()).to_lowercase();
    let first_word = text.split(|letter: char| !letter.is_alphabetic()).next().unwrap_or_default();
    text.contains([' ', ':']) && (text.starts_with(MARKS) || OPENINGS.contains(&first_word))
}

/// Whether the first record under a header gives the units of the `later` ones.
pub fn are_units(first: &Record, later: &[&Record]) -> bool {
    let is_value =
        |field: &&[u8]| !field.is_empty() && !NULL_WORDS.iter().any(|word| word.as_bytes().eq_ignore_ascii_case(field));
    let is_bracketed = |field: &[u8]| matches!(field, [b'(', .., b')'] | [b'[', .., b']']);
    let values_under =
        |at: usize| later.iter().filter_map(move |row| Some(row.fields().nth(at)?.trim_ascii())).filter(is_value);
    let filled =
        Vec::from_iter(first.fields().map(<[u8]>::trim_ascii).enumerate().filter(|(_, field)| is_value(field)));
    let stands_out = |(at, field): &(usize, &[u8])| {
        let heads_numbers = values_under(*at).count() >= 2 && values_under(*at).all(is_number);
        heads_numbers || (is_bracketed(field) && !values_under(*at).any(is_bracketed))
    };
    !later.is_empty() && !filled.iter().any(|(_, field)| is_number(field)) && filled.iter().any(stands_out)
}

fn is_number(field: &[u8]) -> bool {
    field.iter().any(u8::is_ascii_digit) && field.iter().all(|byte| b"0123456789.,+-/: ".contains(byte))
}
