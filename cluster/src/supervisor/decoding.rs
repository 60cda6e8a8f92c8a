//! Breaks the one deadlock that holding commits for the log can cause, and that PostgreSQL cannot see.
//!
//! A commit keeps its locks until it is logged, and decoding takes a few locks of its own: on the catalogs, and on a
//! composite type to print its values. So a transaction that creates such a type and stores a value of it waits for
//! the decoder, and the decoder for it, and every other commit on the shard for both.
//!
//! A commit is let go early; its session notices, and waits for the log before it answers. A prepared transaction
//! keeps its locks until it is decided, which it must not be before it is logged, so it is aborted.

use std::convert::Infallible;
use std::time::Duration;

use kintsugi_conf::{Error, Result};
use kintsugi_log::shipping::{SLOT, Stream};
use kintsugi_shards::{Commits, control};

use crate::messages::Order;
use crate::resolver::{self, Lead};

const CHECK: Duration = Duration::from_millis(500);

/// The transactions that the decoder waits for, directly or not, and that are committing or prepared.
const BLOCKERS: &str = "
    with recursive waiting(pid) as (
        select pid from pg_replication_slots, pg_stat_get_activity(active_pid)
        where slot_name = $1 and pid = active_pid and wait_event_type = 'Lock'
        union select unnest(pg_blocking_pids(pid)) from waiting),
    locks as (select * from pg_locks where exists (select from waiting))
    select a.pid, a.backend_xid::text, p.gid
    from waiting join pg_stat_activity a using (pid) left join pg_prepared_xacts p on p.transaction = a.backend_xid
    where a.wait_event = 'SyncRep'
    union
    select null, p.transaction::text, p.gid
    from waiting join locks wanted using (pid)
    join locks held on held.relation = wanted.relation and held.pid is null and held.mode = 'AccessExclusiveLock'
    join locks own on own.virtualtransaction = held.virtualtransaction
    join pg_prepared_xacts p on p.transaction = own.transactionid
    where not wanted.granted";

#[derive(PartialEq, Eq)]
struct Blocker {
    /// Of the backend that waits for the log, if there still is one.
    pid: Option<i32>,
    xid: Option<String>,
    gid: Option<String>,
}

pub async fn keep_unblocked(leader: &impl Lead, stream: &Stream) -> Infallible {
    let (mut confirmed, mut suspects) = (stream.progress().confirmed, Vec::new());
    loop {
        tokio::time::sleep(CHECK).await;
        let progress = stream.progress();
        let has_moved = std::mem::replace(&mut confirmed, progress.confirmed) != progress.confirmed;
        let earlier = std::mem::take(&mut suspects);
        if has_moved || progress.appending_since.is_some() {
            continue;
        }
        let check = async {
            suspects = blockers(stream).await?;
            // Seen twice, so it is not one that the log was about to release.
            for blocker in suspects.iter().filter(|blocker| earlier.contains(blocker)) {
                remove(leader, stream, blocker).await?;
            }
            Ok::<_, Error>(())
        };
        if let Err(error) = check.await {
            tracing::debug!(shard = stream.shard.name, %error, "could not see whether decoding is blocked");
        }
    }
}

async fn blockers(stream: &Stream) -> Result<Vec<Blocker>> {
    let client = stream.shard.control(Commits::Local).await?;
    let rows = client.query(BLOCKERS, &[&SLOT]).await.map_err(control::error)?;
    Ok(rows.iter().map(|row| Blocker { pid: row.get(0), xid: row.get(1), gid: row.get(2) }).collect())
}

async fn remove(leader: &impl Lead, stream: &Stream, Blocker { pid, gid, .. }: &Blocker) -> Result<()> {
    tracing::info!(shard = stream.shard.name, ?pid, ?gid, "a commit holds a lock that decoding needs");
    if let Some(gid) = gid {
        leader.everywhere(Order::Refuse(gid.clone())).await;
    }
    if let Some(pid) = pid {
        let signal = if gid.is_some() { "select pg_terminate_backend($1)" } else { "select pg_cancel_backend($1)" };
        stream.shard.control(Commits::Local).await?.execute(signal, &[pid]).await.map_err(control::error)?;
    }
    match gid {
        Some(gid) => resolver::settle(leader, stream, gid).await,
        None => Ok(()),
    }
}

/// Whether a server has raised this over something in its WAL, and not for a passing want or on request.
pub fn has_failed(error: &Error) -> bool {
    let is_passing = ["08", "40", "53", "55", "57"].iter().any(|class| error.code().starts_with(class));
    !is_passing && error.field(b'W').is_some_and(|context| context.contains("pgoutput"))
}
