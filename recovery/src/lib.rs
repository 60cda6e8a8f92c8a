//! Keeps every acknowledged commit, and keeps the shards serving while they crash, vanish and trade partitions.
//!
//! A shard's commits go through `shipping` into its chain in the redo `history`, as `digest`s. `replay` puts a chain
//! on a server: all of it for the `supervisor`, which rebuilds a lost shard, and part of it for `moves`, which
//! `tasks` drive. The `resolver` settles transactions that span shards. All of that runs on the `leader`, the node that
//! has the `seat`; other nodes are its `peers`. [`Cluster`] is the way in, and `docs/recovery.md` has the guarantees.

mod archive;
mod budget;
mod cluster;
mod digest;
pub mod failpoint;
mod history;
mod leader;
pub mod log;
mod mandate;
mod moves;
mod node;
mod ownership;
mod peers;
mod registers;
mod replay;
mod resolver;
mod restore;
mod retry;
mod roles;
mod seat;
mod shipping;
#[cfg(test)]
mod simulation;
mod supervisor;
mod tasks;
#[cfg(test)]
mod tests;
mod topologies;
mod views;

pub use cluster::{Cluster, Sessions};
pub use peers::{Busy, Held, News};
pub use resolver::{Commit, Writers, outcome_unknown};
pub use restore::{Moment, restore};
pub use tasks::{Progress, Request, TaskHandle};
