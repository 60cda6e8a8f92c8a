//! Runs statements of every kind in a session's transaction, into any [`Sink`].
//!
//! [`Executor::run`] plans a statement and hands it to the module for its kind. Nothing here reads a client's messages
//! but the data of a COPY, so the node can run SQL for itself in the same way: [`queries::run_own`] needs only the
//! transaction. A statement's ending is returned and not sent, as it holds only once an implicit transaction has
//! committed.

mod admission;
mod control;
mod copying;
mod cursors;
mod ddl;
mod duties;
mod everywhere;
mod explain;
mod matview;
pub mod planning;
pub mod portals;
mod prepared;
mod queries;
#[cfg(test)]
mod tests;
mod withheld;
mod yielding;

use std::sync::Arc;

use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::{Action, Command, SchemaChange, SideEffect};

use self::planning::Dated;
use self::portals::Portals;
use self::prepared::Prepared;
use self::queries::Open;
use self::yielding::Repeatable;
use crate::query::relay::Ask;
use crate::query::statement::{Bound, Description, Statement};
use crate::sink::Sink;
use crate::telemetry::Way;
use crate::transaction::{Block, Transaction};

/// All that a session's statements can see and change.
pub struct Executor {
    pub tx: Transaction,
    pub prepared: Prepared,
    pub portals: Portals,
}

/// How a statement ended.
pub enum Outcome {
    /// With this command tag.
    Complete(String),
    /// At the number of rows that was asked for.
    Suspended(Open),
    /// There was no statement.
    Empty,
}

/// A statement that may lock tables on every shard.
struct Locking<'a> {
    bound: &'a Bound,
    dated: &'a Dated,
    ask: Ask,
}

fn may_lock_tables(dated: &Dated) -> bool {
    let plan = &dated.planned.plan;
    match &plan.action {
        Action::SchemaChange(change) => change.may_lock_tables,
        Action::Truncate | Action::Lock => true,
        Action::Query(_) if plan.effects.has(&SideEffect::Watched) => match plan.command {
            Command::Routine => true,
            Command::Select | Command::OtherQuery => plan.effects.may_change_schema,
            _ => false,
        },
        _ => false,
    }
}

impl Repeatable for Locking<'_> {
    fn run<'a>(&'a self, executor: &'a mut Executor, sink: &'a mut dyn Sink) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            if !matches!(self.dated.planned.plan.action, Action::Query(_)) {
                return executor.run_utility(sink, self.bound, self.dated, self.ask).await;
            }
            let outcome = queries::run(&mut executor.tx, sink, self.bound, self.dated.clone(), self.ask).await?;
            outcome.ok_or_else(|| Error::internal("a call is no longer a query"))
        })
    }

    fn only_locks(&self) -> bool {
        matches!(self.dated.planned.plan.action, Action::Truncate | Action::Lock)
    }

    fn is_last(&self) -> bool {
        self.ask.is_last
    }
}

impl Executor {
    pub fn new(tx: Transaction) -> Self {
        Self { prepared: Prepared::new(tx.node().limits().prepared_statements), portals: Portals::default(), tx }
    }

    /// Runs a statement, up to its ending. Its transaction stays open, if it had one. May not be dropped, and after an
    /// error [`Executor::fail`] must follow.
    pub async fn run(&mut self, sink: &mut dyn Sink, bound: &Bound, ask: Ask) -> Result<Outcome> {
        let dated = planning::plan(&mut self.tx, &bound.statement, None).await?;
        let action = &dated.planned.plan.action;
        // PostgreSQL would let it commit.
        let is_free_routine =
            dated.planned.plan.command == Command::Routine && self.tx.block() == Block::None && ask.is_last;
        if !ask.is_last && !matches!(action, Action::Maintenance { .. } | Action::DiscardAll | Action::Transaction(_)) {
            self.tx.open(Block::Implicit);
        }
        if let Some(name) = &dated.planned.plan.effects.cursor {
            self.tx.cursor_row = Some(cursors::locate(&self.tx, &self.portals, name)?);
        }
        let outcome = match action {
            Action::SchemaChange(SchemaChange { concurrent_form: Some(form), .. })
                if self.tx.block() == Block::Explicit || (ask.simple && self.tx.block() == Block::Implicit) =>
            {
                Err(Error::new(
                    sqlstate::ACTIVE_SQL_TRANSACTION,
                    format!("{form} cannot run inside a transaction block"),
                ))
            }
            Action::SchemaChange(change) if change.is_concurrent_index && self.tx.block() == Block::None => {
                self.tx.count(Way::Other);
                ask.put_description(sink, None, &[]);
                Box::pin(ddl::create_index_concurrently(&mut self.tx, sink, bound)).await.map(Outcome::Complete)
            }
            _ if may_lock_tables(&dated) => {
                Box::pin(yielding::run(self, sink, &Locking { bound, dated: &dated, ask })).await
            }
            Action::Query(_) | Action::Page(_) => match queries::run(&mut self.tx, sink, bound, dated, ask).await {
                Ok(Some(outcome)) => Ok(outcome),
                Ok(None) => self.run_boxed(sink, bound, ask).await,
                Err(error) => Err(error),
            },
            Action::Transaction(control) => {
                self.tx.count(Way::Other);
                ask.put_description(sink, None, &[]);
                control::run(self, sink, control, &bound.statement.sql)
                    .await
                    .map(|tag| Outcome::Complete(tag.to_owned()))
            }
            // Boxed, or it would make the future of every statement large.
            _ => Box::pin(self.run_utility(sink, bound, &dated, ask)).await,
        };
        if self.tx.block() != Block::None {
            self.tx.unpin();
        }
        match outcome {
            Err(error) if is_free_routine && self.tx.block() != Block::None && error.code() == "2D000" => {
                Err(Error::unsupported(
                    "code that changes the schema or settings, draws from a sequence or uses EXECUTE cannot end its transaction",
                    "Send each transaction from the client.",
                ))
            }
            outcome => outcome,
        }
    }

    /// For a statement that runs another.
    fn run_boxed<'a>(
        &'a mut self,
        sink: &'a mut dyn Sink,
        bound: &'a Bound,
        ask: Ask,
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(self.run(sink, bound, ask))
    }

    async fn run_utility(&mut self, sink: &mut dyn Sink, bound: &Bound, dated: &Dated, ask: Ask) -> Result<Outcome> {
        let (action, sql, tx) = (&dated.planned.plan.action, bound.statement.sql.as_str(), &mut self.tx);
        if !matches!(action, Action::Execute { .. } | Action::CopyIn(_) | Action::CopyOut { .. }) {
            tx.count(Way::Other);
        }
        // These describe their own rows.
        if !matches!(action, Action::Execute { .. } | Action::Fetch(_) | Action::Explain(_)) {
            ask.put_description(sink, None, &[]);
        }
        Ok(Outcome::Complete(match action {
            Action::Empty => return Ok(Outcome::Empty),
            Action::Execute { name, arguments } => {
                let bound = self.prepared.bind(tx, name, arguments, &bound.result_formats).await?;
                return self.run_boxed(sink, &bound, ask).await;
            }
            Action::Fetch(fetch) => return cursors::fetch(tx, sink, &mut self.portals, bound, fetch, ask).await,
            Action::Explain(explain) => return explain::run(tx, sink, &self.prepared, bound, explain, ask).await,
            Action::Set { names, reset } => control::set(tx, sink, sql, names, *reset).await?,
            Action::DiscardAll => control::discard_all(self, sink).await?,
            Action::SchemaChange(change) => ddl::run(self, sink, bound, change, ask.is_last).await?,
            Action::Truncate => everywhere::truncate(tx, sink, sql).await?,
            Action::Lock => everywhere::lock(tx, sink, sql).await?,
            Action::Maintenance { is_concurrent: true, .. } if tx.block() == Block::None => {
                everywhere::reindex_concurrently(tx, sink, sql).await?
            }
            Action::Maintenance { blocks_readers, .. } => everywhere::maintain(tx, sink, sql, *blocks_readers).await?,
            Action::CopyIn(copy) => match copying::copy_in(tx, sink, bound, copy, dated).await? {
                Some(rows) => format!("COPY {rows}"),
                None => return self.run_boxed(sink, bound, Ask { describe: false, ..ask }).await,
            },
            Action::CopyOut { query, options } => copying::copy_out(tx, sink, query, options).await?,
            Action::Prepare { name, types, statement } => self.prepared.prepare(tx, name, types, statement).await?,
            Action::Deallocate(name) => self.prepared.deallocate(name.as_deref())?,
            Action::Declare(declare) => cursors::declare(tx, sink, &mut self.portals, bound, declare).await?,
            Action::Close(name) => cursors::close(tx, &mut self.portals, sql, name.as_deref()).await?,
            Action::Query(_) | Action::Page(_) | Action::Transaction(_) => unreachable!("`run` takes these"),
        }))
    }

    /// Checks a statement, and gives its types.
    pub async fn describe(&mut self, statement: &Statement) -> Result<Arc<Description>> {
        let tx = &mut self.tx;
        let planned = planning::plan(tx, statement, None).await?.planned;
        let columns = match &planned.plan.action {
            Action::Empty | Action::Transaction(_) | Action::Set { .. } | Action::Truncate | Action::Lock => {
                Arc::default()
            }
            Action::Execute { name, .. } => planning::describe_at_home(tx, &*self.prepared.get(name)?).await?,
            Action::Fetch(fetch) if !fetch.is_move => match self.describe_cursor(&fetch.name).await {
                Err(error) if error.code() == sqlstate::INVALID_CURSOR_NAME => Arc::default(),
                description => description?,
            },
            _ => return planning::describe_at_home(tx, statement).await,
        };
        Ok(Arc::new(Description { parameters: statement.types.clone(), fields: columns.fields.clone() }))
    }

    pub async fn describe_cursor(&mut self, name: &str) -> Result<Arc<Description>> {
        cursors::describe(&mut self.tx, &self.portals, name).await
    }

    /// Commits, unless the client has opened a transaction block.
    pub async fn end_implicit(&mut self, sink: &mut dyn Sink) -> Result<()> {
        if self.tx.block() == Block::Explicit { Ok(()) } else { self.commit(sink).await }
    }

    async fn commit(&mut self, sink: &mut dyn Sink) -> Result<()> {
        let result = self.tx.commit().await;
        self.tx.notices.drain(..).for_each(|notice| sink.notice(&notice));
        self.portals.end_transaction(result.is_ok());
        result
    }

    /// Does to the transaction what an error does, and gives that error as the client is to hear it.
    pub async fn fail(&mut self, error: Error) -> Error {
        let error = self.tx.activity.explain(error);
        self.tx.fail().await;
        if self.tx.block() == Block::None {
            self.portals.end_transaction(false);
        }
        error
    }
}
