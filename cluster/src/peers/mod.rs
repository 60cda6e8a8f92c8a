//! The links between nodes. Each follower has one, to the leader, and calls go both ways over it.
//!
//! Only a node that has the cluster's secret is heard. Calls begin in the order in which they were made, and whatever
//! one has taken is given back when its caller drops it. Nothing here knows what a call does.

mod credentials;
mod hub;
mod link;
mod peer;

pub use self::hub::{Backends, Follower, Hub};
pub use self::link::{End, Links};
pub use self::peer::{Call, Line, Peer, SILENCE, Served};
