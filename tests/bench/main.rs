//! The figures of docs/performance.md. `make bench` runs it on a release build; arguments pick parts by name.

mod baselines;
mod failover;
mod frozen;
mod growth;
mod level;
mod load;
mod pgbench;
mod rates;
mod recovery;
mod scans;
mod schema;

use std::time::Duration;

use futures::FutureExt;
use kintsugi_tests::{Cluster, Log};
use nix::unistd::Pid;

#[tokio::main]
async fn main() {
    let parts = [
        ("reads", rates::reads().boxed_local()),
        ("writes", rates::writes().boxed_local()),
        ("move", rates::moving().boxed_local()),
        ("idle", rates::idle().boxed_local()),
        ("export", scans::export().boxed_local()),
        ("paging", scans::paging().boxed_local()),
        ("growth", growth::run().boxed_local()),
        ("schema", schema::run().boxed_local()),
        ("load", load::run().boxed_local()),
        ("rebuild", recovery::rebuild().boxed_local()),
        ("replay", recovery::replay().boxed_local()),
        ("level", level::run(Log::Embedded, 120).boxed_local()),
        // Long enough for several rounds of compaction.
        ("level-cassandra", level::run(Log::Cassandra, 480).boxed_local()),
        ("frozen", frozen::run().boxed_local()),
        ("failover", failover::run().boxed_local()),
    ];
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = parts.each_ref().map(|part| part.0);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    for (name, part) in parts {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("== {name}");
            part.await;
        }
    }
}

/// The most memory that this run of the node has had.
fn peak_mb(cluster: &Cluster) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", cluster.pid())).expect("the node's status");
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    kilobytes.and_then(|number| number.parse::<u64>().ok()).expect("a peak") / 1024
}

/// Of all its threads, in the kernel too, and without its children.
fn cpu_time(process: Pid) -> Duration {
    nix::time::clock_getcpuclockid(process).and_then(nix::time::clock_gettime).expect("a process's clock").into()
}
