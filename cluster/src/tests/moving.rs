//! Rows arrive whole and once, while writers that go through admission keep changing them.

use std::sync::atomic::{AtomicBool, Ordering};

use kintsugi_conf::Result;
use kintsugi_shards::{Claim, Membership, Partition};

use super::*;
use crate::{Progress, Request};

const KEYS: i64 = 64;

async fn perform(bench: &Bench, request: Request) -> Result<()> {
    let mut task = bench.cluster.submit(request).await?;
    loop {
        match task.next().await {
            Progress::Note(note) => assert!(!note.starts_with("trying again"), "{note}"),
            Progress::Done(outcome) => return outcome,
        }
    }
}

/// Writes as a session would, and returns how many rounds it made.
async fn write_until(bench: &Bench, stop: &AtomicBool) -> i64 {
    let (mut pass, mut round) = (bench.cluster.traffic().pass(), 0);
    while !stop.load(Ordering::Relaxed) || round % KEYS != 0 {
        let partition = Partition::of_integer(round % KEYS, PARTITIONS);
        let claim = Claim { partitions: [partition].into_iter().collect(), home: true, ..Claim::default() };
        let topology = pass.admit(&claim, &[]).await;
        let write = async |shard, sql: String| {
            let client = bench.cluster.shard(shard).unwrap().control(Commits::AwaitLog).await.unwrap();
            run(&client, &sql).await;
        };
        let k = round % KEYS;
        let sql = format!("update public.counts set n = n + 1 where k = {k}; insert into public.events values ({k})");
        write(topology.owner(partition), sql).await;
        write(topology.home, "insert into public.plain default values; update public.scratch set n = n + 1".into())
            .await;
        pass.end_transaction();
        round += 1;
    }
    round
}

#[tokio::test]
async fn a_shard_is_added_filled_and_left_as_home_under_writes() {
    let bench = Bench::start(1).await;
    let tables = "create table counts (k bigint primary key, n int, big text)
        alter table counts alter big set storage external
        create table events (k int)
        create table colours (name text primary key)
        create table plain (id serial primary key)
        create unlogged table scratch (n int)
        select kintsugi.set_placement('public.counts', 'k')
        select kintsugi.set_placement('public.events', 'k')
        select kintsugi.set_placement('public.colours', null)";
    bench.define(tables).await;
    let rows = format!(
        "insert into counts select g, 0, repeat('x', 9000) from generate_series(0, {KEYS} - 1) g;
         insert into colours values ('red'); insert into scratch values (0)"
    );
    run(&bench.connect(S1).await, &rows).await;

    let stop = AtomicBool::new(false);
    let reshard = async {
        perform(&bench, Request::AddShard { name: "new".into(), url: None }).await.unwrap();
        perform(&bench, Request::Rebalance).await.unwrap();
        perform(&bench, Request::Move { partitions: vec![0, 14, 15], shard: "s1".into() }).await.unwrap();
        perform(&bench, Request::Drain { shard: "s1".into() }).await.unwrap();
        stop.store(true, Ordering::Relaxed);
    };
    let (rounds, ()) = tokio::join!(write_until(&bench, &stop), reshard);

    let has_retired = async || bench.cluster.traffic().topology().members[0].membership == Membership::Retired;
    eventually("s1 retires", has_retired).await;
    assert!(!bench.directory.0.path().join("shards/s1").exists());
    assert_eq!(run(&bench.connect(S2).await, "table scratch").await, [rounds.to_string()]);
    bench.lose(&[S2]).await;
    let totals = format!(
        "select count(*) from counts where n = {rounds} / {KEYS} and big = repeat('x', 9000);
         select count(*) from events; select count(*) from plain; select max(id) from plain; table colours"
    );
    let rounds = rounds.to_string();
    assert_eq!(run(&bench.connect(S2).await, &totals).await, [&KEYS.to_string(), &rounds, &rounds, &rounds, "red"]);
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn requests_that_make_no_sense_are_refused() {
    let bench = Bench::start(1).await;
    let to = |shard: &str, id| Request::Move { partitions: vec![id], shard: shard.into() };
    for (request, code) in [
        (Request::AddShard { name: "s1".into(), url: None }, "42710"),
        (Request::AddShard { name: "../s2".into(), url: None }, "22023"),
        (Request::AddShard { name: String::new(), url: None }, "22023"),
        (to("s9", 0), "42704"),
        (to("s1", -1), "22023"),
        (to("s1", PARTITIONS.into()), "22023"),
        (Request::Drain { shard: "s1".into() }, "55000"),
    ] {
        assert_eq!(perform(&bench, request).await.unwrap_err().code(), code);
    }
    assert_eq!(perform(&bench, to("s1", 0)).await, Ok(()));
    bench.cluster.shutdown().await;
}
