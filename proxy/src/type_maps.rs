//! Reads from the shards how their types differ from those of the node's catalog.

use std::sync::Arc;

use kintsugi_conf::Result;
use kintsugi_shards::{Commits, ShardId};

use crate::catalogs::Schema;
use crate::node::Node;
use crate::types::{self, TypeMap, TypeRow};

/// Where the queries for types run.
pub trait TypeSource: Send {
    fn read_types(&mut self, shard: ShardId, query: &str) -> impl Future<Output = Result<Vec<TypeRow>>> + Send;
}

/// Completes the schema's map for a shard. `home` is the shard whose OIDs the schema has.
pub async fn read(
    source: &mut impl TypeSource,
    schema: &Schema,
    home: ShardId,
    shard: ShardId,
) -> Result<Arc<TypeMap>> {
    let known = schema.type_maps.known(shard);
    let (ours, theirs) = match &known {
        _ if shard == home => Default::default(),
        Some(known) => {
            let theirs = source.read_types(home, &types::query_of_relations(&known.unread)).await?;
            (source.read_types(shard, &types::query_of_namesakes(&theirs)).await?, theirs)
        }
        None => (source.read_types(shard, types::QUERY).await?, source.read_types(home, types::QUERY).await?),
    };
    Ok(schema.type_maps.add(shard, known.unwrap_or_default(), &ours, &theirs))
}

/// What is committed.
impl TypeSource for &Node {
    async fn read_types(&mut self, shard: ShardId, query: &str) -> Result<Vec<TypeRow>> {
        let shard = self.cluster.shard(shard)?;
        let rows = shard.unless_down(shard.query(Commits::Local, query, &[])).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
    }
}
