//! The rate of transfers between two shards while a third is frozen and scans wait for it, as a share of the usual rate.

use std::time::{Duration, Instant};

use futures::future::join_all;
use kintsugi_tests::{Cluster, Frozen, Log, Options};

const CLIENTS: usize = 8;
/// It takes in both the time before the shard is known to be down and the time after.
const SPAN: Duration = Duration::from_secs(15);
const SCAN_PAUSE: Duration = Duration::from_secs(1);
const ROUNDS: usize = 2;

pub async fn run() {
    let cluster = Cluster::start(Options { shards: 3, has_failpoints: false, ..Log::Embedded.into() }).await;
    let tables = "create table acct (k bigint primary key, n int) \n select kintsugi.shard_table('acct', 'k')
        insert into acct select g, 0 from generate_series(1, 1000) g";
    cluster.connect().await.script(tables).await;
    let keys = [cluster.keys_on::<CLIENTS>("s1").await, cluster.keys_on("s2").await];
    for _ in 0..ROUNDS {
        cluster.wait_for("select sum(n) from acct", &["0"]).await;
        let usual = rate(&cluster, &keys).await;
        let frozen = Frozen::server(cluster.server("s3").data_directory());
        let beside = rate(&cluster, &keys).await;
        frozen.thaw();
        println!(
            "transfers a second: {usual:.0} as usual, {beside:.0} with one of three shards frozen ({:.2})",
            beside / usual
        );
    }
}

async fn rate(cluster: &Cluster, [from, to]: &[[i64; CLIENTS]; 2]) -> f64 {
    let began = Instant::now();
    let client = async |(from, to): (&i64, &i64)| {
        let (mut db, mut done) = (cluster.connect().await, 0);
        let sql = format!(
            "begin; update acct set n = n - 1 where k = {from}; update acct set n = n + 1 where k = {to}; commit"
        );
        while began.elapsed() < SPAN {
            db.run(&sql).await;
            done += 1;
        }
        done
    };
    let scans = async {
        while began.elapsed() + SCAN_PAUSE < SPAN {
            drop(cluster.connect().await.spawn("select count(*) from acct"));
            tokio::time::sleep(SCAN_PAUSE).await;
        }
    };
    let (done, ()) = tokio::join!(join_all(from.iter().zip(to).map(client)), scans);
    f64::from(done.into_iter().sum::<u32>()) / began.elapsed().as_secs_f64()
}
