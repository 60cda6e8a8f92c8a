//! Hands the rows of a COPY FROM to their shards: a sharded table's by key, a reference table's to every copy.
//!
//! Where defaults must come from the home shard, rows wait for them in batches. Its COPY ends and starts again
//! around each batch, because the values must be drawn in the client's transaction and none may be left over.

use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;
use kintsugi_conf::{Error, Result, quote};
use kintsugi_planner::{CopyIn, CopyOptions};
use kintsugi_shards::Topology;

use super::defaults::Defaults;
use super::dialect::{self, Dialect, Format};
use super::inlet::Inlet;
use super::route::{self, Key};
use super::skipping::Skipping;
use super::splitter::Record;
use crate::client::Client;
use crate::transaction::Transaction;

const BATCH_BYTES: usize = 4 << 20;
const BATCH_ROWS: usize = 20_000;

pub struct Load {
    table_name: String,
    sql: String,
    dialect: Dialect,
    topology: Arc<Topology>,
    /// `None` for a reference table.
    key: Option<Key>,
    inlets: Vec<Inlet>,
    defaults: Option<Defaults>,
    skipping: Option<Skipping>,
    /// As the shards get it, with whether it ends its line.
    header: Option<(BytesMut, bool)>,
    /// Rows that wait for their defaults, one after the other.
    batch: BytesMut,
    waiting: Vec<Waiting>,
    next_line: u64,
    /// The first line whose key the node could not read.
    unrouted: Option<u64>,
}

struct Waiting {
    bytes: Range<usize>,
    is_terminated: bool,
    lines: Range<u64>,
}

impl Load {
    /// Returns once every shard waits for data.
    pub async fn start(tx: &mut Transaction, client: &mut Client, copy: &CopyIn, dialect: Dialect) -> Result<Self> {
        let topology = tx.topology().clone();
        let varies = |name: &&String| copy.table.column(name).is_some_and(|column| column.default_varies);
        if let Some(name) = copy.columns.iter().find(varies).filter(|_| dialect.default.is_some()) {
            let message = format!("the option DEFAULT cannot be used across shards, as the default of {name} varies");
            return Err(Error::unsupported(message, "Leave that column out of the data."));
        }
        let skipping = Skipping::of(&copy.options);
        let options = match &skipping {
            Some(skipping) => skipping.passed_on(&copy.options, shows_notices(tx).await?)?,
            None => copy.options.clone(),
        };
        let defaults = Defaults::of(tx, copy).await?;
        let added = defaults.iter().flat_map(|defaults| &defaults.columns);
        let fields: Vec<String> = added.chain(&copy.columns).cloned().collect();
        let key = copy.table.key().and_then(|(column, kind)| Key::new(column, kind, &fields, topology.partitions()));
        let mut shards = topology.active();
        if key.is_some() {
            shards.retain(|shard| topology.owners.contains(shard));
        } else if let Some(condition) = &copy.condition {
            check_condition(tx, condition).await?;
        }
        let mut load = Self {
            table_name: copy.table.name.clone(),
            sql: statement(copy, &fields, &options),
            inlets: shards.iter().map(|shard| Inlet::new(*shard, key.is_none() && *shard != topology.home)).collect(),
            dialect,
            topology,
            key,
            defaults,
            skipping,
            header: None,
            batch: BytesMut::new(),
            waiting: Vec::new(),
            next_line: 1,
            unrouted: None,
        };
        for inlet in &mut load.inlets {
            if load.key.is_some() {
                tx.use_rows_of(inlet.shard)?;
            }
            tx.backend(inlet.shard).await?;
            tx.wrote(inlet.shard);
            inlet.open(tx.joined_one(inlet.shard)?, client, &load.sql).await?;
        }
        Ok(load)
    }

    pub async fn add(&mut self, tx: &mut Transaction, client: &mut Client, record: &Record<'_>) -> Result<()> {
        let lines = self.next_line..self.next_line + self.count_lines(record);
        self.next_line = lines.end;
        if record.is_header {
            let mut header = BytesMut::new();
            match &self.defaults {
                Some(defaults) => defaults.header(&self.dialect, record.bytes, &mut header),
                None => header.extend_from_slice(record.bytes),
            }
            self.inlets.iter_mut().for_each(|inlet| inlet.put(&header, record.is_terminated, lines.clone()));
            self.header = Some((header, record.is_terminated));
        } else if self.defaults.is_some() {
            let bytes = self.batch.len()..self.batch.len() + record.bytes.len();
            self.batch.extend_from_slice(record.bytes);
            self.waiting.push(Waiting { bytes, is_terminated: record.is_terminated, lines });
            if self.batch.len() >= BATCH_BYTES || self.waiting.len() >= BATCH_ROWS {
                self.send_batch(tx, client).await?;
            }
        } else {
            self.send_row(tx, client, record.bytes, record.is_terminated, lines).await?;
        }
        Ok(())
    }

    /// As PostgreSQL numbers them.
    fn count_lines(&self, record: &Record<'_>) -> u64 {
        match self.dialect.format {
            Format::Binary => (!record.is_header).into(),
            Format::Csv if self.next_line > 1 => 1 + record.bytes.iter().filter(|byte| **byte == b'\n').count() as u64,
            _ => 1,
        }
    }

    async fn send_batch(&mut self, tx: &mut Transaction, client: &mut Client) -> Result<()> {
        let (batch, waiting) = (self.batch.split(), std::mem::take(&mut self.waiting));
        let Some(defaults) = self.defaults.take_if(|_| !waiting.is_empty()) else { return Ok(()) };
        let home = tx.backend(self.topology.home).await?;
        let mut paused = self.inlets.iter_mut().find(|inlet| inlet.shard == self.topology.home);
        if let Some(inlet) = &mut paused {
            inlet.close(home).await?;
            inlet.wait(home, client).await?;
        }
        let values = defaults.draw(home, waiting.len(), self.dialect.format).await?;
        if let Some(inlet) = paused {
            inlet.open(home, client, &self.sql).await?;
            if let Some((header, is_terminated)) = &self.header {
                inlet.put(header, *is_terminated, 1..1 + u64::from(self.dialect.header));
            }
        }
        if values.len() != waiting.len() {
            return Err(Error::internal("the home shard gave too few defaults"));
        }
        let mut whole = BytesMut::new();
        for (row, values) in waiting.into_iter().zip(values) {
            whole.clear();
            defaults.row(&self.dialect, &values, &batch[row.bytes], &mut whole)?;
            self.send_row(tx, client, &whole, row.is_terminated, row.lines).await?;
        }
        self.defaults = Some(defaults);
        Ok(())
    }

    async fn send_row(
        &mut self,
        tx: &mut Transaction,
        client: &mut Client,
        row: &[u8],
        is_terminated: bool,
        lines: Range<u64>,
    ) -> Result<()> {
        let mut receivers = 0..self.inlets.len();
        if let Some(key) = &self.key {
            let partition = match &self.dialect.encoding {
                Some(encoding) if key.needs_conversion(&self.dialect, row) => {
                    let home = tx.node().cluster.shard(self.topology.home)?;
                    key.partition(&self.dialect, &route::convert(&home, row, encoding).await?)
                }
                _ => key.partition(&self.dialect, row),
            };
            let owner = partition.map(|partition| self.topology.owner(partition));
            let index = self.inlets.iter().position(|inlet| Some(inlet.shard) == owner);
            if index.is_none() && self.unrouted.is_none() {
                let home = tx.node().cluster.shard(self.topology.home)?;
                let is_skipped = self.skipping.is_some() && key.is_invalid(&home, &self.dialect, row).await?;
                self.unrouted = (!is_skipped).then_some(lines.start);
            }
            // Any shard can say what is wrong with the row.
            let index = index.unwrap_or(0);
            receivers = index..index + 1;
        }
        for inlet in &mut self.inlets[receivers] {
            inlet.put(row, is_terminated, lines.clone());
            if inlet.is_full() {
                inlet.send(tx, client).await?;
            }
        }
        Ok(())
    }

    pub async fn finish(mut self, tx: &mut Transaction, client: &mut Client) -> Result<u64> {
        self.send_batch(tx, client).await?;
        for inlet in &mut self.inlets {
            inlet.close(tx.joined_one(inlet.shard)?).await?;
        }
        for inlet in &mut self.inlets {
            inlet.wait(tx.joined_one(inlet.shard)?, client).await?;
        }
        if let Some(line) = self.unrouted {
            let message = format!("cannot tell which shard owns the key in line {line}");
            return Err(Error::unsupported(message, "Write the key in its usual form."));
        }
        let counted = if self.key.is_some() { self.inlets.len() } else { 1 };
        if let Some(skipping) = &self.skipping {
            skipping.report(self.inlets.iter().take(counted).map(|inlet| inlet.skipped).sum(), client)?;
        }
        Ok(self.inlets.iter().take(counted).map(|inlet| inlet.copied).sum())
    }

    /// Says where in the data an error of the node's own arose.
    pub fn at_next_line(&self, error: Error) -> Error {
        error.with(b'W', format!("COPY {}, line {}", self.table_name, self.next_line))
    }
}

fn statement(copy: &CopyIn, fields: &[String], options: &CopyOptions) -> String {
    let columns = quote::column_list(fields);
    let condition = copy.condition.as_ref().map(|condition| format!("WHERE {condition}")).unwrap_or_default();
    let options = dialect::options_sql(options);
    format!("COPY {} {columns} FROM STDIN {options} {condition}", copy.table.qualified_name())
}

/// Each copy of a reference table filters the rows itself, and all must keep the same ones.
async fn check_condition(tx: &mut Transaction, condition: &str) -> Result<()> {
    if tx.home().await?.query("SELECT kintsugi.may_vary($1)", &[Some(condition)]).await?.value() == Some("f") {
        return Ok(());
    }
    let message = "the WHERE clause of a COPY to a reference table must not be volatile or read the clock";
    Err(Error::unsupported(message, "Copy into a temporary table, and use INSERT ... SELECT."))
}

async fn shows_notices(tx: &mut Transaction) -> Result<bool> {
    Ok(!matches!(tx.home().await?.batch("SHOW client_min_messages").await?.value(), Some("warning" | "error")))
}
