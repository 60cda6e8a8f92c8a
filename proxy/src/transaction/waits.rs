//! All that a statement may have to wait for in the cluster, each through [`Activity::wait`].
//!
//! `clippy.toml` keeps the rest of the crate from calling these methods of the cluster and the shards.
#![expect(clippy::disallowed_methods, reason = "each call is the work of a wait")]

use std::sync::Arc;
use std::time::Duration;

use futures::future::join;
use kintsugi_cluster::{Held, Logged, Request, TaskHandle, Written, outcome_unknown};
use kintsugi_conf::{Error, Result, TableUse, sqlstate};
use kintsugi_shards::{Borrowed, Claim, Delay, Entrant, Lock, Need, Obstacle, Pass, PassId, Shard, ShardId, Topology};

use super::Transaction;
use crate::activity::{Activity, Reason};
use crate::node::Node;

const EVICTION_PAUSE: Duration = Duration::from_millis(50);

pub struct Waiter {
    node: Arc<Node>,
    activity: Arc<Activity>,
    lock_timeout: Option<Duration>,
}

impl Transaction {
    pub fn waiter(&self) -> Waiter {
        Waiter { node: self.node.clone(), activity: self.activity.clone(), lock_timeout: self.settings.lock_timeout }
    }

    /// Not a [`Waiter`]'s, as every statement comes here and most do not wait.
    pub(super) async fn borrow_from(&self, shard: &Shard, need: Need) -> Result<Borrowed> {
        let delayed = |delay| {
            self.activity.now_waits_for(match delay {
                Delay::Down => Reason::Shard,
                Delay::Pool => Reason::Pool(shard.id),
                Delay::Connecting => Reason::Connection,
            });
        };
        let borrow = shard.borrow(&self.activity.role, &self.node.keyring, need, delayed);
        self.activity.wait(Reason::Connection, self.settings.lock_timeout, borrow).await?
    }

    /// Nor is this. Fails with `08007`.
    pub async fn prove_logged(&self, shard: ShardId, written: Written) -> Result<Logged> {
        self.activity.wait(Reason::Log, None, self.node.cluster.prove(shard, written)).await.map_err(outcome_unknown)?
    }
}

impl Waiter {
    pub async fn wait<T>(&self, reason: Reason, work: impl Future<Output = T>) -> Result<T> {
        self.activity.wait(reason, self.lock_timeout, work).await
    }

    /// The same for no longer than `limits.shard_wait_seconds`.
    async fn wait_a_while<T>(&self, reason: Reason, what: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        let in_time = self.wait(reason, tokio::time::timeout(self.node.limits().shard_wait, work)).await?;
        in_time.map_err(|_| Error::new(sqlstate::LOCK_NOT_AVAILABLE, format!("timed out waiting for {what}")))?
    }

    pub async fn admission(&self, pass: &Pass, claim: &Claim, tables: &[TableUse]) -> Result<Arc<Topology>> {
        let tell = |obstacle| {
            self.activity.now_waits_for(match obstacle {
                Obstacle::Move => Reason::Move,
                Obstacle::SchemaChange => Reason::SchemaChange,
                Obstacle::Leader => Reason::Leader,
            });
        };
        self.activity.set_wanted_tables(tables);
        self.wait(Reason::Leader, pass.admit_telling(claim, tables, tell)).await
    }

    pub async fn end_of_batch(&self, pass: &mut Pass) -> Result<()> {
        self.wait(Reason::Move, pass.begin_reshaping()).await
    }

    pub async fn gate(&self, entrant: Entrant) -> Result<Held> {
        self.wait_a_while(Reason::Gate, "work across shards to end", self.node.cluster.enter_gate(entrant)).await
    }

    pub async fn shard(&self, shard: &Shard) -> Result<()> {
        self.wait(Reason::Shard, shard.wait_until_serving()).await?
    }

    pub async fn adviser(&self) -> Result<Arc<Shard>> {
        self.wait(Reason::Shard, self.node.cluster.adviser()).await?
    }

    pub async fn fence_on_other_nodes(&self) -> Result<Held> {
        self.wait(Reason::Leader, self.node.cluster.fence_others(None)).await?
    }

    /// Fences a table on every node, and gives the other nodes' fences when nothing uses it. `meanwhile` runs often.
    pub async fn sole_use<F>(&self, pass: &Pass, table: u32, meanwhile: impl Fn() -> F) -> Result<Held>
    where
        F: Future<Output = Result<()>>,
    {
        let mut fence = std::pin::pin!(join(pass.fence_table(table), self.node.cluster.fence_others(Some(table))));
        let fenced = async {
            loop {
                match tokio::time::timeout(EVICTION_PAUSE, &mut fence).await {
                    Ok(((), elsewhere)) => return elsewhere,
                    Err(_) => meanwhile().await?,
                }
            }
        };
        self.wait_a_while(Reason::Table, "the transactions that use the table", fenced).await
    }

    /// Whether all transactions of any node that conflict with `locks`, but for `owner`'s, end within `patience`.
    pub async fn end_of_users(&self, locks: &[Lock], owner: PassId, patience: Duration) -> Result<bool> {
        self.wait(Reason::Table, have_users_ended(&self.node, locks, owner, patience)).await
    }

    pub async fn view(&self, name: &str) -> Result<serde_json::Value> {
        self.wait(Reason::Task, self.node.cluster.view(name)).await?
    }

    pub async fn submission(&self, request: Request) -> Result<TaskHandle> {
        let submitted = self.wait(Reason::Log, self.node.cluster.submit(request)).await;
        submitted.map_err(|error| error.with_detail("The task may have been queued; kintsugi.tasks shows it."))?
    }

    pub async fn topology_at(&self, version: u64) -> Result<Arc<Topology>> {
        self.wait(Reason::Log, self.node.cluster.topology_at(version)).await?
    }
}

/// [`Waiter::end_of_users`], for one who looks on while the statement runs.
pub async fn have_users_ended(node: &Node, locks: &[Lock], owner: PassId, patience: Duration) -> bool {
    let cluster = &node.cluster;
    let ended = join(cluster.traffic().outlast_users(locks, Some(owner)), cluster.outlast_users_elsewhere(locks));
    tokio::time::timeout(patience, ended).await.is_ok()
}
