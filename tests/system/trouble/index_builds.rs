//! Indexes that are built concurrently block no writes, and are on every shard or on none.

use kintsugi_tests::{Cluster, Db, Log};

use super::{add, three_shards, transfer};
use crate::fixtures::assert_logged;

const INDEXES: &str = "select coalesce(string_agg(indexrelid::regclass || ' ' || indisvalid, ', ' order by indexrelid::regclass::text), '') \
    from pg_index where indrelid = 'acct'::regclass and not indisprimary";

async fn every_shard_has(cluster: &Cluster, indexes: &str) {
    for shard in cluster.shard_names() {
        cluster.wait_on_shard(&shard, INDEXES, indexes).await;
    }
}

/// Starts a build that has to wait on `s2` for the transaction of the session that is returned.
async fn stalled(
    cluster: &Cluster,
    key: i64,
    builder: Db,
    sql: &str,
) -> (Db, tokio::task::JoinHandle<kintsugi_conf::Result<kintsugi_tests::Answer>>) {
    let mut writer = cluster.connect().await;
    writer.run(&format!("begin; {}", add(key, 0))).await;
    let building = builder.spawn(sql);
    cluster.wait_on_shard("s2", "select count(*) from pg_stat_activity where wait_event = 'virtualxid'", "1").await;
    (writer, building)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn writes_go_on_and_a_failed_build_leaves_nothing() {
    let (mut cluster, [one, two, three]) = three_shards(Log::Embedded).await;
    let ([_, other], mut db) = (cluster.keys_on("s2").await, cluster.connect().await);
    let setup = "create role ann login \n alter table acct owner to ann \n grant create on schema public to ann
        create function halved(int) returns int language sql immutable as 'select $1 / 2'";
    db.script(setup).await;

    let create = "create index concurrently by_n on acct (halved(n))";
    let (mut writer, building) = stalled(&cluster, two, cluster.connect_as("ann").await.unwrap(), create).await;
    db.script(&format!("{} \n insert into acct values ({other}, '', 0)", transfer(one, three))).await;
    cluster.wait_on_shard("s1", INDEXES, "by_n false").await;
    for change in ["drop index by_n", "alter index by_n rename to taken"] {
        assert_eq!(db.error(change).await.code(), "55006", "{change}");
    }
    db.run("select kintsugi.archive()").await;
    writer.run("commit").await;
    assert_eq!(building.await.unwrap().unwrap().tags, ["CREATE INDEX"]);
    db.script(
        "create index concurrently if not exists by_n on acct (n) \n create unique index concurrently on acct (k, n)",
    )
    .await;
    let both = "acct_k_n_idx true, by_n true";
    every_shard_has(&cluster, both).await;

    for (sql, code) in [
        (create, "42P07"),
        ("create index concurrently fails on acct ((1 / (n - 1)))", "22012"),
        ("create unique index concurrently fails on acct ((k + 0))", "0A000"),
    ] {
        assert_eq!(db.error(sql).await.code(), code, "{sql}");
        every_shard_has(&cluster, both).await;
    }
    // As if another session's build had got there first.
    let mut home = cluster.shard("s1").await;
    home.run("set kintsugi.internal = on; set session_replication_role = replica; create index raced on acct (n)")
        .await;
    assert_eq!(db.error("create index concurrently if not exists raced on acct (n)").await.code(), "40001");
    home.run("drop index raced").await;
    every_shard_has(&cluster, both).await;

    for sql in ["create index concurrently fails on acct (grp)", "reindex table concurrently acct"] {
        let builder = cluster.connect().await;
        let key = builder.cancel_key();
        let (mut writer, building) = stalled(&cluster, two, builder, sql).await;
        cluster.connect().await.run(&transfer(one, other)).await;
        key.cancel(cluster.port()).await;
        assert_eq!(building.await.unwrap().unwrap_err().code(), "57014");
        writer.run("commit").await;
        every_shard_has(&cluster, both).await;

        let _stalled = stalled(&cluster, two, cluster.connect().await, sql).await;
        cluster.crash();
        cluster.crash_shard("s2");
        cluster.restart().await;
        every_shard_has(&cluster, both).await;
    }
    cluster
        .connect()
        .await
        .script("reindex index concurrently by_n \n select kintsugi.add_shard('s4') \n select kintsugi.rebalance()")
        .await;
    assert_logged(&mut cluster, &["acct"]).await;
    every_shard_has(&cluster, both).await;
    assert_eq!(cluster.read("select * from kintsugi.verify()").await, [""; 0]);
}
