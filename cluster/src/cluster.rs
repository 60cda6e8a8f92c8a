//! The cluster as one node sees it: what the proxy asks of this crate, whether the node leads or follows.
//!
//! It starts the node's roles and workers, and otherwise only passes calls on. No other module of the node uses it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::FutureExt;
use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_log::shipping::{Logged, Written};
use kintsugi_shards::{Entrant, Lock, Shard, ShardId, Topology, Traffic};
use tokio::sync::watch;

use crate::messages::{Answer, Ask, Busy, Held, News, Order, SessionCount};
use crate::node::{Node, Sessions};
use crate::resolver::{Commit, outcome_unknown};
use crate::tasks::{Request, TaskHandle};
use crate::{directory, roles, workers};

const ADVISER_POLL: Duration = Duration::from_millis(100);

pub struct Cluster {
    pub(crate) node: Arc<Node>,
    /// Set when the node has stopped playing its roles.
    ended: watch::Sender<Option<Result<()>>>,
}

impl Cluster {
    /// Creates the cluster or joins the one in the log, and returns when this node can serve.
    pub async fn open(settings: Settings) -> Result<Arc<Self>> {
        Self::open_unless(settings, std::future::pending()).await
    }

    /// The same, but it leaves again and fails with `57P01` if `stop` ends first.
    pub async fn open_unless(settings: Settings, stop: impl Future<Output = ()>) -> Result<Arc<Self>> {
        let lock = directory::lock(&settings.directory)?;
        let (node, ended) = (Arc::new(Node::open(settings).await?), watch::Sender::default());
        let cluster = Arc::new(Self { node: node.clone(), ended: ended.clone() });
        tokio::spawn(async move {
            let outcome = run(node).await;
            drop(lock);
            ended.send_replace(Some(outcome));
        });
        let mut has_joined = cluster.node.has_joined.subscribe();
        let ready = async {
            let _ = has_joined.wait_for(|has| *has).await;
            cluster.adviser().await.map(drop)
        };
        let opened = tokio::select! {
            biased;
            error = cluster.halted() => Err(error),
            ready = ready => ready,
            () = stop => Err(Error::new(sqlstate::ADMIN_SHUTDOWN, "stopped before the node could serve")),
        };
        if opened.is_err() {
            cluster.shutdown().await;
        }
        opened.map(|()| cluster)
    }

    /// Leaves the cluster. A leader hands over to another node if there is one, and else stops the local shards.
    pub async fn shutdown(&self) {
        self.node.stopping.cancel();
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
        assert!(self.node.sessions.set(sessions).is_ok(), "a node has one set of sessions");
    }

    pub fn settings(&self) -> &Settings {
        &self.node.settings
    }

    /// Why the embedded log takes no writes at present, as when its disk is full.
    pub fn log_failure(&self) -> Option<Error> {
        self.node.log.write_failure()
    }

    pub fn traffic(&self) -> &Arc<Traffic> {
        &self.node.roster.traffic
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
        self.node.roster.shard(shard)
    }

    /// The shard to ask about the schema and roles, which every shard has: the home shard, unless that is out.
    pub fn adviser_now(&self) -> Option<Arc<Shard>> {
        let topology = self.traffic().topology();
        let home = self.shard(topology.home).ok()?;
        if !home.is_out() {
            return home.is_serving().then_some(home);
        }
        self.node.roster.active_in(&topology).into_iter().find(|shard| shard.is_serving())
    }

    /// Waits until there is one, for as long as a statement waits for a shard.
    pub async fn adviser(&self) -> Result<Arc<Shard>> {
        loop {
            if let Some(shard) = self.adviser_now() {
                return Ok(shard);
            }
            let stand_in = async {
                while self.adviser_now().is_none() {
                    tokio::time::sleep(ADVISER_POLL).await;
                }
            };
            let home = self.shard(self.traffic().topology().home)?;
            tokio::select! {
                served = home.wait_until_serving() => served?,
                () = stand_in => {}
            }
        }
    }

    /// Fails with `22023` if there is no such version.
    pub async fn topology_at(&self, version: u64) -> Result<Arc<Topology>> {
        match self.node.roster.topology() {
            present if present.version == version => Ok(present),
            _ => self.within_timeout(sqlstate::CONNECTION_FAILURE, self.node.topologies.at(version)).await,
        }
    }

    /// Enters the cluster's one gate, until the result is dropped. May be dropped while it waits.
    pub async fn enter_gate(&self, entrant: Entrant) -> Result<Held> {
        self.ask(Ask::Gate(entrant)).await.map(|(_, held)| held)
    }

    /// Does on the other nodes what `Pass::fence_table` does on this one, or with no table `Pass::fence_all`, until
    /// the result is dropped.
    pub async fn fence_others(&self, table: Option<u32>) -> Result<Held> {
        self.ask(Ask::Relay(Order::Fence(table))).await.map(|(_, held)| held)
    }

    /// Does `Traffic::queue_for` on the other nodes.
    pub async fn queue_on_others(&self, locks: &[Lock]) -> Result<Held> {
        self.ask(Ask::Relay(Order::QueueFor(locks.to_vec()))).await.map(|(_, held)| held)
    }

    /// Does `Traffic::outlast_users` on the other nodes. May be dropped.
    pub async fn outlast_users_elsewhere(&self, locks: &[Lock]) -> Result<()> {
        self.ask(Ask::Relay(Order::OutlastUsers(locks.to_vec()))).await.map(drop)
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

    /// Those of all nodes.
    pub async fn count_sessions(&self, role: &str) -> Result<SessionCount> {
        let mut sum = self.node.count_sessions(role);
        if let Answer::Several(answers) = self.ask(Ask::Relay(Order::CountSessions(role.to_owned()))).await?.0 {
            for answer in answers {
                if let Answer::Sessions(count) = answer {
                    sum = SessionCount { of_role: sum.of_role + count.of_role, all: sum.all + count.all };
                }
            }
        }
        Ok(sum)
    }

    /// Returns once all that has committed on the shard is in the log. Fails with `08007` if that takes too long, or
    /// if the shard is down or goes down.
    pub async fn barrier(&self, shard: ShardId) -> Result<()> {
        let code = sqlstate::TRANSACTION_RESOLUTION_UNKNOWN;
        self.within_timeout(code, self.ask(Ask::Barrier(shard))).await.map(drop).map_err(|error| error.with(b'C', code))
    }

    /// Proof that what the shard has answered is in the log. It costs no message if this node is the shard's shipper and
    /// the commit has waited for it. Fails as [`Cluster::barrier`] does.
    pub async fn prove(&self, shard: ShardId, written: Written) -> Result<Logged> {
        if let Some(logged) = self.node.receipt(shard, written) {
            return Ok(logged);
        }
        let code = sqlstate::TRANSACTION_RESOLUTION_UNKNOWN;
        let asked = Box::pin(self.within_timeout(code, self.ask(Ask::Prove(shard, written)))).await;
        let proof = asked
            .and_then(|(answer, _)| answer.into_logged().ok_or_else(|| Error::protocol("the leader gave no proof")));
        proof.map_err(outcome_unknown)
    }

    /// `participants` are the shards that will prepare.
    pub fn begin_commit(&self, decider: ShardId, participants: &[ShardId]) -> Commit {
        let leader = self.node.uplink.leader();
        let conclude = move |doubt| {
            let leader = leader.clone();
            async move { Ok(leader?.ask(Ask::Settle(doubt)).await?.0.is_yes()) }.boxed()
        };
        Commit::begin(&self.node.commits, self.node.id, decider, participants, Box::new(conclude))
    }

    /// The rows of one of the cluster's views, as an array of objects.
    pub async fn view(&self, name: &str) -> Result<serde_json::Value> {
        match self.within_timeout(sqlstate::CONNECTION_FAILURE, self.ask(Ask::View(name.to_owned()))).await?.0 {
            Answer::Text(json) => serde_json::from_str(&json).map_err(|error| Error::internal(error.to_string())),
            _ => Err(Error::protocol("the leader gave no rows")),
        }
    }

    /// Queues a task, which runs to its end whatever becomes of the handle or of this node.
    pub async fn submit(&self, request: Request) -> Result<TaskHandle> {
        let Node { uplink, settings, roster, tasks, stopping, .. } = &*self.node;
        // A node that is out of touch may know an old topology.
        uplink.leader()?;
        workers::check(&request, settings, &roster.topology())?;
        self.within_timeout(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, tasks.submit(&request, stopping.clone())).await
    }

    /// Returns at once. A task that is running stops at the next point where it safely can.
    pub async fn cancel_task(&self, id: u64) -> Result<()> {
        self.within_timeout(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, self.node.tasks.cancel(id)).await
    }

    async fn within_timeout<T>(&self, code: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        let timed = tokio::time::timeout(self.node.settings.limits.commit_timeout, work).await;
        timed.unwrap_or_else(|_| Err(Error::new(code, "timed out waiting for the log")))
    }

    async fn ask(&self, ask: Ask) -> Result<(Answer, Held)> {
        self.node.uplink.ask(ask).await
    }
}

/// Returns when the node has stopped, with nothing of its left running.
async fn run(node: Arc<Node>) -> Result<()> {
    node.verifier.delete_scratch().await;
    let worker = tokio::spawn(workers::serve(node.clone()));
    let outcome = roles::play(&node).await;
    worker.abort();
    let _ = worker.await;
    node.verifier.delete_scratch().await;
    outcome
}
