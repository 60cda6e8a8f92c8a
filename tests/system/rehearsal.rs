//! Proof that a shard can be recovered, before it has to be.
