//! Reads what pg_dump prints of a schema, for a server that is to end with the very same definitions.
//!
//! PostgreSQL prints a few expressions so that they parse to something else, which means the same but prints
//! differently from then on. Those are respelled here.

use std::ops::Range;

use crate::scan::{Token, scan, split};

/// Cuts a dump into batches of about `size` statements, each of which can run in a session of its own. The dump's
/// opening settings and psql's commands are left out.
pub fn batches(dump: &str, size: usize) -> Vec<Vec<String>> {
    let (mut batches, mut batch, mut method) = (Vec::new(), Vec::new(), None);
    let mut is_other_role = false;
    for range in split(dump, false) {
        let statement = &dump[range];
        if statement.starts_with("SET default_table_access_method") {
            method = Some(statement.to_owned());
        } else if statement.starts_with("SET SESSION AUTHORIZATION") || statement == "RESET SESSION AUTHORIZATION" {
            is_other_role = statement.starts_with("SET");
        } else if ["\\", "SET ", "SELECT pg_catalog.set_config"].iter().any(|start| statement.starts_with(start)) {
            continue;
        }
        batch.push(respell(statement));
        if batch.len() >= size && !is_other_role {
            batches.push(std::mem::replace(&mut batch, Vec::from_iter(method.clone())));
        }
    }
    batches.push(batch);
    batches
}

fn respell(statement: &str) -> String {
    let tokens: Vec<Token> = scan(statement, false).collect();
    let is =
        |at: usize, words: &[&str]| words.iter().zip(at..).all(|(word, at)| tokens.get(at).is_some_and(|t| t.is(word)));
    let mut edits: Vec<(Range<usize>, &str)> = Vec::new();
    // For each open parenthesis: where it is, and the AND or OR that stands directly in it.
    let mut open: Vec<(usize, Option<&str>)> = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        if token.is("(") {
            open.push((at, None));
        } else if let Some((_, joiner)) = open.last_mut().filter(|_| token.is_any(&["and", "or"])) {
            *joiner = Some(token.text);
        } else if let Some((start, joiner)) = open.pop_if(|_| token.is(")")) {
            let is_first = start > 1 && is(start - 1, &["("]) && !is(start + 1, &["select"]);
            if is_first && joiner.is_some_and(|joiner| is(at + 1, &[joiner])) {
                // From BETWEEN or IN. The parser would merge it into the list around it, but not through a cast.
                edits.push((token.end()..token.end(), "::boolean"));
            } else if is_first
                && tokens[start - 2].is_any(&["any", "all"])
                && is(start + 1, &["array", "["])
                && is(at - 1, &["]", ")", "::", "text", "[", "]", ")"])
            {
                // From IN on a varchar. The cast was implicit, and written out it would go to each element.
                edits.push((token.end()..tokens[at + 4].end(), ""));
            }
        }
    }
    let mut statement = statement.to_owned();
    edits.into_iter().rev().for_each(|(range, text)| statement.replace_range(range, text));
    statement
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expressions_are_respelled_outside_strings_alone() {
        let printed =
            "CHECK ((((a >= 1) AND (a <= 2)) AND ((s)::text = ANY ((ARRAY['x'::character varying])::text[]))))";
        let wanted =
            "CHECK ((((a >= 1) AND (a <= 2))::boolean AND ((s)::text = ANY ((ARRAY['x'::character varying])))))";
        assert_eq!(respell(printed), wanted);
        for kept in ["CHECK (((a AND b) OR c))", "CHECK ((a AND (b AND c)))", &format!("AS $${printed}$$"), ") and ("] {
            assert_eq!(respell(kept), kept);
        }
    }

    #[test]
    fn a_batch_needs_nothing_of_the_session_before_it() {
        let dump = "\\restrict k\nSET a = 0;\nSET b = 0;\nSET default_table_access_method = heap;\nCREATE TABLE t ();\n\
            SET SESSION AUTHORIZATION ann;\nGRANT ALL ON t TO bob;\nRESET SESSION AUTHORIZATION;\n\\unrestrict k\n";
        let method = "SET default_table_access_method = heap";
        let as_ann = [method, "SET SESSION AUTHORIZATION ann", "GRANT ALL ON t TO bob", "RESET SESSION AUTHORIZATION"];
        assert_eq!(batches(dump, 2), [&[method, "CREATE TABLE t ()"][..], &as_ann, &[method]]);
    }
}
