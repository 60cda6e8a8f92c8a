//! Questions about a statement or a session, which any shard can answer as each has the whole schema.
//!
//! They go to the home shard, or to another while that is out. A shard that is not in the transaction does not join it
//! for them, and has its backend back at once.

use std::sync::Arc;

use kintsugi_conf::Result;
use kintsugi_shards::{Backend, ShardId};

use super::{Keeping, Transaction};
use crate::types::TypeMap;

#[must_use]
pub struct Errand {
    pub shard: ShardId,
    /// Its backend was borrowed for this alone.
    is_apart: bool,
}

impl Transaction {
    /// The shard that is asked.
    pub async fn adviser(&self) -> Result<ShardId> {
        let home = self.topology.home;
        if self.keeping == Keeping::Always || self.has_joined(home) || self.node.cluster.shard(home)?.is_serving() {
            return Ok(home);
        }
        Ok(Box::pin(self.waiter().adviser()).await?.id)
    }

    /// The same with a backend to be had, so that a statement does not go on waiting for one that goes down.
    pub async fn join_adviser(&mut self) -> Result<ShardId> {
        loop {
            let shard = self.adviser().await?;
            if self.is_kept_at_home(shard) || self.borrow_unless_out(shard).await? {
                return Ok(shard);
            }
        }
    }

    fn is_kept_at_home(&self, shard: ShardId) -> bool {
        self.keeping != Keeping::No && shard == self.topology.home
    }

    /// After an error the errand need not be ended.
    pub async fn begin_errand(&mut self) -> Result<Errand> {
        let joined = self.participants.len();
        let shard = self.join_adviser().await?;
        let is_apart = self.participants.len() > joined;
        if !is_apart {
            self.backend(shard).await?;
        } else if !self.settings.are_on(&self.participants[joined].backend) {
            self.settings.apply(&mut self.participants[joined].backend).await?;
        }
        Ok(Errand { shard, is_apart })
    }

    /// [`Transaction::any_shard`] likewise.
    pub async fn join_any_shard(&mut self) -> Result<ShardId> {
        loop {
            let shard = self.any_shard();
            if self.borrow_unless_out(shard).await? {
                return Ok(shard);
            }
            self.waiter().adviser().await?;
            if self.any_shard() == shard {
                return Ok(shard);
            }
        }
    }

    /// Its backend, and how the types there differ from those that clients know.
    pub async fn errand_backend(&mut self, errand: &Errand) -> Result<(&mut Backend, Arc<TypeMap>)> {
        let types = self.type_map(errand.shard).await?;
        Ok((self.joined_one(errand.shard)?, types))
    }

    pub fn end_errand(&mut self, errand: Errand) {
        if errand.is_apart {
            self.release_backend(errand.shard);
        }
    }
}
