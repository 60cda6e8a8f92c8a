//! How fast a shard comes back from images and from redo, and in how much memory.
//!
//! `KINTSUGI_SCALE` multiplies the numbers of rows and of seconds.

use std::time::{Duration, Instant};

use kintsugi_shards::local::Programs;
use kintsugi_tests::{Cluster, External, Log, Options, knob};

use crate::peak_mb;

const ROWS: f64 = 5e6;
const ROWS_PER_INSERT: u64 = 500_000;
const WRITE_SECONDS: f64 = 12.0;
/// No image is taken unless it is asked for.
const BY_HAND: &str = "[archive]\nredo_mb = 1000000";

fn scaled(number: f64) -> u64 {
    (number * knob("KINTSUGI_SCALE", 1.0)).ceil() as u64
}

async fn one_shard() -> Cluster {
    let mut cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    cluster.serve_trusting(BY_HAND).await;
    cluster
}

/// From the start of a node that has no shard until it serves.
async fn time_rebuild(cluster: &mut Cluster) -> Duration {
    cluster.crash();
    cluster.lose_shard("s1").await;
    nix::unistd::sync();
    let began = Instant::now();
    cluster.serve_trusting(BY_HAND).await;
    began.elapsed()
}

pub async fn rebuild() {
    let (mut cluster, rows) = (one_shard().await, scaled(ROWS));
    let mut db = cluster.connect().await;
    db.run("create table big (id bigint primary key, score int not null, at timestamptz, price numeric, body text)")
        .await;
    for first in (1..=rows).step_by(ROWS_PER_INSERT as usize) {
        let last = rows.min(first + ROWS_PER_INSERT - 1);
        let values = "g, g * 7919 % 10007, '2026-01-01'::timestamptz + g * interval '1 s', g / 100.0, md5(g::text)";
        db.run(&format!("insert into big select {values} from generate_series({first}::bigint, {last}) g")).await;
    }
    db.run("create index on big (score)").await;
    let began = Instant::now();
    db.run("select kintsugi.archive()").await;
    println!("image of {rows} rows: {:.1?}", began.elapsed());
    let dump = cluster.directory().with_file_name("dump").display().to_string();
    cluster.run_client("pg_dump", &["-Fc", "-Z0", "-t", "big", "-f", &dump]).await;

    let took = time_rebuild(&mut cluster).await;
    println!("rebuild from the image, with initdb and the node's start: {took:.1?}, {} MB", peak_mb(&cluster));
    assert_eq!(cluster.read("select count(*) from big").await, [rows.to_string()]);
    cluster.stop().await;

    let plain = External::start("-c fsync=on");
    nix::unistd::sync();
    let (program, began) = (Programs::find(None).expect("PostgreSQL").path("pg_restore"), Instant::now());
    let restore = tokio::process::Command::new(program).args(["-j2", "-d", &plain.url(), &dump]).status();
    assert!(restore.await.expect("pg_restore").success());
    println!("pg_restore -j2 into a running server: {:.1?}", began.elapsed());
}

/// Returns the number of transactions.
async fn write_for(cluster: &Cluster, seconds: u64) -> f64 {
    let report = cluster
        .run_client("pgbench", &["-n", "-M", "prepared", "-c", "16", "-j", "2", "-T", &seconds.to_string()])
        .await;
    let count = report.lines().find_map(|line| line.strip_prefix("number of transactions actually processed: "));
    count.and_then(|count| count.parse().ok()).expect("a count in pgbench's report")
}

async fn with_tables() -> Cluster {
    let cluster = one_shard().await;
    cluster.run_client("pgbench", &["-i", "-s", &scaled(10.0).min(10).to_string()]).await;
    cluster.connect().await.run("select kintsugi.archive()").await;
    cluster
}

pub async fn replay() {
    let mut cluster = with_tables().await;
    let without_redo = time_rebuild(&mut cluster).await;
    println!("rebuild of pgbench's tables with no redo: {without_redo:.1?}, {} MB", peak_mb(&cluster));
    let (mut transactions, mut seconds) = (0.0, 0);
    for rounds in [1, 9] {
        for _ in 0..rounds {
            transactions += write_for(&cluster, scaled(WRITE_SECONDS)).await;
            seconds += scaled(WRITE_SECONDS);
        }
        let took = time_rebuild(&mut cluster).await;
        let times = |took: Duration| seconds as f64 / took.as_secs_f64();
        println!(
            "rebuild with the redo of {transactions} transactions, written in {seconds} s: {took:.1?}, {} MB; \
             {:.1} times as fast as it was written, or {:.1} without the time for no redo",
            peak_mb(&cluster),
            times(took),
            times(took.saturating_sub(without_redo)),
        );
        assert_eq!(cluster.read("select count(*) from pgbench_history").await, [transactions.to_string()]);
    }
}
