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

    /// After an error the errand need not be ended.
    pub async fn begin_errand(&mut self) -> Result<Errand> {
        loop {
            let shard = self.adviser().await?;
            if self.has_joined(shard) || (self.keeping != Keeping::No && shard == self.topology.home) {
                self.backend(shard).await?;
                return Ok(Errand { shard, is_apart: false });
            }
            if self.borrow_unless_out(shard).await? {
                let backend = &mut self.participants.last_mut().expect("it has just joined").backend;
                if !self.settings.are_on(backend) {
                    self.settings.apply(backend).await?;
                }
                return Ok(Errand { shard, is_apart: true });
            }
        }
    }

    /// [`Transaction::any_shard`] with a backend, so that a statement does not go on waiting for one that goes down.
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
