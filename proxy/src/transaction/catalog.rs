//! The catalog as one transaction sees it: the node's, until the transaction changes the schema itself.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use kintsugi_conf::{Error, Manner, Result, sqlstate};
use kintsugi_planner::{Isolation, Touched};
use kintsugi_shards::{Commits, Encoding, Lock, ShardId, control};

use super::privileged::Caller;
use super::{Block, Duty, Keeping, Transaction, Turn};
use crate::activity::Reason;
use crate::catalogs::{Origin, OwnSchema, Reader, Schema};
use crate::type_maps::{self, TypeSource};
use crate::types::{TypeMap, TypeRow};

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// What a transaction owes for having changed the schema.
#[derive(Default)]
struct SchemaChanged {
    /// Its catalog is still the node's.
    is_unread: bool,
    /// [`Transaction::seal`] is still to come.
    is_unsealed: bool,
}

#[async_trait]
impl Duty for SchemaChanged {
    fn turn() -> Turn {
        Turn::Schema
    }

    async fn before_commit(&self, tx: &mut Transaction) -> Result<()> {
        tx.evict_misrouted().await?;
        tx.wrote(tx.topology.home);
        // It may wait for another's commit, whose deferred checks may wait for a prepared part of this one.
        let can_wait = tx.writers().len() > 1 && !tx.schema().planner.catalog().has_deferrable();
        if !self.is_unread || !can_wait {
            return tx.seal().await;
        }
        // This takes the place of the duty that is running, which is out of the list.
        *tx.state.duties.add() = Self { is_unread: true, is_unsealed: true };
        Ok(())
    }
}

/// What the transaction sees.
impl TypeSource for Transaction {
    async fn read_types(&mut self, shard: ShardId, query: &str) -> Result<Vec<TypeRow>> {
        let rows = self.backend(shard).await?.query(query, &[]).await?.rows;
        Ok(rows.iter().filter_map(|row| row[0].clone().zip(row[1].clone())).collect())
    }
}

impl Transaction {
    pub fn schema(&self) -> Arc<Schema> {
        self.state.schema.as_ref().map_or_else(|| self.node.schema(), |own| own.schema.clone())
    }

    /// Even if a rollback to a savepoint has undone that.
    pub fn has_changed_schema(&self) -> bool {
        self.state.duties.has::<SchemaChanged>()
    }

    /// How the OIDs of types differ on a shard whose backend, if it has joined, is at rest.
    pub async fn type_map(&mut self, shard: ShardId) -> Result<Arc<TypeMap>> {
        loop {
            let schema = self.schema();
            if let Some(map) = schema.type_maps.complete(shard) {
                return Ok(map);
            }
            if let Some(map) = Box::pin(self.read_type_map(&schema, shard)).await? {
                return Ok(map);
            }
        }
    }

    /// `None` if the node has a catalog from another server by now.
    async fn read_type_map(&mut self, schema: &Schema, shard: ShardId) -> Result<Option<Arc<TypeMap>>> {
        if self.state.schema.is_some() {
            let home = self.topology.home;
            return type_maps::read(self, schema, home, shard).await.map(Some);
        }
        // Not under the transaction's snapshot, which may be older than the catalog that this is cached with.
        let (node, waiter) = (&*self.node, self.waiter());
        let home = if schema.origin.is_stand_in { schema.origin.home } else { self.topology.home };
        loop {
            for id in [shard, home].into_iter().filter(|_| shard != home) {
                // While the home shard is out, the node reads its catalog from another.
                let replaced = async {
                    while id != home || node.schema().origin == schema.origin {
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                };
                let awaited = node.cluster.shard(id)?;
                tokio::select! {
                    biased;
                    served = waiter.shard(&awaited) => served?,
                    () = replaced => return Ok(None),
                }
            }
            match waiter.wait(Reason::Planning, type_maps::read(&mut { node }, schema, home, shard)).await? {
                Err(error) if matches!(&error.code()[..2], "08" | "57") => {
                    waiter.wait(Reason::Shard, tokio::time::sleep(RETRY_PAUSE)).await?;
                }
                read => return read.map(Some),
            }
        }
    }

    /// After a schema change: later statements are planned by the catalog as this transaction sees it.
    pub async fn changed_schema(&mut self, temporary: bool, touched: Touched) -> Result<()> {
        if temporary {
            self.settings.changed_relations();
            self.keep_home(Keeping::Always);
            return Ok(());
        }
        self.note_change(&touched);
        self.read_own_schema(&touched).await
    }

    /// The same after a statement that has only added objects, and is the last unless the client has opened a block. If
    /// it is the only change, neither a plan nor the commit needs the new catalog, which is read while the commit waits.
    pub async fn added_at_last(&mut self, touched: Touched) -> Result<()> {
        if self.block() == Block::Explicit || self.has_changed_schema() {
            return self.changed_schema(false, touched).await;
        }
        self.note_change(&touched).is_unread = true;
        Ok(())
    }

    fn note_change(&mut self, touched: &Touched) -> &mut SchemaChanged {
        self.settings.changed_relations();
        self.may_rewrite();
        self.state.touched.add(touched);
        self.state.duties.add()
    }

    /// Sends these shards what is queued, and does meanwhile what [`Transaction::added_at_last`] has put off.
    pub(super) async fn read_schema_beside(&mut self, preparing: &[ShardId]) -> Result<()> {
        if !self.has_changed_schema() || !std::mem::take(&mut self.state.duties.add::<SchemaChanged>().is_unread) {
            return Ok(());
        }
        for backend in self.joined(preparing) {
            backend.flush().await?;
        }
        if std::mem::take(&mut self.state.duties.add::<SchemaChanged>().is_unsealed) {
            self.seal().await?;
        }
        // Another's change may make it print a view. No deadlock with a prepared part would be found.
        self.joined_one(self.topology.home)?.queue_prelude("SET LOCAL lock_timeout = '1s'");
        Box::pin(self.read_own_schema(&Touched::default())).await
    }

    /// Orders the changes among others', and logs the marks of the sequences that they have made, renamed or dropped.
    async fn seal(&mut self) -> Result<()> {
        Caller::of(self).ask(self.home().await?, "SELECT kintsugi.seal_changes($1)", &[]).await.map(drop)
    }

    /// After the commit. Returns when every node goes by this transaction's changes of the schema.
    pub(super) async fn spread_schema(&mut self) {
        self.node.spread_schema(&self.state.touched, self.state.schema.as_ref()).await;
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
        Box::pin(self.read_own_schema(&Touched::default())).await
    }

    /// `latest` is what has been touched since this was last done.
    async fn read_own_schema(&mut self, latest: &Touched) -> Result<()> {
        let committed = self.node.schema();
        let (before, touched) = match &self.state.schema {
            Some(own) if own.base == committed.generation => (own.schema.clone(), latest.clone()),
            _ => (committed.clone(), self.state.touched.clone()),
        };
        let home = self.topology.home;
        self.backend(home).await?;
        let origin = Origin { home, run: self.run_of(home)?, is_stand_in: false };
        let (schema, read) =
            Schema::read(Reader::Session(self.joined_one(home)?), origin, Some(&before), &touched).await?;
        self.state.touched.add(&read);
        let is_exact = matches!(self.isolation(), Isolation::ReadCommitted | Isolation::ReadUncommitted)
            && self.settings.encoding == Encoding::Utf8
            && self.state.schema.as_ref().is_none_or(|own| own.is_exact);
        self.state.schema = Some(OwnSchema { schema, base: committed.generation, is_exact });
        Ok(())
    }

    /// Keeps other transactions from a table until this one ends, on every node. Returns when none uses it.
    /// With `evict`, those that are waiting for this transaction's locks are cancelled.
    pub async fn fence_table(&mut self, table: u32, evict: bool) -> Result<()> {
        self.state.fenced.push(table);
        self.show_queues();
        let meanwhile = async || if evict { self.cancel_waiters().await } else { Ok(()) };
        let elsewhere = self.waiter().sole_use(&self.pass, table, meanwhile).await?;
        self.pass.attach(elsewhere);
        Ok(())
    }

    /// The tables whose names lead to other shards once the transaction has committed.
    pub(super) fn rerouted(&self) -> Vec<u32> {
        let Some(own) = &self.state.schema else { return Vec::new() };
        self.node.schema().planner.catalog().rerouted_in(own.schema.planner.catalog(), &self.state.touched)
    }

    /// Before the commit. A statement that has got past a table's queue and is waiting for its lock has been routed
    /// already, and PostgreSQL would let it go on with whatever has taken the table's name.
    async fn evict_misrouted(&mut self) -> Result<()> {
        for table in self.rerouted() {
            self.fence_table(table, true).await?;
        }
        Ok(())
    }

    /// The locks whose queues do for a commit in doubt what a stop of all statements does. `None` if there are none, as a
    /// statement could reach a new table without the node's knowing.
    pub(super) fn locks_in_doubt(&self) -> Option<Vec<Lock>> {
        let Touched::Objects { relations, .. } = &self.state.touched else { return None };
        let (committed, own) = (self.node.schema(), &self.state.schema.as_ref()?.schema);
        let is_known = !committed.planner.catalog().lacks_routes_of(own.planner.catalog(), relations);
        is_known.then(|| relations.iter().map(|table| Lock { table: *table, stops: Manner::Reads }).collect())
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
