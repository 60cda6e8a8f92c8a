//! What nodes say to each other. No I/O.
//!
//! A follower admits its own statements and sends them straight to the shards, so a read of one shard costs no
//! call. It [`Ask`]s the leader for the gate, for proof of a commit that another node ships, and to approve each new
//! backend. The leader gives it [`Order`]s that
//! hold or fence its traffic. A call may take something, which stays taken until the caller drops its [`Held`].
//!
//! Nodes exchange these types by position, so any change to one needs a new version in the link's greeting.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use kintsugi_conf::{Error, sqlstate};
use kintsugi_log::digest::Lsn;
use kintsugi_log::history::{NodeId, Position, ServerId};
use kintsugi_log::places::Place;
use kintsugi_log::shipping::{Logged, Progress, Run, Written};
use kintsugi_shards::{Claim, Entrant, Lock, ShardId, Topology};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// How a node introduces itself.
#[derive(Clone, Serialize, Deserialize)]
pub struct Card {
    pub id: NodeId,
    pub pid: u32,
    pub address: Option<SocketAddr>,
    pub started_millis: u64,
}

/// Whatever a call has taken, here or on other nodes. Dropping it gives that back.
#[derive(Default)]
pub struct Held(Option<Box<dyn Send + Sync>>);

impl Held {
    pub(crate) fn new(guard: impl Send + Sync + 'static) -> Self {
        Self(Some(Box::new(guard)))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum News {
    /// The committed catalog may have changed in any way.
    SchemaChanged,
    /// A commit that may empty or rewrite a table is about to happen.
    Rewriting,
    /// Roles or their settings have changed.
    RolesChanged,
    /// A client has asked another node to cancel the statement of a session that is not there.
    Cancel { session: i32, secret: i32 },
    /// It has changed in these objects alone, which have the home shard's OIDs.
    ObjectsChanged { relations: Vec<u32>, functions: Vec<u32>, others: bool },
}

/// One backend of a session that is working on a request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Busy {
    /// Unique in the cluster.
    pub session: (Uuid, i32),
    /// When the request began, by its node's clock.
    pub since_micros: u64,
    pub shard: ShardId,
    pub pid: i32,
    /// It is a schema change, which can let go of its locks and begin again.
    pub can_give_way: bool,
    /// The session is waiting for a backend on this shard, and all that its node has there are in long requests.
    pub awaits_pool: Option<ShardId>,
    /// It is waiting in its node, and for whoever keeps one of these.
    pub awaits_tables: Vec<u32>,
    pub keeps_tables: Vec<u32>,
}

/// How many clients are logged in as one role, and as any.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SessionCount {
    pub of_role: usize,
    pub all: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ShardState {
    pub shard: ShardId,
    /// Changes whenever it has been down.
    pub starts: u32,
    pub run: Run,
    pub serves_at: Option<(Place, ServerId)>,
}

/// A commit across shards that its session cannot finish.
#[derive(Clone, Serialize, Deserialize)]
pub struct Doubt {
    pub gid: String,
    /// The shards that may have prepared.
    pub participants: Vec<ShardId>,
    /// The decision to commit is known to be in the log.
    pub is_decided: bool,
}

/// How much a node wants a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Priority {
    Willing,
    /// The shard's server is in the node's directory.
    Local,
    /// The node's configuration names the shard.
    Preferred,
}

/// A shipper's [`Progress`], in a form that does not depend on its clock's origin.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Report {
    pub confirmed: Lsn,
    pub position: Position,
    pub appending_for: Option<Duration>,
}

impl From<Progress> for Report {
    fn from(Progress { confirmed, position, appending_since }: Progress) -> Self {
        Self { confirmed, position, appending_for: appending_since.map(|since| since.elapsed()) }
    }
}

/// What a node needs to begin as a shard's shipper.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub shipper: NodeId,
    /// The version of the lease that names it.
    pub lease: u64,
    pub server: ServerId,
    pub run: Run,
    /// The process id and start of the leader's backend. While that lives, the server is the one that the leader
    /// examined, and no later leader has it.
    pub sentinel: (i32, SystemTime),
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
    QueueFor(Vec<Lock>),
    OutlastUsers(Vec<Lock>),
    /// A node that has so many backends on the shard is short of them.
    Share(ShardId, usize),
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
    /// To the shard's shipper, which answers with [`Answer::Logged`] if it has the receipt.
    FindReceipt(ShardId, Written),
    CountSessions(String),
}

/// From a node to the leader.
#[derive(Clone, Serialize, Deserialize)]
pub enum Ask {
    Gate(Entrant),
    /// For how long may the node admit statements?
    Mandate,
    /// May this node's new backend, with that process id, be given to clients?
    Approve(ShardId, i32),
    /// Answered when the node is the shard's shipper, which it stays for as long as it holds the answer, at most.
    Lease(ShardId, Priority),
    /// From the shipper that has this lease. The answer is whether it still does.
    Report(ShardId, u64, Report),
    Barrier(ShardId),
    /// Answered with [`Answer::Logged`], once that is so.
    Prove(ShardId, Written),
    Settle(Doubt),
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
    Logged(Logged),
    Time(Duration),
    Several(Vec<Answer>),
    Sessions(SessionCount),
}

impl Answer {
    pub fn into_logged(self) -> Option<Logged> {
        if let Self::Logged(logged) = self { Some(logged) } else { None }
    }

    pub fn is_yes(&self) -> bool {
        matches!(self, Self::Flag(true))
    }
}

impl Order {
    /// Whether it takes something, and so must also reach nodes that join while it stands.
    pub fn stands(&self) -> bool {
        matches!(self, Self::Hold(_) | Self::ExcludeReshaping | Self::Fence(_) | Self::QueueFor(_) | Self::Pause)
    }
}

pub fn leader_lost() -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "this node has lost touch with the one that leads the cluster")
        .with_hint("Try again; another node takes the lead within seconds.")
}
