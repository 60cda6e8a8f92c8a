//! pgbench through a node with two shards, beside the baselines.

use std::time::{Duration, Instant};

use kintsugi_tests::{Cluster, Log};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::baselines::Plain;
use crate::peak_mb;
use crate::pgbench::{READ, SCALE, SIMPLE_READ, TPC_B, Target, UPDATE, Work, sharded};

const IDLE_CONNECTIONS: usize = 5000;
const MOVE_SECONDS: u32 = 15;
const PROBE_PAUSE: Duration = Duration::from_millis(2);

pub async fn reads() {
    let (cluster, mut plain) = (sharded(Log::Embedded, SCALE).await, Plain::start(false).await);
    let targets =
        [plain.relay("HAProxy").await, Target::node("Kintsugi", &cluster), plain.pgbouncer().await, plain.direct()];
    SIMPLE_READ.compare(&targets);
    READ.compare(&targets);
}

pub async fn writes() {
    let (embedded, cassandra) = (sharded(Log::Embedded, SCALE).await, sharded(Log::Cassandra, SCALE).await);
    let (mut replicated, plain) = (Plain::start(true).await, Plain::start(false).await);
    let on_cassandra = Target::node("Kintsugi on Cassandra", &cassandra);
    // Java compiles what it runs often.
    UPDATE.run_for(&on_cassandra, 15);
    let relay = replicated.relay("HAProxy and a standby").await;
    let targets = [relay, Target::node("Kintsugi", &embedded), on_cassandra.clone(), plain.direct()];
    UPDATE.compare(&targets);
    TPC_B.compare(&targets);
    let sums = "select count(distinct total) from (select sum(abalance) from pgbench_accounts \
                union all select sum(bbalance) from pgbench_branches union all select sum(tbalance) from pgbench_tellers \
                union all select sum(delta) from pgbench_history) s (total)";
    for cluster in [&embedded, &cassandra] {
        assert_eq!(cluster.read(sums).await, ["1"], "the four balances differ");
    }
    for clients in [1, 4, 16, 64] {
        let before = appends(&cassandra).await;
        let run = Work { clients, ..UPDATE }.run(&on_cassandra);
        let each = (appends(&cassandra).await - before) / run.transactions;
        println!("{clients} clients on Cassandra: {:.0} updates a second, {each:.2} appends a commit", run.rate);
    }
}

async fn appends(cluster: &Cluster) -> f64 {
    let (_, metrics) = cluster.http("GET", "/metrics", &[], "").await;
    metrics.lines().find_map(|line| line.strip_prefix("kintsugi_redo_rows_total ")?.parse().ok()).expect("a count")
}

/// A quarter of all partitions move under single-row updates. Two more clients each write one row of the source.
pub async fn moving() {
    let cluster = sharded(Log::Embedded, SCALE).await;
    let (mut db, target) = (cluster.connect().await, Target::node("Kintsugi", &cluster));
    let calm = UPDATE.run(&target);
    println!("with no move: {:.0} updates a second, the longest {:.0} ms", calm.rate, calm.longest_ms);
    let load = tokio::task::spawn_blocking(move || UPDATE.run_for(&target, MOVE_SECONDS));
    let mut keys = Vec::new();
    for parity in [0, 1] {
        let first = format!(
            "select min(k) from generate_series(1, 1000) k join kintsugi.partitions on id = kintsugi.partition_of(k) \
             where shard = 's2' and id % 2 = {parity}"
        );
        keys.push(db.value(&first).await);
    }
    let began = Instant::now();
    let order = "select kintsugi.move_partitions(array_agg(id), 's1') from kintsugi.partitions \
                 where shard = 's2' and id % 2 = 0";
    let moved = db.spawn(order);
    let probe = async |key: &str| {
        let (mut db, mut longest) = (cluster.connect().await, Duration::ZERO);
        while !moved.is_finished() {
            let sent = Instant::now();
            db.run(&format!("update pgbench_accounts set filler = 'probe' where aid = {key}")).await;
            longest = longest.max(sent.elapsed());
            tokio::time::sleep(PROBE_PAUSE).await;
        }
        longest
    };
    let (inside, outside) = tokio::join!(probe(&keys[0]), probe(&keys[1]));
    moved.await.expect("a task").expect("a move");
    let took = began.elapsed();
    assert!(!load.is_finished(), "the move has outlasted its load");
    let run = load.await.expect("no failed update");
    println!(
        "a move of {took:.1?}: {:.0} updates a second, the longest {:.0} ms; \
         the longest to a moving partition {inside:.0?}, and to another {outside:.0?}",
        run.rate, run.longest_ms
    );
}

pub async fn idle() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).expect("a limit on descriptors");
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).expect("a higher limit");
    let mut cluster = sharded(Log::Embedded, SCALE).await;
    cluster.restart().await;
    let mut connections = Vec::new();
    for _ in 0..IDLE_CONNECTIONS {
        let mut db = cluster.connect().await;
        db.run("select abalance from pgbench_accounts where aid = 1").await;
        connections.push(db);
    }
    let rate = TPC_B.run(&Target::node("Kintsugi", &cluster)).rate;
    println!("{} idle connections beside TPC-B at {rate:.0} a second: {} MB", connections.len(), peak_mb(&cluster));
}
