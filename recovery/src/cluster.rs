//! The cluster as one node runs it: what the proxy asks of this crate, and the background work behind that.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_shards::{Gate, Member, Membership, Shard, ShardId, Topology, Traffic};
use nix::fcntl::Flock;
use parking_lot::{Mutex, RwLock};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::history::Chain;
use crate::log::{self, LogStore};
use crate::node::{self, Node};
use crate::resolver::{self, Commit, Running};
use crate::supervisor::Owner;
use crate::tasks::{self, Request, TaskHandle, Tasks};
use crate::topologies::Topologies;
use crate::{moves, views};

const LEAVE_WAIT: Duration = Duration::from_secs(2);

pub struct Cluster {
    settings: Settings,
    gate: Arc<Gate>,
    /// Of every shard that has not retired.
    owners: RwLock<BTreeMap<ShardId, Arc<Owner>>>,
    background: TaskTracker,
    halt: OnceLock<Error>,
    directory_lock: Mutex<Option<Flock<File>>>,
    pub(crate) log: Arc<dyn LogStore>,
    pub(crate) node: Node,
    pub(crate) topologies: Topologies,
    pub(crate) commits: Running,
    pub(crate) tasks: Tasks,
    pub(crate) stopping: CancellationToken,
}

impl Cluster {
    /// Creates the cluster or opens the one in the log, and returns when every active shard serves.
    pub async fn open(settings: Settings) -> Result<Arc<Self>> {
        let lock = node::lock_directory(&settings.directory)?;
        let log = log::open(&settings).await?;
        let node = Node::join(&*log, &settings).await?;
        let topologies = Topologies::open(log.clone(), &node.identity).await?;
        let (tasks, queue) = Tasks::open(&*log).await?;
        let cluster = Arc::new(Self {
            settings,
            gate: Arc::default(),
            owners: RwLock::default(),
            background: TaskTracker::new(),
            halt: OnceLock::new(),
            directory_lock: Mutex::new(Some(lock)),
            log,
            node,
            topologies,
            commits: Running::default(),
            tasks,
            stopping: CancellationToken::new(),
        });
        if let Err(error) = cluster.start_shards().await {
            cluster.shutdown().await;
            return Err(cluster.halt.get().cloned().unwrap_or(error));
        }
        // Taken before any client can, so that no schema change meets the strays of an interrupted move.
        let reshaping = cluster.traffic().exclude_reshaping().await;
        cluster.spawn(|cluster| async move { tasks::run(&cluster, queue, reshaping).await });
        cluster.spawn(|cluster| async move { moves::retire_drained(&cluster).await });
        cluster.spawn(|cluster| async move { resolver::collect_decisions(&cluster).await });
        Ok(cluster)
    }

    async fn start_shards(self: &Arc<Self>) -> Result<()> {
        self.spawn(|cluster| async move { cluster.halt(cluster.node.keep_seat(&*cluster.log).await) });
        let topology = self.traffic().topology();
        // All are known before any runs, since a decider that is not known counts as retired.
        let members = topology.members.iter().filter(|member| member.membership != Membership::Retired);
        let owners = members.map(|member| self.add_owner(member)).collect::<Result<Vec<_>>>()?;
        owners.into_iter().for_each(|owner| self.supervise(owner));
        let serving = topology.active().into_iter().map(async |shard| self.owner(shard)?.serving().await);
        futures::future::try_join_all(serving).await.map(drop)
    }

    /// Stops the background work and the local shards. Tasks go on when the cluster is next opened.
    pub async fn shutdown(&self) {
        self.stopping.cancel();
        self.background.close();
        self.background.wait().await;
        if !matches!(tokio::time::timeout(LEAVE_WAIT, self.node.leave(&*self.log)).await, Ok(Ok(()))) {
            tracing::warn!("could not tell the log that this node has left");
        }
        self.directory_lock.lock().take();
    }

    /// Returns if this node can no longer serve, because another has taken over. Call [`Cluster::shutdown`] then.
    pub async fn halted(&self) -> Error {
        self.stopping.cancelled().await;
        match self.halt.get() {
            Some(error) => error.clone(),
            None => std::future::pending().await,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn traffic(&self) -> &Arc<Traffic> {
        &self.topologies.traffic
    }

    pub fn gate(&self) -> &Arc<Gate> {
        &self.gate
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
        self.owners.read().get(&shard).map(|owner| owner.shard.clone()).ok_or_else(|| retired(shard))
    }

    /// Fails with `22023` if there is no such version.
    pub async fn topology_at(&self, version: u64) -> Result<Arc<Topology>> {
        self.within_timeout(sqlstate::CONNECTION_FAILURE, self.topologies.at(version)).await
    }

    /// Returns once all that has committed on the shard is in the log. Fails with `08007` if that takes too long, or
    /// if the shard is down or goes down.
    pub async fn barrier(&self, shard: ShardId) -> Result<()> {
        let code = sqlstate::TRANSACTION_RESOLUTION_UNKNOWN;
        let barrier = async { self.owner(shard)?.stream()?.barrier().await };
        self.within_timeout(code, barrier).await.map(drop).map_err(|error| error.with(b'C', code))
    }

    /// `participants` are the shards that will prepare.
    pub fn begin_commit(self: &Arc<Self>, decider: ShardId, participants: &[ShardId]) -> Commit {
        Commit::begin(self.clone(), decider, participants)
    }

    /// Queues a task, which runs to its end whatever becomes of the handle or of this node.
    pub async fn submit(self: &Arc<Self>, request: Request) -> Result<TaskHandle> {
        // Spawned, so that a task which reaches the log also reaches the queue.
        let cluster = self.clone();
        let submitted = self
            .background
            .spawn(async move { cluster.stopping.run_until_cancelled(cluster.tasks.submit(&cluster, request)).await });
        let answer = async { submitted.await.ok().flatten().unwrap_or_else(|| Err(tasks::interrupted())) };
        self.within_timeout(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, answer).await
    }

    /// The rows of one of the cluster's views, as an array of objects.
    pub async fn view(&self, name: &str) -> Result<serde_json::Value> {
        self.within_timeout(sqlstate::CONNECTION_FAILURE, views::rows(self, name)).await.map(Into::into)
    }

    async fn within_timeout<T>(&self, code: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        let timed = tokio::time::timeout(self.settings.limits.commit_timeout, work).await;
        timed.unwrap_or_else(|_| Err(Error::new(code, "timed out waiting for the log")))
    }

    pub(crate) fn owner(&self, shard: ShardId) -> Result<Arc<Owner>> {
        self.owners.read().get(&shard).cloned().ok_or_else(|| retired(shard))
    }

    pub(crate) fn add_owner(&self, member: &Member) -> Result<Arc<Owner>> {
        let chain = Chain::new(self.log.clone(), member.id);
        let owner = Arc::new(Owner::new(&self.settings, member, chain, self.stopping.child_token())?);
        self.owners.write().insert(member.id, owner.clone());
        Ok(owner)
    }

    pub(crate) fn remove_owner(&self, shard: ShardId) {
        self.owners.write().remove(&shard);
    }

    pub(crate) fn supervise(self: &Arc<Self>, owner: Arc<Owner>) {
        self.background.spawn(owner.supervise(self.clone()));
    }

    /// Publishes the next topology, or halts the node and never returns: it cannot route by one that is not certain.
    pub(crate) async fn publish(&self, reason: &str, change: impl FnOnce(&mut Topology)) {
        if let Err(error) = self.topologies.publish(reason, change).await {
            self.halt(error);
            std::future::pending().await
        }
    }

    pub(crate) fn halt(&self, error: Error) {
        tracing::error!(%error, "this node stops serving");
        self.halt.get_or_init(|| error);
        self.stopping.cancel();
    }

    /// Runs `work` until the node stops.
    fn spawn<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) {
        self.background.spawn(self.stopping.clone().run_until_cancelled_owned(work(self.clone())));
    }
}

fn retired(shard: ShardId) -> Error {
    Error::new(sqlstate::SERIALIZATION_FAILURE, format!("shard number {shard} has retired"))
}
