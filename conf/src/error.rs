//! An error as PostgreSQL's protocol has it, whether a shard raised it or the node did.

use std::fmt;

use crate::sqlstate;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The fields of an ErrorResponse or NoticeResponse, each under its one-letter code.
#[derive(Clone, PartialEq, Eq)]
pub struct Error {
    fields: Vec<(u8, String)>,
}

impl Error {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { fields: Vec::new() }.with_severity("ERROR").with(b'C', code).with(b'M', message)
    }

    /// A refusal: what cannot be done right, and what to do instead.
    pub fn unsupported(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new(sqlstate::FEATURE_NOT_SUPPORTED, message).with_hint(hint)
    }

    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(sqlstate::INTERNAL_ERROR, message)
    }

    pub fn protocol(message: impl Into<String>) -> Self {
        Self::new(sqlstate::PROTOCOL_VIOLATION, message)
    }

    /// Reads the body of an ErrorResponse or NoticeResponse.
    pub fn from_wire(body: &[u8]) -> Self {
        let fields = body.split(|byte| *byte == 0).filter_map(<[u8]>::split_first);
        Self { fields: fields.map(|(code, text)| (*code, String::from_utf8_lossy(text).into())).collect() }
    }

    /// Sets one field, replacing any value that it had.
    pub fn with(mut self, field: u8, value: impl Into<String>) -> Self {
        let value = value.into();
        match self.fields.iter_mut().find(|(code, _)| *code == field) {
            Some(slot) => slot.1 = value,
            None => self.fields.push((field, value)),
        }
        self
    }

    pub fn without(mut self, field: u8) -> Self {
        self.fields.retain(|(code, _)| *code != field);
        self
    }

    pub fn with_severity(self, severity: &str) -> Self {
        self.with(b'S', severity).with(b'V', severity)
    }

    pub fn with_detail(self, detail: impl Into<String>) -> Self {
        self.with(b'D', detail)
    }

    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        self.with(b'H', hint)
    }

    pub fn field(&self, field: u8) -> Option<&str> {
        self.fields().find(|(code, _)| *code == field).map(|(_, value)| value)
    }

    pub fn fields(&self) -> impl Iterator<Item = (u8, &str)> {
        self.fields.iter().map(|(code, value)| (*code, value.as_str()))
    }

    pub fn code(&self) -> &str {
        self.field(b'C').unwrap_or(sqlstate::INTERNAL_ERROR)
    }

    pub fn message(&self) -> &str {
        self.field(b'M').unwrap_or_default()
    }

    /// Whether the server that raised it closes the connection.
    pub fn is_fatal(&self) -> bool {
        matches!(self.field(b'V'), Some("FATAL" | "PANIC"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} ({})", self.message(), self.code())?;
        for text in [b'D', b'H'].into_iter().filter_map(|field| self.field(field)) {
            write!(out, " {text}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(sqlstate::IO_ERROR, error.to_string())
    }
}
