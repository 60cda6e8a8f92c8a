//! Carries a query's plan out on the shards, in a transaction and into a sink.
//!
//! A statement for one shard is relayed as raw frames (`relay`). Any other runs step by step (`steps`): each
//! step is SQL filled in for its shards (`render`), whose rows are merged (`stream`, `order`) and then either
//! kept for a later step (`spool`) or sent on (`answer`). `probe` routes by a lookup, and `lookups` keeps them.

mod anchor;
pub mod answer;
mod copies;
pub mod lookups;
pub mod observe;
mod order;
pub mod output;
mod picking;
pub mod probe;
pub mod relay;
pub mod render;
pub mod route;
mod signal;
pub mod spool;
pub mod statement;
pub mod steps;
pub mod stream;
