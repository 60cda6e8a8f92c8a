//! Runs a query: admits it, sees to its effects on the session, and sends its rows.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Effects, Isolation, Modes, Plan, Planned, Query, Strategy, Value};
use kintsugi_shards::{Claim, ShardId};

use super::Session;
use super::dispatch::{Dated, Outcome};
use crate::execute::answer::{self, Answer, Sink};
use crate::execute::lookups;
use crate::execute::probe::Probe;
use crate::execute::relay::{Ask, Ending, Relay};
use crate::execute::render::{Filling, Sql};
use crate::execute::route::{self, Need, Route};
use crate::execute::statement::{Bound, Datum, Job};
use crate::execute::steps::Run;
use crate::paging;
use crate::telemetry::Way;
use crate::transaction::{Block, Keeping};

const UNIQUE_VIOLATION: &str = "23505";

/// A query with rows still to send.
pub enum Open {
    Relayed(Box<Relay>, Arc<Plan>),
    Merged(Box<Answer>),
}

impl Open {
    pub fn close(&mut self, tx: &mut crate::transaction::Transaction) {
        match self {
            Self::Relayed(relay, _) => relay.close(tx),
            Self::Merged(answer) => answer.close(tx),
        }
    }
}

pub struct Admitted {
    pub planned: Planned,
    pub route: Route,
    pub probe: Option<Probe>,
}

impl Session {
    pub(super) fn job<'a>(&self, bound: &'a Bound, planned: &'a Planned) -> Job<'a> {
        Job {
            bound,
            planned,
            backslash_escapes: self.tx.settings.scope.backslash_escapes,
            encoding: self.tx.settings.encoding,
        }
    }

    pub(super) async fn query(&mut self, bound: &Bound, mut dated: Dated, ask: Ask) -> Result<Outcome> {
        let mut need = Need::Any;
        loop {
            let Some(Admitted { planned, route, probe }) = self.admit(bound, dated, None, need).await? else {
                return self.plan_again(bound, ask).await;
            };
            self.before(bound, &planned).await?;
            let (shard, clocked) = match route {
                Route::Direct(shard) => (shard, None),
                Route::Clocked(shard) => (shard, Some(Box::pin(self.clocked(bound, &planned)).await?)),
                Route::Steps => return Box::pin(self.in_steps(bound, &planned, ask)).await,
            };
            let (sent, plan) = (clocked.as_ref().unwrap_or(bound), planned.plan);
            let locate = |error: Error| if clocked.is_some() { error.without(b'P') } else { error };
            let is_select = matches!(&plan.action, Action::Query(query) if query.verb == "SELECT");
            let Some(probe) = probe.filter(|_| is_select && !self.tx.has_snapshot()) else {
                return self.relay(shard, sent, plan, ask).await.map_err(locate);
            };
            let checked = Box::pin(Relay::start_checked(&mut self.tx, shard, sent, ask, &probe)).await;
            if let Some(relay) = checked.map_err(locate)? {
                return Box::pin(self.finish_relay(relay, plan, ask, false)).await.map_err(locate);
            }
            (dated, need) = (self.plan(&bound.statement, None).await?, Need::Certain);
        }
    }

    fn plan_again<'a>(&'a mut self, bound: &'a Bound, ask: Ask) -> futures::future::BoxFuture<'a, Result<Outcome>> {
        Box::pin(self.execute(bound, ask))
    }

    /// Plans and admits a query that is part of another statement.
    pub(super) async fn admit_inner(
        &mut self,
        bound: &Bound,
        strategy: Option<Strategy>,
        need: Need,
    ) -> Result<Admitted> {
        let dated = self.plan(&bound.statement, strategy).await?;
        let admitted = self.admit(bound, dated, strategy, need).await?;
        admitted.ok_or_else(|| Error::unsupported("only a query can stand here", "Run the statement by itself."))
    }

    /// Waits until the query may run, under a plan that still holds then. `None` if it is no longer a query.
    async fn admit(
        &mut self,
        bound: &Bound,
        mut dated: Dated,
        mut strategy: Option<Strategy>,
        need: Need,
    ) -> Result<Option<Admitted>> {
        // The count of rewrites before the snapshot of a transaction that was opened here to have one.
        let mut rewrites = None;
        loop {
            let (job, effects) = (self.job(bound, &dated.planned), &dated.planned.plan.effects);
            let probes = matches!(&dated.planned.plan.action,
                Action::Query(Query { direct: Some(target), .. }) if target.has_lookups());
            if probes || needs_block(effects) {
                self.tx.open(Block::Implicit);
            }
            self.tx.ensure_snapshot().await?;
            let ((route, probe), steps) = match &dated.planned.plan.action {
                Action::Query(query) => match route::admit(&mut self.tx, job, query, need).await? {
                    (Route::Steps, _) if !answer::can_merge(job, query) && strategy != Some(Strategy::EndAtHome) => {
                        strategy = Some(Strategy::EndAtHome);
                        dated = self.plan(&bound.statement, strategy).await?;
                        continue;
                    }
                    route => (route, query.steps.len()),
                },
                Action::Page(_) => {
                    self.tx.claim(&Claim::default(), &effects.tables).await?;
                    ((Route::Steps, None), 1)
                }
                _ => return Ok(None),
            };
            if self.tx.schema().generation != dated.generation {
                dated = self.plan(&bound.statement, strategy).await?;
                continue;
            }
            if route == Route::Steps && self.tx.block() == Block::None {
                self.tx.open(Block::Implicit);
                // Later steps bind later, so only one snapshot for the transaction makes them all agree.
                if steps > 1 && !effects.writes && self.tx.isolation() != Isolation::Serializable {
                    rewrites = Some(self.tx.node().rewrites.load(Ordering::SeqCst));
                    self.tx.set_modes(Modes { isolation: Some(Isolation::RepeatableRead), ..Modes::default() }).await?;
                }
                continue;
            }
            if let Some(before) = rewrites.take() {
                // That snapshot came before the table locks, and would see a table rewritten between them as empty.
                Box::pin(bound.statement.lock_tables(&mut self.tx)).await?;
                if self.tx.node().rewrites.load(Ordering::SeqCst) != before {
                    Box::pin(self.tx.rollback()).await;
                    continue;
                }
            }
            if bound.statement.is_outdated(self.tx.settings.context) {
                Box::pin(bound.statement.describe(&mut self.tx)).await?;
            }
            return Ok(Some(Admitted { planned: dated.planned, route, probe }));
        }
    }

    /// What the home shard needs before a statement with these effects.
    pub(super) async fn before(&mut self, bound: &Bound, planned: &Planned) -> Result<()> {
        let effects = &planned.plan.effects;
        if sets_config(effects) {
            self.may_have_set = setting_names(self.job(bound, planned));
        }
        // A custom setting whose name is computed cannot be found, and must not reach another client.
        if effects.keeps_backend || effects.any_setting {
            self.tx.keep_home(Keeping::Always);
        }
        if effects.reads_currval || needs_block(effects) {
            Box::pin(self.prepare_home(effects)).await?;
        }
        Ok(())
    }

    async fn prepare_home(&mut self, effects: &Effects) -> Result<()> {
        if effects.reads_currval || effects.any_sequence || !effects.sequences.is_empty() {
            self.tx.own_sequence_state().await?;
            self.tx.may_draw(&effects.sequences, effects.any_sequence);
        }
        if sets_config(effects) {
            self.tx.before_setting().await?;
        }
        for view in &effects.cluster_views {
            self.fill_view(view).await?;
        }
        self.watch(effects.watched, self.tx.topology().home).await
    }

    pub(super) async fn watch(&mut self, watched: bool, shard: ShardId) -> Result<()> {
        if watched {
            self.tx.ran_opaque_code();
            self.tx.backend(shard).await?.batch("SELECT kintsugi.watch()").await?;
        }
        Ok(())
    }

    pub(super) async fn check_watch(&mut self, watched: bool, shard: ShardId) -> Result<()> {
        if watched {
            self.tx
                .backend(shard)
                .await?
                .batch("SELECT kintsugi.check_watch()")
                .await
                .map_err(|error| error.without(b'W'))?;
        }
        Ok(())
    }

    /// What must hold or happen before such a statement counts as done.
    pub(super) async fn after(&mut self, effects: &Effects, is_last: bool) -> Result<()> {
        self.check_watch(effects.watched, self.tx.topology().home).await?;
        self.keep_lookups(effects).await?;
        if sets_config(effects) {
            self.tx.after_set_config(&self.may_have_set, effects.any_setting || effects.watched).await?;
            self.tx.distrust_settings();
        }
        if effects.watched {
            // It may have made temporary tables, which keep the backend.
            self.tx.settings.changed_relations();
            self.tx.refresh_scope().await?;
        }
        if effects.admin {
            self.carry_out_requests(is_last).await?;
        }
        Ok(())
    }

    pub(super) async fn keep_lookups(&mut self, effects: &Effects) -> Result<()> {
        if !effects.changes_lookups {
            return Ok(());
        }
        match Box::pin(lookups::keep(&mut self.tx)).await {
            Err(error) if effects.skips_any_conflict && error.code() == UNIQUE_VIOLATION => {
                let hint = "Leave such rows out with WHERE NOT EXISTS, or use MERGE.";
                let refusal =
                    Error::unsupported("ON CONFLICT cannot skip a row whose value a lookup has already", hint);
                Err(refusal.with_detail(error.field(b'D').unwrap_or(error.message())))
            }
            kept => kept,
        }
    }

    pub(super) async fn relay(&mut self, shard: ShardId, bound: &Bound, plan: Arc<Plan>, ask: Ask) -> Result<Outcome> {
        let is_bare = self.tx.block() == Block::None;
        if !bound.statement.starts_with("show") {
            self.tx.use_rows_of(shard)?;
        }
        let portal = if ask.max_rows > 0 && !is_bare { self.tx.portal_name() } else { String::new() };
        let relay = Relay::start(&mut self.tx, shard, bound, ask, portal).await?;
        if bound.statement.starts_with("copy") {
            ask.put_description(&mut self.client, None, &[]);
        } else if bound.statement.starts_with("discard") {
            self.tx.settings.changed_relations();
        }
        self.finish_relay(relay, plan, ask, is_bare).await
    }

    async fn finish_relay(&mut self, mut relay: Relay, plan: Arc<Plan>, ask: Ask, is_bare: bool) -> Result<Outcome> {
        let shard = relay.shard;
        if plan.effects.writes {
            self.tx.wrote(shard);
        }
        self.count(Way::Relay);
        let mut ending = relay.answer(&mut self.tx, &mut self.client, ask).await;
        if is_bare && (plan.effects.writes || ending.is_ok()) {
            ending = self.tx.confirm(shard, ending).await;
        }
        self.end_relay(relay, plan, ending?, ask.is_last).await
    }

    async fn end_relay(&mut self, relay: Relay, plan: Arc<Plan>, ending: Ending, is_last: bool) -> Result<Outcome> {
        if !matches!(ending, Ending::Suspended) {
            relay.close(&mut self.tx);
        }
        if needs_block(&plan.effects) {
            Box::pin(self.after(&plan.effects, is_last)).await?;
        }
        Ok(match ending {
            Ending::Complete(tag) => {
                relay.close(&mut self.tx);
                Outcome::Complete(tag)
            }
            Ending::Suspended => Outcome::Suspended(Open::Relayed(Box::new(relay), plan)),
            Ending::Empty => Outcome::Empty,
        })
    }

    /// The statement with the transaction's time written into it.
    async fn clocked(&mut self, bound: &Bound, planned: &Planned) -> Result<Bound> {
        let Action::Query(query) = &planned.plan.action else { return Ok(bound.clone()) };
        let mut types =
            bound.statement.description().map_or(bound.statement.types.clone(), |known| known.parameters.clone());
        types.resize(bound.values.len(), 0);
        let now = self.tx.now().await?;
        let filling =
            Filling { job: self.job(bound, planned), types: &types, now: Some(&now), inputs: &[], only: None };
        Ok(Sql::of(query.clocked.as_ref().unwrap_or(&Vec::new()), filling)?.into_bound(&bound.result_formats))
    }

    /// Opens the result of a query that was admitted to run in steps.
    pub(super) async fn answer(&mut self, bound: &Bound, planned: &Planned) -> Result<Answer> {
        let job = self.job(bound, planned);
        let wanted = bound.statement.describe(&mut self.tx).await?.parameters.len();
        if wanted != bound.values.len() {
            let message =
                format!("bind message supplies {} parameters, but the statement requires {wanted}", bound.values.len());
            return Err(Error::protocol(message));
        }
        let (tx, client) = (&mut self.tx, &mut self.client);
        let (answer, way) = match &planned.plan.action {
            Action::Query(query) => {
                (Run::up_to_result(tx, client, job, query).await?.answer(tx, client).await?, Way::Steps)
            }
            Action::Page(page) => (paging::open(tx, client, job, page).await?, Way::Page),
            _ => return Err(Error::internal("not a query")),
        };
        self.count(way);
        if !planned.plan.effects.writes {
            // Every portal has its snapshot, so a slow reader need not delay a move.
            self.tx.unpin();
        }
        Ok(answer)
    }

    async fn in_steps(&mut self, bound: &Bound, planned: &Planned, ask: Ask) -> Result<Outcome> {
        // A Query message binds no values.
        if ask.simple && bound.values.is_empty() && !bound.statement.describe(&mut self.tx).await?.parameters.is_empty()
        {
            return Err(Error::new("42P02", "there is no parameter $1"));
        }
        let answer = self.answer(bound, planned).await?;
        ask.put_description(&mut self.client, answer.fields.as_deref(), &bound.result_formats);
        let outcome = self.send(Box::new(answer), ask.max_rows).await?;
        self.after(&planned.plan.effects, ask.is_last).await?;
        Ok(outcome)
    }

    async fn send(&mut self, mut answer: Box<Answer>, max_rows: u32) -> Result<Outcome> {
        let limit = (max_rows > 0 && answer.fields.is_some()).then_some(max_rows.into());
        let sent = answer.send(&mut self.tx, &mut self.client, Sink::Client, limit).await?;
        Ok(if answer.is_done() {
            Outcome::Complete(answer.tag(sent))
        } else {
            Outcome::Suspended(Open::Merged(answer))
        })
    }

    pub(super) async fn resume(&mut self, open: Open, max_rows: u32) -> Result<Outcome> {
        self.check_not_failed()?;
        match open {
            Open::Merged(answer) => Box::pin(self.send(answer, max_rows)).await,
            Open::Relayed(mut relay, plan) => {
                self.watch(plan.effects.watched, relay.shard).await?;
                relay.resume(&mut self.tx, max_rows).await?;
                let ending = relay.answer(&mut self.tx, &mut self.client, Ask::default()).await?;
                self.end_relay(*relay, plan, ending, false).await
            }
        }
    }
}

/// Whether the node has work to do between the statement and its commit.
fn needs_block(effects: &Effects) -> bool {
    let draws = effects.any_sequence || !effects.sequences.is_empty();
    draws || sets_config(effects) || !effects.cluster_views.is_empty() || effects.admin || effects.changes_lookups
}

fn sets_config(effects: &Effects) -> bool {
    effects.watched || effects.any_setting || !effects.settings.is_empty() || !effects.setting_parameters.is_empty()
}

/// The settings that a statement may give to `set_config`. A computed name is most likely one of its values.
fn setting_names(job: Job<'_>) -> Vec<String> {
    let effects = &job.planned.plan.effects;
    let name = |value: &Value| match job.datum(value)? {
        Datum::Text(text, _) => String::from_utf8(text.to_ascii_lowercase()).ok(),
        Datum::Binary(text, _) => String::from_utf8(text.to_ascii_lowercase()).ok(),
        Datum::Null => None,
    };
    let mut names = effects.settings.clone();
    names.extend(effects.setting_parameters.iter().filter_map(|index| name(&Value::Parameter(*index))));
    if effects.any_setting || effects.watched {
        let literals = (0..job.planned.literals.len()).map(|index| Value::Literal { index, negated: false });
        let values = literals.chain((0..job.bound.values.len()).map(Value::Parameter));
        // PostgreSQL lists the others itself.
        names.extend(values.filter_map(|value| name(&value)).filter(|name| name.contains('.') && name.len() < 200));
    }
    names.retain(|name| !name.contains('\0'));
    names
}
