//! What would make the copies of a reference table differ, and shows only in a statement's values, which no plan knows.

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Part, Step, Target, Value};

use super::statement::{Datum, Job};
use crate::types::oid;

/// Each copy would read `'now'` from its own clock.
pub fn check_clock(job: Job<'_>, step: &Step) -> Result<()> {
    let names_now = |part: &Part| {
        let value = match part {
            Part::Literal(index) => Value::Literal { index: *index, negated: false },
            Part::Parameter(index) => Value::Parameter(*index),
            _ => return false,
        };
        let Some(Datum::Text(text, type_oid)) = job.datum(&value) else { return false };
        let mut words = text.split(|byte| !byte.is_ascii_alphabetic()).filter(|word| !word.is_empty()).peekable();
        ![oid::TEXT, oid::VARCHAR].contains(&type_oid)
            && words.peek().is_some()
            && words.all(|word| word.eq_ignore_ascii_case(b"now"))
    };
    if matches!(step.target, Target::EveryCopy) && step.sql.iter().any(names_now) {
        return Err(Error::unsupported(
            "the value 'now' here could make the copies of a reference table differ",
            "Write now(), or give the table a primary key and use UPDATE or DELETE.",
        ));
    }
    Ok(())
}
