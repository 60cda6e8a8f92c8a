//! Keeps one shard serving, with no operator: starts it, adopts it, restarts it, or replaces its server.
//!
//! Whatever went wrong, the way back is the same. Seal the log. Find a server that matches it, or replay one. Ship
//! until every commit on that server is in the log, because after a restart PostgreSQL shows those that are not.
//! Settle the transactions in doubt. Only then serve, and let another node have the lease if it asks.
//!
//! All that trusts the log, which is therefore put to an [`audit`] before a node's first term.
//!
//! Only the leader has supervisors. They are told of the topology, and never change it.

mod all;
mod audit;
mod decoding;
mod health;
mod mending;
mod role;
mod server;
mod serving;
mod standby;
mod status;
mod watermark;
mod witness;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{Chain, Lease, Timeline};
use kintsugi_log::places::Place;
use kintsugi_log::shipping::{Run, Stream};
use kintsugi_recovery::replica::Replica;
use kintsugi_recovery::server::{Server, inspect};
use kintsugi_shards::local::Stop;
use kintsugi_shards::{Service, Shard};
use tokio::sync::{Mutex, Notify, watch};
use tokio_util::sync::CancellationToken;

pub use self::all::Supervision;
pub use self::status::{Phase, Standby, Status};
use self::witness::Witness;
use crate::leader::Leader;
use crate::messages::ShardState;

const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// The leader's charge of one shard. The leader is also its shipper, unless it has handed the lease on.
pub struct Supervisor {
    leader: Arc<Leader>,
    pub shard: Arc<Shard>,
    pub chain: Chain,
    /// It holds for the whole term.
    lease: OnceLock<Lease>,
    /// So does this, which a topology's hand-over must not have to ask the log for.
    timeline: OnceLock<Timeline>,
    lag_bytes: AtomicU64,
    /// By slot: the audit has started a server that had been shut down cleanly.
    was_clean: [AtomicBool; 2],
    /// The audit has found no sound image.
    needs_image: AtomicBool,
    /// By slot, as last read from the log.
    servers: parking_lot::Mutex<[Option<(Place, Server)>; 2]>,
    standby: Mutex<Option<Replica>>,
    standby_placed: Notify,
    witness: Witness,
    status: watch::Sender<Status>,
    /// Held from reading the topology to having told the server its role in it.
    role: Mutex<()>,
    stopping: CancellationToken,
    /// Set unless the supervisor runs: whether the server's sequences were exact when it stopped.
    stopped: watch::Sender<Option<bool>>,
}

/// What one attempt learns for the next.
#[derive(Default)]
struct Memory {
    /// Why the server must be replaced.
    objection: Option<&'static str>,
    failed_decodings: u32,
    failed_starts: u32,
    failed_replays: u32,
    away_since: Option<Instant>,
    /// The server's sequences may be behind values that have been given out.
    sequences_in_doubt: bool,
    has_served: bool,
    /// Until when a follower that has not heard of its going down may still read from the server.
    read_until: Option<Instant>,
}

impl Supervisor {
    fn new(leader: Arc<Leader>, shard: Arc<Shard>) -> Self {
        let (chain, stopping) = (leader.node.chain(shard.id), leader.ending.child_token());
        let (lease, lag_bytes, servers, standby, standby_placed, witness, status, role) = Default::default();
        Self {
            leader,
            shard,
            chain,
            lease,
            lag_bytes,
            servers,
            standby,
            standby_placed,
            witness,
            status,
            role,
            stopping,
            timeline: OnceLock::new(),
            was_clean: Default::default(),
            needs_image: AtomicBool::default(),
            stopped: watch::Sender::new(Some(false)),
        }
    }

    pub fn watch(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// What the other nodes need to know.
    pub fn state(&self) -> ShardState {
        let Status { primary, shipped_from, starts, .. } = self.status();
        let serves_at = primary.zip(shipped_from).map(|((place, _), (server, _))| (place, server));
        let is_serving = self.shard.service() == Service::Serving;
        ShardState {
            shard: self.shard.id,
            starts,
            run: Run(self.shard.run()),
            serves_at: serves_at.filter(|_| is_serving),
        }
    }

    /// The WAL that is not logged yet, and for how long commits have been waiting for the log, while it is shipped.
    pub fn lag(&self) -> Option<(u64, Duration)> {
        let waited = self.stream().ok()?.progress().appending_since.map(|since| since.elapsed());
        Some((self.lag_bytes.load(Ordering::Relaxed), waited.unwrap_or_default()))
    }

    /// Its stream, if it is shipping now.
    pub fn stream(&self) -> Result<Stream> {
        match &self.status.borrow().phase {
            Phase::Shipping(stream) => Ok(stream.clone()),
            _ => Err(Error::new(sqlstate::CONNECTION_FAILURE, format!("shard \"{}\" is down", self.shard.name))),
        }
    }

    /// Waits until the shard serves, or has failed to for a while.
    pub async fn serving(&self) -> Result<Stream> {
        let mut status = self.watch();
        let is_known = |status: &Status| self.shard.service() == Service::Serving || status.is_failing();
        let known = async { status.wait_for(is_known).await.map(|status| status.clone()) };
        match self.stopping.run_until_cancelled(known).await {
            Some(Ok(ref status @ Status { last_error: Some(ref error), .. })) if status.is_failing() => {
                let message = format!("shard \"{}\" cannot serve: {}", self.shard.name, error.message());
                Err(error.clone().with(b'M', message))
            }
            _ => self.stream(),
        }
    }

    /// Whether it has failed for a while, and has not served once in this term.
    pub fn has_given_up(&self) -> bool {
        let status = self.status.borrow();
        status.starts == 0 && status.is_failing()
    }

    /// Stops the shard for good. Local servers are deleted; an external one only loses its slot, which would keep
    /// its WAL forever.
    pub async fn retire(&self) -> Result<()> {
        let stream = self.stream();
        self.stop().await;
        self.shard.set_service(Service::Retired);
        for server in self.known_servers() {
            match (server, &stream) {
                (Server::Local(local), _) => local.wipe().await?,
                (Server::External(endpoint), Ok(_)) => {
                    if let Err(error) = inspect::drop_slot(&endpoint).await {
                        tracing::warn!(shard = self.shard.name, %error, "could not drop a retired shard's slot");
                    }
                }
                (Server::External(_), Err(_)) => {}
            }
        }
        Ok(())
    }

    /// Stops the shard's local servers, for the last node that leaves.
    pub async fn stop_servers(&self) {
        // The next node takes a clean shutdown to mean that the sequences are exact.
        let how = if self.stop().await { Stop::Fast } else { Stop::Immediate };
        for server in self.known_servers().iter().filter_map(Server::local) {
            if let Err(error) = server.stop(how).await {
                tracing::warn!(shard = self.shard.name, %error, "could not stop a shard");
            }
        }
    }

    fn known_servers(&self) -> Vec<Server> {
        self.servers.lock().iter().flatten().map(|(_, server)| server.clone()).collect()
    }

    async fn stop(&self) -> bool {
        self.stopping.cancel();
        self.stopped.subscribe().wait_for(Option::is_some).await.is_ok_and(|exact| *exact == Some(true))
    }

    fn enter(&self, phase: Phase) {
        self.status.send_modify(|status| status.phase = phase);
    }
}
