//! Keeps the log's mark of each sequence at or beyond every value that commits.
//!
//! Decoding does not carry sequences, so after a crash they go on from their marks. A mark is raised well ahead,
//! and the node remembers how far, so that most commits only read where their sequences stand.

use std::collections::HashMap;

use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_shards::{Commits, ShardId, control};
use parking_lot::Mutex;

use crate::schema::privileged::Caller;
use crate::transaction::Transaction;

const CEILINGS_MAX: usize = 100_000;

#[derive(Default)]
pub struct Marks {
    /// Marks that are known to be in the log.
    ceilings: Mutex<HashMap<Sequence, i64>>,
}

/// One that is restarted or made again has other storage, and with it no remembered ceiling.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Sequence {
    home: ShardId,
    name: String,
    storage: u32,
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

impl Marks {
    /// Before the commit of a transaction that may have drawn from `names`, or with `any` from others too.
    pub async fn cover(&self, tx: &mut Transaction, names: &[String], any: bool) -> Result<()> {
        let (caller, home) = (Caller::of(tx), tx.topology().home);
        // A transaction that never reached the home shard drew nothing there.
        let Ok(backend) = tx.joined_one(home) else { return Ok(()) };
        let read = "SELECT * FROM kintsugi.read_sequences($1, $2, $3)";
        let outcome = caller.ask(backend, read, &[Some(&quote::array(names)), Some(&any.to_string())]).await?;
        for row in &outcome.rows {
            let reading = Reading::parse(home, row).ok_or_else(|| Error::internal("cannot read a sequence"))?;
            let known = self.ceilings.lock().get(&reading.sequence).copied();
            if !known.is_some_and(|ceiling| reading.is_within(ceiling)) {
                self.raise(tx, reading).await?;
            }
        }
        Ok(())
    }

    /// In a transaction of its own, which holds the mark's row for no longer than its commit.
    async fn raise(&self, tx: &mut Transaction, reading: Reading) -> Result<()> {
        let shard = tx.node().cluster.shard(reading.sequence.home)?;
        let write = async {
            let (client, sql) = (shard.control(Commits::AwaitLog).await?, "select kintsugi.raise_mark($1, $2, $3)");
            let done = client.execute(sql, &[&reading.sequence.name, &reading.ceiling, &reading.increment]).await;
            done.map_err(control::error)
        };
        let written = tx.activity.unless_interrupted(tokio::time::timeout(tx.node().limits().commit_timeout, write));
        written.await?.map_err(|_| {
            Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "timed out waiting for the log")
                .with_detail("The transaction was rolled back.")
        })??;
        // Remembered only now: another commit must not rely on a mark that is not yet in the log.
        let mut ceilings = self.ceilings.lock();
        if ceilings.len() >= CEILINGS_MAX {
            ceilings.clear();
        }
        ceilings.insert(reading.sequence, reading.ceiling);
        Ok(())
    }

    pub fn forget(&self) {
        self.ceilings.lock().clear();
    }

    /// In place of [`Marks::cover`] for a transaction that changed the schema: it may have made, renamed or dropped
    /// sequences, so its marks must commit with it.
    pub async fn mark_in_transaction(&self, tx: &mut Transaction) -> Result<()> {
        let caller = Caller::of(tx);
        caller.ask(tx.home().await?, "SELECT kintsugi.mark_sequences($1)", &[]).await?;
        tx.wrote(tx.topology().home);
        Ok(())
    }
}
