//! The node's cost per statement as shards, rows and tables are added.

use std::time::{Duration, Instant};

use kintsugi_tests::{Cluster, Log, Options};

use crate::pgbench::{READ, Target, UPDATE, Work, sharded};
use crate::{cpu_time, peak_mb};

const TABLES: u32 = 1000;
const SHARDED: u32 = 50;
const IDLE: Duration = Duration::from_secs(4);
const SCATTER: Work = Work { name: "Read of every shard", script: Err("SELECT bid FROM pgbench_branches"), ..READ };

pub async fn run() {
    for (shards, scale) in [(2, 1), (8, 1), (16, 1), (2, 10)] {
        let cluster = sharded(Options { shards, ..Log::Embedded.into() }, scale).await;
        measure(&format!("{shards} shards, scale {scale}"), &cluster, scale).await;
    }
    let cluster = sharded(Log::Embedded, 1).await;
    let create = (0..TABLES).map(|number| format!("create table t{number} (id int primary key, body text);"));
    let db = cluster.driver().await;
    db.batch_execute(&format!("do $$ begin {} end $$", create.collect::<String>())).await.expect("tables");
    let began = Instant::now();
    let place = format!("select kintsugi.shard_table(('t' || n)::regclass, 'id') from generate_series(1, {SHARDED}) n");
    db.batch_execute(&place).await.expect("placements");
    println!("sharding one of {TABLES} tables: {:.0?}", began.elapsed() / SHARDED);
    measure(&format!("2 shards, scale 1, {TABLES} tables"), &cluster, 1).await;
}

async fn measure(name: &str, cluster: &Cluster, scale: u32) {
    let (target, mut db) = (Target::node("Kintsugi", cluster), cluster.connect().await);
    let (before, began) = (cpu_time(cluster.pid()), Instant::now());
    tokio::time::sleep(IDLE).await;
    let idle = (cpu_time(cluster.pid()) - before).div_duration_f64(began.elapsed());
    let began = Instant::now();
    db.run("alter table pgbench_tellers add note text").await;
    println!("{name}: idle {:.1}% of a core, a schema change {:.0?}", idle * 100.0, began.elapsed());
    for work in [READ, UPDATE, SCATTER].map(|work| Work { scale, ..work }) {
        work.run_for(&target, 1);
        let run = work.run(&target);
        println!("  {}: {:.0} a second, the node {:.0} us each", work.name, run.rate, run.proxy_us_per_statement);
    }
    println!("  the node's peak: {} MB", peak_mb(cluster));
}
