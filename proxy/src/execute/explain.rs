//! EXPLAIN: the route, and then what the shards make of it.

use std::time::Instant;

use bytes::BytesMut;
use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Explain, Part, Planned, Target, Template};
use kintsugi_shards::{ShardId, wire};
use serde_json::json;

use super::admission::{Admitted, admit_inner};
use super::prepared::Prepared;
use super::{Outcome, duties, planning, queries};
use crate::query::relay::Ask;
use crate::query::render::{Filling, Sql};
use crate::query::route::{self, Need, Route};
use crate::query::statement::{Bound, Job};
use crate::sink::{DataRow, Sink, discard};
use crate::transaction::{Block, Transaction};
use crate::types::oid;

const JSON: u32 = 114;

struct Explained {
    heading: String,
    sql: String,
    /// The first shard's plan, for a step that needs no other's rows.
    plan: Vec<String>,
}

pub async fn run(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    prepared: &Prepared,
    bound: &Bound,
    explain: &Explain,
    ask: Ask,
) -> Result<Outcome> {
    let &Explain { ref options, analyze, is_yaml, statement: ref sql } = explain;
    let mut inner = Bound::plain(sql);
    let mut outer = bound.clone();
    let plan = planning::plan(tx, &inner.statement, None).await?.planned.plan;
    if let Action::Execute { name, arguments } = &plan.action {
        inner = prepared.bind(tx, name, arguments, &[]).await?;
        outer = inner.inner(tx, &format!("EXPLAIN {options} {}", inner.statement.sql)).await?;
    } else {
        planning::describe_at_home(tx, &bound.statement).await?;
        inner = bound.inner(tx, sql).await?;
    }
    let fields = outer.statement.describe(tx).await?.fields.clone().unwrap_or_default();
    let format = fields.first().map_or(oid::TEXT, |field| field.type_oid);
    let is_text = format == oid::TEXT && !is_yaml;
    let Admitted { planned, route, probe } = admit_inner(tx, &inner, None, Need::Plan).await?;
    let duties = duties::begin(tx, sink, &inner, &planned).await?;
    ask.put_description(sink, Some(&fields), &bound.result_formats);
    if let Route::Direct(shard) = route {
        let is_plain =
            matches!(&planned.plan.action, Action::Query(query) if matches!(query.direct, Some(Target::Home)));
        if is_text && !is_plain {
            let how = if probe.is_some() { " by lookup" } else { "" };
            let route = format!("Route to shard {}{how}", shard_names(tx, &[shard]));
            put_line(tx, sink, &route)?;
        }
        return queries::relay(tx, sink, shard, &outer, &planned.plan, duties, Ask { describe: false, ..ask }).await;
    }
    if !is_text && format != JSON {
        return Err(Error::unsupported("a plan across shards has no such format", "Use FORMAT TEXT or JSON."));
    }
    tx.open(Block::Implicit);
    let steps = explain_steps(tx, &inner, &planned, if is_text && !analyze { options } else { "" }).await?;
    let mut measured = None;
    if analyze {
        let began = Instant::now();
        let mut answer = queries::answer(tx, sink, &inner, &planned).await?;
        let rows = answer.send(tx, &mut discard(sink), None).await?;
        measured = Some((rows, began.elapsed().as_secs_f64() * 1000.0));
    }
    duties.after_statement(tx, sink, false).await?;
    let lines = if is_text { as_text(steps, measured) } else { vec![as_json(&steps, measured)] };
    lines.iter().try_for_each(|line| put_line(tx, sink, line))?;
    Ok(Outcome::Complete("EXPLAIN".to_owned()))
}

/// `measured` is the number of rows and the milliseconds of an EXPLAIN ANALYZE.
fn as_text(steps: Vec<Explained>, measured: Option<(u64, f64)>) -> Vec<String> {
    let mut lines = Vec::new();
    for step in steps {
        lines.push(step.heading);
        lines.extend(step.sql.lines().map(|line| format!("  {line}")));
        lines.extend(step.plan.iter().map(|line| format!("    {line}")));
    }
    if let Some((rows, ms)) = measured {
        lines.extend([format!("Rows: {rows}"), format!("Execution Time: {ms:.3} ms")]);
    }
    lines
}

fn as_json(steps: &[Explained], measured: Option<(u64, f64)>) -> String {
    let steps =
        Vec::from_iter(steps.iter().map(|step| json!({"Step": step.heading, "SQL": step.sql, "Plan": step.plan})));
    let (rows, ms) = measured.unzip();
    format!(
        "{:#}",
        json!([{"Plan": {"Node Type": "Steps", "Steps": steps, "Actual Rows": rows}, "Execution Time": ms}])
    )
}

async fn explain_steps(
    tx: &mut Transaction,
    bound: &Bound,
    planned: &Planned,
    options: &str,
) -> Result<Vec<Explained>> {
    let job = Job::new(tx, bound, planned);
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
            query.steps.iter().enumerate().map(|(index, step)| (&step.sql, &step.target, destination(index))).collect()
        }
        _ => Vec::new(),
    };
    let types = bound.statement.describe(tx).await?.parameters.clone();
    let filling = Filling { job, types: &types, now: None, cursor: None, inputs: &[], only: None };
    let mut explained = Vec::new();
    for (number, (template, target, destination)) in (1..).zip(steps) {
        let named = |part: &Part| match part {
            Part::Input(step) => Part::Text(format!("[step {}]", step + 1)),
            other => other.clone(),
        };
        let named: Template = template.iter().map(named).collect();
        let mut sql = Sql::of(&named, filling)?;
        let shards = route::shards(tx, job, target);
        let place = match target {
            Target::Split(_) => "the shards of its rows' keys".to_owned(),
            _ => shard_names(tx, &shards),
        };
        let mut step = Explained {
            heading: format!("Step {number} on {place}: {destination}"),
            sql: sql.text.clone(),
            plan: Vec::new(),
        };
        if let Some(shard) = shards.first().filter(|_| named == *template) {
            sql.text = format!("EXPLAIN {options} {}", sql.text);
            let types = tx.type_map(*shard).await?;
            let backend = tx.backend(*shard).await?;
            sql.bind(backend, &types.from_home, "", &[]).await?;
            backend.queue_execute("", 0);
            backend.queue_sync();
            step.plan = backend.outcome().await?.rows.concat().into_iter().flatten().collect();
        }
        explained.push(step);
    }
    Ok(explained)
}

fn shard_names(tx: &Transaction, shards: &[ShardId]) -> String {
    let members = shards.iter().filter_map(|shard| tx.topology().member(*shard));
    members.map(|member| member.name.as_str()).collect::<Vec<_>>().join(", ")
}

/// A row of one column.
fn put_line(tx: &Transaction, sink: &mut dyn Sink, text: &str) -> Result<()> {
    let mut values = BytesMut::new();
    wire::put_value(&mut values, Some(&tx.settings.encoding.encode_lossy(text)));
    sink.row(DataRow { count: 1, values: &values })
}
