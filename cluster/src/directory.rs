//! A node's directory: the lock that keeps other processes out, and the label that ties it to one cluster.
//!
//! The shards in a directory are never given to a log other than the one that they were created with.

use std::fs::{self, File};
use std::path::Path;

use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_log::identity::{self, Identity};
use kintsugi_log::places::Place;
use kintsugi_log::store::LogStore;
use kintsugi_shards::partition::HASH_VERSION;
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::loss;

const DIRECTORY_FORMAT: u32 = 1;

/// The file `node.json`.
#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    cluster: Uuid,
    directory: Uuid,
}

/// Keeps other processes out of a node's directory while it lives.
pub fn lock(directory: &Path) -> Result<Flock<File>> {
    let failed = |error| Error::new(sqlstate::IO_ERROR, format!("could not open {}: {error}", directory.display()));
    fs::create_dir_all(directory).map_err(failed)?;
    let file = File::options().create(true).append(true).open(directory.join("node.lock")).map_err(failed)?;
    Flock::lock(file, FlockArg::LockExclusiveNonblock).map_err(|_| {
        Error::new(sqlstate::OBJECT_IN_USE, format!("another node is running in {}", directory.display()))
            .with_hint("Stop that node, or choose another directory.")
    })
}

/// Ties a locked directory to the cluster in the log, which it creates if there is none. Also returns the directory's
/// id.
pub async fn attach(log: &dyn LogStore, settings: &Settings) -> Result<(Identity, Uuid)> {
    let label = read_label(&settings.directory)?;
    let identity = match identity::find(log).await? {
        Some(identity) => identity,
        // They would be taken for damaged and rebuilt, from a log that has none of their rows.
        None if has_shards(&settings.directory) => {
            return Err(log.damage().into_iter().fold(foreign_shards(settings), Error::with_detail));
        }
        None => {
            if let Some(Label { cluster, .. }) = &label {
                let refusal =
                    Error::new(sqlstate::DATA_CORRUPTED, "the log holds no cluster, but this directory had one")
                        .with_detail(log.damage().unwrap_or_else(|| format!("All of cluster {cluster} is lost.")));
                loss::require_acceptance(settings, cluster, refusal, "begins a new, empty cluster")?;
                log.forget_damage()?;
            }
            identity::create(log, settings).await?
        }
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
    Ok((identity, directory))
}

/// False for a place in a directory that this node cannot see: one on another host, or one that is gone.
pub fn is_within_reach(place: &Place) -> bool {
    match place {
        Place::Local { directory, path } => {
            matches!(read_label(path), Ok(Some(label)) if label.directory == *directory)
        }
        Place::External { .. } => true,
    }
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
