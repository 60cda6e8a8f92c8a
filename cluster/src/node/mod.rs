//! What a node has whether it leads or follows: its log, its view of the shards, and its way to the leader.
//!
//! It admits statements only while it takes part in a term. Between terms it uses no backend: transactions that were
//! open then fail, and new statements wait. So whatever runs was admitted under all the orders of the present leader.
//!
//! It decides nothing for the cluster, and does not know which role it has.

mod orders;
mod roster;
mod uplink;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use async_trait::async_trait;
use kintsugi_conf::{Error, LogUrl, Result, Settings, sqlstate};
use kintsugi_log::budget::Budget;
use kintsugi_log::clock;
use kintsugi_log::history::{Chain, NodeId, Reach, Watermarks};
use kintsugi_log::identity::Identity;
use kintsugi_log::places::Place;
use kintsugi_log::shipping::{Logged, Receipts, Written};
use kintsugi_log::store::{self, LogStore};
use kintsugi_log::topologies::Topologies;
use kintsugi_recovery::archive::Archive;
use kintsugi_recovery::verify::Verifier;
use kintsugi_shards::{Gate, Service, ShardId, Topology};
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

pub use self::orders::obey;
pub use self::roster::{Roster, retired};
pub use self::uplink::{ToLeader, Uplink};
use crate::directory;
use crate::messages::{Busy, Card, News, SessionCount};
use crate::resolver::Running;
use crate::tasks::Tasks;

/// What the cluster needs from the part of a node that has the clients.
#[async_trait]
pub trait Sessions: Send + Sync {
    /// Returns when no new statement goes by what was so before.
    async fn hear(&self, news: News);

    /// The backends of the sessions that have been working on one request for a while.
    fn busy(&self) -> Vec<Busy>;

    fn count(&self, role: &str) -> SessionCount;

    /// This node's rows of `kintsugi.transactions`.
    fn transactions(&self) -> Vec<serde_json::Value>;
}

pub struct Node {
    pub settings: Settings,
    pub identity: Identity,
    pub id: NodeId,
    pub directory: Uuid,
    /// Of that directory, and absolute.
    pub path: PathBuf,
    /// For other nodes, if the log can have any.
    pub listener: Option<TcpListener>,
    pub address: Option<SocketAddr>,
    started_millis: u64,

    pub log: Arc<dyn LogStore>,
    watermarks: Arc<Watermarks>,
    pub topologies: Topologies,
    pub archive: Arc<Archive>,
    pub budget: Arc<Budget>,
    pub verifier: Verifier,
    pub tasks: Tasks,

    pub roster: Roster,
    pub uplink: Arc<Uplink>,
    /// It counts only while this node leads.
    pub gate: Arc<Gate>,
    pub commits: Arc<Running>,
    /// Of each shard, for as long as this node is its shipper.
    pub receipts: RwLock<HashMap<ShardId, Weak<Receipts>>>,
    pub sessions: OnceLock<Weak<dyn Sessions>>,
    /// Whether the node has ever admitted statements.
    pub has_joined: watch::Sender<bool>,
    pub stopping: CancellationToken,
}

impl Node {
    /// Creates the cluster if the log has none. The caller has locked the directory.
    pub async fn open(settings: Settings) -> Result<Self> {
        let log = store::open(&settings).await?;
        let (identity, directory) = directory::attach(&*log, &settings).await?;
        let listener = if settings.log == LogUrl::Embedded { None } else { Some(listen(settings.peer_address).await?) };
        let address = listener.as_ref().map(TcpListener::local_addr).transpose()?;
        let (id, path) = (NodeId(Uuid::new_v4()), std::path::absolute(&settings.directory)?);
        let (uplink, before_any) = (Arc::<Uplink>::default(), Topology { version: 0, ..identity.first_topology() });
        let archive = Archive::open(log.clone(), &settings);
        // Tests get little, so that their replays run short of it.
        let budget = Arc::new(if cfg!(test) { Budget::of(1 << 20) } else { Budget::default() });
        let node = Self {
            watermarks: Arc::new(Watermarks::open(&path, identity.id)?),
            topologies: Topologies::new(log.clone()),
            verifier: Verifier::new(archive.clone(), budget.clone(), identity.clone(), &path.join("verify")),
            tasks: Tasks::new(log.clone(), id, directory),
            roster: Roster::new(before_any, &path, &settings.limits, uplink.clone()),
            started_millis: clock::unix_millis(),
            gate: Arc::default(),
            commits: Arc::default(),
            receipts: RwLock::default(),
            sessions: OnceLock::new(),
            has_joined: watch::Sender::default(),
            stopping: CancellationToken::new(),
            settings,
            identity,
            id,
            directory,
            path,
            listener,
            address,
            log,
            archive,
            budget,
            uplink,
        };
        node.roster.traffic.suspend();
        node.end_mandate();
        Ok(node)
    }

    pub fn card(&self) -> Card {
        Card { id: self.id, pid: std::process::id(), address: self.address, started_millis: self.started_millis }
    }

    pub fn chain(&self, shard: ShardId) -> Chain {
        let chain = Chain::new(self.log.clone(), shard).noted_in(self.watermarks.clone());
        if cfg!(test) { chain.with_segments_of(5) } else { chain }
    }

    /// How far the nodes that have run in this directory have shipped each shard.
    pub fn shipped(&self) -> BTreeMap<ShardId, Reach> {
        Watermarks::read(&self.path).of(self.identity.id)
    }

    /// Proof of a commit, if this node has shipped it.
    pub fn receipt(&self, shard: ShardId, written: Written) -> Option<Logged> {
        self.receipts.read().get(&shard)?.upgrade()?.find(written)
    }

    /// At the URL, or else in this node's directory.
    pub fn place(&self, url: Option<String>) -> Place {
        let local = || Place::Local { directory: self.directory, path: self.path.clone() };
        url.map_or_else(local, |url| Place::External { url })
    }

    fn sessions(&self) -> Option<Arc<dyn Sessions>> {
        self.sessions.get()?.upgrade()
    }

    pub fn count_sessions(&self, role: &str) -> SessionCount {
        self.sessions().map(|sessions| sessions.count(role)).unwrap_or_default()
    }

    /// Begins this node's part in a term.
    pub fn take_part(&self, leader: Arc<dyn ToLeader>) -> Part<'_> {
        self.uplink.set(Some(leader));
        Part(self)
    }

    /// Admits statements, once the catalog is that of the present term.
    pub async fn resume(&self) {
        if let Some(sessions) = self.sessions() {
            sessions.hear(News::RolesChanged).await;
            sessions.hear(News::Rewriting).await;
            sessions.hear(News::SchemaChanged).await;
        }
        self.roster.traffic.resume();
        self.has_joined.send_replace(true);
    }

    /// A node that can have no company needs no mandate.
    fn end_mandate(&self) {
        if self.address.is_some() {
            self.roster.traffic.admit_until(Instant::now());
        }
    }
}

/// Ends the node's part in a term when it is dropped.
pub struct Part<'a>(&'a Node);

impl Drop for Part<'_> {
    fn drop(&mut self) {
        // In this order, so that no statement uses a backend on the strength of an earlier admission.
        let Node { roster, uplink, .. } = self.0;
        self.0.end_mandate();
        let is_idle = roster.traffic.is_idle();
        for shard in roster.shards() {
            if is_idle { shard.park() } else { shard.set_service(Service::Down) }
        }
        roster.traffic.suspend();
        uplink.set(None);
    }
}

async fn listen(address: SocketAddr) -> Result<TcpListener> {
    if address.ip().is_unspecified() {
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, format!("other nodes cannot dial {address}"))
            .with_hint("Give an address of this host that they can reach."));
    }
    let failed = |error| Error::new(sqlstate::IO_ERROR, format!("could not listen for nodes on {address}: {error}"));
    TcpListener::bind(address).await.map_err(failed)
}
