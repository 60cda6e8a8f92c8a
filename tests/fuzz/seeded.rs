//! Each fuzz target on a few thousand seeded mutations of good inputs.

use std::panic::catch_unwind;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const ROUNDS: usize = 5000;
const AWKWARD: &[u8] = b"\0\0\x01\x04\x7f\x80\xff\\'\"$.,;()\r\n\t";

fn check(target: fn(&[u8]), samples: &[&[u8]]) {
    let mut random = StdRng::seed_from_u64(std::env::var("KINTSUGI_SEED").map_or(1, |seed| seed.parse().unwrap()));
    for _ in 0..ROUNDS {
        let mut input = samples.choose(&mut random).unwrap().to_vec();
        for _ in 0..random.random_range(0..4) {
            let at = random.random_range(0..=input.len());
            let removed = at..input.len().min(at + random.random_range(0..3));
            let donor = samples.choose(&mut random).unwrap();
            let inserted = match random.random_range(0..5) {
                0 => Vec::new(),
                1 => vec![random.random()],
                2 => donor.iter().copied().skip(random.random_range(0..donor.len())).take(12).collect(),
                _ => vec![*AWKWARD.choose(&mut random).unwrap()],
            };
            input.splice(removed, inserted);
        }
        if random.random_bool(0.1) {
            input.truncate(random.random_range(0..=input.len()));
        }
        assert!(catch_unwind(|| target(&input)).is_ok(), "on b\"{}\"", input.escape_ascii());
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
fn statements() {
    let samples = [
        r#"select 'a''b', E'\'\n', $x$;$x$, U&'\0061', 1.5e3, "q""" /* /* ; */ */ from t where k = $1; -- é"#,
        "select k, kintsugi.continuation($1) from t join u using (k) where n in (1, -2) order by 1 desc limit 5",
        "begin isolation level repeatable read; savepoint a; set local x.y to 'z', 2; rollback to a; commit and chain",
        "declare c no scroll cursor with hold for values (1); fetch backward 2 from c; close all",
        "prepare p (int) as update t set n = $1; execute p (1); deallocate p; explain (analyze, format json) table t",
        "copy t (a, b) from stdin with (format csv, null 'N', force_null (b)) where a > 1; copy (select 1) to stdout",
        "create table t (k int) ; alter table t add n int default 1; create role r password 'x'; lock t; vacuum t",
    ];
    check(kintsugi_fuzz::statements, &samples.map(str::as_bytes));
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
    check(kintsugi_fuzz::digests, &[prepared, b"\x01\0\0\0\0\x02\0"]);
}

#[test]
fn keys() {
    check(kintsugi_fuzz::keys, &[b"AQECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8", b"17,N,,some text"]);
}
