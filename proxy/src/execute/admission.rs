//! Waits until a query may run, under a plan that still holds then, and chooses its route.

use std::sync::atomic::Ordering;

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Command, Isolation, Modes, Planned, Query, Strategy};
use kintsugi_shards::Claim;

use super::duties::needs_block;
use super::planning::{self, Dated};
use crate::query::answer;
use crate::query::probe::Probe;
use crate::query::route::{self, Need, Route};
use crate::query::statement::{Bound, Job};
use crate::transaction::{Block, Transaction};
use crate::types::oid;

pub struct Admitted {
    pub planned: Planned,
    pub route: Route,
    pub probe: Option<Probe>,
}

/// Plans and admits a query that is part of another statement.
pub async fn admit_inner(
    tx: &mut Transaction,
    bound: &Bound,
    strategy: Option<Strategy>,
    need: Need,
) -> Result<Admitted> {
    let dated = planning::plan(tx, &bound.statement, strategy).await?;
    let admitted = admit(tx, bound, dated, strategy, need).await?;
    admitted.ok_or_else(|| Error::unsupported("only a query can stand here", "Run the statement by itself."))
}

/// Whether a user's code may run as parameters of these types are read.
pub fn takes_coded_values(tx: &Transaction, types: &[u32]) -> bool {
    types.iter().any(|oid| *oid >= oid::FIRST_USER) && tx.schema().planner.catalog().has_code_in_types()
}

/// `None` if a schema change came between, and it is no longer a query.
pub async fn admit(
    tx: &mut Transaction,
    bound: &Bound,
    mut dated: Dated,
    mut strategy: Option<Strategy>,
    need: Need,
) -> Result<Option<Admitted>> {
    // The count of rewrites before the snapshot of a transaction that was opened here to have one.
    let mut rewrites = None;
    loop {
        let (job, effects) = (Job::new(tx, bound, &dated.planned), &dated.planned.plan.effects);
        let probes = matches!(&dated.planned.plan.action,
                Action::Query(Query { direct: Some(target), .. }) if target.has_lookups());
        let command = dated.planned.plan.command;
        let runs_code =
            command != Command::Show && (effects.runs_code || takes_coded_values(tx, &bound.statement.types));
        if runs_code {
            tx.may_run_code();
        }
        // Nothing can be sent between a COPY's data and its own commit.
        let copy_writes = command == Command::Copy && (effects.writes || runs_code);
        if probes || copy_writes || needs_block(effects) {
            tx.open(Block::Implicit);
        }
        tx.ensure_snapshot().await?;
        let ((route, probe), query) = match &dated.planned.plan.action {
            Action::Query(query) => match route::admit(tx, job, query, need).await? {
                (Route::Steps, _) if !answer::can_merge(job, query) && strategy != Some(Strategy::EndAtHome) => {
                    strategy = Some(Strategy::EndAtHome);
                    dated = planning::plan(tx, &bound.statement, strategy).await?;
                    continue;
                }
                route => (route, Some(query)),
            },
            Action::Page(_) => {
                tx.claim(&Claim::default(), &effects.tables).await?;
                ((Route::Steps, None), None)
            }
            _ => return Ok(None),
        };
        if tx.schema().generation != dated.generation {
            dated = planning::plan(tx, &bound.statement, strategy).await?;
            continue;
        }
        if route == Route::Steps && tx.block() == Block::None {
            tx.open(Block::Implicit);
            // Later steps bind later, so only one snapshot for the transaction makes them all agree.
            if let Some(query) = query.filter(|query| query.steps.len() > 1)
                && !effects.writes
                && tx.isolation() != Isolation::Serializable
            {
                tx.limit_snapshot(route::all_shards(tx, job, query));
                rewrites = Some(tx.node().rewrites.load(Ordering::SeqCst));
                tx.set_modes(Modes { isolation: Some(Isolation::RepeatableRead), ..Modes::default() }).await?;
            }
            continue;
        }
        if let Some(before) = rewrites.take() {
            // That snapshot came before the table locks, and would see a table rewritten between them as empty.
            Box::pin(bound.statement.lock_tables(tx)).await?;
            let has_moved = query.is_none_or(|query| !tx.is_snapshot_of(&route::all_shards(tx, job, query)));
            if has_moved || tx.node().rewrites.load(Ordering::SeqCst) != before {
                Box::pin(tx.rollback()).await;
                continue;
            }
        }
        if bound.statement.is_outdated(tx.settings.context) {
            Box::pin(bound.statement.describe(tx)).await?;
        }
        return Ok(Some(Admitted { planned: dated.planned, route, probe }));
    }
}
