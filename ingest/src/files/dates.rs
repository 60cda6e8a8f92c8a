//! Dates that are written as three numbers, whose order a file has to settle. PostgreSQL reads the other spellings.

use super::overrides::DateOrder;

pub const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];
/// As in PostgreSQL, a year of two digits is one of the hundred from this one on.
pub const FIRST_SHORT_YEAR: u32 = 1970;

pub struct Numeric<'a> {
    parts: [&'a str; 3],
    /// Such as a weekday, and a time.
    around: [&'a str; 2],
    pub is_dotted: bool,
}

/// Whether it starts as `2025-03-04` does, and has no comma for the fraction of a second.
pub fn is_plain(text: &[u8]) -> bool {
    matches!(text, [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'-', _, _, b'-', _, _, rest @ ..]
        if !rest.contains(&b','))
}

impl<'a> Numeric<'a> {
    pub fn find(text: &'a str) -> Option<Self> {
        let starts = std::iter::once(0).chain(text.match_indices(' ').map(|(at, _)| at + 1));
        starts.into_iter().find_map(|start| Self::at(text, start))
    }

    fn at(text: &'a str, start: usize) -> Option<Self> {
        let (mut parts, mut rest, mut is_dotted) = ([""; 3], &text[start..], false);
        for (index, part) in parts.iter_mut().enumerate() {
            if index > 0 {
                is_dotted = rest.starts_with('.');
                rest = rest.strip_prefix(['/', '-', '.', ' ', '年', '月'])?.trim_start_matches(' ');
            }
            (*part, rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        }
        let is_date = matches!(parts.map(str::len), [4, 1..=2, 1..=2] | [1..=2, 1..=2, 1..=2 | 4]);
        let after = rest.trim_start_matches(['.', '日', 'T', ',', ' ']);
        (is_date && !rest.starts_with(':')).then_some(Self { parts, around: [&text[..start], after], is_dotted })
    }

    /// With its year first and in full, it reads the same in a file of any order.
    pub fn is_year_first(&self) -> bool {
        self.parts[0].len() == 4
    }

    pub fn has_short_year(&self) -> bool {
        self.parts.iter().all(|part| part.len() <= 2)
    }

    /// In ISO order, if there is such a day.
    pub fn read(&self, order: DateOrder) -> Option<String> {
        let [year, month, day] = match (order, self.parts) {
            (DateOrder::Ymd, parts) => parts,
            (DateOrder::Dmy, [day, month, year]) | (DateOrder::Mdy, [month, day, year]) => [year, month, day],
        };
        let (number, month, day): (u32, u32, u32) = (year.parse().ok()?, month.parse().ok()?, day.parse().ok()?);
        let year = match year.len() {
            4 => number,
            2 => FIRST_SHORT_YEAR + (number + 100 - FIRST_SHORT_YEAR % 100) % 100,
            _ => return None,
        };
        let days = match month {
            2 => 28 + u32::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
            4 | 6 | 9 | 11 => 30,
            1..=12 => 31,
            _ => return None,
        };
        let [before, after] = self.around;
        let read = format!("{year:04}-{month:02}-{day:02} {before}{}", tidy(after));
        (1..=days).contains(&day).then(|| read.trim_end().to_owned())
    }
}

/// Without what PostgreSQL would refuse or misread: the `th` of `4th`, a comma in the seconds, and odd spaces.
pub fn tidy(text: &str) -> String {
    let words = text.split([' ', '\u{a0}', '\u{202f}']).map(|word| {
        let digits = word.bytes().take_while(u8::is_ascii_digit).count();
        let suffix = word[digits..].trim_end_matches(',');
        if digits > 0 && ["st", "nd", "rd", "th"].contains(&suffix) {
            word[..digits].to_owned()
        } else if word.contains(':') && !word.ends_with(',') {
            word.replace(',', ".")
        } else {
            word.to_owned()
        }
    });
    words.collect::<Vec<_>>().join(" ")
}
