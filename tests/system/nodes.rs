//! Several nodes on one keyspace: each sees what the others do, and any may leave, die or freeze.

use futures::future::try_join_all;
use kintsugi_tests::{Cluster, Frozen, Log, eventually};

use crate::fixtures::{Progress, assert_logged, nothing_stays_prepared, transfers, with_acct};

const LEADER: &str = "select pid from kintsugi.nodes where is_leader";

/// Two nodes, the first of which leads, and a key on each shard.
async fn pair() -> (Cluster, Cluster, i64, i64) {
    let (first, one, two) = with_acct(Log::Cassandra).await;
    let second = first.another_node().await;
    (first, second, one, two)
}

async fn leads(node: &Cluster) {
    node.wait_for(LEADER, &[&node.pid().to_string()]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn schema_and_topology_reach_every_node_at_once() {
    let (first, second, ..) = pair().await;
    let third = first.another_node().await;
    assert_eq!(third.read("select count(*), count(*) filter (where is_leader) from kintsugi.nodes").await, ["3|1"]);
    let mut dbs = [first.connect().await, second.connect().await, third.connect().await];
    let statements = [
        "create table t (k int primary key, id serial)",
        "insert into t select generate_series(1, 50)",
        "select kintsugi.shard_table('t', 'k')",
        "insert into t select generate_series(51, 100)",
        "select kintsugi.add_shard('s3')",
        "select kintsugi.rebalance()",
        "alter table t rename to u",
        "select kintsugi.drain_shard('s1')",
        "insert into u select generate_series(101, 150)",
    ];
    for (turn, statement) in statements.into_iter().enumerate() {
        dbs[turn % 3].run(statement).await;
    }
    for db in &mut dbs {
        assert_eq!(db.lines("select count(*), count(distinct id), sum(k) from u").await, ["150|150|11325"]);
    }
    assert_eq!(dbs[1].error("select kintsugi.drain_shard('s9')").await.code(), "42704");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deadlock_across_nodes_and_shards_has_one_victim() {
    let (first, second, one, two) = pair().await;
    let (mut left, mut right) = (first.connect().await, second.connect().await);
    left.run(&format!("insert into acct values ({one}), ({two})")).await;
    let lock = |key| format!("update acct set n = 1 where k = {key}");
    left.script(&format!("begin \n {}", lock(one))).await;
    right.script(&format!("begin \n {}", lock(two))).await;
    let cross = async |db: &mut kintsugi_tests::Db, key| {
        let code = db.answer(&lock(key)).await.code().map(str::to_owned);
        db.run("rollback").await;
        code
    };
    let mut codes: [_; 2] = tokio::join!(cross(&mut left, two), cross(&mut right, one)).into();
    codes.sort();
    assert_eq!(codes, [None, Some("40P01".to_owned())]);

    // Each node shows the other's transactions, and takes its cancel requests.
    for (db, own, other) in [(left, &first, &second), (right, &second, &first)] {
        let (key, sleep) = (db.cancel_key(), db.spawn("select pg_sleep(100)"));
        let sql = format!(
            "select phase from kintsugi.transactions join kintsugi.nodes on id = node where pid = {}",
            own.pid()
        );
        other.wait_for(&sql, &["running"]).await;
        first.wait_on_shard("s1", "select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "1").await;
        key.cancel(other.port()).await;
        assert_eq!(sleep.await.unwrap().unwrap_err().code(), "57014");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_node_sees_half_of_what_a_dead_node_decided() {
    for victim_leads in [false, true] {
        let (first, second, one, two) = pair().await;
        let (mut victim, survivor) = if victim_leads { (first, second) } else { (second, first) };
        let held = victim.hold("commit-decided");
        victim.connect().await.spawn(&format!("insert into acct values ({one}), ({two})"));
        held.reached().await;
        let read = survivor.connect().await.spawn("select count(*) from acct");
        victim.crash();
        if let Ok(answer) = read.await.unwrap() {
            assert_eq!(answer.lines(), ["2"]);
        }
        assert_eq!(survivor.read("select count(*) from acct").await, ["2"]);
        leads(&survivor).await;
        nothing_stays_prepared(if victim_leads { &victim } else { &survivor }).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_was_frozen_across_a_move_writes_nothing_to_the_old_owner() {
    for victim_leads in [false, true] {
        let (first, second, one, _) = pair().await;
        let (victim, survivor) = if victim_leads { (&first, &second) } else { (&second, &first) };
        let mut stale = victim.connect().await;
        stale.script(&format!("begin \n insert into acct values ({one}, 'stale')")).await;
        let frozen = Frozen::node(victim.pid());
        let commit = stale.spawn("commit");
        leads(survivor).await;
        let mut db = survivor.connect().await;
        db.run(&format!("select kintsugi.move_partitions(array[kintsugi.partition_of({one})], 's2')")).await;
        db.run(&format!("insert into acct values ({one}, 'fresh')")).await;
        frozen.thaw();

        assert!(commit.await.unwrap().is_err());
        let update = format!("update acct set n = 1 where k = {one} returning grp");
        let updated =
            eventually("the node to rejoin", async || victim.connect_as("postgres").await?.try_run(&update).await);
        assert_eq!(updated.await.lines(), ["fresh"]);
        assert_eq!(survivor.read("select grp, n from acct").await, ["fresh|1"]);
        assert_eq!(first.shard("s1").await.value("select count(*) from acct").await, "0");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_loses_the_log_is_replaced() {
    let (first, second, one, _) = pair().await;
    first.keyspace().relay.cut().await;
    leads(&second).await;
    second.connect().await.run(&format!("insert into acct values ({one})")).await;
    first.keyspace().relay.mend();
    first.wait_for("select count(*) from acct, kintsugi.nodes", &["2"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_fails_no_statement_on_the_other_node() {
    let (mut first, mut second, ..) = pair().await;
    let mut written = 0;
    for round in 0..2_i64 {
        let (leaving, staying) = if round == 0 { (&mut first, &second) } else { (&mut second, &first) };
        let mut pinned = staying.connect().await;
        pinned.script("create temp table mine as select 7 \n listen news \n select pg_advisory_lock(1)").await;
        let progress = Progress::default();
        let writers = transfers(staying, round, &progress).await;
        progress.made(20, "writes").await;
        assert!(leaving.stop().await.success());
        progress.made(20, "writes under the new leader").await;
        leaving.restart().await;
        if round == 0 {
            // The shards are in its directory.
            staying.wait_for("select shards from kintsugi.nodes where not is_leader", &["{s1,s2}"]).await;
            progress.made(20, "writes under the shards' own node").await;
        }
        assert_eq!(leaving.connect().await.value("notify news; select pg_try_advisory_lock(1)").await, "f");
        pinned.receive_through(b'A').await.unwrap();
        assert_eq!(pinned.lines("select * from mine, pg_advisory_unlock(1)").await, ["7|t"]);
        progress.stop();
        written += try_join_all(writers).await.unwrap().iter().sum::<usize>();
    }
    assert_eq!(second.read("select count(*) from acct").await, [written.to_string()]);
    assert!(second.stop().await.success());
    assert_logged(&mut first, &["acct"]).await;
    assert!(first.stop().await.success());
    assert!(!first.server("s1").is_running(), "the last node to leave stops the shards");
}
