//! The catalog as one transaction sees it: the node's, until the transaction changes the schema itself.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::catalog;
use kintsugi_shards::{Commits, control};

use super::{Keeping, Transaction};
use crate::node::Schema;

const EVICTION_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(super) struct OwnSchema {
    schema: Arc<Schema>,
    /// The generation of the node's catalog when this was read.
    base: u64,
}

impl Transaction {
    pub fn schema(&self) -> Arc<Schema> {
        self.state.schema.as_ref().map_or_else(|| self.node.schema(), |own| own.schema.clone())
    }

    pub fn has_own_schema(&self) -> bool {
        self.state.schema.is_some()
    }

    /// After a schema change: later statements are planned by the catalog as this transaction sees it.
    pub async fn changed_schema(&mut self, temporary: bool) -> Result<()> {
        self.settings.changed_relations();
        if temporary {
            self.keep_home(Keeping::Always);
            return Ok(());
        }
        (self.state.changed_schema, self.state.may_rewrite) = (true, true);
        self.read_own_schema().await
    }

    /// Takes in the schema changes that others have committed since.
    pub(super) async fn follow_schema(&mut self) -> Result<()> {
        if self.state.schema.as_ref().is_none_or(|own| own.base == self.node.schema().generation) {
            return Ok(());
        }
        if self.has_snapshot() {
            let message = "could not serialize access due to a concurrent schema change";
            return Err(Error::new(sqlstate::SERIALIZATION_FAILURE, message));
        }
        Box::pin(self.read_own_schema()).await
    }

    async fn read_own_schema(&mut self) -> Result<()> {
        let base = self.node.schema().generation;
        // Printing a view locks its tables, and the rollback lets go of them.
        let sql = format!("SAVEPOINT kintsugi; {}; ROLLBACK TO kintsugi; RELEASE kintsugi", catalog::QUERY);
        let outcome = self.home().await?.batch(&sql).await?;
        let schema = self.node.schema_from(self.topology.home, outcome.value().unwrap_or_default())?;
        self.state.schema = Some(OwnSchema { schema, base });
        Ok(())
    }

    /// Keeps other transactions from a table until this one ends, on every node. Returns when none uses it.
    /// With `evict`, those that are waiting for this transaction's locks are cancelled.
    pub async fn fence_table(&mut self, table: u32, evict: bool) -> Result<()> {
        let elsewhere = {
            let mut fence = pin!(join(self.pass.fence_table(table), self.node.cluster.fence_others(Some(table))));
            let fenced = async {
                loop {
                    match tokio::time::timeout(EVICTION_PAUSE, &mut fence).await {
                        Ok(((), elsewhere)) => return elsewhere,
                        Err(_) if evict => self.cancel_waiters().await?,
                        Err(_) => {}
                    }
                }
            };
            let in_time = tokio::time::timeout(self.node.limits().shard_wait, fenced);
            self.activity.unless_interrupted(in_time).await?.map_err(|_| {
                Error::new(sqlstate::LOCK_NOT_AVAILABLE, "timed out waiting for the transactions that use the table")
            })??
        };
        self.pass.attach(elsewhere);
        Ok(())
    }

    /// Before the commit. A statement that is waiting for a table's lock has been routed already, and PostgreSQL
    /// would let it go on with whatever has taken the table's name.
    pub(super) async fn evict_misrouted(&mut self) -> Result<()> {
        for table in self.node.schema().planner.catalog().rerouted_in(self.schema().planner.catalog()) {
            self.fence_table(table, true).await?;
        }
        Ok(())
    }

    async fn cancel_waiters(&self) -> Result<()> {
        let sql = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity \
                   WHERE CASE WHEN wait_event = 'relation' THEN $1 = ANY (pg_blocking_pids(pid)) END";
        for (shard, handle) in self.activity.state().backends {
            let client = self.node.cluster.shard(shard)?.control(Commits::Local).await?;
            client.execute(sql, &[&handle.pid]).await.map_err(control::error)?;
        }
        Ok(())
    }
}
