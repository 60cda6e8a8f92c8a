//! A transaction that spans shards commits on all of them or on none, and nobody sees part of it.

use futures::future::try_join_all;
use kintsugi_conf::sqlstate;
use kintsugi_tests::{Cluster, Log, Options, on_both_logs, until};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixtures::{ACCT, Progress, assert_logged, nothing_stays_prepared, with_acct};

on_both_logs!(a_dead_coordinator_leaves_all_or_nothing);

fn pair(one: i64, two: i64, name: &str) -> String {
    format!(
        "begin; update acct set grp = '{name}' where k = {one}; update acct set grp = '{name}' where k = {two}; commit"
    )
}

async fn with_pair(log: Log) -> (Cluster, i64, i64) {
    let (cluster, one, two) = with_acct(log).await;
    cluster.connect().await.run(&format!("insert into acct values ({one}, 'start', 0), ({two}, 'start', 0)")).await;
    (cluster, one, two)
}

/// The shard that has prepared the transaction at a failpoint, and the one that decides it.
async fn roles(cluster: &Cluster) -> [&'static str; 2] {
    let prepared = async |shard| cluster.shard(shard).await.lines("select gid from pg_prepared_xacts").await.len();
    match (prepared("s1").await, prepared("s2").await) {
        (1, 0) => ["s1", "s2"],
        (0, 1) => ["s2", "s1"],
        counts => panic!("the shards have prepared {counts:?} transactions"),
    }
}

/// Waits until the resolver has seen a shard's one prepared transaction and has left it alone: it has rolled back a later
/// one, which has no coordinator.
async fn patrolled(cluster: &Cluster, participant: &str) {
    let (mut db, prepared) = (cluster.shard(participant).await, "select gid from pg_prepared_xacts");
    let gid = db.value(prepared).await;
    db.run(&format!("begin; prepare transaction '{gid}000'")).await;
    cluster.wait_on_shard(participant, prepared, &gid).await;
}

async fn a_dead_coordinator_leaves_all_or_nothing(log: Log) {
    let (mut cluster, one, two) = with_pair(log).await;
    let mut expected = "start".to_owned();
    for lost in [&[][..], &["s1"], &["s2"], &["s1", "s2"]] {
        for window in ["commit-prepared", "commit-decided"] {
            let (name, held) = (format!("{window}, losing {}", lost.join(" and ")), cluster.hold(window));
            let committing = cluster.connect().await.spawn(&pair(one, two, &name));
            held.reached().await;
            cluster.crash();
            held.release();
            committing.await.unwrap().unwrap_err();
            for shard in lost {
                cluster.lose_shard(shard).await;
            }
            cluster.restart().await;
            if window == "commit-decided" {
                expected.clone_from(&name);
            }
            assert_eq!(cluster.read("select grp from acct").await, [&*expected; 2], "{name}");
            nothing_stays_prepared(&cluster).await;
        }
    }
    assert_logged(&mut cluster, &["acct"]).await;
}

/// A shard that comes back has its prepared transactions resolved, while their coordinator is still at work.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_live_coordinator_tells_the_true_outcome() {
    let (mut cluster, one, two) = with_pair(Log::Embedded).await;
    let mut before = "start".to_owned();
    for window in ["commit-prepared", "commit-decided"] {
        for (shard, is_lost) in [("", false), ("s1", false), ("s2", false), ("s1", true), ("s2", true)] {
            let (name, held) = (format!("{window} {shard} {is_lost}"), cluster.hold(window));
            let committing = cluster.connect().await.spawn(&pair(one, two, &name));
            held.reached().await;
            let [participant, decider] = roles(&cluster).await;
            let servings = || cluster.output().matches("a shard is serving").count();
            let served = servings();
            match shard {
                "" => {}
                _ if is_lost => cluster.lose_shard(shard).await,
                _ => cluster.crash_shard(shard),
            }
            if shard.is_empty() {
                patrolled(&cluster, participant).await;
            } else if shard == participant && window == "commit-prepared" {
                // The resolver's abort has met the decider's row.
                cluster.wait_on_shard(decider, "select count(*) > 0 from pg_locks where not granted", "t").await;
            } else {
                until("the shard to come back", || servings() > served).await;
            }
            assert!(!committing.is_finished(), "{name}");
            held.release();
            let told = committing.await.unwrap();
            let found = cluster.read("select grp from acct").await;
            assert_eq!(found[0], found[1], "{name}: {told:?}");
            match told {
                Ok(_) => assert_eq!(found[0], name),
                Err(error) if error.code() != sqlstate::TRANSACTION_RESOLUTION_UNKNOWN => {
                    assert_eq!(found[0], before, "{name}: {error}");
                }
                Err(_) => {}
            }
            assert!(window == "commit-prepared" || found[0] == name, "{name}: a decision was undone");
            before.clone_from(&found[0]);
            nothing_stays_prepared(&cluster).await;
        }
    }
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_decision_survives_the_drain_of_its_shard() {
    let (mut cluster, one, two) = with_pair(Log::Embedded).await;
    let (held, admin) = (cluster.hold("commit-decided"), cluster.connect().await);
    let announced = cluster.hold("move-announced");
    let draining = admin.spawn("select kintsugi.drain_shard('s1')");
    announced.reached().await;
    let committing = cluster.connect().await.spawn(&pair(one, two, "decided"));
    held.reached().await;
    let [_, decider] = roles(&cluster).await;
    assert_eq!(decider, "s1");
    announced.release();
    assert!(!committing.is_finished() && !draining.is_finished());
    cluster.crash();
    held.release();
    committing.await.unwrap().unwrap_err();
    drop(draining);

    cluster.rebuild().await;
    assert_eq!(cluster.read("select grp from acct").await, ["decided"; 2]);
    cluster.wait_for(&format!("select count(*) from kintsugi.partitions where shard = '{decider}'"), &["0"]).await;
    cluster.rebuild().await;
    assert_eq!(cluster.read("select grp from acct").await, ["decided"; 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_late_failure_commits_nothing() {
    let (mut cluster, one, two) = with_pair(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run("create table late (k bigint, unique (k) deferrable initially deferred)").await;
    db.run("select kintsugi.shard_table('late', 'k')").await;
    for keys in [[one, one, two], [one, two, two], [two, two, one], [two, one, one]] {
        db.run("begin").await;
        for key in keys {
            db.run(&format!("insert into late values ({key})")).await;
        }
        let answer = db.answer("commit").await;
        assert_eq!((answer.code(), answer.status), (Some("23505"), 'I'));
        assert_eq!(db.value("select count(*) from late").await, "0");
    }
    db.script("begin \n update acct set n = 1 \n savepoint s \n update acct set n = 2").await;
    assert_eq!(db.error(&format!("insert into acct values ({two})")).await.code(), "23505");
    db.script("rollback to s \n commit").await;
    // Every shard takes part and changes nothing.
    db.script("begin \n lock late \n delete from late \n commit").await;
    nothing_stays_prepared(&cluster).await;
    cluster.rebuild().await;
    assert_eq!(cluster.read("select n from acct").await, ["1"; 2]);
    assert_eq!(cluster.read("select count(*) from late").await, ["0"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_reader_sees_part_of_a_transfer() {
    let cluster = Cluster::start(Options { shards: 3, ..Log::Embedded.into() }).await;
    let mut db = cluster.connect().await;
    db.script(ACCT).await;
    db.run("insert into acct select g, '', 0 from generate_series(0, 49) g").await;
    let (transfers, audits, mut load) = (Progress::default(), Progress::default(), Vec::new());
    for seed in 0..3 {
        let (mut db, mut random, transfers) = (cluster.connect().await, StdRng::seed_from_u64(seed), transfers.clone());
        load.push(tokio::spawn(async move {
            while transfers.goes_on() {
                let (low, high) = (random.random_range(0..25), random.random_range(25..50));
                let add = |amount, key| format!("update acct set n = n + {amount} where k = {key}");
                db.script(&format!("begin \n {} \n {} \n commit", add(-1, low), add(1, high))).await;
                transfers.advance();
            }
        }));
    }
    let counting = audits.clone();
    let auditing = async move {
        while counting.goes_on() {
            assert_eq!(db.value("select sum(n) from acct").await, "0");
            db.run("begin isolation level repeatable read").await;
            let high = db.value("select sum(n) from acct where k >= 25").await;
            assert_eq!(db.value("select -sum(n) from acct where k < 25").await, high);
            db.run("commit").await;
            counting.advance();
        }
    };
    tokio::join!(auditing, async {
        tokio::join!(transfers.made(300, "transfers"), audits.made(100, "audits"));
        transfers.stop();
        audits.stop();
    });
    try_join_all(load).await.unwrap();
}

#[tokio::test]
async fn a_notification_that_is_lost_fails_its_transaction() {
    let (cluster, _, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(&format!("begin \n notify news \n insert into acct values ({two})")).await;
    let end = "select pg_terminate_backend(pid, 60000) from pg_stat_activity where state = 'idle in transaction'";
    cluster.shard("s1").await.run(end).await;
    assert!(db.try_run("commit").await.is_err());
    assert_eq!(cluster.read("select count(*) from acct").await, ["0"]);
}
