//! The task table as users see it: who waits for whom, who executes what, and cancelling.

use kintsugi_tests::{Cluster, Log, Options, eventually};

use crate::fixtures::with_acct;

const STATES: &str = "select id, kind, state from kintsugi.tasks where kind not in ('archive', 'collect')";

#[tokio::test(flavor = "multi_thread")]
async fn tasks_exclude_each_other_by_scope_and_can_be_cancelled() {
    let (cluster, ..) = with_acct(Options { partitions: Some(8), ..Log::Embedded.into() }).await;
    let mut db = cluster.connect().await;
    db.script("insert into acct select g, 'g', g from generate_series(1, 200) g \n create role visitor login").await;
    let start = async |call: &str, kind: &str, state: &str| {
        let answer = cluster.connect().await.spawn(&format!("select kintsugi.{call}"));
        cluster.wait_for(&format!("select state from kintsugi.tasks where kind = '{kind}'"), &[state]).await;
        (cluster.read(&format!("select id from kintsugi.tasks where kind = '{kind}'")).await.remove(0), answer)
    };

    let held = cluster.hold("move-handed-over");
    let (drain, draining) = start("drain_shard('s1')", "drain_shard", "running").await;
    held.reached().await;
    let (rebalance, rebalancing) = start("rebalance()", "rebalance", "queued").await;
    let (standby, _) = start("add_standby('s2')", "add_standby", "done").await;
    let about = format!(
        "select scope, priority, attempts, executor = (select id from kintsugi.nodes) from kintsugi.tasks where id = {drain}"
    );
    assert_eq!(db.value(&about).await, "{topology,standby/s1}|50|1|t");

    let cancel = |id: &str| format!("select kintsugi.cancel_task({id})");
    assert_eq!(cluster.connect_as("visitor").await.unwrap().error(&cancel(&drain)).await.code(), "42501");
    for (id, code) in [(&*standby, "55000"), ("1000000", "42704"), ("-1", "42704"), ("null", "22004")] {
        assert_eq!(db.error(&cancel(id)).await.code(), code, "{id}");
    }
    db.run(&cancel(&rebalance)).await;
    assert_eq!(rebalancing.await.unwrap().unwrap_err().code(), "57014");
    db.run(&cancel(&drain)).await;
    assert_eq!(db.value(&format!("select state from kintsugi.tasks where id = {drain}")).await, "cancelling");
    held.release();
    assert_eq!(draining.await.unwrap().unwrap_err().code(), "57014");
    // The batch that was under way stays moved, and the home role, which was to go next, does not.
    assert_eq!(db.value("select is_home, partitions from kintsugi.shards where name = 's1'").await, "t|0");
    assert_eq!(db.value("select count(*), sum(n) from acct").await, "200|20100");

    cluster.lose_shard("s1").await;
    cluster
        .wait_for("select shard, state, priority from kintsugi.tasks where kind = 'rebuild'", &["s1|done|100"])
        .await;
    let ended = [
        format!("{drain}|drain_shard|cancelled"),
        format!("{rebalance}|rebalance|cancelled"),
        format!("{standby}|add_standby|done"),
    ];
    assert_eq!(cluster.connect().await.lines(&format!("{STATES} and kind <> 'rebuild' order by id")).await, ended);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_claims_a_task_and_the_leader_takes_it_over_when_that_one_dies() {
    const ARCHIVE: &str = "select state, attempts, (select is_leader from kintsugi.nodes where id = executor) \
        from kintsugi.tasks where kind = 'archive' and state <> 'cancelled'";
    let leader = Cluster::start(Options { shards: 1, ..Log::Cassandra.into() }).await;
    let mut follower = leader.another_node().await;
    let holds = [&leader, &follower].map(|node| node.hold("archive-uploaded"));
    // Either node may be the first to see a task, so those that the leader claims are cancelled.
    loop {
        let waiter = follower.connect().await.spawn("select kintsugi.archive()");
        let running = "select id, executor in (select id from kintsugi.nodes where is_leader) from kintsugi.tasks \
            where kind = 'archive' and state = 'running'";
        let claim = eventually("a claim", async || leader.read(running).await.pop().ok_or(())).await;
        let Some(id) = claim.strip_suffix("|t") else { break };
        follower.connect().await.run(&format!("select kintsugi.cancel_task({id})")).await;
        assert_eq!(waiter.await.unwrap().unwrap_err().code(), "57014");
    }
    holds[1].reached().await;
    follower.crash();
    drop(holds);
    leader.wait_for(ARCHIVE, &["done|2|t"]).await;
    assert_eq!(leader.read("select count(*) > 0 from kintsugi.images where taken_at is not null").await, ["t"]);
}
