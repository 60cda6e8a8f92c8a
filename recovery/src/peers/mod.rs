//! What nodes say to each other. Each follower has one link, to the leader, and calls go both ways over it.
//!
//! A follower admits its own statements and sends them straight to the shards, so a statement on one shard costs no
//! call. It [`Ask`]s the leader for the gate, and to vouch for each new backend. The leader gives it [`Order`]s that
//! hold or fence its traffic. A call may take something, which stays taken until the caller drops its [`Held`].
//!
//! When a link breaks or falls silent, the follower stops serving. The leader does not count on that: it ends the
//! follower's backends and settles its transactions, and only then goes on without it.

mod follower;
mod hub;
mod link;
mod peer;

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Claim, ShardId, Side, Topology};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use self::follower::follow;
pub use self::hub::{Hub, accept_followers, end_unclaimed};
pub use self::peer::Peer;
use crate::history::{NodeId, ServerId};
use crate::leader::Leader;
use crate::ownership::{Grant, Priority, Report};
use crate::roles::Role;
use crate::supervisor::Place;
use crate::{Cluster, resolver, views};

/// How long a paused node waits for backends that are in use outside any transaction.
const RETURN_WAIT: Duration = Duration::from_millis(250);

/// Whatever a call has taken, here or on other nodes. Dropping it gives that back.
#[derive(Default)]
pub struct Held(Option<Box<dyn Send + Sync>>);

impl Held {
    pub(crate) fn new(guard: impl Send + Sync + 'static) -> Self {
        Self(Some(Box::new(guard)))
    }

    fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum News {
    /// The committed catalog has changed.
    SchemaChanged,
    /// A commit that may empty or rewrite a table is about to happen.
    Rewriting,
    /// Roles or their settings have changed.
    RolesChanged,
    /// A client has asked another node to cancel the statement of a session that is not there.
    Cancel { session: i32, secret: i32 },
}

/// One backend of a session that is working on a request.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Busy {
    /// Unique in the cluster.
    pub session: (Uuid, i32),
    /// When the request began, by its node's clock.
    pub since_micros: u64,
    pub shard: ShardId,
    pub pid: i32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ShardState {
    pub shard: ShardId,
    /// Changes whenever it has been down.
    pub starts: u32,
    pub serves_at: Option<(Place, ServerId)>,
}

/// From the leader to a node. Most stand for the method of `Traffic` that has the same name.
#[derive(Clone, Serialize, Deserialize)]
pub enum Order {
    Route(Arc<Topology>),
    Mirror(ShardState),
    /// The follower now has the topology, the shards and every order that stands.
    Welcome,
    Outlive,
    Outlast(Claim),
    /// Answered when the hold has drained.
    Hold(Claim),
    ExcludeReshaping,
    DoesReshapingBlock,
    Fence(Option<u32>),
    /// Start no transaction, and answer when none is open.
    Pause,
    Hear(News),
    Abandon(ShardId, Vec<i32>),
    Refuse(String),
    IsUsing(ShardId),
    ListCommits,
    ListBusy,
    ListTransactions,
    CanReach(Place),
}

/// From a node to the leader.
#[derive(Clone, Serialize, Deserialize)]
pub enum Ask {
    Gate(Side),
    /// For how long may the node admit statements?
    Mandate,
    /// May this node's new backend, with that process id, be given to clients?
    Vouch(ShardId, i32),
    /// Answered when the node is the shard's owner, which it stays for as long as it holds the answer, at most.
    Lease(ShardId, Priority),
    /// From the owner that has this lease. The answer is whether it still does.
    Report(ShardId, u64, Report),
    Barrier(ShardId),
    Settle(String, Vec<ShardId>),
    View(String),
    /// Gives an order to every node but the one that asks.
    Relay(Order),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Done,
    Flag(bool),
    Text(String),
    /// Each with whether it is under way in the usual manner.
    Commits(Vec<(String, bool)>),
    Busy(Vec<Busy>),
    Grant(Grant),
    Time(Duration),
    Several(Vec<Answer>),
}

impl Answer {
    pub fn is_yes(&self) -> bool {
        matches!(self, Self::Flag(true))
    }
}

impl Order {
    /// Whether it takes something, and so must also reach nodes that join while it stands.
    fn stands(&self) -> bool {
        matches!(self, Self::Hold(_) | Self::ExcludeReshaping | Self::Fence(_) | Self::Pause)
    }
}

pub fn leader_lost() -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "this node has lost touch with the one that leads the cluster")
        .with_hint("Try again; another node takes the lead within seconds.")
}

/// Carries out an order on this node. Whatever it makes new statements wait for is in place after the first poll.
pub async fn obey(cluster: &Cluster, order: Order) -> (Answer, Held) {
    let traffic = cluster.traffic();
    let (mut answer, mut held) = (Answer::Done, Held::default());
    match order {
        Order::Route(topology) => cluster.route_by(topology),
        Order::Mirror(_) | Order::Welcome => {}
        Order::Outlive => traffic.outlive().await,
        Order::Outlast(claim) => traffic.outlast(&claim).await,
        Order::Hold(claim) => {
            let hold = traffic.hold(claim);
            hold.drained().await;
            held = Held::new(hold);
        }
        Order::ExcludeReshaping => held = Held::new(traffic.exclude_reshaping().await),
        Order::DoesReshapingBlock => {
            answer = Answer::Flag(traffic.reshaping_blocks_a_writer().now_or_never().is_some())
        }
        Order::Fence(table) => {
            let pass = traffic.pass();
            match table {
                Some(table) => pass.fence_table(table).await,
                None => pass.fence_all(),
            }
            held = Held::new(pass);
        }
        Order::Pause => {
            let (pass, shards) = (traffic.pass(), cluster.shards());
            pass.fence_transactions().await;
            shards.iter().for_each(|shard| shard.stop_lending());
            let deadline = tokio::time::Instant::now() + RETURN_WAIT;
            while shards.iter().any(|shard| shard.borrowed() > 0) && tokio::time::Instant::now() < deadline {
                tokio::time::sleep(RETURN_WAIT / 50).await;
            }
            held = Held::new(pass);
        }
        Order::Hear(news) => {
            if let Some(sessions) = cluster.sessions() {
                sessions.hear(news).await;
            }
        }
        Order::Abandon(shard, pids) => {
            cluster.shard(shard).iter().for_each(|shard| pids.iter().for_each(|pid| shard.abandon(*pid)));
        }
        Order::Refuse(gid) => cluster.commits.refuse(&gid),
        Order::IsUsing(shard) => answer = Answer::Flag(cluster.shard(shard).is_ok_and(|shard| shard.borrowed() > 0)),
        Order::ListCommits => answer = Answer::Commits(cluster.commits.list()),
        Order::CanReach(place) => answer = Answer::Flag(place.is_within_reach()),
        Order::ListTransactions => {
            let mut rows = cluster.sessions().map(|sessions| sessions.transactions()).unwrap_or_default();
            rows.iter_mut().for_each(|row| row["node"] = cluster.node.id.0.to_string().into());
            answer = Answer::Text(serde_json::Value::from(rows).to_string());
        }
        Order::ListBusy => {
            answer = Answer::Busy(cluster.sessions().map(|sessions| sessions.busy()).unwrap_or_default())
        }
    }
    (answer, held)
}

impl Role {
    /// Fails once the term is over.
    pub async fn ask(&self, ask: Ask) -> Result<(Answer, Held)> {
        match self {
            Self::Leading(leader) => {
                let answer = leader.ending.run_until_cancelled(grant(leader, leader.node.id, ask)).await;
                answer.unwrap_or_else(|| Err(leader_lost()))
            }
            Self::Following(peer) => peer.ask(ask).await,
        }
    }
}

/// The leader's side of a call from any node, itself included.
async fn grant(leader: &Arc<Leader>, asker: NodeId, ask: Ask) -> Result<(Answer, Held)> {
    let answer = match ask {
        Ask::Gate(side) => return Ok((Answer::Done, Held::new(leader.gate.enter(side).await))),
        Ask::Relay(order) => {
            let stands = order.stands();
            let (answers, held) = Box::pin(leader.on_all_but(Some(asker), order)).await;
            return Ok((Answer::Several(answers), if stands { held } else { Held::default() }));
        }
        // A follower's is answered by the hub, which must also remember the backend.
        Ask::Vouch(shard, _) => leader.serving_now(shard)?.ping().await.map(|()| Answer::Done)?,
        Ask::Mandate => Answer::Time(leader.mandate.share()),
        Ask::Lease(shard, priority) => {
            // Until then the leader's own shipping has to show that the server wrote the log.
            leader.serving_now(shard)?;
            let (grant, lease) = leader.auction.ask(shard, asker, priority).await?;
            return Ok((Answer::Grant(grant), Held::new(lease)));
        }
        Ask::Report(shard, lease, report) => Answer::Flag(leader.auction.report(shard, lease, report)),
        Ask::Barrier(shard) => Box::pin(leader.owner(shard)?.stream()?.barrier()).await.map(|_| Answer::Done)?,
        Ask::Settle(gid, participants) => {
            Answer::Flag(Box::pin(resolver::conclude(&**leader, &gid, &participants)).await)
        }
        Ask::View(name) => {
            Answer::Text(serde_json::Value::from(Box::pin(views::rows(leader, &name)).await?).to_string())
        }
    };
    Ok((answer, Held::default()))
}
