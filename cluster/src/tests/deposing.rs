//! What a leader that has been replaced, and does not know it, must leave alone.

use kintsugi_log::history::{Term, lease_lost};
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::{Commits, control};

use super::{Bench, S1, eventually, run};
use crate::supervisor::Standby;
use crate::{Progress, Request};

#[tokio::test(flavor = "multi_thread")]
async fn a_deposed_leader_does_not_take_up_a_standby_that_its_successor_has_promoted() {
    let bench = Bench::start(1).await;
    let mut task = bench.cluster.submit(Request::AddStandby { shard: "s1".into(), url: None }).await.unwrap();
    while let Progress::Note(_) = task.next().await {}
    let (leader, standby) =
        (bench.leader(), LocalServer::new(&bench.directory.0.path().join("standbys"), "s1").unwrap());
    let supervisor = bench.supervisor(S1);

    // As far as a successor gets before the chain names the new primary.
    supervisor.chain.take_lease(leader.node.id, Term(leader.term.0 + 1)).await.unwrap();
    let successor = control::connect(&standby.endpoint(), Commits::Local).await.unwrap();
    run(&successor, "select pg_create_logical_replication_slot('kintsugi', 'pgoutput', false, true)::text").await;
    let evict = "select pg_terminate_backend(pid) from pg_stat_activity
        where backend_type = 'client backend' and pid <> pg_backend_pid()";
    run(&successor, evict).await;

    let is_refused = async || matches!(supervisor.status().standby, Standby::Down(_, error) if error == lease_lost());
    eventually("the standby is refused", is_refused).await;
    assert_eq!(run(&successor, "select slot_name from pg_replication_slots").await, ["kintsugi"]);
    bench.cluster.shutdown().await;
}
