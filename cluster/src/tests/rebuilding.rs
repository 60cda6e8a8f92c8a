//! Whatever commits on a shard is there again after a restart or a rebuild.

use std::process::Command;

use kintsugi_conf::sqlstate;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;

const TABLES: &str = r#"
create table keyed (k int primary key, n bigint generated always as identity, twice int generated always as (k * 2) stored, body text, big text)
alter table keyed alter big set storage external
create table pairs (a text, b numeric, c int unique, primary key (b, a))
create table keyless (k int, j json, amount numeric, p point, big text)
alter table keyless alter big set storage external
create table "odd ""name" ("a b" bytea, t timestamptz, f float8, i interval, c char(3), bits bit(3), r regclass, xs text[])
create table nothing ()
create table ranged (k int primary key, n int) partition by range (k)
create table ranged_low partition of ranged for values from (minvalue) to (20)
create table ranged_high partition of ranged default
create table child (k int references ranged on delete cascade on update cascade, note text)
create table audit (what text)
create function note() returns trigger language plpgsql as 'begin insert into audit values (tg_op); return null; end'
create trigger noting after insert or delete on ranged for each row execute function note()
"#;

/// `#` becomes a small random number, and `@` another.
const STATEMENTS: &[&str] = &[
    r"insert into keyed (k, body, big) values (#, E'\\.\t\n\r\\N é', repeat('#', 9000)) on conflict do nothing",
    "update keyed set body = 'b@' where k = #",
    "update keyed set k = @, n = default where k = # and not exists (select from keyed where k = @)",
    "update keyed set big = repeat('@', 5000), body = null where k % 7 = # % 7",
    "delete from keyed where k = #",
    "insert into pairs values ('#', #.0, @) on conflict do nothing",
    "update pairs set b = b * 1.0, c = null where c = #",
    "update pairs set c = @ where a = '#' and not exists (select from pairs where c = @)",
    "insert into keyless select # % 3, '{\"a\":  1}', x, '(1,2)', repeat('z', 3000) from unnest('{1.0,1.00,1.0}'::numeric[]) x",
    "insert into keyless values (null), (null)",
    "update keyless set k = @ % 3 where ctid = (select ctid from keyless offset # % 9 limit 1)",
    "delete from keyless where ctid = (select ctid from keyless offset # % 9 limit 1)",
    r#"insert into "odd ""name" values ('\x00ff', now(), 0.1 * #, '-1 day #:00', 'a', '101', 'keyed', '{NULL,""}')"#,
    r#"update "odd ""name" set f = f / 3 where f < @"#,
    "insert into nothing select from generate_series(1, 2)",
    "delete from nothing where ctid = (select min(ctid) from nothing)",
    "insert into ranged values (#, @) on conflict (k) do update set n = ranged.n + 1",
    "update ranged set k = @ where k = # and not exists (select from ranged where k = @)",
    "insert into child select k, 'c@' from ranged where k < #",
    "delete from ranged where k = #",
    "savepoint s; delete from keyed; insert into audit values ('undone'); rollback to s",
];

async fn write_randomly(client: &Client, random: &mut StdRng, transactions: usize) {
    for _ in 0..transactions {
        let mut sql = "begin; set local synchronous_commit = local;".to_owned();
        for _ in 0..random.random_range(1..8) {
            let [first, second] = [0; 2].map(|_| random.random_range(0..40).to_string());
            sql += &(STATEMENTS.choose(random).unwrap().replace('#', &first).replace('@', &second) + ";");
        }
        sql += match random.random_range(0..100) {
            0 => "truncate ranged cascade; commit",
            1..10 => "rollback",
            _ => "commit",
        };
        run(client, &sql).await;
    }
}

#[tokio::test]
async fn random_writes_survive_crashes_and_rebuilds() {
    let (bench, mut random) = (Bench::start(1).await, StdRng::seed_from_u64(1));
    bench.define(TABLES).await;
    for round in 0..3 {
        write_randomly(&bench.connect(S1).await, &mut random, 150).await;
        bench.crash(S1).await;
        bench.define(&format!("alter table keyless add extra{round} int default {round}")).await;
        write_randomly(&bench.connect(S1).await, &mut random, 150).await;
        bench.cluster.barrier(S1).await.unwrap();
        let expected = bench.contents(S1).await;
        bench.lose(&[S1]).await;
        assert_same_rows(&bench.contents(S1).await, &expected);
        assert_eq!(bench.rebuilds(S1), round + 1, "a crash alone needs no rebuild");
    }
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn large_transactions_interleave_and_outlast_their_shipper() {
    let bench = Bench::start(1).await;
    bench.define("create table t (k int, who text, pad text)").await;
    let load = |who: &str| format!("insert into t select g, '{who}', repeat('p', 900) from generate_series(1, 6000) g");
    let (kept, undone, small) = (bench.connect(S1).await, bench.connect(S1).await, bench.connect(S1).await);
    run(&kept, &format!("begin; {}; savepoint s; {}", load("kept"), load("rolled back"))).await;
    run(&undone, &format!("begin; {}", load("undone"))).await;
    run(&small, "insert into t values (0, 'small')").await;
    run(&kept, "select kintsugi.order_replay('mute'); rollback to s; delete from t where k > 5000").await;
    run(&undone, "rollback").await;
    run(&kept, "commit").await;
    run(&undone, &format!("begin; {}", load("cut off"))).await;
    // The slot has not saved these positions, so it sends all of it again.
    bench.crash(S1).await;
    bench.lose(&[S1]).await;
    let counts = run(&bench.connect(S1).await, "select who || ' ' || count(*) from t group by who order by 1").await;
    assert_eq!((counts, bench.rebuilds(S1)), (vec!["kept 5000".to_owned(), "small 1".to_owned()], 1));
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn a_check_that_held_once_does_not_stop_a_rebuild() {
    let bench = Bench::start(1).await;
    bench.define("create table t (expires timestamptz check (expires >= now()))").await;
    run(&bench.connect(S1).await, "insert into t values (now())").await;
    bench.lose(&[S1]).await;
    let client = bench.connect(S1).await;
    assert_eq!(run(&client, "select count(*) from t").await, ["1"]);
    assert_eq!(control::error(client.batch_execute("insert into t table t").await.unwrap_err()).code(), "23514");
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn an_old_copy_or_a_dropped_slot_is_noticed() {
    let copy =
        |from: &Path, to: &Path| assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
    let bench = Bench::start(1).await;
    bench.define("create table t (k int)").await;
    let bench = bench.restart(async |directory| copy(&directory.join("shards/s1"), &directory.join("old"))).await;
    assert_eq!(bench.rebuilds(S1), 0);
    run(&bench.connect(S1).await, "insert into t values (1)").await;

    let server = bench.server(S1);
    let put_back = async |directory: &Path| {
        server.wipe().await.unwrap();
        copy(&directory.join("old"), server.data_directory());
        // With more WAL than the log's tail, its position alone does not give it away.
        server.start().await.unwrap();
        let client = control::connect(&server.endpoint(), Commits::Local).await.unwrap();
        run(&client, "insert into public.t select generate_series(2, 5000)").await;
    };
    let bench = bench.restart(put_back).await;
    assert_eq!((bench.contents(S1).await, bench.rebuilds(S1)), (vec!["t (1)".to_owned()], 1));

    let bench = bench
        .restart(async |directory| fs::remove_dir_all(directory.join("shards/s1/pg_replslot/kintsugi")).unwrap())
        .await;
    assert_eq!((bench.contents(S1).await, bench.rebuilds(S1)), (vec!["t (1)".to_owned()], 1));
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn shards_are_never_rebuilt_from_a_log_that_is_not_theirs() {
    let Bench { cluster, directory } = Bench::start(1).await;
    let settings = cluster.settings().clone();
    assert_eq!(Cluster::open(settings.clone()).await.err().unwrap().code(), sqlstate::OBJECT_IN_USE);
    cluster.shutdown().await;
    drop(cluster);
    fs::remove_dir_all(directory.0.path().join("log")).unwrap();
    let error = Cluster::open(settings).await.err().unwrap();
    assert!(error.message().ends_with("do not belong to this log"), "{error}");
    assert!(directory.0.path().join("shards/s1/PG_VERSION").exists());
}

#[tokio::test]
async fn a_leader_that_lost_its_lease_resigns_and_the_commit_stays_unanswered() {
    let bench = Bench::start(1).await;
    bench.define("create table t (k int)").await;
    let (client, leader) = (bench.connect(S1).await, bench.leader());
    let rival = kintsugi_log::history::NodeId(uuid::Uuid::new_v4());
    bench.supervisor(S1).chain.take_lease(rival, leader.term).await.unwrap();
    assert!(client.batch_execute("insert into t values (1)").await.is_err());
    assert!(leader.ending.is_cancelled());
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn a_rollback_to_a_savepoint_counts_even_if_the_server_does_not_report_it() {
    let bench = Bench::start(1).await;
    bench.define("create table t (k int, big text) \n alter table t alter big set storage external").await;
    let client = bench.connect(S1).await;
    // A value that outgrows the decoder's memory makes it spill the subtransaction, and then stream it from disk.
    run(&client, "begin; insert into t values (1); savepoint s; insert into t select generate_series(1, 5000)").await;
    run(&client, "insert into t values (2, repeat('x', 5000000))").await;
    bench.cluster.barrier(S1).await.unwrap();
    run(&client, "rollback to s; insert into t values (3); commit").await;
    bench.lose(&[S1]).await;
    assert_same_rows(&bench.contents(S1).await, &["t (1,)".into(), "t (3,)".into()]);
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn a_key_may_have_its_operator_in_any_schema() {
    let bench = Bench::start(1).await;
    let schema = "create schema ext \n create extension ltree schema ext \n create table t (k ext.ltree primary key)";
    bench.define(schema).await;
    run(&bench.connect(S1).await, "insert into t values ('a.b'), ('c')").await;
    bench.define("alter table t add n int").await;
    run(&bench.connect(S1).await, "update t set n = 1").await;
    bench.lose(&[S1]).await;
    assert_eq!(bench.contents(S1).await, ["t (a.b,1)", "t (c,1)"]);
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn a_streamed_commit_that_keeps_nothing_does_not_become_the_tail() {
    let bench = Bench::start(1).await;
    bench.define("create table t (pad text)").await;
    let client = bench.connect(S1).await;
    run(&client, "begin; savepoint s; insert into t select repeat('p', 900) from generate_series(1, 6000)").await;
    bench.cluster.barrier(S1).await.unwrap();
    let xid = run(&client, "rollback to s; select pg_current_xact_id(); commit").await;
    bench.crash(S1).await;
    let segments = bench.supervisor(S1).chain.segments().await.unwrap();
    assert_ne!(segments.last().unwrap().value.base.unwrap().xid.0.to_string(), xid[0]);
    assert_eq!((bench.contents(S1).await, bench.rebuilds(S1)), (vec![], 0));
    bench.cluster.shutdown().await;
}
