//! What a large statement costs the node and other sessions.

use kintsugi_tests::{Answer, Cluster, Log, Options, eventually, wire};

use crate::fixtures::with_acct;

/// A figure of the node's from `/proc`, in bytes.
fn memory(cluster: &Cluster, name: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", cluster.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.trim_matches([':', ' ', '\t', 'k', 'B']).parse::<usize>().unwrap() << 10
}

fn list(count: usize, member: impl Fn(usize) -> String) -> String {
    Vec::from_iter((1..=count).map(member)).join(", ")
}

#[tokio::test]
async fn it_takes_a_small_multiple_of_its_size_and_gives_that_back() {
    let (cluster, one, _) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let rows = format!("insert into acct values {}", list(150_000, |k| format!("({k}, 'group {k}', -{k})")));
    let keys = format!("select count(*) from acct where k in ({})", list(400_000, |k| (k * 1000).to_string()));
    let value = format!("select length('{}'), count(*) > 0 from acct where k = {one}", "x".repeat(40 << 20));
    let result = format!("select repeat('x', 40 << 20) from acct where k = {one}");
    // The insert comes last, as the log caches what it has written.
    for (sql, bytes, most) in
        [(&keys, keys.len(), 20), (&value, value.len(), 8), (&result, 40 << 20, 5), (&rows, rows.len(), 20)]
    {
        if sql == &result {
            db.run(&format!("insert into acct values ({one})")).await;
        } else if sql == &rows {
            db.run("delete from acct").await;
        }
        // This starts the peak afresh.
        std::fs::write(format!("/proc/{}/clear_refs", cluster.pid()), "5").unwrap();
        let (before, what) = (memory(&cluster, "RssAnon"), &sql[..30]);
        let resident = memory(&cluster, "VmRSS");
        db.run(sql).await;
        let taken = memory(&cluster, "VmHWM").saturating_sub(resident);
        eprintln!("{what}: {} MB took {} MB", bytes >> 20, taken >> 20);
        assert!(taken < most * bytes, "{what}: {bytes} bytes took {taken}");
        eventually(what, async || {
            let held = memory(&cluster, "RssAnon").saturating_sub(before);
            if held < 32 << 20 { Ok(()) } else { Err(held) }
        })
        .await;
    }
    assert_eq!(db.value("select count(*), sum(k + n) from acct").await, "150000|0");
}

/// A commit waits for all earlier WAL, so how far a writer runs ahead is how long it delays the others.
#[tokio::test]
async fn a_write_of_many_rows_waits_for_the_log_and_one_of_few_does_not() {
    const AHEAD: &str = "select pg_current_wal_flush_lsn() - confirmed_flush_lsn from pg_replication_slots";
    let cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    let (mut db, mut shard) = (cluster.connect().await, cluster.shard("s1").await);
    db.run("create table wide (k int, v text); create table few (k int)").await;
    for (sql, tag) in [
        ("insert into wide select g, repeat('x', 1000) from generate_series(1, 60000) g", "INSERT 0 60000"),
        ("update wide set v = repeat('y', 1000)", "UPDATE 60000"),
        ("delete from wide", "DELETE 60000"),
    ] {
        let held = cluster.hold("ship-before-confirm");
        let writing = cluster.connect().await.spawn(sql);
        held.reached().await;
        let sleeping = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";
        cluster.wait_on_shard("s1", sleeping, "1").await;
        // The server flushes at least every 16 MB, and the statement writes over 60.
        let ahead: u64 = shard.value(AHEAD).await.parse().unwrap();
        assert!(ahead < 24 << 20, "{sql}: {ahead}");
        db.run("begin; set local statement_timeout = '2s'; insert into few select generate_series(1, 10); rollback")
            .await;
        held.release();
        assert_eq!(writing.await.unwrap().unwrap().tags, [tag]);
    }
}

#[tokio::test]
async fn parameters_in_a_long_list_are_keys_and_values() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let mut run = async |sql: String, values: Vec<i64>| {
        let values = Vec::from_iter(values.iter().map(i64::to_string));
        let bind = wire::bind("", "", &Vec::from_iter(values.iter().map(String::as_str)));
        let frames = db.exchange(&[wire::parse("", &sql), bind, wire::execute("", 0), wire::sync()]).await;
        Answer::of(frames.unwrap()).into_result().unwrap().lines()
    };
    let insert = format!("insert into acct (k, n) values {}", list(2000, |n| format!("(${}, ${})", 2 * n - 1, 2 * n)));
    run(insert, (1..=2000).flat_map(|k| [k, -k]).collect()).await;
    let read = format!("select count(*), sum(k + n) from acct where k in ({})", list(3000, |n| format!("${n}")));
    assert_eq!(run(read.clone(), (1..=3000).collect()).await, ["2000|0"]);
    assert_eq!(run(read.clone(), vec![two; 3000]).await, ["1|0"]);
    assert_eq!(run(read, [vec![two; 2999], vec![one]].concat()).await, ["2|0"]);
}

#[tokio::test]
async fn a_long_list_with_the_keys_of_one_shard_is_relayed() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    for (last, has_steps) in [(two, false), (one, true)] {
        let sql = format!("explain select n from acct where k in ({}, {last})", list(3000, |_| two.to_string()));
        assert_eq!(cluster.read(&sql).await.iter().any(|line| line.starts_with("Step")), has_steps);
    }
}

#[tokio::test]
async fn one_that_is_too_complex_to_plan_is_refused() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let sql = format!("select from acct where {}", vec!["true"; 1_000_001].join(" or "));
    assert_eq!(cluster.connect().await.error(&sql).await.code(), "54001");
}
