//! The topology history: every version in the log, each written once by compare-and-set.

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::Topology;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::history::{self, Frontier};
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
    /// Read just before, if this version changes which shards a statement goes to. A restore must be on the same side
    /// of it on every shard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frontier: Option<Frontier>,
}

pub struct Topologies {
    log: Arc<dyn LogStore>,
    cache: Mutex<HashMap<u64, Arc<Topology>>>,
}

impl Topologies {
    pub fn new(log: Arc<dyn LogStore>) -> Self {
        Self { log, cache: Mutex::default() }
    }

    /// Writes a version that changes nothing. The last leader may have a write in flight, and whichever of the two
    /// takes the next version, it is then known here before any statement is routed.
    pub async fn begin_term(&self, identity: &Identity) -> Result<Arc<Topology>> {
        let mut latest = self.history().await?.pop().map(|published| published.topology);
        loop {
            let (next, reason) = match latest {
                None => (identity.first_topology(), "create the cluster"),
                Some(last) => (last.successor(), "a node takes the lead"),
            };
            let next = Arc::new(next);
            if write(&*self.log, &next, reason, None).await? {
                return Ok(next);
            }
            latest = Some(read(&*self.log, next.version).await?);
        }
    }

    /// Fails if another leader has written that version.
    pub async fn publish(&self, next: &Arc<Topology>, reason: &str) -> Result<()> {
        let last = self.at(next.version - 1).await?;
        let roster = |topology: &Topology| topology.members.iter().map(|it| it.membership).collect::<Vec<_>>();
        let is_alike = (&last.owners, last.home, roster(&last)) == (&next.owners, next.home, roster(next));
        let frontier = if is_alike { None } else { Some(Frontier::read(&self.log, &last).await?) };
        if !write(&*self.log, next, reason, frontier).await? {
            return Err(history::lease_lost());
        }
        tracing::info!(version = next.version, reason, "published a topology");
        Ok(())
    }

    pub async fn at(&self, version: u64) -> Result<Arc<Topology>> {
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

async fn write(log: &dyn LogStore, topology: &Arc<Topology>, reason: &str, frontier: Option<Frontier>) -> Result<bool> {
    let published_millis = registers::unix_millis();
    let published = Published { topology: topology.clone(), reason: reason.to_owned(), published_millis, frontier };
    Ok(registers::swap(log, KIND, &registers::numbered(topology.version), None, &published).await?.is_some())
}
