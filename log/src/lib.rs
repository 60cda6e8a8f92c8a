//! The redo log: where every commit is before it is acknowledged, and where a cluster keeps what its nodes agree on.
//!
//! A [`store`] keeps redo rows and registers as bytes, and [`registers`] gives the latter types. [`shipping`] turns
//! what a shard's server commits into [`digest`]s, and appends them to that shard's chain in the redo [`history`]. The
//! node that does so holds the shard's lease, and is called its shipper. The cluster's [`identity`], its [`topologies`]
//! and the [`places`] of its servers are registers.
//!
//! What always holds: a server is told that a commit is logged only when every later holder of the lease will find it,
//! and a chain never forks. All that is stored has a version (`docs/formats.md`).
//!
//! Nothing here puts redo back on a server, or decides which node gets a lease. Those are the jobs of
//! `kintsugi_recovery` and `kintsugi_cluster`.

pub mod budget;
pub mod clock;
pub mod digest;
pub mod failpoint;
pub mod history;
pub mod identity;
pub mod places;
pub mod registers;
pub mod retry;
pub mod shipping;
pub mod store;
pub mod topologies;
