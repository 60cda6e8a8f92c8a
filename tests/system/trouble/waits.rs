//! Every wait in the node shows its reason, and obeys a cancel and both timeouts.

use kintsugi_tests::{Cluster, Log};

use super::{add, three_shards, transfer, waiting};
use crate::fixtures::nothing_stays_prepared;

async fn obeys(cluster: &Cluster, sql: &str, reason: &str) {
    for (setting, code) in [("lock_timeout", "55P03"), ("statement_timeout", "57014")] {
        let mut db = cluster.connect().await;
        db.run(&format!("set {setting} = 200")).await;
        let error = db.error(sql).await;
        assert_eq!((error.code(), error.message().replace(' ', "_").contains(setting)), (code, true), "{sql}: {error}");
        db.run(&format!("rollback; reset {setting}")).await;
    }
    let db = cluster.connect().await;
    let (key, answer) = (db.cancel_key(), db.spawn(sql));
    waiting(cluster, &[reason]).await;
    key.cancel(cluster.port()).await;
    assert_eq!(answer.await.unwrap().unwrap_err().message(), "canceling statement due to user request", "{sql}");
    waiting(cluster, &[]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_wait_shows_its_reason_and_can_be_ended() {
    let (mut cluster, [one, two, three]) = three_shards(Log::Embedded).await;
    let mut db = cluster.connect().await;

    let decided = cluster.hold("commit-decided");
    let committing = cluster.connect().await.spawn(&transfer(two, three));
    decided.reached().await;
    obeys(&cluster, "select sum(n) from acct", "gate").await;
    decided.release();
    committing.await.unwrap().unwrap();

    db.script("create table later (k int) \n begin \n select kintsugi.shard_table('later', 'k')").await;
    obeys(&cluster, "insert into later values (1)", "schema change").await;
    db.script("rollback \n begin \n table later").await;
    obeys(&cluster, "select kintsugi.shard_table('later', 'k')", "table").await;
    db.run("rollback").await;

    let held = cluster.hold("move-held");
    let moving = db.spawn(&format!("select kintsugi.move_partitions(array[kintsugi.partition_of({three})], 's2')"));
    held.reached().await;
    obeys(&cluster, &add(three, 1), "move").await;
    obeys(&cluster, "truncate later", "move").await;
    cluster.connect().await.script("create temp table mine (n int) \n drop table mine").await;
    held.release();
    moving.await.unwrap().unwrap();

    cluster.crash();
    cluster.serve_trusting("[limits]\npool_size = 1").await;
    let mut holder = cluster.connect().await;
    holder.run(&format!("begin; {}", add(two, 1))).await;
    obeys(&cluster, &add(three, 1), "pool").await;
    holder.run("rollback").await;
    assert_eq!(cluster.read(&format!("select n from acct where k in ({one}, {three})")).await, ["0", "1"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_commit_that_is_interrupted_stays_unseen_and_its_outcome_is_unknown() {
    let (cluster, [one, two, _]) = three_shards(Log::Embedded).await;
    let total = format!("select n from acct where k = {two}");
    for (before, sql) in [add(two, 1), format!("begin; {}; commit", add(two, 1))].iter().enumerate() {
        let (mut db, stalled) = (cluster.connect().await, cluster.hold("ship-before-append"));
        db.run("set statement_timeout = 500").await;
        assert_eq!(db.error(sql).await.code(), "08007", "{sql}");
        assert_eq!(cluster.read(&total).await, [before.to_string()]);
        stalled.release();
        cluster.wait_for(&total, &[&(before + 1).to_string()]).await;
    }
    let (db, stalled) = (cluster.connect().await, cluster.hold("ship-before-append"));
    let (key, answer) = (db.cancel_key(), db.spawn(&transfer(two, one)));
    cluster.wait_on_shard("s2", "select count(*) from pg_stat_activity where wait_event = 'SyncRep'", "1").await;
    key.cancel(cluster.port()).await;
    stalled.release();
    let outcome = answer.await.unwrap().map(drop).map_err(|error| error.code().to_owned());
    assert_eq!(outcome, Err("08007".into()));
    nothing_stays_prepared(&cluster).await;
    assert_eq!(cluster.read("select sum(n) from acct").await, ["2"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_move_that_waits_for_an_idle_writer_holds_up_nothing_else() {
    let (cluster, [_, two, _]) = three_shards(Log::Embedded).await;
    let (mut writer, mut db) = (cluster.connect().await, cluster.connect().await);
    let others = "create table other (n int) \n truncate other \n begin \n lock other \n commit \n drop table other";
    for (failpoint, target) in [(None, "s3"), (Some("move-copied"), "s2")] {
        let held = failpoint.map(|name| cluster.hold(name));
        if held.is_none() {
            writer.run(&format!("begin; {}", add(two, 1))).await;
        }
        let sql = format!("select kintsugi.move_partitions(array[kintsugi.partition_of({two})], '{target}')");
        let moving = cluster.connect().await.spawn(&sql);
        cluster.wait_for("select count(*) from kintsugi.tasks where state = 'running'", &["1"]).await;
        if let Some(held) = held {
            held.reached().await;
            writer.run(&format!("begin; {}", add(two, 1))).await;
        }
        db.script(others).await;
        assert!(!moving.is_finished());
        writer.run("commit").await;
        moving.await.unwrap().unwrap();
    }
    assert_eq!(cluster.read("select sum(n) from acct").await, ["2"]);
}
