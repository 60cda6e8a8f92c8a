//! Images are exact and complete, in each store, and `kintsugi.verify()` finds what the log lacks.

use std::fs;

use kintsugi_tests::{Cluster, Db, Log, Options, S3, on_both_logs, until};

use crate::fixtures::{Progress, assert_contents, assert_logged, contents, with_acct};

on_both_logs!(images_taken_under_load_replace_the_redo);

pub const ARCHIVE: &str = "select kintsugi.archive()";
pub const VERIFY: &str = "select * from kintsugi.verify()";

const AWKWARD: &str = "
    create role keeper
    create type mood as enum ('sad', 'glad')
    create type pair as (a int, m mood)
    create domain small as int check (value < 100)
    create table plain (id serial primary key, m mood, s small, j jsonb, twice int generated always as (id * 2) stored)
    create table typed (ms mood[], p pair, c regclass, acl aclitem, q tsquery)
    create table bare ()
    create table kinds (id int primary key, name text)
    select kintsugi.reference_table('kinds')
    create table bulk (k bigint, body text)
    select kintsugi.shard_table('bulk', 'k')
    alter table plain owner to keeper
    insert into plain (m, s, j) values ('glad', 5, '{\"a\": [1.50]}'), (null, null, null)
    alter table plain add check (s > 50) not valid
    insert into typed values ('{sad,glad}', (1, 'sad'), 'plain', 'keeper=r/keeper', '')
    insert into bare select from generate_series(1, 3)
    insert into kinds values (1, E'tab\\there'), (2, null)
    insert into acct select g, 'start', 100 from generate_series(1, 40) g
    create materialized view total as select sum(n) from acct
    create materialized view later as select 1 with no data
";

pub fn forgetful(log: Log) -> Options {
    Options { retention_seconds: Some(0), ..log.into() }
}

/// Each is in the log of two shards, and is visible on one of them before it is logged there.
async fn transfers(port: u16, first: i64, progress: Progress) {
    let mut db = Cluster::connect_to(port, "postgres").await.unwrap();
    for step in (0..).take_while(|_| progress.goes_on()) {
        let (from, to) = (first + step % 5, first + 5 + step * 3 % 5);
        db.run(&format!("update acct set n = n + case k when {to} then 1 else -1 end where k in ({from}, {to})")).await;
        db.run(&format!("insert into bulk values ({step}, 'a twin would show')")).await;
        progress.advance();
    }
}

async fn images_taken_under_load_replace_the_redo(log: Log) {
    let (mut cluster, one, two) = with_acct(forgetful(log)).await;
    let mut db = cluster.connect().await;
    db.script(AWKWARD).await;
    let progress = Progress::default();
    let load = [1, 11, 21, 31].map(|first| tokio::spawn(transfers(cluster.port(), first, progress.clone())));
    for _ in 0..3 {
        progress.made(20, "transfers").await;
        db.run(ARCHIVE).await;
    }
    // It compares the shards with the last image and the redo after it, at a snapshot of its own.
    assert_eq!(db.lines(VERIFY).await, [""; 0]);

    // Writes go on while an image is being read.
    let held = cluster.hold("archive-before-piece");
    let archiving = cluster.connect().await.spawn(ARCHIVE);
    held.reached().await;
    progress.made(20, "transfers beside the archiver").await;
    progress.stop();
    futures::future::try_join_all(load).await.unwrap();
    held.release();
    archiving.await.unwrap().unwrap();

    // One transaction has parts in the log, and another is prepared.
    let mut streaming = cluster.connect().await;
    cluster
        .shard("s1")
        .await
        .script("alter system set logical_decoding_work_mem = '64kB'\nselect pg_reload_conf()")
        .await;
    streaming
        .run(&format!("begin; insert into bulk select {one}, repeat('x', 200) from generate_series(1, 5000)"))
        .await;
    let held = cluster.hold("commit-prepared");
    let prepared = cluster.connect().await.spawn(&format!("update acct set grp = 'late' where k in ({one}, {two})"));
    held.reached().await;
    db.run(ARCHIVE).await;
    held.release();
    prepared.await.unwrap().unwrap();
    streaming.run("commit").await;

    let collected = "select shard, retained_since is not null, (first_segment, first_redo_row) > (0, 0) \
        from kintsugi.retention";
    assert_eq!(cluster.read(collected).await, ["s1|t|t", "s2|t|t"]);
    let archived = "select distinct shard from kintsugi.redo_history where archived_rows > 0";
    assert_eq!(cluster.read(archived).await, ["s1", "s2"]);

    // This one is left in doubt, and its decision is in an image alone.
    let tables = ["acct where grp = 'start'", "bulk", "plain", "typed", "bare", "kinds", "total"];
    let (before, held) = (contents(&cluster, &tables).await, cluster.hold("commit-decided"));
    let doubtful = cluster.connect().await.spawn("update acct set grp = 'decided' where grp = 'late'");
    held.reached().await;
    db.run(ARCHIVE).await;
    cluster.crash();
    held.release();
    doubtful.await.unwrap().unwrap_err();
    cluster.rebuild().await;
    assert_contents(&cluster, &tables, &before).await;
    let mut db = cluster.connect().await;
    assert_eq!(db.value("select count(*) from acct where grp = 'decided'").await, "2");
    assert_eq!(db.value("select sum(n) from acct").await, "4000");
    assert_eq!(db.value("insert into plain (s) values (60) returning id > 2").await, "t");
    assert_eq!(db.value("select tableowner from pg_tables where tablename = 'plain'").await, "keeper");
    assert_eq!(db.error("select * from later").await.code(), "55000");
}

/// The log gets neither the rows that this changes nor the statement.
pub async fn behind_the_log(mut shard: Db, sql: &str) {
    shard.run(&format!("select kintsugi.order_replay('mute'); {sql}")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn verify_names_each_row_that_the_log_or_another_copy_lacks() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(&format!(
        "create table kinds (id int primary key, name text)
         select kintsugi.reference_table('kinds')
         insert into kinds values (1, 'one')
         insert into acct values ({one}, 'a', 1), ({two}, 'b', 2)
         create role guest login"
    ))
    .await;
    let mut guest = cluster.connect_as("guest").await.unwrap();
    for call in [ARCHIVE, VERIFY] {
        assert_eq!(guest.error(call).await.code(), "42501");
    }
    behind_the_log(cluster.shard("s1").await, &format!("update public.acct set n = 9 where k = {one}")).await;
    behind_the_log(cluster.shard("s2").await, "delete from public.acct").await;
    cluster.shard("s2").await.run("insert into public.kinds values (2, 'logged, but on one copy')").await;
    // The new images have the same faults, and must not hide them.
    db.run(ARCHIVE).await;
    let image = db.value("select id from kintsugi.images where shard = 's2'").await;
    fs::write(cluster.directory().join("log/images").join(&image).join("0"), "damaged").unwrap();

    let found = cluster.driver().await.query("select v::text from kintsugi.verify() v", &[]).await.unwrap();
    let expected = [
        format!(r#"(s1,public.acct,k={one},"row differs",log,"{one}, a, 1","{one}, a, 9")"#),
        format!(r#"(s2,,,"image is damaged",log,,"piece 0 of image {image} has the unknown format 100")"#),
        format!(r#"(s2,public.acct,k={two},"row is missing",log,"{two}, b, 2",)"#),
        r#"(s2,public.kinds,id=2,"row is extra",s1,,"2, logged, but on one copy")"#.to_owned(),
    ];
    assert_eq!(Vec::from_iter(found.iter().map(|row| row.get::<_, String>(0))), expected);
    until("the scratch server to go", || !cluster.directory().join("verify/shards/copy").exists()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_image_gives_way_to_schema_changes_and_is_taken_again() {
    let mut cluster = Cluster::start(Options { shards: 1, ..forgetful(Log::Embedded) }).await;
    let mut db = cluster.connect().await;
    db.script(
        "create type mood as enum ('sad')
         create table t (id int primary key, m mood, body text)
         insert into t select g, 'sad', repeat('x', 1000) from generate_series(1, 9000) g",
    )
    .await;
    let cases = [
        ("archive-snapshot-taken", "alter type mood rename value 'sad' to 'blue'"),
        ("archive-snapshot-taken", "alter table t alter id type bigint"),
        // In the middle of the table, whose lock the change waits for.
        ("archive-before-piece", "truncate t; insert into t values (1, 'blue', 'anew')"),
    ];
    for (retries, (window, change)) in (1..).zip(cases) {
        cluster.wait_for("select count(*) from kintsugi.tasks where finished_at is null", &["0"]).await;
        let held = cluster.hold(window);
        let archiving = cluster.connect().await.spawn(ARCHIVE);
        held.reached().await;
        db.run(change).await;
        held.release();
        archiving.await.unwrap().unwrap();
        assert!(cluster.output().matches("taking another snapshot").count() >= retries, "{change}");
    }
    assert_logged(&mut cluster, &["t"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bucket_keeps_images_through_an_outage_and_the_disk_cache_stands_in_for_it() {
    let (s3, mut cluster) = tokio::join!(S3::start(), Cluster::start(Options { shards: 1, ..Log::Embedded.into() }));
    let mut db = cluster.connect().await;
    db.run("create table t as select g as id, md5(g::text) from generate_series(1, 1000) g").await;
    db.run(ARCHIVE).await;
    let tables = format!(
        "[auth]\nmethod = 'trust'\n[archive]\nretention_seconds = 0\nstore = 's3://{}/shop'\n[archive.s3]\n\
         endpoint = '{}'\naccess_key_id = '{}'\nsecret_access_key = '{}'",
        S3::BUCKET,
        s3.endpoint(),
        S3::KEY,
        S3::SECRET
    );
    cluster.serve(&tables).await.unwrap();

    s3.relay.cut().await;
    let archiving = cluster.connect().await.spawn(ARCHIVE);
    until("an upload to fail", || cluster.output().contains("the store of images does not answer")).await;
    cluster.connect().await.run("insert into t values (0, 'during the outage')").await;
    s3.relay.mend();
    archiving.await.unwrap().unwrap();
    cluster.connect().await.run(ARCHIVE).await;
    cluster.wait_for("select state, store from kintsugi.images", &["ready|s3://images/shop"]).await;
    let prefix = format!("shop/{}/", cluster.read("select id from kintsugi.images").await[0]);
    let objects = s3.objects().await;
    assert!(objects.len() > 2 && objects.iter().all(|name| name.starts_with(&prefix)), "{objects:?}");
    assert_eq!(fs::read_dir(cluster.directory().join("log/images")).unwrap().count(), 0);

    // From here on no newer image is taken.
    let tables = tables.replace("retention_seconds = 0", "");
    for is_cached in [false, true] {
        cluster.crash();
        cluster.lose_shard("s1").await;
        if is_cached {
            s3.relay.cut().await;
        }
        cluster.serve(&tables).await.unwrap();
        assert_eq!(cluster.read("select count(*) from t").await, ["1001"]);
    }
    assert!(!cluster.output().contains(S3::SECRET));
}
