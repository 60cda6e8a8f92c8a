//! What a node says about itself: metrics, the last minutes of them for the dashboard, and logs.
//!
//! Any crate records metrics with the macros of `metrics`. The statement path uses handles that were looked up once.

mod history;
pub mod logs;

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result};
use metrics::{Counter, Histogram, counter, gauge, histogram};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use parking_lot::Mutex;

use self::history::History;
pub use self::history::Sample;
use crate::node::Node;

/// Histograms hold their samples until they are rendered, so this also bounds those.
const SAMPLE_PERIOD: Duration = Duration::from_secs(2);
const REQUEST_SECONDS: &str = "kintsugi_request_seconds";
const REQUEST_BUCKETS: [f64; 18] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];

/// How a statement ran. `Other` is all but queries and COPY: BEGIN, COMMIT, SET, schema changes and so on.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    #[default]
    Other,
    Relay,
    Steps,
    Page,
    Copy,
}

const WAYS: [&str; 5] = ["other", "relay", "steps", "page", "copy"];

pub struct Meters {
    statements: [Counter; WAYS.len()],
    requests: [Histogram; WAYS.len()],
}

impl Meters {
    pub fn new() -> Self {
        Self {
            statements: WAYS.map(|way| counter!("kintsugi_statements_total", "route" => way)),
            requests: WAYS.map(|way| histogram!(REQUEST_SECONDS, "route" => way)),
        }
    }

    pub fn statement(&self, way: Way) {
        self.statements[way as usize].increment(1);
    }

    /// A request is all that a client sends before it is told that the node is ready again, commit included.
    pub fn request(&self, way: Way, took: Duration) {
        self.requests[way as usize].record(took);
    }
}

pub struct Recorder {
    handle: PrometheusHandle,
    history: Mutex<History>,
}

impl Recorder {
    pub fn install() -> Result<Arc<Self>> {
        let requests = Matcher::Full(REQUEST_SECONDS.to_owned());
        let builder = PrometheusBuilder::new().set_buckets_for_metric(requests, &REQUEST_BUCKETS);
        let handle = builder.and_then(PrometheusBuilder::install_recorder);
        let handle = handle.map_err(|error| Error::internal(error.to_string()))?;
        gauge!("kintsugi_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
        counter!("kintsugi_errors_total").increment(0);
        Ok(Arc::new(Self { handle, history: Mutex::default() }))
    }

    /// Prometheus text. Gauges of what the node can simply look at are set here, and cost statements nothing.
    pub fn render(&self, node: &Node) -> String {
        let topology = node.cluster.traffic().topology();
        gauge!("kintsugi_sessions").set(node.sessions.len() as f64);
        gauge!("kintsugi_topology_version").set(topology.version as f64);
        // A name that is used again belongs to the later member.
        for member in &topology.members {
            let name = || member.name.clone();
            let pools = node.cluster.shard(member.id).map(|shard| shard.pool_use()).unwrap_or_default();
            gauge!("kintsugi_pool_backends", "shard" => name(), "state" => "busy").set(pools.busy as f64);
            gauge!("kintsugi_pool_backends", "shard" => name(), "state" => "idle").set(pools.idle as f64);
            gauge!("kintsugi_pool_waiting", "shard" => name()).set(pools.waiting as f64);
            gauge!("kintsugi_partitions", "shard" => name()).set(topology.owned_by(member.id).len() as f64);
        }
        self.handle.render()
    }

    pub async fn keep_history(self: Arc<Self>, node: Arc<Node>) {
        loop {
            let text = self.render(&node);
            self.history.lock().add(&text, std::time::SystemTime::now());
            tokio::time::sleep(SAMPLE_PERIOD).await;
        }
    }

    /// The oldest first.
    pub fn samples(&self) -> Vec<Sample> {
        self.history.lock().samples.iter().cloned().collect()
    }
}
