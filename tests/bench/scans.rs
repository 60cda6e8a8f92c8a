//! Exports and paging.

use std::process::Command;
use std::time::Instant;

use kintsugi_shards::local::Programs;
use kintsugi_tests::{Cluster, Db, External, Log, knob, output_of};

use crate::pgbench::Spread;
use crate::{cpu_time, peak_mb};

const EXPORT_MILLIONS: u64 = 5;
const PAGE_ROWS: usize = 100;
const PAGES: usize = 10_000;
const TABLE: &str = "create table big (id bigint primary key, score int not null, body text)";

fn insert(million: u64) -> String {
    let rows = format!("generate_series({million}000000::bigint, {million}999999)");
    format!("insert into big select g, g * 7919 % 10007, 'row ' || g from {rows} g")
}

async fn fill(db: &mut Db, millions: u64) {
    db.script(&format!("{TABLE}\nselect kintsugi.shard_table('big', 'id')")).await;
    for million in 0..millions {
        db.run(&insert(million)).await;
    }
}

fn seconds_for(sql: &str, url: &str) -> f64 {
    let (mut psql, began) = (Command::new(Programs::find(None).expect("PostgreSQL").path("psql")), Instant::now());
    output_of(psql.args(["-X", "-o", "/dev/null", "-c", sql, url]));
    began.elapsed().as_secs_f64()
}

pub async fn export() {
    let (mut cluster, plain) = (Cluster::start(Log::Embedded).await, External::start("-c jit=off"));
    let mut db = cluster.connect().await;
    fill(&mut db, EXPORT_MILLIONS).await;
    db.script("select kintsugi.archive()\nvacuum analyze\ncheckpoint").await;
    let inserts = (0..EXPORT_MILLIONS).map(insert);
    for sql in [TABLE.to_owned()].into_iter().chain(inserts).chain(["vacuum analyze", "checkpoint"].map(Into::into)) {
        seconds_for(&sql, &plain.url());
    }
    for sql in ["copy big to stdout", "copy (select * from big order by score, id) to stdout"] {
        cluster.restart().await;
        let (before, count) = (cpu_time(cluster.pid()), knob("KINTSUGI_ROUNDS", 3));
        let rounds = Vec::from_iter((0..count).map(|_| [plain.url(), cluster.url()].map(|url| seconds_for(sql, &url))));
        let node = (cpu_time(cluster.pid()) - before) / count / (EXPORT_MILLIONS as u32 * 1_000_000);
        println!(
            "{sql}: PostgreSQL {} s, Kintsugi {} s, {} of its rate; the node {node:?} a row and {} MB",
            Spread::of(rounds.iter().map(|round| round[0])),
            Spread::of(rounds.iter().map(|round| round[1])),
            Spread::of(rounds.iter().map(|round| round[0] / round[1])),
            peak_mb(&cluster)
        );
    }
}

pub async fn paging() {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    fill(&mut db, 1).await;
    db.script("create index on big (score, id)\nvacuum analyze big").await;
    let mut page = async |key: &str| {
        let sql = format!("select kintsugi.continuation({key}), * from big order by score limit {PAGE_ROWS}");
        let began = Instant::now();
        let rows = db.run(&sql).await.rows;
        let took = began.elapsed().as_secs_f64() * 1000.0;
        (format!("'{}'", rows[PAGE_ROWS - 1][0].as_ref().expect("a key on a full page")), took)
    };
    let mut key = "null".to_owned();
    for _ in 1..PAGES {
        key = page(&key).await.0;
    }
    let mut rounds = Vec::new();
    for _ in 0..500 {
        rounds.push([page("null").await.1, page(&key).await.1]);
    }
    let [first, last] = [0, 1].map(|index| Spread::of(rounds.iter().map(|round| round[index])).median);
    println!("page 1: {first:.2} ms; page {PAGES}: {last:.2} ms, {:.2} times as long", last / first);
}
