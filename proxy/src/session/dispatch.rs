//! Plans a statement, and hands it to what runs its kind.

use std::sync::Arc;

use futures::future::{BoxFuture, join_all};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::{Action, Control, Planned, SchemaChange, Strategy};
use kintsugi_shards::{Claim, ShardId, wire};

use super::Session;
use super::query::Open;
use crate::execute::relay::Ask;
use crate::execute::statement::{Bound, Description, Statement};
use crate::schema;
use crate::telemetry::Way;
use crate::transaction::Block;

pub enum Outcome {
    Complete(String),
    Suspended(Open),
    Empty,
}

/// A plan, and the generation of the catalog that it holds for.
pub struct Dated {
    pub planned: Planned,
    pub generation: u64,
}

impl Session {
    /// `strategy` overrides the session's own.
    pub(super) async fn plan(&mut self, statement: &Statement, strategy: Option<Strategy>) -> Result<Dated> {
        loop {
            let (schema, settings) = (self.tx.schema(), &self.tx.settings);
            let is_fresh = settings.is_scope_for(schema.generation);
            let may_cache = is_fresh && strategy.is_none() && statement.body.is_some();
            let cached =
                statement.planned.lock().clone().filter(|(context, _)| may_cache && *context == settings.context);
            let planned = match cached {
                Some((_, planned)) => Ok(planned),
                None => schema
                    .planner
                    .plan(&statement.sql, &settings.scope, strategy.unwrap_or_else(|| settings.strategy()))
                    .inspect(|planned| {
                        if may_cache {
                            *statement.planned.lock() = Some((settings.context, planned.clone()));
                        }
                    }),
            };
            let action = planned.as_ref().map(|planned| &planned.plan.action);
            let is_exit = |control: &Control| {
                matches!(control, Control::Commit { .. } | Control::Rollback { .. } | Control::RollbackTo(_))
            };
            if !matches!(action, Ok(Action::Transaction(control)) if is_exit(control)) {
                self.check_not_failed()?;
            }
            // These take no snapshot in PostgreSQL, and names do not matter to their plans.
            let is_nameless =
                matches!(action, Ok(Action::Transaction(_) | Action::Set { .. } | Action::LockEverywhere));
            if !is_fresh && !is_nameless {
                Box::pin(self.tx.refresh_scope()).await?;
                continue;
            }
            if planned.is_err() {
                // A mistake gets PostgreSQL's own error rather than a refusal.
                Box::pin(self.describe_at_home(statement)).await?;
            }
            return planned.map(|planned| Dated { planned, generation: schema.generation });
        }
    }

    pub(super) fn check_not_failed(&self) -> Result<()> {
        if !self.tx.is_failed() {
            return Ok(());
        }
        let message = "current transaction is aborted, commands ignored until end of transaction block";
        Err(Error::new(sqlstate::IN_FAILED_SQL_TRANSACTION, message))
    }

    pub(super) async fn describe_at_home(&mut self, statement: &Statement) -> Result<Arc<Description>> {
        self.tx.ensure_snapshot().await?;
        self.tx.claim(&Claim::default(), &[]).await?;
        statement.describe(&mut self.tx).await
    }

    /// Runs a statement, up to its ending. Its transaction stays open, if it had one.
    pub(super) async fn execute(&mut self, bound: &Bound, ask: Ask) -> Result<Outcome> {
        let dated = self.plan(&bound.statement, None).await?;
        let plan = dated.planned.plan.clone();
        if !ask.is_last && !matches!(plan.action, Action::Maintenance | Action::DiscardAll | Action::Transaction(_)) {
            self.tx.open(Block::Implicit);
        }
        let runs_another = matches!(plan.action, Action::Execute { .. } | Action::CopyIn(_) | Action::CopyOut { .. });
        if !runs_another && !matches!(plan.action, Action::Query(_) | Action::Page(_)) {
            self.count(Way::Other);
        }
        let outcome = match &plan.action {
            Action::Query(_) | Action::Page(_) => self.query(bound, dated, ask).await,
            Action::Transaction(control) => {
                ask.put_description(&mut self.client, None, &[]);
                self.control(control, &bound.statement.sql).await.map(|tag| Outcome::Complete(tag.to_owned()))
            }
            _ => self.utility(bound, dated, ask).await,
        };
        if self.tx.block() != Block::None {
            self.tx.unpin();
        }
        outcome
    }

    /// Boxed, as these may run other statements, and would make every session's future large.
    fn utility<'a>(&'a mut self, bound: &'a Bound, dated: Dated, ask: Ask) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let (plan, sql) = (&dated.planned.plan, bound.statement.sql.as_str());
            match &plan.action {
                Action::Execute { name, arguments } => {
                    let bound = self.bind_arguments(name, arguments, &bound.result_formats).await?;
                    return self.execute(&bound, ask).await;
                }
                Action::Fetch { name, forward, is_move } => {
                    return self.fetch(bound, name, *forward, *is_move, ask).await;
                }
                Action::Explain { options, analyze, statement } => {
                    return self.explain(bound, options, *analyze, statement, ask).await;
                }
                _ => ask.put_description(&mut self.client, None, &[]),
            }
            let tag = match &plan.action {
                Action::Set { names, reset } => self.set(sql, names, *reset).await?,
                Action::DiscardAll => self.discard_all().await?,
                Action::SchemaChange(change) => self.change_schema(bound, change).await?,
                Action::LockEverywhere => self.lock_everywhere(&bound.statement).await?,
                Action::Maintenance => self.maintain(&bound.statement).await?,
                Action::CopyIn(copy) => match self.copy_in(copy, &dated).await? {
                    Some(rows) => format!("COPY {rows}"),
                    None => return self.execute(bound, Ask { describe: false, ..ask }).await,
                },
                Action::CopyOut { query, options } => self.copy_out(query, options).await?,
                Action::Prepare { name, types, statement } => self.prepare(name, types, statement).await?,
                Action::Deallocate(name) => self.deallocate(name.as_deref())?,
                Action::Declare { .. } => self.declare(bound, &plan.action).await?,
                Action::Close(name) => self.close_cursor(sql, name.as_deref()).await?,
                _ => return Ok(Outcome::Empty),
            };
            Ok(Outcome::Complete(tag))
        })
    }

    /// Keeps moves away, and claims every row.
    pub(super) async fn claim_everything(&mut self) -> Result<()> {
        self.tx.open(Block::Implicit);
        self.tx.begin_reshaping().await?;
        self.tx.ensure_snapshot().await?;
        self.tx.claim(&Claim::everything(), &[]).await
    }

    async fn change_schema(&mut self, bound: &Bound, change: &SchemaChange) -> Result<String> {
        self.claim_everything().await?;
        if let Some(view) = &change.view {
            return self.populate_view(change, view).await;
        }
        let fill = match &change.fill {
            Some(insert) => Some(bound.inner(&mut self.tx, insert).await?),
            None => None,
        };
        let changed = schema::change(&mut self.tx, &mut self.client, change).await?;
        self.tx.changed_schema(changed.temporary).await?;
        if changed.tag.ends_with("ROLE") || changed.tag == "ALTER DATABASE" || change.is_code {
            self.tx.changed_roles();
        }
        match fill.filter(|_| !changed.skipped) {
            Some(insert) => match self.execute(&insert, Ask::default()).await? {
                Outcome::Complete(tag) => Ok(format!("SELECT {}", wire::tag_count(&tag))),
                _ => Err(Error::internal("the rows of a new table were not all inserted")),
            },
            None => Ok(changed.tag),
        }
    }

    async fn lock_everywhere(&mut self, statement: &Statement) -> Result<String> {
        let truncates = statement.starts_with("truncate");
        if truncates {
            self.claim_everything().await?;
            self.tx.may_rewrite();
        } else {
            self.tx.begin_reshaping().await?;
            self.tx.claim(&Claim::default(), &[]).await?;
        }
        let shards = self.tx.topology().active();
        self.tx.backends(&shards).await?;
        let tag = self.everywhere(&statement.sql, true).await?;
        shards.into_iter().filter(|_| truncates).for_each(|shard| self.tx.wrote(shard));
        Ok(tag)
    }

    async fn maintain(&mut self, statement: &Statement) -> Result<String> {
        self.tx.ensure_snapshot().await?;
        self.tx.claim(&Claim::default(), &[]).await?;
        // It cares nothing for partitions, and may take long.
        self.tx.unpin();
        let (shards, is_bare) = (self.tx.topology().active(), self.tx.block() == Block::None);
        for backend in self.tx.backends(&shards).await?.into_iter().filter(|_| is_bare) {
            // It has nothing to log, and decoding may need the catalogs that it would keep locked while it waited.
            backend.settings = None;
            backend.batch("SET synchronous_commit = local").await?;
        }
        let spares_readers = statement.starts_with("analyze")
            || statement.starts_with("vacuum") && !statement.sql.to_ascii_lowercase().contains("full");
        let tag = self.everywhere(&statement.sql, !(is_bare && spares_readers)).await?;
        if is_bare && tag != "CHECKPOINT" {
            // Plans go by the sizes of tables.
            self.tx.node().reload_schema().await;
        }
        Ok(tag)
    }

    /// On every shard, all of which have joined. With `is_ordered` the home shard goes first, so that its locks put such
    /// statements in one order.
    async fn everywhere(&mut self, sql: &str, is_ordered: bool) -> Result<String> {
        let (shards, is_bare) = (self.tx.topology().active(), self.tx.block() == Block::None);
        let (first, later) = shards.split_at(if is_ordered { 1 } else { shards.len() });
        let mut outcomes = self.at_once(first, sql).await.into_iter();
        let home = outcomes.next().ok_or_else(|| Error::internal("the home shard has not joined"))??;
        home.notices.iter().for_each(|notice| self.client.forward(notice));
        for other in outcomes.chain(self.at_once(later, sql).await) {
            match other {
                // A temporary table is on the home shard alone.
                Err(error) if is_bare && error.code() == sqlstate::UNDEFINED_TABLE => {}
                other => drop(other?),
            }
        }
        Ok(home.tag)
    }

    async fn at_once(&mut self, shards: &[ShardId], sql: &str) -> Vec<Result<kintsugi_shards::Outcome>> {
        join_all(self.tx.joined(shards).into_iter().map(|backend| backend.batch(sql))).await
    }
}
