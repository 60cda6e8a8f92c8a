//! What the node remembers of the sequences' marks, so that most commits need not raise one.
//!
//! Decoding does not carry sequences, so after a crash they go on from their marks in the log.

use std::collections::HashMap;

use kintsugi_shards::ShardId;
use parking_lot::Mutex;

const CEILINGS_MAX: usize = 100_000;

/// One that is restarted or made again has other storage, and with it no remembered ceiling.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Sequence {
    pub home: ShardId,
    pub name: String,
    pub storage: u32,
}

/// Marks that are known to be in the log.
#[derive(Default)]
pub struct Ceilings(Mutex<HashMap<Sequence, i64>>);

impl Ceilings {
    pub fn of(&self, sequence: &Sequence) -> Option<i64> {
        self.0.lock().get(sequence).copied()
    }

    pub fn remember(&self, sequence: Sequence, ceiling: i64) {
        let mut ceilings = self.0.lock();
        if ceilings.len() >= CEILINGS_MAX {
            ceilings.clear();
        }
        ceilings.insert(sequence, ceiling);
    }

    pub fn forget(&self) {
        self.0.lock().clear();
    }
}
