//! What a task can be asked to do, and what follows from that: its scope, its priority and where it runs. No I/O.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A stored format, by the names of variants and fields. It has no `Debug`, as a URL may hold a password. With no URL,
/// a server is local.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    AddShard { name: String, url: Option<String> },
    Move { partitions: Vec<i32>, shard: String },
    Rebalance,
    Drain { shard: String },
    AddStandby { shard: String, url: Option<String> },
    Rebuild { shard: String },
    Archive { shard: Option<String> },
    Collect,
    Verify,
}

/// Something that only one task at a time may work on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope<'a> {
    Topology,
    Primary(&'a str),
    Standby(&'a str),
    /// The next image of one shard, or of each.
    Archive(Option<&'a str>),
    Collection,
    Verification,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Where {
    /// It orders the traffic of all nodes, and so passes from each leader to the next.
    Leader,
    /// The shard's supervisor does it unasked and at once. It is never queued, and cannot be cancelled.
    Supervisor,
    AnyNode,
}

pub struct Traits<'a> {
    pub kind: &'static str,
    pub scopes: Vec<Scope<'a>>,
    /// Higher goes first. Equals go in the order of their submission.
    pub priority: u8,
    pub runs: Where,
}

/// One for all that change the topology, since each may count on those that were submitted before it.
const RESHAPING: u8 = 50;

impl Request {
    pub fn traits(&self) -> Traits<'_> {
        use Scope::{Primary, Standby, Topology};
        let (kind, scopes, priority, runs) = match self {
            Self::Rebuild { shard } => ("rebuild", vec![Primary(shard)], 100, Where::Supervisor),
            Self::AddShard { .. } => ("add_shard", vec![Topology], RESHAPING, Where::Leader),
            Self::Move { .. } => ("move_partitions", vec![Topology], RESHAPING, Where::Leader),
            Self::Rebalance => ("rebalance", vec![Topology], RESHAPING, Where::Leader),
            Self::Drain { shard } => ("drain_shard", vec![Topology, Standby(shard)], RESHAPING, Where::Leader),
            Self::AddStandby { shard, .. } => ("add_standby", vec![Standby(shard)], RESHAPING, Where::Leader),
            Self::Collect => ("collect", vec![Scope::Collection], 30, Where::AnyNode),
            Self::Archive { shard } => ("archive", vec![Scope::Archive(shard.as_deref())], 20, Where::AnyNode),
            Self::Verify => ("verify", vec![Scope::Verification], 10, Where::AnyNode),
        };
        Traits { kind, scopes, priority, runs }
    }

    /// The shard that it names.
    pub fn shard(&self) -> Option<&str> {
        match self {
            Self::AddShard { name: shard, .. }
            | Self::Move { shard, .. }
            | Self::Drain { shard }
            | Self::AddStandby { shard, .. }
            | Self::Rebuild { shard } => Some(shard),
            Self::Archive { shard } => shard.as_deref(),
            Self::Rebalance | Self::Collect | Self::Verify => None,
        }
    }

    pub fn conflicts_with(&self, other: &Self) -> bool {
        let theirs = other.traits().scopes;
        self.traits().scopes.iter().any(|ours| theirs.iter().any(|theirs| ours.overlaps(theirs)))
    }
}

impl Scope<'_> {
    fn overlaps(&self, other: &Self) -> bool {
        self == other
            || matches!(
                (self, other),
                (Self::Archive(None), Self::Archive(_)) | (Self::Archive(_), Self::Archive(None))
            )
    }
}

impl fmt::Display for Scope<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Topology => write!(out, "topology"),
            Self::Primary(shard) => write!(out, "primary/{shard}"),
            Self::Standby(shard) => write!(out, "standby/{shard}"),
            Self::Archive(shard) => write!(out, "archive/{}", shard.unwrap_or("*")),
            Self::Collection => write!(out, "collection"),
            Self::Verification => write!(out, "verification"),
        }
    }
}
