//! Undoes one statement on every shard, so that it can be run again.
//!
//! Only shards that were in the transaction before it need a savepoint. The others begin afresh.

use std::sync::Arc;

use futures::future::join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{ShardId, Topology};

use super::{Participant, Transaction};
use crate::catalogs::OwnSchema;

const SAVEPOINT: &str = "SAVEPOINT kintsugi_attempt";
const KEEP: &str = "RELEASE kintsugi_attempt";
const UNDO: &str = "ROLLBACK TO kintsugi_attempt; RELEASE kintsugi_attempt";

/// The transaction as it was before the statement. After an error it need not be ended.
pub struct Attempt {
    begun: Vec<ShardId>,
    schema: Option<OwnSchema>,
    snapshot: Option<Arc<Topology>>,
    serial_shard: Option<ShardId>,
    clock: Option<(ShardId, Option<String>)>,
}

impl Attempt {
    /// Whether the transaction has no lock once the statement is undone.
    pub fn is_first(&self) -> bool {
        self.begun.is_empty()
    }
}

impl Transaction {
    pub async fn begin_attempt(&mut self) -> Result<Attempt> {
        let begun = Vec::from_iter(self.participants.iter().filter(|one| one.begun).map(|one| one.shard));
        self.on_begun(SAVEPOINT).await?;
        let state = &self.state;
        let (schema, snapshot, clock) = (state.schema.clone(), state.snapshot.clone(), state.clock.clone());
        Ok(Attempt { begun, schema, snapshot, serial_shard: state.serial_shard, clock })
    }

    pub async fn keep_attempt(&mut self, attempt: Attempt) -> Result<()> {
        let outcomes = join_all(self.joined(&attempt.begun).into_iter().map(|backend| backend.batch(KEEP))).await;
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    pub async fn undo_attempt(&mut self, attempt: Attempt) -> Result<()> {
        self.drain().await;
        // A cancel that meets its BEGIN costs a backend, which had nothing of the transaction's.
        let is_needed = |shard: ShardId| attempt.begun.contains(&shard) || self.is_kept_on(shard);
        let is_spare = |one: &&Participant| one.backend.is_broken() && !is_needed(one.shard);
        for shard in Vec::from_iter(self.participants.iter().filter(is_spare).map(|one| one.shard)) {
            self.release_backend(shard);
        }
        let undo = self.participants.iter_mut().filter(|one| one.begun).map(|one| {
            one.begun = attempt.begun.contains(&one.shard);
            if !one.begun {
                (one.wrote, one.begun_under) = (false, None);
            }
            one.backend.batch(if one.begun { UNDO } else { "ROLLBACK" })
        });
        join_all(undo).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        self.unpin();
        let state = &mut self.state;
        state.schema = attempt.schema;
        // A shard that has stayed in the transaction has kept its snapshot.
        if attempt.snapshot.is_none() && state.snapshot.take().is_some() && !attempt.begun.is_empty() {
            return Err(Error::new(
                sqlstate::SERIALIZATION_FAILURE,
                "could not serialize access due to a concurrent lock",
            ));
        }
        (state.serial_shard, state.clock) = (attempt.serial_shard, attempt.clock);
        self.settings_may_have_reverted().await
    }
}
