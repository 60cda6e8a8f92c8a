//! A schema change makes no transaction fail that would not on one server.

use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::join_all;
use kintsugi_tests::{Cluster, Log};

use super::{add, three_shards, waiting};
use crate::fixtures::assert_logged;

const LOCK_WAITS: &str = "select count(*) > 0 from pg_stat_activity where wait_event_type = 'Lock'";

const ROUTINES: &str = "
    create function widen(name text) returns text language plpgsql as $$ begin execute format('alter table acct add %I int', name); return name; end $$
    create procedure narrow(name text) language plpgsql as $$ begin execute format('alter table acct drop %I', name); end $$";

/// Each is run with a transaction that has `acct` on one shard, and then needs it on the home shard.
const CHANGES: [&str; 10] = [
    "alter table acct add a int",
    "alter table acct alter a type bigint",
    "create index on acct (n)",
    "do $$ begin execute 'alter table acct add b int'; end $$",
    "begin; create table earlier (n int); insert into earlier values (1); alter table acct drop b; commit",
    "begin; set local lock_timeout = '1min'; savepoint s; lock acct; commit",
    "begin isolation level repeatable read; alter table acct add c int; commit",
    "select widen('d')",
    "begin; select widen('e'), g from generate_series(1, 1) g; call narrow('e'); commit",
    "alter table acct add check (n > -1000)",
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_change_waits_behind_a_transaction_that_it_would_deadlock_with() {
    let (mut leader, [one, two, three]) = three_shards(Log::Cassandra).await;
    let mut follower = leader.another_node().await;
    leader.connect().await.script(ROUTINES).await;
    for (round, change) in CHANGES.into_iter().enumerate() {
        let (near, far) = if round % 2 == 0 { (&leader, &follower) } else { (&follower, &leader) };
        let mut user = far.connect().await;
        user.run(&format!("begin; {}", add(two, -1))).await;
        let changing = near.connect().await.spawn(change);
        // It is in the node at first, and in the shard's own queue once it has lost patience.
        if round % 3 == 0 {
            leader.wait_on_shard("s2", LOCK_WAITS, "t").await;
        } else {
            leader
                .wait_for(
                    "select count(*) from kintsugi.transactions where phase = 'running' and 's2' = any (shards)",
                    &["1"],
                )
                .await;
        }
        let late = far.connect().await.spawn(&add(three, 0));
        user.script(&format!("{} \n commit", add(one, 1))).await;
        let answer = changing.await.unwrap().unwrap_or_else(|error| panic!("{change}: {error}"));
        assert_eq!(answer.rows.len(), usize::from(change.contains("widen")), "{change}");
        late.await.unwrap().unwrap();
    }
    assert_eq!(leader.read("table earlier").await, ["1"]);
    assert_eq!(leader.read(&format!("select n, a, c from acct where k = {one}")).await, ["10|NULL|NULL"]);
    follower.stop().await;
    assert_logged(&mut leader, &["acct", "earlier"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_deadlock_that_one_server_would_have_ends_the_change() {
    let (cluster, [one, two, _]) = three_shards(Log::Embedded).await;
    let (mut change, mut user) = (cluster.connect().await, cluster.connect().await);
    change.script("create table other (n int) \n begin \n alter table other add m int").await;
    user.run(&format!("begin; {}", add(two, 1))).await;
    let blocked = user.spawn(&format!("insert into other values (1); {}; commit", add(one, -1)));
    waiting(&cluster, &["schema change"]).await;
    assert_eq!(change.error("alter table acct add m int").await.code(), "40P01");
    blocked.await.unwrap().unwrap();

    // The other half of this one is a wait for a row.
    let mut user = cluster.connect().await;
    change.script("rollback \n begin \n lock other").await;
    user.run(&format!("begin; {}", add(two, 0))).await;
    let blocked = user.spawn("table other; commit");
    waiting(&cluster, &["schema change"]).await;
    assert_eq!(change.error(&add(two, 0)).await.code(), "40P01");
    blocked.await.unwrap().unwrap();

    let mut user = cluster.connect().await;
    user.script("create materialized view totals as select sum(n) from acct \n begin \n table totals").await;
    let refreshing = cluster.connect().await.spawn("refresh materialized view totals");
    let patient =
        "select count(*) from pg_stat_activity where wait_event_type = 'Lock' and now() - query_start > '0.5 s'";
    cluster.wait_on_shard("s1", patient, "1").await;
    user.run("commit").await;
    refreshing.await.unwrap().unwrap();

    user.run(&format!("begin; {}", add(two, 0))).await;
    change.script("rollback \n set lock_timeout = 300").await;
    assert_eq!(change.error("alter table acct add m int").await.code(), "55P03");
    waiting(&cluster, &[]).await;
    assert_eq!(cluster.read("select * from other").await, ["1"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn migrations_under_load_fail_nothing() {
    let (cluster, keys) = three_shards(Log::Embedded).await;
    let is_over = AtomicBool::new(false);
    let work = async |cluster: &Cluster, [from, to]: [i64; 2]| {
        let (mut db, mut done) = (cluster.connect().await, 0);
        while !is_over.load(Ordering::Relaxed) {
            db.script(&format!("begin \n {} \n {} \n commit", add(from, -1), add(to, 1))).await;
            assert_eq!(db.value("select sum(n) from acct").await, "0");
            done += 1;
        }
        done
    };
    // Rows are locked in one order, which begins away from the home shard.
    let load = join_all([[2, 1], [2, 0], [1, 0], [2, 0]].map(|pair| work(&cluster, pair.map(|at: usize| keys[at]))));
    let migrate = async {
        let mut db = cluster.connect().await;
        db.script(ROUTINES).await;
        for change in CHANGES.iter().filter(|change| !change.contains("check")) {
            db.run(change).await;
        }
        is_over.store(true, Ordering::Relaxed);
    };
    assert!(tokio::join!(load, migrate).0.iter().all(|done| *done > 0));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_statement_that_waits_out_a_change_goes_by_what_the_table_has_become() {
    let (leader, [_, two, three]) = three_shards(Log::Cassandra).await;
    let follower = leader.another_node().await;
    let (mut change, mut user) = (leader.connect().await, follower.connect().await);
    change.run("create table fresh (k bigint, grp text, n int); create table other (n int)").await;
    change.run("begin; savepoint s; lock acct; rollback to s").await;
    user.run(&format!("begin; {}; rollback", add(two, 1))).await;
    change.run("lock acct").await;
    user.run("begin; insert into other values (1)").await;
    let late = user.spawn(&format!("insert into acct values ({two}); commit"));
    let bare = leader.connect().await.spawn(&format!("insert into acct values ({three})"));
    waiting(&leader, &["schema change"; 2]).await;
    change.run("alter table acct rename to stale; alter table fresh rename to acct; commit").await;
    late.await.unwrap().unwrap();
    bare.await.unwrap().unwrap();
    assert_eq!(leader.shard("s1").await.value("select count(*) from acct").await, "2");
    assert_eq!(leader.read("select count(*) from stale, other").await, ["3"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn swaps_of_tables_and_views_under_load_fail_nothing_and_lose_nothing() {
    const SWAP: &str = "alter table a rename to c; alter table b rename to a; alter table c rename to b";
    let (cluster, keys) = three_shards(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(
        "create table a (k int, j int) \n create table b (k int, j int) \n create view seen as select k from acct
        select kintsugi.shard_table('a', 'k'), kintsugi.shard_table('b', 'j')",
    )
    .await;
    let is_over = AtomicBool::new(false);
    let work = async |key: i64| {
        let (mut db, mut done) = (cluster.connect().await, 0);
        while !is_over.load(Ordering::Relaxed) {
            db.script(&format!("begin \n {} \n insert into a values ({done}, {key}) \n commit", add(key, 0))).await;
            assert_eq!(db.value("select count(*) from seen").await, "3");
            done += 1;
        }
        done
    };
    let migrate = async {
        for _ in 0..3 {
            db.run(SWAP).await;
            db.run("create or replace view seen as select generate_series(1, 3)::bigint as k").await;
            db.run(&format!("do $$ begin {SWAP}; end $$")).await;
            db.run(&format!("begin; lock a; drop view seen; create view seen as select k from acct; {SWAP}; commit"))
                .await;
        }
        is_over.store(true, Ordering::Relaxed);
    };
    let done: usize = tokio::join!(join_all(keys.map(work)), migrate).0.iter().sum();
    assert_eq!(db.value("select count(*) from (table a union all table b) rows").await, done.to_string());
    for shard in ["s1", "s2", "s3"] {
        let strays = "select count(*) from (select j from a union all select k from b) keys where kintsugi.is_stray(j)";
        assert_eq!(cluster.shard(shard).await.value(strays).await, "0");
    }
}
