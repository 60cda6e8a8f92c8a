//! Runs a query: admits it, does its duties, and gives its rows to a sink, by a relay or in steps.

use std::time::Instant;

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Command, Plan, Planned, Tag, parameters};
use kintsugi_shards::ShardId;

use super::admission::{Admitted, admit};
use super::planning::{self, Dated};
use super::{Outcome, duties};
use crate::activity::Phase;
use crate::lengthy::lengthy;
use crate::paging;
use crate::query::answer::Answer;
use crate::query::relay::{Ask, Ending, Relay};
use crate::query::render::{Filling, Sql};
use crate::query::route::{Need, Route};
use crate::query::statement::{Bound, Job};
use crate::query::steps::Run;
use crate::sink::Sink;
use crate::telemetry::Way;
use crate::transaction::{Block, Duties, Transaction, Wrote};

/// A query with rows still to send.
pub enum Open {
    Relayed(Box<Relay>, Duties),
    Merged(Box<Answer>),
}

impl Open {
    pub async fn resume(self, tx: &mut Transaction, sink: &mut dyn Sink, max_rows: u32) -> Result<Outcome> {
        tx.check_not_failed()?;
        match self {
            Self::Merged(answer) => Box::pin(send(tx, sink, answer, max_rows)).await,
            Self::Relayed(mut relay, duties) => {
                if duties.has::<duties::Watch>() {
                    duties::Watch::begin(tx, relay.shard).await?;
                }
                relay.resume(tx, max_rows).await?;
                let ending = relay.answer(tx, sink, Ask::default()).await?;
                end_relay(tx, sink, *relay, duties, ending, false).await
            }
        }
    }

    pub fn close(&mut self, tx: &mut Transaction) {
        match self {
            Self::Relayed(relay, _) => relay.close(tx),
            Self::Merged(answer) => answer.close(tx),
        }
    }
}

/// Runs a query of the node's own to its end, as the session's role and inside its transaction. Gives the command tag.
pub async fn run_own(tx: &mut Transaction, sink: &mut dyn Sink, bound: &Bound) -> Result<String> {
    tx.open(Block::Implicit);
    let dated = planning::plan(tx, &bound.statement, None).await?;
    let outcome = Box::pin(run(tx, sink, bound, dated, Ask::default())).await;
    tx.unpin();
    match outcome? {
        Some(Outcome::Complete(tag)) => Ok(tag),
        _ => Err(Error::internal("a statement of the node's own is no query")),
    }
}

/// `None` if the statement is not a query under the present catalog.
pub async fn run(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    bound: &Bound,
    mut dated: Dated,
    ask: Ask,
) -> Result<Option<Outcome>> {
    let mut need = Need::Any;
    loop {
        let Some(Admitted { planned, route, probe }) = admit(tx, bound, dated, None, need).await? else {
            return Ok(None);
        };
        let duties = duties::begin(tx, sink, bound, &planned).await?;
        let (shard, clocked) = match route {
            Route::Direct(shard) => (shard, None),
            Route::Clocked(shard) => (shard, Some(Box::pin(clocked(tx, bound, &planned)).await?)),
            Route::Steps => return Box::pin(in_steps(tx, sink, bound, &planned, duties, ask)).await.map(Some),
        };
        let (sent, plan) = (clocked.as_ref().unwrap_or(bound), &*planned.plan);
        let locate = |error: Error| if clocked.is_some() { error.without(b'P') } else { error };
        let is_select = matches!(&plan.action, Action::Query(query) if query.tag == Tag::Select);
        let Some(probe) = probe.filter(|_| is_select && !tx.has_snapshot()) else {
            return relay(tx, sink, shard, sent, plan, duties, ask).await.map(Some).map_err(locate);
        };
        if let Some(relay) = Box::pin(Relay::start_checked(tx, shard, sent, ask, &probe)).await.map_err(locate)? {
            return Box::pin(finish_relay(tx, sink, relay, plan, duties, ask)).await.map(Some).map_err(locate);
        }
        (dated, need) = (planning::plan(tx, &bound.statement, None).await?, Need::Certain);
    }
}

/// Has one shard run `bound` as it is. The plan and the duties are its own, or those of the query inside it.
pub async fn relay(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    shard: ShardId,
    bound: &Bound,
    plan: &Plan,
    duties: Duties,
    ask: Ask,
) -> Result<Outcome> {
    if plan.command != Command::Show {
        tx.use_rows_of(shard)?;
    }
    let relay = if plan.command == Command::Copy {
        let relay = Box::pin(Relay::start_copy(tx, shard, bound)).await?;
        ask.put_description(sink, None, &[]);
        relay
    } else if tx.block() == Block::None && may_write(tx, plan) && !(ask.simple && needs_query_message(tx, bound, plan))
    {
        let mut relay = Relay::start_committing(tx, shard, bound, ask).await?;
        relay.describes_late =
            ask.simple && plan.effects.writes && matches!(plan.command, Command::Write | Command::OtherQuery);
        relay
    } else {
        let portal = if ask.max_rows > 0 && tx.block() != Block::None { tx.portal_name() } else { String::new() };
        Relay::start(tx, shard, bound, ask, portal).await?
    };
    if plan.command == Command::Discard {
        tx.settings.changed_relations();
    }
    finish_relay(tx, sink, relay, plan, duties, ask).await
}

fn may_write(tx: &Transaction, plan: &Plan) -> bool {
    plan.effects.writes || tx.has_run_code()
}

/// Whether the client would notice if its Query message went to the shard by the extended protocol: from the order of a
/// routine's messages, from `current_query()` in a deferred trigger, from a statement's time that is not its
/// transaction's, or from the error for a parameter with no value.
fn needs_query_message(tx: &Transaction, bound: &Bound, plan: &Plan) -> bool {
    let effects = &plan.effects;
    let (sql, backslash_escapes) = (&bound.statement.sql, tx.settings.scope.backslash_escapes);
    let has_parameters = || lengthy(sql.len(), || parameters(sql, backslash_escapes).next().is_some());
    let runs_late_code =
        plan.command == Command::Routine || (effects.writes && tx.schema().planner.catalog().has_deferred_code());
    let reads_both_clocks = effects.reads_clock && effects.reads_statement_clock;
    bound.values.is_empty() && (runs_late_code || reads_both_clocks || has_parameters())
}

async fn finish_relay(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    mut relay: Relay,
    plan: &Plan,
    duties: Duties,
    ask: Ask,
) -> Result<Outcome> {
    if plan.effects.writes {
        tx.wrote(relay.shard);
    }
    tx.count(Way::Relay);
    if tx.block() == Block::None && may_write(tx, plan) {
        tx.activity.set_phase(Phase::SelfCommitting(Instant::now()));
    }
    let ending = relay.answer(tx, sink, ask).await;
    // Outside a block the shard has committed it already.
    if tx.block() == Block::None && (may_write(tx, plan) || ending.is_ok()) {
        let wrote = match relay.wrote {
            // It may have committed inside. A later transaction's proof would cover that, as the log is in order.
            Wrote::Nothing | Wrote::Unasked if plan.command == Command::Routine => Wrote::Unknown,
            Wrote::Unasked if may_write(tx, plan) => Wrote::Unknown,
            known => known,
        };
        tx.confirm(relay.shard, ending.as_ref().map(|_| wrote).map_err(Error::clone)).await?;
    }
    end_relay(tx, sink, relay, duties, ending?, ask.is_last).await
}

async fn end_relay(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    relay: Relay,
    duties: Duties,
    ending: Ending,
    is_last: bool,
) -> Result<Outcome> {
    if !matches!(ending, Ending::Suspended) {
        relay.close(tx);
    }
    duties.after_statement(tx, sink, is_last).await?;
    Ok(match ending {
        Ending::Complete(tag) => Outcome::Complete(tag),
        Ending::Suspended => Outcome::Suspended(Open::Relayed(Box::new(relay), duties)),
        Ending::Empty => Outcome::Empty,
    })
}

/// The statement with the transaction's time written into it.
async fn clocked(tx: &mut Transaction, bound: &Bound, planned: &Planned) -> Result<Bound> {
    let Action::Query(query) = &planned.plan.action else { return Ok(bound.clone()) };
    let mut types =
        bound.statement.description().map_or(bound.statement.types.clone(), |known| known.parameters.clone());
    types.resize(bound.values.len(), 0);
    let now = tx.now().await?;
    let filling = Filling {
        job: Job::new(tx, bound, planned),
        types: &types,
        now: Some(&now),
        cursor: None,
        inputs: &[],
        only: None,
    };
    Ok(Sql::of(query.clocked.as_ref().unwrap_or(&Vec::new()), filling)?.into_bound(&bound.result_formats))
}

/// Opens the result of a query that was admitted to run in steps.
pub async fn answer(tx: &mut Transaction, sink: &mut dyn Sink, bound: &Bound, planned: &Planned) -> Result<Answer> {
    let job = Job::new(tx, bound, planned);
    let wanted = bound.statement.describe(tx).await?.parameters.len();
    if wanted != bound.values.len() {
        let message =
            format!("bind message supplies {} parameters, but the statement requires {wanted}", bound.values.len());
        return Err(Error::protocol(message));
    }
    let (answer, way) = match &planned.plan.action {
        Action::Query(query) => (Run::up_to_result(tx, sink, job, query).await?.answer(tx, sink).await?, Way::Steps),
        Action::Page(page) => (paging::open(tx, sink, job, page).await?, Way::Page),
        _ => return Err(Error::internal("not a query")),
    };
    tx.count(way);
    if !planned.plan.effects.writes {
        // Every portal has its snapshot, so a slow reader need not delay a move.
        tx.unpin();
    }
    Ok(answer)
}

async fn in_steps(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    bound: &Bound,
    planned: &Planned,
    duties: Duties,
    ask: Ask,
) -> Result<Outcome> {
    // A Query message binds no values.
    if ask.simple && bound.values.is_empty() && !bound.statement.describe(tx).await?.parameters.is_empty() {
        return Err(Error::new("42P02", "there is no parameter $1"));
    }
    let answer = answer(tx, sink, bound, planned).await?;
    ask.put_description(sink, answer.fields.as_deref(), &bound.result_formats);
    let outcome = send(tx, sink, Box::new(answer), ask.max_rows).await?;
    duties.after_statement(tx, sink, ask.is_last).await?;
    Ok(outcome)
}

async fn send(tx: &mut Transaction, sink: &mut dyn Sink, mut answer: Box<Answer>, max_rows: u32) -> Result<Outcome> {
    let limit = (max_rows > 0 && answer.fields.is_some()).then_some(max_rows.into());
    let sent = answer.send(tx, sink, limit).await?;
    Ok(if answer.is_done() { Outcome::Complete(answer.tag(sent)) } else { Outcome::Suspended(Open::Merged(answer)) })
}
