//! Where a shard's servers are: its main place, and a spare one if it has a standby.
//!
//! Which of the two has the primary is not said here but by the shard's last segment, so that a standby takes over
//! in the one write that also fences the old primary.

use std::path::PathBuf;

use kintsugi_conf::Result;
use kintsugi_shards::ShardId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::history::Slot;
use crate::registers;
use crate::store::LogStore;

const KIND: &str = "place";

/// It has no `Debug`, as a URL may hold a password.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    /// Under the directory of a node, which need not be the one that leads.
    Local {
        directory: Uuid,
        path: PathBuf,
    },
    External {
        url: String,
    },
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Places {
    pub main: Option<Place>,
    pub spare: Option<Place>,
}

impl Places {
    pub fn get(&mut self, slot: Slot) -> &mut Option<Place> {
        match slot {
            Slot::Main => &mut self.main,
            Slot::Spare => &mut self.spare,
        }
    }

    /// Reads a shard's places, and writes them back if `change` has changed them.
    pub async fn update<T>(log: &dyn LogStore, shard: ShardId, mut change: impl FnMut(&mut Self) -> T) -> Result<T> {
        let key = shard.to_string();
        loop {
            let stored = registers::get::<Self>(log, KIND, &key).await?;
            let (version, before) = stored.map(|stored| (stored.version, stored.value)).unzip();
            let mut places = before.clone().unwrap_or_default();
            let result = change(&mut places);
            if Some(&places) == before.as_ref() || registers::swap(log, KIND, &key, version, &places).await?.is_some() {
                return Ok(result);
            }
        }
    }
}
