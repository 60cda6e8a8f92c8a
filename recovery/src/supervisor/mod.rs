//! Keeps one shard serving, with no operator: starts it, adopts it, restarts it, or replaces its server.
//!
//! Whatever went wrong, the way back is the same. Seal the log. Find a server that matches it, or replay one. Ship
//! until every commit on that server is in the log, because after a restart PostgreSQL shows those that are not.
//! Settle the transactions in doubt. Only then serve, and let another node have the lease if it asks.

mod decoding;
mod filling;
mod inspect;
mod place;
mod replica;
mod server;
mod standby;
mod witness;

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::local::Stop;
use kintsugi_shards::{Commits, Service, Shard, control, schema};
use tokio::sync::{Mutex, Notify, watch};
use tokio_util::sync::CancellationToken;

use self::place::Server;
pub use self::place::{Place, Places};
use self::replica::Replica;
use self::server::Provided;
pub use self::standby::Standby;
use self::witness::Witness;
use crate::history::{self, Chain, Lease, ServerId, Slot};
use crate::leader::Leader;
use crate::ownership::{self, Grant, Rotation, Supervised};
use crate::peers::{Order, ShardState};
use crate::retry::Backoff;
use crate::roles::Role;
use crate::shipping::{Shipper, Stopped, Stream};
use crate::{failpoint, resolver};

const HEALTH_CHECK: Duration = Duration::from_millis(200);
/// An external server that answers nothing for this long is taken for down.
const ANSWER_WAIT: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// After this many attempts in a row, those who wait for the shard get its error. The attempts go on.
const ATTEMPTS_BEFORE_REPORT: u32 = 8;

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
    pub primary: Option<(Place, Slot)>,
    /// The primary, and the process id and start of the leader's backend there, as of the last stream.
    pub shipped_from: Option<(ServerId, (i32, SystemTime))>,
    pub standby: Standby,
    /// Attempts that have failed since it last served.
    pub failures: u32,
    pub last_error: Option<Error>,
    pub rebuilds: u32,
    /// How often it has begun to serve.
    pub starts: u32,
}

impl Status {
    /// Whether waiting for it is no longer worth while. A server that is set up wrongly does not mend by itself.
    pub fn is_failing(&self) -> bool {
        let is_refused = self.starts == 0 && self.last_error.as_ref().is_some_and(is_refusal);
        self.failures >= ATTEMPTS_BEFORE_REPORT || is_refused
    }
}

/// For a short call, which an external server that has fallen silent would never answer.
async fn unless_silent<T>(server: &Server, call: impl Future<Output = Result<T>>) -> Result<T> {
    if server.local().is_some() {
        return call.await;
    }
    tokio::time::timeout(ANSWER_WAIT, call).await.unwrap_or_else(|_| Err(silent()))
}

pub fn silent() -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "the server does not answer")
}

/// Wrong settings, a database that is not empty, or a login that was turned down.
fn is_refusal(error: &Error) -> bool {
    error.code() == sqlstate::CONFIG_FILE_ERROR || error.code().starts_with("28")
}

/// The leader's charge of one shard. It is also the shard's owner, unless it has handed the lease to another node.
pub struct Owner {
    pub shard: Arc<Shard>,
    pub chain: Chain,
    /// It holds for the whole term.
    lease: OnceLock<Lease>,
    lag_bytes: AtomicU64,
    /// By slot, as last read from the log.
    servers: parking_lot::Mutex<[Option<(Place, Server)>; 2]>,
    standby: Mutex<Option<Replica>>,
    standby_placed: Notify,
    witness: Witness,
    status: watch::Sender<Status>,
    /// Held from reading the topology to having told the server its role in it.
    role: Mutex<()>,
    stopping: CancellationToken,
    /// Set when the supervisor has stopped: whether the server's sequences were exact then.
    stopped: watch::Sender<Option<bool>>,
}

/// What one attempt learns for the next.
#[derive(Default)]
struct Memory {
    has_diverged: bool,
    failed_starts: u32,
    failed_replays: u32,
    away_since: Option<Instant>,
    /// The server's sequences may be behind values that have been given out.
    sequences_in_doubt: bool,
    has_served: bool,
    /// Until when a follower that has not heard of its going down may still read from the server.
    read_until: Option<Instant>,
}

impl Owner {
    pub fn new(shard: Arc<Shard>, chain: Chain, stopping: CancellationToken) -> Self {
        let (lease, lag_bytes, servers, standby, standby_placed, witness, status, role, stopped) = Default::default();
        Self {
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
            stopped,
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
        ShardState { shard: self.shard.id, starts, serves_at: serves_at.filter(|_| is_serving) }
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

    /// Tells a serving shard of a new topology. One that does not answer stops serving until it has been told.
    pub async fn update_role(&self, leader: &Leader) {
        let _role = self.role.lock().await;
        if self.shard.service() == Service::Serving
            && let Err(error) = self.assume_role(leader, false).await
        {
            tracing::warn!(shard = self.shard.name, %error, "could not tell a shard its role");
            self.shard.set_service(Service::Down);
        }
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

    /// Runs until the shard retires or the leader's term ends.
    pub async fn supervise(self: Arc<Self>, leader: Arc<Leader>) {
        let mut memory = Memory { sequences_in_doubt: true, ..Memory::default() };
        tokio::select! {
            biased;
            () = self.stopping.cancelled() => {}
            () = self.keep_serving(&leader, &mut memory) => {}
            _ = self.keep_standby(&leader) => {}
            _ = self.keep_witness(&leader) => {}
        }
        self.go_down(&leader);
        self.standby.lock().await.take();
        self.stopped.send_replace(Some(!memory.sequences_in_doubt));
    }

    async fn keep_serving(&self, leader: &Arc<Leader>, memory: &mut Memory) {
        let mut backoff = Backoff::up_to(LONGEST_PAUSE);
        loop {
            let Err(stopped) = self.attempt(leader, memory).await;
            if leader.ending.is_cancelled() {
                // That is what ended the attempt, and nothing is wrong with the server.
                return;
            }
            if self.shard.service() == Service::Serving {
                backoff = Backoff::up_to(LONGEST_PAUSE);
            }
            self.go_down(leader);
            memory.read_until = memory.read_until.or(leader.mandate.shared_until());
            memory.sequences_in_doubt = true;
            match stopped {
                Stopped::Diverged => memory.has_diverged = true,
                Stopped::Failed(error) if error == history::lease_lost() => return leader.resign(&error),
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

    fn go_down(&self, leader: &Leader) {
        self.shard.set_service(Service::Down);
        self.enter(Phase::Down);
        // At the end of a term the links close instead, which leaves idle sessions their backends.
        if !leader.ending.is_cancelled() {
            leader.hub.announce(self);
        }
        metrics::gauge!("kintsugi_shard_serving", "shard" => self.shard.name.clone()).set(0);
    }

    fn enter(&self, phase: Phase) {
        self.status.send_modify(|status| status.phase = phase);
    }

    async fn attempt(&self, leader: &Arc<Leader>, memory: &mut Memory) -> Result<Infallible, Stopped> {
        // Each time, as the last attempt may have handed it to another node.
        let lease = &self.chain.take_lease(leader.node.id, leader.term).await?;
        self.lease.get_or_init(|| lease.for_term(leader.term));
        let Provided { server, sentinel, writer, confirmed } = self.provide_server(leader, lease, memory).await?;
        let (place, slot) = self.status().primary.ok_or_else(|| Error::internal("the shard's server has no place"))?;
        let connect = async {
            let (id, backend) = (inspect::server_id(&sentinel, slot).await?, inspect::own_backend(&sentinel).await?);
            Ok::<_, Error>((id, backend, Shipper::connect(self.shard.endpoint(), confirmed, &writer).await?))
        };
        let (id, backend, shipper) = unless_silent(&server, connect).await?;
        self.shard.identify((id.system, id.database));
        self.status.send_modify(|status| status.shipped_from = Some((id, backend)));

        let grant = Grant { owner: leader.node.id, lease: lease.version(), server: id, sentinel: backend };
        let (progress, watcher) = watch::channel(*shipper.watch().borrow());
        let (stream, role) = (Stream::new(self.shard.clone(), sentinel, watcher), Role::Leading(leader.clone()));
        let bid = (grant, ownership::priority(leader, &self.shard, &place));
        let rotation = Rotation::begin(&leader.auction, (self.shard.id, &self.chain), leader.term, bid, progress);
        let supervised = Supervised { cluster: leader, role: &role, stream: &stream };
        let shipping = ownership::ship(&role, self.shard.id, grant.lease, shipper, writer);
        let serve = async {
            if !memory.sequences_in_doubt {
                self.outdate_copies().await?;
            }
            stream.barrier().await?;
            self.enter(Phase::Shipping(stream.clone()));
            failpoint::reach("shard-caught-up").await;
            resolver::settle_prepared(&**leader, &stream, |_| true).await?;
            schema::upgrade(&*self.shard.control(Commits::Local).await?, leader.node.identity.partitions).await?;
            self.begin_serving(leader, memory).await?;
            Ok(resolver::patrol(&**leader, &stream).await)
        };
        tokio::select! {
            stopped = Box::pin(rotation.run(&supervised, shipping)) => Err(stopped),
            failed = serve => failed,
            never = decoding::keep_unblocked(leader, &stream) => Ok(never),
            never = self.time_out_commits(leader, &stream) => Ok(never),
            error = self.watch_health(&server, &stream) => Err(error.into()),
        }
    }

    /// Logs a commit that does nothing. Sequences advance with no trace in the log, so a copy of the cleanly stopped
    /// directory could otherwise pass for the server later, and give their values out again.
    async fn outdate_copies(&self) -> Result<()> {
        let client = self.shard.control(Commits::Local).await?;
        client.batch_execute("select kintsugi.order_replay('unmute')").await.map_err(control::error)
    }

    async fn begin_serving(&self, leader: &Leader, memory: &mut Memory) -> Result<()> {
        let _role = self.role.lock().await;
        self.assume_role(leader, memory.sequences_in_doubt).await?;
        (memory.sequences_in_doubt, memory.has_served, memory.read_until) = (false, true, None);
        self.shard.set_service(Service::Serving);
        self.status.send_modify(|status| (status.failures, status.starts) = (0, status.starts + 1));
        leader.hub.announce(self);
        metrics::gauge!("kintsugi_shard_serving", "shard" => self.shard.name.clone()).set(1);
        tracing::info!(shard = self.shard.name, "a shard is serving");
        Ok(())
    }

    async fn assume_role(&self, leader: &Leader, restore_sequences: bool) -> Result<()> {
        let stream = self.stream()?;
        stream.unless_ended(self.tell_role(leader, &stream, restore_sequences)).await
    }

    async fn tell_role(&self, leader: &Leader, stream: &Stream, restore_sequences: bool) -> Result<()> {
        let (topology, id) = (leader.traffic().topology(), self.shard.id);
        let client = self.shard.control(Commits::Local).await?;
        stream.ping().await?;
        schema::set_ownership(&client, &topology.owned_by(id)).await?;
        schema::set_sequence_role(&client, id, topology.home == id).await?;
        if restore_sequences && topology.home == id {
            schema::restore_sequences(&client).await?;
        }
        Ok(())
    }

    /// Sees what the shipper cannot: while it waits for the log, when a server outlives its directory, or when a host
    /// falls silent.
    async fn watch_health(&self, server: &Server, stream: &Stream) -> Error {
        let down = |why: &str| Error::new(sqlstate::CONNECTION_FAILURE, why);
        let mut service = self.shard.watch_service();
        let lag = metrics::gauge!("kintsugi_log_lag_bytes", "shard" => self.shard.name.clone());
        loop {
            let changed = tokio::time::timeout(HEALTH_CHECK, service.changed()).await.is_ok();
            if changed && self.shard.service() != Service::Serving {
                return down("the server missed a change of the topology");
            }
            if server.local().is_some_and(|local| !(local.exists() && local.is_running())) {
                return down("the server or its directory is gone");
            }
            match tokio::time::timeout(ANSWER_WAIT, stream.lag_bytes()).await {
                Ok(Ok(bytes)) => {
                    self.lag_bytes.store(bytes, Ordering::Relaxed);
                    lag.set(bytes as f64);
                }
                Ok(Err(error)) => return error,
                Err(_) if server.local().is_none() => return silent(),
                Err(_) => {}
            }
        }
    }

    /// Gives `08007` to the clients whose commits wait, once the log has been away for too long.
    async fn time_out_commits(&self, leader: &Leader, stream: &Stream) -> Infallible {
        let abandon = async || -> Result<()> {
            let sql = "select pid from pg_stat_activity where wait_event = 'SyncRep'";
            let waiting = self.shard.control(Commits::Local).await?.query_typed(sql, &[]).await;
            let pids = waiting.map_err(control::error)?.iter().map(|row| row.get(0)).collect();
            leader.everywhere(Order::Abandon(self.shard.id, pids)).await;
            Ok(())
        };
        loop {
            tokio::time::sleep(HEALTH_CHECK).await;
            let timeout = leader.settings().limits.commit_timeout;
            if stream.progress().appending_since.is_some_and(|since| since.elapsed() >= timeout)
                && let Err(error) = abandon().await
            {
                tracing::warn!(shard = self.shard.name, %error, "could not list the commits that wait for the log");
            }
        }
    }
}
