//! Rates and latencies over the last minutes. They are read from the text of `/metrics`, so the two agree.

use std::collections::{BTreeMap, VecDeque};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::Serialize;

use super::{REQUEST_BUCKETS, REQUEST_SECONDS, WAYS};

const SAMPLES: usize = 300;

/// What happened since the sample before. Counts are per second.
#[derive(Clone, Serialize)]
pub struct Sample {
    unix_millis: u64,
    statements: BTreeMap<&'static str, f64>,
    errors: f64,
    redo_bytes: f64,
    /// The median and the 99th percentile of requests, and the mean of appends. `None` if there were none.
    p50_seconds: Option<f64>,
    p99_seconds: Option<f64>,
    append_seconds: Option<f64>,
}

#[derive(Default)]
pub struct History {
    pub samples: VecDeque<Sample>,
    last: Option<(SystemTime, Totals)>,
}

/// Each series of an exposition, with its labels.
struct Totals(Vec<(String, f64)>);

impl Totals {
    fn read(text: &str) -> Self {
        let pairs = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
        Self(pairs.filter_map(|(series, value)| Some((series.to_owned(), value.parse().ok()?))).collect())
    }

    fn sum(&self, name: &str, label: &str) -> f64 {
        let matches = |series: &str| series.split('{').next() == Some(name) && series.contains(label);
        self.0.iter().filter(|(series, _)| matches(series)).fold(0.0, |sum, (_, value)| sum + value)
    }
}

impl History {
    pub fn add(&mut self, text: &str, now: SystemTime) {
        let totals = Totals::read(text);
        if let Some((then, before)) = &self.last
            && let Some(seconds) =
                now.duration_since(*then).ok().map(|time| time.as_secs_f64()).filter(|time| *time > 0.0)
        {
            let growth = |name: &str, label: &str| totals.sum(name, label) - before.sum(name, label);
            let rate = |name: &str, label: &str| (growth(name, label) / seconds * 10.0).round() / 10.0;
            let buckets = format!("{REQUEST_SECONDS}_bucket");
            let within = REQUEST_BUCKETS.map(|bound| growth(&buckets, &format!("le=\"{bound}\"")));
            let requests = growth(&format!("{REQUEST_SECONDS}_count"), "");
            let appends = growth("kintsugi_redo_append_seconds_count", "");
            let by_way = |way| (way, rate("kintsugi_statements_total", &format!("route=\"{way}\"")));
            if self.samples.len() == SAMPLES {
                self.samples.pop_front();
            }
            self.samples.push_back(Sample {
                unix_millis: now.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
                statements: WAYS.map(by_way).into(),
                errors: rate("kintsugi_errors_total", ""),
                redo_bytes: rate("kintsugi_redo_bytes_total", ""),
                p50_seconds: (requests > 0.0).then(|| at_rank(&within, requests * 0.5)),
                p99_seconds: (requests > 0.0).then(|| at_rank(&within, requests * 0.99)),
                append_seconds: (appends > 0.0).then(|| growth("kintsugi_redo_append_seconds_sum", "") / appends),
            });
        }
        self.last = Some((now, totals));
    }
}

/// `within` counts the requests up to each bucket's bound. Those of one bucket are taken to be evenly spread.
fn at_rank(within: &[f64], rank: f64) -> f64 {
    let (mut floor, mut below) = (0.0, 0.0);
    for (bound, count) in REQUEST_BUCKETS.into_iter().zip(within) {
        if *count >= rank {
            return floor + (bound - floor) * (rank - below) / (count - below);
        }
        (floor, below) = (bound, *count);
    }
    floor
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use metrics_exporter_prometheus::PrometheusBuilder;

    use super::super::{Meters, Way};
    use super::*;

    #[test]
    fn a_sample_has_the_rates_and_quantiles_of_its_own_period() {
        let recorder = PrometheusBuilder::new().set_buckets(&REQUEST_BUCKETS).unwrap().build_recorder();
        let (meters, mut history) = (metrics::with_local_recorder(&recorder, Meters::new), History::default());
        let mut sample = |second| {
            history.add(&recorder.handle().render(), UNIX_EPOCH + Duration::from_secs(second));
            (history.samples.back().cloned(), history.samples.len())
        };
        meters.request(Way::Copy, Duration::from_secs(20));
        assert!(sample(0).0.is_none());
        for (way, count, millis) in [(Way::Relay, 90, 2), (Way::Steps, 10, 200)] {
            for _ in 0..count {
                meters.statement(way);
                meters.request(way, Duration::from_millis(millis));
            }
        }
        let busy = sample(2).0.unwrap();
        assert_eq!((busy.statements["relay"], busy.statements["steps"], busy.statements["copy"]), (45.0, 5.0, 0.0));
        assert!((0.001..0.0025).contains(&busy.p50_seconds.unwrap()));
        assert!((0.1..0.25).contains(&busy.p99_seconds.unwrap()));
        assert_eq!(sample(4).0.unwrap().p50_seconds, None);
        assert_eq!((5..400).map(sample).last().unwrap().1, SAMPLES);
    }
}
