//! The node's catalog after schema changes.
