//! What the node assumes of Cassandra, certificates and object stores.
