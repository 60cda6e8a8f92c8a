//! Crashes and lost disks under writes.

use std::collections::HashSet;
use std::time::Duration;

use futures::future::try_join_all;
use kintsugi_conf::Result;
use kintsugi_tests::{Cluster, Db, Log, Options, on_both_logs};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use uuid::Uuid;

use crate::fixtures::{Progress, assert_contents, contents, nothing_stays_prepared};

on_both_logs!(no_fault_loses_an_acknowledged_transfer);

const ACCOUNTS: usize = 100;
const QUIET_TABLES: [&str; 4] = ["documents", "clicks", "colours", "notes"];
const SETUP: &str = "
    create table accounts (id bigint primary key, balance bigint not null)
    select kintsugi.shard_table('accounts', 'id')
    insert into accounts select g, 0 from generate_series(0, 99) g
    create table transfers (id uuid primary key, number bigserial, source int, target int, amount bigint)
    select kintsugi.shard_table('transfers', 'id')
    create table documents (id int primary key, body text, edits int, twice int generated always as (edits * 2) stored)
    select kintsugi.shard_table('documents', 'id')
    insert into documents select g, (select string_agg(md5(g || '.' || n), '') from generate_series(1, 500) n), 1 \
        from generate_series(1, 20) g
    update documents set edits = edits + 1
    alter table documents add column seen timestamptz default now(), add column luck float8 default random()
    alter table documents rename column edits to revision
    create table clicks (visitor text not null, page text)
    select kintsugi.shard_table('clicks', 'visitor')
    insert into clicks select 'v' || g % 7, 'p' || g % 2 from generate_series(1, 70) g
    delete from clicks where visitor = 'v2' and page = 'p0'
    create table colours (name text primary key, token uuid default gen_random_uuid())
    select kintsugi.reference_table('colours')
    insert into colours values ('gold'), ('black')
    create table notes (id serial primary key, body jsonb)
    insert into notes (body) values ('\"gone\"')
    truncate notes
    insert into notes (body) values ('[2.50, null]'), (null)
";

#[derive(Clone, Copy, Debug)]
enum Fault {
    CrashNode,
    CrashShard,
    LoseShard,
    LoseAllButTheLog,
}

async fn transfer(db: &mut Db, random: &mut StdRng) -> Result<Uuid> {
    // In the order of their keys, so that writers cannot deadlock.
    let source = random.random_range(0..ACCOUNTS - 1);
    let target = random.random_range(source + 1..ACCOUNTS);
    let (id, amount) = (Uuid::from_u128(random.random()), random.random_range(1..50));
    for sql in [
        "begin".into(),
        format!("update accounts set balance = balance - {amount} where id = {source}"),
        format!("update accounts set balance = balance + {amount} where id = {target}"),
        format!("insert into transfers (id, source, target, amount) values ('{id}', {source}, {target}, {amount})"),
    ] {
        db.try_run(&sql).await?;
    }
    assert_eq!(db.try_run("commit").await?.tags, ["COMMIT"]);
    Ok(id)
}

/// Returns the transfers that were acknowledged.
async fn write(port: u16, mut random: StdRng, progress: Progress) -> Vec<Uuid> {
    let mut acknowledged = Vec::new();
    while progress.goes_on() {
        if let Ok(mut db) = Cluster::connect_to(port, "postgres").await {
            while progress.goes_on()
                && let Ok(id) = transfer(&mut db, &mut random).await
            {
                acknowledged.push(id);
                progress.advance();
            }
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    acknowledged
}

async fn no_fault_loses_an_acknowledged_transfer(log: Log) {
    let mut random = StdRng::seed_from_u64(std::env::var("KINTSUGI_SEED").map_or(1, |seed| seed.parse().unwrap()));
    let mut cluster = Cluster::start(Options { shards: 3, ..log.into() }).await;
    cluster.connect().await.script(SETUP).await;
    let (quiet, progress) = (contents(&cluster, &QUIET_TABLES).await, Progress::default());
    let writer = |_| tokio::spawn(write(cluster.port(), StdRng::from_rng(&mut random), progress.clone()));
    let writers = Vec::from_iter((0..4).map(writer));

    let mut faults = [Fault::CrashNode, Fault::CrashShard, Fault::LoseShard, Fault::LoseAllButTheLog].repeat(2);
    faults.shuffle(&mut random);
    progress.made(50, "the first writes").await;
    for fault in faults {
        let shard = *["s1", "s2", "s3"].choose(&mut random).unwrap();
        eprintln!("{fault:?} {shard}");
        match fault {
            Fault::CrashNode => cluster.restart().await,
            Fault::CrashShard => cluster.crash_shard(shard),
            Fault::LoseShard => cluster.lose_shard(shard).await,
            Fault::LoseAllButTheLog => cluster.rebuild().await,
        }
        progress.made(100, &format!("writes after {fault:?}")).await;
    }
    progress.stop();
    let acknowledged = try_join_all(writers).await.unwrap().concat();
    nothing_stays_prepared(&cluster).await;

    let (mut ids, mut numbers, mut balances) = (HashSet::new(), HashSet::new(), [0; ACCOUNTS]);
    for line in cluster.read("select id, number, source, target, amount from transfers").await {
        let [id, number, source, target, amount] = Vec::from_iter(line.split('|')).try_into().unwrap();
        ids.insert(id.parse::<Uuid>().unwrap());
        assert!(numbers.insert(number.to_owned()), "serial {number} was given out twice");
        balances[source.parse::<usize>().unwrap()] -= amount.parse::<i64>().unwrap();
        balances[target.parse::<usize>().unwrap()] += amount.parse::<i64>().unwrap();
    }
    assert_eq!(acknowledged.iter().find(|id| !ids.contains(id)), None, "an acknowledged transfer is lost");
    let found = cluster.connect().await.lines("select balance from accounts order by id").await;
    assert_eq!(found, balances.map(|balance| balance.to_string()));
    assert_contents(&cluster, &QUIET_TABLES, &quiet).await;
}
