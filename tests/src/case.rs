//! SQL that was written by hand for comparing with PostgreSQL.
//!
//! A slip of the pen gives the same error on both sides, and so would pass. Hence SQL that PostgreSQL should reject
//! says so, with a comment `-- @error SQLSTATE` on the line before it or at its end, and any other SQL must succeed.

use crate::Answer;

const DECLARATION: &str = "-- @error ";

pub struct Case<'a> {
    /// Without the declaration.
    pub sql: String,
    error: Option<&'a str>,
}

impl<'a> Case<'a> {
    pub fn new(text: &'a str) -> Self {
        let Some((before, rest)) = text.split_once(DECLARATION) else { return Self { sql: text.into(), error: None } };
        let (error, after) = rest.split_once('\n').unwrap_or((rest, ""));
        Self { sql: [before, after].concat().trim().into(), error: Some(error) }
    }

    /// What is wrong with the case itself, given PostgreSQL's answer to it.
    pub fn slip(&self, answer: &Answer) -> Option<String> {
        (answer.code() != self.error).then(|| match &answer.error {
            Some(error) => format!("the case declares the error {:?}, and PostgreSQL says {error}", self.error),
            None => format!("the case declares the error {:?}, and PostgreSQL has none", self.error),
        })
    }
}
