//! The other shards try a schema change while the home shard makes it, and nobody can tell but by the time.

use kintsugi_tests::{Cluster, Log};

use crate::fixtures::{assert_logged, with_acct};
use crate::upheaval::agreed;

const WAITING: &str = "select count(*) from pg_stat_activity where wait_event_type = 'Lock'";
const CHECKS: &str = "select conname from pg_constraint where conrelid = 'acct'::regclass and contype = 'c'";

async fn assert_checks(cluster: &mut Cluster, expected: &[&str]) {
    assert_eq!(agreed(cluster, CHECKS).await, expected);
    cluster.rebuild().await;
    assert_eq!(agreed(cluster, CHECKS).await, expected);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_change_that_waits_on_the_home_shard_keeps_no_lock_on_another() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    let mut writer = cluster.connect().await;
    writer.run(&format!("begin; insert into acct values ({one}, 'a', 1)")).await;
    let changing = cluster.connect().await.spawn("alter table acct add constraint waited check (n > 0)");
    cluster.wait_on_shard("s1", WAITING, "1").await;
    writer.run(&format!("insert into acct values ({two}, 'b', 2); commit")).await;
    changing.await.unwrap().unwrap();

    // One that waits on another shard outlasts the limit of its trial.
    writer.run(&format!("begin; update acct set n = 3 where k = {two}")).await;
    let changing = cluster.connect().await.spawn("alter table acct add constraint outlasted check (n > 0)");
    cluster.wait_on_shard("s2", &format!("{WAITING} and query_start < now() - interval '1s'"), "1").await;
    writer.run("commit").await;
    changing.await.unwrap().unwrap();
    assert_checks(&mut cluster, &["outlasted", "waited"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_trial_leaves_no_limit_and_no_change_of_its_own() {
    let (mut cluster, _, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run(&format!("insert into acct values ({two}, 'b', 2)")).await;
    db.run("set statement_timeout = '1min'; begin").await;
    for round in 0..3 {
        db.run(&format!("comment on table acct is '{round}'")).await;
        let limit = format!("select current_setting('statement_timeout') from acct where k = {two}");
        assert_eq!(db.value(&limit).await, "1min");
    }
    db.run("alter table acct add constraint kept check (n > 0); savepoint s").await;
    assert_eq!(db.error("alter table acct add constraint broken check (n > 2)").await.code(), "23514");
    db.run("rollback to s").await;
    // Only the home shard refuses this.
    assert_eq!(db.error("alter table acct add unique (grp)").await.code(), "0A000");
    db.run("rollback to s; commit").await;
    let indexes = "select count(*) from pg_index where indrelid = 'acct'::regclass";
    assert_eq!(agreed(&cluster, indexes).await, ["1"]);
    assert_checks(&mut cluster, &["kept"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_owning_role_is_logged_only_if_it_changes() {
    let (mut cluster, one, _) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(&format!("insert into acct values ({one}) \n create role ann \n create operator === (function = int4eq, leftarg = int, rightarg = int)")).await;
    let held = cluster.hold("commit-prepared");
    assert_eq!(db.run("alter table acct owner to postgres").await.tags, ["ALTER TABLE"]);
    held.release();
    db.run("alter table acct owner to ann; alter table acct owner to ann; alter operator === (int, int) owner to ann")
        .await;
    assert_logged(&mut cluster, &["acct"]).await;
    let owners = "select relowner::regrole, oprowner::regrole from pg_class, pg_operator where (relname, oprname) = ('acct', '===')";
    assert_eq!(agreed(&cluster, owners).await, ["ann|ann"]);
}
