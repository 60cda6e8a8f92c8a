//! Replaces a role's password with its SCRAM verifier before any shard sees the statement.
//!
//! Each shard would otherwise salt it differently, and the log would hold the password itself.

use kintsugi_conf::{Error, Result, quote};
use kintsugi_planner::SchemaChange;

const MD5_DIGITS: usize = 32;

/// The statement that the shards run.
pub fn conceal(change: &SchemaChange) -> Result<String> {
    let Some((place, password)) = change.password.as_ref().filter(|(_, password)| is_clear(password)) else {
        return Ok(change.sql.clone());
    };
    let around = change.sql.get(..place.start).zip(change.sql.get(place.end..));
    let (before, after) = around.ok_or_else(|| Error::internal("a password lies outside its statement"))?;
    let verifier = postgres_protocol::password::scram_sha_256(password.as_bytes());
    Ok(format!("{before} {}{after}", quote::literal(&verifier)))
}

/// PostgreSQL stores a verifier as it is, and takes an empty password for none.
fn is_clear(password: &str) -> bool {
    let is_digest = |digits: &str| {
        digits.len() == MD5_DIGITS && digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_scram = |rest: &str| {
        let parts: Vec<&str> = rest.split(['$', ':']).collect();
        matches!(parts[..], [rounds, _, stored, server]
            if rounds.parse::<u32>().is_ok() && [stored, server].iter().all(|key| key.len() == 44))
    };
    !(password.is_empty()
        || password.strip_prefix("md5").is_some_and(is_digest)
        || password.strip_prefix("SCRAM-SHA-256$").is_some_and(is_scram))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn concealed(password: &str) -> String {
        let sql = format!("create role r password '{password}' login");
        let password = Some((23..25 + password.len(), password.to_owned()));
        conceal(&SchemaChange { sql, password, ..SchemaChange::default() }).unwrap()
    }

    #[test]
    fn only_a_clear_password_is_replaced() {
        for clear in ["hunter2", "md5hunter2", "SCRAM-SHA-256$hunter2"] {
            let sql = concealed(clear);
            assert!(!sql.contains("hunter2") && sql.ends_with("' login"), "{sql}");
            let verifier = sql.split('\'').nth(1).unwrap();
            assert!(concealed(verifier).contains(verifier));
        }
        assert_eq!(concealed(""), "create role r password '' login");
    }
}
