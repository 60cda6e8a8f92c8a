//! One shard as the node uses it: whether it serves, and its pools of connections.
//!
//! Clients get a backend only while the shard serves. Control connections work whenever its server is up.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use futures::FutureExt;
use futures::future::BoxFuture;
use kintsugi_conf::{Error, Limits, Result, sqlstate};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_postgres::Row;

use crate::backend::Backend;
use crate::control::{self, Commits, Parameters};
use crate::login::Keyring;
use crate::{Endpoint, Handle, ShardId};

const CONTROL_POOL_SIZE: usize = 16;
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Starting, catching up or being rebuilt. Statements wait.
    Down,
    Serving,
    Retired,
}

/// Says whether a new backend, given its process id, may be lent to clients.
pub type Approver = Box<dyn Fn(i32) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// How the shard's server is reached.
struct Access {
    /// With when it was set. Connections from before then may lead to another server.
    endpoint: Mutex<(Endpoint, Instant)>,
    approver: Approver,
}

impl Access {
    fn endpoint(&self) -> Endpoint {
        self.endpoint.lock().0.clone()
    }

    fn is_current(&self, connection: &Metrics) -> bool {
        connection.created > self.endpoint.lock().1
    }
}

/// The backends of all roles' pools, and the statements that are waiting for one.
#[derive(Default)]
pub struct PoolUse {
    pub busy: usize,
    pub idle: usize,
    pub waiting: usize,
}

pub struct Shard {
    pub id: ShardId,
    pub name: String,
    access: Arc<Access>,
    limits: Limits,
    is_paused: AtomicBool,
    /// The system identifier and the database of the server that it last served from.
    server: Mutex<Option<(i64, u32)>>,
    /// Names that server's present run, as the log does.
    run: AtomicU64,
    service: watch::Sender<Service>,
    pools: DashMap<String, Pool<Backends>>,
    controls: [Pool<Controls>; 2],
    handles: Arc<DashMap<i32, Weak<Handle>>>,
    renewed: Arc<Mutex<Instant>>,
}

impl Shard {
    /// It starts out down.
    pub fn new(id: ShardId, name: &str, endpoint: Endpoint, limits: &Limits, approver: Approver) -> Arc<Self> {
        let access = Arc::new(Access { endpoint: Mutex::new((endpoint, Instant::now())), approver });
        let controls = [Commits::AwaitLog, Commits::Local]
            .map(|commits| pool(Controls { access: access.clone(), commits }, CONTROL_POOL_SIZE));
        Arc::new(Self {
            id,
            name: name.to_owned(),
            access,
            limits: limits.clone(),
            is_paused: AtomicBool::new(false),
            server: Mutex::default(),
            run: AtomicU64::new(0),
            service: watch::Sender::new(Service::Down),
            pools: DashMap::new(),
            controls,
            handles: Arc::default(),
            renewed: Arc::new(Mutex::new(Instant::now())),
        })
    }

    pub fn endpoint(&self) -> Endpoint {
        self.access.endpoint()
    }

    /// Points a shard that is down at its server. No earlier connection is used again.
    pub fn relocate(&self, endpoint: Endpoint) {
        *self.access.endpoint.lock() = (endpoint, Instant::now());
    }

    /// Says which server a shard that is down is about to serve from. Backends on any other are cut off.
    pub fn identify(&self, server: (i64, u32), run: u64) {
        if self.server.lock().replace(server) != Some(server) {
            self.disconnect_clients();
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

    pub fn watch_service(&self) -> watch::Receiver<Service> {
        self.service.subscribe()
    }

    /// Anything but `Serving` also cuts off every client's backend and forgets the idle control connections.
    pub fn set_service(&self, service: Service) {
        self.change_service(service);
        if service != Service::Serving {
            self.disconnect_clients();
        }
    }

    /// Takes it down, but leaves idle sessions the backends that they keep, which the next leader may spare.
    pub fn park(&self) {
        self.change_service(Service::Down);
    }

    fn change_service(&self, service: Service) {
        self.service.send_replace(service);
        self.is_paused.store(false, Ordering::SeqCst);
        if service != Service::Serving {
            self.pools.iter().for_each(|pool| drop(pool.retain(|_, _| false)));
            self.controls.iter().for_each(|pool| drop(pool.retain(|_, _| false)));
        }
    }

    fn disconnect_clients(&self) {
        self.handles.iter().filter_map(|handle| handle.upgrade()).for_each(|handle| handle.disconnect(false));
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
        if let Some(handle) = self.handles.get(&pid).and_then(|handle| handle.upgrade()) {
            handle.disconnect(true);
        }
    }

    /// How many backends clients are using.
    pub fn borrowed(&self) -> usize {
        self.pool_use().busy
    }

    pub fn pool_use(&self) -> PoolUse {
        self.pools.iter().map(|pool| pool.status()).fold(PoolUse::default(), |sum, status| PoolUse {
            busy: sum.busy + status.size - status.available,
            idle: sum.idle + status.available,
            waiting: sum.waiting + status.waiting,
        })
    }

    /// A pooled superuser connection. Leave its settings alone and no transaction open; for more than that,
    /// use [`control::connect`].
    pub async fn control(&self, commits: Commits) -> Result<Control> {
        self.controls[commits as usize].get().await.map_err(pool_error)
    }

    /// One statement on such a connection.
    pub async fn query(&self, commits: Commits, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.control(commits).await?.query_typed(sql, parameters).await.map_err(control::error)
    }

    /// A backend that is logged in as `role`. It waits for the shard to serve, and may be dropped meanwhile.
    pub async fn borrow(&self, role: &str, keyring: &Arc<Keyring>) -> Result<Borrowed> {
        let mut attempt = std::pin::pin!(self.borrow_patiently(role, keyring));
        if let Some(result) = attempt.as_mut().now_or_never() {
            return result;
        }
        tokio::time::timeout(self.limits.shard_wait, attempt).await.unwrap_or_else(|_| Err(self.waited_in_vain()))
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
            .with_hint(format!("End open transactions, or raise limits.pool_size from {}.", self.limits.pool_size))
    }

    async fn borrow_patiently(&self, role: &str, keyring: &Arc<Keyring>) -> Result<Borrowed> {
        loop {
            match self.service() {
                Service::Serving if self.is_paused.load(Ordering::SeqCst) => {
                    tokio::time::sleep(RECONNECT_PAUSE).await;
                    continue;
                }
                Service::Serving => {}
                Service::Down => drop(self.service.subscribe().wait_for(|service| *service != Service::Down).await),
                Service::Retired => {
                    return Err(Error::new(
                        sqlstate::SERIALIZATION_FAILURE,
                        format!("shard \"{}\" has retired", self.name),
                    ));
                }
            }
            let pool = self.pool_of(role, keyring);
            let mut get = std::pin::pin!(pool.get().map(|got| got.map_err(pool_error)));
            let got = match get.as_mut().now_or_never() {
                Some(got) => got,
                None => self.unless_down(get).await,
            };
            match got {
                // Checked again, as a new connection may have reached a server that is still catching up.
                Ok(object) if self.service() == Service::Serving => return Ok(Borrowed(Some(object))),
                Ok(object) => drop(Object::take(object)),
                Err(error) if matches!(&error.code()[..2], "08" | "57") => tokio::time::sleep(RECONNECT_PAUSE).await,
                Err(error) => {
                    self.pools.remove_if(role, |_, pool| pool.status().size == 0);
                    return Err(error.with_severity("ERROR"));
                }
            }
        }
    }

    /// Lends no backend that exists now again, so that new ones take up what has changed about roles.
    pub fn renew_backends(&self) {
        *self.renewed.lock() = Instant::now();
    }

    fn pool_of(&self, role: &str, keyring: &Arc<Keyring>) -> Pool<Backends> {
        if let Some(pool) = self.pools.get(role) {
            return pool.clone();
        }
        let backends = Backends {
            access: self.access.clone(),
            role: role.to_owned(),
            keyring: keyring.clone(),
            handles: self.handles.clone(),
            renewed: self.renewed.clone(),
        };
        self.pools.entry(role.to_owned()).or_insert_with(|| pool(backends, self.limits.pool_size)).clone()
    }
}

fn pool<M: Manager>(manager: M, size: usize) -> Pool<M> {
    // The backend used last has the warmest caches.
    let builder = Pool::builder(manager).max_size(size).queue_mode(deadpool::managed::QueueMode::Lifo);
    builder.build().expect("a pool with no timeouts needs no runtime")
}

fn pool_error(error: PoolError<Error>) -> Error {
    match error {
        PoolError::Backend(error) => error,
        other => Error::internal(other.to_string()),
    }
}

/// A client's backend. It returns to its pool only if it is idle and whole; else it is closed.
pub struct Borrowed(Option<Object<Backends>>);

impl Deref for Borrowed {
    type Target = Backend;

    fn deref(&self) -> &Backend {
        self.0.as_ref().expect("taken only on drop")
    }
}

impl DerefMut for Borrowed {
    fn deref_mut(&mut self) -> &mut Backend {
        self.0.as_mut().expect("taken only on drop")
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        match self.0.take() {
            Some(mut object) if object.is_reusable() => object.notifications.clear(),
            Some(object) => Object::take(object).discard(),
            None => {}
        }
    }
}

struct Backends {
    access: Arc<Access>,
    role: String,
    keyring: Arc<Keyring>,
    handles: Arc<DashMap<i32, Weak<Handle>>>,
    renewed: Arc<Mutex<Instant>>,
}

impl Backends {
    async fn connect(&self) -> Result<Backend> {
        let fixed = [
            ("synchronous_commit", "on"),
            ("client_encoding", "UTF8"),
            ("idle_session_timeout", "0"),
            ("kintsugi.is_client", "on"),
        ];
        let keys = self.keyring.get(&self.role).map(|keys| keys.clone());
        let backend = Backend::connect_with(&self.access.endpoint(), &self.role, keys, &fixed).await?;
        self.handles.retain(|_, handle| handle.strong_count() > 0);
        self.handles.insert(backend.handle().pid, Arc::downgrade(backend.handle()));
        (self.access.approver)(backend.handle().pid).await?;
        Ok(backend)
    }
}

/// A backend and the work of connecting are boxed, or every statement would copy their bytes several times over.
impl Manager for Backends {
    type Type = Box<Backend>;
    type Error = Error;

    async fn create(&self) -> Result<Self::Type> {
        Box::pin(self.connect()).await.map(Box::new)
    }

    async fn recycle(&self, backend: &mut Self::Type, metrics: &Metrics) -> RecycleResult<Error> {
        let is_current = metrics.created > *self.renewed.lock() && self.access.is_current(metrics);
        if is_current && backend.is_quiet() { Ok(()) } else { Err(RecycleError::message("closed")) }
    }
}

pub type Control = Object<Controls>;

pub struct Controls {
    access: Arc<Access>,
    commits: Commits,
}

impl Manager for Controls {
    type Type = tokio_postgres::Client;
    type Error = Error;

    async fn create(&self) -> Result<Self::Type> {
        Box::pin(control::connect(&self.access.endpoint(), self.commits)).await
    }

    async fn recycle(&self, client: &mut Self::Type, metrics: &Metrics) -> RecycleResult<Error> {
        if client.is_closed() || !self.access.is_current(metrics) {
            Err(RecycleError::message("closed"))
        } else {
            Ok(())
        }
    }
}
