//! The leader's ends of its followers' links: who is there, which orders stand, and the cutting off of the silent.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use futures::future::join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Commits, ShardId, control};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::peer::{Call, Line, Peer, SILENCE, Served, Ticket};
use super::{Answer, Ask, Held, News, Order, grant, leader_lost};
use crate::history::NodeId;
use crate::leader::Leader;
use crate::node::Card;
use crate::resolver;
use crate::retry::Backoff;
use crate::seat::Bequeathed;
use crate::supervisor::Owner;

const HANDSHAKES_AT_ONCE: usize = 64;
/// How long the commits of a node that is being cut off may take to reach the log before its backends are ended.
const LOG_WAIT: Duration = Duration::from_secs(2);
/// How long a node whose backends the last leader bequeathed may take to join.
const CLAIM_WAIT: Duration = Duration::from_secs(5);
/// A seat's value is small.
const BEQUEATHED_MAX: usize = 10_000;
const POLL: Duration = Duration::from_millis(10);

/// When each began, by shard and process id.
type Backends = HashMap<(ShardId, i32), SystemTime>;

struct Follower {
    card: Card,
    peer: Arc<Peer>,
    /// Those that were vouched for. `None` once no more are.
    backends: Mutex<Option<Backends>>,
    /// It has been cut off, and nothing of its is running or in doubt.
    gone: CancellationToken,
}

#[derive(Default)]
struct State {
    followers: HashMap<NodeId, Arc<Follower>>,
    /// Each with the node that it spares, and its calls to followers that joined after it was given.
    standing: BTreeMap<u64, (Order, Option<NodeId>, Vec<Ticket>)>,
    orders: u64,
    /// From the last leader. They count as vouched for whenever their node joins.
    inherited: Vec<Bequeathed>,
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
    pub fn new(inherited: Vec<Bequeathed>) -> Self {
        Self(Arc::new(Mutex::new(State { inherited, ..State::default() })))
    }

    /// The followers' backends on one shard. The followers must be paused.
    pub fn bequest(&self, home: ShardId) -> Vec<Bequeathed> {
        let theirs = |follower: &Arc<Follower>| {
            let (node, backends) = (follower.card.id, follower.backends.lock().clone().unwrap_or_default());
            backends.into_iter().map(move |((shard, pid), start)| Bequeathed { node, shard, pid, start })
        };
        let state = self.0.lock();
        state.followers.values().flat_map(theirs).filter(|backend| backend.shard == home).take(BEQUEATHED_MAX).collect()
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

    /// Tells the followers whether and where a shard serves.
    pub fn announce(&self, owner: &Owner) {
        // Read under the lock, so that the last word is the latest.
        self.0.lock().followers.values().for_each(|follower| follower.peer.tell(Order::Mirror(owner.state())));
    }

    /// Fails if the node's last link has not been dealt with yet.
    fn admit(&self, leader: &Leader, card: Card, peer: Arc<Peer>) -> Option<Arc<Follower>> {
        let mut state = self.0.lock();
        if state.followers.contains_key(&card.id) {
            return None;
        }
        peer.tell(Order::Route(leader.traffic().topology()));
        leader.owners().iter().for_each(|owner| peer.tell(Order::Mirror(owner.state())));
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

/// Runs until the term ends.
pub async fn accept_followers(leader: &Arc<Leader>) {
    let Some(listener) = &leader.node.listener else { return };
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES_AT_ONCE));
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(POLL).await;
            continue;
        };
        let Ok(turn) = handshakes.clone().try_acquire_owned() else { continue };
        leader.spawn(|leader| async move {
            let met = meet(&leader, socket).await;
            drop(turn);
            if let Some((follower, line)) = met {
                lead(&leader, &follower, line).await;
            }
        });
    }
}

/// Ends the inherited backends of nodes that do not come back, as they may hold advisory locks.
pub async fn end_unclaimed(leader: &Leader) {
    tokio::time::sleep(CLAIM_WAIT).await;
    let backends = {
        let state = leader.hub.0.lock();
        state.inherited_by(|node| node != leader.node.id && !state.followers.contains_key(&node))
    };
    if !backends.is_empty() {
        join_all(leader.owners().iter().map(|owner| while_up(owner, || end_backends(owner, &backends)))).await;
    }
}

async fn meet(leader: &Leader, socket: TcpStream) -> Option<(Arc<Follower>, Line)> {
    let met = tokio::time::timeout(SILENCE, Peer::meet(socket, &leader.secret(), &leader.node.card())).await.ok()?;
    let (peer, line, card) = met.inspect_err(|error| tracing::debug!(%error, "turned a connection away")).ok()?;
    Some((leader.hub.admit(leader, card, peer)?, line))
}

async fn lead(leader: &Arc<Leader>, follower: &Arc<Follower>, line: Line) {
    let node = follower.card.id;
    tracing::info!(node = %node.0, "a node has joined");
    let mut served = Served::default();
    let serve = |call| serve(leader.clone(), follower.clone(), call).boxed();
    let error = follower.peer.run(line, &mut served, serve).await;
    tracing::info!(node = %node.0, %error, "cutting a node off from the shards");
    leader.auction.dismiss(node);

    let backends = follower.backends.lock().take().unwrap_or_default();
    let owners = leader.owners();
    // Everywhere before anything is settled, since its deciders may be holding decisions open.
    join_all(owners.iter().map(|owner| while_up(owner, || end_backends(owner, &backends)))).await;
    let is_theirs = |gid: &str| resolver::is_from(gid, node);
    let settle = async |owner: &Owner| resolver::settle_prepared(&**leader, &owner.stream()?, is_theirs).await;
    join_all(owners.iter().map(|owner| while_up(owner, || settle(owner)))).await;
    leader.hub.0.lock().followers.remove(&node);
    follower.gone.cancel();
    // It may have committed a change of the schema and told nobody. Its fences and its place in the gate go last.
    for news in [News::RolesChanged, News::SchemaChanged] {
        leader.tell_everyone(news).await;
    }
    drop(served);
}

/// Repeats `work` until it succeeds or the shard is down. One that comes back evicts and settles everything.
async fn while_up<F: Future<Output = Result<()>>>(owner: &Owner, work: impl Fn() -> F) {
    let mut backoff = Backoff::default();
    while let Ok(stream) = owner.stream()
        && stream.unless_ended(work()).await.is_err()
    {
        backoff.pause().await;
    }
}

async fn end_backends(owner: &Owner, backends: &Backends) -> Result<()> {
    let here = backends.iter().filter(|((shard, _), _)| *shard == owner.shard.id);
    let (pids, starts): (Vec<i32>, Vec<SystemTime>) = here.map(|((_, pid), start)| (*pid, *start)).unzip();
    let end = "select pg_terminate_backend(pid)
        from pg_stat_activity join unnest($1::int[], $2::timestamptz[]) as theirs(pid, backend_start)
        using (pid, backend_start)";
    // Ending a backend shows its waiting commit at once. But the log may be away, or decoding may need its locks.
    let _ = tokio::time::timeout(LOG_WAIT, owner.stream()?.barrier()).await;
    let client = owner.shard.control(Commits::Local).await?;
    while !client.query(end, &[&pids, &starts]).await.map_err(control::error)?.is_empty() {
        tokio::time::sleep(POLL).await;
    }
    drop(client);
    // Any commits that were still waiting for the log are visible now.
    owner.stream()?.barrier().await.map(drop)
}

async fn serve(leader: Arc<Leader>, follower: Arc<Follower>, call: Call) -> Result<(Answer, Held)> {
    match call {
        Call::Order(_) => return Err(Error::protocol("a follower gives no orders")),
        Call::Ask(Ask::Vouch(shard, pid)) => vouch(&leader, &follower, shard, pid).await?,
        Call::Ask(ask) => return grant(&leader, follower.card.id, ask).await,
    }
    Ok((Answer::Done, Held::default()))
}

async fn vouch(leader: &Leader, follower: &Follower, shard: ShardId, pid: i32) -> Result<()> {
    let earlier = follower.backends.lock().clone().unwrap_or_default();
    let running = leader.serving_now(shard)?.backends().await?;
    let gone = || Error::new(sqlstate::CONNECTION_FAILURE, "the backend is not on the shard's present server");
    let start = *running.get(&pid).ok_or_else(gone)?;
    let mut backends = follower.backends.lock();
    let backends = backends.as_mut().ok_or_else(leader_lost)?;
    // Only of those that were known before the listing does it show that they have ended.
    backends
        .retain(|key @ (on, pid), start| *on != shard || earlier.get(key) != Some(start) || running.contains_key(pid));
    backends.insert((shard, pid), start);
    Ok(())
}
