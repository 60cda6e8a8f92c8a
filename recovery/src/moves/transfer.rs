//! Makes the target's copy of a batch: a snapshot at an exact log position, and then the source's redo from there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{TryFutureExt, TryStreamExt};
use kintsugi_conf::{Result, quote};
use kintsugi_shards::schema::{self, KeyKind, Placement};
use kintsugi_shards::{Commits, Partition, PartitionSet, control};
use tokio_postgres::Client;

use super::{Batch, Cargo, unless_in_the_way};
use crate::leader::Leader;
use crate::peers::{Held, Order};
use crate::replay::{Applier, KeyRule, Replay, Selection};
use crate::shipping::Stream;
use crate::{digest, failpoint, resolver};

/// A hold that has not drained by then is let go, as a writer may be waiting for one that it holds. Each attempt
/// waits twice as long as the last, so that the move gets through among long transactions too.
const FIRST_HOLD: Duration = Duration::from_millis(100);
const LONGEST_HOLD: Duration = Duration::from_secs(5);
/// The target is close enough for the last hold once a round of catching up is this short.
const SHORT_ROUND: Duration = Duration::from_millis(50);
const CATCH_UP_ROUNDS: usize = 20;
const POLL: Duration = Duration::from_millis(2);

pub struct Transfer<'a> {
    leader: &'a Leader,
    batch: &'a Batch,
    from: &'a Stream,
    to: &'a Stream,
}

impl<'a> Transfer<'a> {
    pub fn new(leader: &'a Leader, batch: &'a Batch, from: &'a Stream, to: &'a Stream) -> Self {
        Self { leader, batch, from, to }
    }

    /// Returns with writes to the batch held and all of it in the target's log. The number is of the rows copied.
    pub async fn run(&self) -> Result<(Held, u64)> {
        let reader = self.from.connect().await?;
        let writer = self.to.connect().await?;
        if self.batch.cargo == Cargo::Reference {
            schema::copy_schema(&reader, &writer).await?;
        }
        let mut tables = schema::tables(&reader).await?;
        tables.retain(|table| {
            matches!(
                (&self.batch.cargo, &table.placement),
                (Cargo::Partitions(_), Placement::Sharded { .. })
                    | (Cargo::Home, Placement::Plain)
                    | (Cargo::Reference, Placement::Reference)
            )
        });
        let (unlogged, logged): (Vec<_>, Vec<_>) = tables.into_iter().partition(|table| table.is_unlogged);
        let mut applier = Applier::new(self.to.connect().await?);

        let hold = self.hold(None).await?;
        // It writes to the catalog if a table has code to confine, and is rolled back.
        let snapshot = "begin isolation level repeatable read; select";
        reader.batch_execute(snapshot).await.map_err(control::error)?;
        let position = self.from.barrier().await?;
        drop(hold);
        failpoint::reach("move-snapshot-taken").await;
        let mut rows = self.copy(&reader, &mut applier, &logged).await?;
        reader.batch_execute("rollback; begin").await.map_err(control::error)?;
        failpoint::reach("move-copied").await;

        let chain = self.leader.owner(self.batch.source)?.chain.clone();
        let mut replay = Replay::following(chain, position, self.selection(&logged), applier);
        let hold = self.hold(Some(&mut replay)).await?;
        failpoint::reach("move-held").await;
        replay.advance(self.from.barrier().await?).await?;
        rows += self.copy(&reader, &mut replay.applier, &unlogged).await?;
        reader.batch_execute("rollback").await.map_err(control::error)?;
        if self.batch.cargo == Cargo::Home {
            schema::hand_over_home(&reader, &writer).await?;
        }
        self.to.barrier().await?;
        Ok((hold, rows))
    }

    /// Returns when nothing writes to the batch on the source, and all that did has ended there.
    async fn hold(&self, mut replay: Option<&mut Replay>) -> Result<Held> {
        let claim = self.batch.claim();
        let mut patience = FIRST_HOLD;
        loop {
            unless_in_the_way(self.leader, Order::Outlast(claim.clone())).await?;
            if let Some(replay) = &mut replay {
                self.catch_up(replay).await?;
            }
            let quiet = async {
                let (_, hold) = self.leader.everywhere(Order::Hold(claim.clone())).await;
                self.outlast_unclaimed().await.map(|()| hold)
            };
            if let Ok(quiet) = tokio::time::timeout(patience, quiet).await {
                return quiet;
            }
            tokio::time::sleep(patience).await;
            patience = LONGEST_HOLD.min(patience * 2);
        }
    }

    async fn catch_up(&self, replay: &mut Replay) -> Result<()> {
        for _ in 0..CATCH_UP_ROUNDS {
            let began = Instant::now();
            replay.advance(self.from.barrier().await?).await?;
            self.to.barrier().await?;
            if began.elapsed() <= SHORT_ROUND {
                break;
            }
        }
        Ok(())
    }

    /// Waits for commits that may have outlived their sessions' claims: those in doubt, and those that a client
    /// stopped waiting for. A snapshot would miss them, though they are in the log before its position.
    async fn outlast_unclaimed(&self) -> Result<()> {
        let mut awaited = self.unfinished_commits().await?;
        let running = resolver::running(self.leader).await;
        awaited.retain(|name| running.get(name) != Some(&true));
        while !awaited.is_empty() {
            tokio::time::sleep(POLL).await;
            let unfinished = self.unfinished_commits().await?;
            awaited.retain(|name| unfinished.contains(name));
        }
        Ok(())
    }

    async fn unfinished_commits(&self) -> Result<Vec<String>> {
        let sql = "select backend_xid::text from pg_stat_activity
            where wait_event = 'SyncRep' and backend_xid is not null";
        let client = self.from.shard.control(Commits::Local).await?;
        let waiting = client.query_typed(sql, &[]).await.map_err(control::error)?;
        drop(client);
        let prepared = resolver::prepared(&self.from.shard).await?;
        Ok(waiting.iter().map(|row| row.get(0)).chain(prepared).collect())
    }

    async fn copy(&self, reader: &Client, applier: &mut Applier, tables: &[schema::Table]) -> Result<u64> {
        let mut rows = 0;
        for table in tables {
            let columns: Vec<String> = table.columns.iter().map(|column| quote::identifier(column)).collect();
            let condition = match (&self.batch.cargo, &table.placement) {
                (Cargo::Partitions(partitions), Placement::Sharded { key_column, .. }) => {
                    partitions.condition(&quote::identifier(key_column), self.leader.node.identity.partitions)
                }
                _ => "true".to_owned(),
            };
            if table.runs_owners_code {
                let copy = schema::copy_rows(reader, applier.transaction().await?, table, &condition);
                rows += self.from.unless_ended(copy).await?;
                applier.commit().await?;
                continue;
            }
            let (columns, name) = (columns.join(", "), table.quoted_name());
            let sql = format!("copy (select {columns} from only {name} where {condition}) to stdout");
            let text = self.from.unless_ended(reader.copy_out(&sql).map_err(control::error)).await?;
            let schema::Table { schema, name, columns, .. } = table.clone();
            let table = Arc::new(digest::Table { schema, name, columns, key: None });
            // Only the load is cut short. A commit that is given up could land after the strays are deleted.
            rows += self.from.unless_ended(applier.load(&table, text.map_err(control::error))).await?;
            applier.commit().await?;
        }
        Ok(rows)
    }

    fn selection(&self, tables: &[schema::Table]) -> Selection {
        let rule = |table: &schema::Table| {
            let Placement::Sharded { key_column, key_kind } = &table.placement else { return None };
            let partition_of = match key_kind {
                KeyKind::Integer => Partition::of_integer_text,
                KeyKind::Uuid => Partition::of_uuid_text,
                KeyKind::Text => |text: &[u8], partitions| Some(Partition::of_bytes(text, partitions)),
            };
            Some(KeyRule { column: key_column.clone(), partition_of })
        };
        Selection {
            tables: tables.iter().map(|table| (table.quoted_name(), rule(table))).collect(),
            partitions: if let Cargo::Partitions(set) = &self.batch.cargo {
                set.clone()
            } else {
                PartitionSet::default()
            },
            partition_count: self.leader.node.identity.partitions,
        }
    }
}
