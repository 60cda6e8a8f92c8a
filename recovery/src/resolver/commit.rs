//! A session's hold on a transaction that spans shards.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::ShardId;

use crate::Cluster;
use crate::peers::Ask;
use crate::roles::Role;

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
    cluster: Arc<Cluster>,
    /// Only the leader that has known of it from the start is sure to have kept its decision.
    role: Result<Role>,
    gid: String,
    participants: Vec<ShardId>,
}

impl Commit {
    pub(crate) fn begin(cluster: Arc<Cluster>, decider: ShardId, participants: &[ShardId]) -> Self {
        let gid = super::gid(decider, cluster.node.id, cluster.commits.count.fetch_add(1, Ordering::Relaxed));
        cluster.commits.by_gid.insert(gid.clone(), Standing::UnderWay);
        Self { role: cluster.role(), cluster, gid, participants: participants.to_vec() }
    }

    /// The name to prepare and decide under. It needs no escaping in a string constant.
    pub fn gid(&self) -> &str {
        &self.gid
    }

    /// What to tell the client in place of the error from PREPARE, if the node caused that.
    pub fn refusal(&self) -> Option<Error> {
        let message = "a transaction that spans shards cannot both change a composite type and store values of it";
        let is_refused = *self.cluster.commits.by_gid.get(&self.gid)? == Standing::Refused;
        is_refused.then(|| Error::unsupported(message, "Commit the change of the type first."))
    }

    /// No participant has it prepared any more.
    pub fn finished(self) {}

    /// Finds the outcome or forces an abort, finishes every participant, and returns whether it committed. It waits
    /// through restarts, rebuilds and outages of the log, and fails only if the leader changes. It may be dropped.
    pub async fn settle(self) -> Result<bool> {
        self.cluster.commits.by_gid.insert(self.gid.clone(), Standing::InDoubt);
        let ask = async { self.role.clone()?.ask(Ask::Settle(self.gid.clone(), self.participants.clone())).await };
        ask.await.map(|(answer, _)| answer.is_yes()).map_err(|_| {
            Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "the leader changed before the commit was settled")
        })
    }
}

impl Drop for Commit {
    fn drop(&mut self) {
        self.cluster.commits.by_gid.remove(&self.gid);
    }
}
