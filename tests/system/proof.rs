//! A write is acknowledged only on proof that it is in the log, whatever its client sets or runs, through any node.

use kintsugi_tests::{Cluster, Db, Log, eventually, until};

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
