//! The leader's ends of its followers' links: who is there, which backends each has, and which orders stand.
//!
//! An order that stands reaches every follower, also one that joins later. Nothing here touches a shard.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::NodeId;
use kintsugi_shards::ShardId;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::peer::{Call, Peer, Ticket};
use crate::messages::{Answer, Card, Order, ShardState, leader_lost};
use crate::seat::KeptBackend;

/// A seat's value is small.
const KEPT_BACKENDS_MAX: usize = 10_000;

/// When each began, by shard and process id.
pub type Backends = HashMap<(ShardId, i32), SystemTime>;

pub struct Follower {
    pub card: Card,
    pub peer: Arc<Peer>,
    /// Those that were approved. `None` once no more are.
    backends: Mutex<Option<Backends>>,
    /// It has been cut off, and nothing of its is running or in doubt.
    gone: CancellationToken,
}

impl Follower {
    /// Remembers a new backend of this node, if it is among those that `running` then finds on the shard.
    pub async fn approve(
        &self,
        shard: ShardId,
        pid: i32,
        running: impl Future<Output = Result<HashMap<i32, SystemTime>>>,
    ) -> Result<()> {
        let earlier = self.backends.lock().clone().unwrap_or_default();
        let running = running.await?;
        let gone = || Error::new(sqlstate::CONNECTION_FAILURE, "the backend is not on the shard's present server");
        let start = *running.get(&pid).ok_or_else(gone)?;
        let mut backends = self.backends.lock();
        let backends = backends.as_mut().ok_or_else(leader_lost)?;
        // Only of those that were known before the listing does it show that they have ended.
        backends.retain(|key @ (on, pid), start| {
            *on != shard || earlier.get(key) != Some(start) || running.contains_key(pid)
        });
        backends.insert((shard, pid), start);
        Ok(())
    }

    /// No more are approved afterwards.
    pub fn take_backends(&self) -> Backends {
        self.backends.lock().take().unwrap_or_default()
    }
}

#[derive(Default)]
struct State {
    followers: HashMap<NodeId, Arc<Follower>>,
    /// Each with the node that it spares, and its calls to followers that joined after it was given.
    standing: BTreeMap<u64, (Order, Option<NodeId>, Vec<Ticket>)>,
    orders: u64,
    /// From the last leader. They count as approved whenever their node joins.
    inherited: Vec<KeptBackend>,
}

impl State {
    fn inherited_by(&self, is_heir: impl Fn(NodeId) -> bool) -> Backends {
        let theirs = self.inherited.iter().filter(|backend| is_heir(backend.node));
        theirs.map(|backend| ((backend.shard, backend.pid), backend.start)).collect()
    }
}

pub struct Hub(Arc<Mutex<State>>);

/// An order that the followers have been given. Dropping it withdraws the order.
pub struct Standing {
    state: Arc<Mutex<State>>,
    id: u64,
    calls: Vec<(Arc<Follower>, Ticket)>,
}

impl Standing {
    pub async fn answers(&mut self) -> Vec<Answer> {
        let answer = async |(follower, ticket): &mut (Arc<Follower>, Ticket)| {
            let answer = ticket.answer().await.ok();
            if answer.is_none() {
                follower.gone.cancelled().await;
            }
            answer
        };
        join_all(self.calls.iter_mut().map(answer)).await.into_iter().flatten().collect()
    }
}

impl Drop for Standing {
    fn drop(&mut self) {
        self.state.lock().standing.remove(&self.id);
    }
}

impl Hub {
    pub fn new(inherited: Vec<KeptBackend>) -> Self {
        Self(Arc::new(Mutex::new(State { inherited, ..State::default() })))
    }

    /// The followers' backends on one shard. The followers must be paused.
    pub fn backends_to_keep(&self, home: ShardId) -> Vec<KeptBackend> {
        let theirs = |follower: &Arc<Follower>| {
            let (node, backends) = (follower.card.id, follower.backends.lock().clone().unwrap_or_default());
            backends.into_iter().map(move |((shard, pid), start)| KeptBackend { node, shard, pid, start })
        };
        let state = self.0.lock();
        state
            .followers
            .values()
            .flat_map(theirs)
            .filter(|backend| backend.shard == home)
            .take(KEPT_BACKENDS_MAX)
            .collect()
    }

    pub fn inherited_on(&self, shard: ShardId) -> Vec<(i32, SystemTime)> {
        let state = self.0.lock();
        state.inherited.iter().filter(|one| one.shard == shard).map(|one| (one.pid, one.start)).collect()
    }

    pub fn has_members(&self) -> bool {
        !self.0.lock().followers.is_empty()
    }

    pub fn cards(&self) -> Vec<Card> {
        self.0.lock().followers.values().map(|follower| follower.card.clone()).collect()
    }

    pub fn order(&self, order: &Order, spared: Option<NodeId>) -> Standing {
        let mut state = self.0.lock();
        state.orders += 1;
        let id = state.orders;
        if order.stands() {
            state.standing.insert(id, (order.clone(), spared, Vec::new()));
        }
        let followers = state.followers.values().filter(|follower| Some(follower.card.id) != spared);
        let call = |follower: &Arc<Follower>| (follower.clone(), follower.peer.call(Call::Order(order.clone())));
        Standing { state: self.0.clone(), id, calls: followers.map(call).collect() }
    }

    /// Gives one follower an order that takes nothing. `None` if there is no such follower.
    pub fn call(&self, node: NodeId, order: Order) -> Option<Ticket> {
        Some(self.0.lock().followers.get(&node)?.peer.call(Call::Order(order)))
    }

    /// Tells the followers whether and where a shard serves.
    pub fn announce(&self, state: impl Fn() -> ShardState) {
        // Read under the lock, so that the last word is the latest.
        self.0.lock().followers.values().for_each(|follower| follower.peer.tell(Order::Mirror(state())));
    }

    /// Those that the last leader listed for nodes that are not `own` and have not joined.
    pub fn unclaimed(&self, own: NodeId) -> Backends {
        let state = self.0.lock();
        state.inherited_by(|node| node != own && !state.followers.contains_key(&node))
    }

    /// For a follower that has nothing running or in doubt any more. Orders no longer wait for it.
    pub fn remove(&self, follower: &Follower) {
        self.0.lock().followers.remove(&follower.card.id);
        follower.gone.cancel();
    }

    /// Fails if the node's last link has not been dealt with yet. `briefing` gives what it must hear first, and runs
    /// under the lock so that no change falls between that and later orders.
    pub fn admit(&self, card: Card, peer: Arc<Peer>, briefing: impl FnOnce() -> Vec<Order>) -> Option<Arc<Follower>> {
        let mut state = self.0.lock();
        if state.followers.contains_key(&card.id) {
            return None;
        }
        briefing().into_iter().for_each(|order| peer.tell(order));
        for (order, _, late) in state.standing.values_mut().filter(|(_, spared, _)| *spared != Some(card.id)) {
            late.push(peer.call(Call::Order(order.clone())));
        }
        peer.tell(Order::Welcome);
        let backends = Mutex::new(Some(state.inherited_by(|node| node == card.id)));
        let follower = Arc::new(Follower { card, peer, backends, gone: CancellationToken::new() });
        state.followers.insert(follower.card.id, follower.clone());
        Some(follower)
    }
}
