//! Lets all shards build an index at the same time.
//!
//! The others need not wait until the home shard has finished, only until it is building. By then it has its locks and
//! the index's name, which put concurrent changes in one order.

use std::time::Duration;

use kintsugi_conf::Result;

use crate::query::observe::until_seen;
use crate::transaction::Transaction;

/// A build that ends sooner is not worth a question.
const CHECK: Duration = Duration::from_millis(100);
const BUILDING: &str = "SELECT FROM pg_stat_progress_create_index WHERE pid = $1 AND phase LIKE 'building index%'";

/// Sends the home shard what is queued. True once it is seen to build an index, and false if it answers first.
pub async fn is_seen_building(tx: &mut Transaction) -> Result<bool> {
    let shard = tx.node().cluster.shard(tx.topology().home)?;
    let home = tx.joined_one(shard.id)?;
    let pid = home.handle().pid;
    tokio::select! {
        received = home.receive() => received.map(|()| false),
        () = until_seen(&shard, pid, BUILDING, CHECK) => Ok(true),
    }
}
