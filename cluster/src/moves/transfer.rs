//! Makes the target's copy of a batch: a snapshot at an exact log position, and then the source's redo from there.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::OptionFuture;
use futures::{FutureExt, TryStreamExt};
use kintsugi_conf::{Error, Result, quote};
use kintsugi_log::digest;
use kintsugi_log::history::{Chain, Position};
use kintsugi_log::shipping::Stream;
use kintsugi_recovery::replay::{Applier, Replay, Selection};
use kintsugi_shards::schema::{self, Placement};
use kintsugi_shards::{PartitionSet, control};
use tokio_postgres::Client;

use super::{Batch, Cargo, Carrier};

/// The `application_name` of a transfer's connections.
const NAME: &str = "kintsugi move";
/// A copy waits for the log after this much, or the target's other commits would wait for all of it to be decoded.
const STRIDE_BYTES: usize = 256 << 10;
const POLL: Duration = Duration::from_millis(2);

pub struct Transfer {
    cargo: Cargo,
    partitions: u16,
    chain: Chain,
    reader: Client,
    writer: Client,
    to: Stream,
    logged: Vec<schema::Table>,
    unlogged: Vec<schema::Table>,
    /// From when the snapshot has been copied.
    replay: Option<Replay>,
}

pub async fn connect(stream: &Stream) -> Result<Client> {
    let client = stream.connect().await?;
    client.batch_execute(&format!("set application_name = '{NAME}'")).await.map_err(control::error)?;
    Ok(client)
}

/// A copy or a clean-up that was given up may have a commit on its way, which must not land after the next clean-up.
pub async fn end_connections(client: &Client) -> Result<()> {
    let end = "select pg_terminate_backend(pid) from pg_stat_activity
        where application_name = $1 and usename = current_user and datname = current_database()
            and pid <> pg_backend_pid()";
    while !client.query(end, &[&NAME]).await.map_err(control::error)?.is_empty() {
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

#[async_trait]
impl Carrier for Transfer {
    async fn take_snapshot(&mut self) -> Result<()> {
        // It writes to the catalog if a table has code to confine, and is rolled back.
        self.reader.batch_execute("begin isolation level repeatable read; select").await.map_err(control::error)
    }

    async fn copy_snapshot(&mut self, position: Position) -> Result<u64> {
        let mut applier = Applier::new(connect(&self.to).await?).moving();
        let rows = self.copy(&mut applier, &self.logged).await?;
        self.reader.batch_execute("rollback; begin").await.map_err(control::error)?;
        self.replay = Some(Replay::following(self.chain.clone(), position, self.selection(&self.logged), applier));
        Ok(rows)
    }

    async fn advance(&mut self, position: Position) -> Result<()> {
        self.replay.as_mut().ok_or_else(not_copied)?.advance(position).await
    }

    async fn copy_rest(&mut self) -> Result<u64> {
        let mut replay = self.replay.take().ok_or_else(not_copied)?;
        let rows = self.copy(&mut replay.applier, &self.unlogged).await?;
        self.reader.batch_execute("rollback").await.map_err(control::error)?;
        if self.cargo == Cargo::Home {
            schema::hand_over_home(&self.reader, &self.writer).await?;
        }
        Ok(rows)
    }
}

fn not_copied() -> Error {
    Error::internal("a move has not copied its snapshot")
}

impl Transfer {
    /// `chain` is the source's.
    pub async fn open(chain: Chain, partitions: u16, batch: &Batch, from: &Stream, to: &Stream) -> Result<Self> {
        let reader = connect(from).await?;
        let writer = connect(to).await?;
        if batch.cargo == Cargo::Reference {
            kintsugi_recovery::schema::copy(&reader, &from.shard.endpoint(), &writer).await?;
        }
        let mut tables = schema::tables(&reader).await?;
        tables.retain(|table| {
            matches!(
                (&batch.cargo, &table.placement),
                (Cargo::Partitions(_), Placement::Sharded { .. })
                    | (Cargo::Home, Placement::Plain)
                    | (Cargo::Reference, Placement::Reference)
            )
        });
        let (unlogged, logged): (Vec<_>, Vec<_>) = tables.into_iter().partition(|table| table.is_unlogged);
        let (cargo, to) = (batch.cargo.clone(), to.clone());
        Ok(Self { cargo, partitions, chain, reader, writer, to, logged, unlogged, replay: None })
    }

    async fn copy(&self, applier: &mut Applier, tables: &[schema::Table]) -> Result<u64> {
        let (reader, mut rows) = (&self.reader, 0);
        for table in tables {
            let condition = match (&self.cargo, &table.placement) {
                (Cargo::Partitions(partitions), Placement::Sharded { column, .. }) => {
                    partitions.condition(&quote::identifier(column), self.partitions)
                }
                _ => "true".to_owned(),
            };
            if table.runs_owners_code {
                rows += schema::copy_rows(reader, applier.transaction().await?, table, &condition).await?;
                applier.commit().await?;
                continue;
            }
            let (columns, name) = (quote::identifiers(&table.columns), table.quoted_name());
            let sql = format!("copy (select {columns} from only {name} where {condition}) to stdout");
            let text = reader.copy_out(&sql).await.map_err(control::error)?;
            let (is_logged, mut bytes) = (!table.is_unlogged, 0);
            let paced = text.map_err(control::error).and_then(|row| {
                bytes += row.len();
                let waits = is_logged && bytes >= STRIDE_BYTES;
                bytes %= STRIDE_BYTES;
                // Boxed, as few rows wait and the future is large.
                OptionFuture::from(waits.then(|| self.to.barrier().boxed()))
                    .map(|waited| waited.transpose().map(|_| row))
            });
            let schema::Table { schema, name, columns, .. } = table.clone();
            let table = Arc::new(digest::Table { schema, name, columns, key: None });
            rows += applier.load(&table, paced).await?;
            applier.commit().await?;
        }
        Ok(rows)
    }

    fn selection(&self, tables: &[schema::Table]) -> Selection {
        Selection {
            tables: tables.iter().map(|table| (table.quoted_name(), table.placement.clone())).collect(),
            partitions: if let Cargo::Partitions(set) = &self.cargo { set.clone() } else { PartitionSet::default() },
            partition_count: self.partitions,
        }
    }
}
