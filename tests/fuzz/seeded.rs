//! Each fuzz target on a few thousand seeded mutations of good inputs.

use std::panic::catch_unwind;

use kintsugi_fuzz::Reach;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const AWKWARD: &[u8] = b"\0\0\x01\x04\x7f\x80\xff\\'\"$.,;()\r\n\t";
/// On the tables of the fuzzer's catalog.
const CASES: [&str; 4] = [
    include_str!("../system/sql/syntax.sql"),
    include_str!("../system/sql/reads.sql"),
    include_str!("../system/sql/writes.sql"),
    include_str!("../system/sql/plans.txt"),
];

fn knob(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or(usual, |text| text.parse().unwrap())
}

/// What the target says of each input.
fn run<T>(target: fn(&[u8]) -> T, rounds: u64, mut input: impl FnMut(&mut StdRng) -> Vec<u8>) -> Vec<T> {
    let mut random = StdRng::seed_from_u64(knob("KINTSUGI_SEED", 1));
    let inputs = (0..knob("KINTSUGI_ROUNDS", rounds)).map(|_| input(&mut random));
    inputs
        .map(|input| catch_unwind(|| target(&input)).unwrap_or_else(|_| panic!("on b\"{}\"", input.escape_ascii())))
        .collect()
}

fn check<T>(target: fn(&[u8]) -> T, samples: &[&[u8]]) -> Vec<T> {
    run(target, 5000, |random| {
        let mut input = samples.choose(random).unwrap().to_vec();
        for _ in 0..random.random_range(0..4) {
            let at = random.random_range(0..=input.len());
            let removed = at..input.len().min(at + random.random_range(0..3));
            let donor = samples.choose(random).unwrap();
            let inserted = match random.random_range(0..5) {
                0 => Vec::new(),
                1 => vec![random.random()],
                2 => donor.iter().copied().skip(random.random_range(0..donor.len())).take(12).collect(),
                _ => vec![*AWKWARD.choose(random).unwrap()],
            };
            input.splice(removed, inserted);
        }
        if random.random_bool(0.1) {
            input.truncate(random.random_range(0..=input.len()));
        }
        input
    })
}

/// Fails unless one input in so many has come that far.
#[track_caller]
fn assert_reach(reached: &[Reach], shares: [(Reach, usize); 3]) {
    for (wanted, one_in) in shares {
        let count = reached.iter().filter(|reach| **reach >= wanted).count();
        assert!(count * one_in > reached.len(), "only {count} of {} inputs reached {wanted:?}", reached.len());
    }
}

#[test]
fn frames() {
    let samples: [&[u8]; 3] = [
        b"B\0\0\0\x1ap\0s\0\0\x01\0\x01\0\x02\0\0\0\x027x\xff\xff\xff\xff\0\0S\0\0\0\x04",
        b"T\0\0\0\x1a\0\x01k\0\0\0\x40\0\0\x01\0\0\0\x17\0\x04\xff\xff\xff\xff\0\0C\0\0\0\x0dSELECT 1\0",
        b"E\0\0\0\x17SERROR\0C22023\0Mno\0\0",
    ];
    check(kintsugi_fuzz::frames, &samples);
}

#[test]
fn statements_with_bytes_changed() {
    let samples = [
        r#"select 'a''b', E'\'\n', $x$;$x$, U&'\0061', 1.5e3, "q""" /* /* ; */ */ from loans where n = $1; -- é"#,
        "select n, kintsugi.continuation($1) from loans join visits using (reader) where n in (1, -2) order by 1 desc limit 5",
        "begin isolation level repeatable read; savepoint a; set local x.y to 'z', 2; rollback to a; commit and chain",
        "declare c no scroll cursor with hold for values (1); fetch backward 2 from c; close all",
        "prepare p (int) as update loans set n = $1; execute p (1); deallocate p; explain (analyze, format json) table books",
        "copy loans (reader, n) from stdin with (format csv, null 'N', force_null (n)) where n > 1; copy (select 1) to stdout",
        "create table t (k int) ; alter table books add n int default 1; create role r password 'x'; lock books; vacuum books",
        "insert into notes (body) values ('a'), (E'\\n') on conflict (id) do update set id = -1 returning *; delete from genres",
    ];
    let reached = check(kintsugi_fuzz::statements, &samples.map(str::as_bytes));
    assert_reach(&reached, [(Reach::Plan, 2), (Reach::Steps, 10), (Reach::StepsThatWrite, 20)]);
}

#[test]
fn statements_with_words_changed() {
    let lines =
        CASES.iter().flat_map(|file| file.lines()).filter(|line| !line.is_empty() && !line.starts_with([' ', '-']));
    let samples = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split_inclusive([' ', '(', ')', ',']))));
    let reached = run(kintsugi_fuzz::statements, 8000, |random| {
        let mut words = samples.choose(random).unwrap().clone();
        let (at, other) =
            (random.random_range(0..words.len()), *samples.choose(random).unwrap().choose(random).unwrap());
        match random.random_range(0..4) {
            0 => words.truncate(at),
            1 => drop(words.remove(at)),
            2 => words[at] = other,
            _ => words.insert(at, other),
        }
        words.concat().into()
    });
    assert_reach(&reached, [(Reach::Plan, 5), (Reach::Steps, 10), (Reach::StepsThatWrite, 50)]);
}

#[test]
fn copy_rows() {
    let samples: [&[u8]; 3] = [
        b"1\ta\\tb\t\\N\n2\t\\x41\\101\tc\\\n\n\\.\n",
        b"k,v\r\n1,\"a\"\"\r\n\\\"b\"\r\n,\"\"\r\n\\.\r\n",
        b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x02\0\0\0\x01a\xff\xff\xff\xff\xff\xff",
    ];
    check(kintsugi_fuzz::copy_rows, &samples);
}

#[test]
fn digests() {
    let prepared = b"\x09\0\x01\x01s\x01t\x01\x01k\x01\x01\0\x02\x09\x01\0\x01\x01\0\x01\x02\x017\x0a\x04\x01x\
                     \x01\x0a\x03\x01g\x01\xac\x02\x09\x02";
    check(kintsugi_fuzz::digests, &[prepared, b"\x01\0\0\0\0\x02\0", b"\x01\0\0\0\0\x02\0\x07\x01\x01\x03"]);
}

#[test]
fn keys() {
    check(kintsugi_fuzz::keys, &[b"AQECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8", b"17,N,,some text"]);
}
