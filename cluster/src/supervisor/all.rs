//! The leader's supervisors, one for each shard that has not retired. The resolver and moves reach shards through them.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::try_join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::shipping::Stream;
use kintsugi_shards::{Gate, Member, Service, ShardId, Topology};
use parking_lot::RwLock;

use super::{Phase, Supervisor};
use crate::leader::Leader;
use crate::messages::{Answer, Held, Order};
use crate::node::retired;
use crate::resolver::{self, Lead};

pub struct Supervision {
    pub leader: Arc<Leader>,
    supervisors: RwLock<BTreeMap<ShardId, Arc<Supervisor>>>,
}

impl Supervision {
    pub fn new(leader: Arc<Leader>) -> Self {
        Self { leader, supervisors: RwLock::default() }
    }

    /// Fails with `40001` if the shard has retired.
    pub fn of(&self, shard: ShardId) -> Result<Arc<Supervisor>> {
        self.supervisors.read().get(&shard).cloned().ok_or_else(|| retired(shard))
    }

    pub fn all(&self) -> Vec<Arc<Supervisor>> {
        self.supervisors.read().values().cloned().collect()
    }

    /// The member's supervisor. A new one does nothing until it is started.
    pub fn add(&self, member: &Member) -> Arc<Supervisor> {
        let create = || Arc::new(Supervisor::new(self.leader.clone(), self.leader.node.roster.know(member)));
        self.supervisors.write().entry(member.id).or_insert_with(create).clone()
    }

    pub fn start(self: &Arc<Self>, supervisor: Arc<Supervisor>) {
        let all = self.clone();
        supervisor.stopped.send_replace(None);
        self.leader.spawn_to_end(async move { supervisor.supervise(&*all).await });
    }

    pub fn remove(&self, shard: ShardId) {
        self.supervisors.write().remove(&shard);
    }

    /// Whether the servers show that no other leader had been at them when the call began.
    pub async fn is_undisputed(&self) -> Result<bool> {
        let all = self.all();
        try_join_all(all.iter().map(|supervisor| supervisor.is_undisputed())).await?;
        // With none yet, there may be shards that have not been asked.
        Ok(!all.is_empty())
    }
}

#[async_trait]
impl Lead for Supervision {
    type Stream = Stream;

    fn topology(&self) -> Arc<Topology> {
        self.leader.node.roster.topology()
    }

    fn gate(&self) -> &Arc<Gate> {
        &self.leader.node.gate
    }

    fn has_retired(&self, shard: ShardId) -> bool {
        self.of(shard).is_err()
    }

    fn shipping(&self, shard: ShardId) -> Result<Stream> {
        self.of(shard)?.stream()
    }

    fn serving_now(&self, shard: ShardId) -> Result<Stream> {
        let supervisor = self.of(shard)?;
        if supervisor.shard.service() != Service::Serving {
            return Err(Error::new(
                sqlstate::CONNECTION_FAILURE,
                format!("shard \"{}\" is down", supervisor.shard.name),
            ));
        }
        supervisor.stream()
    }

    async fn replayed_decision(&self, shard: ShardId, gid: &str) -> Option<Result<bool>> {
        let supervisor = self.of(shard).ok()?;
        let mut status = supervisor.watch();
        if !matches!(status.borrow_and_update().phase, Phase::Replayed) {
            return None;
        }
        tokio::select! {
            biased;
            _ = status.changed() => None,
            committed = resolver::shows_commit(&supervisor.shard, gid) => Some(committed),
        }
    }

    async fn everywhere(&self, order: Order) -> (Vec<Answer>, Held) {
        self.leader.everywhere(order).await
    }
}
