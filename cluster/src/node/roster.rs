//! The topology that a node routes by, and its connections to each shard of it that has not retired.
//!
//! The topology only moves forward, and a shard is known before any statement can be routed to it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use kintsugi_conf::{Error, Limits, Result, sqlstate};
use kintsugi_shards::{Endpoint, Member, Membership, Neighbours, Service, Shard, ShardId, Topology, Traffic};
use parking_lot::RwLock;

use super::uplink::Uplink;
use crate::messages::{Ask, Order};

pub struct Roster {
    pub traffic: Arc<Traffic>,
    shards: RwLock<BTreeMap<ShardId, Arc<Shard>>>,
    directory: PathBuf,
    limits: Limits,
    uplink: Arc<Uplink>,
}

impl Roster {
    pub fn new(topology: Topology, directory: &Path, limits: &Limits, uplink: Arc<Uplink>) -> Self {
        let traffic = Traffic::new(Arc::new(topology));
        Self { traffic, shards: RwLock::default(), directory: directory.to_owned(), limits: limits.clone(), uplink }
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.traffic.topology()
    }

    /// Fails with `40001` if the shard has retired.
    pub fn shard(&self, shard: ShardId) -> Result<Arc<Shard>> {
        self.shards.read().get(&shard).cloned().ok_or_else(|| retired(shard))
    }

    pub fn shards(&self) -> Vec<Arc<Shard>> {
        self.shards.read().values().cloned().collect()
    }

    /// Those that `topology` has in use, and that have not retired since.
    pub fn active_in(&self, topology: &Topology) -> Vec<Arc<Shard>> {
        topology.active().into_iter().filter_map(|id| self.shard(id).ok()).collect()
    }

    /// Routes new statements by `topology`, unless a later one is in use.
    pub fn route_by(&self, topology: Arc<Topology>) {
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
    pub fn know(&self, member: &Member) -> Arc<Shard> {
        let (id, others) = (member.id, OtherNodes { shard: member.id, uplink: self.uplink.clone() });
        let nowhere = || Endpoint::local(self.directory.join("shards").join(&member.name));
        let create = || Shard::new(id, &member.name, nowhere(), &self.limits, Box::new(others));
        self.shards.write().entry(id).or_insert_with(create).clone()
    }
}

struct OtherNodes {
    shard: ShardId,
    uplink: Arc<Uplink>,
}

impl Neighbours for OtherNodes {
    fn approve(&self, pid: i32) -> BoxFuture<'static, Result<()>> {
        let (uplink, ask) = (self.uplink.clone(), Ask::Approve(self.shard, pid));
        async move { uplink.ask(ask).await.map(drop) }.boxed()
    }

    fn ask_for_share(&self, backends: usize) {
        let (uplink, ask) = (self.uplink.clone(), Ask::Relay(Order::Share(self.shard, backends)));
        tokio::spawn(async move { drop(uplink.ask(ask).await) });
    }
}

pub fn retired(shard: ShardId) -> Error {
    Error::new(sqlstate::SERIALIZATION_FAILURE, format!("shard number {shard} has retired"))
}
