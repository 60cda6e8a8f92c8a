//! EXPLAIN: the route, and then what the shards make of it.

use std::time::Instant;

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Part, Planned, Target, Template};
use kintsugi_shards::ShardId;
use serde_json::json;

use super::Session;
use super::dispatch::Outcome;
use super::query::Admitted;
use crate::execute::answer::Sink;
use crate::execute::relay::Ask;
use crate::execute::render::{Filling, Sql};
use crate::execute::route::{self, Need, Route};
use crate::execute::statement::Bound;
use crate::execute::types::{TypeMap, oid};
use crate::transaction::Block;

const JSON: u32 = 114;

struct Explained {
    heading: String,
    sql: String,
    /// The first shard's plan, for a step that needs no other's rows.
    plan: Vec<String>,
}

impl Session {
    pub(super) async fn explain(
        &mut self,
        bound: &Bound,
        options: &str,
        analyze: bool,
        sql: &str,
        ask: Ask,
    ) -> Result<Outcome> {
        let mut inner = Bound::plain(sql);
        let mut outer = bound.clone();
        let plan = self.plan(&inner.statement, None).await?.planned.plan;
        if let Action::Execute { name, arguments } = &plan.action {
            inner = self.bind_arguments(name, arguments, &[]).await?;
            outer = inner.inner(&mut self.tx, &format!("EXPLAIN {options} {}", inner.statement.sql)).await?;
        } else {
            self.describe_at_home(&bound.statement).await?;
            inner = bound.inner(&mut self.tx, sql).await?;
        }
        let fields = outer.statement.describe(&mut self.tx).await?.fields.clone().unwrap_or_default();
        let format = fields.first().map_or(oid::TEXT, |field| field.type_oid);
        let is_text = format == oid::TEXT && !options.to_ascii_lowercase().contains("yaml");
        let Admitted { planned, route, probe } = self.admit_inner(&inner, None, Need::Plan).await?;
        self.before(&inner, &planned).await?;
        ask.put_description(&mut self.client, Some(&fields), &bound.result_formats);
        if let Route::Direct(shard) = route {
            let is_plain =
                matches!(&planned.plan.action, Action::Query(query) if matches!(query.direct, Some(Target::Home)));
            if is_text && !is_plain {
                let how = if probe.is_some() { " by lookup" } else { "" };
                let route = format!("Route to shard {}{how}", self.shard_names(&[shard]));
                self.client.text_row(&route);
            }
            return self.relay(shard, &outer, planned.plan, Ask { describe: false, ..ask }).await;
        }
        if !is_text && format != JSON {
            return Err(Error::unsupported("a plan across shards has no such format", "Use FORMAT TEXT or JSON."));
        }
        self.tx.open(Block::Implicit);
        let steps = self.explain_steps(&inner, &planned, if is_text && !analyze { options } else { "" }).await?;
        let mut measured = None;
        if analyze {
            let began = Instant::now();
            let mut answer = self.answer(&inner, &planned).await?;
            let rows = answer.send(&mut self.tx, &mut self.client, Sink::Discard, None).await?;
            measured = Some((rows, began.elapsed().as_secs_f64() * 1000.0));
        }
        self.after(&planned.plan.effects, false).await?;
        if is_text {
            for step in steps {
                self.client.text_row(&step.heading);
                step.sql.lines().for_each(|line| self.client.text_row(&format!("  {line}")));
                step.plan.iter().for_each(|line| self.client.text_row(&format!("    {line}")));
            }
            if let Some((rows, ms)) = measured {
                self.client.text_row(&format!("Rows: {rows}"));
                self.client.text_row(&format!("Execution Time: {ms:.3} ms"));
            }
        } else {
            let steps: Vec<_> =
                steps.iter().map(|step| json!({"Step": step.heading, "SQL": step.sql, "Plan": step.plan})).collect();
            let (rows, ms) = measured.unzip();
            let plan =
                json!([{"Plan": {"Node Type": "Steps", "Steps": steps, "Actual Rows": rows}, "Execution Time": ms}]);
            self.client.text_row(&format!("{plan:#}"));
        }
        Ok(Outcome::Complete("EXPLAIN".to_owned()))
    }

    async fn explain_steps(&mut self, bound: &Bound, planned: &Planned, options: &str) -> Result<Vec<Explained>> {
        let job = self.job(bound, planned);
        let steps: Vec<(&Template, &Target, String)> = match &planned.plan.action {
            Action::Page(page) => {
                vec![(&page.sql, &page.target, "a page from each, merged on the home shard".to_owned())]
            }
            Action::Query(query) => {
                let destination = |index: usize| {
                    let readers = (1..).zip(&query.steps).filter(|(_, step)| step.sql.contains(&Part::Input(index)));
                    let readers: Vec<String> = readers.map(|(number, _): (usize, _)| number.to_string()).collect();
                    match (index == query.result, query.merge.order.is_empty()) {
                        (true, true) => "result to the client".to_owned(),
                        (true, false) => "sorted rows merged for the client".to_owned(),
                        _ if readers.is_empty() => "no rows move".to_owned(),
                        _ => format!("rows move to step {}", readers.join(", ")),
                    }
                };
                query
                    .steps
                    .iter()
                    .enumerate()
                    .map(|(index, step)| (&step.sql, &step.target, destination(index)))
                    .collect()
            }
            _ => Vec::new(),
        };
        let types = bound.statement.describe(&mut self.tx).await?.parameters.clone();
        let filling = Filling { job, types: &types, now: None, inputs: &[], only: None };
        let mut explained = Vec::new();
        for (number, (template, target, destination)) in (1..).zip(steps) {
            let named = |part: &Part| match part {
                Part::Input(step) => Part::Text(format!("[step {}]", step + 1)),
                other => other.clone(),
            };
            let named: Template = template.iter().map(named).collect();
            let mut sql = Sql::of(&named, filling)?;
            let shards = route::shards(&self.tx, job, target);
            let place = match target {
                Target::Split(_) => "the shards of its rows' keys".to_owned(),
                _ => self.shard_names(&shards),
            };
            let mut step = Explained {
                heading: format!("Step {number} on {place}: {destination}"),
                sql: sql.text.clone(),
                plan: Vec::new(),
            };
            if let Some(shard) = shards.first().filter(|_| named == *template) {
                sql.text = format!("EXPLAIN {options} {}", sql.text);
                let types = TypeMap::of(&mut self.tx, *shard).await?;
                let backend = self.tx.backend(*shard).await?;
                sql.bind(backend, &types.from_home, "", &[]).await?;
                backend.queue_execute("", 0);
                backend.queue_sync();
                step.plan = backend.outcome().await?.rows.concat().into_iter().flatten().collect();
            }
            explained.push(step);
        }
        Ok(explained)
    }

    fn shard_names(&self, shards: &[ShardId]) -> String {
        let members = shards.iter().filter_map(|shard| self.tx.topology().member(*shard));
        members.map(|member| member.name.as_str()).collect::<Vec<_>>().join(", ")
    }
}
