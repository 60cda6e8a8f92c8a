//! Work waits only for the shards that it needs.

use kintsugi_tests::{Cluster, Frozen, Log, eventually};

use super::{add, three_shards, transfer, waiting};

const STATES: &str = "select name from kintsugi.shards where state <> 'serving'";

fn freeze(cluster: &Cluster, shard: &str) -> Frozen {
    Frozen::server(cluster.server(shard).data_directory())
}

/// With `lock_timeout` far beyond any pause of the gate, and far below the wait for a shard.
async fn work_goes_on(cluster: &Cluster, one: i64, two: i64) {
    let mut db = cluster.connect().await;
    db.run("set lock_timeout = '20s'").await;
    for _ in 0..5 {
        db.run(&transfer(one, two)).await;
        assert_eq!(db.value(&format!("select sum(n) from acct where k in ({one}, {two})")).await, "0");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_frozen_shard_holds_up_only_its_own_work() {
    let (leader, [one, two, three]) = three_shards(Log::Cassandra).await;
    let follower = leader.another_node().await;
    let stuck = [
        "select count(*) from acct",
        "update acct set grp = 'all' where grp = 'none'",
        "begin isolation level repeatable read; select count(*) from acct",
    ];
    let mut sessions = Vec::new();
    for sql in stuck.repeat(2) {
        let node = if sessions.len() < stuck.len() { &leader } else { &follower };
        sessions.push((node.connect().await, node.port(), sql));
    }
    // So that the pools have backends which will fall silent.
    for (db, _, sql) in &mut sessions {
        db.run(&format!("begin isolation level repeatable read; {sql}")).await;
    }
    for (db, ..) in &mut sessions {
        db.run("rollback").await;
    }
    let (mut reader, mut timed) = (leader.connect().await, leader.connect().await);
    timed.run("set statement_timeout = 100").await;

    let frozen = freeze(&leader, "s3");
    let spawn = |(db, port, sql): (kintsugi_tests::Db, u16, &str)| (db.cancel_key(), port, db.spawn(sql));
    let running = Vec::from_iter(sessions.into_iter().map(spawn));
    work_goes_on(&follower, one, two).await;
    for (key, port, answer) in running {
        key.cancel(port).await;
        // Unless the shard has been found to be down first.
        let error = answer.await.unwrap().unwrap_err();
        assert!(["57014", "08006"].contains(&error.code()), "{error}");
    }
    reader.script(&format!("begin isolation level repeatable read \n select from acct where k = {one}")).await;
    leader.wait_for(STATES, &["s3"]).await;
    assert_eq!(leader.http("GET", "/readyz", &[], "").await.0, 503);
    work_goes_on(&leader, one, two).await;
    assert_eq!(reader.value(&format!("select n from acct where k = {two}")).await, "5");
    assert_eq!(timed.error(&add(three, 1)).await.message(), "canceling statement due to statement timeout");

    let late = reader.spawn(&format!("select from acct where k = {three}"));
    let patient = follower.connect().await.spawn("select sum(n) from acct");
    waiting(&leader, &["shard"; 2]).await;
    let changing = follower.connect().await.spawn("create index on acct (n)");
    waiting(&leader, &["shard"; 3]).await;
    work_goes_on(&leader, one, two).await;
    frozen.thaw();
    assert_eq!(late.await.unwrap().unwrap_err().code(), "40001");
    assert_eq!(patient.await.unwrap().unwrap().lines(), ["0"]);
    changing.await.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_commit_in_doubt_keeps_only_its_unresolved_shards() {
    let (cluster, [one, two, three]) = three_shards(Log::Embedded).await;
    let pair = format!("select sum(n), max(grp) from acct where k in ({one}, {two})");
    // The last to write decides, unless the home shard writes.
    for (failpoint, from, seen) in [("commit-prepared", two, "0|"), ("commit-decided", one, "0|moved")] {
        let held = cluster.hold(failpoint);
        let mark = |key| format!("update acct set grp = 'moved' where k = {key}");
        let committing = cluster.connect().await.spawn(&format!("begin; {}; {}; commit", mark(from), mark(three)));
        held.reached().await;
        let frozen = freeze(&cluster, "s3");
        held.release();
        cluster.wait_for(STATES, &["s3"]).await;
        assert_eq!(cluster.read(&pair).await, [seen]);
        frozen.thaw();
        drop(committing.await.unwrap());
        let marked = cluster.read("select count(*) from acct where grp = 'moved'").await;
        assert!(marked == ["2"] || (marked == ["0"] && seen == "0|"), "{marked:?}");
        cluster.connect().await.run("update acct set grp = ''").await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn logins_and_a_start_do_without_the_home_shard() {
    let (mut cluster, [one, two, three]) = three_shards(Log::Embedded).await;
    let schema =
        "create type mood as enum ('calm') \n alter table acct add mood mood default 'calm' \n create role ann login
        create table plain (n int) \n grant all on acct, plain to ann";
    cluster.connect().await.script(schema).await;
    let moods = format!("select mood, count(*) from acct where k in ({two}, {three}) group by mood");
    cluster.connect().await.run("select mood from acct").await;
    // Its role has no backend left there, so it is still waiting for one when the shard is found to be down.
    let early = cluster.connect_as("ann").await.unwrap();
    cluster.connect().await.run("alter role ann set work_mem = '5MB'").await;
    let frozen = freeze(&cluster, "s1");
    assert_eq!(early.spawn("select 1").await.unwrap().unwrap().lines(), ["1"]);
    eventually("s1 to be down", async || {
        (cluster.http("GET", "/readyz", &[], "").await.0 == 503).then_some(()).ok_or(())
    })
    .await;
    for is_restarted in [false, true] {
        if is_restarted {
            cluster.crash();
            cluster.restart().await;
        }
        work_goes_on(&cluster, two, three).await;
        let mut ann = cluster.connect_as("ann").await.unwrap();
        ann.script("set lock_timeout = 100 \n begin \n set local timezone = 'Asia/Tokyo'").await;
        assert_eq!(ann.value(&format!("select extract(timezone from now()) from acct where k = {two}")).await, "32400");
        assert_eq!(ann.lines("show timezone; select current_user, version() > ''").await, ["Asia/Tokyo", "ann|t"]);
        assert_eq!(ann.error(&add(one, 1)).await.code(), "55P03");
        assert_eq!(ann.error("rollback; select nothing from acct").await.code(), "42703");
        assert_eq!(ann.lines(&moods).await, ["calm|2"]);
        assert_eq!(cluster.read(STATES).await, ["s1"]);
        assert_eq!(ann.error("select from plain, kintsugi.shards").await.code(), "55P03");
    }
    frozen.thaw();
    cluster.wait_for("select sum(n), count(mood) from acct", &["0|3"]).await;
    cluster.connect().await.script("alter table acct add note text \n update acct set note = mood").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_schema_change_in_doubt_keeps_only_its_own_tables() {
    let (leader, [_, two, three]) = three_shards(Log::Cassandra).await;
    let follower = leader.another_node().await;
    let mut db = leader.connect().await;
    // It gives the table another OID on the shards that will stand in for the home shard.
    db.run("begin; create temp table scratch (n int); rollback").await;
    db.script("create table other (k bigint) \n select kintsugi.shard_table('other', 'k')").await;
    let held = leader.hold("commit-prepared");
    let changing = db.spawn("alter table other add n int");
    held.reached().await;
    let frozen = freeze(&leader, "s1");
    held.release();
    leader.wait_for(STATES, &["s1"]).await;
    for node in [&leader, &follower] {
        work_goes_on(node, two, three).await;
    }
    let late = follower.connect().await.spawn(&format!("insert into other values ({two})"));
    waiting(&leader, &["log", "schema change"]).await;
    frozen.thaw();
    drop(changing.await.unwrap());
    late.await.unwrap().unwrap();
    assert_eq!(leader.read("select count(*) from other").await, ["1"]);
}
