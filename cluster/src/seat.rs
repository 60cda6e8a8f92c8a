//! The seat: which node leads. Its occupant renews it every second, and any node may take one that stays as it is.
//!
//! The seat only keeps nodes from disturbing each other. Safety does not rest on it, or on any clock: that is the
//! job of the leases, and of the eviction of an earlier leader's connections from the shards.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use kintsugi_conf::{Error, Result};
use kintsugi_log::history::{self, NodeId, Term};
use kintsugi_log::registers::{self, Stored};
use kintsugi_log::store::LogStore;
use kintsugi_shards::ShardId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use uuid::Uuid;

use crate::node::Node;

const KIND: &str = "cluster";
const KEY: &str = "seat";
const RENEWAL: Duration = Duration::from_secs(1);
/// How long a seat must stay as it is before it is taken.
const SILENCE: Duration = Duration::from_millis(3500);
/// The same, while its occupant still answers other nodes and so may only be waiting for the log to come back.
const SILENCE_IN_COMPANY: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Serialize, Deserialize)]
pub struct Occupant {
    pub node: NodeId,
    pub term: Term,
    /// Where other nodes reach it. It has none on a log that no other node can open.
    pub address: Option<SocketAddr>,
    directory: Uuid,
    has_left: bool,
    /// What the next leader should spare. In the log, only a seat that has been left has any.
    #[serde(default, rename = "bequest")]
    pub kept_backends: Vec<KeptBackend>,
}

/// A backend of a node that had no transaction open when the leader left, and so will not use it until it has joined
/// the next one. A session may be keeping it for its temporary tables, locks or LISTEN.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeptBackend {
    pub node: NodeId,
    pub shard: ShardId,
    pub pid: i32,
    pub start: SystemTime,
}

pub type Seat = Stored<Occupant>;

pub async fn read(log: &dyn LogStore) -> Result<Option<Seat>> {
    registers::get(log, KIND, KEY).await
}

/// Fails if the seat is older than a version that the log has acknowledged.
async fn read_after(log: &dyn LogStore, version: u64) -> Result<Option<Seat>> {
    let seat = read(log).await?;
    if seat.as_ref().map_or(0, |seat| seat.version) < version { Err(history::went_back()) } else { Ok(seat) }
}

/// The lock on a node's directory shows that an occupant from the same one is dead, or is that node itself.
pub fn is_free(seat: &Seat, node: &Node) -> bool {
    seat.value.has_left || seat.value.directory == node.directory || seat.value.address.is_none()
}

/// `None` if the seat is no longer as it was `seen`. The result has the backends that the last occupant listed.
pub async fn take(log: &dyn LogStore, node: &Node, seen: Option<&Seat>) -> Result<Option<Seat>> {
    let expected = seen.map(|seat| seat.version);
    let term = Term(expected.unwrap_or(0) + 1);
    let (address, directory) = (node.address, node.directory);
    let mut value = Occupant { node: node.id, term, address, directory, has_left: false, kept_backends: Vec::new() };
    let version = registers::swap(log, KIND, KEY, expected, &value).await?;
    value.kept_backends = seen.map(|seat| seat.value.kept_backends.clone()).unwrap_or_default();
    Ok(version.map(|version| Stored { version, value }))
}

/// Returns only once the seat is lost.
pub async fn keep(log: &dyn LogStore, Stored { mut version, mut value }: Seat) -> Error {
    value.kept_backends.clear();
    loop {
        tokio::time::sleep(RENEWAL).await;
        match registers::swap(log, KIND, KEY, Some(version), &value).await {
            Ok(Some(renewed)) => version = renewed,
            Ok(None) => return read_after(log, version).await.err().unwrap_or_else(history::lease_lost),
            Err(error) => return error,
        }
    }
}

/// Spares the next leader its wait.
pub async fn leave(log: &dyn LogStore, term: Term, kept_backends: &[KeptBackend]) -> Result<()> {
    while let Some(Stored { version, value }) = read(log).await?.filter(|seat| seat.value.term == term) {
        let left = Occupant { has_left: true, kept_backends: kept_backends.to_vec(), ..value };
        if registers::swap(log, KIND, KEY, Some(version), &left).await?.is_some() {
            break;
        }
    }
    Ok(())
}

/// Waits until a term is over. Returns the seat if its occupant has fallen silent, and `None` if it has left or has
/// been replaced.
pub async fn outwait(log: &dyn LogStore, mut seat: Seat, answers: impl Fn() -> bool) -> Result<Option<Seat>> {
    let mut since = Instant::now();
    loop {
        let asked = Instant::now();
        tokio::time::sleep(POLL).await;
        // The version that was seen last may have been that of a write in flight.
        let now = read_after(log, seat.version - 1).await?;
        let Some(now) = now.filter(|now| now.value.term == seat.value.term && !now.value.has_left) else {
            return Ok(None);
        };
        // Time in which this node could not reach the log, or did not run, says nothing of the occupant.
        if now.version != seat.version || asked.elapsed() > RENEWAL * 2 {
            (seat, since) = (now, Instant::now());
        } else if since.elapsed() >= if answers() { SILENCE_IN_COMPANY } else { SILENCE } {
            return Ok(Some(seat));
        }
    }
}
