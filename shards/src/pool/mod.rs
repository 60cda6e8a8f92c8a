//! A node's connections to one shard's server: a pool for each role, and two for its own work.
//!
//! The server's `max_connections` is shared with other nodes and with whoever else connects, so the node asks the server
//! what is free before it connects, and again while anyone waits for that. It always leaves some for its own work.

mod backends;
mod controls;
mod room;

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use deadpool::managed::{Manager, Metrics, Pool, PoolError, QueueMode};
use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use self::backends::Backends;
pub use self::backends::Borrowed;
pub use self::controls::Control;
use self::controls::Controls;
pub use self::room::Need;
use self::room::Room;
use crate::control::{self, Commits};
use crate::login::Keyring;
use crate::{Endpoint, Handle};

const CONTROL_POOL_SIZE: usize = 16;
/// The room bounds a role's pool. This is as much as `limits.pool_size` can be.
const ROLE_POOL_SIZE: usize = 10_000;
/// So many may be told of the same free connection.
const CONNECTING_AT_ONCE: usize = 3;
const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// How often the server is asked what is free, while anyone waits for that.
const SURVEY_PERIOD: Duration = Duration::from_millis(100);
/// For how long a node does not take back the connections that it has given to another.
const YIELD_TIME: Duration = Duration::from_secs(1);

/// How many more connections clients may have. The nodes' own have a fifth of them, and 40 at most, or what they use.
const FREE: &str = "\
    select (most - reserved - count(*) - greatest(3, least(most / 5, 40) \
        - count(*) filter (where application_name = 'kintsugi control')))::int8 \
    from pg_stat_get_activity(null), lateral (select current_setting('max_connections')::int, \
        current_setting('superuser_reserved_connections')::int \
        + coalesce(current_setting('reserved_connections', true)::int, 0)) settings (most, reserved) \
    where backend_type = 'client backend' group by most, reserved";

/// What a shard's pools need of the other nodes.
pub trait Neighbours: Send + Sync {
    /// Says whether a new backend, given its process id, may be lent to clients.
    fn approve(&self, pid: i32) -> BoxFuture<'static, Result<()>>;
    /// Has them [share](crate::Shard::share) the server with this node, which has so many backends there.
    fn ask_for_share(&self, backends: usize);
}

/// The backends of all roles' pools, and the statements that are waiting for one.
#[derive(Default)]
pub struct PoolUse {
    pub busy: usize,
    pub idle: usize,
    pub waiting: usize,
}

/// What says whether a connection is still of use.
struct Shared {
    /// With when it was set. Connections from before then may lead to another server.
    endpoint: Mutex<(Endpoint, Instant)>,
    /// Backends from before then may have missed a change of roles.
    renewed: Mutex<Instant>,
}

impl Shared {
    fn endpoint(&self) -> Endpoint {
        self.endpoint.lock().0.clone()
    }

    fn is_current(&self, connection: &Metrics) -> bool {
        connection.created > self.endpoint.lock().1
    }
}

pub(crate) struct Pools {
    shared: Arc<Shared>,
    neighbours: Box<dyn Neighbours>,
    room: Arc<Room>,
    roles: DashMap<Arc<str>, Pool<Backends>>,
    controls: [Pool<Controls>; 2],
    handles: DashMap<i32, Weak<Handle>>,
    connecting: Semaphore,
    next_survey: Mutex<Instant>,
    yields_until: Mutex<Instant>,
}

impl Pools {
    pub fn new(endpoint: Endpoint, per_role: usize, neighbours: Box<dyn Neighbours>) -> Arc<Self> {
        let now = Instant::now();
        let shared = Arc::new(Shared { endpoint: Mutex::new((endpoint, now)), renewed: Mutex::new(now) });
        let controls = [Commits::AwaitLog, Commits::Local]
            .map(|commits| pool(Controls { shared: shared.clone(), commits }, CONTROL_POOL_SIZE));
        Arc::new(Self {
            shared,
            neighbours,
            room: Room::new(per_role),
            roles: DashMap::new(),
            controls,
            handles: DashMap::new(),
            connecting: Semaphore::new(CONNECTING_AT_ONCE),
            next_survey: Mutex::new(now),
            yields_until: Mutex::new(now),
        })
    }

    pub fn endpoint(&self) -> Endpoint {
        self.shared.endpoint()
    }

    pub fn relocate(&self, endpoint: Endpoint) {
        *self.shared.endpoint.lock() = (endpoint, Instant::now());
    }

    pub fn renew_backends(&self) {
        *self.shared.renewed.lock() = Instant::now();
    }

    pub fn handle(&self, pid: i32) -> Option<Arc<Handle>> {
        self.handles.get(&pid)?.upgrade()
    }

    pub fn disconnect_clients(&self) {
        self.handles.iter().filter_map(|handle| handle.upgrade()).for_each(|handle| handle.disconnect(false));
    }

    pub fn usage(&self) -> PoolUse {
        let none = PoolUse { waiting: self.room.waiting(), ..PoolUse::default() };
        self.roles.iter().map(|pool| pool.status()).fold(none, |sum, status| PoolUse {
            busy: sum.busy + status.size - status.available,
            idle: sum.idle + status.available,
            ..sum
        })
    }

    /// Whether more than half of what clients may have is in use.
    pub fn is_short(&self, per_role: usize) -> bool {
        self.usage().busy * 2 > per_role.min(self.room.capacity())
    }

    pub async fn control(&self, commits: Commits) -> Result<Control> {
        let pool = &self.controls[commits as usize];
        loop {
            match pool.get().await.map_err(pool_error) {
                // Those that it has will come free.
                Err(error) if error.code() == sqlstate::TOO_MANY_CONNECTIONS && pool.status().size > 0 => {
                    self.close_idle_backends(1);
                    tokio::time::sleep(SURVEY_PERIOD / 10).await;
                }
                got => return got,
            }
        }
    }

    /// Fails with `53300` if the server has turned out to have no room. `is_queued` hears whether it waits for a seat.
    pub async fn lend(
        self: &Arc<Self>,
        role: &str,
        keyring: &Arc<Keyring>,
        need: Need,
        is_queued: impl Fn(bool),
    ) -> Result<Borrowed> {
        let pool = self.pool_of(role, keyring);
        let mut seat = self.room.ask(&pool.manager().role, need);
        if seat.is_queued() {
            is_queued(true);
            tokio::select! {
                biased;
                () = seat.turn() => is_queued(false),
                error = Box::pin(self.keep_surveying()) => return Err(error),
            }
        }
        let got = pool.get().await.map_err(pool_error);
        if got.as_ref().is_err_and(|error| error.code() != sqlstate::TOO_MANY_CONNECTIONS) {
            self.roles.remove_if(role, |_, pool| pool.status().size == 0 && pool.status().waiting == 0);
        }
        got.map(|object| Borrowed::new(object, seat))
    }

    pub async fn connect_apart(self: &Arc<Self>, keyring: &Arc<Keyring>) -> Result<crate::Backend> {
        self.pool_of(self.endpoint().user(), keyring).manager().connect().await
    }

    /// Whether the role has a backend, which will come free.
    pub fn has_backend_of(&self, role: &str) -> bool {
        self.roles.get(role).is_some_and(|pool| pool.status().size > 0)
    }

    /// Closes the connections that have not been used for a while.
    pub fn close_unused(&self) {
        self.roles.iter().for_each(|pool| drop(pool.retain(|_, metrics| metrics.last_used() < IDLE_LIMIT)));
        self.controls.iter().for_each(|pool| drop(pool.retain(|_, metrics| metrics.last_used() < IDLE_LIMIT)));
    }

    pub fn close_idle(&self) {
        self.close_idle_backends(usize::MAX);
        self.controls.iter().for_each(|pool| drop(pool.retain(|_, _| false)));
    }

    /// Closes up to `most`, and says how many.
    fn close_idle_backends(&self, most: usize) -> usize {
        let mut closed = 0;
        for pool in &self.roles {
            pool.retain(|_, _| {
                let is_kept = closed == most;
                closed += usize::from(!is_kept);
                is_kept
            });
        }
        closed
    }

    /// Makes room for a node that is short of it, and has so many backends.
    pub fn share(&self, theirs: usize) {
        self.close_idle_backends(usize::MAX);
        let ours = self.usage().busy;
        if ours > theirs + 1 {
            *self.yields_until.lock() = Instant::now() + YIELD_TIME;
            self.room.set_capacity(self.room.capacity().min(ours.midpoint(theirs)));
        }
    }

    /// Returns when the server can take another backend, which must be made before the permit is dropped.
    async fn make_room(&self) -> Result<SemaphorePermit<'_>> {
        let turn = self.connecting.acquire().await.expect("it is never closed");
        if self.survey().await? > 0 || self.close_idle_backends(1) > 0 {
            return Ok(turn);
        }
        Err(Error::new(sqlstate::TOO_MANY_CONNECTIONS, "the server has no connection to spare"))
    }

    /// Sets the room's capacity by what the server has free, and gives that number.
    async fn survey(&self) -> Result<isize> {
        let rows = self.control(Commits::Local).await?.query_typed(FREE, &[]).await.map_err(control::error)?;
        let free = rows.first().map_or(0, |row| row.get::<_, i64>(0)) as isize;
        let PoolUse { busy, idle, .. } = self.usage();
        let is_yielding = Instant::now() < *self.yields_until.lock();
        let most = if is_yielding { self.room.capacity() } else { usize::MAX };
        self.room.set_capacity((busy + idle).saturating_add_signed(free).min(most));
        Ok(free)
    }

    async fn keep_surveying(&self) -> Error {
        loop {
            tokio::time::sleep(SURVEY_PERIOD).await;
            if !self.room.is_crowded() || !self.take_turn_to_survey() {
                continue;
            }
            if let Err(error) = self.survey().await {
                return error;
            }
            if self.room.is_crowded() {
                self.neighbours.ask_for_share(self.usage().busy);
            }
        }
    }

    fn take_turn_to_survey(&self) -> bool {
        let (mut next, now) = (self.next_survey.lock(), Instant::now());
        let is_due = now >= *next;
        if is_due {
            *next = now + SURVEY_PERIOD;
        }
        is_due
    }

    fn pool_of(self: &Arc<Self>, role: &str, keyring: &Arc<Keyring>) -> Pool<Backends> {
        if let Some(pool) = self.roles.get(role) {
            return pool.clone();
        }
        let role: Arc<str> = role.into();
        let backends = Backends {
            pools: Arc::downgrade(self),
            shared: self.shared.clone(),
            role: role.clone(),
            keyring: keyring.clone(),
        };
        self.roles.entry(role).or_insert_with(|| pool(backends, ROLE_POOL_SIZE)).clone()
    }
}

fn pool<M: Manager>(manager: M, size: usize) -> Pool<M> {
    // The backend used last has the warmest caches.
    let builder = Pool::builder(manager).max_size(size).queue_mode(QueueMode::Lifo);
    builder.build().expect("a pool with no timeouts needs no runtime")
}

fn pool_error(error: PoolError<Error>) -> Error {
    match error {
        PoolError::Backend(error) => error,
        other => Error::internal(other.to_string()),
    }
}
