//! The harness of the whole-system tests in `system/`: real nodes, real PostgreSQL and real Cassandra, on loopback.
//!
//! Whatever a test starts ends when its handle is dropped, also on a panic. Every wait has a limit, and a helper
//! that cannot do its job panics with the reason.

mod case;
mod cluster;
mod db;
mod external;
mod failpoint;
mod frozen;
pub mod history;
mod http;
mod keyspace;
mod oracle;
mod programs;
mod relay;
mod ring;
mod s3;
pub mod wire;
pub mod workload;

use std::str::FromStr;
use std::time::{Duration, Instant};

pub use case::Case;
pub use cluster::{Cluster, Log, Options};
pub use db::{Answer, Db, Row};
pub use external::{External, SHARD_SETTINGS};
pub use failpoint::Failpoint;
pub use frozen::{Frozen, postmaster};
pub use keyspace::Keyspace;
pub use oracle::Oracle;
pub use programs::{Running, binary, checkout, free_port, output_of};
pub use relay::{Relay, Stall};
pub use ring::Ring;
pub use s3::S3;

/// How long anything may take before it counts as hung. No test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The directory inside the `PG_BIN` of `tests/scratch` whose servers have the node's SQL already.
pub const INSTALLED: &str = "installed";
/// A cluster on those must have this many partitions.
pub const INSTALLED_PARTITIONS: u16 = 8;

const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Repeats `attempt` until it succeeds, less and less often: an attempt takes time from what it waits for.
pub async fn eventually<T, E: std::fmt::Debug>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T, E>) -> T {
    let began = Instant::now();
    loop {
        match attempt().await {
            Ok(answer) => return answer,
            Err(last) => assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}: {last:?}"),
        }
        tokio::time::sleep((began.elapsed() / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
    }
}

/// Waits until `holds` does.
pub async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, async || holds().then_some(()).ok_or("not yet")).await;
}

/// The number in an environment variable, such as `KINTSUGI_SEED`.
pub fn knob<T: FromStr>(variable: &str, usual: T) -> T {
    std::env::var(variable).map_or(usual, |text| text.parse().unwrap_or_else(|_| panic!("{variable} is no number")))
}

/// Makes the tests `NAME::embedded` and `NAME::cassandra` of each `async fn NAME(log: Log)`. It is for tests in which
/// the store matters: they write, read or delete in the log in a way of their own.
#[macro_export]
macro_rules! on_both_logs {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn embedded() {
                super::$name($crate::Log::Embedded).await;
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn cassandra() {
                super::$name($crate::Log::Cassandra).await;
            }
        }
    )+};
}

/// Runs clean-up from a `Drop`, which may itself be inside a runtime.
fn clean_up(work: impl Future<Output = ()> + Send) {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    std::thread::scope(|scope| drop(scope.spawn(|| runtime().block_on(work)).join()));
}
