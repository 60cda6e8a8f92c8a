//! Rates and latencies over the last minutes.

use std::collections::{BTreeMap, VecDeque};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::Serialize;

use super::totals::Totals;
use super::{REQUEST_BUCKETS, WAYS};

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

impl History {
    pub fn add(&mut self, totals: Totals, now: SystemTime) {
        if let Some((then, before)) = &self.last
            && let Some(period) = now.duration_since(*then).ok().filter(|period| !period.is_zero())
        {
            let rate = |growth: u64| (growth as f64 / period.as_secs_f64() * 10.0).round() / 10.0;
            let by_way = |(at, way): (usize, &'static str)| (way, rate(totals.statements[at] - before.statements[at]));
            let requests = Vec::from_iter(totals.requests.iter().zip(before.requests).map(|(now, then)| now - then));
            let (appends, append_nanos) = (totals.appends - before.appends, totals.append_nanos - before.append_nanos);
            if self.samples.len() == SAMPLES {
                self.samples.pop_front();
            }
            self.samples.push_back(Sample {
                unix_millis: now.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
                statements: WAYS.into_iter().enumerate().map(by_way).collect(),
                errors: rate(totals.errors - before.errors),
                redo_bytes: rate(totals.redo_bytes - before.redo_bytes),
                p50_seconds: quantile(&requests, 0.5),
                p99_seconds: quantile(&requests, 0.99),
                append_seconds: (appends > 0).then(|| append_nanos as f64 / 1e9 / appends as f64),
            });
        }
        self.last = Some((now, totals));
    }
}

/// `counts` are by bucket. The requests of one bucket are taken to be evenly spread.
fn quantile(counts: &[u64], share: f64) -> Option<f64> {
    let total = Some(counts.iter().sum::<u64>()).filter(|total| *total > 0)?;
    let (mut floor, mut rank) = (0.0, total as f64 * share);
    for (bound, count) in REQUEST_BUCKETS.into_iter().zip(counts.iter().map(|count| *count as f64)) {
        if count >= rank {
            return Some(floor + (bound - floor) * rank / count);
        }
        (floor, rank) = (bound, rank - count);
    }
    Some(floor)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::totals::Tally;
    use super::super::{Meters, Way};
    use super::*;

    #[test]
    fn a_sample_has_the_rates_and_quantiles_of_its_own_period() {
        let recorder = Tally::default();
        let (meters, mut history) = (metrics::with_local_recorder(&recorder, Meters::new), History::default());
        let mut sample = |second| {
            history.add(recorder.read(), UNIX_EPOCH + Duration::from_secs(second));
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
