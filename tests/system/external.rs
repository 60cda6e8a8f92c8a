//! Shards on servers that the node does not run, and standbys of either kind.

use kintsugi_tests::{Cluster, External, Log, SHARD_SETTINGS, eventually};

use crate::fixtures::{ACCT, assert_contents, contents, with_acct};

const ROWS: &str = "insert into acct select g, 'g', g from generate_series(1, 200) g";

fn state_of(shard: &str) -> String {
    format!("select state, rebuilds, standby from kintsugi.shards where name = '{shard}'")
}

/// Waits until the shard is down for a reason that has these words.
async fn stays_down(cluster: &Cluster, shard: &str, words: &str) {
    let sql = format!(
        "select state <> 'serving' and last_error like '%{words}%' from kintsugi.shards where name = '{shard}'"
    );
    cluster.wait_for(&sql, &["t"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_is_checked_filled_and_never_wiped() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let (server, mut db) = (External::start(""), cluster.connect().await);
    db.run(ROWS).await;
    let add = format!("select kintsugi.add_shard('far', '{}')", server.url());

    let error = db.error(&add).await;
    let hint = "On that server, set wal_level = logical; set max_prepared_transactions = 100; \
        set synchronous_standby_names = 'kintsugi'.";
    assert_eq!((error.code(), error.field(b'H')), ("F0000", Some(hint)));
    server.restart(&format!("{SHARD_SETTINGS} -c max_slot_wal_keep_size=1GB"));
    assert_eq!(db.error(&add).await.field(b'H'), Some("On that server, set max_slot_wal_keep_size = -1."));
    server.restart(&format!("{SHARD_SETTINGS} -c timezone=Asia/Tokyo"));
    assert!(db.error(&add).await.field(b'D').unwrap().contains("TimeZone 'Asia/Tokyo'"));
    server.restart(SHARD_SETTINGS);
    server.connect().await.batch_execute("create table theirs ()").await.unwrap();
    assert_eq!(db.error(&add).await.message(), "shard \"far\" cannot serve: its database is not empty");
    // Roles belong to the whole server, so one can outlive its database.
    server.connect().await.batch_execute("drop table theirs; create role ann createdb").await.unwrap();
    db.run("create role ann login").await;
    db.script(&format!("{add} \n select kintsugi.rebalance() \n update acct set n = n + 1")).await;
    let role = "select from pg_roles where rolname = 'ann' and rolcanlogin and not rolcreatedb";
    server.connect().await.query_one(role, &[]).await.unwrap();
    let expected = contents(&cluster, &["acct"]).await;

    server.restart(SHARD_SETTINGS);
    assert_contents(&cluster, &["acct"], &expected).await;
    server.kill();
    server.restart(&format!("{SHARD_SETTINGS} -c max_wal_senders=0"));
    stays_down(&cluster, "far", "max_wal_senders").await;
    server.connect().await.batch_execute("select pg_drop_replication_slot('kintsugi')").await.unwrap();
    server.restart(SHARD_SETTINGS);
    stays_down(&cluster, "far", "no longer matches the log").await;
    let left = eventually("the rows", async || server.connect().await.query("table acct", &[]).await).await;
    assert!(!left.is_empty());

    server.start_empty(SHARD_SETTINGS);
    assert_contents(&cluster, &["acct"], &expected).await;
    assert_eq!(cluster.read(&state_of("far")).await, ["serving|1|NULL"]);
    let views = contents(&cluster, &["kintsugi.shards", "kintsugi.tasks", "kintsugi.topology_history"]).await;
    assert!(!format!("{views:?} {}", cluster.output()).contains(External::PASSWORD));

    cluster.connect().await.run("select kintsugi.drain_shard('far')").await;
    cluster.wait_for(&state_of("far"), &[]).await;
    assert!(server.connect().await.query("table pg_replication_slots", &[]).await.unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_with_tables_becomes_the_home_shard() {
    let server = External::start(SHARD_SETTINGS);
    let theirs = "create table notes (id serial primary key, body text); insert into notes (body) values ('old')";
    server.connect().await.batch_execute(theirs).await.unwrap();
    let mut cluster = Cluster::prepare(Log::Embedded).await;
    let shards = format!("[shards]\nlocal = 1\n[[shards.external]]\nname = 'old'\nurl = '{}'", server.url());
    cluster.serve_trusting(&shards).await;

    let mut db = cluster.connect().await;
    db.script("select kintsugi.shard_table('notes', 'id') \n insert into notes (body) select 'new' from generate_series(1, 20)").await;
    assert_eq!(db.lines("select count(*), max(id) from notes").await, ["21|21"]);
    let expected = contents(&cluster, &["notes"]).await;
    server.start_empty(SHARD_SETTINGS);
    cluster.lose_shard("s2").await;
    assert_contents(&cluster, &["notes"], &expected).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_local_standby_takes_over_and_is_replaced() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(&format!("{ROWS} \n select kintsugi.add_standby('s1') \n create table notes (id serial)")).await;
    assert_eq!(db.error("select kintsugi.add_standby('s1')").await.code(), "42710");
    assert_eq!(db.error("select kintsugi.add_standby('s9')").await.code(), "42704");
    // It goes on from its bookmark under the next node, so a mark that only it has survives.
    let standby = cluster.standby("s1");
    std::fs::write(standby.data_directory().join("mark"), "").unwrap();
    cluster.restart().await;
    cluster.wait_for(&state_of("s1"), &["serving|0|following"]).await;
    cluster.connect().await.script("update acct set n = -n \n insert into notes default values").await;
    let expected = contents(&cluster, &["acct", "notes"]).await;

    cluster.lose_shard("s1").await;
    cluster.wait_for(&state_of("s1"), &["serving|1|following"]).await;
    assert_contents(&cluster, &["acct", "notes"], &expected).await;
    assert!(standby.data_directory().join("mark").exists());
    cluster.connect().await.run("insert into notes default values").await;

    standby.wipe().await.unwrap();
    cluster.wait_for(&state_of("s1"), &["serving|2|following"]).await;
    assert_eq!(cluster.read("select count(distinct id) from notes").await, ["2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_external_standby_takes_over_and_the_old_primary_is_left_out() {
    let (first, second) = (External::start(SHARD_SETTINGS), External::start(SHARD_SETTINGS));
    let cluster = Cluster::start(Log::Embedded).await;
    let (add, standby) =
        (format!("add_shard('far', '{}')", first.url()), format!("add_standby('far', '{}')", second.url()));
    let mut db = cluster.connect().await;
    db.script(&format!("{ACCT} {ROWS} \n select kintsugi.{add} \n select kintsugi.rebalance()")).await;
    let same_server = db.error(&format!("select kintsugi.add_standby('far', '{}')", first.url())).await;
    assert_eq!(same_server.code(), "F0000");
    db.script(&format!("select kintsugi.{standby} \n update acct set n = 0")).await;

    first.kill();
    cluster.wait_for(&state_of("far"), &["serving|1|down"]).await;
    cluster.connect().await.run("update acct set n = n + 1").await;
    first.restart(SHARD_SETTINGS);
    let sql = "select standby_error like '%no longer matches%' from kintsugi.shards where name = 'far'";
    cluster.wait_for(sql, &["t"]).await;
    assert_eq!(cluster.read("select count(*), sum(n) from acct").await, ["200|200"]);
    first.start_empty(SHARD_SETTINGS);
    cluster.wait_for(&state_of("far"), &["serving|1|following"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_returns_after_its_standby_has_answered_for_it_is_not_taken_back() {
    let (first, second) = (External::start(SHARD_SETTINGS), External::start(SHARD_SETTINGS));
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run(&format!("select kintsugi.add_shard('far', '{}')", first.url())).await;
    db.run(&format!("select kintsugi.add_standby('far', '{}')", second.url())).await;
    let held = cluster.hold("rebuild-replayed");
    first.kill();
    held.reached().await;
    cluster.crash();
    held.release();
    first.restart(SHARD_SETTINGS);
    cluster.restart().await;
    cluster.wait_for(&state_of("far"), &["serving|1|down"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_dies_while_it_joins_holds_nothing_up() {
    let (server, cluster) = (External::start(SHARD_SETTINGS), Cluster::start(Log::Embedded).await);
    let held = cluster.hold("move-copied");
    let adding = cluster.connect().await.spawn(&format!("select kintsugi.add_shard('far', '{}')", server.url()));
    held.reached().await;
    server.kill();
    held.release();
    assert!(adding.await.unwrap().is_err());
    cluster.connect().await.run("create table t ()").await;
    assert_eq!(cluster.read("select name from kintsugi.shards").await, ["s1", "s2"]);
}
