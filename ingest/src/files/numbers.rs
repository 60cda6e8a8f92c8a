//! Numbers with a decimal comma or with grouped digits.

use super::overrides::Decimal;

const GROUP_MARKS: [char; 8] = ['.', ',', ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// Whether it is digits with an optional minus, and with one point if `may_have_point`.
pub fn is_plain(text: &[u8], mut may_have_point: bool) -> bool {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    digits.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.' && std::mem::take(&mut may_have_point))
}

/// The number as PostgreSQL spells it, if `text` is one under this decimal mark.
pub fn read(text: &str, decimal: Decimal) -> Option<String> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let text = narrow(text);
    // Accounts put a loss in brackets, or its sign last.
    let loss = text.strip_prefix(['-', '−']).or_else(|| text.strip_suffix('-'));
    let (sign, text) = match loss.or_else(|| text.strip_prefix('(')?.strip_suffix(')')) {
        Some(rest) => ("-", rest),
        None => ("", text.strip_prefix('+').unwrap_or(&text)),
    };
    let (text, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    let (whole, fraction) = text.split_once(if decimal == Decimal::Point { '.' } else { ',' }).unwrap_or((text, ""));
    let groups: Vec<&str> = match whole.chars().find(|character| GROUP_MARKS.contains(character)) {
        Some(mark) => whole.split(mark).collect(),
        None => vec![whole],
    };
    let is_grouped_well = match groups[..] {
        [first, ref middle @ .., last] => {
            // In India all groups but the last have two digits.
            let all_have = |length| middle.iter().all(|group| group.len() == length) && first.len() <= length;
            !first.is_empty() && !first.starts_with('0') && last.len() == 3 && (all_have(3) || all_have(2))
        }
        _ => !whole.is_empty() || !fraction.is_empty(),
    };
    let power = exponent.get(1..).map(|power| power.strip_prefix(['+', '-']).unwrap_or(power));
    let is_number = groups.iter().all(|group| is_digits(group))
        && is_digits(fraction)
        && power.is_none_or(|power| !power.is_empty() && is_digits(power));
    let point = if fraction.is_empty() { "" } else { "." };
    (is_grouped_well && is_number).then(|| format!("{sign}{}{point}{fraction}{exponent}", groups.concat()))
}

/// With ASCII for the full-width digits and signs of East Asian keyboards.
fn narrow(text: &str) -> String {
    let ascii = |wide: char| char::from_u32(u32::from(wide) - 0xfee0).unwrap_or(wide);
    text.chars()
        .map(|character| if ('！'..='～').contains(&character) { ascii(character) } else { character })
        .collect()
}

/// Spreadsheets and data frames write 12 as 12.0.
pub fn without_zero_fraction(number: &str) -> &str {
    let whole = number.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
    whole.map_or(number, |(whole, _)| whole)
}
