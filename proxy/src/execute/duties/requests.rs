//! The functions and views of the schema `kintsugi`.
//!
//! They are real objects on the home shard, so PostgreSQL evaluates their arguments and any query over them.
//! A function only leaves a request, which the node carries out before it answers; a view reads a setting,
//! which the node fills first.

use async_trait::async_trait;
use kintsugi_cluster::{Progress, Request};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Touched;
use serde::Deserialize;

use crate::activity::Reason;
use crate::sink::Sink;
use crate::transaction::{Block, Duty, Transaction, Turn};
use crate::{schema, secrecy};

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

#[derive(Default)]
pub struct Requests;

#[async_trait]
impl Duty for Requests {
    fn turn() -> Turn {
        Turn::Requests
    }

    async fn after_statement(&self, tx: &mut Transaction, sink: &mut dyn Sink, is_last: bool) -> Result<()> {
        carry_out(tx, sink, is_last).await
    }
}

#[derive(Default)]
pub struct Views {
    pub names: Vec<String>,
}

#[async_trait]
impl Duty for Views {
    fn turn() -> Turn {
        Turn::Views
    }

    async fn before_statement(&self, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<()> {
        for name in &self.names {
            fill_view(tx, sink, name).await?;
        }
        Ok(())
    }
}

async fn carry_out(tx: &mut Transaction, sink: &mut dyn Sink, is_last: bool) -> Result<()> {
    let requests = tx.home().await?.query("SELECT kintsugi.take_requests()", &[]).await?.rows.concat();
    let (mut tasks, mut all_touched) = (Vec::new(), None);
    for request in requests.into_iter().flatten() {
        let invalid = |error| Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("invalid request: {error}"));
        let call = serde_json::from_str(&request).map_err(invalid)?;
        let touched = match call {
            Call::ShardTable { table, .. } | Call::ReferenceTable { table } => Some(Touched::relations(vec![table])),
            // A lookup has hidden tables and functions.
            Call::AddLookup { .. } | Call::DropLookup { .. } => Some(Touched::Everything),
            _ => None,
        };
        if let Some(touched) = touched {
            all_touched.get_or_insert_with(Touched::default).add(&touched);
        }
        match call {
            Call::ShardTable { table, column } => place(tx, table, Some(&column)).await?,
            Call::ReferenceTable { table } => place(tx, table, None).await?,
            Call::AddLookup { table, column } => set_lookup(tx, sink, table, &column, true).await?,
            Call::DropLookup { table, column } => set_lookup(tx, sink, table, &column, false).await?,
            Call::AddShard { name, url } => tasks.push(Request::AddShard { name, url }),
            Call::AddStandby { shard, url } => tasks.push(Request::AddStandby { shard, url }),
            Call::MovePartitions { partitions, shard } => tasks.push(Request::Move { partitions, shard }),
            Call::CancelTask { id } => {
                require_superuser(tx).await?;
                tx.waiter().wait(Reason::Log, tx.node().cluster.cancel_task(id)).await??;
            }
            Call::Archive => tasks.push(Request::Archive { shard: None }),
            Call::Rebalance => tasks.push(Request::Rebalance),
            Call::DrainShard { shard } => tasks.push(Request::Drain { shard }),
        }
    }
    if let Some(touched) = all_touched {
        tx.changed_schema(false, touched).await?;
    }
    if tasks.is_empty() { Ok(()) } else { run_tasks(tx, sink, tasks, is_last).await }
}

async fn place(tx: &mut Transaction, table: u32, key_column: Option<&str>) -> Result<()> {
    take_table(tx, table).await?;
    schema::place(tx, table, key_column).await
}

async fn set_lookup(tx: &mut Transaction, sink: &mut dyn Sink, table: u32, column: &str, is_added: bool) -> Result<()> {
    take_table(tx, table).await?;
    schema::set_lookup(tx, sink, table, column, is_added).await
}

/// Returns when no other transaction has a plan for the table.
async fn take_table(tx: &mut Transaction, table: u32) -> Result<()> {
    let home = tx.topology().home;
    tx.claim_everything().await?;
    if tx.topology().home != home {
        return Err(Error::new(
            sqlstate::SERIALIZATION_FAILURE,
            "the home shard moved while the table was being placed",
        ));
    }
    tx.fence_table(table, false).await
}

async fn is_superuser(tx: &mut Transaction) -> Result<bool> {
    Ok(tx.backend(tx.adviser().await?).await?.batch("SHOW is_superuser").await?.value() == Some("on"))
}

async fn require_superuser(tx: &mut Transaction) -> Result<()> {
    if !is_superuser(tx).await? {
        return Err(Error::new(sqlstate::INSUFFICIENT_PRIVILEGE, "must be superuser to change the cluster"));
    }
    Ok(())
}

async fn run_tasks(tx: &mut Transaction, sink: &mut dyn Sink, requests: Vec<Request>, is_last: bool) -> Result<()> {
    require_superuser(tx).await?;
    if is_last && tx.block() == Block::Implicit {
        tx.commit().await?;
    }
    // The task would wait for this transaction, and the transaction for the task.
    if tx.pass.blocks_moves() {
        let message = "the cluster cannot be changed from a transaction that has written or locked";
        return Err(Error::new(sqlstate::ACTIVE_SQL_TRANSACTION, message).with_hint("Commit first."));
    }
    tx.unpin();
    for request in requests {
        run_task(tx, sink, request).await?;
    }
    Ok(())
}

/// Returns the task's output.
async fn run_task(tx: &mut Transaction, sink: &mut dyn Sink, request: Request) -> Result<serde_json::Value> {
    let mut task = tx.waiter().submission(request).await?;
    loop {
        let progress = tx.waiter().wait(Reason::Task, task.next()).await;
        match progress.map_err(|error| error.with_detail("The task goes on; kintsugi.tasks shows it."))? {
            Progress::Note(note) => sink.note(&note),
            Progress::Done(result) => return result.map(|()| task.output().clone()),
        }
        sink.flush().await?;
    }
}

async fn fill_view(tx: &mut Transaction, sink: &mut dyn Sink, name: &str) -> Result<()> {
    let mut rows = match name {
        "tables" | "lookups" => return Ok(()),
        "verify" => {
            require_superuser(tx).await?;
            run_task(tx, sink, Request::Verify).await?
        }
        _ => tx.waiter().view(name).await?,
    };
    if !is_superuser(tx).await? {
        secrecy::hide_quotes(name, &mut rows);
    }
    let sql = "SELECT pg_catalog.set_config($1, $2, true) IS NULL";
    let parameters = [format!("kintsugi.view_{name}"), rows.to_string()];
    let shard = tx.adviser().await?;
    tx.backend(shard).await?.query(sql, &[Some(&parameters[0]), Some(&parameters[1])]).await.map(drop)
}
