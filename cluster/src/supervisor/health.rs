//! Watches a server that is being shipped for what its shipper cannot see. It mends nothing.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::shipping::Stream;
use kintsugi_recovery::server::{Server, silent};
use kintsugi_shards::{Commits, Service};

use super::Supervisor;
use crate::messages::Order;

const HEALTH_CHECK: Duration = Duration::from_millis(200);
/// An external server that answers nothing for this long is taken for down.
pub const ANSWER_WAIT: Duration = Duration::from_secs(5);
/// The same for a local one, which is more likely to be merely short of processor time.
const LOCAL_ANSWER_WAIT: Duration = Duration::from_secs(8);

/// For a short call, which an external server that has fallen silent would never answer.
pub async fn unless_silent<T>(server: &Server, call: impl Future<Output = Result<T>>) -> Result<T> {
    if server.local().is_some() {
        return call.await;
    }
    tokio::time::timeout(ANSWER_WAIT, call).await.unwrap_or_else(|_| Err(silent()))
}

impl Supervisor {
    /// Sees what the shipper cannot: while it waits for the log, when a server outlives its directory, or when a host
    /// falls silent.
    pub(super) async fn watch_health(&self, server: &Server, stream: &Stream) -> Error {
        let down = |why: &str| Error::new(sqlstate::CONNECTION_FAILURE, why);
        let mut service = self.shard.watch_service();
        let lag = metrics::gauge!("kintsugi_log_lag_bytes", "shard" => self.shard.name.clone());
        loop {
            let changed = tokio::time::timeout(HEALTH_CHECK, service.changed()).await.is_ok();
            if changed && self.shard.service() != Service::Serving {
                return down("the server missed a change of the topology");
            }
            if server.local().is_some_and(|local| !(local.exists() && local.is_running())) {
                return down("the server or its directory is gone");
            }
            let patience = if server.local().is_some() { LOCAL_ANSWER_WAIT } else { ANSWER_WAIT };
            match tokio::time::timeout(patience, stream.lag_bytes()).await {
                Ok(Ok(bytes)) => {
                    self.lag_bytes.store(bytes, Ordering::Relaxed);
                    lag.set(bytes as f64);
                }
                Ok(Err(error)) => return error,
                Err(_) => return silent(),
            }
        }
    }

    /// Gives `08007` to the clients whose commits wait, once the log has been away for too long.
    pub(super) async fn time_out_commits(&self, stream: &Stream) -> Infallible {
        let abandon = async || -> Result<()> {
            let sql = "select pid from pg_stat_activity where wait_event = 'SyncRep'";
            let waiting = self.shard.query(Commits::Local, sql, &[]).await?;
            let pids = waiting.iter().map(|row| row.get(0)).collect();
            self.leader.everywhere(Order::Abandon(self.shard.id, pids)).await;
            Ok(())
        };
        loop {
            tokio::time::sleep(HEALTH_CHECK).await;
            let timeout = self.leader.node.settings.limits.commit_timeout;
            if stream.progress().appending_since.is_some_and(|since| since.elapsed() >= timeout)
                && let Err(error) = abandon().await
            {
                tracing::warn!(shard = self.shard.name, %error, "could not list the commits that wait for the log");
            }
        }
    }
}
