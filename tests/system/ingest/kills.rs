//! The node is killed in each state of a load. Afterwards all of the load is there or none, and it can be finished.

use kintsugi_tests::{Cluster, Log, Options, eventually};
use serde_json::json;

use super::api::Api;
use super::rows;

const ROWS: u32 = 1000;

/// Kills the node where `request` reaches the failpoint, or with none while it still reads the body.
async fn kill_during(cluster: &mut Cluster, failpoint: Option<&str>, request: &str, body: &str) {
    if failpoint.is_some_and(|name| name.starts_with("commit-")) {
        // The sweeper commits across shards too.
        cluster
            .wait_for("select 1 from kintsugi_ingest.transactions where state <> 'started' and not is_swept", &[])
            .await;
    }
    let (api, held) = (Api::of(cluster), failpoint.map(|name| cluster.hold(name)));
    let mut pending = api.start(request, body).await;
    match &held {
        Some(held) => {
            pending.finish().await;
            held.reached().await;
        }
        None => api.receiving(request[4..].split("/uploads").next().unwrap()).await,
    }
    cluster.crash();
    drop(held);
    cluster.restart().await;
}

/// As a loader would: until the attempt that was in doubt has let go.
async fn retry(cluster: &Cluster, request: &str, body: &str) -> serde_json::Value {
    eventually(request, async || match Api::of(cluster).call(request, body).await {
        (200, answer) => Ok(answer),
        other => Err(other),
    })
    .await
}

async fn count(cluster: &Cluster, table: &str) -> u32 {
    cluster.read(&format!("select count(*) from {table}")).await[0].parse().unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_live_table_has_all_or_none() {
    let mut cluster = Cluster::start(Options { shards: 3, partitions: Some(6), ..Log::Embedded.into() }).await;
    // With no partition at home, every upload commits in two phases.
    cluster.connect().await.run("select kintsugi.move_partitions(array[0, 1], 's2')").await;
    // With no key, nothing but the protocol keeps a row from counting twice.
    cluster.connect().await.run("create table t (k int, v text); select kintsugi.shard_table('t', 'k')").await;
    let (body, tables) = (rows(0..ROWS), json!({"tables": ["t"]}));
    let load = Api::of(&cluster).begin(tables.clone()).await;
    let staged = format!("PUT {load}/uploads/staged?table=t");
    for failpoint in [None, Some("ingest-received"), Some("commit-prepared"), Some("ingest-uploaded")] {
        kill_during(&mut cluster, failpoint, &staged, &body).await;
        assert_eq!(count(&cluster, "t").await, 0, "{failpoint:?}");
    }
    assert_eq!(retry(&cluster, &staged, &body).await["repeated"], true);

    let (commit, last) = (format!("POST {load}/commit"), format!("PUT {load}/uploads/last?table=t&commit=true"));
    for (failpoint, request, body, wanted) in [
        (Some("ingest-before-commit"), &commit, "", 0),
        (None, &last, &body, 0),
        (Some("commit-prepared"), &last, &body, 0),
        (Some("commit-decided"), &last, &body, 2 * ROWS),
    ] {
        kill_during(&mut cluster, failpoint, request, body).await;
        assert_eq!(count(&cluster, "t").await, wanted, "{failpoint:?}");
    }
    assert_eq!(retry(&cluster, &last, &body).await["repeated"], true);

    // The command goes on by itself, and finds out what became of a pipe that it cannot read again.
    let file = cluster.directory().with_file_name("rows.csv");
    std::fs::write(&file, &body).unwrap();
    for (failpoint, is_pipe, loads) in
        [("ingest-before-commit", false, true), ("ingest-before-commit", true, false), ("ingest-uploaded", true, true)]
    {
        let (before, held) = (count(&cluster, "t").await, cluster.hold(failpoint));
        let mut command = cluster.command("load");
        command.arg("t").arg(if is_pipe { "-".as_ref() } else { file.as_os_str() });
        command.stdin(std::fs::File::open(&file).unwrap()).stdout(std::process::Stdio::null());
        let running = command.stderr(std::process::Stdio::piped()).spawn().unwrap();
        held.reached().await;
        cluster.crash();
        held.release();
        cluster.restart().await;
        let output = running.wait_with_output().await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!((output.status.success(), said.contains("Nothing was loaded")), (loads, !loads), "{said}");
        assert_eq!(count(&cluster, "t").await, before + if loads { ROWS } else { 0 });
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dataset_has_all_or_none() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let (api, body) = (Api::of(&cluster), rows(0..ROWS));
    api.register("sky").await;
    let (kept, dropped) = (api.begin(json!({"dataset": "sky"})).await, api.begin(json!({"dataset": "sky"})).await);
    api.ok(&format!("PUT {dropped}/uploads/a?table=t"), &body).await;
    let upload = format!("PUT {kept}/uploads/a?table=t");
    for failpoint in [None, Some("commit-prepared"), Some("commit-decided")] {
        kill_during(&mut cluster, failpoint, &upload, &body).await;
    }
    assert_eq!(retry(&cluster, &upload, &body).await["repeated"], true);
    let commit = format!("POST {kept}/commit");
    kill_during(&mut cluster, Some("ingest-before-commit"), &commit, "").await;
    assert_eq!(retry(&cluster, &commit, "").await["rows"], ROWS);
    retry(&cluster, &format!("POST {dropped}/abort"), "").await;
    cluster.rebuild().await;

    for (failpoint, schemas) in [("ingest-before-publish", 0), ("commit-prepared", 0), ("commit-decided", 1)] {
        kill_during(&mut cluster, Some(failpoint), "POST datasets/sky/publish", "").await;
        assert_eq!(count(&cluster, "pg_namespace where nspname = 'sky'").await, schemas, "{failpoint}");
    }
    assert_eq!(Api::of(&cluster).ok("GET datasets/sky", "").await["state"], "published");
    assert_eq!(count(&cluster, "sky.t").await, ROWS);
    assert_eq!(count(&cluster, "sky.t where v = 'row 7'").await, 1);
}
