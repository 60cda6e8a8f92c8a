//! Keeps a COPY from running ahead of the log. A shard takes rows in faster than it decodes them, and every other commit
//! there has to wait until the log has caught up.

use std::time::Duration;

use kintsugi_conf::Result;
use kintsugi_shards::ShardId;
use tokio_util::task::AbortOnDropHandle;

use crate::activity::Reason;
use crate::transaction::Transaction;

/// A COPY is at most two of these ahead.
const STRIDE_BYTES: usize = 1 << 20;
/// A log that is slower than this is away, and pacing helps nobody.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Pace {
    bytes: usize,
    /// Ends when the strides before the present one are in the log.
    logged: Option<AbortOnDropHandle<Result<()>>>,
}

impl Pace {
    pub async fn after(&mut self, tx: &Transaction, shard: ShardId, bytes: usize) {
        self.bytes += bytes;
        if self.bytes < STRIDE_BYTES {
            return;
        }
        self.bytes = 0;
        // Before the wait: a barrier also flushes the WAL, so the shard goes straight on to decode this stride.
        let cluster = tx.node().cluster.clone();
        #[expect(clippy::disallowed_methods, reason = "it is the work of the wait below")]
        let barrier = AbortOnDropHandle::new(tokio::spawn(async move { cluster.barrier(shard).await }));
        if let Some(logged) = self.logged.replace(barrier) {
            // Whatever is wrong with the log is for the commit to report.
            let _ = tx.activity.wait(Reason::Log, None, tokio::time::timeout(PATIENCE, logged)).await;
        }
    }
}
