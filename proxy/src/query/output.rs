//! What is kept of a step that a later one reads.

use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{ShardId, wire};

use super::render::{Columns, Input};
use super::spool::Spool;
use super::stream::{self, Row, Stream};
use crate::sink::Sink;
use crate::transaction::Transaction;

pub struct Output {
    pub columns: Columns,
    whole: Option<Spool>,
    /// By owner, for steps that are `Split` by it.
    split: Option<BTreeMap<ShardId, Spool>>,
    empty: Spool,
    bytes: usize,
}

impl Output {
    pub fn new(tx: &Transaction, columns: Columns, wants_whole: bool, wants_split: bool) -> Self {
        let spool = || new_spool(tx, columns.carriers.len());
        let (whole, empty) = (wants_whole.then(spool), spool());
        Self { columns, whole, split: wants_split.then(BTreeMap::new), empty, bytes: 0 }
    }

    /// The shards that own some of its rows.
    pub fn owners(&self) -> impl Iterator<Item = ShardId> {
        self.split.iter().flat_map(BTreeMap::keys).copied()
    }

    /// All its rows, or those of one owner.
    pub fn input(&self, owner: Option<ShardId>) -> Input<'_> {
        let rows = match self.split.as_ref().zip(owner) {
            Some((split, owner)) => split.get(&owner),
            None => self.whole.as_ref(),
        };
        Input { columns: &self.columns, rows: rows.unwrap_or(&self.empty) }
    }

    pub async fn collect(&mut self, tx: &mut Transaction, sink: &mut dyn Sink, stream: &mut Stream) -> Result<()> {
        while stream.fill(tx, sink, 0).await? {
            while let Some(row) = stream.pop(&[]) {
                self.push(tx, &row)?;
            }
            check_exchange(tx, self.bytes)?;
        }
        Ok(())
    }

    /// For one that is only read by owner.
    pub fn replace(&mut self, tx: &Transaction, rows: &[Row]) -> Result<()> {
        self.split = Some(BTreeMap::new());
        rows.iter().try_for_each(|row| self.push(tx, row))
    }

    fn push(&mut self, tx: &Transaction, row: &Row) -> Result<()> {
        let (body, width) = (row.frame.body(), self.columns.carriers.len());
        self.bytes += body.len();
        if let Some(whole) = &mut self.whole {
            whole.push(body)?;
        }
        if let Some(split) = &mut self.split {
            let last = stream::end_of_columns(&row.frame, width.saturating_sub(1))?;
            let id = wire::Reader(&body[last..]).value()?.map_or(Ok(0), |id| wire::Reader(id).u32())?;
            let owner = tx.topology().owners.get(id as usize).ok_or_else(|| Error::internal("no such partition"))?;
            split.entry(*owner).or_insert_with(|| new_spool(tx, width)).push(body)?;
        }
        Ok(())
    }
}

pub fn new_spool(tx: &Transaction, columns: usize) -> Spool {
    Spool::new(tx.node().cluster.settings().directory.clone(), columns)
}

pub fn check_exchange(tx: &Transaction, bytes: usize) -> Result<()> {
    let limit = tx.node().limits().exchange_bytes;
    if bytes <= limit {
        return Ok(());
    }
    let message = format!("rows that move between shards exceed the exchange limit of {} MB", limit >> 20);
    Err(Error::new(sqlstate::CONFIGURATION_LIMIT_EXCEEDED, message).with_hint(
        "Filter earlier, or join and group by the shard key. The limit is --exchange-limit or limits.exchange_mb.",
    ))
}
