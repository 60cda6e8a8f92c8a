//! A seeded simulation of shippers that depose each other. It runs the real leases, grants, seals, redo rows, shipping
//! queue and topology history, over a log that loses, delays and repeats messages. Nodes pause and crash, and servers
//! are adopted, lost, or replaced by old copies while the originals live on. Only PostgreSQL is a model.
//!
//! One node runs at a time, from one call to the log to its next, so a seed always gives the same run.
//! [`spanning`] does the same for commits across shards and moves. `KINTSUGI_SEEDS` sets how many are tried.

mod spanning;
mod store;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::SystemTime;

use kintsugi_conf::Result;
use kintsugi_log::digest::{Digest, Ending, Lsn, Mark, Xid};
use kintsugi_log::history::{Chain, NodeId, Position, ServerId, Slot, Term};
use kintsugi_log::identity::Identity;
use kintsugi_log::shipping::Queue;
use kintsugi_log::store::LogStore;
use kintsugi_log::topologies::Topologies;
use kintsugi_shards::{ShardId, Topology};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio::sync::mpsc;
use uuid::Uuid;

use self::store::{Data, Fate, Store};
use crate::leases::begin_segment;
use crate::messages::Grant;

const SHARD: ShardId = ShardId(1);
const LEADERS: u64 = 5;
const ROUNDS: usize = 8;

fn seeds() -> u64 {
    std::env::var("KINTSUGI_SEEDS").map_or(300, |count| count.parse().unwrap())
}

/// A model of one PostgreSQL server.
#[derive(Clone)]
struct Server {
    id: ServerId,
    /// What it was rebuilt with.
    base: Vec<Xid>,
    wal: Vec<Mark>,
    /// Where its slot would start after a crash, which lags what was confirmed.
    slot: Lsn,
}

#[derive(Default)]
struct World {
    /// Every state that a server has been in.
    servers: Vec<Server>,
    commits: u32,
    /// What each client could see when it was answered: its own commit last, and all before.
    acknowledged: Vec<Vec<Xid>>,
    published: Vec<Arc<Topology>>,
    violations: Vec<String>,
}

async fn replay(data: &Arc<Mutex<Data>>, to: Position) -> Result<Vec<Xid>> {
    let chain = Chain::new(Arc::new(Store { data: data.clone(), turns: None, own_leases: None }), SHARD);
    let (mut reader, mut commits) = (chain.read(Position::default(), to), Vec::new());
    while let Some(rows) = reader.next().await? {
        for row in rows {
            commits.extend((0..row.count()).map(|index| row.digest(index).expect("a digest").xid));
        }
    }
    Ok(commits)
}

/// One term, as the leader and its supervisor go through it.
async fn lead(store: Arc<Store>, term: u64, world: &Mutex<World>, mut random: StdRng) -> Result<()> {
    let (log, data): (Arc<dyn LogStore>, _) = (store.clone(), &store.data);
    let (id, secret, token, external_shards) = Default::default();
    let identity = Identity { id, hash_version: 1, first_shards: 4, partitions: 4, secret, token, external_shards };
    let topologies = Topologies::new(log.clone());
    let mut topology = topologies.begin_term(&identity).await?;
    let (chain, shipper) = (Chain::new(log, SHARD).with_segments_of(5), NodeId(Uuid::from_u128(term.into())));
    // Every other node is handed the lease within its predecessor's term.
    let lease = chain.take_lease(shipper, Term(term.div_ceil(2))).await?;
    let mut may_adopt = random.random_ratio(3, 4);
    'server: loop {
        let end = lease.seal().await?;
        let states: Vec<_> =
            world.lock().servers.iter().filter(|state| Some(state.id) == end.server).cloned().collect();
        let found = if random.random() { states.last() } else { states.choose(&mut random) };
        let mut server = match found.filter(|_| std::mem::take(&mut may_adopt)) {
            Some(server) => server.clone(),
            None => {
                let id = ServerId { system: random.random(), database: 0, slot: Slot::Main };
                Server { id, base: replay(data, end.position()).await?, wal: Vec::new(), slot: Lsn(0) }
            }
        };
        let mut writer = if term.is_multiple_of(2) && end.server == Some(server.id) {
            let sentinel = (0, SystemTime::UNIX_EPOCH);
            begin_segment(
                &chain,
                &Grant { shipper, lease: lease.version(), server: server.id, run: Default::default(), sentinel },
            )
            .await?
        } else {
            lease.extend(end, Some(server.id)).await?
        };
        let mut queue = Queue::new(writer.tail(), server.slot);
        let mut sent = server.wal.iter().filter(|mark| mark.end <= server.slot).count();
        for _ in 0..ROUNDS {
            for _ in 0..random.random_range(1..3) {
                let mut world = world.lock();
                world.commits += 1;
                let end = Lsn(server.wal.len() as u64 + 1);
                server.wal.push(Mark { end, xid: Xid(world.commits), time_micros: 0 });
                world.servers.push(server.clone());
            }
            for mark in &server.wal[std::mem::replace(&mut sent, server.wal.len())..] {
                if queue.push(Digest::without_changes(mark.xid, Ending::Commit, Some(*mark))).is_err() {
                    continue 'server;
                }
            }
            let group = queue.next_group();
            if !group.digests.is_empty() {
                writer.append(group.digests, group.tail).await?;
                let visible = server.wal.iter().filter(|mark| mark.end <= group.confirms).map(|mark| mark.xid);
                world.lock().acknowledged.push(server.base.iter().copied().chain(visible).collect());
                server.slot = if random.random() { group.confirms } else { server.slot };
            }
            if random.random_ratio(1, 4) {
                let mut next = topology.successor();
                next.owners[0] = ShardId(random.random_range(1..=4));
                topology = Arc::new(next);
                topologies.publish(&topology, "move").await?;
                world.lock().published.push(topology.clone());
            }
        }
        return Ok(());
    }
}

/// The promises that one run broke.
async fn run(seed: u64, checks_leases: bool) -> Vec<String> {
    let (mut random, data, world) = (StdRng::seed_from_u64(seed), Arc::<Mutex<Data>>::default(), Arc::default());
    let world: Arc<Mutex<World>> = world;
    let (mut nodes, mut term, mut running) = (Vec::new(), 0, 0);
    while term < LEADERS || !nodes.is_empty() {
        if term < LEADERS && (nodes.is_empty() || random.random_ratio(1, 25)) {
            term += 1;
            let (turns, mut asked) = mpsc::channel(1);
            let own_leases = (!checks_leases).then(Mutex::default);
            let store = Arc::new(Store { data: data.clone(), turns: Some(turns.clone().into()), own_leases });
            let (world, random) = (world.clone(), StdRng::from_rng(&mut random));
            tokio::spawn(async move {
                if let Err(error) = lead(store, term, &world, random).await {
                    world.lock().violations.extend((error.code() == "XX001").then(|| error.to_string()));
                }
                turns.send(None).await
            });
            nodes.extend(asked.recv().await.expect("a node that did not panic").map(|turn| (turn, asked)));
            running = nodes.len() - 1;
        }
        let late = data.lock().in_flight.choose(&mut random).filter(|_| random.random_ratio(1, 10)).cloned();
        late.map(|write| data.lock().apply(write));
        // Mostly the same node goes on, so the others are paused for long stretches.
        if running >= nodes.len() || random.random_ratio(1, 6) {
            running = random.random_range(0..nodes.len());
        }
        let fate = match random.random_range(0..200) {
            0 => Fate::Crash,
            1..4 => Fate::RequestLost,
            4..8 => Fate::AnswerLost,
            8..12 => Fate::Late,
            _ => Fate::Answered,
        };
        let (turn, mut asked) = nodes.remove(running);
        assert!(turn.send(fate).is_ok());
        if let Some(turn) = asked.recv().await.expect("a node that did not panic") {
            nodes.insert(running, (turn, asked));
        }
    }
    let World { acknowledged, published, mut violations, .. } = std::mem::take(&mut *world.lock());

    let log = Arc::new(Store { data: data.clone(), turns: None, own_leases: None });
    let lease = Chain::new(log.clone(), SHARD).take_lease(NodeId(Uuid::nil()), Term(term + 1)).await.unwrap();
    let end = lease.seal().await.unwrap();
    let late = std::mem::take(&mut data.lock().in_flight);
    for write in late {
        data.lock().apply(write);
    }
    let logged = replay(&data, end.position()).await.unwrap();
    if logged.iter().collect::<HashSet<_>>().len() < logged.len() {
        violations.push("a commit is in the log twice".into());
    }
    if !acknowledged.iter().all(|seen| logged.starts_with(seen)) {
        violations.push("an acknowledged commit is lost".into());
    }
    let history = Topologies::new(log).history().await.unwrap();
    if !published.iter().all(|topology| history.iter().any(|stored| stored.topology == *topology)) {
        violations.push("a published topology is lost".into());
    }
    violations
}

async fn failures(checks_leases: bool, seeds: u64) -> Vec<(u64, Vec<String>)> {
    let mut outcomes = Vec::new();
    for seed in 0..seeds {
        outcomes.push((seed, run(seed, checks_leases).await));
    }
    outcomes.retain(|(_, violations)| !violations.is_empty());
    outcomes
}

#[tokio::test(start_paused = true)]
async fn no_schedule_loses_or_repeats_a_commit() {
    assert_eq!(failures(true, seeds()).await, []);
}

#[tokio::test(start_paused = true)]
async fn without_the_lease_check_a_commit_is_lost_and_the_same_seeds_show_it_again() {
    let found = failures(false, 100).await;
    assert!(found.iter().any(|(_, violations)| violations == &["an acknowledged commit is lost"]), "{found:?}");
    assert_eq!(failures(false, 100).await, found);
}
