//! The dashboard in headless Chromium, on a cluster that has something for every panel.
//! `tests/clients/node/dashboard.js` does the looking.

use kintsugi_tests::{Cluster, Log};
use serde_json::{Value, json};

use crate::fixtures::with_acct;

/// The script knows it too.
const MARKUP: &str = "<img src=x onerror=alert(1)>";

async fn post(cluster: &Cluster, path: &str, body: Value) -> Value {
    let (status, answer) = cluster.http("POST", path, &["Content-Type: application/json"], body.to_string()).await;
    assert!(status < 300, "{path}: {answer}");
    serde_json::from_str(&answer).unwrap()
}

#[tokio::test]
async fn it_shows_the_cluster_and_keeps_names_as_text() {
    let (mut cluster, _, _) = with_acct(Log::Embedded).await;
    cluster.connect().await.run("select kintsugi.move_partitions(array[0, 1, 2, 3], 's2')").await;
    cluster.restart().await;
    let mut db = cluster.connect().await;
    db.run(&format!("create table \"{MARKUP}\" (k int); select kintsugi.shard_table('\"{MARKUP}\"', 'k')")).await;
    post(&cluster, "/v1/transactions", json!({"tables": [format!("\"{MARKUP}\"")]})).await;
    let held = cluster.hold("move-copied");
    cluster.connect().await.spawn("select kintsugi.move_partitions(array[600, 601, 700], 's1')");
    held.reached().await;

    let mut browser = tokio::process::Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/clients/run"));
    browser.arg("dashboard").env("KINTSUGI_URL", format!("http://127.0.0.1:{}/", cluster.http_port()));
    let work = async {
        for key in 0.. {
            db.run(&format!("insert into acct select {key} where kintsugi.partition_of({key}) < 512")).await;
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    let output = tokio::select! {
        output = browser.kill_on_drop(true).output() => output.unwrap(),
        () = work => unreachable!(),
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}
