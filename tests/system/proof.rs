//! A write is acknowledged only on proof that it is in the log, whatever its client sets or runs, through any node.

use kintsugi_tests::{Cluster, Db, Log, Oracle, eventually, until, wire};

use crate::fixtures::{assert_logged, with_acct};
use crate::http::metric;

const BARRIERS: &str = "kintsugi_commit_barriers_total";
/// The shard does not warn this role that a wait for the log was cancelled.
const QUIET_ROLE: &str = "create role app login \n alter role app set client_min_messages = error";
const OFF: &str = "set_config('synchronous_commit', 'off', true)";
const CANCEL: &str = "select count(pg_cancel_backend(pid)) from pg_stat_activity where wait_event = 'SyncRep'";

/// Ways to have a shard answer a commit that is not logged.
fn setup() -> String {
    format!(
        "{QUIET_ROLE}
         create table notes (body text, quiet text default {OFF})
         create table late (body text)
         create function off() returns trigger language plpgsql as $$ begin perform {OFF}; return null; end $$
         create constraint trigger off after insert on late initially deferred for each row execute function off()
         create function note() returns int language sql as $$ insert into late values ('at the commit') returning 1 $$
         create procedure twice() language plpgsql as $$ begin insert into notes values ('inside'); commit; end $$
         create function opens() returns int language plpgsql as $$ begin execute 'declare c cursor with hold for select note()'; return 1; end $$
         create function declares() returns void language sql as $$ declare d cursor with hold for select note() $$
         grant all on acct, notes, late to app"
    )
}

/// Runs `sql` while `shipper` appends nothing, and ends every wait for the log as soon as it begins.
async fn is_not_acknowledged_early(shipper: &Cluster, leader: &Cluster, db: Db, sql: &str) {
    let (barriers, held) = (metric(leader, BARRIERS).await, shipper.hold("ship-before-append"));
    let mut shards = [leader.shard("s1").await, leader.shard("s2").await];
    let running = db.spawn(sql);
    eventually("a barrier in place of the wait", async || {
        for shard in &mut shards {
            shard.run(CANCEL).await;
        }
        (running.is_finished() || metric(leader, BARRIERS).await > barriers).then_some(()).ok_or("none yet")
    })
    .await;
    until("the append", || held.is_reached() || running.is_finished()).await;
    assert!(!running.is_finished(), "{sql}: {:?}", running.await.unwrap().map(drop));
    held.release();
    running.await.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_way_of_skipping_the_wait_is_acknowledged() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let ([a, b], [c, d, e]) = (cluster.keys_on("s1").await, cluster.keys_on("s2").await);
    cluster.connect().await.script(&setup()).await;
    for sql in [
        &format!("insert into acct values ({c})"),
        &format!("begin; insert into acct values ({d}); commit"),
        &format!("insert into acct values ({a}), ({e})"),
        &format!("with new as (insert into acct values ({b}) returning k) select * from new"),
        "insert into notes values ('by a default')",
        "insert into late values ('by a deferred trigger')",
        "begin; insert into late values ('in a block'); commit",
        "begin; declare held cursor with hold for select note(); commit",
        "select opens()",
        "select declares()",
        "call twice()",
        "do $$ begin insert into notes values ('in a block of code'); commit; end $$",
    ] {
        is_not_acknowledged_early(&cluster, &cluster, cluster.connect_as("app").await.unwrap(), sql).await;
    }
    assert_eq!(cluster.read("select (select count(*) from acct), (select count(*) from late)").await, ["5|5"]);
    assert_logged(&mut cluster, &["acct", "notes", "late"]).await;

    let audit = "create or replace function off() returns trigger language plpgsql as \
        $$ begin insert into notes values (current_query(), ''); return null; end $$";
    let (mut db, insert) = (cluster.connect().await, "insert into late values (null)");
    db.script(&format!("{audit} \n {insert}")).await;
    assert_eq!(db.value("select body from notes where body like 'insert%'").await, insert);
}

/// Each way to reach a function that writes, with what makes it possible. Later ways make more statements suspect.
const HIDDEN_WRITES: [(&str, &[&str]); 5] = [
    (
        "create function of_row(plain) returns int immutable language plpgsql as 'begin return ($1.n).hides; end'",
        &["select p.of_row from plain p", "begin; select p.of_row from plain p; commit"],
    ),
    (
        "create function defaulted(n int default hides(1)) returns int language sql as 'select 1'
         create aggregate folded(int) (sfunc = int4pl, stype = int, finalfunc = hides)
         create view viewed as select hides(n) from plain
         create view outer_view as select * from viewed
         create table guarded as select 1 as n
         alter table guarded enable row level security
         create policy by_code on guarded using (hides(n) = 1)
         grant all on all tables in schema public to app",
        &[
            "select defaulted()",
            "select folded(n) from plain",
            "table outer_view",
            "table guarded",
            "copy guarded to stdout",
            "explain select hides(1)",
        ],
    ),
    (
        "create domain checked as int check (hides(value) = 1) \n create table typed (list checked[])
         grant all on typed to app",
        &["select 1::checked", "select from typed where list = '{1}'", "select '{1}'::_checked"],
    ),
    (
        "create function as_point(int) returns point language sql as 'select point(hides($1), 0)'
         create cast (int as point) with function as_point(int) as implicit",
        &["select 1::point", "select 1 <-> point(0, 0)"],
    ),
    ("drop cast (int as point) \n create operator - (rightarg = bool, function = negates)", &["select -true"]),
];

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_writes_is_proved_too() {
    let (mut cluster, _, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    // Nothing in the text of `hides` shows that it calls `writes`.
    db.script(&format!(
        "{QUIET_ROLE}
         create table notes (body text, quiet text default {OFF})
         create table plain as select 1 as n
         create function writes(int) returns int language sql as $$ insert into notes values ('hidden') returning 1 $$
         create function hides(int) returns int immutable language plpgsql as 'begin return ($1).writes; end'
         create function negates(bool) returns int language sql as 'select hides(1)'
         grant all on acct, notes, plain to app"
    ))
    .await;
    let (barriers, mut app) = (metric(&cluster, BARRIERS).await, cluster.connect_as("app").await.unwrap());
    // Proved to run no code, so not asked; and asked, with nothing to prove.
    assert_eq!(app.value("select statement_timestamp() = now() from plain").await, "t");
    assert_eq!(app.value("select count(hides(n)) from plain where n > 1").await, "0");
    assert_eq!(metric(&cluster, BARRIERS).await, barriers);

    for (setup, sql) in [
        ("prepare echo(int) as select $1", "execute echo(hides(1))"),
        ("create domain pg_temp.own as int check (hides(value) = 1)", "select 1::own"),
    ] {
        let mut own = cluster.connect_as("app").await.unwrap();
        own.run(setup).await;
        is_not_acknowledged_early(&cluster, &cluster, own, sql).await;
    }
    for (setup, statements) in HIDDEN_WRITES {
        db.script(setup).await;
        for sql in statements {
            is_not_acknowledged_early(&cluster, &cluster, cluster.connect_as("app").await.unwrap(), sql).await;
        }
    }

    // Such a write commits with the transaction's others, or not at all.
    let (notes, held) = (db.value("select count(*) from notes").await, cluster.hold("commit-prepared"));
    let running = app.spawn(&format!("begin; insert into acct values ({two}); select hides(1); commit"));
    held.reached().await;
    assert_eq!(db.value("select count(*) from notes").await, notes);
    held.release();
    running.await.unwrap().unwrap();
    assert_logged(&mut cluster, &["acct", "notes"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_question_does_not_show_in_a_query_message() {
    let (cluster, mut oracle) = (Cluster::start(Log::Embedded).await, Oracle::start().await);
    let mut db = cluster.connect().await;
    let table = "create table stamps (n int primary key, is_same bool default statement_timestamp() = now())";
    oracle.script(&mut db, table).await;
    for sql in [
        "insert into stamps values (1) returning is_same",
        "update stamps set is_same = statement_timestamp() = current_timestamp returning is_same",
        "update stamps set n = n / 0 returning n",
        "with gone as (delete from stamps returning n) select n / 0 from gone",
        "update stamps set n = 2 where false returning n",
        "select n / (n - 1) from stamps for update",
    ] {
        let mut seen = Vec::new();
        for db in [&mut oracle.db, &mut db] {
            let frames = db.exchange(&[wire::query(sql)]).await.unwrap().into_iter();
            seen.push(Vec::from_iter(
                frames.map(|frame| (frame.tag as char, (frame.tag == b'D').then_some(frame.body))),
            ));
        }
        assert_eq!(seen[0], seen[1], "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_waited_needs_no_barrier_and_one_that_did_not_waits_through_any_node() {
    let (mut leader, ..) = with_acct(Log::Cassandra).await;
    let setup = "grant all on acct to app \n revoke execute on function set_config from public";
    leader.connect().await.script(&format!("{QUIET_ROLE} \n {setup}")).await;
    let mut shipper = leader.another_node().await;
    shipper.flags = vec!["--prefer".into(), "s2".into()];
    shipper.restart().await;
    let mut third = leader.another_node().await;
    third.restart().await;
    let placed = format!("select shards from kintsugi.nodes where pid = {}", shipper.pid());
    leader.wait_for(&placed, &["{s2}"]).await;

    let (ones, twos) = (leader.keys_on::<3>("s1").await, leader.keys_on::<9>("s2").await);
    for ((node, one), twos) in [&leader, &shipper, &third].into_iter().zip(ones).zip(twos.chunks(3)) {
        let mut db = node.connect_as("app").await.unwrap();
        db.run(&format!("insert into acct values ({})", twos[0])).await;
        let barriers = metric(&leader, BARRIERS).await;
        for sql in [
            format!("update acct set n = 1 where k = {}", twos[0]),
            format!("update acct set n = 2 where k = {} and false", twos[0]),
            format!("begin; update acct set n = 3 where k = {}; commit", twos[0]),
            format!("insert into acct values ({one}), ({})", twos[1]),
        ] {
            db.run(&sql).await;
            assert_eq!(metric(&leader, BARRIERS).await, barriers, "{sql}");
        }
        is_not_acknowledged_early(&shipper, &leader, db, &format!("insert into acct values ({})", twos[2])).await;
    }
    assert!(shipper.stop().await.success() && third.stop().await.success());
    assert_logged(&mut leader, &["acct"]).await;
}

/// The backend keeps the question parsed between them, unless an error or another statement has come between.
#[tokio::test]
async fn each_of_a_run_of_prepared_writes_has_its_receipt() {
    let (cluster, one, _) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run(&format!("insert into acct values ({one}, 'a', 0)")).await;
    let update = |name: &str, by: u32| wire::parse(name, &format!("update acct set n = n + 1 / {by} where k = {one}"));
    db.exchange(&[update("good", 1), update("bad", 0), wire::sync()]).await.unwrap();
    let barriers = metric(&cluster, BARRIERS).await;
    for name in ["bad", "good", "good", "bad", "good", "read", "good", "read", "bad", "good"] {
        if name == "read" {
            db.run(&format!("select n from acct where k = {one}")).await;
            continue;
        }
        let frames = db.exchange(&[wire::bind("", name, &[]), wire::execute("", 0), wire::sync()]).await.unwrap();
        assert_eq!(frames.iter().any(|frame| frame.tag == b'E'), name == "bad");
    }
    assert_eq!(metric(&cluster, BARRIERS).await, barriers);
    assert_eq!(cluster.read("select n from acct").await, ["5"]);
}
