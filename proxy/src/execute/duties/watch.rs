//! Has a shard watch that code which the planner cannot see into leaves sharded and reference tables alone, and
//! carries the schema changes that such code has made to the other shards.

use async_trait::async_trait;
use kintsugi_conf::Result;
use kintsugi_shards::ShardId;

use super::roles::changed_schema;
use crate::schema;
use crate::sink::Sink;
use crate::transaction::{CHECK_DEFERRED, Duty, Keeping, Transaction, Turn};

const BEGIN: &str = "SELECT kintsugi.watch()";
const CHECK: &str = "SELECT kintsugi.check_watch(true), EXISTS (SELECT FROM pg_catalog.pg_cursor() WHERE is_holdable)";
/// At the commit it is too late for a schema change.
const LAST_CHECK: &str = "SELECT kintsugi.check_watch(false)";

#[derive(Default)]
pub struct Watch;

impl Watch {
    /// Before each time that such code runs on `shard`: a cursor or a portal runs it at every fetch.
    pub async fn begin(tx: &mut Transaction, shard: ShardId) -> Result<()> {
        tx.duties().add::<Self>();
        tx.may_hold_cursor();
        tx.backend(shard).await?.batch(BEGIN).await.map(drop)
    }

    /// Fails if it has used such a table since.
    pub async fn check(tx: &mut Transaction, shard: ShardId) -> Result<()> {
        let checked = tx.backend(shard).await?.batch(CHECK).await.map_err(|error| error.without(b'W'))?;
        let holds = |column: usize| checked.rows.last().is_some_and(|row| row[column].as_deref() == Some("t"));
        // The code may have declared that cursor, which must not reach the backend's next client.
        if holds(1) && shard == tx.topology().home {
            tx.keep_home(Keeping::Always);
        }
        if holds(0) {
            // Only now, as such code seldom runs DDL. A move that waits for its locks gives way.
            Box::pin(tx.claim_everything()).await?;
            let description = Box::pin(schema::spread(tx)).await?;
            Box::pin(changed_schema(tx, &description)).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Duty for Watch {
    fn turn() -> Turn {
        Turn::Watch
    }

    async fn before_statement(&self, tx: &mut Transaction, _: &mut dyn Sink) -> Result<()> {
        Self::begin(tx, tx.topology().home).await
    }

    async fn after_statement(&self, tx: &mut Transaction, _: &mut dyn Sink, _: bool) -> Result<()> {
        Self::check(tx, tx.topology().home).await
    }

    /// The code may have left deferred triggers.
    async fn before_commit(&self, tx: &mut Transaction) -> Result<()> {
        tx.run_deferred_at_home(&format!("{BEGIN}; {CHECK_DEFERRED}; {LAST_CHECK}")).await
    }

    /// It may have made custom settings, which cannot be listed.
    async fn at_end(&self, tx: &mut Transaction) {
        tx.spoil_backend_settings();
    }
}
