//! `kintsugi dev` as its operator sees it: what it starts, adopts, repairs and stops.

use std::fs;

use kintsugi_tests::{Cluster, Log, until};

use crate::fixtures::with_acct;

async fn start_times(cluster: &Cluster) -> Vec<String> {
    let mut times = Vec::new();
    for shard in cluster.shard_names() {
        times.push(cluster.shard(&shard).await.value("select pg_postmaster_start_time()").await);
    }
    times
}

#[tokio::test]
async fn shards_are_adopted_repaired_and_stopped() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    cluster.connect().await.run(&format!("insert into acct values ({one}), ({two})")).await;
    assert_eq!(cluster.shard_names(), ["s1", "s2"]);
    assert!(cluster.output().contains("psql"), "{}", cluster.output());

    let started = start_times(&cluster).await;
    cluster.restart().await;
    assert_eq!(start_times(&cluster).await, started, "shards that outlive the node are adopted");
    assert_eq!(cluster.connect().await.value("select count(*) from acct").await, "2", "it serves once it accepts");

    // The servers are writing meanwhile, and a directory may not be empty in time.
    let shards = cluster.directory().join("shards");
    let inode = |path| fs::metadata(path).map(|found| std::os::unix::fs::MetadataExt::ino(&found)).ok();
    let old = inode(shards.join("s1"));
    until("the deletion", || inode(shards.join("s1")) != old || fs::remove_dir_all(&shards).is_ok()).await;
    cluster.wait_for("update acct set n = 1 returning n", &["1", "1"]).await;

    assert!(cluster.stop().await.success());
    for server in ["s1", "s2"].map(|shard| cluster.server(shard)) {
        assert!(!server.is_running() && server.was_shut_down_cleanly().await.unwrap());
    }
    fs::remove_dir_all(shards.join("s2/base")).unwrap();
    cluster.restart().await;
    assert_eq!(cluster.read("select sum(n) from acct").await, ["2"], "a shard that is partly deleted is rebuilt");
}

#[tokio::test]
async fn a_node_that_cannot_serve_yet_stops_when_it_is_told_to() {
    let mut cluster = Cluster::prepare(Log::Embedded).await;
    let held = cluster.hold("shard-caught-up");
    cluster.launch();
    held.reached().await;
    cluster.stop().await;
    assert!(cluster.output().contains("stopped before the node could serve"), "{}", cluster.output());
    held.release();
    cluster.restart().await;
    assert_eq!(cluster.read("select 1").await, ["1"]);
}
