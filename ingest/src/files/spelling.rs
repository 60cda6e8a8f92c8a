//! What one file has shown of how it spells numbers and dates.
//!
//! A file keeps to one decimal mark and one order of dates. Each value that can be read in only some ways rules the
//! others out for the whole file, and a value that the remaining ways read differently is in doubt.

use kintsugi_conf::{Error, Result};

use super::Kind;
use super::dates::{self, FIRST_SHORT_YEAR, Numeric, ORDERS};
use super::numbers;
use super::overrides::{DateOrder, Decimal, Overrides};

const INVALID_DATETIME_FORMAT: &str = "22007";
const INVALID_TEXT_REPRESENTATION: &str = "22P02";

/// The ways that are still possible.
struct Ways<T> {
    left: Vec<T>,
    /// What ruled the last one out: a line, a flag or custom.
    because: String,
}

impl<T: Copy> Ways<T> {
    fn new(all: &[T], chosen: Option<T>, flag: &str) -> Self {
        Self { left: chosen.map_or_else(|| all.to_vec(), |way| vec![way]), because: flag.to_owned() }
    }

    /// The different readings of a value. Unless it has none, the ways in which it has none are ruled out.
    fn narrow(&mut self, line: u64, read: impl Fn(T) -> Option<String>) -> Vec<String> {
        let (left, mut readings): (Vec<T>, Vec<String>) =
            self.left.iter().filter_map(|way| Some((*way, read(*way)?))).unzip();
        if (1..self.left.len()).contains(&left.len()) {
            *self = Self { left, because: format!("line {line}") };
        }
        readings.dedup();
        readings
    }
}

pub enum Reading {
    /// As PostgreSQL reads it rightly, or rejects it.
    Certain(String),
    /// With the error to give if nothing settles it.
    InDoubt(Error),
}

pub struct Spelling {
    decimals: Ways<Decimal>,
    orders: Ways<DateOrder>,
    has_short_years: bool,
    has_numeric_dates: bool,
}

impl Spelling {
    pub fn new(overrides: &Overrides) -> Self {
        Self {
            decimals: Ways::new(&[Decimal::Point, Decimal::Comma], overrides.decimal, "--decimal"),
            orders: Ways::new(&ORDERS, overrides.date_order, "--date-order"),
            has_short_years: false,
            has_numeric_dates: false,
        }
    }

    /// Whether a value needs no reading, as most do not.
    pub fn is_plain(&self, kind: Kind, text: &[u8]) -> bool {
        match kind {
            Kind::Integer => numbers::is_plain(text, false),
            Kind::Number => numbers::is_plain(text, self.decimals.left == [Decimal::Point]),
            Kind::Date => dates::is_plain(text),
            Kind::Text | Kind::Other => true,
        }
    }

    pub fn is_settled(&self, kind: Kind) -> bool {
        if kind == Kind::Date { self.orders.left.len() == 1 } else { self.decimals.left.len() == 1 }
    }

    pub fn read(&mut self, kind: Kind, text: &str, line: u64) -> Result<Reading> {
        if kind == Kind::Date { self.read_date(text, line) } else { self.read_number(kind, text, line) }
    }

    fn read_number(&mut self, kind: Kind, text: &str, line: u64) -> Result<Reading> {
        let error = |message| Error::new(INVALID_TEXT_REPRESENTATION, message);
        match &self.decimals.narrow(line, |decimal| numbers::read(text, decimal))[..] {
            [one] if kind == Kind::Integer => Ok(Reading::Certain(numbers::without_zero_fraction(one).to_owned())),
            [one] => Ok(Reading::Certain(one.clone())),
            [] if [Decimal::Point, Decimal::Comma].iter().any(|other| numbers::read(text, *other).is_some()) => {
                Err(error(format!("\"{text}\" does not have the decimal mark of {}", self.decimals.because))
                    .with_hint("Write all numbers one way, and name the mark with --decimal point or --decimal comma."))
            }
            [] => Ok(Reading::Certain(text.to_owned())),
            several => Ok(Reading::InDoubt(
                error(format!("\"{text}\" could be {}, and no other number settles it", several.join(" or ")))
                    .with_hint("Pass --decimal point or --decimal comma."),
            )),
        }
    }

    fn read_date(&mut self, text: &str, line: u64) -> Result<Reading> {
        let error = |message| Error::new(INVALID_DATETIME_FORMAT, message);
        if text.split(['.', ',']).next().is_some_and(|days| days.len() == 5 && days.parse::<u32>().is_ok()) {
            return Err(error(format!(
                "\"{text}\" looks like a spreadsheet's count of days, which may start in 1900 or 1904"
            ))
            .with_hint("Format the column as dates, and save the file again."));
        }
        let Some(date) = Numeric::find(text) else { return Ok(Reading::Certain(dates::tidy(text))) };
        let no_date = || error(format!("\"{text}\" is not a date"));
        if date.is_year_first() {
            return date.read(DateOrder::Ymd).map(Reading::Certain).ok_or_else(no_date);
        }
        self.has_numeric_dates = true;
        self.has_short_years |= date.has_short_year();
        match &self.orders.narrow(line, |order| date.read(order))[..] {
            [one] => Ok(Reading::Certain(one.clone())),
            [] if ORDERS.iter().all(|order| date.read(*order).is_none()) => Err(no_date()),
            [] => Err(error(format!("\"{text}\" is not a date in the order of {}", self.orders.because))
                .with_hint("Write all dates one way, and name their order with --date-order.")),
            several => {
                let flags: Vec<String> =
                    self.orders.left.iter().map(|order| format!("--date-order {order:?}").to_lowercase()).collect();
                Ok(Reading::InDoubt(
                    error(format!("\"{text}\" could be {}, and no other date settles it", several.join(" or ")))
                        .with_hint(format!("Pass {}.", flags.join(" or "))),
                ))
            }
        }
    }

    /// The decimal mark that custom gives a number in doubt. A comma cannot be both separator and decimal mark
    /// without quotes, so those who write decimal commas separate by semicolons.
    pub fn usual_decimal(kind: Kind, text: &str, separator: u8) -> Option<Decimal> {
        match (kind, text.contains('.'), separator) {
            (Kind::Number, true, other) if other != b';' => Some(Decimal::Point),
            (Kind::Integer, false, b',') => Some(Decimal::Point),
            (Kind::Integer, true, b';') => Some(Decimal::Comma),
            _ => None,
        }
    }

    /// Settles a value in doubt by custom, if there is one. Dates with dots have the day first.
    pub fn follow_custom(&mut self, kind: Kind, text: &str, separator: u8) {
        let because = "custom".to_owned();
        if let Some(decimal) = Self::usual_decimal(kind, text, separator) {
            self.decimals = Ways { left: vec![decimal], because };
        } else if kind == Kind::Date
            && self.orders.left.contains(&DateOrder::Dmy)
            && Numeric::find(text).is_some_and(|date| date.is_dotted)
        {
            self.orders = Ways { left: vec![DateOrder::Dmy], because };
        }
    }

    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        match (&self.decimals.left[..], self.decimals.because.as_str()) {
            ([Decimal::Comma], because) => notes.push(format!("decimal commas, by {because}")),
            ([Decimal::Point], "custom") => notes.push("decimal points, by custom".to_owned()),
            _ => {}
        }
        if let ([order], true) = (&self.orders.left[..], self.has_numeric_dates) {
            let first = match order {
                DateOrder::Dmy => "day",
                DateOrder::Mdy => "month",
                DateOrder::Ymd => "year",
            };
            notes.push(format!("dates with the {first} first, by {}", self.orders.because));
        }
        if self.has_short_years {
            notes.push(format!("two-digit years are {FIRST_SHORT_YEAR} to {}", FIRST_SHORT_YEAR + 99));
        }
        notes
    }
}
