//! The HTTP port: probes, metrics, the dashboard and `/v1/`.
//!
//! It has the SQL port's certificate and roles. Only the probes and `/metrics` answer without a login, and they alone
//! answer without TLS where that is required. A page of another origin gets nothing.

mod access;
pub mod client;
mod dashboard;
mod failure;
mod ingest;
mod listener;
mod status;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state, map_response};
use axum::routing::get;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::Service;
use tokio::net::{TcpListener, UnixStream};
use tokio_rustls::rustls::ServerConfig;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::access::Caller;
pub use self::failure::Failure;
use crate::node::Node;
use crate::session::startup::{self, Door};
use crate::telemetry::Recorder;

/// What all handlers share.
pub struct Web {
    pub door: Arc<Door>,
    pub recorder: Arc<Recorder>,
    /// Sessions that handlers open end with the others when the node stops.
    pub sessions: TaskTracker,
    pub stopping: CancellationToken,
}

impl Web {
    pub fn node(&self) -> &Arc<Node> {
        &self.door.node
    }

    /// An ordinary session over a pair of sockets, with every check that a client's has but the password: the caller
    /// has checked one, or does the node's own work.
    pub fn open_session(&self) -> Result<UnixStream> {
        if self.stopping.is_cancelled() {
            return Err(Error::new(sqlstate::CANNOT_CONNECT_NOW, "the node is shutting down"));
        }
        let (ours, theirs) = UnixStream::pair()?;
        self.sessions.spawn(startup::serve_inside(self.door.clone(), theirs, self.stopping.child_token()));
        Ok(ours)
    }
}

pub async fn serve(listener: TcpListener, tls: Option<Arc<ServerConfig>>, web: Arc<Web>) {
    let watching = dashboard::routes().route("/v1/status", get(status::report));
    let probes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics));
    let all = ingest::routes(&web)
        .fallback(async || StatusCode::NOT_FOUND)
        .layer(from_fn_with_state(web.clone(), access::admit))
        .merge(watching.route_layer(from_fn_with_state(web.clone(), access::admit_watcher)))
        .layer(map_response(failure::in_json))
        .merge(probes)
        .layer(from_fn(access::same_origin));
    listener::accept(listener, tls, all.with_state(web.clone()), web.node().limits()).await;
}

async fn metrics(State(web): State<Arc<Web>>) -> String {
    web.node().set_gauges();
    web.recorder.render()
}

async fn readiness(State(web): State<Arc<Web>>) -> (StatusCode, String) {
    match hindrance(web.node()) {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}

/// Why the node is not ready, in words for anybody.
fn hindrance(node: &Node) -> Option<&'static str> {
    if node.cluster.log_failure().is_some() {
        return Some("the log cannot be written; its disk may be full");
    }
    let serves = |shard| node.cluster.shard(shard).is_ok_and(|shard| shard.service() == Service::Serving);
    (!node.cluster.traffic().topology().active().into_iter().all(serves)).then_some("a shard is not serving")
}
