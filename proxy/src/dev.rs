//! `kintsugi dev`: a whole cluster on loopback, from its start to its stop.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Limits, LogUrl, Result, Settings, sqlstate};
use kintsugi_recovery::Cluster;
use metrics_exporter_prometheus::PrometheusBuilder;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::node::Node;
use crate::{deadlock, http, session};

/// How long running transactions may take to finish once the node is told to stop.
const GRACE: Duration = Duration::from_secs(5);
const BACKLOG: u32 = 4096;

#[derive(clap::Args)]
pub struct Options {
    /// Shards of a new cluster
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(..=256))]
    shards: u16,
    /// Port for PostgreSQL clients
    #[arg(long, default_value_t = 5433)]
    port: u16,
    /// Port for probes and metrics
    #[arg(long, default_value_t = 8433)]
    http_port: u16,
    /// Directory for the shards and the embedded log
    #[arg(long, default_value = ".kintsugi")]
    dir: PathBuf,
    /// Where commits are logged: embedded, or cassandra://HOST[:PORT][,HOST...]/KEYSPACE
    #[arg(long, default_value = "embedded")]
    log: LogUrl,
    /// Partitions of a new cluster
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=16384))]
    partitions: u16,
    /// How long a commit waits for the log before its client gets 08007
    #[arg(long, value_name = "SECONDS", default_value_t = Limits::default().commit_timeout.as_secs(),
          value_parser = clap::value_parser!(u64).range(1..=86_400))]
    commit_timeout: u64,
    /// The most that one step of a statement may hand to another
    #[arg(long, value_name = "MB", default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..=1000))]
    exchange_limit: u16,
    /// Use Cassandra servers that acknowledge writes before syncing them; a power cut may then lose commits
    #[arg(long)]
    accept_unsynced_log: bool,
}

impl Options {
    fn settings(&self) -> Result<Settings> {
        let limits = Limits {
            commit_timeout: Duration::from_secs(self.commit_timeout),
            exchange_bytes: usize::from(self.exchange_limit) << 20,
            ..Limits::default()
        };
        Ok(Settings {
            directory: std::path::absolute(&self.dir)?,
            log: self.log.clone(),
            shards: self.shards.into(),
            partitions: self.partitions,
            accept_unsynced_log: self.accept_unsynced_log,
            limits,
        })
    }
}

pub async fn run(options: Options) -> Result<()> {
    // Each client and each backend takes descriptors, and the usual soft limit is 1,024.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let metrics = PrometheusBuilder::new().install_recorder().map_err(|error| Error::internal(error.to_string()))?;
    // Bound now, so that a port in use is reported at once, but not listening until there is something to serve.
    let (sql, web) = (bind(options.port, "--port")?, bind(options.http_port, "--http-port")?);
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let cluster = Cluster::open(options.settings()?).await?;
    let (stopping, sessions) = (CancellationToken::new(), TaskTracker::new());
    let serving = async {
        let node = Node::new(cluster.clone()).await?;
        let (sql, web) = (sql.listen(BACKLOG)?, web.listen(BACKLOG)?);
        tokio::spawn(node.clone().follow_shards());
        tokio::spawn(deadlock::detect(node.clone()));
        tokio::spawn(http::serve(web, node.clone(), metrics));
        println!("Kintsugi is ready:\n\n    psql -h 127.0.0.1 -p {} -U postgres\n", sql.local_addr()?.port());
        accept(sql, node, &sessions, &stopping).await
    };
    let result = tokio::select! {
        result = serving => result,
        error = cluster.halted() => Err(error),
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    };
    stopping.cancel();
    sessions.close();
    let _ = tokio::time::timeout(GRACE, sessions.wait()).await;
    cluster.shutdown().await;
    result
}

fn bind(port: u16, flag: &str) -> Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.set_keepalive(true)?;
    socket.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).map_err(|error| {
        Error::new(sqlstate::SYSTEM_ERROR, format!("cannot listen on port {port}: {error}"))
            .with_hint(format!("Choose another with {flag}."))
    })?;
    Ok(socket)
}

async fn accept(
    listener: TcpListener,
    node: Arc<Node>,
    sessions: &TaskTracker,
    stopping: &CancellationToken,
) -> Result<()> {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => {
                drop(sessions.spawn(session::startup::serve(node.clone(), socket, stopping.child_token())))
            }
            Err(error) => {
                // Usually a lack of descriptors, which passes as sessions end.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
