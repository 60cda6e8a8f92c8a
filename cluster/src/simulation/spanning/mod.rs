//! A seeded simulation of transactions that span shards, while partitions move. It runs the real two-phase commit,
//! proof of a commit, resolver, collector of decisions, moves, admission and gate.
//! Messages are lost, late and repeated; servers crash,
//! lose their disks and stay down; followers freeze and leaders die. PostgreSQL and its supervision are models.
//!
//! Time is simulated and one thread runs everything, so a seed always gives the same run.

mod server;
mod sessions;
mod term;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, SystemTime};

use kintsugi_shards::{Partition, ShardId, Topology};
use parking_lot::{Mutex, MutexGuard};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::server::{Contents, Phase, Row, Server};
use self::sessions::Process;
use self::term::Term;

const SHARDS: u16 = 3;
const PARTITIONS: u16 = 6;
/// After it come no more faults, statements or moves.
const STORM: Duration = Duration::from_secs(6);
const SECONDS_TO_SETTLE: u32 = 60;

const TORN: &str = "a read has part of a transaction";
const REPEATED: &str = "a read has a row twice";
const MISSED: &str = "a read lacks an acknowledged commit";

/// A safeguard that is taken out, to show that the simulation finds what it prevents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sabotage {
    Gate,
    Holds,
    Pins,
    OutlastingSnapshots,
    Proof,
    /// A proof may come from a later run of the server.
    Runs,
    /// A commit in doubt gives up its participants in the gate, and does not take them back.
    Widening,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Acknowledged,
    Refused,
    Unknown,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct History {
    outcomes: BTreeMap<u32, Outcome>,
    /// The transactions that any reader has seen.
    seen: BTreeSet<u32>,
    /// Those on one shard whose commit did not wait for the log. A reader may see one that is then lost.
    shown_early: BTreeSet<u32>,
    /// Those that each transaction writes to.
    partitions: BTreeMap<u32, Vec<Partition>>,
    moves: u32,
    /// Work on several shards that was done while another stayed down.
    commits_beside_outage: u32,
    reads_beside_outage: u32,
    violations: BTreeSet<&'static str>,
}

impl History {
    /// What a read that begins now must have.
    fn acknowledged(&self) -> Vec<u32> {
        let told = self.outcomes.iter().filter(|(_, outcome)| **outcome == Outcome::Acknowledged);
        told.map(|(number, _)| number).chain(self.seen.difference(&self.shown_early)).copied().collect()
    }

    fn check_read(&mut self, rows: &[Row], acknowledged: &[u32], is_read: impl Fn(Partition) -> bool) {
        let due = |number: &u32| self.partitions[number].iter().filter(|partition| is_read(**partition)).count();
        let mut counts = BTreeMap::<u32, usize>::new();
        rows.iter().for_each(|row| *counts.entry(row.1).or_default() += 1);
        let checks = [
            (counts.iter().any(|(number, count)| *count < due(number)), TORN),
            (counts.iter().any(|(number, count)| *count > due(number)), REPEATED),
            (!acknowledged.iter().all(|number| due(number) == 0 || counts.contains_key(number)), MISSED),
        ];
        self.violations.extend(checks.into_iter().filter_map(|(fails, what)| fails.then_some(what)));
        self.seen.extend(counts.keys());
    }
}

struct World {
    random: Mutex<StdRng>,
    began: Instant,
    sabotage: Option<Sabotage>,
    numbers: AtomicU32,
    servers: [(Mutex<Server>, Notify); SHARDS as usize],
    /// The last one in the log.
    topology: Mutex<Arc<Topology>>,
    history: Mutex<History>,
}

fn shards() -> impl Iterator<Item = ShardId> {
    (1..=SHARDS).map(ShardId)
}

impl World {
    fn is_calm(&self) -> bool {
        self.began.elapsed() >= STORM
    }

    fn lacks(&self, safeguard: Sabotage) -> bool {
        self.sabotage == Some(safeguard)
    }

    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.began.elapsed()
    }

    fn number(&self) -> u32 {
        self.numbers.fetch_add(1, Ordering::Relaxed)
    }

    fn below(&self, limit: u16) -> u16 {
        self.random.lock().random_range(0..limit)
    }

    fn mishap(&self, one_in: u16) -> bool {
        !self.is_calm() && self.below(one_in) == 0
    }

    async fn pause(&self, most_millis: u16) {
        tokio::time::sleep(Duration::from_millis(self.below(most_millis).into())).await;
    }

    async fn travel(&self) {
        self.pause(if self.mishap(200) { 1500 } else { 4 }).await;
    }

    fn server(&self, shard: ShardId) -> MutexGuard<'_, Server> {
        self.servers[usize::from(shard.0 - 1)].0.lock()
    }

    fn change<T>(&self, shard: ShardId, change: impl FnOnce(&mut Server) -> T) -> T {
        self.servers[usize::from(shard.0 - 1)].1.notify_waiters();
        change(&mut self.server(shard))
    }

    async fn when<T>(&self, shard: ShardId, effect: impl Fn(&mut Server) -> Option<T>) -> T {
        let changes = &self.servers[usize::from(shard.0 - 1)].1;
        loop {
            let changed = changes.notified();
            if let Some(result) = effect(&mut self.server(shard)) {
                changes.notify_waiters();
                return result;
            }
            changed.await;
        }
    }

    fn has_outage(&self) -> bool {
        shards().any(|shard| self.server(shard).stays_down)
    }

    /// Takes a shard down for seconds.
    fn begin_outage(self: &Arc<Self>, shard: ShardId) {
        self.change(shard, |server| {
            server.restart(false);
            server.stays_down = true;
        });
        let world = self.clone();
        tokio::spawn(async move {
            world.pause(3000).await;
            world.change(shard, |server| server.stays_down = false);
        });
    }

    fn has_settled(&self) -> bool {
        let is_tidy = |server: MutexGuard<'_, Server>| {
            server.phase == Phase::Serving
                && server.contents.prepared.is_empty()
                && server.contents.decisions.is_empty()
        };
        self.is_calm() && shards().all(|shard| is_tidy(self.server(shard)) && !self.topology.lock().has_strays(shard))
    }

    /// Breaks things until the leader itself is to die, and then returns true; or until the storm is over.
    async fn break_things(self: &Arc<Self>, term: &Arc<Term>, ending: &CancellationToken) -> bool {
        let mut follower = Process::start(term, 1, ending);
        loop {
            self.pause(1200).await;
            if self.is_calm() {
                return false;
            }
            match self.below(7) {
                0 => return true,
                1 => {
                    follower.fall_silent().await;
                    follower = Process::start(term, 1, ending);
                }
                6 => self.begin_outage(ShardId(1 + self.below(SHARDS))),
                kind => self.change(ShardId(1 + self.below(SHARDS)), |server| server.restart(kind > 3)),
            }
        }
    }

    /// Loses every disk, and reads what the log alone gives back.
    fn check_end(&self) {
        let (topology, mut history, mut rows) = (self.topology.lock(), self.history.lock(), Vec::new());
        for shard in shards() {
            self.change(shard, |server| server.restart(true));
            let found = self.server(shard).contents.rows.clone();
            if found.iter().any(|row| topology.owner(row.0) != shard) {
                history.violations.insert("a row is on a shard that does not own it");
            }
            rows.extend(found);
        }
        let acknowledged = history.acknowledged();
        history.check_read(&rows, &acknowledged, |_| true);
        if history.seen.iter().any(|number| history.outcomes.get(number) == Some(&Outcome::Refused)) {
            history.violations.insert("a refused transaction has committed");
        }
    }
}

async fn simulate(seed: u64, sabotage: Option<Sabotage>) -> History {
    let world = Arc::new(World {
        random: Mutex::new(StdRng::seed_from_u64(seed)),
        began: Instant::now(),
        sabotage,
        numbers: AtomicU32::new(1),
        servers: Default::default(),
        topology: Mutex::new(Arc::new(Topology::initial(SHARDS, PARTITIONS))),
        history: Mutex::default(),
    });
    loop {
        let (term, ending) = (Term::begin(&world), CancellationToken::new());
        let (leader, end) = (term.clone(), ending.clone());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = end.cancelled() => {}
                () = leader.lead() => {}
            }
        });
        Process::start(&term, 0, &ending);
        if !world.break_things(&term, &ending).await {
            break;
        }
        ending.cancel();
    }
    let mut quiet_seconds = 0;
    for _ in 0..SECONDS_TO_SETTLE {
        tokio::time::sleep(Duration::from_secs(1)).await;
        quiet_seconds = if world.has_settled() { quiet_seconds + 1 } else { 0 };
        // Longer than any message is on its way.
        if quiet_seconds == 3 {
            world.check_end();
            return std::mem::take(&mut world.history.lock());
        }
    }
    for shard in shards() {
        let server = world.server(shard);
        let (Contents { prepared, decisions, .. }, has_strays) =
            (&server.contents, world.topology.lock().has_strays(shard));
        eprintln!(
            "{shard}: {:?}, strays {has_strays}, {prepared:?}, {decisions:?}, open {:?}",
            server.phase, server.open
        );
    }
    History { violations: ["the cluster does not settle"].into(), ..History::default() }
}

fn run(seed: u64, sabotage: Option<Sabotage>) -> History {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime").block_on(simulate(seed, sabotage))
}

#[test]
fn no_schedule_tears_loses_or_repeats_a_transaction() {
    let (mut commits, mut moves, mut beside_outage) = (0, 0, [0, 0]);
    for seed in 0..super::seeds() {
        let history = run(seed, None);
        assert!(history.violations.is_empty(), "seed {seed}: {:?}", history.violations);
        (commits, moves) = (commits + history.seen.len() as u64, moves + u64::from(history.moves));
        beside_outage[0] += u64::from(history.commits_beside_outage);
        beside_outage[1] += u64::from(history.reads_beside_outage);
    }
    println!("{commits} commits and {moves} moves; {beside_outage:?} commits and reads beside an outage");
    assert!(beside_outage.iter().all(|count| *count > super::seeds() / 10));
    assert!(commits > 10 * super::seeds() && moves > super::seeds());
}

#[test]
fn each_safeguard_is_missed_when_it_is_taken_out_and_the_same_seed_shows_it_again() {
    for (sabotage, fault) in [
        (Sabotage::Gate, TORN),
        (Sabotage::Holds, TORN),
        (Sabotage::Pins, REPEATED),
        (Sabotage::OutlastingSnapshots, TORN),
        (Sabotage::Proof, MISSED),
        (Sabotage::Runs, MISSED),
        (Sabotage::Widening, TORN),
    ] {
        let seed = (0..5000).find(|seed| run(*seed, Some(sabotage)).violations.contains(fault));
        let seed = seed.unwrap_or_else(|| panic!("no seed misses {sabotage:?}"));
        println!("{sabotage:?} is missed on seed {seed}");
        assert_eq!(run(seed, Some(sabotage)), run(seed, Some(sabotage)));
    }
}
