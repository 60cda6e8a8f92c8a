//! A session's hold on a transaction that spans shards.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::NodeId;
use kintsugi_shards::ShardId;

use crate::messages::Doubt;

/// The commits that a session of this node is still working on.
#[derive(Default)]
pub struct Running {
    by_gid: DashMap<String, Standing>,
    count: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    UnderWay,
    /// Its PREPARE held a lock that its own decoding needed.
    Refused,
    /// The session is in [`Commit::settle`].
    InDoubt,
}

impl Running {
    /// Each with whether its session is committing it in the usual manner, and so certainly has its claims.
    pub fn list(&self) -> Vec<(String, bool)> {
        self.by_gid.iter().map(|entry| (entry.key().clone(), *entry == Standing::UnderWay)).collect()
    }

    /// Leaves the session a reason for the failure that it is about to meet.
    pub fn refuse(&self, gid: &str) {
        self.by_gid.alter(gid, |_, _| Standing::Refused);
    }
}

/// A transaction that spans shards, from before its first PREPARE. Once it is dropped, the resolver settles
/// whatever is still prepared under its name.
pub struct Commit {
    running: Arc<Running>,
    gid: String,
    pub(super) decider: ShardId,
    pub(super) participants: Vec<ShardId>,
    conclude: Conclude,
}

/// Has the leader [conclude](super::conclude) a transaction. It must be the leader that has known of it from the start,
/// as only that one is sure to have kept its decision.
type Conclude = Box<dyn Fn(Doubt) -> BoxFuture<'static, Result<bool>> + Send + Sync>;

impl Commit {
    pub(crate) fn begin(
        running: &Arc<Running>,
        node: NodeId,
        decider: ShardId,
        participants: &[ShardId],
        conclude: Conclude,
    ) -> Self {
        let gid = super::gid(decider, node, running.count.fetch_add(1, Ordering::Relaxed));
        running.by_gid.insert(gid.clone(), Standing::UnderWay);
        Self { running: running.clone(), gid, decider, participants: participants.to_vec(), conclude }
    }

    /// The name to prepare and decide under. It needs no escaping in a string constant.
    pub fn gid(&self) -> &str {
        &self.gid
    }

    /// What to tell the client in place of the error from PREPARE, if the node caused that.
    pub fn refusal(&self) -> Option<Error> {
        let message = "a transaction that spans shards cannot both change a composite type and store values of it";
        let is_refused = *self.running.by_gid.get(&self.gid)? == Standing::Refused;
        is_refused.then(|| Error::unsupported(message, "Commit the change of the type first."))
    }

    /// Finds the outcome or forces an abort, finishes every participant, and returns whether it committed. It waits
    /// through restarts, rebuilds and outages of the log, and fails only if the leader changes. It may be dropped.
    pub async fn settle(self, is_decided: bool) -> Result<bool> {
        self.running.by_gid.insert(self.gid.clone(), Standing::InDoubt);
        let doubt = Doubt { gid: self.gid.clone(), participants: self.participants.clone(), is_decided };
        (self.conclude)(doubt).await.map_err(|_| {
            Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "the leader changed before the commit was settled")
        })
    }
}

impl Drop for Commit {
    fn drop(&mut self) {
        self.running.by_gid.remove(&self.gid);
    }
}
