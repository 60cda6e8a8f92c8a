//! The cluster as one node sees it: what the proxy asks of this crate, whether the node leads or follows.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use async_trait::async_trait;
use futures::FutureExt;
use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_shards::{Endpoint, Gate, Member, Membership, Service, Shard, ShardId, Side, Topology, Traffic};
use nix::fcntl::Flock;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::archive::{self, Archive};
use crate::budget::Budget;
use crate::log::{self, LogStore};
use crate::node::{self, Node};
use crate::peers::{self, Answer, Ask, Busy, Held, News, Order};
use crate::resolver::{Commit, Running};
use crate::roles::{self, Role};
use crate::tasks::{self, Tasks};
use crate::topologies::Topologies;

/// What the cluster needs from the part of a node that has the clients.
#[async_trait]
pub trait Sessions: Send + Sync {
    /// Returns when no new statement goes by what was so before.
    async fn hear(&self, news: News);

    /// The backends of the sessions that have been working on one request for a while.
    fn busy(&self) -> Vec<Busy>;

    /// This node's rows of `kintsugi.transactions`.
    fn transactions(&self) -> Vec<serde_json::Value>;
}

pub struct Cluster {
    settings: Settings,
    traffic: Arc<Traffic>,
    /// Every shard that has not retired.
    shards: RwLock<BTreeMap<ShardId, Arc<Shard>>>,
    sessions: OnceLock<Weak<dyn Sessions>>,
    /// Set when the node has stopped playing its roles.
    ended: watch::Sender<Option<Result<()>>>,
    directory_lock: Mutex<Option<Flock<File>>>,
    this: Weak<Self>,
    /// It counts only while this node leads.
    pub(crate) gate: Arc<Gate>,
    pub(crate) archive: Arc<Archive>,
    pub(crate) budget: Arc<Budget>,
    pub(crate) log: Arc<dyn LogStore>,
    pub(crate) node: Node,
    pub(crate) topologies: Topologies,
    pub(crate) tasks: Tasks,
    pub(crate) commits: Arc<Running>,
    pub(crate) role: RwLock<Option<Role>>,
    /// Whether the node has ever admitted statements.
    pub(crate) has_joined: watch::Sender<bool>,
    pub(crate) stopping: CancellationToken,
}

impl Cluster {
    /// Creates the cluster or joins the one in the log, and returns when this node can serve.
    pub async fn open(settings: Settings) -> Result<Arc<Self>> {
        let lock = node::lock_directory(&settings.directory)?;
        let log = log::open(&settings).await?;
        let node = Node::join(&*log, &settings).await?;
        let traffic = Traffic::new(Arc::new(Topology { version: 0, ..node.identity.first_topology() }));
        traffic.suspend();
        let cluster = Arc::new_cyclic(|this| Self {
            archive: Archive::open(log.clone(), &settings),
            settings,
            traffic,
            shards: RwLock::default(),
            sessions: OnceLock::new(),
            ended: watch::Sender::default(),
            directory_lock: Mutex::new(Some(lock)),
            this: this.clone(),
            gate: Arc::default(),
            budget: Arc::default(),
            topologies: Topologies::new(log.clone()),
            tasks: Tasks::new(log.clone()),
            log,
            node,
            commits: Arc::default(),
            role: RwLock::default(),
            has_joined: watch::Sender::default(),
            stopping: CancellationToken::new(),
        });
        cluster.end_mandate();
        let playing = cluster.clone();
        tokio::spawn(async move {
            archive::delete_scratch(&playing).await;
            let worker = tokio::spawn(tasks::serve(playing.clone()));
            let (outcome, ended) = (roles::play(&playing).await, playing.ended.clone());
            worker.abort();
            let _ = worker.await;
            archive::delete_scratch(&playing).await;
            playing.directory_lock.lock().take();
            drop(playing);
            ended.send_replace(Some(outcome));
        });
        let mut has_joined = cluster.has_joined.subscribe();
        let ready = async {
            let _ = has_joined.wait_for(|has| *has).await;
            cluster.shard(cluster.traffic.topology().home)?.wait_until_serving().await
        };
        let opened = tokio::select! {
            biased;
            error = cluster.halted() => Err(error),
            ready = ready => ready,
        };
        if opened.is_err() {
            cluster.shutdown().await;
        }
        opened.map(|()| cluster)
    }

    /// Leaves the cluster. A leader hands over to another node if there is one, and else stops the local shards.
    pub async fn shutdown(&self) {
        self.stopping.cancel();
        let _ = self.ended.subscribe().wait_for(Option::is_some).await;
    }

    /// Returns if this node has had to leave the cluster.
    pub async fn halted(&self) -> Error {
        let ended = self.ended.subscribe().wait_for(Option::is_some).await.map(|outcome| outcome.clone());
        match ended {
            Ok(Some(Err(error))) => error,
            _ => std::future::pending().await,
        }
    }

    /// From now on `sessions` hears what other nodes change. It may have missed earlier news.
    pub fn serve(&self, sessions: Weak<dyn Sessions>) {
        assert!(self.sessions.set(sessions).is_ok(), "a node has one set of sessions");
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn traffic(&self) -> &Arc<Traffic> {
        &self.traffic
    }

    /// Random, and the same on every node and after every restart.
    pub fn secret(&self) -> [u8; 32] {
        self.node.identity.secret
    }

    /// Authorizes the privileged functions of the schema `kintsugi`.
    pub fn token(&self) -> &str {
        &self.node.identity.token
    }

    /// Fails with `40001` if the shard has retired.
    pub fn shard(&self, shard: ShardId) -> Result<Arc<Shard>> {
        self.shards.read().get(&shard).cloned().ok_or_else(|| retired(shard))
    }

    /// Fails with `22023` if there is no such version.
    pub async fn topology_at(&self, version: u64) -> Result<Arc<Topology>> {
        match self.traffic.topology() {
            present if present.version == version => Ok(present),
            _ => self.within_timeout(sqlstate::CONNECTION_FAILURE, self.topologies.at(version)).await,
        }
    }

    /// Enters the cluster's one gate, until the result is dropped. May be dropped while it waits.
    pub async fn enter_gate(&self, side: Side) -> Result<Held> {
        self.ask(Ask::Gate(side)).await.map(|(_, held)| held)
    }

    /// Does on the other nodes what `Pass::fence_table` does on this one, or with no table `Pass::fence_all`, until
    /// the result is dropped.
    pub async fn fence_others(&self, table: Option<u32>) -> Result<Held> {
        self.ask(Ask::Relay(Order::Fence(table))).await.map(|(_, held)| held)
    }

    /// Returns when every other node has heard it. After an error they hear of a changed schema all the same.
    pub async fn tell_others(&self, news: News) -> Result<()> {
        self.ask(Ask::Relay(Order::Hear(news))).await.map(drop)
    }

    /// [`Sessions::busy`] of each other node.
    pub async fn busy_elsewhere(&self) -> Result<Vec<Busy>> {
        let Answer::Several(answers) = self.ask(Ask::Relay(Order::ListBusy)).await?.0 else { return Ok(Vec::new()) };
        Ok(answers.into_iter().flat_map(|answer| if let Answer::Busy(busy) = answer { busy } else { vec![] }).collect())
    }

    /// Returns once all that has committed on the shard is in the log. Fails with `08007` if that takes too long, or
    /// if the shard is down or goes down.
    pub async fn barrier(&self, shard: ShardId) -> Result<()> {
        let code = sqlstate::TRANSACTION_RESOLUTION_UNKNOWN;
        self.within_timeout(code, self.ask(Ask::Barrier(shard))).await.map(drop).map_err(|error| error.with(b'C', code))
    }

    /// `participants` are the shards that will prepare.
    pub fn begin_commit(&self, decider: ShardId, participants: &[ShardId]) -> Commit {
        let role = self.role();
        let conclude = move |gid, participants| {
            let role = role.clone();
            async move { Ok(role?.ask(Ask::Settle(gid, participants)).await?.0.is_yes()) }.boxed()
        };
        Commit::begin(&self.commits, self.node.id, decider, participants, Box::new(conclude))
    }

    /// The rows of one of the cluster's views, as an array of objects.
    pub async fn view(&self, name: &str) -> Result<serde_json::Value> {
        match self.within_timeout(sqlstate::CONNECTION_FAILURE, self.ask(Ask::View(name.to_owned()))).await?.0 {
            Answer::Text(json) => serde_json::from_str(&json).map_err(|error| Error::internal(error.to_string())),
            _ => Err(Error::protocol("the leader gave no rows")),
        }
    }

    pub(crate) async fn within_timeout<T>(&self, code: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        let timed = tokio::time::timeout(self.settings.limits.commit_timeout, work).await;
        timed.unwrap_or_else(|_| Err(Error::new(code, "timed out waiting for the log")))
    }

    pub(crate) fn role(&self) -> Result<Role> {
        self.role.read().clone().ok_or_else(peers::leader_lost)
    }

    async fn ask(&self, ask: Ask) -> Result<(Answer, Held)> {
        self.role()?.ask(ask).await
    }

    pub(crate) fn shards(&self) -> Vec<Arc<Shard>> {
        self.shards.read().values().cloned().collect()
    }

    pub(crate) fn sessions(&self) -> Option<Arc<dyn Sessions>> {
        self.sessions.get()?.upgrade()
    }

    /// A node that can have no company needs no mandate.
    pub(crate) fn end_mandate(&self) {
        if self.node.address.is_some() {
            self.traffic.admit_until(Instant::now());
        }
    }

    /// Admits statements, once the catalog is that of the present term.
    pub(crate) async fn resume(&self) {
        if let Some(sessions) = self.sessions() {
            sessions.hear(News::RolesChanged).await;
            sessions.hear(News::Rewriting).await;
            sessions.hear(News::SchemaChanged).await;
        }
        self.traffic.resume();
        self.has_joined.send_replace(true);
    }

    /// Routes new statements by `topology`, unless a later one is in use.
    pub(crate) fn route_by(&self, topology: Arc<Topology>) {
        if topology.version <= self.traffic.topology().version {
            return;
        }
        for member in &topology.members {
            if member.membership != Membership::Retired {
                self.know(member);
            } else if let Some(shard) = self.shards.write().remove(&member.id) {
                shard.set_service(Service::Retired);
            }
        }
        self.traffic.publish(topology);
    }

    /// The member's shard. A new one is down, and is told where its server is before it serves.
    pub(crate) fn know(&self, member: &Member) -> Arc<Shard> {
        let (id, cluster) = (member.id, self.this.clone());
        let vouch = move |pid| {
            let cluster = cluster.upgrade();
            async move { cluster.ok_or_else(peers::leader_lost)?.ask(Ask::Vouch(id, pid)).await.map(drop) }.boxed()
        };
        let nowhere = || Endpoint::local(self.node.path.join("shards").join(&member.name));
        let create = || Shard::new(id, &member.name, nowhere(), &self.settings.limits, Box::new(vouch));
        self.shards.write().entry(id).or_insert_with(create).clone()
    }
}

pub(crate) fn retired(shard: ShardId) -> Error {
    Error::new(sqlstate::SERIALIZATION_FAILURE, format!("shard number {shard} has retired"))
}
