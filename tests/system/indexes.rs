//! All shards build an index at the same time, and it is on all of them or on none.

use kintsugi_tests::{Cluster, Db, Log};

use crate::fixtures::with_acct;
use crate::upheaval::agreed;

/// A build with it stops at its first row while the test holds the shard's lock.
const HELD: &str = "create function held(n int) returns int language plpgsql immutable
    as 'begin perform pg_catalog.pg_advisory_xact_lock_shared(7); return n; end'";
const INDEXES: &str = "select indexrelid::regclass from pg_index where indrelid = 'acct'::regclass and indisvalid";

async fn hold(cluster: &Cluster, shard: &str) -> Db {
    let mut holder = cluster.shard(shard).await;
    holder.run("select pg_advisory_lock(7)").await;
    holder
}

async fn both_are_building(cluster: &Cluster) {
    for shard in ["s1", "s2"] {
        cluster.wait_on_shard(shard, "select count(*) from pg_stat_activity where wait_event = 'advisory'", "1").await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_other_shards_build_while_the_home_shard_does() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run(HELD).await;
    db.run(&format!("insert into acct values ({one}, 'a', 1), ({two}, 'b', 2)")).await;

    // The home shard fails while the other is still at work, and then the other way round.
    for (failing, n) in [(0, 1), (1, 2)] {
        let mut holders = vec![hold(&cluster, "s1").await, hold(&cluster, "s2").await];
        db.run("begin; update acct set grp = grp || '+'; savepoint s").await;
        let sql = format!("create index on acct ((1 / (held(n) - {n})))");
        let (error, ()) = tokio::join!(db.error(&sql), async {
            both_are_building(&cluster).await;
            holders.drain(..=failing);
        });
        assert_eq!(error.code(), "22012");
        db.run("rollback to s; commit").await;
        assert_eq!(agreed(&cluster, INDEXES).await, ["acct_pkey"]);
    }

    let holders = [hold(&cluster, "s1").await, hold(&cluster, "s2").await];
    tokio::join!(db.run("create index on acct (held(n))"), async {
        both_are_building(&cluster).await;
        drop(holders);
    });
    for _ in 0..2 {
        assert_eq!(agreed(&cluster, INDEXES).await, ["acct_held_idx", "acct_pkey"]);
        assert_eq!(cluster.read("select grp from acct").await, ["a++", "b++"]);
        cluster.rebuild().await;
    }
}
