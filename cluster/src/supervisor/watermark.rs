//! Keeps the watermark on a shard's primary a moment behind its chain. No commit waits for that.

use std::convert::Infallible;
use std::time::Duration;

use kintsugi_conf::Result;
use kintsugi_log::history::Watermark;
use kintsugi_log::shipping::Stream;
use kintsugi_recovery::server::watermark;
use kintsugi_shards::{Commits, Service, Topology};
use tokio_postgres::Client;

use super::Supervisor;

const ROUND: Duration = Duration::from_millis(500);
/// A server that has fallen silent must not hold up the end of a term.
const LAST_WAIT: Duration = Duration::from_millis(500);

impl Supervisor {
    /// Before the shard serves under a topology.
    pub(super) async fn claim_watermark(&self, client: &Client, stream: &Stream, topology: &Topology) -> Result<()> {
        watermark::claim(client, self.shard.id).await?;
        watermark::raise(client, self.watermark(stream), Some(topology)).await
    }

    pub(super) async fn keep_watermark(&self, stream: &Stream) -> Infallible {
        let mut written = None;
        loop {
            tokio::time::sleep(ROUND).await;
            let (watermark, topology) = (self.watermark(stream), self.leader.node.roster.topology());
            if written == Some((watermark, topology.version)) {
                continue;
            }
            let is_news = written.is_none_or(|(_, version)| version != topology.version);
            match self.raise(watermark, is_news.then_some(&*topology)).await {
                Ok(()) => written = Some((watermark, topology.version)),
                Err(error) => tracing::debug!(shard = self.shard.name, %error, "could not raise a watermark"),
            }
        }
    }

    /// Makes it exact, once shipping has stopped.
    pub(super) async fn leave_watermark(&self) {
        if let Some(stream) = self.stream().ok().filter(|_| self.shard.service() == Service::Serving) {
            let topology = self.leader.node.roster.topology();
            let _ = tokio::time::timeout(LAST_WAIT, self.raise(self.watermark(&stream), Some(&topology))).await;
        }
    }

    async fn raise(&self, watermark: Watermark, topology: Option<&Topology>) -> Result<()> {
        watermark::raise(&*self.shard.control(Commits::Local).await?, watermark, topology).await
    }

    fn watermark(&self, stream: &Stream) -> Watermark {
        Watermark { timeline: self.timeline.get().copied().unwrap_or_default(), position: stream.progress().position }
    }
}
