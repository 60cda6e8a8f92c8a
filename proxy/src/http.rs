//! Probes and metrics.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use kintsugi_shards::Service;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::net::TcpListener;

use crate::node::Node;

/// Histograms hold their samples until they are tidied.
const UPKEEP: Duration = Duration::from_secs(5);

pub async fn serve(listener: TcpListener, node: Arc<Node>, metrics: PrometheusHandle) {
    let tidied = metrics.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP).await;
            tidied.run_upkeep();
        }
    });
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(move || std::future::ready(readiness(&node))))
        .route("/metrics", get(move || std::future::ready(metrics.render())));
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "the HTTP server has stopped");
    }
}

fn readiness(node: &Node) -> (StatusCode, &'static str) {
    let serves = |shard| node.cluster.shard(shard).is_ok_and(|shard| shard.service() == Service::Serving);
    if node.cluster.traffic().topology().active().into_iter().all(serves) {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "a shard is not serving\n")
    }
}
