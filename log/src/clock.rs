//! The wall clock, for times that people see and that retention goes by. No commit's safety rests on it.

use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{DateTime, SecondsFormat, Utc};

pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

pub fn at_millis(unix_millis: u64) -> DateTime<Utc> {
    DateTime::from_timestamp_millis(unix_millis as i64).unwrap_or_default()
}

/// Of a time that PostgreSQL gives, which counts from the year 2000.
pub fn unix_micros(postgres_micros: i64) -> i64 {
    postgres_micros.saturating_add(946_684_800 * 1_000_000)
}

/// In RFC 3339.
pub fn timestamp(unix_millis: u64) -> String {
    at_millis(unix_millis).to_rfc3339_opts(SecondsFormat::Millis, true)
}

#[cfg(test)]
mod tests {
    #[test]
    fn timestamps() {
        assert_eq!(super::timestamp(0), "1970-01-01T00:00:00.000Z");
        assert_eq!(super::timestamp(1_709_251_199_007), "2024-02-29T23:59:59.007Z");
        assert_eq!(super::timestamp(1_735_689_600_000), "2025-01-01T00:00:00.000Z");
    }
}
