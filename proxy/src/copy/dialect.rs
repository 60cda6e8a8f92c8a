//! COPY's options, and how they spell one field.

use bytes::{BufMut, BytesMut};
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_planner::CopyOptions;

/// Encodings in which a byte of a character can look like a delimiter, as `normalize` spells them.
const AMBIGUOUS_ENCODINGS: [&str; 16] = [
    "sjis",
    "shiftjis",
    "mskanji",
    "win932",
    "windows932",
    "shiftjis2004",
    "big5",
    "win950",
    "windows950",
    "gbk",
    "win936",
    "windows936",
    "uhc",
    "win949",
    "windows949",
    "gb18030",
];

/// Those of PostgreSQL 16 to 18, which the shards judge.
pub const INPUT_OPTIONS: [&str; 4] = ["default", "on_error", "reject_limit", "log_verbosity"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Csv,
    Binary,
}

#[derive(Clone, Debug)]
pub struct Dialect {
    pub format: Format,
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    pub null: Vec<u8>,
    /// What stands for a column's default.
    pub default: Option<Vec<u8>>,
    pub header: bool,
    /// `None` for UTF-8.
    pub encoding: Option<String>,
    pub force_quote: Vec<String>,
    pub force_not_null: Vec<String>,
    pub force_null: Vec<String>,
}

impl Dialect {
    /// Checks what PostgreSQL checks in both directions, with the same SQLSTATEs.
    pub fn new(options: &CopyOptions) -> Result<Self> {
        let list = |name: &str| options.iter().find(|(given, _)| given == name).map(|(_, values)| values);
        let value = |name: &str| match list(name).map(Vec::as_slice) {
            None => Ok(None),
            Some([value]) => Ok(Some(value.as_str())),
            Some(_) => Err(Error::new(sqlstate::SYNTAX_ERROR, format!("{name} requires a parameter"))),
        };
        let format = match value("format")? {
            None | Some("text") => Format::Text,
            Some("csv") => Format::Csv,
            Some("binary") => Format::Binary,
            Some(other) => return Err(invalid(format!("COPY format \"{other}\" not recognized"))),
        };
        check_names(options, format)?;
        let byte = |name: &str, default: u8| match value(name)?.map(str::as_bytes) {
            None => Ok(default),
            Some(&[byte]) => Ok(byte),
            Some(_) => Err(unsupported(format!("COPY {name} must be a single one-byte character"))),
        };
        let is_csv = format == Format::Csv;
        let quote = byte("quote", b'"')?;
        let dialect = Self {
            format,
            delimiter: byte("delimiter", if is_csv { b',' } else { b'\t' })?,
            quote,
            escape: byte("escape", quote)?,
            null: value("null")?.unwrap_or(if is_csv { "" } else { "\\N" }).into(),
            default: value("default")?.map(Into::into),
            header: list("header").map_or(Ok(false), |values| wants_header(values))?,
            encoding: value("encoding")?
                .filter(|name| !["utf8", "unicode"].contains(&&*normalize(name)))
                .map(Into::into),
            force_quote: list("force_quote").cloned().unwrap_or_default(),
            force_not_null: list("force_not_null").cloned().unwrap_or_default(),
            force_null: list("force_null").cloned().unwrap_or_default(),
        };
        dialect.check()?;
        Ok(dialect)
    }

    fn check(&self) -> Result<()> {
        let is_csv = self.format == Format::Csv;
        let reserved = matches!(self.delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9');
        let ambiguous = |name: &&String| AMBIGUOUS_ENCODINGS.contains(&&*normalize(name)) || normalize(name) == "johab";
        if self.null.iter().chain([&self.delimiter]).any(|byte| matches!(byte, b'\r' | b'\n')) {
            Err(invalid("COPY delimiter and null representation cannot use newline or carriage return"))
        } else if self.format == Format::Text && reserved {
            Err(invalid(format!("COPY delimiter cannot be \"{}\"", char::from(self.delimiter))))
        } else if self.format == Format::Binary && self.header {
            Err(unsupported("cannot specify HEADER in BINARY mode"))
        } else if is_csv && self.delimiter == self.quote {
            Err(invalid("COPY delimiter and quote must be different"))
        } else if self.null.contains(&self.delimiter) {
            Err(unsupported("COPY delimiter must not appear in the NULL specification"))
        } else if is_csv && self.null.contains(&self.quote) {
            Err(unsupported("CSV quote character must not appear in the NULL specification"))
        } else if let Some(name) = self.encoding.as_ref().filter(ambiguous) {
            Err(Error::unsupported(format!("COPY in the encoding \"{name}\" is not supported"), "Convert it to UTF8."))
        } else {
            Ok(())
        }
    }

    /// Appends a value in the text or CSV format, as PostgreSQL writes it.
    pub fn put_field(&self, out: &mut BytesMut, value: Option<&[u8]>, force_quote: bool) {
        match value {
            None => out.put_slice(&self.null),
            Some(value) if self.format == Format::Csv => self.put_csv(out, value, force_quote),
            Some(value) => self.put_text(out, value),
        }
    }

    fn put_text(&self, out: &mut BytesMut, mut value: &[u8]) {
        let is_special = |byte: &u8| matches!(*byte, 8..=13 | b'\\') || *byte == self.delimiter;
        while let Some(at) = value.iter().position(is_special) {
            out.put_slice(&value[..at]);
            let letter = b"btnvfr".get(usize::from(value[at]).wrapping_sub(8));
            out.put_slice(&[b'\\', *letter.unwrap_or(&value[at])]);
            value = &value[at + 1..];
        }
        out.put_slice(value);
    }

    fn put_csv(&self, out: &mut BytesMut, value: &[u8], force_quote: bool) {
        let is_special = |byte: &u8| [self.delimiter, self.quote, b'\n', b'\r'].contains(byte);
        if !(force_quote || value == self.null || value.iter().any(is_special)) {
            return out.put_slice(value);
        }
        out.put_u8(self.quote);
        for &byte in value {
            if byte == self.quote || byte == self.escape {
                out.put_u8(self.escape);
            }
            out.put_u8(byte);
        }
        out.put_u8(self.quote);
    }
}

/// The options in parentheses, or nothing if there are none.
pub fn options_sql(options: &CopyOptions) -> String {
    let one = |(name, values): &(String, Vec<String>)| {
        let value = match values.as_slice() {
            [all] if name.starts_with("force_") && all == "*" => "*".to_owned(),
            _ if name.starts_with("force_") => format!("({})", quote::identifiers(values)),
            // As a string, 0 or 1 would be no Boolean.
            [digit] if ["header", "freeze"].contains(&&**name) && ["0", "1"].contains(&&**digit) => digit.clone(),
            _ => values.iter().map(|value| quote::literal(value)).collect::<Vec<_>>().join(" "),
        };
        format!("{} {value}", quote::identifier(name))
    };
    let list: Vec<String> = options.iter().map(one).collect();
    if list.is_empty() { String::new() } else { format!("({})", list.join(", ")) }
}

fn check_names(options: &CopyOptions, format: Format) -> Result<()> {
    for (index, (name, values)) in options.iter().enumerate() {
        let syntax = |message: String| Err(Error::new(sqlstate::SYNTAX_ERROR, message));
        if options[..index].iter().any(|(earlier, _)| earlier == name) {
            return syntax("conflicting or redundant options".to_owned());
        }
        match name.as_str() {
            "delimiter" | "null" if format == Format::Binary => {
                return syntax(format!("cannot specify {} in BINARY mode", name.to_uppercase()));
            }
            "quote" | "escape" | "force_quote" | "force_not_null" | "force_null" if format != Format::Csv => {
                return Err(unsupported(format!("COPY {} available only in CSV mode", name.replace('_', " "))));
            }
            "format" | "freeze" | "delimiter" | "null" | "header" | "quote" | "escape" | "force_quote"
            | "force_not_null" | "force_null" | "encoding" => {}
            // A shard would number the lines that it was sent.
            "log_verbosity" if values.iter().any(|value| value.eq_ignore_ascii_case("verbose")) => {
                let hint = "Copy into a temporary table, and use INSERT ... SELECT.";
                return Err(Error::unsupported("LOG_VERBOSITY verbose is not supported across shards", hint));
            }
            name if INPUT_OPTIONS.contains(&name) => {}
            _ => return syntax(format!("option \"{name}\" not recognized")),
        }
    }
    Ok(())
}

fn wants_header(values: &[String]) -> Result<bool> {
    match values.first().map(|value| value.to_ascii_lowercase()).as_deref() {
        None | Some("true" | "on" | "1" | "match") => Ok(true),
        Some("false" | "off" | "0") => Ok(false),
        Some(_) => Err(Error::new(sqlstate::SYNTAX_ERROR, "header requires a Boolean value or \"match\"")),
    }
}

fn normalize(encoding: &str) -> String {
    encoding.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(sqlstate::INVALID_PARAMETER_VALUE, message)
}

/// One of PostgreSQL's own, which have no hint.
pub fn unsupported(message: impl Into<String>) -> Error {
    Error::new(sqlstate::FEATURE_NOT_SUPPORTED, message)
}
