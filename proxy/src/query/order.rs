//! Compares rows by sort keys in the binary format, exactly as PostgreSQL does for those few types.

use std::cmp::Ordering;

use kintsugi_planner::{Comparison, SortKey};
use kintsugi_shards::wire::Reader;

/// `left` and `right` are the hidden columns of two DataRows.
pub fn compare(keys: &[SortKey], left: &[u8], right: &[u8]) -> Ordering {
    let by = |key: &SortKey| {
        let null_side = if key.nulls_first { Ordering::Less } else { Ordering::Greater };
        match (column(left, key.column), column(right, key.column)) {
            (None, None) => Ordering::Equal,
            (None, Some(_)) => null_side,
            (Some(_), None) => null_side.reverse(),
            (Some(left), Some(right)) if key.descending => values(key.comparison, right, left),
            (Some(left), Some(right)) => values(key.comparison, left, right),
        }
    };
    keys.iter().map(by).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

fn column(columns: &[u8], index: usize) -> Option<&[u8]> {
    let mut reader = Reader(columns);
    for _ in 0..index {
        reader.value().ok()?;
    }
    reader.value().ok()?
}

fn values(comparison: Comparison, left: &[u8], right: &[u8]) -> Ordering {
    match comparison {
        Comparison::Bytes => left.cmp(right),
        Comparison::Signed => {
            let is_positive = |bytes: &[u8]| bytes.first().is_some_and(|byte| byte & 0x80 == 0);
            (is_positive(left), left).cmp(&(is_positive(right), right))
        }
        Comparison::Float => {
            let (left, right) = (float(left), float(right));
            // NaN equals itself and is above all else.
            left.partial_cmp(&right).unwrap_or(left.is_nan().cmp(&right.is_nan()))
        }
        Comparison::Numeric => {
            let ((left_class, left), (right_class, right)) = (numeric(left), numeric(right));
            left_class.cmp(&right_class).then(if left_class < 0 { right.cmp(&left) } else { left.cmp(&right) })
        }
    }
}

fn float(bytes: &[u8]) -> f64 {
    match bytes.try_into() {
        Ok(single) => f32::from_be_bytes(single).into(),
        Err(_) => bytes.try_into().map_or(f64::NAN, f64::from_be_bytes),
    }
}

/// A class that orders signs and special values, and a magnitude: the weight, then digits with no zero at
/// either end.
fn numeric(bytes: &[u8]) -> (i8, (i16, &[u8])) {
    let Some((&[_, _, weight_high, weight_low, sign, ..], digits)) = bytes.split_first_chunk::<8>() else {
        return (0, (0, &[]));
    };
    let magnitude = (i16::from_be_bytes([weight_high, weight_low]), digits);
    match sign {
        0xC0 => (3, (0, &[])),
        0xD0 => (2, (0, &[])),
        0xF0 => (-2, (0, &[])),
        _ if digits.is_empty() => (0, (0, &[])),
        0x40 => (-1, magnitude),
        _ => (1, magnitude),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_ascending(comparison: Comparison, sorted: &[Vec<u8>]) {
        for (i, left) in sorted.iter().enumerate() {
            for (j, right) in sorted.iter().enumerate() {
                assert_eq!(values(comparison, left, right), i.cmp(&j), "{left:?} {right:?}");
            }
        }
    }

    #[test]
    fn values_sort_as_in_postgresql() {
        assert_ascending(Comparison::Signed, &[i32::MIN, -256, -1, 0, 255, i32::MAX].map(|n| n.to_be_bytes().into()));
        let floats = [f64::NEG_INFINITY, -1.5, 0.0, 2.0, f64::INFINITY, f64::NAN];
        assert_ascending(Comparison::Float, &floats.map(|n| n.to_be_bytes().into()));
        let numerics: [&[u16]; 9] = [
            &[0, 0, 0xF000, 0],
            &[1, 1, 0x4000, 0, 1],
            &[1, 0, 0x4000, 0, 2],
            &[0, 0, 0, 2],
            &[1, 0xFFFF, 0, 1, 5000],
            &[1, 0, 0, 0, 1],
            &[2, 0, 0, 1, 1, 5000],
            &[0, 0, 0xD000, 0],
            &[0, 0, 0xC000, 0],
        ];
        assert_ascending(
            Comparison::Numeric,
            &numerics.map(|words| words.iter().flat_map(|w| w.to_be_bytes()).collect()),
        );
    }
}
