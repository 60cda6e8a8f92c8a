//! COPY to and from sharded and reference tables gives what one server gives.

use bytes::Bytes;
use kintsugi_tests::wire::{self, Frame};
use kintsugi_tests::{Answer, Cluster, Db, Log, Oracle};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::fixtures::{assert_contents, contents, with_acct};
use crate::upheaval::{UPHEAVALS, agreed, assert_refused};

const OPTIONS: [&str; 9] = [
    "",
    "with (delimiter '|', null 'x', header)",
    "csv",
    "csv header",
    "with (format csv, header match, quote '''', escape '\\', delimiter ';', null 'N')",
    "with (format csv, force_null (k), force_not_null (v))",
    "with (format csv, force_not_null (k)) where v <> 'a'",
    "with (encoding 'WIN1252')",
    "binary",
];

const BAD_FOR_OUTPUT: [(&str, &str); 8] = [
    (OPTIONS[4], "0A000"),
    (OPTIONS[5], "0A000"),
    ("with (format csv, force_quote (missing))", "42703"),
    ("with (delimiter 'a')", "0A000"),
    ("with (delimiter '||')", "0A000"),
    ("with (format binary, null '')", "42601"),
    ("with (quote '|')", "0A000"),
    ("with (colour 'red')", "42601"),
];

/// Sends `data` in pieces of `piece` bytes.
async fn copy_in(db: &mut Db, sql: &str, data: &[u8], piece: usize) -> Answer {
    db.send(&[wire::query(sql)]).await.unwrap();
    let mut frames = vec![db.receive().await.unwrap()];
    if frames[0].tag == b'G' {
        let pieces = data.chunks(piece).map(|part| Frame { tag: b'd', body: Bytes::copy_from_slice(part) });
        db.send(&pieces.chain([wire::copy_done()]).collect::<Vec<_>>()).await.unwrap();
    }
    frames.extend(db.receive_through(b'Z').await.unwrap());
    Answer::of(frames)
}

/// The bodies of the CopyOutResponse and of each CopyData, or the SQLSTATE.
async fn copy_out(db: &mut Db, sql: &str) -> Result<Vec<Bytes>, String> {
    let frames = db.exchange(&[wire::query(sql)]).await.unwrap();
    let bodies = frames.iter().filter(|frame| b"HdC".contains(&frame.tag)).map(|frame| frame.body.clone()).collect();
    Answer::of(frames).code().map_or(Ok(bodies), |code| Err(code.to_owned()))
}

async fn compare_load(oracle: &mut Oracle, db: &mut Db, sql: &str, data: &[u8], piece: usize) -> Answer {
    let (expected, found) = tokio::join!(copy_in(&mut oracle.db, sql, data, 1 << 16), copy_in(db, sql, data, piece));
    if let Some(difference) = Oracle::difference(sql, &expected, &found) {
        panic!("{sql}\n{:.300}\n{difference}", data.escape_ascii().to_string());
    }
    found
}

async fn assert_rows_are_home(cluster: &Cluster, table: &str) {
    assert_eq!(agreed(cluster, &format!("select count(*) from {table} where kintsugi.is_stray(k)")).await, ["0"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_format_goes_in_and_comes_out() {
    let (cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    let mut db = cluster.connect().await;
    let awkward = r#"(array[null, '', '\.', 'N', 'x', 'a', E'é\t|;,', E'"''\\\r\n'])"#;
    for (table, kind, key) in [
        ("small", "smallint", "g - 30".to_owned()),
        ("big", "bigint", "g * -9876543210".to_owned()),
        ("id", "uuid", "md5(g::text)::uuid".to_owned()),
        ("words", "text", format!("{awkward}[g % 8 + 1] || repeat(g::text, g / 9 % 2)")),
    ] {
        let create = format!("create table {table} (v text, k {kind}) \n select kintsugi.shard_table('{table}', 'k')");
        oracle.script(&mut db, &create).await;
        let rows = format!("select {awkward}[g % 7 + 1] as v, ({key})::{kind} as k from generate_series(1, 90) g");
        for (round, options) in OPTIONS.into_iter().enumerate() {
            let written = options.replace(" match", "").split(", force").next().unwrap().to_owned();
            let written = if options.contains("force") { written + ")" } else { written };
            let data = copy_out(&mut oracle.db, &format!("copy ({rows}) to stdout {written}")).await.unwrap();
            let (sql, data) = (format!("copy {table} from stdin {options}"), data[1..data.len() - 1].concat());
            assert_eq!(compare_load(&mut oracle, &mut db, &sql, &data, 1 + round * round).await.error, None);
        }
        oracle.compare(&mut db, &format!("select * from {table}")).await;
        assert_rows_are_home(&cluster, table).await;
    }
    for source in ["(select * from words order by k, v)", "(select v from id order by 1)"] {
        let sound = OPTIONS
            .into_iter()
            .filter(|options| !["WIN", "where", "force", "match"].iter().any(|word| options.contains(word)));
        let sound = sound.chain([
            "csv force quote *",
            "with (format csv, force_quote (v), escape '\\')",
            "with (format csv, header, quote '''', escape '\\', delimiter ';', null 'N')",
        ]);
        for (options, error) in
            sound.map(|options| (options, None)).chain(BAD_FOR_OUTPUT.map(|(options, code)| (options, Some(code))))
        {
            let sql = format!("copy {source} to stdout {options}");
            let (found, expected) = (copy_out(&mut db, &sql).await, copy_out(&mut oracle.db, &sql).await);
            // PostgreSQL 18 changed the SQLSTATE of some bad options from 0A000 to 22023.
            let same = |answer: Result<_, String>| answer.map_err(|code| code.replace("22023", "0A000"));
            let (found, expected) = (same(found), same(expected));
            assert_eq!(expected.as_ref().err().map(String::as_str), error, "{sql}");
            assert_eq!(found, expected, "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn garbage_is_read_as_one_server_reads_it() {
    let (cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    let mut db = cluster.connect().await;
    let tables = "
        create table one (k varchar(6), id serial)
        select kintsugi.shard_table('one', 'k')
        create table two (v text, k text)
        select kintsugi.shard_table('two', 'k')
    ";
    oracle.script(&mut db, tables).await;
    let pieces = [
        "\n", "\n", "\n", "\r\n", "\r", "\\", "\\.", "\"", "\"", ",", "\t", "a", "é", "\\N", "\\x41", "\\101",
        "       ",
    ];
    let mut rng = StdRng::seed_from_u64(3);
    let mut accepted = 0;
    for _ in 0..900 {
        let options = *["", "csv", "csv escape '\\'", "csv header"].choose(&mut rng).unwrap();
        let mut noise = || (0..rng.random_range(0..5)).map(|_| *pieces.choose(&mut rng).unwrap()).collect::<String>();
        let (first, second) = (noise(), noise());
        let delimiter = if options.is_empty() { '\t' } else { ',' };
        for (target, data) in [("one (k)", format!("{first}{second}")), ("two", format!("{first}{delimiter}{second}"))]
        {
            let sql = format!("copy {target} from stdin {options}");
            let (expected, found) = (
                copy_in(&mut oracle.db, &sql, data.as_bytes(), 99).await,
                copy_in(&mut db, &sql, data.as_bytes(), rng.random_range(1..4)).await,
            );
            // Of several bad rows, any may be the one that is reported.
            assert_eq!(
                (found.error.is_some(), &found.tags),
                (expected.error.is_some(), &expected.tags),
                "{sql} {data:?}"
            );
            accepted += usize::from(found.error.is_none());
        }
    }
    assert!(accepted > 400, "only {accepted} inputs were valid");
    for table in ["one", "two"] {
        assert_rows_are_home(&cluster, table).await;
    }
    oracle.compare(&mut db, "select k from one").await;
    oracle.compare(&mut db, "select * from two").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bad_row_gives_one_error_and_no_rows() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let rows = |keys: std::ops::Range<u32>, width| keys.map(|k| format!("{k}\t{:width$}\t1\n", "")).collect::<String>();
    for (data, code, line) in [
        (format!("1\ta\tbad\n{}", rows(2..50_000, 1000)), "22P02", 1),
        (format!("{}bad\ta\t1\n", rows(1..9000, 9)), "22P02", 9000),
        (format!("{}7\ta\t1\n{}", rows(1..500, 9), rows(500..900, 9)), "23505", 500),
        (format!("{}1000\ta\n", rows(1..70, 9)), "22P04", 70),
        (format!("{}1000\ta\t1\r\n", rows(1..70, 9)), "22P04", 70),
    ] {
        let error = db.copy_in("copy acct from stdin", &data).await.unwrap_err();
        let context = error.field(b'W').unwrap_or_default();
        assert_eq!(
            (error.code(), context.split([',', ':']).nth(1)),
            (code, Some(&*format!(" line {line}"))),
            "{error}"
        );
        assert_eq!(db.value("select count(*) from acct").await, "0");
    }
    let given_up = [wire::query("copy acct from stdin"), wire::copy_data(&rows(1..9, 1)), wire::copy_fail("no more")];
    assert_eq!(Answer::of(db.exchange(&given_up).await.unwrap()).code(), Some("57014"));
    assert_eq!(db.error("copy acct (k, none) from stdin").await.code(), "42703");
    assert_refused(&mut db, "copy acct from stdin with (encoding 'SJIS') => UTF8").await;

    db.run("begin; truncate acct").await;
    let loaded = db.copy_in("copy acct from stdin with (freeze on)", &format!("{}\\.\n", rows(0..99, 1))).await;
    assert_eq!(loaded.unwrap().tags, ["COPY 99"]);
    db.run("commit").await;
    assert_eq!(cluster.read("select count(*) from acct").await, ["99"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn omitted_columns_get_one_value() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let setup = "
        create table keyed (k bigint generated always as identity, at timestamptz default now(), v int)
        select kintsugi.shard_table('keyed', 'k')
        create table fixed (k text default E'a\\tb', v int)
        select kintsugi.shard_table('fixed', 'k')
        create table shared (id serial, token uuid default gen_random_uuid(), v int, w int generated always as (v) stored)
        select kintsugi.reference_table('shared')
        create role loader login
        grant insert on keyed to loader
    ";
    let mut db = cluster.connect().await;
    db.script(setup).await;
    let numbers = |range: std::ops::RangeInclusive<u32>| range.map(|v| format!("{v}\n")).collect::<String>();
    let mut loader = cluster.connect_as("loader").await.unwrap();
    let data = format!("v\n{}", numbers(1..=45_000));
    let loaded = loader.copy_in("copy keyed (v) from stdin with (format csv, header match)", &data).await.unwrap();
    assert_eq!(loaded.tags, ["COPY 45000"]);
    assert_eq!(db.lines("select count(*), count(distinct at) from keyed where k = v").await, ["45000|1"]);
    let binary = copy_out(&mut db, "copy (select generate_series(45001, 45050)) to stdout binary").await.unwrap();
    for table in ["keyed", "fixed", "shared"] {
        let sql = format!("copy {table} (v) from stdin binary");
        assert_eq!(copy_in(&mut db, &sql, &binary[1..binary.len() - 1].concat(), 7).await.tags, ["COPY 50"]);
    }
    assert_eq!(db.value("select count(*) from keyed where k = v").await, "45050");
    db.run("delete from keyed where k > 100").await;
    assert_refused(&mut db, "copy shared (v) from stdin where random() < 0.5 => INSERT ... SELECT").await;

    let tables = ["keyed", "fixed", "shared"];
    for upheaval in UPHEAVALS {
        let expected = contents(&cluster, &tables).await;
        let mut db = upheaval.strike(&mut cluster).await;
        assert_contents(&cluster, &tables, &expected).await;
        for table in tables {
            let loaded = db.copy_in(&format!("copy {table} (v) from stdin"), &numbers(1..=30)).await.unwrap();
            assert_eq!(loaded.tags, ["COPY 30"]);
        }
        assert_eq!(agreed(&cluster, "select * from shared").await, cluster.read("select * from shared").await);
        assert_rows_are_home(&cluster, "keyed").await;
        assert_rows_are_home(&cluster, "fixed").await;
    }
}

/// An older server rejects the options, and the cluster must then do the same.
#[tokio::test]
async fn the_options_of_newer_servers_give_postgres_answers() {
    let (cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    let mut db = cluster.connect().await;
    let tables = "create table spread (k int, n int default 7) \n select kintsugi.shard_table('spread', 'k')
        create table copied (k int, n int default 7) \n select kintsugi.reference_table('copied')";
    oracle.script(&mut db, tables).await;
    let rows = |bad: &str| String::from_iter((1..20).map(|k| format!("{k},{}\n", if k % 3 == 0 { bad } else { "1" })));
    for table in ["spread", "copied"] {
        for (options, data) in [
            ("default 'D'", rows("D")),
            ("on_error ignore", rows("x") + "x,1\n"),
            ("on_error ignore, reject_limit 6, log_verbosity silent", rows("x")),
            ("on_error ignore, reject_limit 5", rows("x")),
            ("on_error stop, force_null *", rows("\"\"")),
        ] {
            let sql = format!("copy {table} from stdin (format csv, {options})");
            let expected = copy_in(&mut oracle.db, &sql, data.as_bytes(), 50).await;
            let found = copy_in(&mut db, &sql, data.as_bytes(), 50).await;
            assert_eq!(Oracle::difference(&sql, &expected, &found), None, "{sql}");
        }
        oracle.compare(&mut db, &format!("table {table}")).await;
    }
    assert_rows_are_home(&cluster, "spread").await;
}
