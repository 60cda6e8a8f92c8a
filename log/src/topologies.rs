//! The topology history: every version in the log, each written once by compare-and-set.
//!
//! A continuation key may name any version for ever, but needs only its owners. So of the versions that are too old for
//! a restore, those that moved no partition go, and the one before stands in for them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::Topology;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::history::{self, Frontier};
use crate::identity::Identity;
use crate::retry::until_answered;
use crate::store::LogStore;
use crate::{clock, registers};

const KIND: &str = "topology";
const THINNED: (&str, &str) = ("cluster", "thinned");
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

/// Of the versions below `before`, only those in `kept` count. A deposed leader may write one of the others again.
#[derive(Default, Serialize, Deserialize)]
struct Thinned {
    before: u64,
    kept: Vec<u64>,
    /// Versions that the log has lost. Nothing stands in for them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    lost: Vec<Range<u64>>,
}

impl Thinned {
    async fn read(log: &dyn LogStore) -> Result<(Option<u64>, Self)> {
        let found = registers::get(log, THINNED.0, THINNED.1).await?;
        Ok(found.map_or_else(Default::default, |stored| (Some(stored.version), stored.value)))
    }

    fn counts(&self, version: u64) -> bool {
        version >= self.before || self.kept.binary_search(&version).is_ok()
    }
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
            latest = self.history().await?.pop().map(|published| published.topology);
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

    /// Writes a version that may be any way ahead of the log's last, as the log has lost those in between.
    pub async fn resume_at(&self, next: Topology, reason: &str, frontier: Option<Frontier>) -> Result<()> {
        let (log, last) = (&*self.log, self.history().await?.pop().map_or(0, |last| last.topology.version));
        let (version, mut thinned) = Thinned::read(log).await?;
        if last + 1 < next.version {
            thinned.lost.push(last + 1..next.version);
            registers::write(log, THINNED.0, THINNED.1, version, &thinned).await?;
        }
        write(log, &Arc::new(next), reason, frontier).await?.then_some(()).ok_or_else(history::lease_lost)
    }

    pub async fn at(&self, version: u64) -> Result<Arc<Topology>> {
        if let Some(cached) = self.cache.lock().get(&version) {
            return Ok(cached.clone());
        }
        let topology = self.read(version).await?;
        let mut cache = self.cache.lock();
        if cache.len() >= CACHED_VERSIONS {
            cache.clear();
        }
        cache.insert(version, topology.clone());
        Ok(topology)
    }

    async fn read(&self, version: u64) -> Result<Arc<Topology>> {
        let found = registers::get::<Published>(&*self.log, KIND, &registers::numbered(version)).await?;
        let (_, thinned) = Thinned::read(&*self.log).await?;
        if let Some(found) = found.filter(|_| thinned.counts(version)) {
            return Ok(found.value.topology);
        }
        let history = self.history().await?;
        let stand_in =
            history.windows(2).find(|two| (two[0].topology.version..two[1].topology.version).contains(&version));
        stand_in
            .filter(|_| !thinned.lost.iter().any(|lost| lost.contains(&version)))
            .map(|two| Arc::new(Topology { version, ..Topology::clone(&two[0].topology) }))
            .ok_or_else(|| Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("topology {version} does not exist")))
    }

    pub async fn history(&self) -> Result<Vec<Published>> {
        let all = registers::list::<Published>(&*self.log, KIND).await?.into_iter().map(|stored| stored.value);
        let (_, thinned) = Thinned::read(&*self.log).await?;
        Ok(all.filter(|published| thinned.counts(published.topology.version)).collect())
    }

    /// Deletes the needless versions before the one that was in force at an instant, and returns their number.
    pub async fn thin(&self, unix_millis: u64) -> Result<usize> {
        let (log, (version, mut thinned)) = (&*self.log, Thinned::read(&*self.log).await?);
        let all = registers::list::<Published>(log, KIND).await?;
        let mut old: Vec<&Topology> = (all.iter().map(|stored| &stored.value))
            .filter(|published| thinned.counts(published.topology.version))
            .take_while(|published| published.published_millis <= unix_millis)
            .map(|published| &*published.topology)
            .collect();
        if let Some(in_force) = old.pop().filter(|in_force| in_force.version > thinned.before) {
            old.dedup_by(|later, earlier| later.owners == earlier.owners);
            (thinned.before, thinned.kept) = (in_force.version, old.iter().map(|it| it.version).collect());
            if registers::swap(log, THINNED.0, THINNED.1, version, &thinned).await?.is_none() {
                return Ok(0);
            }
        }
        let versions = all.iter().map(|stored| stored.value.topology.version);
        let needless: Vec<String> = versions.filter(|it| !thinned.counts(*it)).map(registers::numbered).collect();
        for key in &needless {
            until_answered(|| log.remove(KIND, key)).await?;
        }
        Ok(needless.len())
    }
}

/// Gives a log that has no topologies these, as they are.
pub async fn import(log: &dyn LogStore, history: &[Published]) -> Result<()> {
    for published in history {
        registers::write(log, KIND, &registers::numbered(published.topology.version), None, published).await?;
    }
    Ok(())
}

async fn write(log: &dyn LogStore, topology: &Arc<Topology>, reason: &str, frontier: Option<Frontier>) -> Result<bool> {
    let published_millis = clock::unix_millis();
    let published = Published { topology: topology.clone(), reason: reason.to_owned(), published_millis, frontier };
    let was_free =
        registers::swap(log, KIND, &registers::numbered(topology.version), None, &published).await?.is_some();
    Ok(was_free && Thinned::read(log).await?.1.counts(topology.version))
}
