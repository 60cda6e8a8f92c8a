//! The log says of each change why it was made.

use std::collections::BTreeMap;

use kintsugi_log::digest::{Change, DatabaseId};
use kintsugi_log::history::{Chain, Position};
use kintsugi_log::store;
use kintsugi_shards::ShardId;
use kintsugi_tests::{Cluster, Log, Options};
use tempfile::TempDir;

use crate::fixtures::{settings, with_acct};

/// Reads on in the chains of `s1` and `s2`.
#[derive(Default)]
struct Follower([Position; 2]);

impl Follower {
    /// The row changes since the last call, counted by shard, table and origin, and the orders of moves.
    async fn changes(&mut self, cluster: &Cluster) -> Vec<String> {
        let (scratch, mut counts) = (TempDir::new().unwrap(), BTreeMap::<String, usize>::new());
        let source = settings(&cluster.directory(), "embedded");
        let log = store::open_read_only(&source, &scratch.path().join("log")).await.unwrap();
        for (shard, position) in (1..).zip(&mut self.0) {
            let chain = Chain::new(log.clone(), ShardId(shard));
            let end = chain.present_end().await.unwrap();
            let mut reader = chain.read(std::mem::replace(position, end), end);
            while let Some(rows) = reader.next().await.unwrap() {
                for digest in rows.iter().flat_map(|redo| (0..redo.count()).map(|index| redo.digest(index).unwrap())) {
                    assert_eq!(digest.database, DatabaseId::FIRST);
                    for (index, (_, change)) in digest.changes.iter().enumerate() {
                        let name = match change {
                            Change::Insert { table, .. }
                            | Change::Update { table, .. }
                            | Change::Delete { table, .. } => &digest.tables[*table as usize].name,
                            Change::Truncate { tables } => &digest.tables[tables[0] as usize].name,
                            Change::Run(sql) if sql.contains("delete_rows") => "strays",
                            _ => continue,
                        };
                        // They come and go by themselves.
                        if name != "decisions" {
                            *counts.entry(format!("s{shard} {name} {:?}", digest.origins.of(index))).or_default() += 1;
                        }
                    }
                }
            }
        }
        counts.into_iter().map(|(what, count)| format!("{what} {count}")).collect()
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_change_has_its_origin() {
    let (mut cluster, one, two) = with_acct(Options { partitions: Some(8), ..Log::Embedded.into() }).await;
    let (mut db, mut follower) = (cluster.connect().await, Follower::default());
    follower.changes(&cluster).await;
    db.script(&format!(
        "begin
         create table kinds (id int primary key)
         select kintsugi.reference_table('kinds')
         insert into kinds values (1)
         insert into acct values ({one}), ({two})
         commit"
    ))
    .await;
    let expected = ["s1 acct Client 1", "s1 kinds Client 1", "s2 acct Client 1", "s2 kinds Copy 1"];
    assert_eq!(follower.changes(&cluster).await, expected);

    // A new shipper has not seen the table being placed. The transaction is streamed, and logged in parts.
    cluster.restart().await;
    let mut db = cluster.connect().await;
    db.run("insert into kinds select generate_series(2, 30001)").await;
    db.run("truncate kinds").await;
    assert_eq!(follower.changes(&cluster).await, ["s1 kinds Client 30001", "s2 kinds Copy 30001"]);

    db.script("create sequence numbers\nselect nextval('numbers')").await;
    let marks = follower.changes(&cluster).await;
    assert!(matches!(&marks[..], [only] if only.starts_with("s1 sequence_marks Own")), "{marks:?}");

    // An order counts until it is taken back, or rolled back.
    let insert = |key: i64| format!("insert into public.acct values ({key})");
    let [_, keys @ ..] = cluster.keys_on::<4>("s2").await;
    let [moved, kept, after] = keys.map(insert);
    let (begin, end) = ("select kintsugi.order_replay('move')", "select kintsugi.order_replay('moved')");
    let orders =
        format!("begin; {begin}; {moved}; {end}; {kept}; savepoint s; {begin}; rollback to s; {after}; commit");
    cluster.shard("s2").await.run(&format!("set synchronous_commit = on; {orders}")).await;
    assert_eq!(follower.changes(&cluster).await, ["s2 acct Client 2", "s2 acct Move 1"]);

    db.run(&format!("select kintsugi.move_partitions(array[kintsugi.partition_of({one})], 's2')")).await;
    assert_eq!(follower.changes(&cluster).await, ["s1 strays Move 1", "s2 acct Move 1"]);

    // Placing a table that has rows moves them too, in the client's transaction.
    let late = format!("insert into late values ({two})");
    db.script(&format!(
        "create table late (k bigint)\n{late}\nbegin\nselect kintsugi.shard_table('late', 'k')\n{late}\ncommit"
    ))
    .await;
    let expected = ["s1 late Client 1", "s1 late Move 1", "s2 late Client 1", "s2 late Move 1"];
    assert_eq!(follower.changes(&cluster).await, expected);

    db.run("select kintsugi.drain_shard('s1')").await;
    follower.changes(&cluster).await;
    db.run("insert into kinds values (1)").await;
    assert_eq!(follower.changes(&cluster).await, ["s2 kinds Client 1"]);
}
