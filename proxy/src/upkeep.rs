//! What a node does in the background to keep up with its shards.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kintsugi_shards::{Service, Shard};
use tokio::task::JoinHandle;

use crate::node::Node;
use crate::schema::concurrent;
use crate::type_maps;

const SERVICE_POLL: Duration = Duration::from_millis(100);
const ROUND: Duration = Duration::from_millis(500);
const SWEEP_PERIOD: Duration = Duration::from_secs(2);

pub async fn run(node: Arc<Node>) {
    tokio::join!(follow_shards(&node), prepare_for_outages(&node), sweep_builds(&node));
}

fn active(node: &Node) -> Vec<Arc<Shard>> {
    let shards = node.cluster.traffic().topology().active().into_iter();
    shards.filter_map(|id| node.cluster.shard(id).ok()).collect()
}

/// Reloads the catalog whenever OIDs may differ: a shard has come back, or the home role has moved.
async fn follow_shards(node: &Node) {
    let mut services = HashMap::new();
    loop {
        let mut outdated = node.cluster.adviser_now().is_some_and(|adviser| node.needs_catalog_of(&adviser));
        for shard in active(node) {
            let service = services.entry(shard.id).or_insert_with(|| shard.watch_service());
            let changed = service.has_changed().unwrap_or(false);
            outdated |= *service.borrow_and_update() == Service::Serving && changed;
        }
        if outdated {
            node.reload_schema().await;
        }
        tokio::time::sleep(SERVICE_POLL).await;
    }
}

/// Drops the indexes that builds have left behind when their node or their shard went down.
async fn sweep_builds(node: &Node) {
    let mut sweeps: HashMap<_, JoinHandle<_>> = HashMap::new();
    loop {
        tokio::time::sleep(SWEEP_PERIOD).await;
        sweeps.retain(|_, sweep| !sweep.is_finished());
        for shard in active(node) {
            sweeps.entry(shard.id).or_insert_with(|| tokio::spawn(concurrent::sweep(shard, None)));
        }
    }
}

/// Closes unused connections. Reads the maps of types once the schema is at rest, as that takes the home shard.
async fn prepare_for_outages(node: &Node) {
    loop {
        let generation = node.schema().generation;
        tokio::time::sleep(ROUND).await;
        let (schema, shards) = (node.schema(), active(node));
        shards.iter().for_each(|shard| shard.close_unused());
        if schema.generation == generation {
            let unread =
                shards.iter().filter(|shard| shard.is_serving() && schema.type_maps.complete(shard.id).is_none());
            let read =
                async |shard: &Arc<Shard>| type_maps::read(&mut { node }, &schema, schema.origin.home, shard.id).await;
            join_all(unread.map(read)).await;
        }
    }
}
