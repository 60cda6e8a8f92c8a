//! A statement's plan under its transaction's catalog and its session's search path, and PostgreSQL's own checks of it.

use std::sync::Arc;

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Control, Planned, Scope, Strategy};
use kintsugi_shards::{Claim, Commits, control};
use tokio_postgres::error::ErrorPosition;

use crate::activity::Reason;
use crate::catalogs::Schema;
use crate::lengthy::lengthy;
use crate::query::statement::{Description, Statement};
use crate::transaction::Transaction;

/// Planning a longer text may take milliseconds, during which the thread's other sessions would wait.
const INLINE_BYTES: usize = 8 << 10;

/// A plan, and the generation of the catalog that it holds for.
#[derive(Clone)]
pub struct Dated {
    pub planned: Planned,
    pub generation: u64,
}

/// `strategy` overrides the session's own.
pub async fn plan(tx: &mut Transaction, statement: &Statement, strategy: Option<Strategy>) -> Result<Dated> {
    loop {
        let (schema, settings) = (tx.schema(), &tx.settings);
        let is_fresh = settings.is_scope_for(schema.generation);
        let may_cache = is_fresh && strategy.is_none() && statement.body.is_some();
        let cached = statement.planned.lock().clone().filter(|(context, _)| may_cache && *context == settings.context);
        let planned = match cached {
            Some((_, planned)) => Ok(planned),
            None => {
                let (sql, strategy) = (&statement.sql, strategy.unwrap_or_else(|| settings.strategy()));
                let planned = if sql.len() <= INLINE_BYTES {
                    schema.planner.plan(sql, &settings.scope, strategy)
                } else if let Some(planned) =
                    lengthy(sql.len(), || schema.planner.cached(sql, &settings.scope, strategy))
                {
                    Ok(planned)
                } else {
                    let aside = Box::pin(plan_aside(schema.clone(), sql, settings.scope.clone(), strategy));
                    tx.waiter().wait(Reason::Planning, aside).await?
                };
                if may_cache && let Ok(planned) = &planned {
                    *statement.planned.lock() = Some((tx.settings.context, planned.clone()));
                }
                planned
            }
        };
        let action = planned.as_ref().map(|planned| &planned.plan.action);
        let is_exit = |control: &Control| {
            matches!(control, Control::Commit { .. } | Control::Rollback { .. } | Control::RollbackTo(_))
        };
        if !matches!(action, Ok(Action::Transaction(control)) if is_exit(control)) {
            tx.check_not_failed()?;
        }
        // These take no snapshot in PostgreSQL, and names do not matter to their plans.
        let is_nameless =
            matches!(action, Ok(Action::Transaction(_) | Action::Set { .. } | Action::Truncate | Action::Lock));
        if !is_fresh && !is_nameless {
            Box::pin(tx.refresh_scope()).await?;
            continue;
        }
        if planned.is_err() {
            // A mistake gets PostgreSQL's own error rather than a refusal.
            Box::pin(describe_at_home(tx, statement)).await?;
        }
        return planned.map(|planned| Dated { planned, generation: schema.generation });
    }
}

/// Plans on another thread. May be dropped, and the thread then finishes for nothing.
async fn plan_aside(schema: Arc<Schema>, sql: &str, scope: Scope, strategy: Strategy) -> Result<Planned> {
    let sql = lengthy(sql.len(), || sql.to_owned());
    let planning = tokio::task::spawn_blocking(move || schema.planner.plan(&sql, &scope, strategy));
    planning.await.map_err(|error| Error::internal(format!("planning failed: {error}")))?
}

pub async fn describe_at_home(tx: &mut Transaction, statement: &Statement) -> Result<Arc<Description>> {
    tx.ensure_snapshot().await?;
    tx.claim(&Claim::default(), &[]).await?;
    statement.describe(tx).await
}

/// Checks the syntax of several statements. Preparing them always fails, but with no position if their syntax is right.
/// That failure must not be in the client's transaction.
pub async fn check_syntax(tx: &mut Transaction, text: &str) -> Result<()> {
    if tx.settings.scope.backslash_escapes {
        return Ok(());
    }
    let waiter = tx.waiter();
    let shard = waiter.adviser().await?;
    let prepare = shard.unless_down(async { Ok(shard.control(Commits::Local).await?.prepare(text).await) });
    let Err(error) = waiter.wait(Reason::Planning, prepare).await?? else { return Ok(()) };
    match error.as_db_error().and_then(|error| error.position()) {
        Some(&ErrorPosition::Original(position)) => Err(control::error(error).with(b'P', position.to_string())),
        _ => Ok(()),
    }
}
