//! Generated histories, after each of which every shard is lost.
