//! Three nodes and three shards are killed, frozen, cut off and wiped while transfers, audits, paging and moves go on
//! through all nodes. `KINTSUGI_FAULTS` sets the number of faults, and `KINTSUGI_SEED` their order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use kintsugi_conf::{Error, Result};
use kintsugi_shards::local::Stop;
use kintsugi_tests::{Cluster, Db, Log, Options};
use nix::sys::signal::{Signal, kill};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::fixtures::Progress;

const ACCOUNTS: usize = 40;
const SHARDS: [&str; 3] = ["s1", "s2", "s3"];
const SETUP: &str = "
    create table accounts (id int primary key, balance bigint not null)
    select kintsugi.shard_table('accounts', 'id')
    insert into accounts select g, 0 from generate_series(0, 39) g
    create table transfers (id bigint primary key, number bigserial, source int, target int, amount int)
    select kintsugi.shard_table('transfers', 'id')
    select kintsugi.add_standby('s2')
";

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillNode,
    StopNode,
    FreezeNode,
    CutOffFromLog,
    CrashShard,
    LoseShard,
}

/// What the clients were told, and what they saw that they should not have.
#[derive(Default)]
struct History {
    acknowledged: BTreeSet<i64>,
    latest: Option<i64>,
    refused: BTreeSet<i64>,
    violations: Vec<String>,
    done: BTreeMap<Work, usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Work {
    Transfer,
    Audit,
    Page,
    Move,
}

struct Client {
    ports: Vec<u16>,
    db: Option<Db>,
    random: StdRng,
    history: Arc<Mutex<History>>,
}

impl Client {
    /// After an error the next statement goes to any node.
    async fn run(&mut self, sql: &str) -> Result<Vec<String>> {
        let mut db = match self.db.take() {
            Some(db) => db,
            None => Cluster::connect_to(*self.ports.choose(&mut self.random).unwrap(), "postgres").await?,
        };
        let lines = db.try_run(sql).await?.lines();
        self.db = Some(db);
        Ok(lines)
    }

    async fn transfer(&mut self) -> Result<()> {
        let (source, target) = (self.random.random_range(0..ACCOUNTS), self.random.random_range(0..ACCOUNTS));
        let (id, amount) = (self.random.random_range(0..i64::MAX), self.random.random_range(1..50));
        let mut changes = [(source, -amount), (target, amount)];
        changes.sort();
        self.run("begin").await?;
        for (account, change) in changes {
            self.run(&format!("update accounts set balance = balance + {change} where id = {account}")).await?;
        }
        self.run(&format!("insert into transfers values ({id}, default, {source}, {target}, {amount})")).await?;
        let outcome = self.run("commit").await;
        let mut history = self.history.lock();
        history.latest = outcome.is_ok().then_some(id).or(history.latest);
        match &outcome {
            Ok(_) => history.acknowledged.insert(id),
            Err(error) if error.code() == "08007" || error.is_fatal() || has_no_answer(error) => false,
            Err(_) => history.refused.insert(id),
        };
        outcome.map(drop)
    }

    async fn audit(&mut self) -> Result<()> {
        let latest = self.history.lock().latest;
        let totals = self.run("select count(*), sum(balance) from accounts").await?;
        self.expect(totals == [format!("{ACCOUNTS}|0")], || format!("a torn read: {totals:?}"));
        if let Some(id) = latest {
            let found = self.run(&format!("select id from transfers where id = {id}")).await?;
            self.expect(found.len() == 1, || format!("transfer {id} was found {} times", found.len()));
        }
        Ok(())
    }

    async fn page(&mut self) -> Result<()> {
        let (mut key, mut ids) = ("null".to_owned(), Vec::new());
        loop {
            self.db = None;
            let page = self.run(&format!("select id, kintsugi.continuation({key}) from accounts limit 7")).await?;
            let rows: Vec<_> = page.iter().filter_map(|row| row.split_once('|')).collect();
            ids.extend(rows.iter().map(|(id, _)| id.parse::<usize>().unwrap()));
            match rows.get(6) {
                Some((_, next)) => key = format!("'{next}'"),
                None => break,
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        ids.sort();
        self.expect(ids == Vec::from_iter(0..ACCOUNTS), || format!("pages gave {ids:?}"));
        Ok(())
    }

    async fn move_partitions(&mut self) -> Result<()> {
        let (ids, shard) = ([0; 3].map(|_| self.random.random_range(0..16)), SHARDS.choose(&mut self.random).unwrap());
        self.run(&format!("select kintsugi.move_partitions(array{ids:?}, '{shard}')")).await.map(drop)
    }

    fn expect(&self, holds: bool, violation: impl FnOnce() -> String) {
        self.history.lock().violations.extend((!holds).then(violation));
    }

    async fn work(mut self, work: Work, progress: Progress) {
        while progress.goes_on() {
            let (outcome, pause_millis) = match work {
                Work::Transfer => (self.transfer().await.map(|()| progress.advance()), 10),
                Work::Audit => (self.audit().await, 20),
                Work::Page => (self.page().await, 0),
                Work::Move => (self.move_partitions().await, 500),
            };
            *self.history.lock().done.entry(work).or_default() += usize::from(outcome.is_ok());
            if self.random.random_ratio(1, 20) {
                self.db = None;
            }
            tokio::time::sleep(Duration::from_millis(if outcome.is_ok() { pause_millis } else { 100 })).await;
        }
    }
}

/// The client's own error for a node that has gone.
fn has_no_answer(error: &Error) -> bool {
    error.code() == "58030" || error.message() == "the server closed the connection"
}

async fn inflict(fault: Fault, nodes: &mut [Cluster], random: &mut StdRng) {
    let leader = nodes[0].read("select pid from kintsugi.nodes where is_leader").await;
    let leader = nodes.iter().position(|node| leader == [node.pid().to_string()]).filter(|_| random.random_ratio(2, 3));
    let (victim, shard) = (leader.unwrap_or(random.random_range(0..nodes.len())), SHARDS.choose(random).unwrap());
    let servers = nodes.iter().flat_map(|node| [node.server(shard), node.standby(shard)]);
    let server = Vec::from_iter(servers.filter(|server| server.is_running())).choose(random).cloned();
    // From too short to be noticed to long enough for another node to take over.
    let outage = tokio::time::sleep(Duration::from_millis(random.random_range(500..11_000)));
    let node = &mut nodes[victim];
    match (fault, server) {
        (Fault::KillNode, _) => {
            node.crash();
            outage.await;
            node.restart().await;
        }
        (Fault::StopNode, _) => {
            assert!(node.stop().await.success());
            node.restart().await;
        }
        (Fault::FreezeNode, _) => {
            kill(node.pid(), Signal::SIGSTOP).unwrap();
            outage.await;
            kill(node.pid(), Signal::SIGCONT).unwrap();
        }
        (Fault::CutOffFromLog, _) => {
            node.keyspace().relay.cut().await;
            outage.await;
            node.keyspace().relay.mend();
        }
        // The node may be restarting it already, and then this does not see it stop.
        (Fault::CrashShard, Some(server)) => drop(server.stop(Stop::Immediate).await),
        (Fault::LoseShard, Some(server)) => {
            let lost = node.directory().with_file_name(format!("lost-{}", random.random::<u64>()));
            if std::fs::rename(server.data_directory(), &lost).is_ok() {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let _ = std::fs::remove_dir_all(lost);
            }
        }
        (Fault::CrashShard | Fault::LoseShard, None) => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_fault_breaks_a_promise() {
    let number = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
    let mut random = StdRng::seed_from_u64(number("KINTSUGI_SEED", 1));
    let first = Cluster::start(Options { shards: 3, partitions: Some(16), ..Log::Cassandra.into() }).await;
    first.connect().await.script(SETUP).await;
    let (second, third) = (first.another_node().await, first.another_node().await);
    let mut nodes = [first, second, third];

    let (history, progress) = (Arc::<Mutex<History>>::default(), Progress::default());
    let works = [Work::Transfer, Work::Transfer, Work::Transfer, Work::Audit, Work::Audit, Work::Page, Work::Move];
    let clients = works.map(|work| {
        let (ports, random) = (nodes.iter().map(Cluster::port).collect(), StdRng::from_rng(&mut random));
        tokio::spawn(Client { ports, db: None, random, history: history.clone() }.work(work, progress.clone()))
    });
    use Fault::*;
    let kinds = [KillNode, StopNode, FreezeNode, CutOffFromLog, CrashShard, LoseShard];
    let mut faults = Vec::from_iter(kinds.into_iter().cycle().take(number("KINTSUGI_FAULTS", 6) as usize));
    faults.shuffle(&mut random);
    for fault in &faults {
        let began = Instant::now();
        inflict(*fault, &mut nodes, &mut random).await;
        progress.made(30, &format!("transfers after {fault:?}")).await;
        eprintln!("{fault:?}: over after {:.1?}", began.elapsed());
        assert_eq!(history.lock().violations, [""; 0]);
        assert!(nodes.iter_mut().all(|node| node.exit_status().is_none()), "a node has ended");
    }
    progress.stop();
    try_join_all(clients).await.unwrap();

    // What is checked has come from the log alone.
    nodes.iter_mut().for_each(Cluster::crash);
    for server in nodes.iter().flat_map(|node| SHARDS.map(|name| [node.server(name), node.standby(name)])).flatten() {
        server.wipe().await.unwrap();
    }
    nodes[0].restart().await;
    let ids = nodes[0].read("select id from transfers").await;
    let stored = BTreeSet::from_iter(ids.iter().map(|id| id.parse::<i64>().unwrap()));
    let History { acknowledged, refused, violations, done, .. } = std::mem::take(&mut *history.lock());
    eprintln!("{} faults, {} refused commits, {done:?}", faults.len(), refused.len());
    assert_eq!((violations, ids.len()), (Vec::new(), stored.len()));
    assert_eq!(Vec::from_iter(acknowledged.difference(&stored)), [&0; 0], "acknowledged and lost");
    assert_eq!(Vec::from_iter(refused.intersection(&stored)), [&0; 0], "refused and committed");
    assert!(done.values().all(|count| *count > 0), "{done:?}");
    let unexplained = "select id from accounts a where balance <> (select coalesce(sum(case when target = a.id then amount \
        else 0 end - case when source = a.id then amount else 0 end), 0) from transfers)";
    assert_eq!(nodes[0].read(unexplained).await, [""; 0]);
    assert_eq!(nodes[0].read("select count(*) - count(distinct number) from transfers").await, ["0"]);
}
