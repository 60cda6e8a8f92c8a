//! Roles and nodes share a server's connections.

use futures::future::join_all;
use kintsugi_tests::{Cluster, Log, wire};

use super::{add, three_shards, waiting};

const BACKENDS: &str = "select count(*) from pg_stat_activity where usename in ('ann', 'bob')";

/// Leaves a server 17 connections for clients, at most.
async fn make_small(cluster: &Cluster, shard: &str) {
    cluster.shard(shard).await.run("alter system set max_connections = 25").await;
    cluster.crash_shard(shard);
    cluster.wait_on_shard(shard, "show max_connections", "25").await;
    cluster.wait_for("select count(*) from acct", &["3"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn roles_and_nodes_take_turns_on_a_small_server_and_leave_it_when_idle() {
    let (leader, [_, two, _]) = three_shards(Log::Cassandra).await;
    let follower = leader.another_node().await;
    leader
        .connect()
        .await
        .script("create role ann login \n create role bob login \n grant all on acct to ann, bob")
        .await;
    make_small(&leader, "s2").await;
    let slow = format!("select n, pg_sleep(0.2) from acct where k = {two}");
    let crowd = async |node: &Cluster, role: &str| {
        let mut sessions = Vec::new();
        for _ in 0..30 {
            sessions.push(node.connect_as(role).await.unwrap());
        }
        for answer in join_all(sessions.into_iter().map(|db| db.spawn(&slow))).await {
            assert_eq!(answer.unwrap().unwrap().rows.len(), 1);
        }
    };
    crowd(&leader, "ann").await;
    crowd(&leader, "bob").await;
    crowd(&follower, "ann").await;
    tokio::join!(crowd(&leader, "postgres"), crowd(&leader, "bob"), crowd(&follower, "ann"));
    assert_eq!(leader.read("select count(*) from kintsugi.shards where state = 'serving'").await, ["3"]);
    leader.wait_on_shard("s2", BACKENDS, "0").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn pools_do_not_deadlock() {
    let (mut cluster, [_, two, three]) = three_shards(Log::Embedded).await;
    let read = |key| format!("select from acct where k = {key}");
    cluster.crash();
    cluster.serve_trusting("[limits]\npool_size = 3").await;
    let mut sessions = Vec::new();
    for (first, second) in [(two, three), (three, two)].repeat(3) {
        let mut db = cluster.connect().await;
        db.run(&format!("begin; {}", read(first))).await;
        sessions.push((db, second));
    }
    // What a driver sends first joins no other shard.
    sessions[0]
        .0
        .exchange(&[wire::parse("named", &read(two)), wire::describe(b'S', "named"), wire::sync()])
        .await
        .unwrap();
    let used = cluster.read("select distinct shards from kintsugi.transactions where phase = 'idle'").await;
    assert_eq!(used, ["{s2}", "{s3}"]);
    for answer in join_all(sessions.into_iter().map(|(db, key)| db.spawn(&format!("{}; commit", read(key))))).await {
        answer.unwrap().unwrap();
    }

    // All that the server has go to transactions which wait for the row of one that needs another.
    cluster.crash();
    cluster.serve_trusting("").await;
    make_small(&cluster, "s2").await;
    let (mut holder, mut blocked) = (cluster.connect().await, Vec::new());
    holder.run(&format!("begin; {}", add(three, 1))).await;
    for _ in 0..20 {
        blocked.push(cluster.connect().await.spawn(&format!(
            "begin; {}; {}; {}; commit",
            read(three),
            read(two),
            add(three, 1)
        )));
    }
    cluster
        .wait_for("select distinct waiting_for from kintsugi.transactions where waiting_for = 'pool'", &["pool"])
        .await;
    let answers = join_all(blocked.into_iter().chain([holder.spawn(&format!("{}; commit", read(two)))])).await;
    let (done, ended): (Vec<_>, Vec<_>) = answers.into_iter().map(Result::unwrap).partition(Result::is_ok);
    assert!(ended.iter().all(|ended| ended.as_ref().is_err_and(|error| error.code() == "40P01")), "{ended:?}");
    assert_eq!(cluster.read("select sum(n) from acct").await, [done.len().to_string()]);
    waiting(&cluster, &[]).await;
}
