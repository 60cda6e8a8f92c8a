//! When a standby takes over, when it must not, and what becomes of those who still talk to the old primary.

use std::time::Duration;

use kintsugi_tests::{Cluster, External, Frozen, Log, SHARD_SETTINGS, eventually, until};
use tokio::net::TcpSocket;

const STATE: &str = "select state, rebuilds from kintsugi.shards where name = 'far'";
const READ: &str = "select word from note";

fn external(url: &str) -> String {
    format!("[auth]\nmethod = 'trust'\n[[shards.external]]\nname = 'far'\nurl = '{url}'")
}

/// A cluster whose home shard, with one row of `note`, is the first server. The second is empty.
async fn on_external(log: Log) -> (Cluster, External, External) {
    let (primary, standby) = (External::start(SHARD_SETTINGS), External::start(SHARD_SETTINGS));
    let mut cluster = Cluster::prepare(log).await;
    cluster.environment.push(("KINTSUGI_LOG", "warn,kintsugi=debug"));
    cluster.serve(&external(&primary.url())).await.unwrap();
    cluster.connect().await.script("create table note (word text) \n insert into note values ('old')").await;
    (cluster, primary, standby)
}

fn add_standby(server: &External) -> String {
    format!("select kintsugi.add_standby('far', '{}')", server.url())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_is_replaced_only_when_it_stays_away_and_then_nobody_waits_for_it() {
    let (cluster, primary, standby) = on_external(Log::Embedded).await;

    // A standby that is still filling could take far longer than the primary does to come back.
    let filling = cluster.hold("standby-opening");
    let adding = cluster.connect().await.spawn(&add_standby(&standby));
    filling.reached().await;
    let waiting = cluster.hold("primary-awaited-for-filling");
    primary.kill();
    waiting.reached().await;
    primary.restart(SHARD_SETTINGS);
    drop((waiting, filling));
    adding.await.unwrap().ok();
    cluster.wait_for("select state, rebuilds, standby from kintsugi.shards", &["serving|0|following"]).await;

    // One failed attempt to connect is no reason either.
    let waiting = cluster.hold("primary-away");
    primary.kill();
    waiting.reached().await;
    primary.restart(SHARD_SETTINGS);
    waiting.release();
    assert_eq!(cluster.read(STATE).await, ["serving|0"]);

    // These are calling a server that never answers: for a new backend, for a statement, and for a task.
    let (mut open, mover) = (cluster.connect().await, cluster.connect().await);
    let copied = cluster.hold("move-copied");
    let adding = mover.spawn("select kintsugi.add_shard('near')");
    copied.reached().await;
    open.script(&format!("begin \n {READ}")).await;
    let _frozen = Frozen::server(&primary.data_directory());
    copied.release();
    let statement = open.spawn(READ);
    assert_eq!(cluster.connect().await.value(READ).await, "old");
    assert!(statement.await.unwrap().is_err());
    adding.await.unwrap().ok();
    cluster.wait_for("select count(*) from kintsugi.tasks where state in ('queued', 'running')", &["0"]).await;
    assert_eq!(cluster.read(STATE).await, ["serving|1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_missed_a_takeover_read_nothing_from_the_old_primary() {
    let (leader, _primary, standby) = on_external(Log::Cassandra).await;
    leader.connect().await.run(&add_standby(&standby)).await;
    let (follower, mut successor) = (leader.another_node().await, leader.another_node().await);
    // Once it leads, this node looks for the primary where nothing listens. The others go on reaching it.
    let nowhere = TcpSocket::new_v4().unwrap();
    nowhere.bind(([127, 0, 0, 1], 0).into()).unwrap();
    successor
        .serve(&external(&format!("postgres://postgres@{}/postgres", nowhere.local_addr().unwrap())))
        .await
        .unwrap();

    // For longer than a mandate lasts, reads go on with no log.
    let nodes = [&leader, &follower, &successor];
    let mut readers = Vec::new();
    for node in nodes {
        readers.push(node.connect().await);
        node.keyspace().relay.cut().await;
    }
    tokio::time::sleep(Duration::from_millis(3200)).await;
    for reader in &mut readers {
        assert_eq!(reader.value(READ).await, "old");
    }
    readers.pop();
    readers[1].script(&format!("begin \n {READ}")).await;

    let frozen = [Frozen::node(leader.pid()), Frozen::node(follower.pid())];
    successor.keyspace().relay.mend();
    let update = async || successor.connect_as("postgres").await?.try_run("update note set word = 'new'").await;
    eventually("the standby to take over", update).await;
    let reads: Vec<_> = readers.into_iter().map(|reader| reader.spawn(READ)).collect();
    let doubts = || leader.output().matches("cannot tell whether this node still leads").count();
    let earlier_doubts = doubts();
    drop(frozen);
    // The old leader still has the primary and no log, and asks the servers whether it may go on.
    until("the old leader to ask, and to ask again", || doubts() >= earlier_doubts + 2).await;
    nodes.iter().for_each(|node| node.keyspace().relay.mend());
    for read in reads {
        assert!(read.await.unwrap().ok().is_none_or(|answer| answer.lines() == ["new"]));
    }
    assert_eq!(leader.read(READ).await, ["new"]);
}
