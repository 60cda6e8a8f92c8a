//! Runs pgbench against anything that speaks the protocol, and sums runs up.

use std::fmt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use kintsugi_shards::local::Programs;
use kintsugi_tests::{Cluster, Options, knob, output_of};
use nix::unistd::Pid;

use crate::cpu_time;

pub const SCALE: u32 = 10;
pub const CLIENTS: u32 = 16;
const PICK_ACCOUNT: &str = "\\set aid random(1, 100000 * :scale)\n";

#[derive(Clone, Copy)]
pub struct Work {
    pub name: &'static str,
    /// A built-in script, or else one statement about the account `:aid`.
    pub script: Result<&'static str, &'static str>,
    pub mode: &'static str,
    pub statements: u32,
    pub clients: u32,
    pub scale: u32,
}

pub const READ: Work = Work {
    name: "Point read, prepared",
    script: Ok("select-only"),
    mode: "prepared",
    statements: 1,
    clients: CLIENTS,
    scale: SCALE,
};
pub const SIMPLE_READ: Work = Work { name: "Point read, simple", mode: "simple", ..READ };
pub const UPDATE: Work = Work {
    name: "Single-row update",
    script: Err("UPDATE pgbench_accounts SET filler = 'written' WHERE aid = :aid"),
    ..READ
};
pub const TPC_B: Work = Work { name: "TPC-B", script: Ok("tpcb-like"), statements: 7, ..READ };

/// Something to measure, and the proxy whose processor time counts.
#[derive(Clone)]
pub struct Target {
    pub name: &'static str,
    pub url: String,
    pub proxy: Option<Pid>,
}

impl Target {
    pub fn node(name: &'static str, cluster: &Cluster) -> Self {
        Self { name, url: cluster.url(), proxy: Some(cluster.pid()) }
    }
}

#[derive(Clone, Copy)]
pub struct Run {
    pub transactions: f64,
    pub rate: f64,
    pub p99_ms: f64,
    pub longest_ms: f64,
    pub proxy_us_per_statement: f64,
}

pub fn pgbench() -> Command {
    Command::new(Programs::find(None).expect("PostgreSQL").path("pgbench"))
}

/// pgbench's tables, each sharded on its own key.
pub async fn sharded(options: impl Into<Options>, scale: u32) -> Cluster {
    let cluster = Cluster::start(Options { has_failpoints: false, ..options.into() }).await;
    cluster.run_client("pgbench", &["-i", "-I", "dtp"]).await;
    let mut db = cluster.connect().await;
    for (table, key) in [("accounts", "aid"), ("branches", "bid"), ("tellers", "tid"), ("history", "aid")] {
        db.run(&format!("select kintsugi.shard_table('pgbench_{table}', '{key}')")).await;
    }
    cluster.run_client("pgbench", &["-i", "-I", "gv", "-s", &scale.to_string()]).await;
    // Now, or it would be taken during a run.
    db.script("select kintsugi.archive()\ncheckpoint").await;
    cluster
}

impl Work {
    pub fn run(&self, target: &Target) -> Run {
        self.run_for(target, knob("KINTSUGI_SECONDS", 5))
    }

    /// Any failed statement is a panic.
    pub fn run_for(&self, target: &Target, seconds: u32) -> Run {
        let folder = tempfile::tempdir().expect("a temporary directory");
        let mut command = pgbench();
        command.current_dir(folder.path()).args(["-n", "-l", "-M", self.mode]);
        let numbers = [("-c", self.clients), ("-j", self.clients.min(2)), ("-T", seconds)];
        command.args(numbers.iter().flat_map(|(flag, number)| [flag.to_string(), number.to_string()]));
        match self.script {
            Ok(name) => command.args(["-b", name]),
            Err(sql) => {
                std::fs::write(folder.path().join("script"), format!("{PICK_ACCOUNT}{sql};\n")).expect("a script");
                command.args(["-f", "script", "-s", &self.scale.to_string()])
            }
        };
        let used = || target.proxy.map_or(Duration::ZERO, cpu_time);
        let before = used();
        let report = output_of(command.arg(&target.url));
        let proxy_us = (used() - before).as_secs_f64() * 1e6;
        let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
        let latencies = latencies_ms(folder.path());
        Run {
            transactions: latencies.len() as f64,
            rate: rate.expect("a rate in pgbench's report"),
            p99_ms: latencies[(latencies.len() - 1) * 99 / 100],
            longest_ms: latencies[latencies.len() - 1],
            proxy_us_per_statement: proxy_us / latencies.len() as f64 / f64::from(self.statements),
        }
    }

    /// Runs on each target in turn, round after round, and prints how each did against the first.
    pub fn compare(&self, targets: &[Target]) {
        targets.iter().for_each(|target| _ = self.run_for(target, 1));
        let round = |_| targets.iter().map(|target| self.run(target)).collect();
        let rounds: Vec<Vec<Run>> = (0..knob("KINTSUGI_ROUNDS", 3)).map(round).collect();
        println!("{}:", self.name);
        for (index, target) in targets.iter().enumerate() {
            let of = |figure: fn(&Run) -> f64| Spread::of(rounds.iter().map(|round| figure(&round[index])));
            let share = Spread::of(rounds.iter().map(|round| round[index].rate / round[0].rate));
            println!(
                "  {}: {:.0} a second, {share:.2} of the first, p99 {:.1} ms, proxy {:.1} us a statement",
                target.name,
                of(|run| run.rate),
                of(|run| run.p99_ms).median,
                of(|run| run.proxy_us_per_statement).median,
            );
        }
    }
}

/// In order.
fn latencies_ms(folder: &Path) -> Vec<f64> {
    let files = std::fs::read_dir(folder).expect("pgbench's logs").flatten();
    let mut micros = Vec::<u32>::new();
    for log in files.filter(|file| file.file_name() != "script") {
        let text = std::fs::read_to_string(log.path()).expect("a log");
        let latency = |line: &str| line.split(' ').nth(2)?.parse::<u32>().ok();
        micros.extend(text.lines().map(|line| latency(line).expect("a transaction that did not fail")));
    }
    micros.sort_unstable();
    micros.into_iter().map(|micros| f64::from(micros) / 1000.0).collect()
}

pub struct Spread {
    pub median: f64,
    least: f64,
    most: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self { median: values[values.len() / 2], least: values[0], most: values[values.len() - 1] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { median, least, most }, digits) = (self, out.precision().unwrap_or(2));
        write!(out, "{median:.digits$} ({least:.digits$} to {most:.digits$})")
    }
}
