//! `kintsugi restore` gives a whole cluster as of any instant, whatever was going on then.
//!
//! `KINTSUGI_RESTORES` is the number of random instants, and `KINTSUGI_SEED` picks them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use chrono::{DateTime, SecondsFormat, Utc};
use futures::future::join_all;
use kintsugi_tests::{Cluster, Log, Options, knob, on_both_logs};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixtures::{ACCT, Progress, assert_logged};

on_both_logs!(any_instant_is_whole);

const WRITERS: u64 = 3;
const SETUP: &str = "
    insert into acct select g, 'g', 100 from generate_series(1, 60) g
    create table ledger (id serial, payer bigint, payee bigint, writer int, primary key (payer, id))
    select kintsugi.shard_table('ledger', 'payer')
    create table steps (name text primary key)
    create table colours (name text primary key)
    select kintsugi.reference_table('colours')";

/// When something was sent, and when it was acknowledged.
type Span = (SystemTime, SystemTime);

fn text(instant: SystemTime) -> String {
    DateTime::<Utc>::from(instant).to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// Each writer has accounts of its own, so that none waits for another.
async fn transfer(cluster: &Cluster, writer: u64, progress: &Progress) -> Vec<Span> {
    let (mut db, mut random, mut spans) = (cluster.connect().await, StdRng::seed_from_u64(writer), Vec::new());
    while progress.goes_on() {
        let [payer, payee] = [(); 2].map(|()| random.random_range(1..=20) + 20 * writer);
        let sql = format!(
            "update acct set n = n - 1 where k = {payer}; update acct set n = n + 1 where k = {payee};
             insert into ledger (payer, payee, writer) values ({payer}, {payee}, {writer})"
        );
        let sent = SystemTime::now();
        match db.try_run(&sql).await {
            Ok(_) => spans.push((sent, SystemTime::now())),
            Err(error) => assert!(error.code().starts_with("40"), "{error}"),
        }
        progress.advance();
    }
    spans
}

/// Returns the spans of the numbered schema changes, and an instant at each of three steps of a move.
async fn reshape(cluster: &Cluster, progress: &Progress) -> (Vec<Span>, Vec<SystemTime>) {
    let (mut db, mut changes, mut mid_move) = (cluster.connect().await, Vec::new(), Vec::new());
    let calls = [
        ("archive()", None),
        ("add_shard('s3')", Some("move-copied")),
        ("move_partitions(array[0, 1], 's3')", Some("move-copied")),
        ("archive()", None),
        ("drain_shard('s1')", Some("move-before-clean-up")),
    ];
    for (number, (call, window)) in calls.into_iter().enumerate() {
        let held = window.map(|window| cluster.hold(window));
        let called = cluster.connect().await.spawn(&format!("select kintsugi.{call}"));
        if let Some(held) = held {
            held.reached().await;
            progress.made(10, "transfers during a move").await;
            mid_move.push(SystemTime::now());
        }
        called.await.unwrap().unwrap();
        let change = format!(
            "alter table colours add column c{number} int; insert into colours values ('{number}');
             insert into steps values ('{number}')"
        );
        let sent = SystemTime::now();
        db.run(&change).await;
        changes.push((sent, SystemTime::now()));
        progress.made(10, "transfers").await;
    }
    progress.stop();
    (changes, mid_move)
}

/// All that was acknowledged by the instant is there, and nothing that was sent after it.
#[track_caller]
fn assert_count(found: &str, spans: &[Span], instant: SystemTime) {
    let least = spans.iter().filter(|(_, acknowledged)| *acknowledged <= instant).count();
    let most = spans.iter().filter(|(sent, _)| *sent <= instant).count();
    assert!((least..=most).contains(&found.parse().unwrap()), "{found} is not from {least} to {most}");
}

async fn check(restored: &Cluster, instant: SystemTime, transfers: &[Vec<Span>], changes: &[Span]) {
    let mut db = restored.connect().await;
    assert_eq!(db.value("select count(*), sum(n) from acct").await, "60|6000");
    let unexplained = "select count(*) from acct where n <> 100 - (select count(*) from ledger where payer = k) \
        + (select count(*) from ledger where payee = k)";
    assert_eq!(db.value(unexplained).await, "0");
    for (writer, spans) in transfers.iter().enumerate() {
        assert_count(&db.value(&format!("select count(*) from ledger where writer = {writer}")).await, spans, instant);
    }
    let steps = db.value("select count(*) from steps").await;
    assert_count(&steps, changes, instant);
    let mut stored = 0;
    for name in db.lines("select name from kintsugi.shards where membership = 'active'").await {
        let mut shard = restored.shard(&name).await;
        let colours = "select count(*), (select relnatts - 1 from pg_class where relname = 'colours') from colours";
        assert_eq!(shard.value(colours).await, format!("{steps}|{steps}"), "on {name}");
        stored += shard.value("select count(*) from acct").await.parse::<usize>().unwrap();
    }
    assert_eq!(stored, 60);
    db.run("update acct set n = n + 1; insert into ledger (payer) values (1)").await;
    assert_eq!(db.value("select count(*) = count(distinct id) from ledger").await, "t");
}

fn listing(directory: &Path) -> BTreeMap<PathBuf, (u64, SystemTime)> {
    let mut found = BTreeMap::new();
    for entry in std::fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let metadata = entry.metadata().unwrap();
        found.insert(entry.path(), (metadata.len(), metadata.modified().unwrap()));
        if metadata.is_dir() {
            found.extend(listing(&entry.path()));
        }
    }
    found
}

async fn any_instant_is_whole(log: Log) {
    let mut cluster = Cluster::start(Options { partitions: Some(8), ..log.into() }).await;
    cluster.connect().await.script(&format!("{ACCT}{SETUP}")).await;
    let (began, progress) = (SystemTime::now(), Progress::default());
    let writers = join_all((0..WRITERS).map(|writer| transfer(&cluster, writer, &progress)));
    let (transfers, (changes, mid_move)) = tokio::join!(writers, reshape(&cluster, &progress));
    let span = began.elapsed().unwrap();

    let mut random = StdRng::seed_from_u64(knob("KINTSUGI_SEED", 1) * 2 + u64::from(log == Log::Cassandra));
    let count = knob("KINTSUGI_RESTORES", 1);
    let mut instants: Vec<_> = (0..count).map(|_| began + span.mul_f64(random.random())).collect();
    instants.extend(if count > 1 { &mid_move[..] } else { std::slice::from_ref(&mid_move[1 + log as usize]) });
    // The source runs during these.
    for instant in instants {
        eprintln!("restoring to {:?} of {span:?}", instant.duration_since(began).unwrap());
        check(&cluster.restore(&text(instant)).await.unwrap(), instant, &transfers, &changes).await;
    }

    // Once retention has passed, the log begins with images and knows little of the drained shard.
    cluster.wait_for("select name from kintsugi.shards", &["s2", "s3"]).await;
    cluster.serve_trusting("[archive]\nretention_seconds = 0").await;
    cluster.connect().await.run("select kintsugi.archive()").await;
    assert!(cluster.stop().await.success());
    let (before, now) = (listing(&cluster.directory()), SystemTime::now());
    for outside in [began, now + Duration::from_secs(3600)] {
        let refusal = cluster.restore(&text(outside)).await.err().expect("a refusal");
        let (_, range) = refusal.split_once("the log reaches from ").expect(&refusal);
        let first: SystemTime = range.split(' ').next().unwrap().parse::<DateTime<Utc>>().unwrap().into();
        assert!(first > began && first <= now && range.contains(" to ") && range.contains("22023"), "{refusal}");
    }
    let mut restored = cluster.restore(&text(now)).await.unwrap();
    assert!(listing(&cluster.directory()) == before, "the restore has changed its source");
    drop(cluster);
    check(&restored, now, &transfers, &changes).await;
    assert_logged(&mut restored, &["acct", "ledger", "steps", "colours"]).await;
}
