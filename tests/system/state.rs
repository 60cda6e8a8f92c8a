//! The schema as state, and schema changes that replay without evaluating anything.
