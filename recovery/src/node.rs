//! What ties a node to its cluster: the cluster's identity, the node's directory, and the seat.
//!
//! One node at a time has the seat, and renews it every second. The seat only keeps a second node from disturbing
//! a live one. Safety does not rest on it, or on any clock: that is the job of the leases.

use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_shards::partition::HASH_VERSION;
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::history::{self, NodeId};
use crate::log::LogStore;
use crate::registers::{self, Stored};

const CLUSTER: &str = "cluster";
const IDENTITY: &str = "identity";
const SEAT: &str = "seat";
const DIRECTORY_FORMAT: u32 = 1;
const RENEWAL: Duration = Duration::from_secs(1);
/// How long a seat must stay as it is before another directory's node takes it.
const SILENCE: Duration = Duration::from_millis(3500);
const POLL: Duration = Duration::from_millis(100);

/// Fixed when the cluster is created.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub id: Uuid,
    pub hash_version: u32,
    pub first_shards: u16,
    pub partitions: u16,
    pub secret: [u8; 32],
    pub token: String,
}

/// The file `node.json`.
#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    cluster: Uuid,
    directory: Uuid,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Occupant {
    pub node: NodeId,
    pub pid: u32,
    directory: Uuid,
    pub started_millis: u64,
    has_left: bool,
}

pub struct Node {
    pub identity: Identity,
    pub occupant: Occupant,
    seat_version: u64,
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
    /// Creates the cluster if the log has none, and takes the seat. The caller has locked the directory.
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
        let (node, pid, started_millis) = (NodeId(Uuid::new_v4()), std::process::id(), registers::unix_millis());
        let occupant = Occupant { node, pid, directory, started_millis, has_left: false };
        let seat_version = take_seat(log, &occupant).await?;
        Ok(Self { identity, occupant, seat_version })
    }

    /// Returns only once the seat is lost.
    pub async fn keep_seat(&self, log: &dyn LogStore) -> Error {
        let mut version = self.seat_version;
        loop {
            tokio::time::sleep(RENEWAL).await;
            match registers::swap(log, CLUSTER, SEAT, Some(version), &self.occupant).await {
                Ok(Some(renewed)) => version = renewed,
                Ok(None) => return history::lease_lost(),
                Err(error) => return error,
            }
        }
    }

    /// Spares the next node its wait.
    pub async fn leave(&self, log: &dyn LogStore) -> Result<()> {
        let seat = registers::get::<Occupant>(log, CLUSTER, SEAT).await?;
        if let Some(Stored { version, value }) = seat.filter(|seat| seat.value.node == self.occupant.node) {
            registers::swap(log, CLUSTER, SEAT, Some(version), &Occupant { has_left: true, ..value }).await?;
        }
        Ok(())
    }
}

async fn create(log: &dyn LogStore, settings: &Settings) -> Result<Identity> {
    // They would be taken for damaged and rebuilt, from a log that has none of their rows.
    if has_shards(&settings.directory) {
        return Err(foreign_shards(settings));
    }
    let Settings { shards, partitions, .. } = *settings;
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
        token: format!("{:032x}", rand::random::<u128>()),
    };
    registers::swap(log, CLUSTER, IDENTITY, None, &identity).await?.map(|_| identity).ok_or_else(occupied)
}

async fn take_seat(log: &dyn LogStore, newcomer: &Occupant) -> Result<u64> {
    let seat = registers::get::<Occupant>(log, CLUSTER, SEAT).await?;
    let expected = seat.as_ref().map(|seat| seat.version);
    // The lock on the directory shows that an occupant from the same one is dead.
    if seat.is_some_and(|seat| !seat.value.has_left && seat.value.directory != newcomer.directory) {
        let deadline = tokio::time::Instant::now() + SILENCE;
        while tokio::time::Instant::now() < deadline {
            tokio::time::sleep(POLL).await;
            if registers::get::<Occupant>(log, CLUSTER, SEAT).await?.map(|seat| seat.version) != expected {
                break;
            }
        }
    }
    if let Some(version) = registers::swap(log, CLUSTER, SEAT, expected, newcomer).await? {
        return Ok(version);
    }
    // A dead occupant's last write may land late, and a live one may just have left.
    match registers::get::<Occupant>(log, CLUSTER, SEAT).await? {
        Some(seat) if seat.value.has_left || seat.value.directory == newcomer.directory => {
            registers::swap(log, CLUSTER, SEAT, Some(seat.version), newcomer).await?.ok_or_else(occupied)
        }
        _ => Err(occupied()),
    }
}

fn occupied() -> Error {
    Error::new(sqlstate::OBJECT_IN_USE, "another node is running on this log")
        .with_hint("A cluster has one node for now. Stop the other one first.")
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
