//! What is fixed when a cluster is created: its id, its secrets and its first shards. It is written once.
//!
//! A log that has an identity holds a whole cluster, so a restore writes it last.

use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::partition::HASH_VERSION;
use kintsugi_shards::{Endpoint, Topology};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::registers;
use crate::store::LogStore;

const CLUSTER: &str = "cluster";
const IDENTITY: &str = "identity";
const RESTORING: &str = "restoring";
const LOCALE: &str = "locale";

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub id: Uuid,
    pub hash_version: u32,
    pub first_shards: u16,
    pub partitions: u16,
    pub secret: [u8; 32],
    pub token: String,
    /// The names and URLs of those of the first shards that are not local. They come first.
    pub external_shards: Vec<(String, String)>,
}

impl Identity {
    pub fn first_topology(&self) -> Topology {
        let mut topology = Topology::initial(self.first_shards, self.partitions);
        topology
            .members
            .iter_mut()
            .zip(&self.external_shards)
            .for_each(|(member, (name, _))| member.name = name.clone());
        topology
    }
}

/// `None` if a cluster may be created in this log.
pub async fn find(log: &dyn LogStore) -> Result<Option<Identity>> {
    if let Some(stored) = registers::get(log, CLUSTER, IDENTITY).await? {
        return Ok(Some(stored.value));
    }
    if registers::get::<bool>(log, CLUSTER, RESTORING).await?.is_some() {
        return Err(Error::new(
            sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
            "the log is of a restore that did not finish",
        )
        .with_hint("Delete it, and restore again."));
    }
    Ok(None)
}

/// For a log in which [`find`] has found none.
pub async fn create(log: &dyn LogStore, settings: &Settings) -> Result<Identity> {
    let external_shards: Vec<_> =
        settings.external_shards.iter().map(|(name, url)| (name.clone(), url.0.clone())).collect();
    let partitions = settings.partitions;
    for (name, url) in &external_shards {
        LocalServer::new(&settings.directory, name)?;
        Endpoint::external(url)?;
    }
    let shards = external_shards.len() + settings.shards;
    let first_shards =
        u16::try_from(shards).ok().filter(|count| (1..=partitions).contains(count)).ok_or_else(|| {
            Error::new(sqlstate::CONFIG_FILE_ERROR, format!("cannot create a cluster of {shards} shards"))
                .with_hint(format!("The log holds no cluster yet. Give from 1 to {partitions} shards."))
        })?;
    let identity = Identity {
        id: Uuid::new_v4(),
        hash_version: HASH_VERSION,
        first_shards,
        partitions,
        secret: rand::random(),
        token: new_token(),
        external_shards,
    };
    let topology = identity.first_topology();
    if let Some(twin) = topology.members.iter().find(|member| topology.named(&member.name) != Some(member)) {
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, format!("two shards have the name \"{}\"", twin.name)));
    }
    // Another node may be creating it too, and then that one's counts.
    registers::swap(log, CLUSTER, IDENTITY, None, &identity).await?;
    let stored = registers::get(log, CLUSTER, IDENTITY).await?;
    Ok(stored.map_or(identity, |stored| stored.value))
}

pub async fn require(log: &dyn LogStore) -> Result<Identity> {
    let stored = registers::get(log, CLUSTER, IDENTITY).await?.map(|stored| stored.value);
    stored.ok_or_else(|| Error::new(sqlstate::UNDEFINED_OBJECT, "the log holds no cluster"))
}

/// What every server's locale must be, once the first has been seen.
pub async fn locale(log: &dyn LogStore) -> Result<Option<String>> {
    Ok(registers::get(log, CLUSTER, LOCALE).await?.map(|stored| stored.value))
}

/// Makes this the cluster's locale, unless it has one.
pub async fn propose_locale(log: &dyn LogStore, locale: &str) -> Result<()> {
    registers::swap(log, CLUSTER, LOCALE, None, &locale).await.map(drop)
}

/// Takes a log that holds nothing, and keeps nodes from creating a cluster in it.
pub async fn begin_restore(log: &dyn LogStore) -> Result<()> {
    if registers::get::<Identity>(log, CLUSTER, IDENTITY).await?.is_some()
        || registers::swap(log, CLUSTER, RESTORING, None, &true).await?.is_none()
    {
        return Err(Error::new(sqlstate::OBJECT_IN_USE, "the log for the new cluster is not empty"));
    }
    Ok(())
}

/// The new cluster has secrets of its own and only local shards, so it can never take the old one's servers for its
/// own.
pub async fn finish_restore(log: &dyn LogStore, old: Identity) -> Result<()> {
    let (id, secret, token) = (Uuid::new_v4(), rand::random(), new_token());
    let identity = Identity { id, secret, token, external_shards: Vec::new(), ..old };
    registers::write(log, CLUSTER, IDENTITY, None, &identity).await.map(drop)
}

fn new_token() -> String {
    format!("{:032x}", rand::random::<u128>())
}
