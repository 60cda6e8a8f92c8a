//! Three nodes, three shards and three Cassandra servers are killed, frozen, cut off and wiped while transfers, appends,
//! audits, paging, moves and migrations go on through all nodes. `KINTSUGI_FAULTS` sets the number of faults, and `KINTSUGI_SEED`
//! their order.
//!
//! Nodes, shards and Cassandra servers each have one fault at a time, but the three kinds overlap freely.

mod victims;

use std::cell::Cell;
use std::time::{Duration, Instant};

use kintsugi_tests::history::{ACCOUNTS, Event, History, Item, Outcome, Stored, Transfer};
use kintsugi_tests::workload::{self, Work, Workload};
use kintsugi_tests::{Cluster, Log, Options, Ring, eventually, knob};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::victims::{Fault, Harm, Logs, Nodes, Shards};
use crate::fixtures::ACCT;

const WORKS: [Work; 9] = [
    Work::Transfer,
    Work::Transfer,
    Work::Transfer,
    Work::Append,
    Work::Audit,
    Work::Audit,
    Work::Page,
    Work::Move,
    Work::Migrate,
];
const PAUSE_MILLIS: u64 = 80;
const HARMS: [Harm; 4] = [Harm::Kill, Harm::Freeze, Harm::CutOff, Harm::Wipe];
/// From too short to be noticed to long enough for another to take over.
const OUTAGE_MILLIS: std::ops::Range<u64> = 300..10_000;
/// The transfers that show the cluster to be working again.
const RECOVERY: usize = 10;

struct Run {
    workload: Workload,
    began: Instant,
    faults: Cell<u64>,
    wanted: u64,
}

impl Run {
    /// Inflicts every one of `harms` at least once, and goes on until the run has had its faults.
    async fn lane(
        &self,
        kind: &str,
        harms: &[Harm],
        seed: u64,
        mut inflict: impl AsyncFnMut(Fault) -> Result<(), String>,
    ) {
        let (mut random, mut harms) = (StdRng::seed_from_u64(seed), harms.to_vec());
        for round in 0.. {
            harms.shuffle(&mut random);
            for harm in &harms {
                if round > 0 && self.faults.get() >= self.wanted {
                    return;
                }
                self.faults.set(self.faults.get() + 1);
                let (number, began) = (self.faults.get(), self.began.elapsed());
                let outage = Duration::from_millis(random.random_range(OUTAGE_MILLIS));
                let fault = Fault { harm: *harm, outage, choice: random.random::<u32>() as usize };
                let mended = inflict(fault).await;
                let over = self.began.elapsed();
                if let Err(how) = mended.and(self.workload.commits(RECOVERY).await) {
                    self.workload.fail(format!("fault {number}, {harm:?} {kind}: {how}"));
                    // What has been recorded is still checked.
                    self.faults.set(self.faults.get().max(self.wanted));
                    return;
                }
                let recovery = self.began.elapsed() - over;
                eprintln!("{number}: {harm:?} {kind} from {began:.1?} to {over:.1?}; working {recovery:.1?} later");
            }
        }
    }
}

/// While `s2` stays frozen, and the workload's clients pile up on it.
async fn healthy_shards_work_on(nodes: &Nodes, shards: &Shards) {
    let (_frozen, first) = (shards.freeze("s2"), &nodes.0[0]);
    first.wait_for("select name from kintsugi.shards where state <> 'serving'", &["s2"]).await;
    let keys = "select min(k) from generate_series(1::bigint, 1000) k \
        join kintsugi.partitions on id = kintsugi.partition_of(k) where shard <> 's2' group by shard";
    let keys = first.read(keys).await;
    let (rows, list) = (keys.join("), ("), keys.join(", "));
    for node in &nodes.0 {
        let sql = format!("insert into acct (k) values ({rows}) on conflict (k) do update set n = 1");
        eventually("a commit on the other shards", async || node.connect_as("postgres").await?.try_run(&sql).await)
            .await;
        assert_eq!(
            node.read(&format!("select count(*) from acct where k in ({list})")).await,
            [keys.len().to_string()]
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_fault_breaks_a_promise() {
    let (mut random, ring) = (StdRng::seed_from_u64(knob("KINTSUGI_SEED", 1)), Ring::new(3, ""));
    ring.up().await;
    let options = Options { partitions: Some(16), ..Log::Cassandra.into() };
    let first = Cluster::start_on(options, ring.keyspace().await).await;
    ring.is_whole().await;
    let replication = "SELECT keyspace_name FROM system_schema.keyspaces \
        WHERE keyspace_name = 'log' AND replication CONTAINS '3' ALLOW FILTERING";
    assert_eq!(ring.count(replication).await, 1);
    first.connect().await.script(workload::TABLES).await;
    first.connect().await.script(ACCT).await;
    let (second, third) = tokio::join!(first.another_node(), first.another_node());
    let mut nodes = Nodes([first, second, third]);
    let (shards, logs) = (Shards::add(&nodes).await, Logs::of(&ring, &nodes));

    let workload = Workload::start(&nodes.0.each_ref().map(Cluster::port), &WORKS, PAUSE_MILLIS, &mut random);
    let run = Run { workload, began: Instant::now(), faults: Cell::new(0), wanted: knob("KINTSUGI_FAULTS", 0) };
    let node_harms = [&HARMS[..], &[Harm::Stop]].concat();
    tokio::join!(
        run.lane("a node", &node_harms, random.random(), async |fault| nodes.suffer(fault).await),
        run.lane("a shard", &HARMS, random.random(), async |fault| shards.suffer(fault).await),
        run.lane("a Cassandra server", &HARMS, random.random(), async |fault| logs.suffer(fault).await),
    );
    healthy_shards_work_on(&nodes, &shards).await;
    let history = run.workload.stop().await;
    let (tally, file) = (history.tally(), nodes.0[0].directory().with_file_name("history"));
    std::fs::write(file, history.to_string()).unwrap();
    eprintln!("{} faults in {:.0?}: {tally:?}", run.faults.get(), run.began.elapsed());
    assert_eq!(history.check(&workload::stored(&nodes.0[0]).await), [""; 0]);

    // Then again from two copies of the log alone.
    nodes.0.iter_mut().for_each(Cluster::crash);
    shards.wipe_all().await;
    ring.kill(random.random_range(0..3)).await;
    nodes.0[0].restart().await;
    assert_eq!(history.check(&workload::stored(&nodes.0[0]).await), [""; 0]);
    for kind in ["transfers", "appends", "look-ups", "audits", "snapshots", "scans", "moves", "migrations"] {
        assert!(tally.contains_key(kind), "the run had no {kind}");
    }
}

#[test]
fn the_check_finds_each_kind_of_violation() {
    let transfer = Transfer { id: 1, number: 1, source: 0, target: 0, amount: 5 };
    let sound = Stored { balances: vec![0; ACCOUNTS], transfers: vec![transfer], entries: vec![1, 2] };
    let check = |stored: &Stored, last: Event| {
        let acknowledged = Event::Wrote(Item::Entry(1), Outcome::Acknowledged);
        History(vec![(0, acknowledged), (1, last)]).check(stored).join("; ")
    };
    let paged = |ids: &[i64]| Event::Paged { list: 0, is_sorted: true, ids: ids.to_vec() };
    assert_eq!(check(&sound, paged(&[1])), "");
    for (event, violation) in [
        (Event::Wrote(Item::Transfer(2), Outcome::Acknowledged), "acknowledged and is lost"),
        (Event::Wrote(Item::Transfer(1), Outcome::Refused("no".into())), "has committed"),
        (Event::LookedUp(Item::Entry(1), 0), "found 0 times"),
        (Event::LookedUp(Item::Entry(3), 1), "read and is lost"),
        (Event::Audited(vec![1; ACCOUNTS]), "torn"),
        (Event::Reread(vec![1], vec![2]), "snapshot changed"),
        (paged(&[1, 1]), "repeated"),
        (paged(&[2]), "skipped"),
        (paged(&[2, 1]), "out of order"),
    ] {
        assert!(check(&sound, event).contains(violation), "{violation}");
    }
    let damaged = Stored { transfers: vec![transfer, Transfer { target: 1, ..transfer }], ..sound };
    let found = check(&damaged, Event::Moved);
    assert!(["stored twice", "given out twice", "in part"].iter().all(|part| found.contains(part)), "{found}");
}
