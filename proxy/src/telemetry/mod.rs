//! What a node says about itself: metrics, the last minutes of them for the dashboard, and logs.
//!
//! Any crate records metrics with the macros of `metrics`. The statement path uses handles that were looked up once.

mod history;
pub mod logs;
mod totals;

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result};
use metrics::{Counter, Histogram, counter, gauge, histogram};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use metrics_util::layers::FanoutBuilder;
use parking_lot::Mutex;

use self::history::History;
pub use self::history::Sample;
use self::totals::Tally;

/// Histograms hold their samples until their upkeep, so this also bounds those.
const SAMPLE_PERIOD: Duration = Duration::from_secs(2);
const STATEMENTS: &str = "kintsugi_statements_total";
const ERRORS: &str = "kintsugi_errors_total";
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
    pub errors: Counter,
}

impl Meters {
    pub fn new() -> Self {
        Self {
            statements: WAYS.map(|way| counter!(STATEMENTS, "route" => way)),
            requests: WAYS.map(|way| histogram!(REQUEST_SECONDS, "route" => way)),
            errors: counter!(ERRORS),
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
    tally: Tally,
    history: Mutex<History>,
}

impl Recorder {
    pub fn install() -> Result<Arc<Self>> {
        let requests = Matcher::Full(REQUEST_SECONDS.to_owned());
        let builder = PrometheusBuilder::new().set_buckets_for_metric(requests, &REQUEST_BUCKETS);
        let prometheus = builder.map_err(|error| Error::internal(error.to_string()))?.build_recorder();
        let (handle, tally) = (prometheus.handle(), Tally::default());
        let both = FanoutBuilder::default().add_recorder(prometheus).add_recorder(tally.clone()).build();
        metrics::set_global_recorder(both).map_err(|error| Error::internal(error.to_string()))?;
        gauge!("kintsugi_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
        counter!("kintsugi_commit_barriers_total").increment(0);
        Ok(Arc::new(Self { handle, tally, history: Mutex::default() }))
    }

    /// Prometheus text.
    pub fn render(&self) -> String {
        self.handle.render()
    }

    pub async fn keep_history(self: Arc<Self>) {
        loop {
            self.handle.run_upkeep();
            self.history.lock().add(self.tally.read(), std::time::SystemTime::now());
            tokio::time::sleep(SAMPLE_PERIOD).await;
        }
    }

    /// The oldest first.
    pub fn samples(&self) -> Vec<Sample> {
        self.history.lock().samples.iter().cloned().collect()
    }
}
