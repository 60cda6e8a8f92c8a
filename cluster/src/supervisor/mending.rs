//! Makes the log whole from a shard's server, by a new image.
//!
//! The audit only leaves a gap in the chain. Whichever leader next brings the shard up finds that, so the work goes on
//! after any crash. The shard serves only when the log has that image.
//!
//! What lies before the gap goes once the image's schema has loaded. If it does not load, that is reported as for any
//! image, and the shard serves: SQL is the only way to remove what is at fault.

use std::sync::atomic::Ordering;

use futures::FutureExt;
use kintsugi_conf::Result;
use kintsugi_log::failpoint;
use kintsugi_log::shipping::Stream;
use kintsugi_recovery::archive::take_image;
use kintsugi_recovery::snapshot::Source;

use super::Supervisor;

impl Supervisor {
    /// Nothing may be prepared on the server, as its changes may lie in the gap.
    pub(super) async fn mend_log(&self, stream: &Stream) -> Result<()> {
        let node = &self.leader.node;
        let has_gap = match self.chain.past_last_gap().await? {
            Some(past) => node.archive.catalog().await?.floor(self.shard.id).position < past,
            None => false,
        };
        if !has_gap && !self.needs_image.load(Ordering::Relaxed) {
            return Ok(());
        }
        let stream = stream.clone();
        let barrier = move || {
            let stream = stream.clone();
            async move { stream.barrier().await.map(drop) }.boxed()
        };
        let source = Source { shard: self.shard.clone(), chain: self.chain.clone(), barrier: Box::new(barrier) };
        let image = take_image(&node.archive, &source, &node.roster.traffic).await?;
        failpoint::reach("mend-image-taken").await;
        let rehearsed = node.archive.rehearse(&image, &node.verifier.stage_before_serving(self.shard.clone())).await;
        if has_gap && rehearsed.is_ok() {
            node.archive.begin_anew_with(&image).await?;
        }
        self.needs_image.store(false, Ordering::Relaxed);
        metrics::counter!("kintsugi_log_mends_total").increment(1);
        match rehearsed {
            Ok(()) => tracing::warn!(shard = self.shard.name, image = %image.id, "made the log whole from a shard"),
            Err(error) => tracing::error!(shard = self.shard.name, %error, "a shard is not proved recoverable"),
        }
        Ok(())
    }
}
