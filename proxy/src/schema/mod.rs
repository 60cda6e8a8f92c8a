//! Schema changes and placement, on all shards in the client's transaction.
//!
//! The home shard goes first, so its locks put concurrent changes in one order and its errors are the client's. It
//! describes the commands that ran, with all that they evaluated pinned. The other shards run those, and must end with
//! the same definitions. To save time they may begin sooner: see [`indexes`] and [`trial`].
//! The checks and the logging are in `shards/sql/`. The caller keeps moves away.

pub mod concurrent;
mod description;
mod indexes;
mod lookups;
mod password;
mod placement;
mod rows;
mod trial;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::SchemaChange;
use kintsugi_shards::{Backend, Outcome, ShardId};
use serde::Deserialize;

pub use self::description::Description;
pub use self::lookups::set_lookup;
pub use self::placement::place;
use crate::sink::Sink;
use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

const DEPENDENT_OBJECTS_STILL_EXIST: &str = "2BP01";
const FOREIGN_KEY_VIOLATION: &str = "23503";
const BEGIN: &str = "SELECT kintsugi.begin_change($1, $2, $3)";
const END: &str = "SELECT kintsugi.end_change($1, NULL, NULL)";
const END_UNTRIGGERED: &str = "SELECT kintsugi.end_change($1, $2, kintsugi.session_settings())";

/// Runs a statement of DDL, and returns its command tag and what it did. `parameters` are the types of those that the
/// query of a CREATE TABLE AS has, which does not run here.
pub async fn change(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    change: &SchemaChange,
    parameters: &[u32],
) -> Result<(String, Description)> {
    let caller = Caller::of(tx);
    let sql = password::conceal(change)?;
    let untriggered = change.is_untriggered.then_some(&*sql);
    let (home, others) = home_and_others(tx);
    if change.concurrent_form.is_some() {
        sink.note("CONCURRENTLY is ignored: the change runs in one transaction on all shards");
    }
    join(tx, &[home]).await?;
    let mut notify = |outcome: &Outcome| outcome.notices.iter().for_each(|notice| sink.notice(notice));
    if change.may_be_tried && trial::is_possible(tx) {
        let (outcome, description) = trial::change(tx, &caller, change, notify).await?;
        return Ok((outcome.tag, description));
    }
    let mut are_started = false;
    let (outcome, description) = if change.builds_index {
        // Joining may need the home backend, which is about to be busy.
        tx.backends(&others).await?;
        caller.ask(tx.joined_one(home)?, BEGIN, &[Some(boolean(false)), None]).await?;
        tx.joined_one(home)?.queue_statement(&sql, &[]);
        are_started = indexes::is_seen_building(tx).await?;
        if are_started {
            start_others(tx, &caller, std::slice::from_ref(&sql), None).await?;
        }
        let outcome = tx.joined_one(home)?.outcome().await?;
        (outcome, described(&caller.ask(tx.joined_one(home)?, END, &[]).await?)?)
    } else if !parameters.is_empty() {
        lead(&caller, tx.joined_one(home)?, &sql, parameters, false).await?
    } else {
        lead_with_care(&caller, tx.joined_one(home)?, &sql, change).await?
    };
    notify(&outcome);
    if are_started {
        finish_others(tx, &caller, 1, &description, None).await?;
    } else {
        follow(tx, &caller, &description, untriggered).await?;
    }
    Ok((outcome.tag, description))
}

/// After code on the home shard has changed the schema or roles under a watch: has the other shards do the same.
pub async fn spread(tx: &mut Transaction) -> Result<Description> {
    let (caller, home) = (Caller::of(tx), tx.topology().home);
    join(tx, &[home]).await?;
    let description = described(&caller.ask(tx.joined_one(home)?, END, &[]).await?)?;
    follow(tx, &caller, &description, None).await.map(|()| description)
}

async fn follow(tx: &mut Transaction, caller: &Caller, led: &Description, untriggered: Option<&str>) -> Result<()> {
    if led.has_steps() {
        // A change that seemed temporary has come without it.
        tx.claim_everything().await?;
        start_others(tx, caller, &led.statements, Some(&led.first_step.to_string())).await?;
        finish_others(tx, caller, led.statements.len(), led, untriggered).await?;
    }
    Ok(())
}

/// Leaves the statements running on every shard but the home shard.
async fn start_others(tx: &mut Transaction, caller: &Caller, statements: &[String], step: Option<&str>) -> Result<()> {
    let (_, others) = home_and_others(tx);
    join(tx, &others).await?;
    for backend in tx.joined(&others) {
        caller.queue(backend, BEGIN, &[Some(boolean(true)), step]);
        statements.iter().for_each(|statement| backend.queue_statement(statement, &[]));
        backend.flush().await?;
    }
    Ok(())
}

/// `started` statements are running on them.
async fn finish_others(
    tx: &mut Transaction,
    caller: &Caller,
    started: usize,
    led: &Description,
    untriggered: Option<&str>,
) -> Result<()> {
    let (_, others) = home_and_others(tx);
    let is_end_queued = led.steps.is_null();
    if is_end_queued {
        queue_ends(tx, caller, untriggered).await?;
    }
    for backend in tx.joined(&others) {
        Caller::answer(backend).await?;
        for _ in 0..started {
            backend.outcome().await?;
        }
    }
    if !is_end_queued {
        // Their code may run SET, which must not reach the backend's next client.
        tx.joined(&others).into_iter().for_each(|backend| backend.settings = None);
        let steps = led.steps.to_string();
        caller.call_all(tx.joined(&others), "SELECT kintsugi.follow_steps($1, $2)", &[Some(&steps)]).await?;
        queue_ends(tx, caller, untriggered).await?;
    }
    for shard in &others {
        let followed = described(&Caller::answer(tx.joined_one(*shard)?).await?)?;
        led.require_same(&followed, &tx.node().cluster.shard(*shard)?.name)?;
    }
    for table in &led.copies {
        caller.call_all(tx.joined(&others), "SELECT kintsugi.clear_table($1, $2)", &[Some(table)]).await?;
        rows::copy_to_others(tx, caller, table).await?;
    }
    Ok(())
}

async fn queue_ends(tx: &mut Transaction, caller: &Caller, untriggered: Option<&str>) -> Result<()> {
    for backend in tx.joined(&home_and_others(tx).1) {
        queue_end(caller, backend, untriggered);
        backend.flush().await?;
    }
    Ok(())
}

fn queue_end(caller: &Caller, backend: &mut Backend, untriggered: Option<&str>) {
    match untriggered {
        Some(_) => caller.queue(backend, END_UNTRIGGERED, &[untriggered]),
        None => caller.queue(backend, END, &[]),
    }
}

/// Runs the statement on the home shard, in one round trip.
async fn lead(
    caller: &Caller,
    home: &mut Backend,
    sql: &str,
    parameters: &[u32],
    is_untriggered: bool,
) -> Result<(Outcome, Description)> {
    caller.queue(home, BEGIN, &[Some(boolean(false)), None]);
    home.queue_parse(sql, parameters);
    home.queue_bind("", "", &vec![None; parameters.len()]);
    home.queue_execute("", 0);
    home.queue_sync();
    queue_end(caller, home, is_untriggered.then_some(sql));
    let (begun, outcome, ended) = (Caller::answer(home).await, home.outcome().await, Caller::answer(home).await);
    begun?;
    Ok((outcome.map_err(explain_guard)?, described(&ended?)?))
}

fn described(outcome: &Outcome) -> Result<Description> {
    parse(outcome.value().unwrap_or_default())
}

/// A foreign key that spans shards fails its validation on rows that are merely elsewhere, before the checks that
/// would refuse it. Adding it again as NOT VALID tells that from a true violation.
async fn lead_with_care(
    caller: &Caller,
    home: &mut Backend,
    sql: &str,
    change: &SchemaChange,
) -> Result<(Outcome, Description)> {
    let Some(unvalidated) = &change.unvalidated else {
        return lead(caller, home, sql, &[], change.is_untriggered).await;
    };
    home.queue_prelude("SAVEPOINT kintsugi_change");
    let violation = match lead(caller, home, sql, &[], false).await {
        Ok(led) => {
            home.queue_prelude("RELEASE kintsugi_change");
            return Ok(led);
        }
        Err(error) if error.code() == FOREIGN_KEY_VIOLATION => error,
        Err(error) => return Err(error),
    };
    home.query("ROLLBACK TO kintsugi_change", &[]).await?;
    let refusal = lead(caller, home, unvalidated, &[], false).await.err();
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
