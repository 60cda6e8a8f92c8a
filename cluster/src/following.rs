//! A node's time as a follower: it keeps one link to the leader, obeys its orders, and asks for leases.
//!
//! When the link breaks or falls silent, the follower stops serving. The leader does not count on that.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_recovery::server::Server;
use kintsugi_shards::{Service, ShardId};
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::messages::{Answer, Held, Order, ShardState};
use crate::node::{Node, obey};
use crate::peers::{Call, End, Links, Peer, SILENCE, Served};
use crate::{directory, leases, mandate};

/// The shards that serve: the count under which each was last seen to, and this node's asking for its lease.
type Mirrored = HashMap<ShardId, (u32, AbortOnDropHandle<Infallible>)>;

/// Serves under the leader at `address` for as long as the link lasts. It fails only if it never could.
pub async fn follow(node: &Arc<Node>, links: &Links, address: SocketAddr) -> Result<()> {
    let meet = async { Peer::meet(links, TcpStream::connect(address).await?, End::Dialling, &node.card()).await };
    let (peer, line, leader) = match tokio::time::timeout(SILENCE, meet).await {
        Ok(Ok(met)) => met,
        Ok(Err(error)) => {
            links.report(address, &error);
            return Ok(());
        }
        Err(_) => return Ok(()),
    };
    // Declared first and so dropped last: no hold or fence is lifted until statements are no longer admitted.
    let mut served = Served::default();
    let _part = node.take_part(peer.clone());
    let (welcome, (failure, mut failures), mut mirrored) = (Notify::new(), mpsc::channel(1), HashMap::new());
    let serve = |call| {
        let Call::Order(order) = call else { return async { Err(Error::protocol("this node does not lead")) }.boxed() };
        match &order {
            Order::Mirror(state) => {
                drop(mirror(node, &peer, state, &mut mirrored).map_err(|error| failure.try_send(error)));
            }
            Order::Welcome => welcome.notify_one(),
            _ => {}
        }
        let node = node.clone();
        async move { Ok::<(Answer, Held), _>(obey(&node, order).await) }.boxed()
    };
    let join = async {
        welcome.notified().await;
        node.resume().await;
        tracing::info!(leader = %leader.id.0, "following another node");
        std::future::pending().await
    };
    tokio::select! {
        biased;
        Some(error) = failures.recv() => return Err(error),
        error = peer.run(line, &mut served, serve) => tracing::warn!(%error, "lost the link to the leader"),
        () = join => {}
        _ = mandate::borrow(&node.roster.traffic, &peer) => {}
    }
    Ok(())
}

fn mirror(node: &Arc<Node>, leader: &Arc<Peer>, state: &ShardState, mirrored: &mut Mirrored) -> Result<()> {
    if state.serves_at.is_some() && mirrored.get(&state.shard).is_some_and(|(starts, _)| *starts == state.starts) {
        return Ok(());
    }
    let was_serving = mirrored.remove(&state.shard).is_some();
    let Ok(shard) = node.roster.shard(state.shard) else { return Ok(()) };
    if was_serving {
        shard.set_service(Service::Down);
    }
    let Some((place, server)) = &state.serves_at else { return Ok(()) };
    if !directory::is_within_reach(place) {
        let message = format!("shard \"{}\" is local to another node, and this one cannot reach it", shard.name);
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message)
            .with_hint("Nodes on several hosts need external shards. Drain the local ones, or use that node's host."));
    }
    shard.relocate(Server::at(place, &shard.name, server.slot)?.endpoint());
    shard.identify((server.system, server.database), state.run.0);
    shard.set_service(Service::Serving);
    let priority = leases::priority(node, &shard, place);
    let asking = tokio::spawn(leases::keep_asking(node.clone(), leader.clone(), shard, priority));
    mirrored.insert(state.shard, (state.starts, AbortOnDropHandle::new(asking)));
    Ok(())
}
