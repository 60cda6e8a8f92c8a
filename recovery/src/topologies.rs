//! The topology history: every version in the log, each written once by compare-and-set.

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Topology, Traffic};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::history;
use crate::log::LogStore;
use crate::node::Identity;
use crate::registers;

const KIND: &str = "topology";
const CACHED_VERSIONS: usize = 256;

#[derive(Serialize, Deserialize)]
pub struct Published {
    pub topology: Arc<Topology>,
    pub reason: String,
    pub published_millis: u64,
}

pub struct Topologies {
    log: Arc<dyn LogStore>,
    pub traffic: Arc<Traffic>,
    publishing: tokio::sync::Mutex<()>,
    cache: Mutex<HashMap<u64, Arc<Topology>>>,
}

impl Topologies {
    pub async fn open(log: Arc<dyn LogStore>, identity: &Identity) -> Result<Self> {
        let mut latest = registers::list::<Published>(&*log, KIND).await?.pop().map(|stored| stored.value.topology);
        // The node before this one may have a write in flight. Whichever of the two takes the next version, it is
        // known here before any statement is routed.
        let topology = loop {
            let (next, reason) = match latest {
                None => (Topology::initial(identity.first_shards, identity.partitions), "create the cluster"),
                Some(last) => (last.successor(), "start a node"),
            };
            let next = Arc::new(next);
            if write(&*log, &next, reason).await? {
                break next;
            }
            latest = Some(read(&*log, next.version).await?);
        };
        Ok(Self { log, traffic: Traffic::new(topology), publishing: Default::default(), cache: Mutex::default() })
    }

    /// Writes the next version and routes by it. It must not be dropped while the node goes on serving, as the log
    /// may then have a version that the node does not.
    pub async fn publish(&self, reason: &str, change: impl FnOnce(&mut Topology)) -> Result<()> {
        let _alone = self.publishing.lock().await;
        let mut next = self.traffic.topology().successor();
        change(&mut next);
        let next = Arc::new(next);
        if !write(&*self.log, &next, reason).await? {
            return Err(history::lease_lost());
        }
        tracing::info!(version = next.version, reason, "published a topology");
        self.traffic.publish(next);
        Ok(())
    }

    pub async fn at(&self, version: u64) -> Result<Arc<Topology>> {
        let present = self.traffic.topology();
        if present.version == version {
            return Ok(present);
        }
        if let Some(cached) = self.cache.lock().get(&version) {
            return Ok(cached.clone());
        }
        let topology = read(&*self.log, version).await?;
        let mut cache = self.cache.lock();
        if cache.len() >= CACHED_VERSIONS {
            cache.clear();
        }
        cache.insert(version, topology.clone());
        Ok(topology)
    }

    pub async fn history(&self) -> Result<Vec<Published>> {
        Ok(registers::list(&*self.log, KIND).await?.into_iter().map(|stored| stored.value).collect())
    }
}

async fn read(log: &dyn LogStore, version: u64) -> Result<Arc<Topology>> {
    let found = registers::get::<Published>(log, KIND, &registers::numbered(version)).await?;
    found
        .map(|stored| stored.value.topology)
        .ok_or_else(|| Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("topology {version} does not exist")))
}

async fn write(log: &dyn LogStore, topology: &Arc<Topology>, reason: &str) -> Result<bool> {
    let published =
        Published { topology: topology.clone(), reason: reason.to_owned(), published_millis: registers::unix_millis() };
    Ok(registers::swap(log, KIND, &registers::numbered(topology.version), None, &published).await?.is_some())
}
