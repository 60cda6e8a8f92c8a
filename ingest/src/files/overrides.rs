//! The flags that say how a file is written, where it should not be left to detection.

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "How the files are written (detected unless given)")]
pub struct Overrides {
    /// Such as utf-8, utf-16le, windows-1250, macintosh or shift_jis
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    /// One character, or tab
    #[arg(long, visible_alias = "delimiter", value_name = "CHARACTER", value_parser = character)]
    pub separator: Option<u8>,
    /// One character, or none
    #[arg(long, value_name = "CHARACTER", value_parser = quote)]
    pub quote: Option<Quote>,
    /// Whether a line names the columns
    #[arg(long)]
    pub header: Option<Choice>,
    /// The lines above the header, or above the first row
    #[arg(long, value_name = "LINES")]
    pub skip: Option<u64>,
    /// The column of each field, whatever the header says; - leaves a field out
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', allow_hyphen_values = true)]
    pub columns: Option<Vec<String>>,
    /// Leave out the fields whose header names no column
    #[arg(long)]
    pub ignore_extra_columns: bool,
    /// What to do with a line of units or totals, and with lines that have only a first field, as titles and footnotes do
    #[arg(long)]
    pub remarks: Option<Remarks>,
    /// A text that stands for NULL; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub null: Vec<String>,
    /// The mark before a number's fraction
    #[arg(long)]
    pub decimal: Option<Decimal>,
    /// The order of day, month and year in a date such as 03/04/2025
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,
    /// Whether spaces around fields are dropped
    #[arg(long)]
    pub trim: Option<Choice>,
    /// Whether \N, \t, \n and \\ mean what they do in the output of PostgreSQL's COPY
    #[arg(long)]
    pub escapes: Option<Choice>,
}

#[derive(Clone, Copy, Debug)]
pub struct Quote(pub Option<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Choice {
    Yes,
    No,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Remarks {
    Skip,
    Load,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Decimal {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

fn encoding(name: &str) -> Result<&'static Encoding, String> {
    let spellings = [name.to_owned(), name.replace(['-', '_'], ""), name.replace("mac_roman", "macintosh")];
    let found = spellings.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    found.ok_or_else(|| "no such encoding is built in; convert the file with iconv".to_owned())
}

fn character(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !byte.is_ascii_alphanumeric() && !b"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character that is no letter, digit or line end".to_owned()),
    }
}

fn quote(text: &str) -> Result<Quote, String> {
    (text != "none").then(|| character(text)).transpose().map(Quote)
}
