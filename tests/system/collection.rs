//! Collection deletes what nothing needs, by itself, and nothing else, whenever the node dies.

use std::fs;

use kintsugi_tests::{Cluster, Log, Options, eventually, on_both_logs, until};

use crate::archive::{ARCHIVE, forgetful};
use crate::fixtures::{assert_logged, with_acct};

on_both_logs!(a_crash_at_any_step_leaves_a_log_that_recovers);

async fn a_crash_at_any_step_leaves_a_log_that_recovers(log: Log) {
    let mut cluster = Cluster::start(Options { shards: 1, ..forgetful(log) }).await;
    cluster.connect().await.run("create table t (step text primary key)").await;
    let steps = [
        "archive-before-piece",
        "archive-uploaded",
        "archive-published",
        "collect-dropped",
        "collect-rows-deleted",
        "collect-image-deleted",
    ];
    for (done, step) in steps.into_iter().enumerate() {
        let held = cluster.hold(step);
        if step == "collect-rows-deleted" {
            // A new segment begins, which leaves a whole one to delete.
            cluster.restart().await;
        }
        cluster.connect().await.run(&format!("insert into t values ('{step}')")).await;
        let archiving = cluster.connect().await.spawn(ARCHIVE);
        held.reached().await;
        cluster.crash();
        held.release();
        let _ = archiving.await.unwrap();
        // Once before the image counts, and then whenever something has gone that the shard might have needed.
        if done == 1 || done >= 4 {
            cluster.lose_shard("s1").await;
        }
        cluster.restart().await;
        assert_eq!(cluster.read("select count(*) from t").await, [(done + 1).to_string()], "{step}");
    }
    cluster.connect().await.run(ARCHIVE).await;
    let left = "select (select count(*) from kintsugi.images), (select count(*) from kintsugi.redo_history), \
        (select count(*) from kintsugi.topology_history)";
    cluster.wait_for(left, &["1|1|2"]).await;
    if log == Log::Embedded {
        until("the drafts to go", || fs::read_dir(cluster.directory().join("log/images")).unwrap().count() == 1).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn moves_standbys_and_continuation_keys_keep_what_they_need() {
    let (mut cluster, one, _) = with_acct(Options { partitions: Some(8), ..forgetful(Log::Embedded) }).await;
    let mut db = cluster.connect().await;
    db.run("insert into acct select g, 'start', 0 from generate_series(1, 100) g").await;
    let change = format!("update acct set n = n + 1 where k = {one}");

    // The move has yet to replay a change that a newer image has.
    let held = cluster.hold("move-copied");
    let moving = format!("select kintsugi.move_partitions(array[kintsugi.partition_of({one})], 's2')");
    let moving = cluster.connect().await.spawn(&moving);
    held.reached().await;
    db.script(&[&change, ARCHIVE, &change, ARCHIVE].join("\n")).await;
    assert_eq!(db.value("select 'move' = any (held_by) from kintsugi.retention where shard = 's1'").await, "t");
    held.release();
    moving.await.unwrap().unwrap();
    assert!(!cluster.output().contains("trying again"));

    // Its base is a topology that moved nothing.
    let page = |key: &str, rows| format!("select kintsugi.continuation({key}), k from acct limit {rows}");
    let first = db.run(&page("null", 30)).await.rows;
    let base = db.value("select max(version) from kintsugi.topology_history").await;

    db.run("select kintsugi.add_standby('s2')").await;
    let mut blocker = cluster.connect_to_standby("s2").await;
    blocker.run("begin; lock table public.acct").await;
    db.script(&[&change, ARCHIVE, &change, ARCHIVE].join("\n")).await;
    let is_held = "select held_by @> '{replica}' and (first_segment, first_redo_row + 2) < (segment, redo_row) \
        from kintsugi.retention join kintsugi.images using (shard) where shard = 's2' and state = 'ready'";
    cluster.wait_for(is_held, &["t"]).await;
    blocker.run("commit").await;
    eventually("the standby to catch up", async || {
        let n = blocker.value(&format!("select n from public.acct where k = {one}")).await;
        if n == "4" { Ok(()) } else { Err(n) }
    })
    .await;

    // All of a drained shard goes, with no call.
    db.run("select kintsugi.drain_shard('s1')").await;
    cluster.wait_for("select name from kintsugi.shards", &["s2"]).await;
    db.run(&change).await;
    let shards = "select shard from kintsugi.redo_history union select shard from kintsugi.images";
    cluster.wait_for(shards, &["s2"]).await;
    cluster.wait_for(&format!("select count(*) from kintsugi.topology_history where version = {base}"), &["0"]).await;

    assert_logged(&mut cluster, &["acct"]).await;
    let key = format!("'{}'", first[29][0].as_ref().unwrap());
    let rest = cluster.connect().await.run(&page(&key, 100)).await.rows;
    let mut keys =
        Vec::from_iter(first.iter().chain(&rest).map(|row| row[1].as_ref().unwrap().parse::<i64>().unwrap()));
    keys.sort();
    assert_eq!(keys, Vec::from_iter(1..=100));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn redo_volume_brings_images_and_retention_keeps_the_past() {
    let mut cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    cluster.serve_trusting("[archive]\nredo_mb = 1").await;
    let mut db = cluster.connect().await;
    db.run("create table t (body text)").await;
    for images in ["1", "2"] {
        db.run("insert into t select md5(g::text) from generate_series(1, 40000) g").await;
        cluster.wait_for("select count(*) from kintsugi.images where state = 'ready'", &[images]).await;
    }
    // The one in the middle is of no use to a restore, unlike the redo from the very beginning.
    db.run(ARCHIVE).await;
    let kept = "select retained_since is null, first_segment, first_redo_row, images from kintsugi.retention";
    assert_eq!(db.value("select max(rows) from kintsugi.images where stored_bytes < bytes").await, "80000");
    assert_eq!(db.lines(kept).await, ["t|0|0|2"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_image_waits_for_a_long_transaction_but_not_for_ever() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    cluster.serve_trusting("[archive]\nredo_mb = 1").await;
    let ([one], [two]) = (cluster.keys_on("s1").await, cluster.keys_on("s2").await);
    let (mut db, mut loader) = (cluster.connect().await, cluster.connect().await);
    db.script("create table t (k bigint, body text)\nselect kintsugi.shard_table('t', 'k')").await;
    let kilobytes =
        |key, count| format!("insert into t select {key}, repeat('x', 1000) from generate_series(1, {count})");
    // By thousands of rows, since an image has a few of the node's own.
    let images = "select shard, rows / 1000 from kintsugi.images where state = 'ready'";

    loader.run(&format!("begin; {}", kilobytes(one, 2000))).await;
    db.run(&kilobytes(two, 2000)).await;
    cluster.wait_for(images, &["s2|2"]).await;
    loader.run(&kilobytes(one, 4000)).await;
    cluster.wait_for(images, &["s1|0", "s2|2"]).await;
    // There is little redo after that image, but a rebuild would replay the whole transaction.
    loader.run("commit").await;
    cluster.wait_for(&format!("{images} and rows >= 1000"), &["s1|6", "s2|2"]).await;
}
