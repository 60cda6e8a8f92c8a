//! Lets other nodes join, serves their calls, and cuts off those that fall silent.
//!
//! The leader does not count on a follower to stop by itself. It ends that node's backends and settles its
//! transactions, and only then goes on without it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use futures::future::join_all;
use kintsugi_conf::{Error, Result};
use kintsugi_log::retry::Backoff;
use kintsugi_shards::{Commits, control};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use super::Leading;
use super::answers::answer;
use crate::messages::{Answer, Ask, Held, News, Order};
use crate::peers::{Backends, Call, End, Follower, Line, Peer, SILENCE, Served};
use crate::resolver::{self, Lead};
use crate::supervisor::{Supervision, Supervisor};

const HANDSHAKES_AT_ONCE: usize = 64;
/// How long the commits of a node that is being cut off may take to reach the log before its backends are ended.
const LOG_WAIT: Duration = Duration::from_secs(2);
/// How long a node whose backends the last leader listed may take to join.
const CLAIM_WAIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

/// Runs until the term ends.
pub async fn accept(leading: &Arc<Leading>) {
    let Some(listener) = &leading.leader.node.listener else { return };
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES_AT_ONCE));
    loop {
        let Ok((socket, address)) = listener.accept().await else {
            tokio::time::sleep(POLL).await;
            continue;
        };
        let Ok(turn) = handshakes.clone().try_acquire_owned() else { continue };
        leading.spawn(|leading| async move {
            let met = meet(&leading, socket, address).await;
            drop(turn);
            if let Some((follower, line)) = met {
                lead(&leading, &follower, line).await;
            }
        });
    }
}

/// Ends the inherited backends of nodes that do not come back, as they may hold advisory locks.
pub async fn end_unclaimed(supervision: &Supervision) {
    tokio::time::sleep(CLAIM_WAIT).await;
    let backends = supervision.leader.hub.unclaimed(supervision.leader.node.id);
    if !backends.is_empty() {
        join_all(
            supervision.all().iter().map(|supervisor| while_up(supervisor, || end_backends(supervisor, &backends))),
        )
        .await;
    }
}

async fn meet(leading: &Leading, socket: TcpStream, address: SocketAddr) -> Option<(Arc<Follower>, Line)> {
    let (Leading { leader, supervision, links, .. }, node) = (leading, &leading.leader.node);
    let met = tokio::time::timeout(SILENCE, Peer::meet(links, socket, End::Accepting, &node.card())).await.ok()?;
    let (peer, line, card) = met.inspect_err(|error| links.report(address, error)).ok()?;
    let briefing = || {
        let route = Order::Route(node.roster.topology());
        [route]
            .into_iter()
            .chain(supervision.all().iter().map(|supervisor| Order::Mirror(supervisor.state())))
            .collect()
    };
    Some((leader.hub.admit(card, peer, briefing)?, line))
}

async fn lead(leading: &Arc<Leading>, follower: &Arc<Follower>, line: Line) {
    let (Leading { leader, supervision, .. }, node) = (&**leading, follower.card.id);
    tracing::info!(node = %node.0, "a node has joined");
    let mut served = Served::default();
    let serve = |call| serve(leading.clone(), follower.clone(), call).boxed();
    let error = follower.peer.run(line, &mut served, serve).await;
    tracing::info!(node = %node.0, %error, "cutting a node off from the shards");
    leader.auction.dismiss(node);

    let (backends, supervisors) = (follower.take_backends(), supervision.all());
    // Everywhere before anything is settled, since its deciders may be holding decisions open.
    join_all(supervisors.iter().map(|supervisor| while_up(supervisor, || end_backends(supervisor, &backends)))).await;
    let is_theirs = |gid: &str| resolver::is_from(gid, node);
    let settle = async |supervisor: &Supervisor| {
        resolver::settle_prepared(&**supervision, &supervisor.stream()?, is_theirs).await
    };
    join_all(supervisors.iter().map(|supervisor| while_up(supervisor, || settle(supervisor)))).await;
    leader.hub.remove(follower);
    // It may have committed a change of the schema and told nobody. Its fences and its place in the gate go last.
    for news in [News::RolesChanged, News::SchemaChanged] {
        leader.tell_everyone(news).await;
    }
    drop(served);
}

/// Repeats `work` until it succeeds or the shard is down. One that comes back evicts and settles everything.
async fn while_up<F: Future<Output = Result<()>>>(supervisor: &Supervisor, work: impl Fn() -> F) {
    let mut backoff = Backoff::default();
    while let Ok(stream) = supervisor.stream()
        && stream.unless_ended(work()).await.is_err()
    {
        backoff.pause().await;
    }
}

async fn end_backends(supervisor: &Supervisor, backends: &Backends) -> Result<()> {
    let here = backends.iter().filter(|((shard, _), _)| *shard == supervisor.shard.id);
    let (pids, starts): (Vec<i32>, Vec<SystemTime>) = here.map(|((_, pid), start)| (*pid, *start)).unzip();
    let end = "select pg_terminate_backend(pid)
        from pg_stat_activity join unnest($1::int[], $2::timestamptz[]) as theirs(pid, backend_start)
        using (pid, backend_start)";
    // Ending a backend shows its waiting commit at once. But the log may be away, or decoding may need its locks.
    let _ = tokio::time::timeout(LOG_WAIT, supervisor.stream()?.barrier()).await;
    let client = supervisor.shard.control(Commits::Local).await?;
    while !client.query(end, &[&pids, &starts]).await.map_err(control::error)?.is_empty() {
        tokio::time::sleep(POLL).await;
    }
    drop(client);
    // Any commits that were still waiting for the log are visible now.
    supervisor.stream()?.barrier().await.map(drop)
}

async fn serve(leading: Arc<Leading>, follower: Arc<Follower>, call: Call) -> Result<(Answer, Held)> {
    match call {
        Call::Order(_) => Err(Error::protocol("a follower gives no orders")),
        Call::Ask(Ask::Approve(shard, pid)) => {
            follower.approve(shard, pid, leading.supervision.serving_now(shard)?.backends()).await?;
            Ok((Answer::Done, Held::default()))
        }
        Call::Ask(ask) => answer(&leading, follower.card.id, ask).await,
    }
}
