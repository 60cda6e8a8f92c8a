//! Keeps the shards serving while they crash, vanish and trade partitions, and while nodes come and go.
//!
//! [`Cluster`] is the way in. Each `node` takes `roles`, one term after another: it is `leading` if it has the `seat`,
//! and else `following`, over a link between `peers` that carries `messages`. The `leader` has a `supervisor` for each
//! shard, which finds it a server that matches its log, and gives each shard's lease to one node, its shipper
//! (`leases`). The `resolver` settles transactions that span shards. Long work is kept in the table of `tasks`, and
//! done by `workers`; `moves` are the largest part of it.
//!
//! What always holds: a transaction commits on all its shards or on none, a row commits only on the shard that owns its
//! partition, and a node that has been replaced acknowledges nothing. `docs/recovery.md` and `docs/nodes.md` have the
//! guarantees in full.
//!
//! Nothing here reads a client's SQL or speaks to a client. What the log holds is for `kintsugi_log` to say, and how a
//! server is made from it for `kintsugi_recovery`.

#[cfg(test)]
mod circles;
mod cluster;
mod directory;
mod following;
mod leader;
mod leading;
mod leases;
mod loss;
mod mandate;
mod messages;
mod moves;
mod node;
mod peers;
mod resolver;
mod restore;
mod roles;
mod seat;
#[cfg(test)]
mod simulation;
mod supervisor;
mod tasks;
#[cfg(test)]
mod tests;
mod views;
mod workers;

pub use cluster::Cluster;
pub use kintsugi_log::digest::{Lsn, Xid};
pub use kintsugi_log::shipping::{Logged, Run, Written};
pub use kintsugi_recovery::restore::Moment;
pub use messages::{Busy, Held, News, SessionCount};
pub use node::Sessions;
pub use resolver::{Commit, Writers, outcome_unknown};
pub use restore::restore;
pub use tasks::{Progress, Request, TaskHandle};
