//! Partitions move under writes and crashes, and clients see nothing of it.

use std::time::Duration;

use futures::future::try_join_all;
use kintsugi_conf::Result;
use kintsugi_tests::{Answer, Cluster, Db, Log, Options, Oracle, eventually, on_both_logs, until};
use tokio::task::JoinHandle;

use crate::fixtures::{ACCT, Progress, assert_logged, with_acct};

on_both_logs!(
    numbered_inserts_land_once,
    a_move_outlives_the_node,
    a_move_outlives_its_source,
    a_move_outlives_its_target
);

/// The failpoints of a batch, in order, and whether writes are held there.
const STEPS: [(&str, bool); 8] = [
    ("move-announced", false),
    ("move-snapshot-taken", false),
    ("move-copied", false),
    ("move-held", true),
    ("move-before-hand-over", true),
    ("move-handed-over", true),
    ("move-before-clean-up", false),
    ("move-cleaned-up", false),
];
const ALL_TO_ONE: &str = "select distinct shard from kintsugi.partitions where id < 4";

/// Few partitions, so that a move is one batch.
fn small(log: Log) -> Options {
    Options { partitions: Some(8), ..log.into() }
}

/// The first half of the partitions all move to `target`.
async fn start_move(cluster: &Cluster, target: &str) -> JoinHandle<Result<Answer>> {
    cluster.connect().await.spawn(&format!("select kintsugi.move_partitions(array[0, 1, 2, 3], '{target}')"))
}

/// Waits until the shards together hold each row of a table once.
async fn strays_go(cluster: &Cluster, table: &str) {
    let count = format!("select count(*) from {table}");
    let expected: usize = cluster.read(&count).await[0].parse().unwrap();
    eventually(&format!("the strays of {table} to go"), async || {
        let mut stored = 0;
        for shard in ["s1", "s2"] {
            let answer = cluster.shard(shard).await.try_run(&count).await.map_err(|error| error.to_string())?;
            stored += answer.lines()[0].parse::<usize>().unwrap();
        }
        if stored == expected { Ok(()) } else { Err(format!("{stored} rows for {expected}")) }
    })
    .await;
}

async fn numbered_inserts_land_once(log: Log) {
    const WRITERS: usize = 3;
    let mut cluster = Cluster::start(log).await;
    let mut db = cluster.connect().await;
    // No primary key, so that a row that lands twice shows.
    db.script("create table numbers (k bigint, serial bigserial) \n select kintsugi.shard_table('numbers', 'k')").await;
    let (progress, mut writers) = (Progress::default(), Vec::new());
    for first in 0..WRITERS {
        let (mut db, progress) = (cluster.connect().await, progress.clone());
        writers.push(tokio::spawn(async move {
            let mut written = Vec::new();
            for key in (first..).step_by(WRITERS).take_while(|_| progress.goes_on()) {
                db.run(&format!("insert into numbers (k) values ({key})")).await;
                written.push(key);
                progress.advance();
            }
            written
        }));
    }
    for change in ["add_shard('s3')", "rebalance()", "drain_shard('s1')", "drain_shard('s2')"] {
        progress.made(50, "inserts").await;
        db.run(&format!("select kintsugi.{change}")).await;
        if change == "rebalance()" {
            let shares = db.lines("select count(*) from kintsugi.partitions group by shard order by 1").await;
            assert_eq!(shares, ["341", "341", "342"]);
        }
    }
    progress.made(50, "inserts").await;
    progress.stop();
    let mut written = try_join_all(writers).await.unwrap().concat();
    written.sort();
    assert!(db.lines("select k from numbers order by k").await == Vec::from_iter(written.iter().map(usize::to_string)));
    assert_eq!(db.value("select count(distinct serial) from numbers").await, written.len().to_string());
    assert_eq!(db.lines("select distinct shard from kintsugi.partitions").await, ["s3"]);
    assert_logged(&mut cluster, &["numbers"]).await;
}

async fn agree(oracle: &mut Oracle, db: &mut Db, tables: &[&str]) {
    for table in tables {
        oracle.compare(db, &format!("select * from {table}")).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_kind_of_table_moves() {
    const TABLES: [&str; 6] = ["(select n, twice from made) m", "keyless", "empty", "colours", "child", "notes"];
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(small(Log::Embedded)), Oracle::start());
    let mut db = cluster.connect().await;
    let schema = "
        create table made (id int generated always as identity primary key, n int, twice int generated always as (n * 2) stored)
        select kintsugi.shard_table('made', 'id')
        create table keyless (k text, gone int, n int)
        select kintsugi.shard_table('keyless', 'k')
        alter table keyless drop column gone
        create table empty (k uuid primary key)
        select kintsugi.shard_table('empty', 'k')
        create table colours (name text primary key)
        select kintsugi.reference_table('colours')
        create table parent (k int primary key)
        select kintsugi.shard_table('parent', 'k')
        create table child (k int, colour text)
        select kintsugi.shard_table('child', 'k')
        alter table child add foreign key (k) references parent, add foreign key (colour) references colours
        create table notes (body text)
        insert into colours values ('gold')
        insert into parent select generate_series(1, 20)";
    let rows = "
        insert into made (n) select generate_series(1, 30)
        insert into keyless select nullif(g % 9, 0), g % 2 from generate_series(1, 40) g
        insert into child select generate_series(1, 20), 'gold'
        insert into notes values ('plain')";
    oracle.script(&mut db, schema).await;
    for change in ["add_shard('s3')", "drain_shard('s1')", "drain_shard('s2')"] {
        oracle.script(&mut db, rows).await;
        db.run(&format!("select kintsugi.{change}")).await;
        agree(&mut oracle, &mut db, &TABLES).await;
    }
    cluster.rebuild().await;
    let mut db = cluster.connect().await;
    oracle.script(&mut db, rows).await;
    agree(&mut oracle, &mut db, &TABLES).await;
    oracle.compare(&mut db, "select count(distinct id) from made").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn keyless_statements_ignore_strays() {
    const TABLES: [&str; 3] = ["acct", "groups", "scratch"];
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(small(Log::Embedded)), Oracle::start());
    let mut db = cluster.connect().await;
    let setup = "
        create table groups (name text primary key)
        select kintsugi.reference_table('groups')
        alter table acct add foreign key (grp) references groups on update cascade on delete cascade
        create table scratch (k int)
        select kintsugi.shard_table('scratch', 'k')
        insert into groups select 'g' || g from generate_series(0, 9) g
        insert into acct select g, 'g' || g % 10, 0 from generate_series(1, 200) g";
    oracle.script(&mut db, &format!("{ACCT}{setup}")).await;
    start_move(&cluster, "s1").await.await.unwrap().unwrap();

    let mut round = 0;
    // Strays lie first on the target, and then on the source.
    for window in ["move-copied", "move-before-clean-up"] {
        for target in ["s2", "s1"] {
            round += 1;
            oracle.script(&mut db, "insert into scratch select generate_series(1, 40)").await;
            let held = cluster.hold(window);
            let moving = start_move(&cluster, target).await;
            held.reached().await;
            for sql in [
                "select count(*), sum(n) from acct",
                "update acct set n = n + 1 returning k",
                "delete from acct where k % 50 = n returning k",
                "select grp, count(*) from acct join scratch using (k) group by grp",
                "copy (select k from acct) to stdout",
                "copy scratch to stdout",
                "select k from acct order by k limit 30 for update",
            ] {
                oracle.compare(&mut db, sql).await;
            }
            // These wait for the batch. They commute, so their order does not matter.
            let mut waiting = Vec::new();
            for sql in [
                format!("update groups set name = 'renamed {round}' where name = 'g{round}'"),
                format!("delete from groups where name = 'g{}'", round + 5),
                format!("alter table acct add column extra{round} int default {round}"),
                "truncate scratch".into(),
            ] {
                oracle.db.run(&sql).await;
                waiting.push(cluster.connect().await.spawn(&sql));
            }
            // No view shows a statement that has yet to be admitted.
            tokio::time::sleep(Duration::from_millis(300)).await;
            assert!(!waiting.iter().any(JoinHandle::is_finished), "a statement did not wait for the batch");
            held.release();
            for statement in waiting.into_iter().chain([moving]) {
                statement.await.unwrap().unwrap();
            }
            agree(&mut oracle, &mut db, &TABLES).await;
        }
    }
    strays_go(&cluster, "acct").await;
    cluster.rebuild().await;
    agree(&mut oracle, &mut cluster.connect().await, &TABLES).await;
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Node,
    Source,
    Target,
}

async fn a_move_outlives_the_node(log: Log) {
    kill_at_each_step(log, Victim::Node).await;
}

async fn a_move_outlives_its_source(log: Log) {
    kill_at_each_step(log, Victim::Source).await;
}

async fn a_move_outlives_its_target(log: Log) {
    kill_at_each_step(log, Victim::Target).await;
}

async fn kill_at_each_step(log: Log, victim: Victim) {
    let (mut cluster, ..) = with_acct(small(log)).await;
    cluster.connect().await.run("insert into acct select g, '', 0 from generate_series(1, 200) g").await;
    start_move(&cluster, "s1").await.await.unwrap().unwrap();
    let (mut source, mut target, mut updates) = ("s1", "s2", 0);
    // Each log has every step and both kinds of death, and the two between them have every pair of those.
    for (turn, (step, holds_writes)) in (usize::from(log == Log::Cassandra)..).zip(STEPS) {
        let loses_disk = turn % 2 == 1;
        eprintln!("{victim:?} at {step}, losing its disk: {loses_disk}");
        let held = cluster.hold(step);
        let moving = start_move(&cluster, target).await;
        held.reached().await;
        if !holds_writes {
            assert_eq!(cluster.connect().await.run("update acct set n = n + 1").await.tags, ["UPDATE 200"]);
            updates += 1;
        }
        let shard = if victim == Victim::Source { source } else { target };
        match (victim, loses_disk) {
            (Victim::Node, _) => cluster.crash(),
            (_, false) => cluster.crash_shard(shard),
            (_, true) => cluster.lose_shard(shard).await,
        }
        held.release();
        match (victim, loses_disk) {
            (Victim::Node, false) => cluster.restart().await,
            (Victim::Node, true) => cluster.rebuild().await,
            _ => drop(moving.await.unwrap().unwrap()),
        }
        let expected = format!("200|{updates}|{updates}");
        assert_eq!(cluster.read("select count(*), min(n), max(n) from acct").await, [&*expected]);
        cluster.wait_for(ALL_TO_ONE, &[target]).await;
        strays_go(&cluster, "acct").await;
        cluster.wait_for("select count(*) from kintsugi.tasks where finished_at is null", &["0"]).await;
        assert_eq!(cluster.read("select count(*), min(n), max(n) from acct").await, [expected]);
        (source, target) = (target, source);
    }
    assert_logged(&mut cluster, &["acct"]).await;
}

/// Each round adds a shard and drains the home shard, which by then has nothing but the home role.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn joining_and_draining_outlive_the_node() {
    let mut cluster = Cluster::start(Options { shards: 1, ..small(Log::Embedded) }).await;
    let setup = "
        create table notes (id serial primary key)
        create table colours (id serial primary key)
        select kintsugi.reference_table('colours')
        insert into colours default values";
    cluster.connect().await.script(setup).await;
    let windows = [
        ("shard-enlisted", "move-copied"),
        ("move-copied", "move-before-hand-over"),
        ("move-before-hand-over", "move-handed-over"),
        ("task-before-done", "shard-before-retire"),
    ];
    for (round, (joining, draining)) in (1..).zip(windows) {
        let (old, new) = (format!("s{round}"), format!("s{}", round + 1));
        cluster.connect().await.run("insert into notes select from generate_series(1, 50)").await;
        for (call, window) in [(format!("add_shard('{new}')"), joining), (format!("drain_shard('{old}')"), draining)] {
            if window == draining {
                let everything = format!("select kintsugi.move_partitions(array[0, 1, 2, 3, 4, 5, 6, 7], '{new}')");
                cluster.connect().await.run(&everything).await;
            }
            let held = cluster.hold(window);
            cluster.connect().await.spawn(&format!("select kintsugi.{call}"));
            held.reached().await;
            cluster.crash();
            held.release();
            cluster.restart().await;
            cluster.wait_for("select count(*) from kintsugi.tasks where finished_at is null", &["0"]).await;
        }
        until("the drained shard to go", || cluster.shard_names() == [&*new]).await;
        assert_eq!(cluster.read("select count(*) from notes").await, [(50 * round).to_string()]);
        assert_eq!(cluster.read("select count(*) from colours").await, ["1"]);
    }
    assert_logged(&mut cluster, &["notes", "colours"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_databases_timeouts_do_not_end_a_move() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run("insert into acct select generate_series(1, 100)").await;
    // PostgreSQL 17 adds `transaction_timeout`.
    let timeouts =
        "select name from pg_settings where name ~ '^(statement|(idle_in_)?transaction(_session)?)_timeout$'";
    for name in db.lines(timeouts).await {
        db.run(&format!("alter database postgres set {name} = '3s'")).await;
    }
    assert!(cluster.stop().await.success());
    cluster.restart().await;

    let (held, mut db) = (cluster.hold("move-snapshot-taken"), cluster.connect().await);
    db.run(&format!("select set_config(name, '0', false) from ({timeouts}) timeouts")).await;
    let draining = db.spawn("select kintsugi.drain_shard('s2')");
    held.reached().await;
    let outlasts = "select count(*) > 0 from pg_stat_activity where backend_type = 'client backend' and xact_start < now() - interval '4 s'";
    cluster.wait_on_shard("s2", outlasts, "t").await;
    held.release();
    draining.await.unwrap().unwrap();
    assert_eq!(cluster.read("select count(*) from acct").await, ["100"]);
}
