//! Scans a statement, and keeps only samples of its long lists.

use std::collections::{BTreeMap, HashMap};

use super::{Column, Lists, Shape};
use crate::scan::{Kind, Scanner, Token, parameter_index, scan};
use crate::survey::NAMING_CALLS;
use crate::syntax::Cursor;

const MIN_MEMBERS: usize = 32;
/// PostgreSQL takes no wider row.
const MAX_COLUMNS: usize = 1664;
/// What is no long list is read again for those inside it. This bounds how often that can happen to one token.
const MAX_DEPTH: usize = 16;
/// Statements besides queries that have a query inside, and of which nothing else is read.
const WRAPPERS: [&str; 4] = ["explain", "declare", "prepare", "execute"];

/// A cursor over what is left of a statement, and the rest.
pub(crate) fn abridge(text: &str, backslash_escapes: bool) -> (Cursor<'_>, Lists) {
    let mut scanner = scan(text, backslash_escapes);
    let is_fit = |first: Token| crate::utility::is_cacheable(&first) || first.is_any(&WRAPPERS);
    if u32::try_from(text.len()).is_err() || !scanner.clone().next().is_some_and(is_fit) {
        return (Cursor::new(text, backslash_escapes), Lists::default());
    }
    let mut out = Abridged::default();
    while let Some(token) = scanner.next() {
        out.push(token);
        let read = match token.kind {
            Kind::Word if token.is("values") => Reader::rows(text, scanner.clone()),
            Kind::Word if token.is("in") => Reader::members(text, scanner.clone(), "(", ")"),
            Kind::Word if token.is("array") => Reader::members(text, scanner.clone(), "[", "]"),
            _ => None,
        };
        if let Some((reader, brackets)) = read.filter(|(reader, _)| reader.columns[0].members.len() >= MIN_MEMBERS) {
            scanner = reader.scanner;
            out.push_list(reader.columns, brackets, token.is("values"));
        }
    }
    (Cursor::abridged(text, out.tokens, out.starts), out.lists)
}

#[derive(Default)]
struct Abridged<'a> {
    tokens: Vec<Token<'a>>,
    literals: usize,
    /// The lists by the places of their first brackets.
    starts: BTreeMap<usize, usize>,
    lists: Lists,
}

impl<'a> Abridged<'a> {
    fn push(&mut self, token: Token<'a>) {
        self.literals += usize::from(token.is_literal());
        self.tokens.push(token);
    }

    /// With at least two members, as one alone means something else to the planner.
    fn push_list(&mut self, mut found: Vec<Found<'a>>, [open, close]: [Token<'a>; 2], is_rows: bool) {
        self.starts.insert(self.tokens.len(), self.lists.lists.len());
        let comma = Token { text: ",", ..open };
        let between_members = if is_rows { &[close, comma, open][..] } else { &[comma][..] };
        let count = found.iter().map(|column| column.samples.len()).fold(2, usize::max);
        // A column with fewer shapes is filled up with its shortest sample, whose literals then stand for themselves.
        let shortest = |column: &Found| (0..column.samples.len()).min_by_key(|at| column.samples[*at].tokens.len());
        let fillers = Vec::from_iter(found.iter().map(|column| shortest(column).unwrap_or_default()));
        let mut columns = Vec::from_iter(
            found.iter_mut().map(|column| Column { members: std::mem::take(&mut column.members), shapes: Vec::new() }),
        );
        self.push(open);
        for nth in 0..count {
            self.tokens.extend(between_members.iter().filter(|_| nth > 0));
            for (at, column) in found.iter_mut().enumerate() {
                self.tokens.extend((at > 0).then_some(comma));
                let first = self.literals;
                let sample = column.samples.get(nth).unwrap_or(&column.samples[fillers[at]]);
                sample.tokens.iter().for_each(|token| self.push(*token));
                if let Some(sample) = column.samples.get_mut(nth) {
                    columns[at].shapes.push(self.lists.shapes.len());
                    let spans = std::mem::take(&mut sample.spans);
                    self.lists.shapes.push(Shape { literals: first..self.literals, spans });
                }
            }
        }
        self.push(close);
        self.lists.lists.push(columns);
    }
}

/// A column of a list that is being read.
#[derive(Default)]
struct Found<'a> {
    by_shape: HashMap<Vec<u8>, u16>,
    samples: Vec<Sample<'a>>,
    members: Vec<u16>,
}

struct Sample<'a> {
    tokens: Vec<Token<'a>>,
    spans: Vec<[u32; 2]>,
}

/// Reads what may be a list. Its functions give `None` where it is none, or cannot be abridged.
struct Reader<'a> {
    text: &'a str,
    scanner: Scanner<'a>,
    columns: Vec<Found<'a>>,
    /// The tokens and the shape of the present cell.
    cell: Vec<Token<'a>>,
    shape: Vec<u8>,
}

impl<'a> Reader<'a> {
    fn new(text: &'a str, scanner: Scanner<'a>) -> Self {
        Self { text, scanner, columns: Vec::new(), cell: Vec::new(), shape: Vec::new() }
    }

    /// With the first and the last bracket.
    fn members(text: &'a str, scanner: Scanner<'a>, open: &str, close: &str) -> Option<(Self, [Token<'a>; 2])> {
        let mut reader = Self::new(text, scanner);
        let first = reader.scanner.next().filter(|token| token.is(open))?;
        loop {
            let end = reader.take_cell(0)?;
            if !end.is(",") {
                return end.is(close).then_some((reader, [first, end]));
            }
        }
    }

    fn rows(text: &'a str, scanner: Scanner<'a>) -> Option<(Self, [Token<'a>; 2])> {
        let mut reader = Self::new(text, scanner);
        let first = reader.scanner.next().filter(|token| token.is("("))?;
        let mut width = None;
        loop {
            let (mut count, mut end) = (1, reader.take_cell(0)?);
            while end.is(",") && count < width.unwrap_or(MAX_COLUMNS) {
                (count, end) = (count + 1, reader.take_cell(count)?);
            }
            if !end.is(")") || count != *width.get_or_insert(count) {
                return None;
            }
            let mut ahead = reader.scanner.clone();
            if ![",", "("].iter().all(|text| ahead.next().is_some_and(|token| token.is(text))) {
                return Some((reader, [first, end]));
            }
            reader.scanner = ahead;
        }
    }

    /// Adds the next cell to that column, and gives the token that ends it.
    fn take_cell(&mut self, column: usize) -> Option<Token<'a>> {
        let end = self.scan_cell()?;
        self.shape.clear();
        for (at, token) in self.cell.iter().enumerate() {
            // No text has that byte.
            self.shape.extend([0xff, token.kind as u8]);
            let names_effect =
                || at >= 2 && self.cell[at - 2].name().is_some_and(|name| NAMING_CALLS.contains(&&*name));
            if !token.is_literal() || names_effect() {
                self.shape.extend(token.text.as_bytes());
            }
        }
        if column == self.columns.len() {
            self.columns.push(Found::default());
        }
        let found = &mut self.columns[column];
        let nth = match found.by_shape.get(&self.shape) {
            Some(nth) => *nth,
            None => {
                let nth = u16::try_from(found.samples.len()).ok()?;
                found.by_shape.insert(self.shape.clone(), nth);
                found.samples.push(Sample { tokens: self.cell.clone(), spans: Vec::new() });
                nth
            }
        };
        found.members.push(nth);
        let literals = self.cell.iter().filter(|token| token.is_literal());
        found.samples[usize::from(nth)].spans.extend(literals.map(|token| [token.start as u32, token.end() as u32]));
        Some(end)
    }

    fn scan_cell(&mut self) -> Option<Token<'a>> {
        self.cell.clear();
        let mut depth = 0;
        loop {
            let mut token = self.scanner.next()?;
            match (token.kind, token.text) {
                (Kind::Invalid, _) | (Kind::Punctuation, ";") => return None,
                (Kind::Word, _) if token.is_any(&["select", "values", "table"]) => return None,
                (Kind::Punctuation, "(" | "[") if depth == MAX_DEPTH => return None,
                (Kind::Punctuation, "(" | "[") => depth += 1,
                (Kind::Punctuation, "," | ")" | "]") => {
                    self.join_sign();
                    if depth == 0 {
                        return (!self.cell.is_empty()).then_some(token);
                    }
                    depth -= usize::from(token.text != ",");
                }
                (Kind::Parameter, _) => token.kind = parameter_index(token.text).map(|_| Kind::Listed)?,
                (Kind::PrefixedString, _) => token.kind = Kind::Listed,
                _ => {}
            }
            self.cell.push(token);
        }
    }

    /// Makes one literal of a negative number that stands alone, or an array's shape would depend on each of its signs.
    fn join_sign(&mut self) {
        if let [before @ .., sign, number] = &mut self.cell[..]
            && (sign.text, number.kind, sign.end()) == ("-", Kind::Number, number.start)
            && before.last().is_none_or(|token| token.is_any(&[",", "(", "["]))
        {
            *sign = Token { kind: Kind::Number, text: &self.text[sign.start..number.end()], start: sign.start };
            self.cell.pop();
        }
    }
}
