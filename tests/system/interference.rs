//! What one session does must not misroute, block for ever, or rub off on another.

use kintsugi_tests::{Cluster, Log, wire};

use crate::fixtures::with_acct;

async fn waits_for_a_lock(cluster: &Cluster, shard: &str) {
    cluster.wait_on_shard(shard, "select count(*) from pg_stat_activity where wait_event_type = 'Lock'", "1").await;
}

#[tokio::test]
async fn state_that_code_leaves_reaches_no_other_client() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let mut other = cluster.connect().await;
    other
        .script(
            "
        create role tenant
        create function run(sql text) returns void language plpgsql as 'begin execute sql; end'
        create function put(name text, value text) returns text language sql as 'select set_config(name, value, false)'
    ",
        )
        .await;
    let state = "select current_user, current_setting('timezone'), current_setting('synchronous_commit'), \
                 coalesce(current_setting('app.who', true), ''), to_regclass('pg_temp.mine') is not null";
    for (sql, own) in [
        ("do $$ begin set role tenant; set time zone 'Asia/Tokyo'; end $$", "tenant|Asia/Tokyo|on||f"),
        ("select run('set timezone = ''Asia/Tokyo''; set synchronous_commit = off')", "postgres|Asia/Tokyo|on||f"),
        ("select put('app.who', 'me')", "postgres|UTC|on|me|f"),
        ("update pg_settings set setting = 'off' where name = 'synchronous_commit'", "postgres|UTC|on||f"),
        ("select run('create temp table mine (n int)')", "postgres|UTC|on||t"),
    ] {
        let mut db = cluster.connect().await;
        db.run(sql).await;
        assert_eq!(other.value(state).await, "postgres|UTC|on||f", "{sql}");
        assert_eq!(db.value(state).await, own, "{sql}");
    }
}

#[tokio::test]
async fn a_prepared_constant_is_read_under_its_own_clients_settings() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let parse = wire::parse("s", "select extract(epoch from '1970-01-02'::timestamptz)::int");
    for (zone, seconds) in [("UTC", "86400"), ("Asia/Tokyo", "54000")] {
        let mut db = cluster.connect().await;
        db.run(&format!("set timezone = '{zone}'")).await;
        let frames = db.exchange(&[parse.clone(), wire::bind("", "s", &[]), wire::execute("", 0), wire::sync()]).await;
        assert_eq!(kintsugi_tests::Answer::of(frames.unwrap()).lines(), [seconds]);
    }
}

#[tokio::test]
async fn schema_changes_in_two_transactions_see_and_outlast_each_other() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let (mut first, mut second) = (cluster.connect().await, cluster.connect().await);
    second
        .script(
            "create table late (k int)\ninsert into late select generate_series(1, 50)\ncreate view seen as table acct",
        )
        .await;
    first.run("begin; create extension citext").await;
    second.run("select kintsugi.shard_table('late', 'k')").await;
    assert_eq!(first.value("select count(*) from late").await, "50");

    // After an extension and another's change, the commit has to read the whole catalog, and so to wait for this lock.
    second.run("comment on table late is 'later'").await;
    second.run("begin; truncate acct").await;
    let committing = first.spawn("commit");
    waits_for_a_lock(&cluster, "s1").await;
    second.run("insert into acct values (1); commit").await;
    committing.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_deferred_trigger_is_watched_like_any_other() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(
        "
        create table plain (n int)
        create function peek() returns trigger language plpgsql as 'begin perform count(*) from acct; return null; end'
        create constraint trigger late after insert on plain initially deferred for each row execute function peek()
    ",
    )
    .await;
    assert_eq!(db.error("insert into plain values (1)").await.code(), "0A000");
    assert_eq!(db.value("select count(*) from plain").await, "0");
}

#[tokio::test]
async fn a_deadlock_with_a_deferred_check_is_found() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let (mut first, mut second) = (cluster.connect().await, cluster.connect().await);
    first
        .script(&format!(
            "
        create table child (k bigint references acct deferrable initially deferred)
        select kintsugi.shard_table('child', 'k')
        insert into acct values ({one}), ({two})
        begin; update acct set n = 1 where k = {two}; insert into child values ({one})
    "
        ))
        .await;
    second.run(&format!("begin; select from acct where k = {one} for update")).await;
    let committing = first.spawn("commit");
    waits_for_a_lock(&cluster, "s1").await;
    assert_eq!(second.error(&format!("update acct set n = 2 where k = {two}")).await.code(), "40P01");
    committing.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_transaction_is_idle_only_while_its_client_is() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run("set idle_in_transaction_session_timeout = '1s'").await;
    db.run(&format!(
        "begin; insert into acct values ({one}); insert into acct values ({two}) returning pg_sleep(2); commit; begin"
    ))
    .await;
    assert_eq!(db.receive().await.unwrap_err().code(), "25P03");
    assert_eq!(cluster.read("select count(*) from acct").await, ["2"]);
}
