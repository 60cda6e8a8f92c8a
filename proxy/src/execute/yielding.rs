//! Runs a statement that locks tables on every shard so that it deadlocks with nothing that it would not on one server.
//!
//! There a table has one lock. Here the statement may have it on one shard while a transaction has it on another, and each
//! then needs the other's. So a statement that is not done at once is watched. The tables that it locks get a queue in
//! every node, where transactions that do not use them yet wait. If others do use them, the statement lets go of its
//! locks, waits for those to end, and begins again. It does the same when the detector finds it in a deadlock.
//!
//! The queue of a table that it has locked stays until the transaction ends, and begins with nobody on the shards.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, join_all};
use kintsugi_conf::{Manner, Result};
use kintsugi_shards::{Commits, Lock, PassId, ShardId};
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::withheld::Withheld;
use super::{Executor, Outcome};
use crate::activity::{Activity, Interrupt, Reason, deadlock};
use crate::node::Node;
use crate::sink::Sink;
use crate::transaction::{Queue, Transaction, have_users_ended};

const FIRST_LOOK: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Users that are not stuck on the statement mostly end within this.
const USERS_PATIENCE: Duration = Duration::from_millis(40);
/// For how long a queue stands while the statement gets nowhere: those in it may be what the users are waiting for. It
/// doubles each time.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
/// A deadlock that is still there after this many attempts is over the locks of earlier statements, and so a true one.
const MOST_DEADLOCKS: u32 = 2;
/// Those that still count as users of a locked table after this many attempts only name it.
const MOST_CLEARINGS: u32 = 2;

const LOCKS: &str = "\
    select relation, bool_or(mode = 'AccessExclusiveLock'), bool_or(mode = 'ExclusiveLock') from pg_locks \
    where pid = $1 and locktype = 'relation' and relation >= 16384 \
        and mode in ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock') \
    group by relation";
const IS_BLOCKED: &str = "select from pg_stat_get_activity($1) where wait_event_type = 'Lock'";

pub trait Repeatable: Sync {
    /// One attempt.
    fn run<'a>(&'a self, executor: &'a mut Executor, sink: &'a mut dyn Sink) -> BoxFuture<'a, Result<Outcome>>;

    /// Whether it may lock tables that no schema change has touched.
    fn only_locks(&self) -> bool;

    /// Whether nothing follows it in an implicit transaction.
    fn is_last(&self) -> bool;
}

#[derive(PartialEq, Eq)]
enum Cause {
    Users,
    Deadlock,
    /// It has locks, and is waiting for a shard that is down.
    Outage,
}

pub async fn run(executor: &mut Executor, sink: &mut dyn Sink, statement: &dyn Repeatable) -> Result<Outcome> {
    let (node, activity) = (executor.tx.node().clone(), executor.tx.activity.clone());
    let (owner, known, patience) = (executor.tx.pass.id(), BTreeSet::new(), FIRST_PATIENCE);
    let mut watcher = Watcher { node, activity: activity.clone(), owner, known, queue: None, patience };
    let (mut deadlocks, mut clearings) = (0, 0);
    let cursors = BTreeSet::from_iter(executor.portals.cursors.keys().cloned());
    let mut sink = Withheld::new(sink, &activity);
    loop {
        let (attempt, began) = (executor.tx.begin_attempt().await?, Instant::now());
        activity.set_can_give_way(true);
        let ending = watcher.run(statement.run(executor, &mut sink)).await;
        let may_clear = activity.can_give_way() && clearings < MOST_CLEARINGS && began.elapsed() < watcher.patience;
        activity.set_can_give_way(false);
        let (tx, is_first) = (&mut executor.tx, attempt.is_first());
        let cause = match ending {
            Ok(Err(error)) => return sink.release().and(Err(error)),
            Ok(Ok(outcome)) if watcher.hand_over(tx, statement, may_clear).await => {
                tx.keep_attempt(attempt).await?;
                return sink.release().map(|()| outcome);
            }
            Ok(Ok(_)) => {
                clearings += 1;
                Cause::Users
            }
            Err(cause) => cause,
        };
        sink.forget();
        metrics::counter!("kintsugi_schema_changes_repeated_total").increment(1);
        activity.forget(Interrupt::GiveWay);
        activity.check()?;
        deadlocks += u32::from(cause == Cause::Deadlock);
        if deadlocks > MOST_DEADLOCKS && !is_first {
            return Err(deadlock());
        }
        tx.undo_attempt(attempt).await?;
        executor.portals.cursors.retain(|name, _| cursors.contains(name));
        if cause == Cause::Outage {
            watcher.queue = None;
            for shard in tx.topology().active() {
                tx.waiter().shard(&*watcher.node.cluster.shard(shard)?).await?;
            }
        }
        // Users of the tables that earlier statements have locked are waiting for this transaction.
        let held = watcher.locks().await.unwrap_or_default();
        let wanted = Vec::from_iter(watcher.known.iter().filter(|lock| !held.contains(lock)).copied());
        watcher.queue_for(&wanted).await;
        if !tx.waiter().end_of_users(&wanted, owner, watcher.patience).await? {
            watcher.queue = None;
        }
        watcher.patience = watcher.patience.saturating_mul(2);
    }
}

struct Watcher {
    node: Arc<Node>,
    activity: Arc<Activity>,
    owner: PassId,
    /// Those that the statement has been seen to take or wait for, in any attempt.
    known: BTreeSet<Lock>,
    queue: Option<Queue>,
    patience: Duration,
}

impl Watcher {
    /// The attempt's result, or why it was stopped. Either way it has run to its end.
    async fn run<T>(&mut self, attempt: impl Future<Output = T>) -> Result<T, Cause> {
        let (mut attempt, activity) = (pin!(attempt), self.activity.clone());
        let cause = tokio::select! {
            biased;
            result = &mut attempt => return Ok(result),
            () = activity.found_in_the_way() => Cause::Deadlock,
            cause = self.look_on() => cause,
        };
        if cause == Cause::Deadlock {
            let locks = self.locks().await;
            self.known.extend(locks.unwrap_or_default());
        }
        if !activity.can_give_way() {
            self.queue = None;
            return Ok(attempt.await);
        }
        // A cancel that comes between two of its requests is lost.
        loop {
            activity.interrupt(Interrupt::GiveWay).await;
            if tokio::time::timeout(FIRST_LOOK, &mut attempt).await.is_ok() {
                return Err(cause);
            }
        }
    }

    /// Keeps the queue, and returns if the statement should first wait for the users of its tables, or for a shard.
    async fn look_on(&mut self) -> Cause {
        let (began, mut pause) = (Instant::now(), FIRST_LOOK);
        loop {
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            let Some(locks) = self.locks().await else { continue };
            if !locks.is_empty() && self.activity.state().waiting == Some(Reason::Shard) {
                return Cause::Outage;
            }
            let is_young = began.elapsed() < self.patience;
            let new = Vec::from_iter(locks.difference(&self.known).copied());
            if !new.is_empty() {
                self.known.extend(&new);
                self.queue_for(&Vec::from_iter(locks)).await;
                // Much work is undone only for a deadlock that has come about.
                if is_young && !have_users_ended(&self.node, &new, self.owner, USERS_PATIENCE).await {
                    return Cause::Users;
                }
            } else if !is_young && self.queue.is_some() && (locks.is_empty() || self.is_blocked().await) {
                self.queue = None;
            }
        }
    }

    /// After an attempt that has succeeded: gives the transaction the queue for its new locks. With `may_clear` it does not
    /// if others have got past the queue, as they are then waiting on the shards.
    async fn hand_over(&mut self, tx: &mut Transaction, statement: &dyn Repeatable, may_clear: bool) -> bool {
        if !statement.only_locks() && !tx.may_lack_queue(statement.is_last()) {
            return true;
        }
        let locks = tx.unqueued(self.locks().await.unwrap_or_default(), statement.is_last());
        if locks.is_empty() {
            return true;
        }
        let queue = Queue::open(&self.node, &locks, self.owner, self.patience).await;
        if may_clear && !have_users_ended(&self.node, &locks, self.owner, USERS_PATIENCE).await {
            self.known.extend(locks);
            self.queue = Some(queue);
            return false;
        }
        tx.keep_queue(queue);
        true
    }

    async fn queue_for(&mut self, locks: &[Lock]) {
        self.queue = Some(Queue::open(&self.node, locks, self.owner, self.patience).await);
    }

    /// Those of the transaction on the home shard, whose OIDs name tables on every node.
    async fn locks(&self) -> Option<BTreeSet<Lock>> {
        let home = self.node.cluster.traffic().topology().home;
        let (_, handle) = self.activity.state().backends.into_iter().find(|(shard, _)| *shard == home)?;
        let rows = self.ask(home, LOCKS, handle.pid).await?;
        let stops = |row: &Row| match (row.get(1), row.get(2)) {
            (true, _) => Manner::Reads,
            (false, true) => Manner::LocksRows,
            (false, false) => Manner::Writes,
        };
        Some(rows.iter().map(|row| Lock { table: row.get(0), stops: stops(row) }).collect())
    }

    async fn is_blocked(&self) -> bool {
        let backends = self.activity.state().backends;
        let answers = join_all(backends.iter().map(|(shard, handle)| self.ask(*shard, IS_BLOCKED, handle.pid))).await;
        answers.iter().any(|rows| rows.as_ref().is_none_or(|rows| !rows.is_empty()))
    }

    async fn ask(&self, shard: ShardId, sql: &str, pid: i32) -> Option<Vec<Row>> {
        let shard = self.node.cluster.shard(shard).ok()?;
        tokio::time::timeout(FIRST_PATIENCE, shard.query(Commits::Local, sql, &[(&pid, Type::INT4)])).await.ok()?.ok()
    }
}
