//! The leader's list of who ships each shard and who asks for it, and the choice among them. No I/O.
//!
//! The highest priority wins, and among equals the node that ships the fewest other shards. If that is a tie too the
//! shipper stays, so leases come to rest.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::NodeId;
use kintsugi_log::shipping::Progress;
use kintsugi_shards::ShardId;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::messages::{Grant, Priority, Report};

pub(super) struct Bid {
    pub node: NodeId,
    priority: Priority,
    /// The node no longer wants the lease, or has been cut off.
    pub gone: CancellationToken,
    /// The leader's own bid has none.
    pub answer: Option<oneshot::Sender<Grant>>,
}

impl Bid {
    fn unanswered(&self) -> Self {
        Self { node: self.node, priority: self.priority, gone: self.gone.clone(), answer: None }
    }
}

/// One shard that is being shipped.
struct Lot {
    leader: Bid,
    shipper: Bid,
    /// At most one for each node.
    bids: Vec<Bid>,
    /// Whose reports count. `None` during a hand-over.
    lease: Option<u64>,
    progress: watch::Sender<Progress>,
}

#[derive(Default)]
pub struct Auction {
    lots: Mutex<BTreeMap<ShardId, Lot>>,
    changed: Notify,
}

impl Auction {
    /// Waits until the lease is this node's. Dropping the call withdraws the bid, and dropping the guard gives the
    /// lease back. Fails if the shard is down or goes down.
    pub async fn ask(&self, shard: ShardId, node: NodeId, priority: Priority) -> Result<(Grant, DropGuard)> {
        let (gone, (answer, grant)) = (CancellationToken::new(), oneshot::channel());
        let (bid, guard) = (Bid { node, priority, gone: gone.clone(), answer: Some(answer) }, gone.drop_guard());
        self.change(shard, |lot| {
            lot.bids.retain(|bid| bid.node != node);
            lot.bids.push(bid);
        });
        let closed = |_| Error::new(sqlstate::CONNECTION_FAILURE, "the shard's lease is not to be had now");
        Ok((grant.await.map_err(closed)?, guard))
    }

    /// False if that lease has been taken away, and its shipper should stop.
    pub fn report(&self, shard: ShardId, lease: u64, report: Report) -> bool {
        let lots = self.lots.lock();
        let Some(lot) = lots.get(&shard).filter(|lot| lot.lease == Some(lease)) else { return false };
        lot.progress.send_modify(|progress| {
            progress.confirmed = progress.confirmed.max(report.confirmed);
            progress.position = progress.position.max(report.position);
            progress.appending_since = report.appending_for.and_then(|time| Instant::now().checked_sub(time));
        });
        true
    }

    /// Withdraws the bids and the leases of a node that has been cut off.
    pub fn dismiss(&self, node: NodeId) {
        let lots = self.lots.lock();
        let bids = lots.values().flat_map(|lot| lot.bids.iter().chain([&lot.shipper]));
        bids.filter(|bid| bid.node == node).for_each(|bid| bid.gone.cancel());
    }

    /// `None` while the shard is not being shipped.
    pub fn shipper(&self, shard: ShardId) -> Option<NodeId> {
        self.lots.lock().get(&shard).map(|lot| lot.shipper.node)
    }

    pub(super) fn open(&self, shard: ShardId, first: &Grant, priority: Priority, progress: watch::Sender<Progress>) {
        let leader = Bid { node: first.shipper, priority, gone: CancellationToken::new(), answer: None };
        let lot = Lot { shipper: leader.unanswered(), leader, bids: Vec::new(), lease: Some(first.lease), progress };
        self.lots.lock().insert(shard, lot);
        self.changed.notify_waiters();
    }

    /// The other shards stay where they are until the next change, as this one usually comes back.
    pub(super) fn close(&self, shard: ShardId) {
        self.lots.lock().remove(&shard);
    }

    pub(super) fn accept_reports(&self, shard: ShardId, lease: u64) {
        self.change(shard, |lot| lot.lease = Some(lease));
    }

    /// Waits for a better shipper than the present one, and makes it the shipper. May be dropped.
    pub(super) async fn outbid(&self, shard: ShardId) -> Bid {
        loop {
            let changed = self.changed.notified();
            if let Some(winner) = self.award(shard, true) {
                return winner;
            }
            changed.await;
        }
    }

    /// Replaces a shipper that has stopped.
    pub(super) fn succeed(&self, shard: ShardId) -> Bid {
        self.award(shard, false).expect("the leader bids for as long as its rotation lasts")
    }

    fn award(&self, shard: ShardId, shipper_bids: bool) -> Option<Bid> {
        let mut lots = self.lots.lock();
        let load = |node| lots.iter().filter(|(other, lot)| **other != shard && lot.shipper.node == node).count();
        let lot = lots.get(&shard)?;
        let waiting = lot.bids.iter().filter(|bid| !bid.gone.is_cancelled());
        // The last of equals wins.
        let all = waiting.chain([&lot.leader]).chain(shipper_bids.then_some(&lot.shipper));
        let best = all.max_by_key(|bid| (bid.priority, Reverse(load(bid.node))))?;
        if std::ptr::eq(best, &lot.shipper) {
            return None;
        }
        let place = lot.bids.iter().position(|bid| std::ptr::eq(bid, best));
        let lot = lots.get_mut(&shard)?;
        let winner = place.map_or_else(|| lot.leader.unanswered(), |place| lot.bids.remove(place));
        (lot.shipper, lot.lease) = (winner.unanswered(), None);
        // Commits wait from now on as they do for an append, and time out in the same way.
        lot.progress.send_modify(|progress| _ = progress.appending_since.get_or_insert_with(Instant::now));
        self.changed.notify_waiters();
        Some(winner)
    }

    fn change(&self, shard: ShardId, change: impl FnOnce(&mut Lot)) {
        self.lots.lock().get_mut(&shard).map(change);
        self.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::time::SystemTime;

    use futures::{FutureExt, poll};
    use kintsugi_log::digest::Lsn;
    use kintsugi_log::history::{Position, ServerId, Slot};
    use uuid::Uuid;

    use super::*;

    const PROGRESS: Progress =
        Progress { confirmed: Lsn(0), position: Position { segment: 0, counter: 0 }, appending_since: None };

    fn node(number: u128) -> NodeId {
        NodeId(Uuid::from_u128(number))
    }

    /// Node 0 leads, and ships shards 0 and up with these priorities.
    fn auction(priorities: &[Priority]) -> Auction {
        let (auction, server) = (Auction::default(), ServerId { system: 0, database: 0, slot: Slot::Main });
        let first = Grant {
            shipper: node(0),
            lease: 1,
            server,
            run: Default::default(),
            sentinel: (0, SystemTime::UNIX_EPOCH),
        };
        for (shard, priority) in (0..).zip(priorities) {
            auction.open(ShardId(shard), &first, *priority, watch::Sender::new(PROGRESS));
        }
        auction
    }

    #[tokio::test]
    async fn equal_bids_spread_the_shards_and_come_to_rest() {
        let (auction, shards) = (auction(&[Priority::Willing; 7]), (0..7).map(ShardId));
        let mut asking = Vec::new();
        for (shard, asker) in shards.clone().flat_map(|shard| [(shard, node(1)), (shard, node(2))]) {
            let mut ask = Box::pin(auction.ask(shard, asker, Priority::Willing));
            assert!(poll!(&mut ask).is_pending());
            asking.push(ask);
        }
        let round = || shards.clone().filter_map(|shard| auction.outbid(shard).now_or_never()).count();
        assert_eq!([round(), round()], [4, 0]);
        let load = |number| shards.clone().filter(|shard| auction.shipper(*shard) == Some(node(number))).count();
        assert_eq!([0, 1, 2].map(load), [3, 2, 2]);
    }

    #[tokio::test]
    async fn the_highest_priority_wins_and_only_the_present_lease_is_heard() {
        let (auction, shard) = (auction(&[Priority::Local; 2]), ShardId(0));
        let mut willing = pin!(auction.ask(shard, node(1), Priority::Willing));
        let mut dismissed = pin!(auction.ask(shard, node(2), Priority::Preferred));
        assert!(poll!(&mut willing).is_pending() && poll!(&mut dismissed).is_pending());
        auction.dismiss(node(2));
        assert!(auction.outbid(shard).now_or_never().is_none());
        assert!(auction.report(shard, 1, PROGRESS.into()));

        let mut preferred = pin!(auction.ask(shard, node(3), Priority::Preferred));
        assert!(poll!(&mut preferred).is_pending());
        assert_eq!(auction.outbid(shard).await.node, node(3));
        assert!(!auction.report(shard, 1, PROGRESS.into()));
        auction.accept_reports(shard, 2);
        assert_eq!([1, 2].map(|lease| auction.report(shard, lease, PROGRESS.into())), [false, true]);

        assert_eq!(auction.succeed(shard).node, node(0));
        auction.close(shard);
        assert!(willing.await.is_err());
    }
}
