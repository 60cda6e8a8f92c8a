//! A shard's lease goes from node to node, and no statement on the others fails.

use futures::future::try_join_all;
use kintsugi_tests::{Cluster, Frozen, Log, until};

use crate::fixtures::{Progress, assert_logged, commit_waits, transfers, with_acct};

/// Waits until `node` owns exactly these shards, as `asked` sees it.
async fn owns(asked: &Cluster, node: &Cluster, shards: &str) {
    let sql = format!(
        "select shards, shards = array(select name from kintsugi.shards where node = n.id order by name)
         from kintsugi.nodes n where pid = {}",
        node.pid()
    );
    asked.wait_for(&sql, &[&format!("{{{shards}}}|t")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_becomes_of_an_owner_no_statement_fails_and_no_commit_is_lost() {
    let (mut leader, _, two) = with_acct(Log::Cassandra).await;
    let mut owner = leader.another_node().await;
    owns(&leader, &leader, "s1,s2").await;
    let progress = Progress::default();
    let writers = transfers(&leader, 0, &progress).await;
    // Larger than the server keeps in memory, so each owner logs parts of it before it commits.
    let mut large = leader.connect().await;
    large.script("create table large (k bigint, body text) \n select kintsugi.shard_table('large', 'k')").await;
    large
        .run(&format!("begin; insert into large select {two}, repeat(g::text, 400) from generate_series(1000, 3999) g"))
        .await;

    owner.flags = vec!["--prefer".into(), "s2".into()];
    owner.restart().await;
    owns(&leader, &owner, "s2").await;
    progress.made(10, "writes under the preferred owner").await;
    let shipped = "select shard from kintsugi.redo_history join kintsugi.nodes on id = node where not is_leader and redo_rows > 0";
    leader.wait_for(shipped, &["s2"]).await;

    assert!(owner.stop().await.success());
    owns(&leader, &leader, "s1,s2").await;
    progress.made(10, "writes after SIGTERM").await;

    // It dies with a row in the log that it has not confirmed.
    owner.restart().await;
    owns(&leader, &owner, "s2").await;
    let held = owner.hold("ship-after-append");
    held.reached().await;
    owner.crash();
    held.release();
    progress.made(10, "writes after SIGKILL").await;

    // It wakes up with a row to append, when its segment has been sealed.
    owner.restart().await;
    owns(&leader, &owner, "s2").await;
    let held = owner.hold("ship-before-append");
    held.reached().await;
    let frozen = Frozen::node(owner.pid());
    held.release();
    progress.made(10, "writes after SIGSTOP").await;
    frozen.thaw();
    owns(&leader, &owner, "s2").await;
    large.run("commit").await;

    // A move reads the log that another node writes.
    leader
        .connect()
        .await
        .run(&format!("select kintsugi.move_partitions(array[kintsugi.partition_of({two})], 's1')"))
        .await;

    owner.keyspace().relay.cut().await;
    let lagging = "select lag_bytes > 0 and lag_seconds > 0 or node = (select id from kintsugi.nodes where is_leader)
        from kintsugi.shards where name = 's2'";
    leader.wait_for(lagging, &["t"]).await;
    owns(&leader, &leader, "s1,s2").await;
    progress.made(10, "writes while the preferred owner has no log").await;

    progress.stop();
    let written: usize = try_join_all(writers).await.unwrap().iter().sum();
    assert_eq!(leader.read("select count(*) from acct").await, [written.to_string()]);
    assert_eq!(leader.read("select count(*) from large").await, ["3000"]);
    assert_eq!(leader.read("select sum(rebuilds), count(last_error) from kintsugi.shards").await, ["0|0"]);
    leader.wait_for("select max(lag_bytes), max(lag_seconds) from kintsugi.shards", &["0|0"]).await;
    owner.crash();
    assert_logged(&mut leader, &["acct", "large"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_that_was_granted_too_late_or_for_a_lost_server_does_no_harm() {
    let (mut leader, _, two) = with_acct(Log::Cassandra).await;
    let mut owner = leader.another_node().await;
    owner.flags = vec!["--prefer".into(), "s2".into()];
    let held = owner.hold("lease-granted");
    owner.restart().await;
    held.reached().await;
    let insert = leader.connect().await.spawn(&format!("insert into acct values ({two}, 'first')"));
    insert.await.unwrap().unwrap();
    held.release();
    until("the late owner to give up", || owner.output().contains("no longer owns a shard")).await;
    owns(&leader, &owner, "s2").await;

    // The commit is appended after the leader has sealed the log and made another server.
    let held = owner.hold("ship-before-append");
    let update = owner.connect().await.spawn("update acct set grp = 'lost' where k = (select max(k) from acct)");
    commit_waits(&leader, "s2", "acct").await;
    held.reached().await;
    leader.lose_shard("s2").await;
    leader.wait_for("select state, rebuilds from kintsugi.shards where name = 's2'", &["serving|1"]).await;
    held.release();
    assert!(update.await.unwrap().is_err());
    owns(&leader, &owner, "s2").await;
    assert_eq!(owner.connect().await.value("update acct set n = 1 returning grp").await, "first");

    // To a node on another host, the leader's directory is not there.
    let label = leader.directory().join("node.json");
    let text = std::fs::read(&label).unwrap();
    std::fs::remove_file(&label).unwrap();
    for call in ["add_shard('s3')", "add_standby('s1')"] {
        let error = leader.connect().await.error(&format!("select kintsugi.{call}")).await;
        assert_eq!(error.message(), "a node on another host cannot reach a local server");
    }
    assert!(owner.try_restart().await.is_err());
    assert!(owner.output().contains("is local to another node"));
    std::fs::write(&label, text).unwrap();
    assert_logged(&mut leader, &["acct"]).await;
}
