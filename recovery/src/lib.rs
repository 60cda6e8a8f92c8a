//! Makes a server from a shard's chain, and keeps the chains short enough for that to be fast.
//!
//! [`replay`] puts a chain on a [`server`]: all of it for a [`replica`], which is a standby or a shard that is being
//! rebuilt, and part of it for a move. The [`archive`] keeps [`image`]s, each read from a [`snapshot`], and gives up
//! the redo that they replace. [`verify`] compares a shard with what its chain says, and [`restore`] writes a new log
//! that ends at an instant of an old one.
//!
//! What always holds: a server that replay has filled has exactly the commits of the chain up to its bookmark, and
//! nothing is deleted that a replay or a restore within the retention needs.
//!
//! Everything here is given a chain and a server, and runs on any node. It knows of no leader, no other node and no
//! task: when to do what is for `kintsugi_cluster` to decide.

pub mod archive;
pub mod image;
pub mod replay;
pub mod replica;
pub mod restore;
pub mod schema;
pub mod server;
pub mod snapshot;
pub mod verify;
