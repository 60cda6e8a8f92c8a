//! A follower's end of its link.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Service, ShardId};
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};

use super::peer::{Call, Peer, SILENCE, Served};
use super::{Answer, Held, Order, ShardState, obey};
use crate::Cluster;
use crate::roles::{Part, Role};

/// Serves under the leader at `address` for as long as the link lasts. It fails only if it never could.
pub async fn follow(cluster: &Arc<Cluster>, address: SocketAddr) -> Result<()> {
    let meet = async { Peer::meet(TcpStream::connect(address).await?, &cluster.secret(), &cluster.node.card()).await };
    let (peer, line, leader) = match tokio::time::timeout(SILENCE, meet).await {
        Ok(Ok(met)) => met,
        Ok(Err(error)) => {
            tracing::debug!(%address, %error, "cannot reach the leader");
            return Ok(());
        }
        Err(_) => return Ok(()),
    };
    // Declared first and so dropped last: no hold or fence is lifted until statements are no longer admitted.
    let mut served = Served::default();
    let _part = Part::begin(cluster, Role::Following(peer.clone()));
    let (welcome, (failure, mut failures), mut starts) = (Notify::new(), mpsc::channel(1), HashMap::new());
    let serve = |call| {
        let Call::Order(order) = call else { return async { Err(Error::protocol("this node does not lead")) }.boxed() };
        match &order {
            Order::Mirror(state) => drop(mirror(cluster, state, &mut starts).map_err(|error| failure.try_send(error))),
            Order::Welcome => welcome.notify_one(),
            _ => {}
        }
        let cluster = cluster.clone();
        async move { Ok::<(Answer, Held), _>(obey(&cluster, order).await) }.boxed()
    };
    let join = async {
        welcome.notified().await;
        cluster.resume().await;
        tracing::info!(leader = %leader.id.0, "following another node");
        std::future::pending().await
    };
    tokio::select! {
        biased;
        Some(error) = failures.recv() => return Err(error),
        error = peer.run(line, &mut served, serve) => tracing::warn!(%error, "lost the link to the leader"),
        () = join => {}
    }
    Ok(())
}

/// `starts` has the count under which each shard was last seen to serve.
fn mirror(cluster: &Cluster, state: &ShardState, starts: &mut HashMap<ShardId, u32>) -> Result<()> {
    let Ok(shard) = cluster.shard(state.shard) else { return Ok(()) };
    let Some((place, slot)) = &state.serves_at else {
        shard.set_service(Service::Down);
        return Ok(());
    };
    if starts.insert(state.shard, state.starts) == Some(state.starts) && shard.service() == Service::Serving {
        return Ok(());
    }
    if !place.is_within_reach() {
        let message = format!("shard \"{}\" is local to another node, and this one cannot reach it", shard.name);
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message)
            .with_hint("Nodes on several hosts need external shards. Drain the local ones, or use that node's host."));
    }
    shard.set_service(Service::Down);
    shard.relocate(place.server(&shard.name, *slot)?.endpoint());
    shard.set_service(Service::Serving);
    Ok(())
}
