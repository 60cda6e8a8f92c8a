//! Which node is a shard's shipper: the one that holds its lease and ships its commits.
//!
//! The leader supervises every shard, and is its shipper when it begins to serve. Any other node may then ask the
//! [`Auction`] for it, with a priority. Only the leader writes the lease, so a node that wakes up late cannot take one.
//! It writes the new shipper's name, which keeps the old one from acknowledging anything more, ends that one's
//! connection to the server, and sends a [`Grant`]. The new shipper seals the last segment and ships on from its tail.
//!
//! The server holds its commits meanwhile and no client's backend is touched, so a hand-over fails no statement,
//! whether the old shipper helps, is dead or is frozen.
//!
//! This file and [`auction`] need only the log and tokio's time. The sockets are in [`live`].

mod auction;
mod live;

use std::time::Duration;

use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{Chain, NodeId, Term, Writer};
use kintsugi_log::shipping::{Progress, Stopped};
use kintsugi_shards::ShardId;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use self::auction::Auction;
pub use self::live::{Reports, Supervised, keep_asking, priority, ship};
use crate::messages::{Grant, Priority};

/// A shipper loses the lease when it has taken this long to begin, or over one append.
const STALL: Duration = Duration::from_secs(4);
const STALL_CHECK: Duration = Duration::from_millis(250);
/// A shipper that has just lost the lease may still get in the leader's way, at the seal or at the slot.
const LEADER_ATTEMPTS: u32 = 3;

/// Seals what the last shipper wrote, and begins the segment of the one that has this grant.
pub async fn begin_segment(chain: &Chain, grant: &Grant) -> Result<Writer> {
    let lease = chain.granted_lease(grant.shipper, grant.lease);
    let end = lease.seal().await?;
    if end.server != Some(grant.server) {
        return Err(Error::new(sqlstate::CONNECTION_FAILURE, "the shard has another server by now"));
    }
    lease.extend(end, end.server).await
}

/// A shard's server, as the leader uses it in a hand-over.
pub trait Server: Sync {
    /// Returns when nobody ships from it.
    fn free_slot(&self) -> impl Future<Output = Result<()>> + Send;

    /// Ships on the leader itself, for as long as it can.
    fn ship(&self, grant: Grant) -> impl Future<Output = Error> + Send;
}

/// The leader's care that one running server always has a shipper.
pub struct Rotation<'a> {
    auction: &'a Auction,
    chain: &'a Chain,
    shard: ShardId,
    term: Term,
    /// The leader's own, under which shipping began.
    first: Grant,
    progress: watch::Receiver<Progress>,
}

impl<'a> Rotation<'a> {
    /// `progress` follows the reports of each shipper in turn, and is closed when the rotation is dropped.
    pub fn begin(
        auction: &'a Auction,
        (shard, chain): (ShardId, &'a Chain),
        term: Term,
        (first, priority): (Grant, Priority),
        progress: watch::Sender<Progress>,
    ) -> Self {
        let rotation = Self { auction, chain, shard, term, first, progress: progress.subscribe() };
        auction.open(shard, &first, priority, progress);
        rotation
    }

    /// `shipping` is the leader's under the first grant. Returns only if the leader itself cannot ship, or no longer
    /// leads. May be dropped; whoever goes on must take the lease again.
    pub async fn run(self, server: &impl Server, shipping: impl Future<Output = Stopped> + Send) -> Stopped {
        let mut winner = tokio::select! {
            biased;
            stopped = shipping => return stopped,
            winner = self.auction.outbid(self.shard) => winner,
        };
        let mut failures = 0;
        loop {
            let grant = match self.hand_over(server, winner.node).await {
                Ok(grant) => grant,
                Err(error) => return error.into(),
            };
            let tenure = match winner.answer {
                Some(answer) => {
                    let _ = answer.send(grant);
                    self.outlast(winner.gone).map(|()| None).left_future()
                }
                None => server.ship(grant).map(Some).right_future(),
            };
            (winner, failures) = tokio::select! {
                biased;
                failure = tenure => match failure {
                    Some(error) if failures + 1 >= LEADER_ATTEMPTS => return error.into(),
                    Some(_) => (self.auction.succeed(self.shard), failures + 1),
                    None => (self.auction.succeed(self.shard), failures),
                },
                winner = self.auction.outbid(self.shard) => (winner, 0),
            };
        }
    }

    async fn hand_over(&self, server: &impl Server, shipper: NodeId) -> Result<Grant> {
        let lease = self.chain.take_lease(shipper, self.term).await?.version();
        server.free_slot().await?;
        self.auction.accept_reports(self.shard, lease);
        metrics::counter!("kintsugi_lease_hand_overs_total").increment(1);
        tracing::info!(shard = %self.shard, owner = %shipper.0, lease, "handed a shard's lease over");
        Ok(Grant { shipper, lease, ..self.first })
    }

    /// Waits until another node has given the lease back, has been cut off, or does not get on with the log.
    async fn outlast(&self, gone: CancellationToken) {
        let granted = Instant::now();
        let has_stalled =
            || self.progress.borrow().appending_since.is_some_and(|at| at.max(granted).elapsed() >= STALL);
        while !has_stalled() && tokio::time::timeout(STALL_CHECK, gone.cancelled()).await.is_err() {}
    }
}

impl Drop for Rotation<'_> {
    fn drop(&mut self) {
        self.auction.close(self.shard);
    }
}
