//! Writes the rows of a query as the data of a COPY TO, for rows that come from several shards.

use bytes::{BufMut, BytesMut};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::CopyOptions;
use kintsugi_shards::wire::{self, Reader};

use super::dialect::{Dialect, Format, INPUT_OPTIONS, unsupported};
use super::splitter::BINARY_SIGNATURE;
use crate::sink::DataRow;

pub struct Encoder {
    dialect: Dialect,
    names: Vec<String>,
    /// For each column, whether FORCE_QUOTE names it.
    quoted: Vec<bool>,
    /// The binary header until it is sent. Drivers expect it in one message with the first row.
    header: Vec<u8>,
}

impl Encoder {
    pub fn new(options: &CopyOptions, column_names: &[String]) -> Result<Self> {
        let dialect = Dialect::new(options)?;
        let matches_header = |(name, values): &(String, Vec<String>)| {
            name == "header" && values.iter().any(|value| value.eq_ignore_ascii_case("match"))
        };
        if options.iter().any(matches_header) {
            return Err(unsupported("cannot use \"match\" with HEADER in COPY TO"));
        }
        if !dialect.force_not_null.is_empty() || !dialect.force_null.is_empty() {
            return Err(unsupported("COPY force null and force not null only available using COPY FROM"));
        }
        if let Some((name, _)) = options.iter().find(|(name, _)| INPUT_OPTIONS.contains(&name.as_str())) {
            return Err(unsupported(format!("COPY {} cannot be used with COPY TO", name.to_uppercase())));
        }
        if dialect.encoding.is_some() {
            return Err(Error::unsupported("COPY TO across shards writes only UTF8", "Convert the output afterwards."));
        }
        let all = dialect.force_quote == ["*"];
        if let Some(name) = dialect.force_quote.iter().find(|name| !all && !column_names.contains(name)) {
            return Err(Error::new(sqlstate::UNDEFINED_COLUMN, format!("column \"{name}\" does not exist")));
        }
        let quoted = column_names.iter().map(|name| all || dialect.force_quote.contains(name)).collect();
        Ok(Self { dialect, names: column_names.to_vec(), quoted, header: [&BINARY_SIGNATURE[..], &[0; 8]].concat() })
    }

    /// Whether [`Encoder::row`] needs its values in the binary format.
    pub fn is_binary(&self) -> bool {
        self.dialect.format == Format::Binary
    }

    /// Appends CopyOutResponse and any header.
    pub fn start(&self, out: &mut BytesMut) {
        put_response(out, b'H', self.is_binary(), self.names.len());
        if self.dialect.header {
            self.put_line(out, self.names.iter().map(|name| (Some(name.as_bytes()), false)));
        }
    }

    /// Appends a CopyData for a row.
    pub fn row(&mut self, row: DataRow<'_>, out: &mut BytesMut) {
        if self.is_binary() {
            return self.put_binary(out, row.count, row.values);
        }
        let mut reader = Reader(row.values);
        self.put_line(out, self.quoted.iter().map_while(|quoted| Some((reader.value().ok()?, *quoted))));
    }

    /// Appends any trailer, and CopyDone.
    pub fn finish(&mut self, out: &mut BytesMut) {
        if self.is_binary() {
            // The trailer is a count of -1.
            self.put_binary(out, u16::MAX, &[]);
        }
        wire::put(out, b'c', |_| {});
    }

    fn put_binary(&mut self, out: &mut BytesMut, count: u16, values: &[u8]) {
        wire::put(out, b'd', |out| {
            out.put_slice(&std::mem::take(&mut self.header));
            out.put_u16(count);
            out.put_slice(values);
        });
    }

    fn put_line<'a>(&self, out: &mut BytesMut, values: impl Iterator<Item = (Option<&'a [u8]>, bool)>) {
        wire::put(out, b'd', |out| {
            for (index, (value, quoted)) in values.enumerate() {
                if index > 0 {
                    out.put_u8(self.dialect.delimiter);
                }
                let looks_like_the_end = self.names.len() == 1 && value == Some(b"\\.");
                self.dialect.put_field(out, value, quoted || looks_like_the_end);
            }
            out.put_u8(b'\n');
        });
    }
}

/// A CopyInResponse (`G`) or CopyOutResponse (`H`).
pub fn put_response(out: &mut BytesMut, tag: u8, is_binary: bool, columns: usize) {
    wire::put(out, tag, |out| {
        out.put_u8(is_binary.into());
        wire::put_u16s(out, &vec![is_binary.into(); columns]);
    });
}
