//! What other tasks can see of a session and do to it: list it, cancel it, or end its deadlock.

mod interrupt;
mod waiting;

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use kintsugi_cluster::Busy;
use kintsugi_conf::TableUse;
use kintsugi_shards::{Handle, ShardId, Topology};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::Notify;
use uuid::Uuid;

pub use self::interrupt::{Interrupt, Timer, deadlock};
pub use self::waiting::Reason;

/// A request that has taken this long may be in a deadlock.
pub const LONG_REQUEST: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Running,
    /// Since then a shard has had a statement that it commits by itself.
    SelfCommitting(Instant),
    Preparing,
    Committing,
    /// Committed on the decider; the other shards are being told.
    Decided,
}

impl Phase {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running | Self::SelfCommitting(_) => "running",
            Self::Preparing => "preparing",
            Self::Committing => "committing",
            Self::Decided => "decided",
        }
    }
}

pub struct Activity {
    /// The process id that the client was given, and the key that cancels it.
    pub id: i32,
    pub secret: i32,
    pub role: String,
    /// A second descriptor of the client's socket.
    socket: OwnedFd,
    state: Mutex<State>,
    interrupted: Notify,
    in_the_way: Notify,
}

#[derive(Clone, Default)]
pub struct State {
    pub backends: Vec<(ShardId, Arc<Handle>)>,
    /// When the request that is running began; `None` while the session waits for its client.
    pub busy_since: Option<Instant>,
    pub began: Option<SystemTime>,
    pub phase: Phase,
    pub waiting: Option<Reason>,
    /// The backend that it keeps between transactions, which may have advisory locks.
    kept_backend: Option<(ShardId, i32)>,
    interrupt: Option<Interrupt>,
    can_give_way: bool,
    /// Those of the latest statement that had to wait for its admission.
    wanted_tables: Vec<u32>,
    /// Those for which the nodes keep other transactions waiting until this one ends.
    kept_tables: Vec<u32>,
    /// Counts those that were timed.
    statements: u64,
}

impl Activity {
    pub fn new(id: i32, role: &str, socket: OwnedFd) -> Self {
        let (state, interrupted, in_the_way) = Default::default();
        Self { id, secret: rand::random(), role: role.to_owned(), socket, state, interrupted, in_the_way }
    }

    /// Whether the client has closed its connection, even if what it sent before is unread.
    pub fn has_hung_up(&self) -> bool {
        let mut watched = [PollFd::new(self.socket.as_fd(), PollFlags::from_bits_retain(nix::libc::POLLRDHUP))];
        poll(&mut watched, PollTimeout::ZERO) == Ok(1)
    }

    pub fn state(&self) -> State {
        self.state.lock().clone()
    }

    /// Its row of `kintsugi.transactions`, if it has a transaction on any shard or is waiting.
    pub fn transaction_row(&self, topology: &Topology) -> Option<Value> {
        let state = self.state();
        let waiting_since = || state.waiting.and(state.busy_since).map(|since| SystemTime::now() - since.elapsed());
        let began = state.began.or_else(waiting_since)?.duration_since(UNIX_EPOCH).ok()?.as_secs_f64();
        let members = state.backends.iter().filter_map(|(shard, _)| topology.member(*shard));
        let shards: Vec<&str> = members.map(|member| member.name.as_str()).collect();
        let phase = if state.busy_since.is_some() { state.phase.name() } else { "idle" };
        Some(json!({
            "session": self.id, "role": self.role, "began": began, "phase": phase, "shards": shards,
            "waiting_for": state.waiting.map(Reason::name),
        }))
    }

    pub fn is_busy_for(&self, time: Duration) -> bool {
        self.state.lock().busy_since.is_some_and(|since| since.elapsed() >= time)
    }

    /// Its backends, if it is in a long request. `node` is its node's id.
    pub fn busy_backends(&self, node: Uuid) -> Vec<Busy> {
        /// One reading of both clocks, so that an instant always gives the same time.
        static ORIGIN: LazyLock<(Instant, SystemTime)> = LazyLock::new(|| (Instant::now(), SystemTime::now()));
        let state = self.state.lock();
        let Some(since) = state.busy_since.filter(|since| since.elapsed() >= LONG_REQUEST) else { return Vec::new() };
        let since = ORIGIN.1 + since.saturating_duration_since(ORIGIN.0) - ORIGIN.0.saturating_duration_since(since);
        let since_micros = since.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
        let awaits_pool = if let Some(Reason::Pool(shard)) = state.waiting { Some(shard) } else { None };
        let (session, can_give_way) = ((node, self.id), state.can_give_way);
        let awaits_tables = if state.waiting == Some(Reason::SchemaChange) { &state.wanted_tables[..] } else { &[] };
        let busy = |shard, pid| {
            let (awaits_tables, keeps_tables) = (awaits_tables.to_vec(), state.kept_tables.clone());
            Busy { session, since_micros, shard, pid, can_give_way, awaits_pool, awaits_tables, keeps_tables }
        };
        let joined = state.backends.iter().map(|(shard, handle)| (*shard, handle.pid));
        BTreeSet::from_iter(joined.chain(state.kept_backend)).into_iter().map(|(shard, pid)| busy(shard, pid)).collect()
    }

    pub fn set_busy(&self, busy: bool) {
        let mut state = self.state.lock();
        state.busy_since = busy.then(Instant::now);
        state.interrupt = None;
    }

    pub fn set_wanted_tables(&self, tables: &[TableUse]) {
        self.state.lock().wanted_tables = tables.iter().map(|used| used.table).collect();
    }

    pub fn set_kept_tables(&self, tables: Vec<u32>) {
        self.state.lock().kept_tables = tables;
    }

    pub fn set_kept_backend(&self, backend: Option<(ShardId, i32)>) {
        self.state.lock().kept_backend = backend;
    }

    pub fn set_phase(&self, phase: Phase) {
        self.state.lock().phase = phase;
    }

    pub fn add_backend(&self, shard: ShardId, handle: &Arc<Handle>) {
        let mut state = self.state.lock();
        state.began.get_or_insert_with(SystemTime::now);
        state.backends.push((shard, handle.clone()));
    }

    /// Must come before the backend returns to its pool.
    pub fn remove_backend(&self, shard: ShardId) {
        let mut state = self.state.lock();
        state.backends.retain(|(known, _)| *known != shard);
        if state.backends.is_empty() {
            state.began = None;
        }
    }

    /// Must come before the backends return to their pools: a cancel either marks them first or misses them.
    pub fn end_transaction(&self) {
        let mut state = self.state.lock();
        state.backends.clear();
        state.kept_tables.clear();
        state.began = None;
        // An interrupt that came during the commit was not meant for what follows.
        if matches!(std::mem::take(&mut state.phase), Phase::Preparing | Phase::Committing | Phase::Decided) {
            state.interrupt = None;
        }
    }
}
