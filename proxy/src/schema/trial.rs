//! Lets the other shards try a short schema change while the home shard makes it.
//!
//! They run the client's text under a savepoint. That stands if it is just what the home shard then asks of them, and
//! ends with the same definitions. Otherwise it is undone, and they follow as usual.
//!
//! A trial takes its locks out of the order that the home shard gives to concurrent changes. So it has a time limit, and
//! is undone if the home shard has not answered by then.

use std::pin::pin;
use std::time::Duration;

use futures::future::{self, join_all, maybe_done};
use kintsugi_conf::Result;
use kintsugi_planner::SchemaChange;
use kintsugi_shards::{Backend, Outcome, Service, ShardId};

use super::{Description, END, described, follow, home_and_others, join, lead_with_care};
use crate::transaction::Transaction;
use crate::transaction::privileged::Caller;

const LIMIT: Duration = Duration::from_millis(100);

/// A statement that fails or does nothing on the home shard must not wait for a shard that is down.
pub fn is_possible(tx: &Transaction) -> bool {
    let serves = |id: &ShardId| tx.node().cluster.shard(*id).is_ok_and(|shard| shard.service() == Service::Serving);
    let (_, others) = home_and_others(tx);
    !others.is_empty() && others.iter().all(serves)
}

/// Makes the change on all shards. `notify` gets the home shard's outcome, even if another shard then fails.
pub async fn change(
    tx: &mut Transaction,
    caller: &Caller,
    change: &SchemaChange,
    notify: impl FnOnce(&Outcome),
) -> Result<(Outcome, Description)> {
    let (home, others) = home_and_others(tx);
    let ((outcome, led), stands) = {
        let mut backends = tx.backends(&[&[home], &others[..]].concat()).await?;
        let mut leading = pin!(maybe_done(lead_with_care(caller, backends.remove(0), &change.sql, change)));
        let trying = join_all(backends.iter_mut().map(|backend| attempt(caller, backend, &change.sql)));
        let (_, tried) = future::join(tokio::time::timeout(LIMIT, leading.as_mut()), trying).await;
        let stands = matches!(leading.as_mut().output_mut(), Some(Ok((_, led))) if led.asks_only_for(&change.sql)
            && tried.iter().all(|theirs| theirs.as_ref().is_ok_and(|theirs| led.difference(theirs).is_none())));
        let ending = join_all(backends.into_iter().map(|backend| end(backend, stands)));
        let (ended, ()) = future::join(ending, leading.as_mut()).await;
        let led = leading.take_output().expect("it has been awaited")?;
        ended.into_iter().collect::<Result<()>>()?;
        (led, stands)
    };
    notify(&outcome);
    if stands {
        join(tx, &others).await?;
    } else {
        // What ended the trial may have been the client's cancel.
        tx.activity.check()?;
        follow(tx, caller, &led, None).await?;
    }
    Ok((outcome, led))
}

async fn attempt(caller: &Caller, backend: &mut Backend, sql: &str) -> Result<Description> {
    backend.queue_prelude("SAVEPOINT kintsugi_trial");
    caller.queue(backend, "SELECT kintsugi.begin_trial($1, $2)", &[Some(&LIMIT.as_millis().to_string())]);
    backend.queue_statement(sql, &[]);
    caller.queue(backend, END, &[]);
    let (begun, outcome, ended) =
        (Caller::answer(backend).await, backend.outcome().await, Caller::answer(backend).await);
    described(&begun.and(outcome).and(ended)?)
}

async fn end(backend: &mut Backend, stands: bool) -> Result<()> {
    if stands {
        backend.queue_prelude("RELEASE kintsugi_trial");
        return Ok(());
    }
    backend.batch("ROLLBACK TO kintsugi_trial; RELEASE kintsugi_trial").await.map(drop)
}
