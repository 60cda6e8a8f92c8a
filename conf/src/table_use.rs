//! What a statement does with a table, which decides whose locks it queues behind.

use serde::{Deserialize, Serialize};

/// The home shard's OID of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableUse {
    pub table: u32,
    pub manner: Manner,
}

impl TableUse {
    /// For a table whose OID there is not known.
    pub const ANY: u32 = 0;

    pub fn may_be_of(self, table: u32) -> bool {
        self.table == table || self.table == Self::ANY
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Manner {
    /// A native partition or a child of a table that it writes. Its rows may well be in others.
    MayReach,
    Reads,
    LocksRows,
    Writes,
}
