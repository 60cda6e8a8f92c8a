//! `kintsugi status`: a node's `/v1/status`, as tables.

use std::io::Write;

use kintsugi_conf::{Error, Result, sqlstate};
use reqwest::Method;
use serde_json::Value;

use crate::http::client;

const RECENT_TASKS: usize = 5;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    remote: client::Options,
    /// Print the node's answer as it is
    #[arg(long)]
    json: bool,
}

/// Fails, after it has printed what it knows, unless every shard serves.
pub async fn run(options: Options) -> Result<()> {
    let status: Value = options.remote.client()?.json(Method::GET, "/v1/status", None).await?;
    let text = if options.json { format!("{status:#}\n") } else { render(&status) };
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ if status["ready"] == true => Ok(()),
        _ => Err(Error::new(
            sqlstate::CANNOT_CONNECT_NOW,
            status["not_ready"].as_str().unwrap_or("a shard is not serving"),
        )),
    }
}

fn render(status: &Value) -> String {
    let rows = |view: &str| Vec::from_iter(status[view].as_array().into_iter().flatten());
    let (topology, health) = (&status["topology"], if status["ready"] == true { "ready" } else { "NOT READY" });
    let mut out = format!(
        "Kintsugi {}: {health}, {} partitions, topology {}\nThis node: {} sessions",
        cell(&status["version"]),
        cell(&topology["partitions"]),
        cell(&topology["version"]),
        cell(&status["sessions"]),
    );
    if let Some(sample) = rows("samples").last() {
        let routes = sample["statements"].as_object().into_iter().flatten();
        out += &format!(", {:.0} statements/s", routes.filter_map(|(_, rate)| rate.as_f64()).fold(0.0, |a, b| a + b));
        if let Some((median, tail)) = sample["p50_seconds"].as_f64().zip(sample["p99_seconds"].as_f64()) {
            out += &format!(", median {:.2} ms, 99th percentile {:.2} ms", median * 1e3, tail * 1e3);
        }
    }
    out.push('\n');
    let (all, is_open) = (rows("tasks"), |task: &Value| task["finished_at"].is_null());
    let tasks = all.iter().enumerate().filter(|(index, task)| is_open(task) || index + RECENT_TASKS >= all.len());
    let shards = "shard=name state membership home=is_home partitions owner=node lag_bytes standby error=last_error";
    out += &table(&rows("shards"), shards);
    out += &table(&rows("nodes"), "node=id leader=is_leader pid address started=started_at");
    out += &table(&rows("moves"), "moving=what");
    out += &table(&Vec::from_iter(tasks.map(|(_, task)| *task)), "task=id kind shard state progress error");
    for (view, error) in status["missing"].as_object().into_iter().flatten() {
        out += &format!("\nCannot show {}: {}\n", printable(view), cell(&error["message"]));
    }
    out
}

/// `columns` are `heading=field`, or one word for both. One with no value in any row is left out.
fn table(rows: &[&Value], columns: &str) -> String {
    let mut lines = vec![String::new(); rows.len() + 1];
    for column in columns.split(' ') {
        let (heading, field) = column.split_once('=').unwrap_or((column, column));
        let mut cells = Vec::from_iter(rows.iter().map(|row| cell(&row[field])));
        if cells.iter().all(String::is_empty) {
            continue;
        }
        cells.insert(0, heading.to_uppercase().replace('_', " "));
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0) + 2;
        lines.iter_mut().zip(cells).for_each(|(line, cell)| *line += &format!("{cell:width$}"));
    }
    if rows.is_empty() {
        String::new()
    } else {
        lines.iter().fold("\n".into(), |all, line| all + line.trim_end() + "\n")
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null | Value::Bool(false) => String::new(),
        Value::Bool(true) => "yes".to_owned(),
        // The first group is enough to tell nodes apart.
        Value::String(text) if uuid::Uuid::try_parse(text).is_ok() => text.chars().take(8).collect(),
        Value::String(text) => printable(text),
        other => printable(&other.to_string()),
    }
}

/// An error may quote a user's name, which must not drive the terminal.
fn printable(text: &str) -> String {
    text.chars().take(500).map(|character| if character.is_control() { ' ' } else { character }).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn tables_line_up_and_carry_no_control_characters() {
        let rows = [json!({"name": "east", "error": "a\u{1b}[2J\nb", "home": true}), json!({"name": "s2"})];
        let text = table(&[&rows[0], &rows[1]], "shard=name standby home error");
        assert_eq!(text, "\nSHARD  HOME  ERROR\neast   yes   a [2J b\ns2\n");
    }
}
