//! The few metrics that the history needs, as numbers. They are recorded beside Prometheus's own, so the two agree.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use metrics::{Counter, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use super::{ERRORS, REQUEST_BUCKETS, REQUEST_SECONDS, STATEMENTS, WAYS};

/// Since the node began.
pub struct Totals {
    pub statements: [u64; WAYS.len()],
    pub errors: u64,
    pub redo_bytes: u64,
    /// By the first bound of `REQUEST_BUCKETS` that they were within. The last are those beyond all.
    pub requests: [u64; REQUEST_BUCKETS.len() + 1],
    pub appends: u64,
    pub append_nanos: u64,
}

#[derive(Clone, Default)]
pub struct Tally {
    statements: [Arc<AtomicU64>; WAYS.len()],
    errors: Arc<AtomicU64>,
    redo_bytes: Arc<AtomicU64>,
    requests: Arc<Buckets>,
    appends: Arc<Sum>,
}

#[derive(Default)]
struct Buckets([AtomicU64; REQUEST_BUCKETS.len() + 1]);

impl HistogramFn for Buckets {
    fn record(&self, seconds: f64) {
        self.0[REQUEST_BUCKETS.partition_point(|bound| *bound < seconds)].fetch_add(1, Relaxed);
    }
}

#[derive(Default)]
struct Sum {
    count: AtomicU64,
    nanos: AtomicU64,
}

impl HistogramFn for Sum {
    fn record(&self, seconds: f64) {
        self.nanos.fetch_add((seconds * 1e9) as u64, Relaxed);
        self.count.fetch_add(1, Relaxed);
    }
}

impl Tally {
    pub fn read(&self) -> Totals {
        Totals {
            statements: self.statements.each_ref().map(|count| count.load(Relaxed)),
            errors: self.errors.load(Relaxed),
            redo_bytes: self.redo_bytes.load(Relaxed),
            requests: self.requests.0.each_ref().map(|count| count.load(Relaxed)),
            appends: self.appends.count.load(Relaxed),
            append_nanos: self.appends.nanos.load(Relaxed),
        }
    }
}

impl Recorder for Tally {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        let way = || WAYS.iter().position(|way| key.labels().any(|label| label.value() == *way));
        let count = match key.name() {
            STATEMENTS => way().map(|way| &self.statements[way]),
            ERRORS => Some(&self.errors),
            "kintsugi_redo_bytes_total" => Some(&self.redo_bytes),
            _ => None,
        };
        count.map_or_else(Counter::noop, |count| Counter::from_arc(count.clone()))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        match key.name() {
            REQUEST_SECONDS => Histogram::from_arc(self.requests.clone()),
            "kintsugi_redo_append_seconds" => Histogram::from_arc(self.appends.clone()),
            _ => Histogram::noop(),
        }
    }
}
