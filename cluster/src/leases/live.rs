//! A shipper's work with real servers and links: asking for a lease, shipping under it, and reporting to the leader.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::digest::Lsn;
use kintsugi_log::failpoint;
use kintsugi_log::history::{Writer, lease_lost};
use kintsugi_log::places::Place;
use kintsugi_log::shipping::{Receipts, SLOT, Shipper, Stopped, Stream};
use kintsugi_recovery::server::silent;
use kintsugi_shards::{Commits, Shard, ShardId, control};
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::Client;

use super::{Auction, Server, begin_segment};
use crate::messages::{Answer, Ask, Grant, Priority, Report};
use crate::node::{Node, ToLeader};
use crate::peers::Peer;
use crate::seat;

/// The longest time between reports, so that the leader sees an append that does not end.
const REPORT: Duration = Duration::from_millis(200);
/// The shortest, over a link, so that the leader does not work for each of a busy shard's appends.
const REPORT_GAP: Duration = Duration::from_millis(2);
const PING: Duration = Duration::from_millis(500);
/// A follower gives up a server that is silent for this long, since it may well answer the other nodes.
const PING_WAIT: Duration = Duration::from_secs(3);
/// A node that keeps failing as the shipper asks ever less often, as each time holds the shard's commits up.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(60);

/// Where a shipper says how far it is.
#[derive(Clone, Copy)]
pub enum Reports<'a> {
    /// It is the leader itself.
    Here(&'a Auction),
    To(&'a Arc<Peer>),
}

impl Reports<'_> {
    /// False if the lease has been taken away.
    async fn send(self, shard: ShardId, lease: u64, report: Report) -> Result<bool> {
        match self {
            Self::Here(auction) => Ok(auction.report(shard, lease, report)),
            Self::To(leader) => Ok(leader.clone().ask(Ask::Report(shard, lease, report)).await?.0.is_yes()),
        }
    }
}

/// This node's, for a shard whose server is at `place`.
pub fn priority(node: &Node, shard: &Shard, place: &Place) -> Priority {
    match place {
        _ if node.settings.preferred_shards.contains(&shard.name) => Priority::Preferred,
        Place::Local { directory, .. } if *directory == node.directory => Priority::Local,
        _ => Priority::Willing,
    }
}

/// A follower's part, for as long as the shard serves: it asks for the lease whenever it could use it.
pub async fn keep_asking(node: Arc<Node>, leader: Arc<Peer>, shard: Arc<Shard>, priority: Priority) -> Infallible {
    let mut rest = FIRST_REST;
    loop {
        let mut granted = None;
        let ask_and_ship = async {
            seat::read(&*node.log).await?;
            let endpoint = shard.endpoint();
            let probe =
                timeout(PING_WAIT, control::connect(&endpoint, Commits::Local)).await.map_err(|_| silent())??;
            let hold = async {
                let (answer, _lease) = leader.clone().ask(Ask::Lease(shard.id, priority)).await?;
                let Answer::Grant(grant) = answer else { return Err(Error::protocol("the leader gave no lease")) };
                granted = Some(Instant::now());
                take_over(&node, Reports::To(&leader), &shard, grant).await
            };
            tokio::select! {
                ended = hold => ended,
                ended = keep_pinging(&probe) => ended,
            }
        };
        let Err::<Infallible, Error>(error) = ask_and_ship.await;
        let Some(granted) = granted else {
            tracing::debug!(shard = shard.name, %error, "cannot ask for a shard's lease");
            sleep(FIRST_REST).await;
            continue;
        };
        tracing::info!(shard = shard.name, %error, "this node no longer owns a shard");
        if granted.elapsed() > LONGEST_REST {
            rest = FIRST_REST;
        }
        sleep(rest).await;
        rest = LONGEST_REST.min(rest * 2);
    }
}

async fn keep_pinging(server: &Client) -> Result<Infallible> {
    loop {
        sleep(PING).await;
        timeout(PING_WAIT, server.batch_execute("")).await.map_err(|_| silent())?.map_err(control::error)?;
    }
}

/// Ships on from where the last shipper stopped.
async fn take_over(node: &Node, reports: Reports<'_>, shard: &Shard, grant: Grant) -> Result<Infallible> {
    failpoint::reach("lease-granted").await;
    let writer = begin_segment(&node.chain(shard.id), &grant).await?;
    let (endpoint, (pid, start)) = (shard.endpoint(), grant.sentinel);
    let client = control::connect(&endpoint, Commits::Local).await?;
    let sql = "select (confirmed_flush_lsn - '0/0')::int8 from pg_replication_slots, pg_stat_get_activity($2)
        where slot_name = $1 and not active and backend_start = $3";
    let taken = || Error::new(sqlstate::CONNECTION_FAILURE, "another node has the shard's server");
    let slot = client.query_opt(sql, &[&SLOT, &pid, &start]).await.map_err(control::error)?.ok_or_else(taken)?;
    let shipper = Shipper::connect(endpoint, Lsn(slot.get::<_, i64>(0) as u64), &writer).await?;
    // It answers before and after, so the shipper has reached the same server.
    client.batch_execute("").await.map_err(control::error)?;
    drop(client);
    match ship(node, reports, shard.id, grant, shipper, writer).await {
        Stopped::Failed(error) => Err(error),
        // Only the supervisor may conclude that, once it has the server to itself.
        Stopped::Diverged => Err(Error::new(sqlstate::CONNECTION_FAILURE, "the server did not send the log's tail")),
    }
}

/// Runs a shipper and tells the leader how far it is, until it fails or the leader has taken the lease away.
pub async fn ship(
    node: &Node,
    reports: Reports<'_>,
    shard: ShardId,
    grant: Grant,
    shipper: Shipper,
    writer: Writer,
) -> Stopped {
    let (mut progress, receipts) = (shipper.watch(), Arc::new(Receipts::new(grant.run)));
    node.receipts.write().insert(shard, Arc::downgrade(&receipts));
    let report = async {
        loop {
            let report = (*progress.borrow_and_update()).into();
            if !reports.send(shard, grant.lease, report).await? {
                return Err(lease_lost());
            }
            if matches!(reports, Reports::To(_)) {
                sleep(REPORT_GAP).await;
            }
            let _ = timeout(REPORT, progress.changed()).await;
        }
    };
    let Err::<Infallible, Stopped>(stopped) = tokio::select! {
        biased;
        stopped = shipper.run(writer, &receipts) => stopped,
        failed = report => failed.map_err(Stopped::Failed),
    };
    stopped
}

/// A server that the leader has examined.
pub struct Supervised<'a> {
    pub node: &'a Node,
    pub auction: &'a Auction,
    pub stream: &'a Stream,
}

impl Server for Supervised<'_> {
    async fn free_slot(&self) -> Result<()> {
        self.stream.free_slot().await
    }

    async fn ship(&self, grant: Grant) -> Error {
        let Err(error) = take_over(self.node, Reports::Here(self.auction), &self.stream.shard, grant).await;
        tracing::warn!(shard = self.stream.shard.name, %error, "the leader has stopped shipping a shard");
        error
    }
}
