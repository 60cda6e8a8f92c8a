//! PostgreSQL's lexical rules: tokens as spans of the text, statement boundaries, and the values of literals.
//!
//! Scanning never fails and allocates nothing. What PostgreSQL would reject comes out as [`Kind::Invalid`].

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    /// `"..."` or `U&"..."`.
    Quoted,
    Number,
    /// `'...'`, `E'...'` or `$tag$...$tag$`.
    String,
    /// `B'...'`, `X'...'`, `N'...'` or `U&'...'`.
    PrefixedString,
    Parameter,
    /// A parameter or a prefixed string in a long list, where it counts as a literal. Scanning gives none.
    Listed,
    Operator,
    /// One of `( ) [ ] , ; . :` or `::` or `:=`.
    Punctuation,
    Invalid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

impl<'a> Token<'a> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether this is that keyword, operator or punctuation.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub fn is_literal(&self) -> bool {
        matches!(self.kind, Kind::Number | Kind::String | Kind::Listed)
    }

    /// The identifier that this spells, folded and truncated as PostgreSQL does.
    pub fn name(&self) -> Option<Cow<'a, str>> {
        const MAX_NAME_BYTES: usize = 63;
        let mut name = match self.kind {
            Kind::Word if self.text.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                self.text.to_ascii_lowercase().into()
            }
            Kind::Word => Cow::Borrowed(self.text),
            Kind::Quoted if self.text.starts_with('"') => {
                self.text[1..self.text.len() - 1].replace("\"\"", "\"").into()
            }
            Kind::Quoted => unicode_name(self.text)?.into(),
            _ => return None,
        };
        while name.len() > MAX_NAME_BYTES {
            name.to_mut().pop();
        }
        Some(name)
    }
}

fn unicode_name(token: &str) -> Option<String> {
    let escape = token.strip_suffix('\'').and_then(|clause| clause.chars().next_back()).unwrap_or('\\');
    let quoted = scan(&token[2..], false).next()?.text;
    let body = quoted.strip_prefix('"')?.strip_suffix('"')?.replace("\"\"", "\"");
    // An escape may be half of a surrogate pair.
    let (mut units, mut rest) = (Vec::new(), body.as_str());
    while let Some((before, after)) = rest.split_once(escape) {
        units.extend(before.encode_utf16());
        let (code, length) = match after.chars().next()? {
            first if first == escape => (escape.into(), 1),
            '+' => (u32::from_str_radix(after.get(1..7)?, 16).ok()?, 7),
            _ => (u32::from_str_radix(after.get(..4)?, 16).ok()?, 4),
        };
        match u16::try_from(code) {
            Ok(unit) => units.push(unit),
            Err(_) => units.extend_from_slice(char::from_u32(code)?.encode_utf16(&mut [0; 2])),
        }
        rest = &after[length..];
    }
    units.extend(rest.encode_utf16());
    String::from_utf16(&units).ok()
}

#[derive(Clone)]
pub(crate) struct Scanner<'a> {
    text: &'a str,
    at: usize,
    /// Up to here are signs that an operator has given back, each of which is a token.
    signs_until: usize,
    backslash_escapes: bool,
}

pub(crate) fn scan(text: &str, backslash_escapes: bool) -> Scanner<'_> {
    Scanner { text, at: 0, signs_until: 0, backslash_escapes }
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn is_operator(byte: u8) -> bool {
    matches!(byte, b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=') || is_rare_operator(byte)
}

fn is_rare_operator(byte: u8) -> bool {
    matches!(byte, b'~' | b'!' | b'@' | b'#' | b'%' | b'^' | b'&' | b'|' | b'`' | b'?')
}

impl Scanner<'_> {
    /// The byte so far ahead, or 0 past the end.
    fn byte(&self, ahead: usize) -> u8 {
        self.text.as_bytes().get(self.at + ahead).copied().unwrap_or(0)
    }

    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        self.at += self.text.as_bytes()[self.at..].iter().take_while(|byte| wanted(**byte)).count();
    }

    /// Skips white space and `--` comments, and tells whether a line ended.
    fn skip_space(&mut self) -> bool {
        let mut new_line = false;
        loop {
            match self.byte(0) {
                b'\n' | b'\r' => (new_line, self.at) = (true, self.at + 1),
                b' ' | b'\t' | 0x0b | 0x0c => self.at += 1,
                b'-' if self.byte(1) == b'-' => self.skip_while(|byte| byte != b'\n' && byte != b'\r'),
                _ => return new_line,
            }
        }
    }

    /// Skips a `/* */` comment, and tells whether it was closed.
    fn skip_comment(&mut self) -> bool {
        let mut depth = 0usize;
        while self.at < self.text.len() {
            match (self.byte(0), self.byte(1)) {
                (b'/', b'*') => (depth, self.at) = (depth + 1, self.at + 2),
                (b'*', b'/') => (depth, self.at) = (depth - 1, self.at + 2),
                _ => self.at += 1,
            }
            if depth == 0 {
                return true;
            }
        }
        false
    }

    fn quoted(&mut self, prefix: usize, escapes: bool, kind: Kind) -> Kind {
        let quote = self.byte(prefix);
        self.at += prefix + 1;
        loop {
            self.skip_while(|byte| byte != quote && !(escapes && byte == b'\\'));
            if self.at == self.text.len() {
                return Kind::Invalid;
            }
            if self.byte(0) == b'\\' || self.byte(1) == quote {
                self.at = self.text.len().min(self.at + 2);
                continue;
            }
            self.at += 1;
            let end = self.at;
            // A string goes on if the next one starts on a later line.
            if quote == b'\'' && self.skip_space() && self.byte(0) == quote {
                self.at += 1;
            } else {
                self.at = end;
                return kind;
            }
        }
    }

    /// With its UESCAPE clause, which decides what name it is.
    fn unicode_quoted(&mut self) -> Kind {
        let kind = self.quoted(2, false, Kind::Quoted);
        let mut ahead = self.clone();
        if ahead.next_is("uescape") {
            *self = ahead;
            self.skip_space();
            let is_plain = self.byte(0) == b'\'' && self.byte(1).is_ascii() && self.byte(2) == b'\'';
            return if is_plain { self.single(3, kind) } else { Kind::Invalid };
        }
        kind
    }

    /// Takes this word if it comes next.
    fn next_is(&mut self, word: &str) -> bool {
        self.skip_space();
        while (self.byte(0), self.byte(1)) == (b'/', b'*') && self.skip_comment() {
            self.skip_space();
        }
        let start = self.at;
        self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
        self.text[start..self.at].eq_ignore_ascii_case(word)
    }

    fn dollar(&mut self) -> Kind {
        let start = self.at;
        self.at += 1;
        if self.byte(0).is_ascii_digit() {
            self.skip_while(|byte| byte.is_ascii_digit());
            return self.unless_junk(Kind::Parameter);
        }
        self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        if self.byte(0) != b'$' {
            self.at = start + 1;
            return Kind::Invalid;
        }
        let (tag, body) = self.text[start..].split_at(self.at + 1 - start);
        let length = body.find(tag);
        self.at = length.map_or(self.text.len(), |length| start + length + 2 * tag.len());
        length.map_or(Kind::Invalid, |_| Kind::String)
    }

    fn number(&mut self) -> Kind {
        let is_digit = |byte: u8| byte.is_ascii_digit() || byte == b'_';
        self.skip_while(is_digit);
        if self.byte(0) == b'.' && self.byte(1) != b'.' {
            self.at += 1;
            self.skip_while(is_digit);
        }
        let sign = usize::from(matches!(self.byte(1), b'+' | b'-'));
        if matches!(self.byte(0), b'e' | b'E') && self.byte(1 + sign).is_ascii_digit() {
            self.at += 1 + sign;
            self.skip_while(|byte| byte.is_ascii_digit());
        }
        // Newer servers read `0x1F` and `1_000` as numbers, and older ones reject them.
        self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        Kind::Number
    }

    fn unless_junk(&self, kind: Kind) -> Kind {
        if starts_word(self.byte(0)) { Kind::Invalid } else { kind }
    }

    fn operator(&mut self) -> Kind {
        let start = self.at;
        self.at += 1;
        if start < self.signs_until {
            return Kind::Operator;
        }
        while is_operator(self.byte(0)) && !matches!((self.byte(0), self.byte(1)), (b'-', b'-') | (b'/', b'*')) {
            self.at += 1;
        }
        let bytes = self.text.as_bytes();
        if !bytes[start..self.at].iter().copied().any(is_rare_operator) {
            self.signs_until = self.at;
            while self.at > start + 1 && matches!(bytes[self.at - 1], b'+' | b'-') {
                self.at -= 1;
            }
        }
        Kind::Operator
    }

    fn single(&mut self, length: usize, kind: Kind) -> Kind {
        self.at += length;
        kind
    }
}

impl<'a> Iterator for Scanner<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            self.skip_space();
            let start = self.at;
            if start == self.text.len() {
                return None;
            }
            let kind = match (self.byte(0), self.byte(1)) {
                (b'/', b'*') if self.skip_comment() => continue,
                (b'/', b'*') => Kind::Invalid,
                (b'\'', _) => self.quoted(0, self.backslash_escapes, Kind::String),
                (b'"', b'"') if self.byte(2) != b'"' => self.single(2, Kind::Invalid),
                (b'"', _) => self.quoted(0, false, Kind::Quoted),
                (b'e' | b'E', b'\'') => self.quoted(1, true, Kind::String),
                (b'n' | b'N', b'\'') => self.quoted(1, self.backslash_escapes, Kind::PrefixedString),
                (b'b' | b'B' | b'x' | b'X', b'\'') => self.quoted(1, false, Kind::PrefixedString),
                (b'u' | b'U', b'&') if self.byte(2) == b'\'' => self.quoted(2, false, Kind::PrefixedString),
                (b'u' | b'U', b'&') if self.byte(2) == b'"' => self.unicode_quoted(),
                (b'$', _) => self.dollar(),
                (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => self.number(),
                (b':', b':' | b'=') => self.single(2, Kind::Punctuation),
                (b'(' | b')' | b'[' | b']' | b',' | b';' | b'.' | b':', _) => self.single(1, Kind::Punctuation),
                (byte, _) if starts_word(byte) => {
                    self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
                    Kind::Word
                }
                (byte, _) if is_operator(byte) => self.operator(),
                _ => self.single(1, Kind::Invalid),
            };
            return Some(Token { kind, text: &self.text[start..self.at], start });
        }
    }
}

/// The non-empty statements of a Query message, without their semicolons.
pub fn split(text: &str, backslash_escapes: bool) -> Vec<Range<usize>> {
    let mut statements = Vec::new();
    let mut current: Option<Range<usize>> = None;
    let (mut parentheses, mut blocks, mut creates, mut after_begin) = (0usize, 0usize, false, false);
    for token in scan(text, backslash_escapes) {
        match (token.kind, token.text) {
            (Kind::Punctuation, ";") if parentheses + blocks == 0 => {
                statements.extend(current.take());
                continue;
            }
            (Kind::Punctuation, "(") => parentheses += 1,
            (Kind::Punctuation, ")") => parentheses = parentheses.saturating_sub(1),
            _ if current.is_none() => creates = token.is("create"),
            (Kind::Word, _) if creates && parentheses == 0 => {
                if (after_begin && token.is("atomic")) || (blocks > 0 && token.is("case")) {
                    blocks += 1;
                } else if token.is("end") {
                    blocks = blocks.saturating_sub(1);
                }
                after_begin = token.is("begin");
            }
            _ => {}
        }
        current.get_or_insert(token.start..0).end = token.end();
    }
    statements.extend(current);
    statements
}

/// Where the parameters stand in a statement.
pub fn parameters(text: &str, backslash_escapes: bool) -> impl Iterator<Item = Range<usize>> {
    scan(text, backslash_escapes).filter(|token| token.kind == Kind::Parameter).map(|token| token.start..token.end())
}

/// Which parameter this token is, if it is one. `$1` is 0.
pub fn parameter_index(token: &str) -> Option<usize> {
    token.strip_prefix('$')?.parse::<u16>().ok()?.checked_sub(1).map(usize::from)
}

/// The value of a literal that is a whole number, in any of its spellings.
pub(crate) fn whole_number(literal: &str) -> Option<usize> {
    let digits = literal.replace('_', "").to_ascii_lowercase();
    let radix = [("0x", 16), ("0o", 8), ("0b", 2)].into_iter().find(|(prefix, _)| digits.starts_with(prefix));
    radix.map_or_else(|| digits.parse(), |(_, radix)| usize::from_str_radix(&digits[2..], radix)).ok()
}

/// Whether a literal is a number, and not a string.
pub fn is_number(literal: &str) -> bool {
    matches!(literal.as_bytes().first(), Some(b'0'..=b'9' | b'.' | b'-'))
}

/// The value of a number or string literal, or `None` where only PostgreSQL can be sure of it.
pub fn literal_value(text: &str, backslash_escapes: bool) -> Option<Cow<'_, str>> {
    let (body, escapes) = match text.as_bytes().first()? {
        b'0'..=b'9' | b'.' | b'-' => return Some(text.into()),
        b'$' => {
            let tag = &text[..text[1..].find('$')? + 2];
            return text[tag.len()..].strip_suffix(tag).map(Cow::Borrowed);
        }
        b'\'' => (&text[1..], backslash_escapes),
        b'e' | b'E' => (text[1..].strip_prefix('\'')?, true),
        _ => return None,
    };
    let body = body.strip_suffix('\'')?;
    if !body.bytes().any(|byte| byte == b'\'' || (escapes && byte == b'\\')) {
        return Some(body.into());
    }
    let (mut value, mut chars) = (String::with_capacity(body.len()), body.chars());
    while let Some(next) = chars.next() {
        value.push(match next {
            '\'' => chars.next().filter(|second| *second == '\'')?,
            '\\' if escapes => match chars.next()? {
                'b' => '\u{8}',
                'f' => '\u{c}',
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                '0'..='7' | 'x' | 'u' | 'U' | 'v' => return None,
                other => other,
            },
            other => other,
        });
    }
    Some(value.into())
}
