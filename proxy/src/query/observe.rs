//! Learns how far a busy backend has got, by asking its server on another connection.

use std::time::Duration;

use kintsugi_shards::{Commits, Shard};

/// Returns when `sql` gives a row for the backend's process id as `$1`. It is asked after each `period`, so a statement
/// that ends sooner costs no question. May be dropped.
pub async fn until_seen(shard: &Shard, pid: i32, sql: &str, period: Duration) {
    let ask = async || shard.control(Commits::Local).await.ok()?.query_opt(sql, &[&pid]).await.ok()?;
    loop {
        tokio::time::sleep(period).await;
        if ask().await.is_some() {
            return;
        }
    }
}
