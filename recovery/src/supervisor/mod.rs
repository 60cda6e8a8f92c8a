//! Keeps one shard serving, with no operator: starts it, adopts it, restarts it or rebuilds it.
//!
//! Whatever went wrong, the way back is the same. Seal the log. Find a server that matches it, or replay one. Ship
//! until every commit on that server is in the log, because after a restart PostgreSQL shows those that are not.
//! Settle the transactions in doubt. Only then serve.

mod decoding;
mod server;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_shards::local::{LocalServer, Stop};
use kintsugi_shards::{Commits, Member, Service, Shard, control, schema};
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::history::{self, Chain, Lease};
use crate::retry::Backoff;
use crate::shipping::{Shipper, Stopped, Stream};
use crate::{Cluster, failpoint, resolver};

const HEALTH_CHECK: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// After this many attempts in a row, those who wait for the shard get its error. The attempts go on.
const ATTEMPTS_BEFORE_REPORT: u32 = 6;

/// How far a shard is on its way to serving.
#[derive(Clone, Default)]
pub enum Phase {
    #[default]
    Down,
    Rebuilding,
    /// Its server has exactly the committed transactions of the sealed log, and takes no writes.
    Replayed,
    /// Its server has nothing visible that the log lacks.
    Shipping(Stream),
}

#[derive(Clone, Default)]
pub struct Status {
    pub phase: Phase,
    /// Attempts that have failed since it last served.
    pub failures: u32,
    pub last_error: Option<Error>,
    pub rebuilds: u32,
}

/// This node as the owner of one shard.
pub struct Owner {
    pub shard: Arc<Shard>,
    pub chain: Chain,
    server: LocalServer,
    status: watch::Sender<Status>,
    /// Held from reading the topology to having told the server its role in it.
    role: Mutex<()>,
    stopping: CancellationToken,
    stopped: CancellationToken,
}

/// What one attempt learns for the next.
#[derive(Default)]
struct Memory {
    lease: Option<Lease>,
    has_diverged: bool,
    failed_starts: u32,
    /// The server's sequences may be behind values that have been given out.
    sequences_in_doubt: bool,
    has_served: bool,
}

impl Owner {
    pub fn new(settings: &Settings, member: &Member, chain: Chain, stopping: CancellationToken) -> Result<Self> {
        let server = LocalServer::new(&settings.directory, &member.name)?;
        Ok(Self {
            shard: Shard::new(member.id, &member.name, server.endpoint(), &settings.limits),
            chain,
            server,
            status: watch::Sender::default(),
            role: Mutex::default(),
            stopping,
            stopped: CancellationToken::new(),
        })
    }

    pub fn watch(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    pub fn status(&self) -> Status {
        self.status.borrow().clone()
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
        let is_known =
            |status: &Status| self.shard.service() == Service::Serving || status.failures >= ATTEMPTS_BEFORE_REPORT;
        let known = async { status.wait_for(is_known).await.map(|status| status.clone()) };
        match self.stopping.run_until_cancelled(known).await {
            Some(Ok(Status { last_error: Some(error), failures: ATTEMPTS_BEFORE_REPORT.., .. })) => {
                let message = format!("shard \"{}\" cannot serve: {}", self.shard.name, error.message());
                Err(error.with(b'M', message))
            }
            _ => self.stream(),
        }
    }

    /// Tells a serving shard of a new topology. One that does not answer stops serving until it has been told.
    pub async fn update_role(&self, cluster: &Cluster) {
        let _role = self.role.lock().await;
        if self.shard.service() == Service::Serving
            && let Err(error) = self.assume_role(cluster, false).await
        {
            tracing::warn!(shard = self.shard.name, %error, "could not tell a shard its role");
            self.shard.set_service(Service::Down);
        }
    }

    /// Stops the shard for good, and deletes its data.
    pub async fn retire(&self) -> Result<()> {
        self.stopping.cancel();
        self.stopped.cancelled().await;
        self.shard.set_service(Service::Retired);
        self.server.wipe().await
    }

    /// Runs until the shard retires or the node stops.
    pub async fn supervise(self: Arc<Self>, cluster: Arc<Cluster>) {
        let _stopped = self.stopped.clone().drop_guard();
        let mut memory = Memory { sequences_in_doubt: true, ..Memory::default() };
        self.stopping.run_until_cancelled(self.keep_serving(&cluster, &mut memory)).await;
        self.go_down();
        // The next node takes a clean shutdown to mean that the sequences are exact.
        let how = if memory.sequences_in_doubt { Stop::Immediate } else { Stop::Fast };
        if let Err(error) = self.server.stop(how).await {
            tracing::warn!(shard = self.shard.name, %error, "could not stop a shard");
        }
    }

    async fn keep_serving(&self, cluster: &Cluster, memory: &mut Memory) {
        let mut backoff = Backoff::up_to(LONGEST_PAUSE);
        loop {
            let Err(stopped) = self.attempt(cluster, memory).await;
            if self.shard.service() == Service::Serving {
                backoff = Backoff::up_to(LONGEST_PAUSE);
            }
            self.go_down();
            memory.sequences_in_doubt = true;
            match stopped {
                Stopped::Diverged => memory.has_diverged = true,
                Stopped::Failed(error) if error == history::lease_lost() => return cluster.halt(error),
                Stopped::Failed(error) => {
                    tracing::warn!(shard = self.shard.name, %error, "a shard is down");
                    self.status.send_modify(|status| {
                        status.failures += 1;
                        status.last_error = Some(error);
                    });
                }
            }
            backoff.pause().await;
        }
    }

    fn go_down(&self) {
        self.shard.set_service(Service::Down);
        self.enter(Phase::Down);
        metrics::gauge!("kintsugi_shard_serving", "shard" => self.shard.name.clone()).set(0);
    }

    fn enter(&self, phase: Phase) {
        self.status.send_modify(|status| status.phase = phase);
    }

    async fn attempt(&self, cluster: &Cluster, memory: &mut Memory) -> Result<Infallible, Stopped> {
        let lease = match &memory.lease {
            Some(lease) => lease.clone(),
            None => memory.lease.insert(self.chain.take_lease(cluster.node.occupant.node).await?).clone(),
        };
        let (writer, confirmed) = self.provide_server(cluster, &lease, memory).await?;
        let (shipper, stream) = Shipper::connect(&self.shard, confirmed, &writer).await?;
        let serve = async {
            if !memory.sequences_in_doubt {
                self.outdate_copies().await?;
            }
            stream.barrier().await?;
            self.enter(Phase::Shipping(stream.clone()));
            failpoint::reach("shard-caught-up").await;
            resolver::settle_prepared(cluster, &self.shard, resolver::Among::All).await?;
            self.begin_serving(cluster, memory).await?;
            Ok(resolver::patrol(cluster, &self.shard).await)
        };
        tokio::select! {
            stopped = shipper.run(writer) => stopped,
            failed = serve => failed,
            never = decoding::keep_unblocked(cluster, &stream) => Ok(never),
            error = self.watch_health(cluster, &stream) => Err(error.into()),
        }
    }

    /// Logs a commit that does nothing. Sequences advance with no trace in the log, so a copy of the cleanly stopped
    /// directory could otherwise pass for the server later, and give their values out again.
    async fn outdate_copies(&self) -> Result<()> {
        let client = self.shard.control(Commits::Local).await?;
        client.batch_execute("select kintsugi.order_replay('unmute')").await.map_err(control::error)
    }

    async fn begin_serving(&self, cluster: &Cluster, memory: &mut Memory) -> Result<()> {
        let _role = self.role.lock().await;
        self.assume_role(cluster, memory.sequences_in_doubt).await?;
        (memory.sequences_in_doubt, memory.has_served) = (false, true);
        self.shard.set_service(Service::Serving);
        self.status.send_modify(|status| status.failures = 0);
        metrics::gauge!("kintsugi_shard_serving", "shard" => self.shard.name.clone()).set(1);
        tracing::info!(shard = self.shard.name, "a shard is serving");
        Ok(())
    }

    async fn assume_role(&self, cluster: &Cluster, restore_sequences: bool) -> Result<()> {
        let (topology, id) = (cluster.traffic().topology(), self.shard.id);
        let client = self.shard.control(Commits::Local).await?;
        schema::set_ownership(&client, &topology.owned_by(id)).await?;
        schema::set_sequence_role(&client, id, topology.home == id).await?;
        if restore_sequences && topology.home == id {
            schema::restore_sequences(&client).await?;
        }
        Ok(())
    }

    /// Sees what the shipper cannot while it waits for the log, or while a server outlives its directory.
    async fn watch_health(&self, cluster: &Cluster, stream: &Stream) -> Error {
        let mut service = self.shard.watch_service();
        loop {
            let changed = tokio::time::timeout(HEALTH_CHECK, service.changed()).await.is_ok();
            if changed && self.shard.service() != Service::Serving {
                return Error::new(sqlstate::CONNECTION_FAILURE, "the server missed a change of the topology");
            }
            if !(self.server.exists() && self.server.is_running()) {
                return Error::new(sqlstate::CONNECTION_FAILURE, "the server or its directory is gone");
            }
            let timeout = cluster.settings().limits.commit_timeout;
            if stream.progress().appending_since.is_some_and(|since| since.elapsed() >= timeout)
                && let Err(error) = self.abandon_commits().await
            {
                tracing::warn!(shard = self.shard.name, %error, "could not list the commits that wait for the log");
            }
        }
    }

    async fn abandon_commits(&self) -> Result<()> {
        let sql = "select pid from pg_stat_activity where wait_event = 'SyncRep'";
        let waiting = self.shard.control(Commits::Local).await?.query_typed(sql, &[]).await.map_err(control::error)?;
        waiting.iter().for_each(|row| self.shard.abandon(row.get(0)));
        Ok(())
    }
}
