//! Crashes and lost disks under writes.

use kintsugi_tests::workload::{self, Work, Workload};
use kintsugi_tests::{Cluster, Log, Options, knob, on_both_logs};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::fixtures::{assert_contents, contents, nothing_stays_prepared};

on_both_logs!(no_fault_loses_an_acknowledged_transfer);

const QUIET_TABLES: [&str; 4] = ["documents", "clicks", "colours", "notes"];
const SETUP: &str = "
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

async fn no_fault_loses_an_acknowledged_transfer(log: Log) {
    let mut random = StdRng::seed_from_u64(knob("KINTSUGI_SEED", 1));
    let mut cluster = Cluster::start(Options { shards: 3, ..log.into() }).await;
    cluster.connect().await.script(&[workload::TABLES, SETUP].concat()).await;
    let quiet = contents(&cluster, &QUIET_TABLES).await;
    let workload = Workload::start(&[cluster.port()], &[Work::Transfer; 4], 0, &mut random);

    let mut faults = [Fault::CrashNode, Fault::CrashShard, Fault::LoseShard, Fault::LoseAllButTheLog].repeat(2);
    faults.shuffle(&mut random);
    workload.commits(50).await.unwrap();
    for fault in faults {
        let shard = *["s1", "s2", "s3"].choose(&mut random).unwrap();
        eprintln!("{fault:?} {shard}");
        match fault {
            Fault::CrashNode => cluster.restart().await,
            Fault::CrashShard => cluster.crash_shard(shard),
            Fault::LoseShard => cluster.lose_shard(shard).await,
            Fault::LoseAllButTheLog => cluster.rebuild().await,
        }
        workload.commits(100).await.unwrap();
    }
    let history = workload.stop().await;
    nothing_stays_prepared(&cluster).await;
    assert_eq!(history.check(&workload::stored(&cluster).await), [""; 0]);
    assert_contents(&cluster, &QUIET_TABLES, &quiet).await;
}
