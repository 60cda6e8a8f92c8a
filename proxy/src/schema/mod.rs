//! Schema changes and placement, on all shards in the client's transaction.
//!
//! The home shard goes first, so its locks put concurrent changes in one order and its errors are the client's.
//! It describes what happened, and the other shards follow that description. The checks and the logging are in
//! `shards/sql/`. The caller keeps moves away, and reloads the catalog afterwards.

mod indexes;
mod lookups;
mod password;
mod placement;
mod rows;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::SchemaChange;
use kintsugi_shards::{Backend, Outcome, ShardId};
use serde::Deserialize;

pub use self::lookups::set_lookup;
pub use self::placement::place;
use crate::sink::Sink;
use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

const DEPENDENT_OBJECTS_STILL_EXIST: &str = "2BP01";
const FOREIGN_KEY_VIOLATION: &str = "23503";

pub struct Changed {
    pub tag: String,
    /// It changed nothing but the session's temporary objects, so only the home shard ran it.
    pub temporary: bool,
    /// What it was to create exists, and it said IF NOT EXISTS.
    pub skipped: bool,
}

/// The parts of the home shard's description that the node acts on.
#[derive(Deserialize)]
struct Description {
    sql: String,
    /// Reference tables that it rewrote.
    #[serde(default)]
    copies: Vec<String>,
}

pub async fn change(tx: &mut Transaction, sink: &mut dyn Sink, change: &SchemaChange) -> Result<Changed> {
    let caller = Caller::of(tx);
    let sql = password::conceal(change)?;
    let (home, others) = home_and_others(tx);
    if change.dropped_concurrently {
        sink.note("CONCURRENTLY is ignored: the change runs in one transaction on all shards");
    }
    tx.backend(home).await?;
    tx.wrote(home);
    let mut are_started = false;
    let (outcome, json) = if change.builds_index {
        // Joining may need the home backend, which is about to be busy.
        tx.backends(&others).await?;
        begin_lead(&caller, tx.joined_one(home)?, &sql, false).await?;
        are_started = indexes::is_seen_building(tx).await?;
        if are_started {
            start_others(tx, &caller, &sql, false, None).await?;
        }
        end_lead(&caller, tx.joined_one(home)?, &sql).await?
    } else {
        lead_with_care(&caller, tx.joined_one(home)?, &sql, change).await?
    };
    outcome.notices.iter().for_each(|notice| sink.notice(notice));
    let changed = Changed { tag: outcome.tag, temporary: json == r#""temporary""#, skipped: json == r#""skipped""# };
    if !json.starts_with('{') && !are_started {
        return Ok(changed);
    }

    let description: Description = parse(&json)?;
    if !are_started {
        start_others(tx, &caller, &description.sql, change.is_code, Some(&json)).await?;
    }
    for backend in tx.joined(&others) {
        backend.outcome().await?;
    }
    for table in &description.copies {
        let clear = "SELECT kintsugi.pause_change($1), kintsugi.clear_table($1, $2)";
        caller.call_all(tx.joined(&others), clear, &[Some(table)]).await?;
        rows::copy_to_others(tx, &caller, table).await?;
    }
    caller.call_all(tx.joined(&others), "SELECT kintsugi.follow_change($1, $2)", &[Some(&json)]).await?;
    Ok(changed)
}

/// Leaves the statement running on every shard but the home shard.
async fn start_others(
    tx: &mut Transaction,
    caller: &Caller,
    sql: &str,
    is_code: bool,
    description: Option<&str>,
) -> Result<()> {
    let (_, others) = home_and_others(tx);
    join(tx, &others).await?;
    let begin = "SELECT kintsugi.begin_change($1, NULL, $2, $3)";
    caller.call_all(tx.joined(&others), begin, &[Some(boolean(is_code)), description]).await?;
    for backend in tx.joined(&others) {
        // A DO block can run SET, which must not reach the backend's next client.
        backend.settings.take_if(|_| is_code);
        backend.queue_statement(sql, &[]);
        backend.flush().await?;
    }
    Ok(())
}

/// Runs the statement on the home shard. Returns its outcome and its description.
async fn lead(caller: &Caller, home: &mut Backend, sql: &str, is_code: bool) -> Result<(Outcome, String)> {
    begin_lead(caller, home, sql, is_code).await?;
    end_lead(caller, home, sql).await
}

/// Leaves the statement queued.
async fn begin_lead(caller: &Caller, home: &mut Backend, sql: &str, is_code: bool) -> Result<()> {
    let begin = "SELECT kintsugi.begin_change($1, kintsugi.session_settings(), $2, NULL)";
    caller.call(home, begin, &[Some(boolean(is_code))]).await?;
    home.queue_statement(sql, &[]);
    Ok(())
}

async fn end_lead(caller: &Caller, home: &mut Backend, sql: &str) -> Result<(Outcome, String)> {
    let outcome = home.outcome().await.map_err(explain_guard)?;
    let described = caller.call(home, "SELECT kintsugi.lead_change($1, $2)", &[Some(sql)]).await?;
    Ok((outcome, described.value().unwrap_or_default().to_owned()))
}

/// A foreign key that spans shards fails its validation on rows that are merely elsewhere, before the checks that
/// would refuse it. Adding it again as NOT VALID tells that from a true violation.
async fn lead_with_care(
    caller: &Caller,
    home: &mut Backend,
    sql: &str,
    change: &SchemaChange,
) -> Result<(Outcome, String)> {
    let Some(unvalidated) = &change.unvalidated else { return lead(caller, home, sql, change.is_code).await };
    home.query("SAVEPOINT kintsugi_change", &[]).await?;
    let violation = match lead(caller, home, sql, false).await {
        Ok(led) => return home.query("RELEASE kintsugi_change", &[]).await.map(|_| led),
        Err(error) if error.code() == FOREIGN_KEY_VIOLATION => error,
        Err(error) => return Err(error),
    };
    home.query("ROLLBACK TO kintsugi_change", &[]).await?;
    let refusal = lead(caller, home, unvalidated, false).await.err();
    home.query("ROLLBACK TO kintsugi_change", &[]).await?;
    Err(refusal.filter(|error| error.code() == sqlstate::FEATURE_NOT_SUPPORTED).unwrap_or(violation))
}

/// PostgreSQL stops a change of a shard key on account of a hidden trigger, of which the client knows nothing.
fn explain_guard(error: Error) -> Error {
    let is_dependency = [sqlstate::FEATURE_NOT_SUPPORTED, DEPENDENT_OBJECTS_STILL_EXIST].contains(&error.code());
    if is_dependency && error.field(b'D').is_some_and(|detail| detail.contains("kintsugi_lookup_")) {
        let hint = "Call kintsugi.drop_lookup, make the change, and call kintsugi.add_lookup.";
        return Error::unsupported("cannot change the type of a column that a lookup uses", hint);
    }
    if is_dependency && error.field(b'D').is_some_and(|detail| detail.contains("kintsugi_guard_")) {
        let hint = "Make a new table with the key that you want, and fill it with INSERT ... SELECT.";
        return Error::unsupported("cannot drop a shard key or change its type", hint);
    }
    error
}

fn home_and_others(tx: &Transaction) -> (ShardId, Vec<ShardId>) {
    let home = tx.topology().home;
    (home, tx.topology().active().into_iter().filter(|shard| *shard != home).collect())
}

/// Makes `shards` writers of the transaction.
async fn join(tx: &mut Transaction, shards: &[ShardId]) -> Result<()> {
    tx.backends(shards).await?;
    shards.iter().for_each(|shard| tx.wrote(*shard));
    Ok(())
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| Error::internal(format!("cannot read a schema change: {error}")))
}

fn boolean(value: bool) -> &'static str {
    if value { "true" } else { "false" }
}
