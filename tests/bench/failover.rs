//! The times of docs/nodes.md: the longest that a client of a healthy node waits for a commit when something else
//! fails. `KINTSUGI_STANDBY_ROWS` is the size of the shard whose standby takes over.

use std::time::{Duration, Instant};

use kintsugi_tests::{Cluster, External, Frozen, Log, SHARD_SETTINGS, knob};
use nix::sys::signal::{Signal, kill};

const STANDBY_ROWS: u64 = 5_000_000;
const ROWS_PER_STATEMENT: u64 = 250_000;
const PAUSE: Duration = Duration::from_millis(10);
/// Longer than any hand-over takes to begin.
const WATCH: Duration = Duration::from_secs(8);

pub async fn run() {
    for (role, kills_leader) in [("an owner", false), ("the leader", true)] {
        for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGSTOP] {
            let leader = Cluster::start(Log::Cassandra).await;
            let (client, mut owner) = (leader.another_node().await, leader.another_node().await);
            let mut db = leader.connect().await;
            db.script("create table beat (k bigint) \n select kintsugi.shard_table('beat', 'k')").await;
            owner.flags = vec!["--prefer".into(), "s2".into()];
            owner.restart().await;
            leader
                .wait_for("select count(*) from kintsugi.nodes where shards = '{s2}' and not is_leader", &["1"])
                .await;
            let ([one], [two]) = (leader.keys_on("s1").await, leader.keys_on("s2").await);
            let victim = if kills_leader { leader.pid() } else { owner.pid() };
            let insert = format!("insert into beat values ({one}), ({two})");
            measure(&format!("{signal} to {role}"), &client, &insert, || kill(victim, signal).expect("a signal")).await;
        }
    }
    let rows = knob("KINTSUGI_STANDBY_ROWS", STANDBY_ROWS);
    for (fault, rows) in [(Loss::Killed, 0), (Loss::Killed, rows), (Loss::Frozen, 0), (Loss::FrozenWithLeader, rows)] {
        standby(fault, rows).await;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Loss {
    Killed,
    Frozen,
    /// As when their host is gone.
    FrozenWithLeader,
}

async fn standby(loss: Loss, rows: u64) {
    let (primary, standby) = (External::start(SHARD_SETTINGS), External::start(SHARD_SETTINGS));
    let mut leader = Cluster::prepare(Log::Cassandra).await;
    let shard = format!("[auth]\nmethod = 'trust'\n[[shards.external]]\nname = 'far'\nurl = '{}'", primary.url());
    leader.serve(&shard).await.expect("a node");
    let (client, mut db) = (leader.another_node().await, leader.connect().await);
    db.run(&format!("select kintsugi.add_standby('far', '{}')", standby.url())).await;
    db.run("create table big (id bigint primary key, body text)").await;
    for first in (0..rows).step_by(ROWS_PER_STATEMENT as usize) {
        let last = rows.min(first + ROWS_PER_STATEMENT) - 1;
        db.run(&format!("insert into big select g, repeat(md5(g::text), 3) from generate_series({first}, {last}) g"))
            .await;
    }
    db.run("create table beat (k bigint)").await;
    while standby.connect().await.batch_execute("table beat").await.is_err() {
        tokio::time::sleep(PAUSE * 50).await;
    }
    let size = db.value("select pg_size_pretty(pg_database_size(current_database()))").await;

    let name = format!("primary of {size} with a standby, {loss:?}");
    let fault = || {
        if loss == Loss::Killed {
            primary.kill();
        }
        let server = (loss != Loss::Killed).then(|| Frozen::server(&primary.data_directory()));
        (server, (loss == Loss::FrozenWithLeader).then(|| Frozen::node(leader.pid())))
    };
    let _frozen = measure(&name, &client, "insert into beat values (1)", fault).await;
    assert_eq!(client.read("select count(*) from big").await, [rows.to_string()]);
}

/// Commits `insert` again and again through `node`, before and after `fault`.
async fn measure<T>(name: &str, node: &Cluster, insert: &str, fault: impl FnOnce() -> T) -> T {
    let mut db = node.connect().await;
    db.run(insert).await;
    let lasting = fault();
    let began = Instant::now();
    let (mut last, mut longest, mut failures) = (began, Duration::ZERO, 0);
    while last < began + WATCH {
        match db.try_run(insert).await {
            Ok(_) => (longest, last) = (longest.max(last.elapsed()), Instant::now()),
            Err(error) => {
                assert!(last.elapsed() < kintsugi_tests::PATIENCE, "{name}: {error}");
                failures += 1;
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
    println!("{name}: longest gap between commits {longest:.2?}, {failures} failed statements");
    lasting
}
