//! One shard as the node uses it: whether it serves, and the way to its connections.
//!
//! Clients get a backend only while the shard serves. Control connections work whenever its server is up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures::FutureExt;
use kintsugi_conf::{Error, Limits, Result, sqlstate};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_postgres::Row;

use crate::control::{self, Commits, Parameters};
use crate::login::Keyring;
use crate::pool::{Borrowed, Control, Need, Neighbours, PoolUse, Pools};
use crate::{Endpoint, ShardId};

const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// A restart usually takes less. Work that can do without a shard waits for it no longer.
const OUT_AFTER: Duration = Duration::from_secs(2);
/// Where a server refuses a role for the role's own limit of connections, or the database's.
const LIMIT_ROUTINES: [&str; 2] = ["InitializeSessionUserId", "CheckMyDatabase"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Starting, catching up or being rebuilt. Statements wait.
    Down,
    Serving,
    Retired,
}

/// Why a client does not have its backend yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    Down,
    Pool,
    Connecting,
}

pub struct Shard {
    pub id: ShardId,
    pub name: String,
    limits: Limits,
    is_paused: AtomicBool,
    /// The system identifier and the database of the server that it last served from.
    server: Mutex<Option<(i64, u32)>>,
    /// Names that server's present run, as the log does.
    run: AtomicU64,
    service: watch::Sender<Service>,
    served_until: Mutex<Instant>,
    pools: Arc<Pools>,
}

impl Shard {
    /// It starts out down.
    pub fn new(id: ShardId, name: &str, endpoint: Endpoint, limits: &Limits, others: Box<dyn Neighbours>) -> Arc<Self> {
        Arc::new(Self {
            id,
            name: name.to_owned(),
            limits: limits.clone(),
            is_paused: AtomicBool::new(false),
            server: Mutex::default(),
            run: AtomicU64::new(0),
            service: watch::Sender::new(Service::Down),
            served_until: Mutex::new(Instant::now()),
            pools: Pools::new(endpoint, limits.pool_size, others),
        })
    }

    pub fn endpoint(&self) -> Endpoint {
        self.pools.endpoint()
    }

    /// Points a shard that is down at its server. No earlier connection is used again.
    pub fn relocate(&self, endpoint: Endpoint) {
        self.pools.relocate(endpoint);
    }

    /// Says which server a shard that is down is about to serve from. Backends on any other are cut off.
    pub fn identify(&self, server: (i64, u32), run: u64) {
        if self.server.lock().replace(server) != Some(server) {
            self.pools.disconnect_clients();
        }
        // Last, so that whoever reads the new run can no longer reach another server.
        self.run.store(run, Ordering::SeqCst);
    }

    pub fn run(&self) -> u64 {
        self.run.load(Ordering::SeqCst)
    }

    /// Makes clients wait for backends until the service next changes, but leaves them those that they have.
    pub fn stop_lending(&self) {
        self.is_paused.store(true, Ordering::SeqCst);
    }

    pub fn service(&self) -> Service {
        *self.service.borrow()
    }

    pub fn is_serving(&self) -> bool {
        self.service() == Service::Serving
    }

    /// Whether it has not served for a while.
    pub fn is_out(&self) -> bool {
        !self.is_serving() && self.served_until.lock().elapsed() >= OUT_AFTER
    }

    pub fn watch_service(&self) -> watch::Receiver<Service> {
        self.service.subscribe()
    }

    /// Anything but `Serving` also cuts off every client's backend and forgets the idle control connections.
    pub fn set_service(&self, service: Service) {
        self.change_service(service);
        if service != Service::Serving {
            self.pools.disconnect_clients();
        }
    }

    /// Takes it down, but leaves idle sessions the backends that they keep, which the next leader may spare.
    pub fn park(&self) {
        self.change_service(Service::Down);
    }

    fn change_service(&self, service: Service) {
        if self.is_serving() {
            *self.served_until.lock() = Instant::now();
        }
        self.service.send_replace(service);
        self.is_paused.store(false, Ordering::SeqCst);
        if service != Service::Serving {
            self.pools.close_idle();
        }
    }

    /// Drops `work` if the shard is down or goes down, since a server that has fallen silent never answers it.
    pub async fn unless_down<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut service = self.service.subscribe();
        let down = || Error::new(sqlstate::CONNECTION_FAILURE, format!("shard \"{}\" is down", self.name));
        if *service.borrow_and_update() != Service::Serving {
            return Err(down());
        }
        tokio::select! {
            biased;
            done = work => done,
            _ = service.changed() => Err(down()),
        }
    }

    /// Stops waiting for a backend whose commit the log has not taken in time. Its client gets `08007`. The
    /// server goes on waiting, so the commit stays invisible until it is logged.
    pub fn abandon(&self, pid: i32) {
        if let Some(handle) = self.pools.handle(pid) {
            handle.abandon();
        }
    }

    /// How many backends clients are using.
    pub fn borrowed(&self) -> usize {
        self.pool_use().busy
    }

    pub fn pool_use(&self) -> PoolUse {
        self.pools.usage()
    }

    /// Whether so many backends are in use that none should be kept without need.
    pub fn is_short_of_backends(&self) -> bool {
        self.pools.is_short(self.limits.pool_size)
    }

    /// Closes the connections that have not been used for a while.
    pub fn close_unused(&self) {
        self.pools.close_unused();
    }

    /// Makes room on the server for a node that is short of it, and has so many backends there.
    pub fn share(&self, theirs: usize) {
        self.pools.share(theirs);
    }

    /// A pooled superuser connection. Leave its settings alone and no transaction open; for more than that,
    /// use [`control::connect`].
    pub async fn control(&self, commits: Commits) -> Result<Control> {
        self.pools.control(commits).await
    }

    /// One statement on such a connection.
    pub async fn query(&self, commits: Commits, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.control(commits).await?.query_typed(sql, parameters).await.map_err(control::error)
    }

    /// A backend that is logged in as `role`. It waits for the shard to serve, and may be dropped meanwhile.
    pub async fn borrow(
        &self,
        role: &str,
        keyring: &Arc<Keyring>,
        need: Need,
        delayed: impl Fn(Delay),
    ) -> Result<Borrowed> {
        let mut attempt = std::pin::pin!(self.borrow_patiently(role, keyring, need, delayed));
        if let Some(result) = attempt.as_mut().now_or_never() {
            return result;
        }
        tokio::time::timeout(self.limits.shard_wait, attempt).await.unwrap_or_else(|_| Err(self.waited_in_vain()))
    }

    /// A superuser's backend that is in no pool, and is otherwise treated as one that a client keeps.
    pub async fn connect_apart(&self, keyring: &Arc<Keyring>) -> Result<crate::Backend> {
        self.unless_down(Box::pin(self.pools.connect_apart(keyring))).await
    }

    /// Waits out a restart or a rebuild.
    pub async fn wait_until_serving(&self) -> Result<()> {
        let mut service = self.service.subscribe();
        let up = tokio::time::timeout(self.limits.shard_wait, service.wait_for(|service| *service != Service::Down));
        up.await.map(drop).map_err(|_| self.waited_in_vain())
    }

    fn waited_in_vain(&self) -> Error {
        let (name, seconds) = (&self.name, self.limits.shard_wait.as_secs());
        if self.service() != Service::Serving {
            return Error::new(
                sqlstate::CANNOT_CONNECT_NOW,
                format!("shard \"{name}\" is not serving after {seconds} s"),
            )
            .with_hint("kintsugi.shards and the node's log say why. The wait is limits.shard_wait_seconds.");
        }
        Error::new(sqlstate::TOO_MANY_CONNECTIONS, format!("shard \"{name}\" has no free backend after {seconds} s"))
            .with_hint(format!(
                "End open transactions, or raise limits.pool_size from {}, or the server's max_connections.",
                self.limits.pool_size
            ))
    }

    async fn borrow_patiently(
        &self,
        role: &str,
        keyring: &Arc<Keyring>,
        need: Need,
        delayed: impl Fn(Delay),
    ) -> Result<Borrowed> {
        loop {
            match self.service() {
                Service::Serving if self.is_paused.load(Ordering::SeqCst) => {
                    delayed(Delay::Down);
                    tokio::time::sleep(RECONNECT_PAUSE).await;
                    continue;
                }
                Service::Serving => {}
                Service::Down => {
                    delayed(Delay::Down);
                    drop(self.service.subscribe().wait_for(|service| *service != Service::Down).await);
                    delayed(Delay::Connecting);
                    continue;
                }
                Service::Retired => {
                    return Err(Error::new(
                        sqlstate::SERIALIZATION_FAILURE,
                        format!("shard \"{}\" has retired", self.name),
                    ));
                }
            }
            let is_queued = |is_queued| delayed(if is_queued { Delay::Pool } else { Delay::Connecting });
            let mut lend = std::pin::pin!(self.pools.lend(role, keyring, need, is_queued));
            let lent = match lend.as_mut().now_or_never() {
                Some(lent) => lent,
                None => self.unless_down(lend).await,
            };
            let delay = match lent {
                // Checked again, as a new connection may have reached a server that is still catching up.
                Ok(borrowed) if self.is_serving() => return Ok(borrowed),
                Ok(mut borrowed) => {
                    borrowed.discard();
                    continue;
                }
                Err(error) if matches!(&error.code()[..2], "08" | "57") => Delay::Down,
                Err(error) if self.will_have_room(role, &error) => Delay::Pool,
                Err(error) => return Err(error.with_severity("ERROR")),
            };
            delayed(delay);
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    }

    /// Whether the refusal of a new connection ends when other clients are done.
    fn will_have_room(&self, role: &str, refusal: &Error) -> bool {
        let is_own_limit = refusal.field(b'R').is_some_and(|routine| LIMIT_ROUTINES.contains(&routine));
        refusal.code() == sqlstate::TOO_MANY_CONNECTIONS && (!is_own_limit || self.pools.has_backend_of(role))
    }

    /// Lends no backend that exists now again, so that new ones take up what has changed about roles.
    pub fn renew_backends(&self) {
        self.pools.renew_backends();
    }
}
