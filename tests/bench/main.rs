//! The figures of docs/performance.md. `make bench` runs it on a release build; arguments pick parts by name.

mod level;
mod recovery;

mod load;

mod failover;

use std::time::Instant;

use kintsugi_tests::{Cluster, Db, Log};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const EXPORT_MILLIONS: u64 = 10;
const IDLE_CONNECTIONS: usize = 5000;
const PAGE_ROWS: usize = 100;
const PAGES: usize = 10_000;

#[tokio::main]
async fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let runs = |part: &str| wanted.is_empty() || wanted.iter().any(|name| name == part);
    if runs("pgbench") {
        pgbench(Log::Embedded).await;
        pgbench(Log::Cassandra).await;
    }
    if runs("failover") {
        failover::run().await;
    }
    if runs("idle") {
        idle().await;
    }
    if runs("export") {
        export().await;
    }
    if runs("level") {
        level::run(Log::Embedded).await;
        level::run(Log::Cassandra).await;
    }
    if runs("rebuild") {
        recovery::rebuild().await;
    }
    if runs("replay") {
        recovery::replay().await;
    }
    if runs("load") {
        load::run().await;
    }
    if runs("paging") {
        paging().await;
    }
}

async fn with_pgbench_tables(log: Log) -> Cluster {
    let cluster = Cluster::start(log).await;
    cluster.run_client("pgbench", &["-i", "-I", "dtp"]).await;
    let mut db = cluster.connect().await;
    for (table, key) in [("accounts", "aid"), ("branches", "bid"), ("tellers", "tid"), ("history", "aid")] {
        db.run(&format!("select kintsugi.shard_table('pgbench_{table}', '{key}')")).await;
    }
    cluster.run_client("pgbench", &["-i", "-I", "gv", "-s", "10"]).await;
    cluster
}

async fn rate(cluster: &Cluster, script: &str, mode: &str) -> String {
    let report =
        cluster.run_client("pgbench", &["-n", "-b", script, "-M", mode, "-c", "16", "-j", "2", "-T", "5"]).await;
    let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split('.').next());
    rate.expect("a rate in pgbench's report").to_owned()
}

async fn pgbench(log: Log) {
    let cluster = with_pgbench_tables(log).await;
    for script in ["select-only", "tpcb-like"] {
        for mode in ["simple", "extended", "prepared"] {
            println!("{log:?}, {script}, {mode}: {} a second", rate(&cluster, script, mode).await);
        }
    }
    let sums = "select count(distinct total) from (select sum(abalance) from pgbench_accounts \
                union all select sum(bbalance) from pgbench_branches union all select sum(tbalance) from pgbench_tellers \
                union all select sum(delta) from pgbench_history) s (total)";
    assert_eq!(cluster.read(sums).await, ["1"], "the four balances differ");
}

/// The most memory that this run of the node has had.
fn peak_mb(cluster: &Cluster) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", cluster.pid())).expect("the node's status");
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    kilobytes.and_then(|number| number.parse::<u64>().ok()).expect("a peak") / 1024
}

async fn idle() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).expect("a limit on descriptors");
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).expect("a higher limit");
    let mut cluster = with_pgbench_tables(Log::Embedded).await;
    cluster.restart().await;
    let mut connections = Vec::new();
    for _ in 0..IDLE_CONNECTIONS {
        let mut db = cluster.connect().await;
        db.run("select abalance from pgbench_accounts where aid = 1").await;
        connections.push(db);
    }
    let rate = rate(&cluster, "tpcb-like", "prepared").await;
    println!("{} idle connections beside TPC-B at {rate} a second: {} MB", connections.len(), peak_mb(&cluster));
}

async fn fill(db: &mut Db, millions: u64) {
    db.script("create table big (id bigint primary key, score int not null, body text)").await;
    db.run("select kintsugi.shard_table('big', 'id')").await;
    for first in (0..millions).map(|million| million * 1_000_000) {
        let rows = format!("generate_series({first}::bigint, {first} + 999999)");
        db.run(&format!("insert into big select g, g * 7919 % 10007, 'row ' || g from {rows} g")).await;
    }
}

async fn export() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let began = Instant::now();
    fill(&mut cluster.connect().await, EXPORT_MILLIONS).await;
    println!("load of {EXPORT_MILLIONS} million rows: {:.0?}, {} MB", began.elapsed(), peak_mb(&cluster));
    for order in ["", "order by score, id", "order by body collate \"en-US-x-icu\""] {
        cluster.restart().await;
        let (sql, began) = (format!("copy (select * from big {order}) to stdout"), Instant::now());
        cluster.run_client("psql", &["-X", "-o", "/dev/null", "-c", &sql]).await;
        println!("export [{order}]: {:.1?}, {} MB", began.elapsed(), peak_mb(&cluster));
    }
}

async fn paging() {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    fill(&mut db, 1).await;
    db.script("create index on big (score, id)\nanalyze big").await;
    let (mut key, mut times) = ("null".to_owned(), Vec::new());
    for _ in 0..PAGES {
        let sql = format!("select kintsugi.continuation({key}), * from big order by score limit {PAGE_ROWS}");
        let began = Instant::now();
        let page = db.run(&sql).await.rows;
        times.push(began.elapsed());
        key = format!("'{}'", page[PAGE_ROWS - 1][0].as_ref().expect("a key on a full page"));
    }
    for (name, range) in [("first", 0..100), ("last", PAGES - 100..PAGES)] {
        times[range.clone()].sort();
        println!("median of the {name} 100 of {PAGES} pages: {:.2?}", times[range][50]);
    }
}
