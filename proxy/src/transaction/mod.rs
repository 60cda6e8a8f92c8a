//! A session's work on the shards: the backends that it has borrowed, and the transaction that joins them.
//!
//! A shard joins at its first statement, with the BEGIN and savepoints that it missed. Outside a block no
//! BEGIN is sent, and one statement on one backend commits by itself. Backends and claims are given up only
//! by `commit` or `rollback`, neither of which may be dropped.

mod attempt;
mod block;
mod catalog;
mod commit;
mod duty;
mod errand;
mod kept;
mod listening;
pub mod privileged;
mod proof;
mod queues;
mod serializable;
pub mod settings;
mod snapshot;
mod waits;

use std::sync::Arc;

use kintsugi_cluster::Held;
use kintsugi_conf::{Error, Result, TableUse, sqlstate};
use kintsugi_planner::{Modes, Touched};
use kintsugi_shards::{Backend, Borrowed, Claim, Need, Pass, ShardId, Topology, wire::Frame};

pub use self::block::Block;
use self::block::Savepoint;
pub use self::commit::CHECK_DEFERRED;
pub use self::duty::{Duties, Duty, Turn};
pub use self::kept::Keeping;
use self::listening::Listening;
pub use self::proof::Wrote;
pub use self::queues::Queue;
use self::settings::Settings;
pub use self::snapshot::GATE_PATIENCE;
pub use self::waits::have_users_ended;
use crate::activity::{Activity, Timer};
use crate::catalogs::OwnSchema;
use crate::node::Node;
use crate::telemetry::Way;

pub struct Transaction {
    node: Arc<Node>,
    pub activity: Arc<Activity>,
    pub pass: Pass,
    pub settings: Settings,
    /// Notices that came with the commit.
    pub notices: Vec<Frame>,
    /// For the statement in progress, if it has WHERE CURRENT OF.
    pub cursor_row: Option<CursorPlace>,
    topology: Arc<Topology>,
    participants: Vec<Participant>,
    /// The home backend between transactions, while it has state of this session's.
    kept: Option<(ShardId, Borrowed)>,
    keeping: Keeping,
    /// The home shard when the keeping began.
    kept_on: ShardId,
    listening: Listening,
    /// Counts the backends whose `currval`s were this session's.
    sequence_epoch: u32,
    portals_named: u64,
    costliest: Way,
    state: State,
}

struct Participant {
    shard: ShardId,
    backend: Borrowed,
    /// That of its server, once the backend was ours and before anything was sent.
    run: u64,
    begun: bool,
    wrote: bool,
    /// Its settings were changed inside the transaction, so a rollback may undo them.
    settings_unsure: bool,
    /// In a SERIALIZABLE transaction: a version of the topology from before its snapshot.
    begun_under: Option<u64>,
}

/// Where the row that a cursor is on can be changed.
pub struct CursorPlace {
    pub shard: ShardId,
    /// The cursor's name there.
    pub portal: String,
    /// That of the topology under which it was declared.
    pub version: u64,
}

/// What ends with the transaction.
#[derive(Default)]
struct State {
    block: Block,
    failed: bool,
    modes: Modes,
    savepoints: Vec<Savepoint>,
    /// What a shard that joins now must run after BEGIN.
    script: Vec<String>,
    /// The topology of the one snapshot of a REPEATABLE READ or SERIALIZABLE transaction.
    snapshot: Option<Arc<Topology>>,
    /// The shards that were out when that snapshot was taken.
    missed: Vec<ShardId>,
    /// The only shards that the snapshot is for, if the node has opened the transaction for one query.
    snapshot_scope: Option<Vec<ShardId>>,
    /// The only shard that a SERIALIZABLE transaction may use.
    serial_shard: Option<ShardId>,
    /// The catalog with this transaction's own changes.
    schema: Option<OwnSchema>,
    /// By all those changes, even if a rollback to a savepoint has undone them.
    touched: Touched,
    queues: Vec<Queue>,
    /// The tables that no other transaction may begin to use, whatever locks they have.
    fenced: Vec<u32>,
    /// While a schema change commits, the other nodes admit no statement.
    stop_elsewhere: Option<Held>,
    duties: Duties,
    /// It may have emptied or rewritten a table, which readers with older snapshots must hear of.
    may_rewrite: bool,
    pinned: bool,
    may_hold_cursor: bool,
    /// A user's code may have written on any of its shards.
    has_run_code: bool,
    /// The shard whose `now()` is the transaction's, and that time once it has been asked for.
    clock: Option<(ShardId, Option<String>)>,
}

impl Transaction {
    pub fn new(node: Arc<Node>, activity: Arc<Activity>, settings: Settings) -> Self {
        let traffic = node.cluster.traffic();
        let traffic_home = traffic.topology().home;
        Self {
            pass: traffic.pass(),
            topology: traffic.topology(),
            node,
            activity,
            settings,
            notices: Vec::new(),
            cursor_row: None,
            participants: Vec::new(),
            kept: None,
            keeping: Keeping::No,
            kept_on: traffic_home,
            listening: Listening::default(),
            sequence_epoch: 0,
            portals_named: 0,
            costliest: Way::Other,
            state: State::default(),
        }
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// The topology that the running statement was admitted under.
    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    /// A name for a portal on the shards that no other of this session has.
    pub fn portal_name(&mut self) -> String {
        self.portals_named += 1;
        format!("kintsugi_{}", self.portals_named)
    }

    /// Admits a statement that writes to `claim` and names `tables`.
    pub async fn claim(&mut self, claim: &Claim, tables: &[TableUse]) -> Result<()> {
        let stand_in = (!tables.is_empty()).then(|| self.schema()).filter(|schema| schema.origin.is_stand_in);
        let translated = stand_in.map(|schema| {
            Vec::from_iter(tables.iter().map(|used| TableUse { table: schema.home_oid(used.table), ..*used }))
        });
        let tables = translated.as_deref().unwrap_or(tables);
        let present = match self.pass.try_admit(claim, tables) {
            Some(topology) => topology,
            None => Box::pin(self.waiter().admission(&self.pass, claim, tables)).await?,
        };
        self.state.pinned = true;
        self.topology = match &self.state.snapshot {
            Some(then) => snapshot::still_writable(then, &present, claim)?,
            None => present,
        };
        self.check_kept()?;
        self.follow_schema().await
    }

    /// The statement has its snapshots, or has ended.
    pub fn unpin(&mut self) {
        if std::mem::take(&mut self.state.pinned) {
            self.pass.unpin();
        }
    }

    /// Keeps moves away until the transaction ends. Comes before the statement's own claim.
    pub async fn begin_reshaping(&mut self) -> Result<()> {
        // The batch that this waits for may be waiting for the pin.
        self.unpin();
        self.waiter().end_of_batch(&mut self.pass).await
    }

    /// Admits a statement that may touch any row, and keeps moves away.
    pub async fn claim_everything(&mut self) -> Result<()> {
        self.open(Block::Implicit);
        self.begin_reshaping().await?;
        self.ensure_snapshot().await?;
        self.claim(&Claim::everything(), &[]).await
    }

    /// This session's backend on `shard`, inside its transaction and under its settings.
    pub async fn backend(&mut self, shard: ShardId) -> Result<&mut Backend> {
        if self.has_snapshot() && self.state.missed.contains(&shard) {
            return Err(Box::pin(self.refuse_missed(shard)).await);
        }
        let index = match self.participants.iter().position(|participant| participant.shard == shard) {
            Some(index) => index,
            None => self.borrow(shard).await?,
        };
        let is_serializable = self.is_serializable_block();
        let participant = &mut self.participants[index];
        if is_serializable && participant.begun_under.is_none() {
            participant.begun_under = Some(self.node.cluster.traffic().topology().version);
        }
        if !self.settings.are_on(&participant.backend) {
            participant.settings_unsure |= participant.begun;
            self.settings.apply(&mut participant.backend).await?;
        }
        if self.listening.shared.is_some() && shard == self.topology.home {
            Box::pin(self.take_listening_back(index)).await?;
        }
        let participant = &mut self.participants[index];
        if self.state.block != Block::None && !participant.begun {
            participant.begun = true;
            participant.backend.queue_prelude(&format!("BEGIN {}", block::modes_sql(self.state.modes)));
            if self.settings.idle_limit.is_some() {
                participant.backend.queue_prelude(settings::NO_IDLE_LIMIT);
            }
            self.state.script.iter().for_each(|sql| participant.backend.queue_prelude(sql));
        }
        if is_serializable {
            self.fix_serial_topology(index)?;
        }
        Ok(&mut self.participants[index].backend)
    }

    pub async fn home(&mut self) -> Result<&mut Backend> {
        self.backend(self.topology.home).await
    }

    /// The backends of distinct `shards`, in that order.
    pub async fn backends(&mut self, shards: &[ShardId]) -> Result<Vec<&mut Backend>> {
        for shard in shards {
            self.backend(*shard).await?;
        }
        Ok(self.joined(shards))
    }

    /// Those of `shards` that have joined, in that order, as they are.
    pub fn joined(&mut self, shards: &[ShardId]) -> Vec<&mut Backend> {
        let place = |shard: ShardId| shards.iter().position(|wanted| *wanted == shard);
        let all = self.participants.iter_mut();
        let mut found: Vec<_> = all.filter_map(|one| Some((place(one.shard)?, &mut *one.backend))).collect();
        found.sort_by_key(|(place, _)| *place);
        found.into_iter().map(|(_, backend)| backend).collect()
    }

    /// The backend of a shard that has joined, as it is.
    pub fn joined_one(&mut self, shard: ShardId) -> Result<&mut Backend> {
        let participant = self.participants.iter_mut().find(|participant| participant.shard == shard);
        participant.map(|one| &mut *one.backend).ok_or_else(|| Error::internal("a shard left its transaction"))
    }

    /// That of the server of a shard that has joined.
    fn run_of(&self, shard: ShardId) -> Result<u64> {
        let participant = self.participants.iter().find(|participant| participant.shard == shard);
        participant.map(|one| one.run).ok_or_else(|| Error::internal("a shard left its transaction"))
    }

    async fn borrow(&mut self, shard: ShardId) -> Result<usize> {
        let pools = self.node.cluster.shard(shard)?;
        let backend = match self.kept.take_if(|(home, _)| *home == shard) {
            Some((_, backend)) => backend,
            None if self.participants.is_empty() && self.keeping != Keeping::Always => {
                self.borrow_from(&pools, Need::First).await?
            }
            None => self.borrow_from(&pools, Need::Further).await?,
        };
        // Checked after the wait, as its claims must have been in force ever since it was admitted.
        if self.pass.is_outdated() {
            let message = "the transaction began before another node took the lead";
            return Err(Error::new(sqlstate::SERIALIZATION_FAILURE, message).with_hint("Try it again."));
        }
        let run = pools.run();
        self.activity.add_backend(shard, backend.handle());
        let (begun, wrote, settings_unsure, begun_under) = Default::default();
        self.participants.push(Participant { shard, backend, run, begun, wrote, settings_unsure, begun_under });
        Ok(self.participants.len() - 1)
    }

    /// Gives back the backend of a shard that has nothing of the transaction's.
    fn release_backend(&mut self, shard: ShardId) {
        self.activity.remove_backend(shard);
        self.participants.retain(|participant| participant.shard != shard);
    }

    /// Has the transaction's backends closed when it ends, but for one that the session keeps.
    pub fn retire_backends(&mut self) {
        let spared = Some(self.kept_on).filter(|shard| self.is_kept_on(*shard));
        self.participants.iter_mut().filter(|one| Some(one.shard) != spared).for_each(|one| one.backend.retire());
    }

    pub fn has_joined(&self, shard: ShardId) -> bool {
        self.participants.iter().any(|participant| participant.shard == shard)
    }

    /// Keeps `statement_timeout` for the statement that begins now, until the result is dropped.
    pub fn time_statement(&self) -> Option<Timer> {
        self.settings.statement_timeout.map(|limit| self.activity.time_statement(limit))
    }

    /// The shard has changes or locks that must commit with the others'.
    pub fn wrote(&mut self, shard: ShardId) {
        // Even then, home has temporary tables and held cursors, whose commit may fail.
        if self.state.modes.read_only != Some(true) || shard == self.topology.home {
            self.participants.iter_mut().filter(|one| one.shard == shard).for_each(|one| one.wrote = true);
        }
    }

    pub fn writers(&self) -> Vec<ShardId> {
        self.participants.iter().filter(|one| one.begun && one.wrote).map(|one| one.shard).collect()
    }

    /// A shard that can read reference tables: one that has joined, if any has.
    pub fn any_shard(&self) -> ShardId {
        let active = self.topology.active();
        let chosen = self.state.serial_shard.iter().chain(self.state.snapshot_scope.iter().flatten()).copied();
        let joined = chosen.chain(self.participants.iter().map(|one| one.shard)).find(|shard| active.contains(shard));
        let adviser = || self.node.cluster.adviser_now().map(|shard| shard.id).filter(|shard| active.contains(shard));
        joined.or_else(adviser).unwrap_or(self.topology.home)
    }

    /// Whether `now()` on `shard` is the transaction's time, which it becomes if there is none yet.
    pub fn take_clock_of(&mut self, shard: ShardId) -> bool {
        self.state.clock.get_or_insert((shard, None)).0 == shard
    }

    /// The transaction's time, as text that reads the same under any settings.
    pub async fn now(&mut self) -> Result<String> {
        let first = if self.has_joined(self.topology.home) { self.topology.home } else { self.any_shard() };
        let (shard, known) = self.state.clock.get_or_insert((first, None)).clone();
        if let Some(time) = known {
            return Ok(time);
        }
        let sql = "SELECT pg_catalog.to_char(pg_catalog.now() AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS.US+00')";
        let time = self.backend(shard).await?.query(sql, &[]).await?.value().unwrap_or_default().to_owned();
        self.state.clock = Some((shard, Some(time.clone())));
        Ok(time)
    }

    /// Counts a statement in the metrics, by the way that it ran.
    pub fn count(&mut self, way: Way) {
        self.node.meters.statement(way);
        self.costliest = self.costliest.max(way);
    }

    /// The costliest way that a statement took since this was last asked.
    pub fn take_costliest(&mut self) -> Way {
        std::mem::take(&mut self.costliest)
    }

    pub fn may_rewrite(&mut self) {
        self.state.may_rewrite = true;
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.activity.end_transaction();
        if self.keeping == Keeping::Always {
            self.participants.iter_mut().for_each(|participant| participant.backend.discard());
        }
        self.stop_keeping();
        self.node.sessions.remove(&self.activity.id);
    }
}
