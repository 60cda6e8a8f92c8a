//! What ties a node to its cluster: the cluster's identity, and the node's directory.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use kintsugi_conf::{Error, LogUrl, Result, Settings, sqlstate};
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::partition::HASH_VERSION;
use kintsugi_shards::{Endpoint, Topology};
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use uuid::Uuid;

use crate::history::NodeId;
use crate::log::LogStore;
use crate::registers;

const CLUSTER: &str = "cluster";
const IDENTITY: &str = "identity";
const RESTORING: &str = "restoring";
const DIRECTORY_FORMAT: u32 = 1;

/// Fixed when the cluster is created.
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

/// The file `node.json`.
#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    cluster: Uuid,
    directory: Uuid,
}

/// How a node introduces itself.
#[derive(Clone, Serialize, Deserialize)]
pub struct Card {
    pub id: NodeId,
    pub pid: u32,
    pub address: Option<SocketAddr>,
    pub started_millis: u64,
}

pub struct Node {
    pub identity: Identity,
    pub id: NodeId,
    pub directory: Uuid,
    /// Of that directory, and absolute.
    pub path: PathBuf,
    /// For other nodes, if the log can have any.
    pub listener: Option<TcpListener>,
    pub address: Option<SocketAddr>,
    started_millis: u64,
}

/// Keeps other processes out of a node's directory while it lives.
pub fn lock_directory(directory: &Path) -> Result<Flock<File>> {
    let failed = |error| Error::new(sqlstate::IO_ERROR, format!("could not open {}: {error}", directory.display()));
    fs::create_dir_all(directory).map_err(failed)?;
    let file = File::options().create(true).append(true).open(directory.join("node.lock")).map_err(failed)?;
    Flock::lock(file, FlockArg::LockExclusiveNonblock).map_err(|_| {
        Error::new(sqlstate::OBJECT_IN_USE, format!("another node is running in {}", directory.display()))
            .with_hint("Stop that node, or choose another directory.")
    })
}

impl Node {
    /// Creates the cluster if the log has none. The caller has locked the directory.
    pub async fn join(log: &dyn LogStore, settings: &Settings) -> Result<Self> {
        let label = read_label(&settings.directory)?;
        let identity = match registers::get::<Identity>(log, CLUSTER, IDENTITY).await? {
            Some(stored) => stored.value,
            None => create(log, settings).await?,
        };
        if identity.hash_version != HASH_VERSION {
            let message = format!("the cluster uses version {} of the partition hash", identity.hash_version);
            return Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message)
                .with_hint("Run the version of Kintsugi that created it, or a newer one."));
        }
        let directory = match label {
            Some(label) if label.cluster == identity.id => label.directory,
            _ if has_shards(&settings.directory) && label.is_some() => return Err(foreign_shards(settings)),
            _ => write_label(&settings.directory, identity.id)?,
        };
        let listener = if settings.log == LogUrl::Embedded { None } else { Some(listen(settings.peer_address).await?) };
        let address = listener.as_ref().map(TcpListener::local_addr).transpose()?;
        let (id, path) = (NodeId(Uuid::new_v4()), std::path::absolute(&settings.directory)?);
        Ok(Self { identity, id, directory, path, listener, address, started_millis: registers::unix_millis() })
    }

    pub fn card(&self) -> Card {
        Card { id: self.id, pid: std::process::id(), address: self.address, started_millis: self.started_millis }
    }
}

async fn listen(address: SocketAddr) -> Result<TcpListener> {
    if address.ip().is_unspecified() {
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, format!("other nodes cannot dial {address}"))
            .with_hint("Give an address of this host that they can reach."));
    }
    let failed = |error| Error::new(sqlstate::IO_ERROR, format!("could not listen for nodes on {address}: {error}"));
    TcpListener::bind(address).await.map_err(failed)
}

async fn create(log: &dyn LogStore, settings: &Settings) -> Result<Identity> {
    if registers::get::<bool>(log, CLUSTER, RESTORING).await?.is_some() {
        return Err(Error::new(
            sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
            "the log is of a restore that did not finish",
        )
        .with_hint("Delete it, and restore again."));
    }
    // They would be taken for damaged and rebuilt, from a log that has none of their rows.
    if has_shards(&settings.directory) {
        return Err(foreign_shards(settings));
    }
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

pub async fn identity(log: &dyn LogStore) -> Result<Identity> {
    let stored = registers::get(log, CLUSTER, IDENTITY).await?.map(|stored| stored.value);
    stored.ok_or_else(|| Error::new(sqlstate::UNDEFINED_OBJECT, "the log holds no cluster"))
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

/// The new cluster has secrets of its own and only local shards, so it can never take the old one's servers for its own.
pub async fn finish_restore(log: &dyn LogStore, old: Identity) -> Result<()> {
    let (id, secret, token) = (Uuid::new_v4(), rand::random(), new_token());
    let identity = Identity { id, secret, token, external_shards: Vec::new(), ..old };
    registers::write(log, CLUSTER, IDENTITY, None, &identity).await.map(drop)
}

fn new_token() -> String {
    format!("{:032x}", rand::random::<u128>())
}

/// The id of the node's directory at this path, if there is one.
pub fn directory_at(path: &Path) -> Option<Uuid> {
    read_label(path).ok()?.map(|label| label.directory)
}

fn has_shards(directory: &Path) -> bool {
    fs::read_dir(directory.join("shards")).is_ok_and(|mut entries| entries.next().is_some())
}

fn foreign_shards(settings: &Settings) -> Error {
    let shards = settings.directory.join("shards");
    let message = format!("the shards in {} do not belong to this log", shards.display());
    Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message)
        .with_hint("Name the log that they were created with, or choose another directory.")
}

fn read_label(directory: &Path) -> Result<Option<Label>> {
    let path = directory.join("node.json");
    let Ok(text) = fs::read(&path) else { return Ok(None) };
    let label = serde_json::from_slice::<Label>(&text).ok().filter(|label| label.format == DIRECTORY_FORMAT);
    label.map(Some).ok_or_else(|| Error::new(sqlstate::DATA_CORRUPTED, format!("cannot read {}", path.display())))
}

fn write_label(directory: &Path, cluster: Uuid) -> Result<Uuid> {
    let label = Label { format: DIRECTORY_FORMAT, cluster, directory: Uuid::new_v4() };
    let draft = directory.join("node.json.new");
    fs::write(&draft, serde_json::to_vec(&label).expect("plain data serializes"))?;
    File::open(&draft)?.sync_all()?;
    fs::rename(draft, directory.join("node.json"))?;
    Ok(label.directory)
}
