//! What a schema change costs as the schema grows.

use std::time::Instant;

use kintsugi_tests::{Cluster, Db, Log, knob};

use crate::cpu_time;
use crate::pgbench::Spread;

const SIZES: [u32; 2] = [10, 1000];
const ROUNDS: u32 = 20;
/// One round, which leaves the schema as it was.
const CHANGES: [&str; 22] = [
    "create table fresh (id bigserial primary key, other int, body text not null default '')",
    "comment on table fresh is 'new'",
    "grant select on fresh to public",
    "alter table fresh add note text",
    "create index on fresh (other)",
    "alter table fresh add foreign key (other) references t1",
    "create view seen as select id, body from fresh",
    "create function counted() returns bigint language sql as 'select count(*) from seen'",
    "select kintsugi.shard_table('fresh', 'id')",
    "alter table fresh rename note to remark",
    "create type mood as enum ('sad')",
    "alter table fresh add felt mood",
    "alter type mood add value 'glad'",
    "alter type mood rename to temper",
    "alter table fresh rename to stale",
    "alter view seen rename to shown",
    "alter function counted rename to tallied",
    "alter sequence fresh_id_seq rename to stale_id_seq",
    "drop index fresh_other_idx",
    "drop function tallied",
    "drop table stale cascade",
    "drop type temper",
];

async fn with_tables(tables: u32) -> (Cluster, Db) {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    for number in 1..=tables {
        db.run(&format!("create table t{number} (id serial primary key, made timestamptz default now(), body text)"))
            .await;
        // A sequence that has been used has a mark.
        db.run(&format!("insert into t{number} default values")).await;
    }
    db.run("select kintsugi.reference_table('t1')").await;
    (cluster, db)
}

pub async fn run() {
    let mut clusters = [with_tables(SIZES[0]).await, with_tables(SIZES[1]).await];
    // For each change and size, the milliseconds that it took and those of the node's CPU.
    let mut times: [[Vec<[f64; 2]>; 2]; CHANGES.len()] = Default::default();
    for _ in 0..knob("KINTSUGI_ROUNDS", ROUNDS) {
        for (size, (cluster, db)) in clusters.iter_mut().enumerate() {
            for (change, sql) in CHANGES.iter().enumerate() {
                let (before, began) = (cpu_time(cluster.pid()), Instant::now());
                db.run(sql).await;
                let took = [began.elapsed(), cpu_time(cluster.pid()) - before];
                times[change][size].push(took.map(|time| time.as_secs_f64() * 1000.0));
            }
        }
    }
    println!("medians with {} and {} tables", SIZES[0], SIZES[1]);
    for (sql, times) in CHANGES.iter().zip(times) {
        let medians = |what: usize| times.each_ref().map(|all| Spread::of(all.iter().map(|one| one[what])).median);
        let ([few, many], [cpu_few, cpu_many]) = (medians(0), medians(1));
        println!(
            "{sql:44.44} {few:6.1} and {many:6.1} ms, {:.2} times as long; the node {cpu_few:.1} and {cpu_many:.1} ms",
            many / few
        );
    }
}
