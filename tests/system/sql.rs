//! Any SQL gives PostgreSQL's answer: the cases in `sql/`, and seeded random queries.
//!
//! A case is a paragraph of statements. Each runs on the cluster and on one plain server, both with the planner's
//! push-downs and with its catch-all. Lines that start with `-- @` are directives:
//!
//! | Directive | Meaning |
//! | --- | --- |
//! | `@shard TABLE COLUMN`, `@reference TABLE` | Place a table |
//! | `@error SQLSTATE` | PostgreSQL rejects the next statement. It must accept every other |
//! | `@since VERSION` | An older server may reject the case, and the cluster must then do the same |
//! | `@cheapest` | The case needs the push-downs |
//! | `@may-refuse` | `0A000` passes, and ends the case on the cluster. A different answer still fails |
//!
//! `KINTSUGI_QUERIES` sets how many queries are generated, and `KINTSUGI_SEED` the first one's seed.

mod expressions;
mod generator;
mod plans;
mod queues;

use kintsugi_tests::*;

const STRATEGIES: [&str; 2] = ["cheapest", "gather"];

async fn library(shards: usize) -> (Cluster, Oracle) {
    let (cluster, oracle) = tokio::join!(Cluster::start(Options { shards, ..Log::Embedded.into() }), Oracle::start());
    let (mut db, mut plain) = (cluster.connect().await, oracle.connect().await);
    // It gives the home shard other OIDs than the rest.
    db.script("create temp table scratch (n int primary key) \n drop table scratch").await;
    for statement in statements(include_str!("sql/schema.sql")) {
        place(&mut db, statement).await;
        db.run(statement).await;
        plain.run(statement).await;
    }
    (cluster, oracle)
}

fn statements(text: &str) -> impl Iterator<Item = &str> {
    text.split_inclusive(";\n")
        .filter(|statement| statement.lines().any(|line| !line.is_empty() && !line.starts_with("--")))
}

async fn place(db: &mut Db, statement: &str) {
    for directive in statement.lines().filter_map(|line| line.strip_prefix("-- @")) {
        match directive.split(' ').collect::<Vec<_>>()[..] {
            ["shard", table, column] => db.run(&format!("select kintsugi.shard_table('{table}', '{column}')")).await,
            ["reference", table] => db.run(&format!("select kintsugi.reference_table('{table}')")).await,
            ["error" | "since", _] | ["may-refuse" | "cheapest"] => continue,
            _ => panic!("unknown directive: {directive}"),
        };
    }
}

/// The first statement of a case whose answers differ, and how.
async fn difference(case: &str, db: &mut Db, plain: &mut Db) -> Option<String> {
    let (mut is_refused, version) = (false, plain.value("show server_version_num").await);
    let is_too_old = case.split_once("-- @since ").is_some_and(|(_, since)| version[..2] < since[..2]);
    for text in statements(case) {
        let statement = Case::new(text);
        let expected = plain.answer(&statement.sql).await;
        let mut difference = statement.slip(&expected).filter(|_| !is_too_old);
        if !is_refused {
            place(db, text).await;
            let found = db.answer(&statement.sql).await;
            is_refused = found.code() == Some("0A000") && case.contains("-- @may-refuse\n");
            difference = difference.or(Oracle::difference(&statement.sql, &expected, &found).filter(|_| !is_refused));
        }
        if let Some(difference) = difference {
            return Some(format!("{}\n    {difference}", statement.sql.trim()));
        }
        if is_too_old && expected.error.is_some() {
            break;
        }
    }
    None
}

async fn connect(cluster: &Cluster, strategy: &str) -> Db {
    let mut db = cluster.connect().await;
    db.run(&format!("set kintsugi.strategy = {strategy}")).await;
    db
}

async fn check_cases(files: &[&str]) {
    let (cluster, oracle) = library(3).await;
    let mut failures = Vec::new();
    for case in files.iter().flat_map(|file| file.split("\n\n")) {
        // A local function needs the push-down that takes it to its key.
        let needs_cheapest = case.contains("kintsugi.local") || case.contains("-- @cheapest\n");
        for strategy in &STRATEGIES[..if needs_cheapest { 1 } else { 2 }] {
            let (mut db, mut plain) = tokio::join!(connect(&cluster, strategy), oracle.connect());
            failures
                .extend(difference(case, &mut db, &mut plain).await.map(|failure| format!("[{strategy}] {failure}")));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test]
async fn reads_give_postgres_answers() {
    check_cases(&[include_str!("sql/syntax.sql"), include_str!("sql/reads.sql")]).await;
}

#[tokio::test]
async fn writes_give_postgres_answers() {
    check_cases(&[include_str!("sql/writes.sql")]).await;
}

#[tokio::test]
async fn newer_syntax_gives_postgres_answers() {
    check_cases(&[include_str!("sql/newer.sql")]).await;
}

#[tokio::test]
async fn no_shards_own_facts_leak_into_answers() {
    check_cases(&[include_str!("sql/answers.sql")]).await;
}

#[tokio::test]
async fn long_lists_give_postgres_answers() {
    // Enough that the shortest list is too long for the cache of plans.
    const MEMBERS: usize = 2500;
    let (_, file) = include_str!("sql/lists.sql").split_once("`#`.\n").expect("a heading");
    let expand = |piece: &str| {
        let Some((list, rest)) = piece.split_once(">>") else { return piece.to_owned() };
        let members = (1..=MEMBERS).zip(list.split(" ¦ ").cycle());
        Vec::from_iter(members.map(|(number, member)| member.replace('#', &number.to_string()))).join(", ") + rest
    };
    check_cases(&[&String::from_iter(file.split("<<").map(expand))]).await;
}

#[tokio::test]
async fn generated_queries_give_postgres_answers() {
    let (first, count) = (knob("KINTSUGI_SEED", 0), knob("KINTSUGI_QUERIES", 600));
    let (cluster, oracle) = library(3).await;
    let mut plain = oracle.connect().await;
    let version: u32 = plain.value("show server_version_num").await.parse().expect("a number");
    let grammar = expressions::Grammar::of_version(version / 10_000);
    let mut sessions = [connect(&cluster, STRATEGIES[0]).await, connect(&cluster, STRATEGIES[1]).await];
    let (mut failures, mut with_rows) = (Vec::new(), 0);
    for seed in first..first + count {
        let case = if seed % 3 == 2 { vec![grammar.query(seed)] } else { generator::case(seed) };
        let db = &mut sessions[usize::from(seed % 5 == 0)];
        for statement in &case {
            let (expected, found) = tokio::join!(plain.answer(statement), db.answer(statement));
            with_rows += u64::from(!expected.rows.is_empty());
            let difference = match &expected.error {
                Some(error) if error.code().starts_with("42") => Some(format!("is no valid query: {error}")),
                _ => Oracle::difference(statement, &expected, &found),
            };
            failures.extend(difference.map(|difference| format!("seed {seed}: {}\n    {difference}", case.join("; "))));
        }
        if failures.len() >= 10 {
            break;
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(with_rows * 2 > count, "only {with_rows} of {count} queries had rows");
}

/// The second step cannot be bound until the first has run, and a commit falls between the two.
#[tokio::test]
async fn the_steps_of_a_statement_share_one_snapshot() {
    let cluster = Cluster::start(Log::Embedded).await;
    let (mut reader, mut writer) = (cluster.connect().await, cluster.connect().await);
    writer
        .script(
            "create table acct (k int primary key, n int)
             select kintsugi.shard_table('acct', 'k')
             insert into acct select g, 1 from generate_series(1, 20) g
             create function pause() returns int language sql as 'select 0 from pg_advisory_xact_lock(7)'
             select pg_advisory_lock(7)",
        )
        .await;
    reader.run("begin").await;
    let reading = reader.spawn("select count(*) from acct where n = (select max(n) + pause() from acct)");
    cluster.wait_for("select count(*) from pg_locks where locktype = 'advisory' and not granted", &["1"]).await;
    writer.script("update acct set n = 2\nselect pg_advisory_unlock(7)").await;
    assert_eq!(reading.await.expect("a task").expect("an answer").lines(), ["20"]);
}

#[tokio::test]
async fn concurrent_writers_leave_the_copies_of_a_reference_table_alike() {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script("create table tally (k int primary key, n int)\nselect kintsugi.reference_table('tally')").await;
    let write = async |statement: fn(u32) -> String| {
        let mut db = cluster.connect().await;
        for round in 0..30 {
            let answer = db.answer(&statement(round)).await;
            assert_eq!(answer.error, None);
        }
    };
    tokio::join!(
        write(|round| format!("insert into tally values ({}, 0)", round + 10)),
        write(|round| format!("insert into tally values ({}, 0) on conflict do nothing", round % 3)),
        write(|round| format!("delete from tally where k = {}", round % 3)),
        write(|_| "update tally set n = n + 1".into()),
    );
    let mut copies = Vec::new();
    for shard in ["s1", "s2"] {
        copies.push(cluster.shard(shard).await.sorted_lines("table tally").await);
    }
    assert!(copies[0].len() >= 30);
    assert_eq!(copies[0], copies[1]);
}
