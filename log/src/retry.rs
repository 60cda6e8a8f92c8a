//! Pauses between attempts at something that the cluster cannot do without, and so never gives up.

use std::time::Duration;

use kintsugi_conf::{Result, sqlstate};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self::up_to(LONGEST_PAUSE)
    }
}

impl Backoff {
    pub fn up_to(longest: Duration) -> Self {
        Self { next: FIRST_PAUSE, longest }
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next).await;
        self.next = self.longest.min(self.next * 2);
    }
}

/// Repeats a call to the log until the log answers. Only an error that no repeat can cure comes back.
pub async fn until_answered<T, F: Future<Output = Result<T>>>(mut call: impl FnMut() -> F) -> Result<T> {
    let mut backoff = Backoff::default();
    loop {
        match call().await {
            Err(error) if ![sqlstate::DATA_CORRUPTED, sqlstate::PROGRAM_LIMIT_EXCEEDED].contains(&error.code()) => {
                metrics::counter!("kintsugi_log_errors_total").increment(1);
                tracing::warn!(%error, "the log does not answer; trying again");
                backoff.pause().await;
            }
            answer => return answer,
        }
    }
}
