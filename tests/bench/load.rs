//! `kintsugi load` of TPC-H's lineitem into two shards, against COPY into a server with a synchronous standby.
//!
//! `KINTSUGI_SCALE` is the scale factor, and `KINTSUGI_ROUNDS` the number of times that each side runs, in turns.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use kintsugi_shards::local::Programs;
use kintsugi_tests::{Cluster, External, Log, Options, knob};
use serde_json::json;
use tokio::process::Command;
use tokio_postgres::{Client, NoTls};
use tpchgen::generators::LineItemGenerator;

use crate::pgbench::Spread;

const COLUMNS: &str = "l_orderkey bigint; l_partkey int; l_suppkey int; l_linenumber int; l_quantity numeric(15, 2); \
    l_extendedprice numeric(15, 2); l_discount numeric(15, 2); l_tax numeric(15, 2); l_returnflag char; l_linestatus char; \
    l_shipdate date; l_commitdate date; l_receiptdate date; l_shipinstruct text; l_shipmode text; l_comment text";
const KEY: [&str; 2] = ["l_orderkey", "l_linenumber"];
const BEATS: &str = "create table beats (n bigint primary key)";
const BEAT_PAUSE: Duration = Duration::from_millis(20);

pub async fn run() {
    let scale: f64 = knob("KINTSUGI_SCALE", 1.0);
    let folder = tempfile::tempdir().expect("a temporary directory");
    let file = folder.path().join("lineitem.tbl");
    let rows = generate(&file, scale).expect("a file of rows");
    println!("lineitem at scale {scale}: {rows} rows, {} MB", file.metadata().expect("the file").len() / 1_000_000);
    let mut ratios = Vec::new();
    for _ in 0..knob("KINTSUGI_ROUNDS", 3) {
        let plain = copy(&file, rows).await;
        ratios.push(
            [load(&file, rows, true).await, load(&file, rows, false).await].map(|took| took.div_duration_f64(plain)),
        );
    }
    let [dataset, live] = [0, 1].map(|index| Spread::of(ratios.iter().map(|round| round[index])));
    println!("kintsugi load takes {dataset} times as long as COPY into a dataset, and {live} into a live table");
}

fn live_table() -> String {
    format!(
        "create schema tpch; create table tpch.lineitem ({}, primary key ({}))",
        COLUMNS.replace(';', ","),
        KEY.join(", ")
    )
}

fn generate(path: &Path, scale: f64) -> std::io::Result<i64> {
    let (mut file, mut rows) = (BufWriter::new(File::create(path)?), 0);
    for item in LineItemGenerator::new(scale, 1, 1).iter() {
        let line = item.to_string();
        writeln!(file, "{}", line.strip_suffix('|').unwrap_or(&line))?;
        rows += 1;
    }
    file.into_inner()?.sync_all().map(|()| rows)
}

async fn copy(file: &Path, rows: i64) -> Duration {
    let primary = External::start("-c synchronous_standby_names=*");
    let _standby = primary.physical_standby();
    let (db, connection) = tokio_postgres::connect(&primary.url(), NoTls).await.expect("a connection");
    tokio::spawn(connection);
    db.batch_execute(&format!("{BEATS}; {}", live_table())).await.expect("the tables");
    let mut psql = Command::new(Programs::find(None).expect("PostgreSQL").path("psql"));
    psql.args(["-Xq", "-c", "copy tpch.lineitem from stdin (delimiter '|')", &primary.url()]);
    measure("COPY", psql.stdin(File::open(file).expect("the file")), &db, rows).await
}

async fn load(file: &Path, rows: i64, is_dataset: bool) -> Duration {
    let cluster = Cluster::start(Options { has_failpoints: false, ..Log::Embedded.into() }).await;
    let (db, mut command) = (cluster.driver().await, cluster.command("load"));
    db.batch_execute(&format!("{BEATS}; select kintsugi.shard_table('beats', 'n')")).await.expect("a table");
    if is_dataset {
        let columns = COLUMNS.split("; ").filter_map(|column| column.split_once(' '));
        let columns = Vec::from_iter(columns.map(|(name, kind)| json!({"name": name, "type": kind})));
        let table =
            json!({"name": "lineitem", "placement": "sharded", "key": KEY[0], "columns": columns, "primary_key": KEY});
        for (path, body) in [("/v1/datasets", json!({"name": "tpch"})), ("/v1/datasets/tpch/tables", table)] {
            let (status, answer) =
                cluster.http("POST", path, &["Content-Type: application/json"], body.to_string()).await;
            assert!(status < 300, "{answer}");
        }
        command.arg("--publish");
    } else {
        let place = "select kintsugi.shard_table('tpch.lineitem', 'l_orderkey')";
        db.batch_execute(&format!("{}; {place}", live_table())).await.expect("a table");
    }
    let name = if is_dataset { "kintsugi load --publish, into a dataset" } else { "kintsugi load, into a live table" };
    let took = measure(name, command.args(["-q", "tpch.lineitem"]).arg(file), &db, rows).await;
    println!("  the node's peak memory: {} MB", crate::peak_mb(&cluster));
    took
}

/// Times a command while one client commits small inserts.
async fn measure(name: &str, command: &mut Command, db: &Client, rows: i64) -> Duration {
    nix::unistd::sync();
    let began = Instant::now();
    let (mut child, mut waits) = (command.spawn().expect("a command"), Vec::new());
    let loading = tokio::spawn(async move { (child.wait().await.expect("its end"), began.elapsed()) });
    while !loading.is_finished() {
        let sent = Instant::now();
        db.batch_execute(&format!("insert into beats values ({})", waits.len())).await.expect("a small commit");
        waits.push(sent.elapsed());
        tokio::time::sleep(BEAT_PAUSE).await;
    }
    let (status, took) = loading.await.expect("the command");
    assert!(status.success(), "{name} failed");
    assert_eq!(db.query_one("select count(*) from tpch.lineitem", &[]).await.expect("a count").get::<_, i64>(0), rows);
    waits.sort();
    let [median, high, longest] = [50, 99, 100].map(|percent| waits[(waits.len() - 1) * percent / 100]);
    println!("{name}: {took:.1?}");
    println!("  {} small commits: median {median:.1?}, 99% {high:.1?}, longest {longest:.1?}", waits.len());
    took
}
