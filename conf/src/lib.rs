//! What every other crate shares: the node's settings, its limits, the placements of tables, quoting, and the one error
//! type.

mod archive;
mod error;
pub mod file;
mod front;
mod placement;
pub mod quote;
mod settings;
pub mod sqlstate;
mod table_use;

pub use archive::{Archiving, BucketUrl, KeysCommand, S3};
pub use error::{Error, Result};
pub use front::{Authentication, Front, Tls};
pub use placement::{KeyKind, LOAD_TAG_DEFAULT, Placement};
pub use settings::{Cassandra, Limits, LogUrl, Secret, Settings};
pub use table_use::{Manner, TableUse};
