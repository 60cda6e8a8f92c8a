//! The functions and views of the schema `kintsugi`.
//!
//! They are real objects on the home shard, so PostgreSQL evaluates their arguments and any query over them.
//! A function only leaves a request, which the node carries out before it answers; a view reads a setting,
//! which the node fills first.

use kintsugi_cluster::{Progress, Request};
use kintsugi_conf::{Error, Result, sqlstate};
use serde::Deserialize;

use super::Session;
use crate::schema;
use crate::transaction::Block;

#[derive(Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
enum Call {
    ShardTable { table: u32, column: String },
    ReferenceTable { table: u32 },
    AddLookup { table: u32, column: String },
    DropLookup { table: u32, column: String },
    AddShard { name: String, url: Option<String> },
    AddStandby { shard: String, url: Option<String> },
    MovePartitions { partitions: Vec<i32>, shard: String },
    Rebalance,
    Archive,
    CancelTask { id: u64 },
    DrainShard { shard: String },
}

impl Session {
    /// `is_last`: nothing follows the statement in its implicit transaction.
    pub(super) async fn carry_out_requests(&mut self, is_last: bool) -> Result<()> {
        let requests = self.tx.home().await?.query("SELECT kintsugi.take_requests()", &[]).await?.rows.concat();
        let (mut tasks, mut has_changed_schema) = (Vec::new(), false);
        for request in requests.into_iter().flatten() {
            let invalid = |error| Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("invalid request: {error}"));
            let call = serde_json::from_str(&request).map_err(invalid)?;
            has_changed_schema |= matches!(
                call,
                Call::ShardTable { .. }
                    | Call::ReferenceTable { .. }
                    | Call::AddLookup { .. }
                    | Call::DropLookup { .. }
            );
            match call {
                Call::ShardTable { table, column } => self.place(table, Some(&column)).await?,
                Call::ReferenceTable { table } => self.place(table, None).await?,
                Call::AddLookup { table, column } => self.set_lookup(table, &column, true).await?,
                Call::DropLookup { table, column } => self.set_lookup(table, &column, false).await?,
                Call::AddShard { name, url } => tasks.push(Request::AddShard { name, url }),
                Call::AddStandby { shard, url } => tasks.push(Request::AddStandby { shard, url }),
                Call::MovePartitions { partitions, shard } => tasks.push(Request::Move { partitions, shard }),
                Call::CancelTask { id } => {
                    self.require_superuser().await?;
                    self.tx.node().cluster.cancel_task(id).await?;
                }
                Call::Archive => tasks.push(Request::Archive { shard: None }),
                Call::Rebalance => tasks.push(Request::Rebalance),
                Call::DrainShard { shard } => tasks.push(Request::Drain { shard }),
            }
        }
        if has_changed_schema {
            self.tx.changed_schema(false).await?;
        }
        if tasks.is_empty() { Ok(()) } else { self.run_tasks(tasks, is_last).await }
    }

    async fn place(&mut self, table: u32, key_column: Option<&str>) -> Result<()> {
        self.take_table(table).await?;
        schema::place(&mut self.tx, table, key_column).await
    }

    async fn set_lookup(&mut self, table: u32, column: &str, is_added: bool) -> Result<()> {
        self.take_table(table).await?;
        schema::set_lookup(&mut self.tx, &mut self.client, table, column, is_added).await
    }

    /// Returns when no other transaction has a plan for the table.
    async fn take_table(&mut self, table: u32) -> Result<()> {
        let home = self.tx.topology().home;
        self.claim_everything().await?;
        if self.tx.topology().home != home {
            return Err(Error::new(
                sqlstate::SERIALIZATION_FAILURE,
                "the home shard moved while the table was being placed",
            ));
        }
        self.tx.fence_table(table, false).await
    }

    async fn require_superuser(&mut self) -> Result<()> {
        if self.tx.home().await?.batch("SHOW is_superuser").await?.value() != Some("on") {
            return Err(Error::new(sqlstate::INSUFFICIENT_PRIVILEGE, "must be superuser to change the cluster"));
        }
        Ok(())
    }

    async fn run_tasks(&mut self, requests: Vec<Request>, is_last: bool) -> Result<()> {
        self.require_superuser().await?;
        if is_last && self.tx.block() == Block::Implicit {
            self.tx.commit().await?;
        }
        // The task would wait for this transaction, and the transaction for the task.
        if self.tx.pass.blocks_moves() {
            let message = "the cluster cannot be changed from a transaction that has written or locked";
            return Err(Error::new(sqlstate::ACTIVE_SQL_TRANSACTION, message).with_hint("Commit first."));
        }
        self.tx.unpin();
        for request in requests {
            self.run_task(request).await?;
        }
        Ok(())
    }

    /// Returns the task's output.
    async fn run_task(&mut self, request: Request) -> Result<serde_json::Value> {
        let mut task = self.tx.node().cluster.submit(request).await?;
        loop {
            let progress = self.tx.activity.unless_interrupted(task.next()).await;
            match progress.map_err(|error| error.with_detail("The task goes on; kintsugi.tasks shows it."))? {
                Progress::Note(note) => self.client.notice(&note),
                Progress::Done(result) => return result.map(|()| task.output().clone()),
            }
            self.client.flush().await?;
        }
    }

    pub(super) async fn fill_view(&mut self, name: &str) -> Result<()> {
        let node = self.tx.node().clone();
        let rows = match name {
            "tables" | "lookups" => return Ok(()),
            "verify" => {
                self.require_superuser().await?;
                self.run_task(Request::Verify).await?
            }
            _ => node.cluster.view(name).await?,
        };
        let sql = "SELECT pg_catalog.set_config($1, $2, true) IS NULL";
        let parameters = [format!("kintsugi.view_{name}"), rows.to_string()];
        self.tx.home().await?.query(sql, &[Some(&parameters[0]), Some(&parameters[1])]).await.map(drop)
    }
}
