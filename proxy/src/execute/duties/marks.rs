//! Keeps the log's mark of each sequence at or beyond every value that commits.
//!
//! A mark is raised well ahead, so most commits only read where their sequences stand.

use std::collections::BTreeSet;

use async_trait::async_trait;
use kintsugi_cluster::{Run, Written};
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_shards::{Commits, ShardId, control};

use super::watch::Watch;
use crate::activity::Reason;
use crate::sequences::Sequence;
use crate::sink::Sink;
use crate::transaction::privileged::Caller;
use crate::transaction::{CHECK_DEFERRED, Duty, Transaction, Turn};

/// With nothing to draw from, it only makes `currval` the session's own.
#[derive(Default)]
pub struct Marks {
    /// The sequences that may be drawn from, and whether others may be too.
    pub names: BTreeSet<String>,
    pub any: bool,
}

#[async_trait]
impl Duty for Marks {
    fn turn() -> Turn {
        Turn::Marks
    }

    async fn before_statement(&self, tx: &mut Transaction, _: &mut dyn Sink) -> Result<()> {
        tx.own_sequence_state().await?;
        if self.any || !self.names.is_empty() {
            let all = tx.duties().add::<Self>();
            all.names.extend(self.names.iter().cloned());
            all.any |= self.any;
        }
        Ok(())
    }

    async fn before_commit(&self, tx: &mut Transaction) -> Result<()> {
        // Deferred triggers must have drawn their values before the marks are raised. A watch has run them already.
        if self.any && !tx.duties().has::<Watch>() {
            tx.run_deferred_at_home(CHECK_DEFERRED).await?;
        }
        // A schema change marks every sequence.
        if tx.has_changed_schema() { Ok(()) } else { self.cover(tx).await }
    }
}

impl Marks {
    async fn cover(&self, tx: &mut Transaction) -> Result<()> {
        let (caller, home) = (Caller::of(tx), tx.topology().home);
        // A transaction that never reached the home shard drew nothing there.
        let Ok(backend) = tx.joined_one(home) else { return Ok(()) };
        let read = "SELECT * FROM kintsugi.read_sequences($1, $2, $3)";
        let outcome =
            caller.ask(backend, read, &[Some(&quote::array(&self.names)), Some(&self.any.to_string())]).await?;
        for row in &outcome.rows {
            let reading = Reading::parse(home, row).ok_or_else(|| Error::internal("cannot read a sequence"))?;
            if !tx.node().ceilings.of(&reading.sequence).is_some_and(|ceiling| reading.is_within(ceiling)) {
                raise(tx, reading).await?;
            }
        }
        Ok(())
    }
}

/// Where a sequence stands.
struct Reading {
    sequence: Sequence,
    value: i64,
    increment: i64,
    /// The mark to ask for, if the value has passed the present one.
    ceiling: i64,
}

impl Reading {
    fn parse(home: ShardId, row: &[Option<String>]) -> Option<Self> {
        let [Some(name), Some(storage), Some(value), Some(increment), Some(ceiling)] = row else { return None };
        Some(Self {
            sequence: Sequence { home, name: name.clone(), storage: storage.parse().ok()? },
            value: value.parse().ok()?,
            increment: increment.parse().ok()?,
            ceiling: ceiling.parse().ok()?,
        })
    }

    fn is_within(&self, ceiling: i64) -> bool {
        if self.increment > 0 { self.value <= ceiling } else { self.value >= ceiling }
    }
}

/// In a transaction of its own, which holds the mark's row for no longer than its commit.
async fn raise(tx: &mut Transaction, reading: Reading) -> Result<()> {
    let cluster = &tx.node().cluster;
    let shard = cluster.shard(reading.sequence.home)?;
    let written = Written { run: Run(shard.run()), transaction: None };
    #[expect(clippy::disallowed_methods, reason = "it is the work of the wait below")]
    let write = async {
        let (client, sql) = (shard.control(Commits::Local).await?, "select kintsugi.raise_mark($1, $2, $3)");
        let done = client.execute(sql, &[&reading.sequence.name, &reading.ceiling, &reading.increment]).await;
        done.map(|_| drop(client)).map_err(control::error)?;
        cluster.prove(shard.id, written).await.map(drop)
    };
    let raised = tx.activity.wait(Reason::Log, None, tokio::time::timeout(tx.node().limits().commit_timeout, write));
    raised.await?.map_err(|_| {
        Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "timed out waiting for the log")
            .with_detail("The transaction was rolled back.")
    })??;
    // Remembered only now: another commit must not rely on a mark that is not yet in the log.
    tx.node().ceilings.remember(reading.sequence, reading.ceiling);
    Ok(())
}
