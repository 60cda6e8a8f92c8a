//! The shards as a node sees them: where rows belong, who may use them now, and the connections to them.
//!
//! Nothing here knows of the log or of SQL planning.

mod backend;
pub mod control;
mod encoding;
mod endpoint;
mod gate;
mod handle;
pub mod local;
pub mod login;
pub mod partition;
mod pool;
pub mod schema;
mod shard;
pub mod socket;
pub mod tls;
mod topology;
mod traffic;
pub mod wire;

pub use backend::{Backend, Outcome, statement_body};
pub use control::Commits;
pub use encoding::Encoding;
pub use endpoint::{DATABASE, Endpoint, SUPERUSER};
pub use gate::{Entrant, Gate, Inside, Side};
pub use handle::Handle;
pub use partition::{Partition, PartitionSet};
pub use pool::{Borrowed, Control, Need, Neighbours, PoolUse};
pub use shard::{Delay, Service, Shard};
pub use topology::{Member, Membership, ShardId, Topology};
pub use traffic::{Claim, Hold, Lock, Obstacle, Pass, PassId, Traffic};
