//! Where several chains ended at about one moment, which orders events across shards with no clock.

use std::collections::BTreeMap;
use std::sync::Arc;

use kintsugi_conf::Result;
use kintsugi_shards::{Membership, ShardId, Topology};
use serde::{Deserialize, Serialize};

use super::{Chain, Position};
use crate::retry::until_answered;
use crate::store::LogStore;

/// What was logged before it was read lies before it, and what was logged after it had been read lies beyond.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frontier(pub BTreeMap<ShardId, Position>);

impl Frontier {
    /// Of the shards that have not retired.
    pub async fn read(log: &Arc<dyn LogStore>, topology: &Topology) -> Result<Self> {
        let members = topology.members.iter().filter(|member| member.membership != Membership::Retired);
        let end = |shard: ShardId| async move { Ok((shard, Chain::new(log.clone(), shard).present_end().await?)) };
        let ends: Vec<_> = members.map(|member| end(member.id)).collect();
        futures::future::try_join_all(ends).await.map(|ends| Self(ends.into_iter().collect()))
    }
}

impl Chain {
    /// After its last row, which may not have been acknowledged yet, and so may come to lie past a seal.
    pub async fn present_end(&self) -> Result<Position> {
        let Some(last) = self.segments().await?.pop().map(|stored| stored.value) else {
            return Ok(Position::default());
        };
        let counter = match last.seal {
            Some(seal) => seal.rows,
            None => until_answered(|| self.log.last_counter(last.id)).await?.map_or(0, |counter| counter + 1),
        };
        Ok(Position { segment: last.number, counter })
    }
}
