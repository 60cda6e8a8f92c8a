//! The log gives back exactly the rows that were committed, and damage to it or to a shard is noticed.

use std::path::Path;
use std::process::Command;

use kintsugi_log::store::{self, SegmentId};
use kintsugi_shards::local::Stop;
use kintsugi_tests::{Cluster, External, Log, Options, Oracle, SHARD_SETTINGS, on_both_logs, until};

use crate::fixtures::{assert_contents, assert_logged, contents, settings, with_acct};

on_both_logs!(awkward_rows_survive_moves_and_rebuilds, a_damaged_row_stops_replay);

const AWKWARD_TABLES: [&str; 5] = ["large", "twins", "varied", "ranks", "plain"];
const AWKWARD: &str = r#"
    create table large (k int, version int, n int, body text, primary key (k, version))
    select kintsugi.shard_table('large', 'k')
    insert into large select g, 1, 0, (select string_agg(md5(g || '.' || i), '') from generate_series(1, 3200) i)
        from generate_series(1, 8) g
    create table twins (k int, doc json, spot point, amount numeric, body text)
    select kintsugi.shard_table('twins', 'k')
    insert into twins select g % 6, '{"a": 1}', '(1,2)', 1.0, null from generate_series(1, 24) g
    insert into twins select k, '{"a":  1}', '(1,2)', 1.00, body from large
    create table varied (k text, f float8, t timestamptz, i interval, b bytea, a text[], m money, d date)
    select kintsugi.shard_table('varied', 'k')
    create table ranks (k int, rank int, primary key (k, rank) deferrable)
    select kintsugi.shard_table('ranks', 'k')
    insert into ranks select g / 4, g % 4 from generate_series(0, 23) g
    create table plain (n int, body text)
    insert into plain select 1, body from large where k < 3
"#;
/// Each may be run again and again.
const CHANGES: &str = r#"
    update large set n = n + 1
    update large set version = version + 1 where k % 2 = 0
    begin; update large set n = n + 1 where k = 3; update large set version = version + 1 where k = 3; commit
    update twins set amount = amount + 1 where k in (1, 2)
    delete from twins where k = 3 and doc::text = '{"a": 1}'
    update twins set spot = point(spot[0] + 1, 0.1) where body is not null
    insert into twins values (4, null, null, null, null), (4, null, null, null, null)
    set extra_float_digits = -5; set datestyle = 'SQL, DMY'; set intervalstyle = sql_standard; set timezone = 'Asia/Tokyo'
    insert into varied values (E'tab\t\\N\n', 0.1::float8 + 0.2, '2020-02-03 04:05:06.789+01', '-1 day +2 s', '\x005c',
        array['a,b', null, 'NULL', ''], 1.5, '2001-02-03'), (null, '-0', 'infinity', null, '', '{}', -1, '0044-03-15 BC'),
        ('\.', 'NaN', null, '1 mon', null, null, null, null), ('', 1e-320, null, null, null, '[0:1]={é,金}', 0, null)
    update varied set m = m + 1::money
    reset all
    update ranks set rank = 3 - rank
    update plain set n = n + 1
"#;

/// Joins each indented continuation to the line before it.
fn unfolded(script: &str) -> String {
    script.replace("\n        ", " ")
}

async fn awkward_rows_survive_moves_and_rebuilds(log: Log) {
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(log), Oracle::start());
    oracle.script(&mut cluster.connect().await, &unfolded(AWKWARD)).await;
    for stage in ["rebuild", "move", "rebuild"] {
        let mut db = cluster.connect().await;
        if stage == "move" {
            // The changes come after the copy, so they reach the target by replay.
            let held = cluster.hold("move-copied");
            let draining = cluster.connect().await.spawn("select kintsugi.drain_shard('s1')");
            held.reached().await;
            oracle.script(&mut db, &unfolded(CHANGES)).await;
            held.release();
            draining.await.unwrap().unwrap();
        } else {
            oracle.script(&mut db, &unfolded(CHANGES)).await;
            cluster.rebuild().await;
        }
        let mut expected = Vec::new();
        for table in AWKWARD_TABLES {
            expected.push(oracle.db.sorted_lines(&format!("select * from {table}")).await);
        }
        eprintln!("after a {stage}");
        assert_contents(&cluster, &AWKWARD_TABLES, &expected).await;
    }
}

fn copy_directory(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_stale_shard_is_rebuilt() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    cluster.connect().await.run(&format!("insert into acct values ({one}, '', 0), ({two}, '', 0)")).await;
    let (server, old) = (cluster.server("s2"), cluster.directory().with_file_name("old"));
    assert!(cluster.stop().await.success());
    copy_directory(server.data_directory(), &old);
    cluster.restart().await;

    for harm in ["old copy", "old copy that has written more WAL", "dropped slot"] {
        cluster.connect().await.run("update acct set n = n + 1").await;
        let expected = contents(&cluster, &["acct"]).await;
        cluster.crash();
        if harm.starts_with("old copy") {
            server.wipe().await.unwrap();
            copy_directory(&old, server.data_directory());
        }
        if harm == "old copy that has written more WAL" {
            server.start().await.unwrap();
            cluster.shard("s2").await.run("select pg_logical_emit_message(false, '', repeat('x', 40000000))").await;
            server.stop(Stop::Fast).await.unwrap();
        }
        if harm == "dropped slot" {
            // A commit that the log can no longer learn of must not be served.
            let mut direct = cluster.shard("s2").await;
            direct.script("set synchronous_commit = local \n update acct set grp = 'unlogged'").await;
            cluster.wait_on_shard("s2", "select bool_or(active) from pg_replication_slots", "f").await;
            direct.run("select pg_drop_replication_slot(slot_name) from pg_replication_slots").await;
        }
        cluster.restart().await;
        eprintln!("{harm}");
        assert_contents(&cluster, &["acct"], &expected).await;
    }
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rebuild_outlives_the_node() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    cluster.connect().await.run(&format!("insert into acct values ({one}, '', 0), ({two}, '', 0)")).await;
    for window in ["rebuild-replayed", "rebuild-slot-created", "shard-caught-up"] {
        let held = cluster.hold(window);
        cluster.lose_shard("s2").await;
        held.reached().await;
        cluster.crash();
        held.release();
        cluster.restart().await;
        cluster.connect().await.run("update acct set n = n + 1").await;
    }
    cluster.rebuild().await;
    assert_eq!(cluster.read("select n from acct").await, ["3"; 2]);
}

/// A stopped cluster that has lost `s2`, and the redo row, below a seal, that has the word `needle`.
async fn with_needle(options: Options) -> (Cluster, SegmentId, u64, Vec<u8>) {
    let (mut cluster, _, two) = with_acct(options).await;
    let mut db = cluster.connect().await;
    db.script(&format!("insert into acct values ({two}, 'needle', 0) \n update acct set grp = 'hay'")).await;
    cluster.restart().await;
    let history = cluster.read("select segment from kintsugi.redo_history where shard = 's2'").await;
    cluster.crash();
    cluster.lose_shard("s2").await;
    let store = store::open(&settings(&cluster.directory(), &cluster.log_url())).await.unwrap();
    for segment in history.iter().map(|segment| segment.parse().unwrap()) {
        for (counter, row) in store.read(segment, 0, 1000).await.unwrap() {
            if row.windows(6).any(|word| word == b"needle") {
                return (cluster, segment, counter, row.into());
            }
        }
    }
    panic!("no segment in {history:?} has the row");
}

async fn assert_replay_stops(cluster: &mut Cluster, complaint: &str) {
    cluster.launch();
    until(complaint, || cluster.output().contains(complaint)).await;
    if let Ok(Ok(mut db)) =
        tokio::time::timeout(std::time::Duration::from_secs(2), cluster.connect_as("postgres")).await
    {
        let answer = db.try_run("set statement_timeout = '2s'; select count(*) from acct").await;
        assert!(answer.is_err(), "a shard that lacks rows answered {answer:?}");
    }
}

async fn a_damaged_row_stops_replay(log: Log) {
    let (mut cluster, segment, counter, row) = with_needle(log.into()).await;
    let overwrite = async |cluster: &Cluster, row: Vec<u8>| {
        let store = store::open(&settings(&cluster.directory(), &cluster.log_url())).await.unwrap();
        store.append(segment, counter, row.into()).await.unwrap();
    };
    let mut damaged = row.clone();
    damaged[row.windows(6).position(|word| word == b"needle").unwrap()] ^= 1;
    overwrite(&cluster, damaged).await;
    assert_replay_stops(&mut cluster, &format!("redo row {counter} of segment {segment} fails its checksum")).await;

    cluster.crash();
    overwrite(&cluster, row).await;
    cluster.restart().await;
    assert_eq!(cluster.read("select grp from acct").await, ["hay"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_missing_row_stops_replay() {
    let (mut cluster, segment, counter, _) = with_needle(Log::Cassandra.into()).await;
    let deletion = format!("DELETE FROM @.redo WHERE segment = {segment} AND bucket = 0 AND slot = {counter}");
    cluster.keyspace().execute(&deletion).await.unwrap();
    assert_replay_stops(&mut cluster, &format!("redo row {counter} of segment {segment} is missing")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_standby_that_cannot_replay_its_redo_goes_on_from_the_next_image() {
    let (cluster, far) =
        (Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await, External::start(SHARD_SETTINGS));
    let mut db = cluster.connect().await;
    db.script(&format!("create table t as select 1 as k \n select kintsugi.add_standby('s1', '{}')", far.url())).await;
    // As the third release made and logged it.
    let change = "begin; set local app.tenant = 'acme';
        select kintsugi.run_internal(sql), kintsugi.order_replay('run', format('select kintsugi.apply_schema_change(%L)',
            jsonb_build_object('version', 1, 'sql', sql, 'settings', '[]'::jsonb)))
        from concat($$alter table public.t add tenant text default current_setting('app.tenant')$$) sql; commit";
    cluster.shard("s1").await.run(change).await;
    cluster.wait_for("select standby_error like '%app.tenant%' from kintsugi.shards", &["t"]).await;

    db.script("select kintsugi.archive() \n insert into t values (2, 'later')").await;
    cluster.wait_for("select standby from kintsugi.shards", &["following"]).await;
    cluster.lose_shard("s1").await;
    cluster.wait_for("select state, rebuilds from kintsugi.shards", &["serving|1"]).await;
    assert_eq!(cluster.read("table t").await, ["1|acme", "2|later"]);
    assert_eq!(far.connect().await.query("table t", &[]).await.unwrap().len(), 2);
}
