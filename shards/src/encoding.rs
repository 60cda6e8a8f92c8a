//! Client encodings.
//!
//! A backend runs in its client's encoding, so PostgreSQL converts every value. The node converts only what it has
//! to read or write itself: statements, names, errors and the answers to its own queries.

use std::borrow::Cow;

use encoding_rs as web;
use kintsugi_conf::{Error, Result, sqlstate};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    /// Also SQL_ASCII, under which the server converts nothing.
    #[default]
    Utf8,
    /// The library has only the code page that extends it.
    Latin1,
    Other(&'static web::Encoding),
}

impl Encoding {
    /// By the name that PostgreSQL reports.
    pub fn named(name: &str) -> Result<Self> {
        let label = match name {
            "UTF8" | "UNICODE" | "SQL_ASCII" => return Ok(Self::Utf8),
            "LATIN1" => return Ok(Self::Latin1),
            "LATIN7" => "iso-8859-13".to_owned(),
            "LATIN8" => "iso-8859-14".to_owned(),
            "LATIN9" => "iso-8859-15".to_owned(),
            "LATIN10" => "iso-8859-16".to_owned(),
            "WIN866" => "ibm866".to_owned(),
            "KOI8R" => "koi8-r".to_owned(),
            "KOI8U" => "koi8-u".to_owned(),
            "EUC_CN" => "gb2312".to_owned(),
            "UHC" => "euc-kr".to_owned(),
            _ => name.replace("WIN", "windows-").replace('_', "-"),
        };
        let unknown = || Error::unsupported(format!("client encoding \"{name}\" is not supported"), "Use UTF8.");
        web::Encoding::for_label(label.as_bytes()).map(Self::Other).ok_or_else(unknown)
    }

    /// Whether an ASCII byte is never part of another character.
    pub fn is_ascii_safe(self) -> bool {
        !matches!(self, Self::Other(table) if !table.is_single_byte() && table != web::EUC_JP)
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        let (text, name) = match self {
            Self::Utf8 => (std::str::from_utf8(bytes).ok().map(Cow::Borrowed), "UTF8"),
            Self::Latin1 => (Some(web::mem::decode_latin1(bytes)), "LATIN1"),
            Self::Other(table) => (table.decode_without_bom_handling_and_without_replacement(bytes), table.name()),
        };
        text.ok_or_else(|| {
            Error::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, format!("invalid byte sequence for encoding \"{name}\""))
        })
    }

    /// For text that is only shown.
    pub fn decode_lossy(self, bytes: &[u8]) -> Cow<'_, str> {
        self.decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes))
    }

    /// `None` if the encoding lacks one of its characters.
    pub fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Utf8 => Some(text.as_bytes().into()),
            Self::Latin1 => web::mem::is_str_latin1(text).then(|| web::mem::encode_latin1_lossy(text)),
            Self::Other(table) => Some(table.encode(text)).filter(|(.., lossy)| !lossy).map(|(bytes, ..)| bytes),
        }
    }

    /// For text that is only shown.
    pub fn encode_lossy(self, text: &str) -> Cow<'_, [u8]> {
        let ascii = || text.chars().map(|letter| if letter.is_ascii() { letter as u8 } else { b'?' }).collect();
        self.encode(text).unwrap_or_else(ascii)
    }

    /// For a server to act on. Text that cannot be written becomes a zero byte, which it refuses in any place.
    pub fn encode_or_spoil(self, text: &str) -> Cow<'_, [u8]> {
        self.encode(text).unwrap_or(Cow::Borrowed(b"\0 spoiled"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_survives_the_encodings_that_have_its_letters() {
        let cases: [(&str, &str, &[u8]); 5] = [
            ("LATIN1", "é\u{80}", b"\xe9\x80"),
            ("WIN1252", "€", b"\x80"),
            ("ISO_8859_5", "Ж", b"\xb6"),
            ("LATIN2", "ł", b"\xb3"),
            ("SJIS", "表", b"\x95\x5c"),
        ];
        for (name, text, bytes) in cases {
            let encoding = Encoding::named(name).unwrap();
            assert_eq!((&*encoding.decode(bytes).unwrap(), &*encoding.encode(text).unwrap()), (text, bytes));
            assert_eq!(encoding.encode("🙂"), None);
        }
        assert_eq!(Encoding::named("MULE_INTERNAL").unwrap_err().code(), "0A000");
    }
}
