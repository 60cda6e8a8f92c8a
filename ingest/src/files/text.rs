//! From a file's bytes to UTF-8: gzip, byte-order marks, UTF-16 and UTF-32, and legacy code pages.
//!
//! A file with no mark is UTF-8 until a byte says otherwise. If all before that byte was ASCII, the code page is
//! guessed from what follows it. An error comes only after all the text before it, so that its line is known.

use std::io::{Cursor, Read};

use chardetng::EncodingDetector;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::read::MultiGzDecoder;
use kintsugi_conf::{Error, Result, sqlstate};

pub const READ_BYTES: usize = 256 << 10;
const HEAD_BYTES: usize = 512;
/// Code pages for Latin letters differ in a few of them, so a few prove nothing.
const CONVINCING_BYTES: usize = 32;
const FOREIGN_FORMATS: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a zip archive or a workbook"),
    (b"\xd0\xcf\x11\xe0", "a workbook"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"BZh91AY", "compressed with bzip2"),
    (b"PAR1\x15", "a Parquet file"),
];

pub type Input = Box<dyn Read + Send>;

enum Code {
    /// `is_proven` by a mark, a flag or a character beyond ASCII.
    Utf8 {
        is_proven: bool,
    },
    Utf32 {
        is_big_endian: bool,
    },
    Other(Decoder),
}

pub struct Text {
    input: Input,
    /// Read and not yet decoded.
    raw: Vec<u8>,
    is_exhausted: bool,
    code: Code,
    /// What it has found out, for the user.
    pub notes: Vec<String>,
}

impl Text {
    pub fn open(mut input: Input, chosen: Option<&'static Encoding>) -> Result<Self> {
        let (mut raw, mut notes) = (Vec::new(), Vec::new());
        input.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut raw)?;
        if raw.starts_with(b"\x1f\x8b") {
            notes.push("gzip".to_owned());
            input = Box::new(MultiGzDecoder::new(Cursor::new(std::mem::take(&mut raw)).chain(input)));
            input.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut raw)?;
        }
        if let Some((_, what)) = FOREIGN_FORMATS.iter().find(|(magic, _)| raw.starts_with(magic)) {
            let hint = "Save it as CSV, or unpack it into standard input.";
            return Err(Error::unsupported(format!("the file is {what}"), hint));
        }
        let is_big_endian = raw.starts_with(b"\0\0\xfe\xff");
        let code = if is_big_endian || raw.starts_with(b"\xff\xfe\0\0") {
            notes.push("UTF-32".to_owned());
            raw.drain(..4);
            Code::Utf32 { is_big_endian }
        } else {
            // A mark outweighs the flag, which may be meant for another file of the same load.
            let (marked, length) = Encoding::for_bom(&raw).unzip();
            raw.drain(..length.unwrap_or(0));
            let encoding = marked.or(chosen).or_else(|| unmarked_utf16(&raw));
            let mark = if marked.is_some() { " with a byte-order mark" } else { "" };
            notes.extend(encoding.map(|encoding| format!("{}{mark}", encoding.name())));
            match encoding {
                Some(other) if other != UTF_8 => Code::Other(other.new_decoder_without_bom_handling()),
                _ => Code::Utf8 { is_proven: encoding.is_some() },
            }
        };
        Ok(Self { input, raw, is_exhausted: false, code, notes })
    }

    /// Appends some text, unless there is no more.
    pub fn read(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        loop {
            let is_sound = self.decode(out);
            if out.len() > start || is_sound && self.is_exhausted {
                return Ok(());
            }
            match &self.code {
                _ if is_sound => self.read_raw()?,
                Code::Utf8 { is_proven: false } => self.guess_code_page()?,
                _ => {
                    let message = "the bytes here are not in the encoding of the text before them";
                    return Err(Error::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, message)
                        .with_hint("Save the file in one encoding, or name it with --encoding."));
                }
            }
        }
    }

    fn read_raw(&mut self) -> Result<()> {
        self.raw.reserve(READ_BYTES);
        self.is_exhausted = self.input.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.raw)? < READ_BYTES;
        Ok(())
    }

    /// Decodes what it can. False if it stopped at bytes that are no character.
    fn decode(&mut self, out: &mut Vec<u8>) -> bool {
        let (used, is_sound) = match &mut self.code {
            Code::Utf8 { is_proven } => {
                let (valid, is_sound) = match std::str::from_utf8(&self.raw) {
                    Ok(all) => (all.len(), true),
                    Err(error) => (error.valid_up_to(), error.error_len().is_none() && !self.is_exhausted),
                };
                *is_proven = *is_proven || !self.raw[..valid].is_ascii();
                out.extend_from_slice(&self.raw[..valid]);
                (valid, is_sound)
            }
            Code::Utf32 { is_big_endian } => {
                let number = if *is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
                let mut used = 0;
                for character in self.raw.as_chunks().0.iter().map_while(|unit| char::from_u32(number(*unit))) {
                    out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    used += 4;
                }
                (used, self.raw.len() - used < if self.is_exhausted { 1 } else { 4 })
            }
            Code::Other(decoder) => {
                let mut text = String::with_capacity(self.raw.len() * 3 + 16);
                let (result, used) =
                    decoder.decode_to_string_without_replacement(&self.raw, &mut text, self.is_exhausted);
                out.extend_from_slice(text.as_bytes());
                let is_sound = result == DecoderResult::InputEmpty;
                if !is_sound || self.is_exhausted {
                    // A decoder cannot be asked again. This byte is no UTF-8, so the next call fails too.
                    self.raw = if is_sound { Vec::new() } else { vec![0xff] };
                    self.code = Code::Utf8 { is_proven: true };
                    return is_sound;
                }
                (used, is_sound)
            }
        };
        self.raw.drain(..used);
        is_sound
    }

    fn guess_code_page(&mut self) -> Result<()> {
        if !self.is_exhausted {
            self.read_raw()?;
        }
        let mut detector = EncodingDetector::new();
        detector.feed(&self.raw, self.is_exhausted);
        let guess = detector.guess(None, false);
        let [text, western] = [guess, WINDOWS_1252].map(|code| code.decode_without_bom_handling(&self.raw).0);
        let is_convincing = self.raw.iter().filter(|byte| !byte.is_ascii()).count() >= CONVINCING_BYTES;
        let encoding = if text == western { WINDOWS_1252 } else { guess };
        if encoding != WINDOWS_1252 && !is_convincing || has_symbols_in_words(&text) {
            let message = "the text is not UTF-8, and too little of it tells its code page";
            let hint = format!("Name it with --encoding, such as {}, macintosh or ibm866.", guess.name());
            return Err(Error::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, message).with_hint(hint));
        }
        self.notes.push(format!("not UTF-8: read as {}, which --encoding overrides", encoding.name()));
        self.code = Code::Other(encoding.new_decoder_without_bom_handling());
        Ok(())
    }
}

/// Separators, digits and line ends are ASCII, so every other byte of them is zero.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first: usize| head.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    (even.max(odd) * 8 > head.len()).then_some(if odd > even { UTF_16LE } else { UTF_16BE })
}

/// What the letters of DOS and Macintosh code pages, which the detector does not know, come out as.
fn has_symbols_in_words(text: &str) -> bool {
    let characters: Vec<char> = text.chars().collect();
    characters.iter().any(|character| ('\u{80}'..'\u{a0}').contains(character))
        || characters.windows(3).any(|three| {
            three[0].is_alphabetic() && "‚ƒ„†‡ˆ‰‹˜›”¢£¤¥¦§¨¬¯Ÿ".contains(three[1]) && three[2].is_alphabetic()
                || three[0].is_lowercase() && "ŠŽŒŸ‚".contains(three[1])
        })
}
