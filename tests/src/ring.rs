//! Cassandra servers of a test's own, to kill, freeze and wipe. The scripts in `tests/cassandra/` run them.

use std::net::SocketAddr;
use std::process::Command;
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scylla::client::session_builder::SessionBuilder;
use scylla::policies::host_filter::AllowListHostFilter;
use scylla::statement::{Consistency, Statement};
use tempfile::TempDir;

use crate::free_port;
use crate::keyspace::PORT;
use crate::{Keyspace, eventually, until};

const KEYSPACE: &str = "log";

/// Its servers count from 0.
pub struct Ring {
    directory: TempDir,
    network: String,
    jmx_ports: Vec<u16>,
    yaml: String,
    datacenters: String,
}

impl Ring {
    /// `yaml` goes at the end of each server's `cassandra.yaml`. They start with [`Ring::up`].
    pub fn new(servers: usize, yaml: &str) -> Self {
        Self {
            directory: TempDir::with_prefix("kintsugi-ring-").expect("a temporary directory"),
            network: format!("127.{}.{}", rand::random_range(42..100), rand::random::<u8>()),
            jmx_ports: (0..servers).map(|_| free_port()).collect(),
            yaml: yaml.to_owned(),
            datacenters: String::new(),
        }
    }

    /// With one server in each.
    pub fn across(datacenters: &[&str]) -> Self {
        let mut ring = Self::new(datacenters.len(), "");
        ring.datacenters = datacenters.join(" ");
        ring
    }

    pub fn address(&self, server: usize) -> SocketAddr {
        format!("{}.{}:{PORT}", self.network, server + 1).parse().expect("an address")
    }

    /// Starts the servers that do not run.
    pub async fn up(&self) {
        self.run("up", &[&self.jmx_ports.len().to_string()]).await.expect("Cassandra to start");
    }

    /// A way in to the ring's one keyspace, which has a copy on every server.
    pub async fn keyspace(&self) -> Keyspace {
        let servers = Vec::from_iter((0..self.jmx_ports.len()).map(|server| self.address(server)));
        for server in &servers {
            eventually("the ring to form", async || match ask(*server, "SELECT tokens FROM system.peers").await {
                Ok(peers) if peers + 1 == servers.len() => Ok(()),
                other => Err(other),
            })
            .await;
        }
        Keyspace::on(servers, KEYSPACE.into(), true).await
    }

    /// Waits until each server gets an answer from every copy of the log.
    pub async fn is_whole(&self) {
        let copies = format!("SELECT version FROM {KEYSPACE}.format WHERE version = 1");
        for server in 0..self.jmx_ports.len() {
            eventually("the ring to be whole", async || ask(self.address(server), &copies).await).await;
        }
    }

    /// How many rows a query gives.
    pub async fn count(&self, cql: &str) -> usize {
        ask(self.address(0), cql).await.expect("an answer from Cassandra")
    }

    /// Runs CQL on one server, once every copy that it concerns answers.
    pub async fn execute(&self, server: usize, cql: &str) {
        eventually(cql, async || ask(self.address(server), cql).await).await;
    }

    pub fn signal(&self, server: usize, signal: Signal) {
        let pid = fs::read_to_string(self.directory.path().join(format!("servers/{}/pid", server + 1)));
        let pid = pid.expect("a pid file").trim().parse().expect("a pid");
        kill(Pid::from_raw(pid), signal).expect("a signal to Cassandra");
    }

    pub async fn kill(&self, server: usize) {
        self.signal(server, Signal::SIGKILL);
        until("Cassandra to die", || std::net::TcpStream::connect(self.address(server)).is_err()).await;
    }

    /// Deletes a dead server's data, repairs the others, and starts an empty one in its place.
    pub async fn replace(&self, server: usize) -> Result<(), String> {
        self.run("replace", &[&(server + 1).to_string(), KEYSPACE]).await
    }

    async fn run(&self, script: &str, arguments: &[&str]) -> Result<(), String> {
        let output = tokio::process::Command::from(self.script(script)).args(arguments).kill_on_drop(true).output();
        let output = output.await.expect("a script");
        let printed = || String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned();
        output.status.success().then_some(()).ok_or_else(printed)
    }

    fn script(&self, name: &str) -> Command {
        let mut script = Command::new(format!("{}/cassandra/{name}", env!("CARGO_MANIFEST_DIR")));
        script.env("KINTSUGI_CASSANDRA_DIR", self.directory.path()).env("KINTSUGI_CASSANDRA_NETWORK", &self.network);
        script.env("KINTSUGI_CASSANDRA_JMX", Vec::from_iter(self.jmx_ports.iter().map(u16::to_string)).join(" "));
        script.env("KINTSUGI_CASSANDRA_YAML", &self.yaml).env("KINTSUGI_CASSANDRA_SMALL", "yes");
        script.env("KINTSUGI_CASSANDRA_DATACENTERS", &self.datacenters);
        script
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if thread::panicking() && std::env::var_os("KINTSUGI_KEEP").is_some() {
            for server in 1..=self.jmx_ports.len() {
                let output = self.directory.path().join(format!("servers/{server}/output"));
                let _ = fs::copy(output, self.directory.path().join(format!("output-{server}")));
            }
            self.directory.disable_cleanup(true);
            eprintln!("kept {}", self.directory.path().display());
        }
        let _ = self.script("down").output();
    }
}

/// How many rows one server gives when it must hear from every replica.
async fn ask(server: SocketAddr, cql: &str) -> Result<usize, String> {
    let answer = async {
        let alone = std::sync::Arc::new(AllowListHostFilter::new([server])?);
        let builder = SessionBuilder::new().known_node_addr(server).host_filter(alone).fetch_schema_metadata(false);
        let mut statement = Statement::new(cql);
        statement.set_consistency(Consistency::All);
        let answer = builder.auto_await_schema_agreement(false).build().await?.query_unpaged(statement, ()).await?;
        Ok::<_, Box<dyn std::error::Error + Send + Sync>>(if answer.is_rows() {
            answer.into_rows_result()?.rows_num()
        } else {
            0
        })
    };
    let answer = answer.await.map_err(|error| error.to_string());
    if answer.is_err() {
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    }
    answer
}
