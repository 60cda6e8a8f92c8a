//! A migration neither fails nor holds up the statements that it does not conflict with.

use kintsugi_tests::Log;

use super::{add, three_shards, waiting};

const AWAITS_ADVISORY_LOCK: &str = "select count(*) from pg_locks where locktype = 'advisory' and not granted";

#[tokio::test]
async fn watched_code_does_not_answer_for_the_changes_of_others() {
    let (cluster, _) = three_shards(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script("create table other (k int primary key, n int) \n insert into other values (1, 1)").await;
    for change in [
        "select kintsugi.shard_table('other', 'k')",
        "truncate other",
        "alter table other alter n type bigint",
        "drop table other",
    ] {
        db.run("select pg_advisory_lock(1)").await;
        let mut bystander = cluster.connect().await;
        // Its backend has counts of that table which it has not reported yet.
        bystander.run(if change.contains("shard_table") { "select" } else { "select count(*) from other" }).await;
        let watched = bystander.spawn("do $$ begin execute 'select pg_advisory_xact_lock(1)'; end $$");
        cluster.wait_for(AWAITS_ADVISORY_LOCK, &["1"]).await;
        db.script(&format!("{change} \n select pg_advisory_unlock(1)")).await;
        watched.await.unwrap().unwrap_or_else(|error| panic!("{change}: {error}"));
    }
    for own in
        ["truncate acct", "table acct", "select from acct tablesample system (100)", "insert into acct values (-1)"]
    {
        assert_eq!(db.error(&format!("do $$ begin execute '{own}'; end $$")).await.code(), "0A000", "{own}");
    }
}

#[tokio::test]
async fn only_the_tables_that_a_statement_uses_make_it_queue() {
    let (cluster, [one, two, _]) = three_shards(Log::Embedded).await;
    let (mut change, mut user) = (cluster.connect().await, cluster.connect().await);
    change
        .script(
            "create table parts (k int, acct int) partition by list (acct)
             create table part_1 partition of parts for values in (1)
             create table part_2 partition of parts for values in (2)
             select kintsugi.shard_table('parts', 'k')
             begin; lock acct, part_1",
        )
        .await;
    user.script(
        "set lock_timeout = '10s'
         insert into parts (k, acct) select g, 2 from generate_series(1, 9) g
         update parts set k = k, acct = 2 where acct = 2
         select k, acct, max(acct) as acct from parts acct where acct = 2 group by 1, 2",
    )
    .await;
    change.run("commit; begin; create index on acct (n)").await;
    user.run(&format!("insert into parts select k, 2 from acct where k in ({one}, {two})")).await;
    user.run("select from acct for update").await;
}

#[tokio::test]
async fn a_migration_that_takes_a_stronger_lock_goes_ahead_of_those_who_wait_for_it() {
    let (cluster, [_, two, _]) = three_shards(Log::Embedded).await;
    let mut change = cluster.connect().await;
    for (first, second) in [
        ("create index on acct (n)", "alter table acct add a int"),
        (
            "lock acct in exclusive mode; create table fresh as table acct",
            "alter table acct rename to stale; alter table fresh rename to acct",
        ),
    ] {
        change.run(&format!("begin; {first}")).await;
        let writer = cluster.connect().await.spawn(&add(two, 1));
        waiting(&cluster, &["schema change"]).await;
        change.run(&format!("{second}; commit")).await;
        assert_eq!(writer.await.unwrap().unwrap().tags, ["UPDATE 1"]);
    }
    assert_eq!(cluster.read("select sum(n) from acct").await, ["2"]);
}

#[tokio::test]
async fn a_deadlock_through_a_sessions_advisory_lock_is_found() {
    let (cluster, [_, two, _]) = three_shards(Log::Embedded).await;
    for hold in ["lock acct".to_owned(), add(two, 1)] {
        let (mut first, mut second) = (cluster.connect().await, cluster.connect().await);
        first.run("select pg_advisory_lock(1)").await;
        second.run(&format!("begin; {hold}")).await;
        let (write, lock) = (add(two, 1), "select pg_advisory_xact_lock(1)");
        // Whichever fails lets the other go on by disconnecting.
        let (first, second) = tokio::join!(first.spawn(&write), second.spawn(lock));
        let errors = [first, second].map(|answer| answer.unwrap().err().map(|error| error.code().to_owned()));
        assert_eq!(Vec::from_iter(errors.into_iter().flatten()), ["40P01"], "{hold}");
    }
}

#[tokio::test]
async fn an_idle_transaction_keeps_no_snapshot_and_another_schema_is_no_conflict() {
    let (cluster, _) = three_shards(Log::Embedded).await;
    let (mut idle, mut db) = (cluster.connect().await, cluster.connect().await);
    db.script("create schema tenant \n create table tenant.notes (n int) \n create table other (n int)").await;
    idle.run("begin; create table notes (n int); select count(*) from acct; select k from acct limit 1").await;
    db.script("set statement_timeout = '1min' \n create index concurrently on other (n) \n drop schema tenant cascade")
        .await;
    idle.run("commit").await;
}
