use kintsugi_conf::quote;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;

const PIECES: [&str; 26] = [
    "'", "''", "\\", "\"", "$", "$a$", "$1", "--", "/*", "*/", ";", "\n", " ", "e", "U&", "x", "1", ".", "é", "明",
    "(", ")", "-", "<", ":", "\0",
];

fn noise(rng: &mut StdRng) -> String {
    (0..rng.random_range(0..12)).map(|_| *PIECES.choose(rng).unwrap()).collect()
}

fn statements(text: &str) -> Vec<&str> {
    split(text, false).into_iter().map(|range| &text[range]).collect()
}

#[test]
fn any_text_is_cut_into_ordered_tokens() {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..20_000 {
        let (text, escapes, mut end) = (noise(&mut rng), rng.random(), 0);
        for token in scan(&text, escapes) {
            assert!(token.start >= end && !token.text.is_empty(), "{text:?}");
            let alone: Vec<_> = scan(token.text, escapes).map(|again| again.text).collect();
            assert!(token.kind == Kind::Invalid || alone == [token.text], "{:?} of {text:?}", token.text);
            drop((token.name(), literal_value(token.text, escapes)));
            end = token.end();
        }
    }
}

#[test]
fn whatever_is_quoted_comes_back_and_ends_no_statement() {
    let mut rng = StdRng::seed_from_u64(2);
    for _ in 0..20_000 {
        let (value, escapes) = (noise(&mut rng), rng.random());
        for literal in [quote::literal(&value), format!("$tag${value}$tag$")] {
            assert_eq!(literal_value(&literal, escapes).as_deref(), Some(value.as_str()), "{literal}");
            let statement = format!("select {literal}, {}", quote::identifier(&format!("_{value}")));
            let text = format!("; {statement} ;{statement}-- ;");
            let found: Vec<&str> = split(&text, escapes).into_iter().map(|range| &text[range]).collect();
            assert_eq!(found, [&statement, &statement]);
            assert_eq!(scan(&statement, escapes).last().unwrap().name().unwrap(), format!("_{value}"));
            assert_eq!(parameters(&statement, escapes).count(), 0);
        }
    }
}

#[test]
fn semicolons_inside_a_statement_do_not_end_it() {
    let function = "create function f() returns int begin atomic select case when true then 1 end; select 2; end";
    let rule = "create rule r as on insert to t do (select 1; select 2)";
    let text = format!("begin; {function}; /* /* ; */ ; */ {rule};; end");
    assert_eq!(statements(&text), ["begin", function, rule, "end"]);
    assert_eq!(statements("select 'open; select 1"), ["select 'open; select 1"]);
    assert!(statements(" ; -- nothing").is_empty());
}

#[test]
fn values_that_only_postgres_can_read_are_left_to_it() {
    for literal in [r"E'\x41'", r"E'\101'", r"E'\u0041'", "'a'\n'b'", "U&'a'"] {
        assert_eq!(literal_value(literal, false), None, "{literal}");
    }
    assert_eq!(literal_value(r"'a\n'", false).unwrap(), r"a\n");
    assert_eq!(literal_value(r"'a\n'", true).unwrap(), "a\n");
}
