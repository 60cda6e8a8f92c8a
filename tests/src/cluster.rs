//! A `kintsugi dev` cluster that can be crashed, damaged and started again.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, thread};

use kintsugi_conf::{Result, quote};
use kintsugi_shards::local::{LocalServer, Programs, Stop};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;
use tokio::net::TcpStream;
use uuid::Uuid;

use crate::oracle::connect_directly;
use crate::{Db, Failpoint, Keyspace, PATIENCE, binary, clean_up, eventually, free_port, until};

const QUOTED_LINES: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Log {
    Embedded,
    Cassandra,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub log: Log,
    pub shards: usize,
    pub partitions: Option<u16>,
    pub commit_timeout_seconds: Option<u32>,
    pub retention_seconds: Option<u32>,
    /// Each costs a commit a system call, so rates are measured without them.
    pub has_failpoints: bool,
}

impl From<Log> for Options {
    fn from(log: Log) -> Self {
        Self {
            log,
            shards: 2,
            partitions: None,
            commit_timeout_seconds: None,
            retention_seconds: None,
            has_failpoints: true,
        }
    }
}

pub struct Cluster {
    options: Options,
    node: Option<Child>,
    port: u16,
    http_port: u16,
    keyspace: Option<Keyspace>,
    /// Further flags of `kintsugi dev`, from the next start on.
    pub flags: Vec<String>,
    /// Further variables for the node, from the next start on.
    pub environment: Vec<(&'static str, &'static str)>,
    root: TempDir,
}

impl Cluster {
    /// Takes a [`Log`], for two shards, or [`Options`].
    pub async fn start(options: impl Into<Options>) -> Self {
        let mut cluster = Self::prepare(options).await;
        cluster.restart().await;
        cluster
    }

    /// The same, but no node has run yet.
    pub async fn prepare(options: impl Into<Options>) -> Self {
        let options = options.into();
        let keyspace = if options.log == Log::Cassandra { Some(Keyspace::new().await) } else { None };
        Self::unstarted(options, keyspace)
    }

    /// On a keyspace of the test's choosing.
    pub async fn start_on(options: Options, keyspace: Keyspace) -> Self {
        let mut cluster = Self::unstarted(options, Some(keyspace));
        cluster.restart().await;
        cluster
    }

    /// One more node on this one's keyspace, with a directory and a relay of its own.
    pub async fn another_node(&self) -> Self {
        Self::start_on(Options { shards: 0, ..self.options }, self.keyspace().share().await).await
    }

    /// Runs `kintsugi restore` on this cluster's log and starts the result, or returns what the command printed.
    pub async fn restore(&self, instant: &str) -> Result<Self, String> {
        let mut restored = Self::unstarted(Options { log: Log::Embedded, ..self.options }, None);
        let source = self.keyspace.as_ref().map_or(self.directory(), |keyspace| PathBuf::from(keyspace.url()));
        let mut command = tokio::process::Command::new(binary());
        command.args(["restore", "--at", instant, "--from"]).arg(source).arg("--dir").arg(restored.directory());
        let output = tokio::time::timeout(PATIENCE, command.kill_on_drop(true).output()).await;
        let output = output.expect("the restore to end").expect("a restore");
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into_owned());
        }
        restored.restart().await;
        Ok(restored)
    }

    fn unstarted(options: Options, keyspace: Option<Keyspace>) -> Self {
        let root = TempDir::with_prefix("kintsugi-test-").expect("a temporary directory");
        fs::create_dir(root.path().join("failpoints")).expect("a directory for failpoints");
        let (port, http_port) = (free_port(), free_port());
        Self { options, node: None, port, http_port, keyspace, flags: Vec::new(), environment: Vec::new(), root }
    }

    /// Kills the node if it runs, starts another in its place, and waits until that accepts connections.
    pub async fn restart(&mut self) {
        if let Err(status) = self.try_restart().await {
            panic!("the node ended while starting: {status}");
        }
    }

    pub async fn try_restart(&mut self) -> Result<(), ExitStatus> {
        self.launch();
        self.started().await
    }

    /// Replaces the node by `kintsugi serve` on the same directory, log and ports, with these further TOML tables.
    pub async fn serve(&mut self, tables: &str) -> Result<(), ExitStatus> {
        let listen = format!("[listen]\nsql = '127.0.0.1:{}'\nhttp = '127.0.0.1:{}'", self.port, self.http_port);
        self.serve_file(&format!("directory = 'cluster'\nlog = '{}'\n{listen}\n{tables}", self.log_url())).await
    }

    /// The same with no passwords. The node must start.
    pub async fn serve_trusting(&mut self, tables: &str) {
        self.serve(&format!("[auth]\nmethod = 'trust'\n{tables}")).await.expect("a node that starts");
    }

    /// The same with a whole file, which is put beside the directory.
    pub async fn serve_file(&mut self, text: &str) -> Result<(), ExitStatus> {
        let file = self.root.path().join("kintsugi.toml");
        fs::write(&file, text).expect("a configuration file");
        self.spawn(Command::new(binary()).arg("serve").arg("--config").arg(file));
        self.started().await
    }

    /// The node listens only once it can serve.
    async fn started(&mut self) -> Result<(), ExitStatus> {
        eventually("the node to start", async || match self.exit_status() {
            Some(status) => Ok(Err(status)),
            None => TcpStream::connect(("127.0.0.1", self.port)).await.map(|_| Ok(())),
        })
        .await
    }

    /// Like [`Cluster::restart`], but does not wait.
    pub fn launch(&mut self) {
        let mut node = Command::new(binary());
        node.arg("dev").arg("--dir").arg(self.directory()).args(["--log", &self.log_url()]);
        let numbers = [
            ("--port", Some(self.port.to_string())),
            ("--http-port", Some(self.http_port.to_string())),
            ("--shards", Some(self.options.shards.to_string())),
            ("--partitions", self.options.partitions.map(|count| count.to_string())),
            ("--commit-timeout", self.options.commit_timeout_seconds.map(|seconds| seconds.to_string())),
            ("--retention", self.options.retention_seconds.map(|seconds| seconds.to_string())),
        ];
        node.args(numbers.into_iter().filter_map(|(flag, value)| Some([flag.to_owned(), value?])).flatten());
        self.spawn(node.args(self.flags.clone()));
    }

    fn spawn(&mut self, node: &mut Command) {
        self.crash();
        let output = File::options().create(true).append(true).open(self.root.path().join("output")).expect("output");
        let failpoints = self.options.has_failpoints.then(|| self.root.path().join("failpoints"));
        node.envs(self.environment.iter().copied());
        node.envs(failpoints.map(|directory| ("KINTSUGI_FAILPOINTS", directory))).stdin(Stdio::null());
        self.node = Some(node.stdout(output.try_clone().expect("output")).stderr(output).spawn().expect("a node"));
    }

    /// Kills the node alone. Its shards live on.
    pub fn crash(&mut self) {
        if let Some(mut node) = self.node.take() {
            let _ = node.kill();
            let _ = node.wait();
        }
    }

    /// Asks the node to stop itself and its shards.
    pub async fn stop(&mut self) -> ExitStatus {
        kill(self.pid(), Signal::SIGTERM).expect("a signal to the node");
        until("the node to stop", || self.exit_status().is_some()).await;
        self.node.take().and_then(|mut node| node.wait().ok()).expect("an exit status")
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.node.as_mut()?.try_wait().expect("the node's state")
    }

    /// An immediate shutdown: to PostgreSQL, the same as a crash. It does not wait, as the node may restart it.
    pub fn crash_shard(&self, name: &str) {
        let server = self.server(name);
        assert!(server.is_running(), "shard {name} is not running");
        let text = fs::read_to_string(server.data_directory().join("postmaster.pid")).expect("a pid file");
        let pid = text.lines().next().and_then(|line| line.parse().ok()).expect("a pid");
        kill(Pid::from_raw(pid), Signal::SIGQUIT).expect("a signal to the shard");
    }

    /// Loses a shard's disk and then its server.
    pub async fn lose_shard(&self, name: &str) {
        let away = self.root.path().join(format!("lost-{}", Uuid::new_v4()));
        let lost = LocalServer::new(&away, name).expect("a shard's name");
        fs::create_dir_all(away.join("shards")).expect("a place for the lost disk");
        fs::rename(self.server(name).data_directory(), lost.data_directory()).expect("a shard to lose");
        lost.wipe().await.expect("the end of the lost shard");
    }

    /// Kills the node, loses every shard, and starts again from the log alone.
    pub async fn rebuild(&mut self) {
        self.crash();
        for name in self.shard_names() {
            self.lose_shard(&name).await;
        }
        self.restart().await;
    }

    pub fn hold(&self, failpoint: &str) -> Failpoint {
        Failpoint::set(&self.root.path().join("failpoints"), failpoint)
    }

    pub async fn connect(&self) -> Db {
        self.connect_as("postgres").await.expect("a connection to the node")
    }

    pub async fn connect_as(&self, role: &str) -> Result<Db> {
        Self::connect_to(self.port, role).await
    }

    /// For a task that outlives a borrow of the cluster.
    pub async fn connect_to(port: u16, role: &str) -> Result<Db> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Db::log_in(stream, &[("user", role), ("database", "postgres")]).await
    }

    /// An ordinary driver, which uses the extended protocol and binary values.
    pub async fn driver(&self) -> tokio_postgres::Client {
        let (client, connection) = tokio_postgres::connect(&self.url(), tokio_postgres::NoTls).await.expect("a driver");
        tokio::spawn(connection);
        client
    }

    /// A session straight on a shard, behind the node's back. Its commits do not wait for the log.
    pub async fn shard(&self, name: &str) -> Db {
        eventually(&format!("shard {name}"), async || connect_directly(&self.server(name)).await).await
    }

    pub async fn connect_to_standby(&self, name: &str) -> Db {
        eventually(&format!("the standby of {name}"), async || connect_directly(&self.standby(name)).await).await
    }

    /// The sorted lines of a query, as soon as the cluster can answer it.
    pub async fn read(&self, sql: &str) -> Vec<String> {
        let mut lines = eventually(sql, async || self.connect_as("postgres").await?.try_run(sql).await).await.lines();
        lines.sort();
        lines
    }

    /// Waits until a query gives these sorted lines.
    pub async fn wait_for(&self, sql: &str, expected: &[&str]) {
        eventually(sql, async || {
            let found = self.read(sql).await;
            if found == expected { Ok(()) } else { Err(found) }
        })
        .await;
    }

    /// Waits until a query straight on a shard gives this value.
    pub async fn wait_on_shard(&self, name: &str, sql: &str, expected: &str) {
        eventually(&format!("{sql} on {name}"), async || {
            let found = self.shard(name).await.try_run(sql).await.map(|answer| answer.lines());
            if found.as_ref().is_ok_and(|lines| lines == &[expected]) { Ok(()) } else { Err(found) }
        })
        .await;
    }

    /// The lowest positive integers that, as keys, now belong to a shard.
    pub async fn keys_on<const COUNT: usize>(&self, shard: &str) -> [i64; COUNT] {
        let sql = format!(
            "select k from generate_series(1::bigint, 1000) k join kintsugi.partitions on id = kintsugi.partition_of(k) \
             where shard = {} order by k limit {COUNT}",
            quote::literal(shard)
        );
        let keys = self.connect().await.lines(&sql).await;
        Vec::from_iter(keys.iter().map(|key| key.parse().expect("a key"))).try_into().expect("enough keys")
    }

    /// Runs `psql` or `pgbench` against the node, and returns what it printed. It must succeed.
    pub async fn run_client(&self, program: &str, arguments: &[&str]) -> String {
        let mut command = tokio::process::Command::new(Programs::find(None).expect("PostgreSQL").path(program));
        let output = command.args(arguments).arg(self.url()).kill_on_drop(true).output();
        let output = tokio::time::timeout(PATIENCE, output).await.expect("the client to end").expect("a client");
        let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{program} {arguments:?}: {printed}");
        printed
    }

    pub fn server(&self, name: &str) -> LocalServer {
        LocalServer::new(&self.directory(), name).expect("a shard's name")
    }

    /// A shard's spare local server, which begins as its standby.
    pub fn standby(&self, name: &str) -> LocalServer {
        LocalServer::new(&self.directory().join("standbys"), name).expect("a shard's name")
    }

    pub fn shard_names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.directory().join("shards")).into_iter().flatten().flatten();
        let mut names = Vec::from_iter(entries.map(|entry| entry.file_name().to_string_lossy().into_owned()));
        names.sort();
        names
    }

    pub fn keyspace(&self) -> &Keyspace {
        self.keyspace.as_ref().expect("a cluster on Cassandra")
    }

    pub fn log_url(&self) -> String {
        self.keyspace.as_ref().map_or("embedded".into(), Keyspace::url)
    }

    /// The node's `--dir`. Its parent is free for the test's own files.
    pub fn directory(&self) -> PathBuf {
        self.root.path().join("cluster")
    }

    /// What every node so far has printed.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.root.path().join("output")).unwrap_or_default()).into_owned()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.node.as_ref().expect("a running node").id().cast_signed())
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn http_port(&self) -> u16 {
        self.http_port
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.crash();
        let standbys = fs::read_dir(self.directory().join("standbys/shards")).into_iter().flatten().flatten();
        let mut servers = Vec::from_iter(standbys.map(|entry| self.standby(&entry.file_name().to_string_lossy())));
        servers.extend(self.shard_names().iter().map(|name| self.server(name)));
        clean_up(async {
            for server in servers {
                let _ = server.stop(Stop::Immediate).await;
            }
        });
        let output = self.output();
        let has_panicked = output.contains(" panicked at ");
        if thread::panicking() || has_panicked {
            let lines = Vec::from_iter(output.lines());
            eprintln!("the node's last words:\n{}", lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n"));
            if env::var_os("KINTSUGI_KEEP").is_some() {
                self.root.disable_cleanup(true);
                eprintln!("kept {}", self.root.path().display());
            }
        }
        assert!(thread::panicking() || !has_panicked, "the node panicked");
    }
}
