//! A follower's end of its link.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Service, ShardId};
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::peer::{Call, Peer, SILENCE, Served};
use super::{Answer, Held, Order, ShardState, obey};
use crate::roles::{Part, Role};
use crate::{Cluster, mandate, ownership};

/// The shards that serve: the count under which each was last seen to, and this node's asking for its lease.
type Mirrored = HashMap<ShardId, (u32, AbortOnDropHandle<Infallible>)>;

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
    let role = Role::Following(peer.clone());
    let _part = Part::begin(cluster, role.clone());
    let (welcome, (failure, mut failures), mut mirrored) = (Notify::new(), mpsc::channel(1), HashMap::new());
    let serve = |call| {
        let Call::Order(order) = call else { return async { Err(Error::protocol("this node does not lead")) }.boxed() };
        match &order {
            Order::Mirror(state) => {
                drop(mirror(cluster, &role, state, &mut mirrored).map_err(|error| failure.try_send(error)));
            }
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
        _ = mandate::borrow(cluster, &peer) => {}
    }
    Ok(())
}

fn mirror(cluster: &Arc<Cluster>, role: &Role, state: &ShardState, mirrored: &mut Mirrored) -> Result<()> {
    if state.serves_at.is_some() && mirrored.get(&state.shard).is_some_and(|(starts, _)| *starts == state.starts) {
        return Ok(());
    }
    let was_serving = mirrored.remove(&state.shard).is_some();
    let Ok(shard) = cluster.shard(state.shard) else { return Ok(()) };
    if was_serving {
        shard.set_service(Service::Down);
    }
    let Some((place, server)) = &state.serves_at else { return Ok(()) };
    if !place.is_within_reach() {
        let message = format!("shard \"{}\" is local to another node, and this one cannot reach it", shard.name);
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message)
            .with_hint("Nodes on several hosts need external shards. Drain the local ones, or use that node's host."));
    }
    shard.relocate(place.server(&shard.name, server.slot)?.endpoint());
    shard.identify((server.system, server.database));
    shard.set_service(Service::Serving);
    let priority = ownership::priority(cluster, &shard, place);
    let asking = tokio::spawn(ownership::keep_asking(cluster.clone(), role.clone(), shard, priority));
    mirrored.insert(state.shard, (state.starts, AbortOnDropHandle::new(asking)));
    Ok(())
}
