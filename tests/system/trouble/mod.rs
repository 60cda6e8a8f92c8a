//! Trouble on one shard or in one session stays there.

mod bystanders;
mod frozen;
mod index_builds;
mod migrations;
mod pools;
mod waits;

use kintsugi_tests::{Cluster, Log, Options};

use crate::fixtures::ACCT;

/// Three shards, and the key of a row of `acct` on each.
async fn three_shards(log: Log) -> (Cluster, [i64; 3]) {
    let cluster = Cluster::start(Options { shards: 3, ..log.into() }).await;
    cluster.connect().await.script(ACCT).await;
    let ([one], [two], [three]) =
        (cluster.keys_on("s1").await, cluster.keys_on("s2").await, cluster.keys_on("s3").await);
    cluster.connect().await.run(&format!("insert into acct select unnest(array[{one}, {two}, {three}]), '', 0")).await;
    (cluster, [one, two, three])
}

fn add(key: i64, amount: i32) -> String {
    format!("update acct set n = n + {amount} where k = {key}")
}

fn transfer(from: i64, to: i64) -> String {
    format!("begin; {}; {}; commit", add(from, -1), add(to, 1))
}

/// Waits until these are the reasons for which sessions wait in the nodes.
async fn waiting(cluster: &Cluster, reasons: &[&str]) {
    cluster.wait_for("select waiting_for from kintsugi.transactions where waiting_for <> 'task'", reasons).await;
}
