//! Each commit reaches the log once and before its client hears of it, whatever fails meanwhile.

use std::time::Duration;

use kintsugi_conf::sqlstate;
use kintsugi_tests::{Cluster, Log, Options, Stall, eventually, on_both_logs};

use crate::fixtures::{assert_logged, commit_waits, nothing_stays_prepared, waiting_backends, with_acct};

on_both_logs!(a_resent_commit_is_logged_once, a_transaction_outlives_its_owner);

/// Long enough for an answer that must not come to have come. A slow machine only weakens the check.
const A_WHILE: Duration = Duration::from_secs(1);

/// With no primary key, a row that is replayed twice shows.
const EVENTS: &str = "create table events (number int, body text)";

async fn a_resent_commit_is_logged_once(log: Log) {
    let mut cluster = Cluster::start(log).await;
    cluster.connect().await.run(EVENTS).await;
    let data: String = (0..1000).map(|number| format!("{number}\tcopied\n")).collect();
    for (round, window) in ["ship-before-append", "ship-after-append", "ship-before-confirm"].into_iter().enumerate() {
        let (mut db, data, held) = (cluster.connect().await, data.clone(), cluster.hold(window));
        let copying = tokio::spawn(async move { db.copy_in("copy events from stdin", &data).await });
        held.reached().await;
        commit_waits(&cluster, "s1", "events").await;
        cluster.crash();
        held.release();
        copying.await.unwrap().unwrap_err();
        cluster.restart().await;
        // The shard had committed it, so it has to ship it.
        cluster.wait_for("select count(*) from events", &[&(1000 * (round + 1)).to_string()]).await;
    }
    assert_logged(&mut cluster, &["events"]).await;
}

async fn a_transaction_outlives_its_owner(log: Log) {
    let mut cluster = Cluster::start(log).await;
    cluster.connect().await.run(EVENTS).await;
    // Straight on the shard, as the node's own sessions die with it. The large ones stream to the log in parts.
    let [mut small, mut large, mut abandoned] =
        [cluster.shard("s1").await, cluster.shard("s1").await, cluster.shard("s1").await];
    let fill =
        |word: &str| format!("insert into events select g, repeat('{word}', 200) from generate_series(1, 8000) g");
    small.run("begin; insert into events values (1, 'first to write')").await;
    large.run(&format!("begin; {}; savepoint s; {}; rollback to s", fill("kept"), fill("lost"))).await;
    abandoned.run(&format!("begin; {}", fill("left"))).await;
    cluster.connect().await.run("insert into events values (2, 'first to commit')").await;

    cluster.crash();
    small.run("update events set body = body || ', then changed' where body = 'first to commit'").await;
    for db in [&mut small, &mut large] {
        db.run("set local synchronous_commit = local; commit").await;
    }
    cluster.restart().await;
    cluster.rebuild().await;
    let found = cluster.read("select left(body, 32), count(*) from events group by 1").await;
    let kept = format!("{}|8000", "kept".repeat(8));
    assert_eq!(found, ["first to commit, then changed|1", "first to write|1", &kept]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cancelled_commit_is_not_acknowledged_early() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let keys = cluster.keys_on::<4>("s2").await;
    for (key, how) in keys.into_iter().zip(["cancel request", "pg_cancel_backend", "timeout", "synchronous_commit"]) {
        let mut db = cluster.connect().await;
        match how {
            "timeout" => drop(db.run("set statement_timeout = '2s'").await),
            "synchronous_commit" => drop(db.run("set synchronous_commit = off").await),
            _ => {}
        }
        let (held, cancel_key) = (cluster.hold("ship-before-append"), db.cancel_key());
        let inserting = db.spawn(&format!("insert into acct values ({key}, '{how}', 0)"));
        held.reached().await;
        commit_waits(&cluster, "s2", "acct").await;
        if how == "cancel request" {
            cancel_key.cancel(cluster.port()).await;
        } else if how == "pg_cancel_backend" {
            let cancel = format!("select distinct pg_cancel_backend(pid) {}", waiting_backends("acct"));
            assert_eq!(cluster.shard("s2").await.value(&cancel).await, "t");
        }
        tokio::time::sleep(if how == "timeout" { A_WHILE * 3 } else { A_WHILE }).await;
        let was_early = inserting.is_finished();
        held.release();
        match inserting.await.unwrap() {
            Ok(_) => assert!(!was_early, "{how}: success came before the log had the commit"),
            Err(error) => assert_eq!(error.code(), sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "{how}: {error}"),
        }
    }
    cluster.wait_for("select count(*) from acct", &["4"]).await;
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_restarted_shard_hides_what_is_not_logged() {
    let (mut cluster, _, two) = with_acct(Log::Embedded).await;
    let (writer, mut reader) = (cluster.connect().await, cluster.connect().await);
    let held = cluster.hold("ship-before-append");
    let inserting = writer.spawn(&format!("insert into acct values ({two}, 'unlogged', 0)"));
    commit_waits(&cluster, "s2", "acct").await;
    cluster.crash_shard("s2");
    assert_eq!(inserting.await.unwrap().unwrap_err().code(), sqlstate::TRANSACTION_RESOLUTION_UNKNOWN);

    let sql = format!("select grp from acct where k = {two}");
    let reading = tokio::spawn(async move {
        while !reader.try_run(&sql).await.is_ok_and(|answer| !answer.rows.is_empty()) {
            tokio::time::sleep(A_WHILE / 20).await;
        }
    });
    // The server is back, and shows the commit to anyone whom the node lets in.
    cluster.wait_on_shard("s2", "select grp from acct", "unlogged").await;
    tokio::time::sleep(A_WHILE).await;
    assert!(!reading.is_finished(), "a reader saw a commit that is not in the log");
    held.release();
    cluster.wait_for("select grp from acct", &["unlogged"]).await;
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn work_with_no_rows_does_not_stall() {
    let (cluster, _, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run(&format!("insert into acct values ({two}, 'locked', 0)")).await;
    db.script(
        "create sequence tickets
        select nextval('tickets')
        select * from acct for update
        select txid_current()
        create temporary table scratch as select generate_series(1, 1000) g
        delete from scratch
        analyze acct",
    )
    .await;
    for shard in ["s1", "s2"] {
        let mut direct = cluster.shard(shard).await;
        // The copy is written to the WAL, as work in another database, and this commit waits for the log.
        direct.script("set synchronous_commit = on \n create database other").await;
        let written = direct.value("select pg_current_wal_flush_lsn()").await;
        let confirmed = format!("select bool_and(confirmed_flush_lsn >= '{written}') from pg_replication_slots");
        cluster.wait_on_shard(shard, &confirmed, "t").await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn reads_go_on_and_commits_time_out_while_cassandra_is_away() {
    let options = Options { commit_timeout_seconds: Some(5), ..Log::Cassandra.into() };
    let (mut cluster, one, two) = with_acct(options).await;
    let [_, spare] = cluster.keys_on("s2").await;
    let mut db = cluster.connect().await;
    db.run(&format!("insert into acct values ({one}, 'pair', 0), ({two}, 'pair', 0)")).await;

    cluster.keyspace().relay.cut().await;
    let alone = cluster.connect().await.spawn(&format!("insert into acct values ({spare}, 'alone', 0)"));
    let spanning = cluster.connect().await.spawn("update acct set n = n + 1 where grp = 'pair'");
    loop {
        let is_last = alone.is_finished() && spanning.is_finished();
        assert_eq!(db.value("select count(*), sum(n) from acct").await, "2|0", "what is not logged stays unseen");
        assert_eq!(db.value(&format!("select n from acct where k = {two}")).await, "0");
        if is_last {
            break;
        }
        tokio::time::sleep(A_WHILE / 10).await;
    }
    assert_eq!(alone.await.unwrap().unwrap_err().code(), sqlstate::TRANSACTION_RESOLUTION_UNKNOWN);
    spanning.await.unwrap().unwrap_err();

    cluster.keyspace().relay.mend();
    eventually("a commit", async || db.try_run("update acct set grp = 'after' where grp = 'pair'").await).await;
    nothing_stays_prepared(&cluster).await;
    assert_eq!(db.value("select min(n) = max(n) from acct where grp = 'after'").await, "t");
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_append_that_loses_its_answer_counts_once() {
    let mut cluster = Cluster::start(Log::Cassandra).await;
    cluster.connect().await.run(EVENTS).await;
    for lost in [Stall::Request, Stall::Reply] {
        let relay = &cluster.keyspace().relay;
        relay.stall_at(b"a marker", lost);
        let inserting = cluster.connect().await.spawn("insert into events values (1, 'a marker')");
        relay.stalled().await;
        tokio::time::sleep(A_WHILE).await;
        assert!(!inserting.is_finished(), "the client heard before the node did");
        relay.sever().await;
        inserting.await.unwrap().unwrap();
    }
    cluster.rebuild().await;
    assert_eq!(cluster.read("select count(*) from events").await, ["2"]);
}
