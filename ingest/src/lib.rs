//! Bulk loading: datasets and super-transactions in the node (`service`), and `kintsugi load` at its client (`load`),
//! which reads `files` as people save them.
//!
//! Nothing here speaks HTTP or reaches a shard. The service does all its work in SQL, through sessions of the node
//! that are logged in as the caller, and keeps all its state in tables. `docs/ingest.md` is the manual.

pub mod files;
pub mod load;
pub mod service;

/// The description of the routes under `/v1/`.
pub const OPENAPI: &str = include_str!("../openapi.json");

/// The codes of the fields that an error has beyond PostgreSQL's usual ones.
pub mod field {
    /// A word for the state that is in the way.
    pub const CAUSE: u8 = b'k';
    pub const UPLOAD: u8 = b'u';
    /// In the upload, from 1.
    pub const LINE: u8 = b'l';
    pub const COLUMN: u8 = b'c';
}
