//! `/v1/status`: the cluster's views, as the caller could read them in SQL, and this node's own figures.
//!
//! It needs no shard. Without a leader or the log it gives what the node itself knows, and says what is missing.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use futures::future::join_all;
use kintsugi_conf::{Error, sqlstate};
use kintsugi_shards::Topology;
use serde_json::{Map, Value, json};

use super::{Caller, Web, failure};
use crate::secrecy;

const VIEWS: [&str; 6] = ["shards", "nodes", "moves", "tasks", "redo_history", "topology_history"];
const MOST_HAND_OVERS: usize = 100;
const VIEW_PATIENCE: Duration = Duration::from_secs(3);

pub async fn report(State(web): State<Arc<Web>>, caller: Caller) -> Json<Value> {
    let node = web.node();
    let (topology, hindrance) = (node.cluster.traffic().topology(), super::hindrance(node));
    let mut report = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": hindrance.is_none(),
        "not_ready": hindrance,
        "sessions": node.sessions.len(),
        "topology": {"version": topology.version, "partitions": topology.partitions(), "ranges": ranges(&topology)},
        "samples": web.recorder.samples(),
    });
    let late = |_| Err(Error::new(sqlstate::CONNECTION_FAILURE, "timed out waiting for the leader or the log"));
    #[expect(clippy::disallowed_methods, reason = "no statement waits for this")]
    let read = async |view| tokio::time::timeout(VIEW_PATIENCE, node.cluster.view(view)).await.unwrap_or_else(late);
    let mut missing = Map::new();
    for (view, rows) in VIEWS.into_iter().zip(join_all(VIEWS.map(read)).await) {
        report[view] = rows.unwrap_or_else(|error| {
            missing.insert(view.to_owned(), failure::describe(&error).into());
            json!([])
        });
        if !caller.is_superuser {
            secrecy::hide_quotes(view, &mut report[view]);
        }
    }
    let topologies = report.as_object_mut().and_then(|report| report.remove("topology_history"));
    report["hand_overs"] = hand_overs(topologies.as_ref().and_then(Value::as_array).map_or(&[], Vec::as_slice)).into();
    report["missing"] = missing.into();
    Json(report)
}

/// The latest moves that took effect, the oldest first. One of the home role has no partitions.
fn hand_overs(topologies: &[Value]) -> Vec<Value> {
    let between = |pair: &[Value]| {
        let [before, after] = pair else { return None };
        let size = |topology: &Value, shard: &str| topology["partitions"][shard].as_i64().unwrap_or(0);
        let gain = |shard: &&String| size(after, shard) - size(before, shard);
        let source = before["partitions"].as_object()?.keys().min_by_key(gain)?;
        let target = after["partitions"].as_object()?.keys().max_by_key(gain)?;
        let (source, target, partitions) = match gain(&target) {
            0 => (before["home"].as_str()?, after["home"].as_str()?, 0),
            partitions => (source.as_str(), target.as_str(), partitions),
        };
        let at = &after["published_at"];
        (source != target).then(|| json!({"at": at, "source": source, "target": target, "partitions": partitions}))
    };
    let mut latest = Vec::from_iter(topologies.windows(2).rev().filter_map(between).take(MOST_HAND_OVERS));
    latest.reverse();
    latest
}

/// Each run of partitions that have one owner.
fn ranges(topology: &Topology) -> Vec<Value> {
    let mut next = 0;
    let runs = topology.owners.chunk_by(|one, other| one == other).map(|run| {
        let first = next;
        next += run.len();
        json!({"first": first, "last": next - 1, "shard": topology.member(run[0]).map(|member| &member.name)})
    });
    runs.collect()
}
