//! Deletes decisions that nobody can ask for any more.
//!
//! A commit was prepared on every participant before it was decided. So if no shard has it prepared after its
//! decision was read, and every shard has since logged all that it did, no restart or rebuild can put it in doubt
//! again. An abort must also outlast the transaction that it forbids to commit.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use kintsugi_conf::Result;
use kintsugi_shards::{Commits, Member, Membership, ShardId, control};

use crate::failpoint;
use crate::leader::Leader;
use crate::shipping::Stream;

const PAUSE: Duration = Duration::from_secs(1);
const DECISIONS_PER_ROUND: i64 = 100_000;

/// Aborts on one decider, and when that server was seen to have them.
struct Sighting {
    at: SystemTime,
    aborts: Vec<String>,
}

pub async fn collect_decisions(leader: &Leader) {
    let mut sightings = HashMap::new();
    loop {
        tokio::time::sleep(PAUSE).await;
        if let Err(error) = collect(leader, &mut sightings).await {
            tracing::debug!(%error, "could not collect decisions");
        }
    }
}

async fn collect(leader: &Leader, sightings: &mut HashMap<ShardId, Sighting>) -> Result<()> {
    let mut candidates = Vec::new();
    for stream in streams(leader)? {
        let gids = stream.unless_ended(unneeded(leader, &stream, sightings)).await?;
        candidates.extend((!gids.is_empty()).then_some((stream, gids)));
    }
    if candidates.is_empty() {
        return Ok(());
    }
    let mut prepared = HashSet::new();
    // Listed again, as a shard that has joined since may be a participant.
    for stream in streams(leader)? {
        prepared.extend(stream.unless_ended(super::prepared(&stream.shard)).await?);
        stream.barrier().await?;
    }
    failpoint::reach("resolver-before-collect").await;
    for (stream, mut gids) in candidates {
        gids.retain(|gid| !prepared.contains(gid));
        let client = stream.shard.control(Commits::Local).await?;
        client.execute("delete from kintsugi.decisions where gid = any($1)", &[&gids]).await.map_err(control::error)?;
    }
    Ok(())
}

/// Of every shard that can take part in a transaction.
fn streams(leader: &Leader) -> Result<Vec<Stream>> {
    let topology = leader.traffic().topology();
    let stream = |member: &Member| match (member.membership, leader.owner(member.id).and_then(|owner| owner.stream())) {
        // What a drained shard has prepared matters to nobody, so one that is switched off holds nothing up.
        (Membership::Active, stream) | (Membership::Leaving, stream @ Ok(_)) => Some(stream),
        _ => None,
    };
    topology.members.iter().filter_map(stream).collect()
}

/// The decisions on one shard that neither a session nor that shard itself still needs.
async fn unneeded(leader: &Leader, stream: &Stream, sightings: &mut HashMap<ShardId, Sighting>) -> Result<Vec<String>> {
    let client = stream.shard.control(Commits::Local).await?;
    let sql = "select gid, committed, clock_timestamp() from kintsugi.decisions limit $1";
    let rows = client.query(sql, &[&DECISIONS_PER_ROUND]).await.map_err(control::error)?;
    // Asked after the rows were read, so that a session which may yet ask for one of them is known.
    let running = if rows.is_empty() { HashMap::new() } else { super::running(leader).await };
    let gids = |committed: bool| -> Vec<String> {
        let gids = rows.iter().filter(|row| row.get::<_, bool>(1) == committed).map(|row| row.get::<_, String>(0));
        gids.filter(|gid| !running.contains_key(gid)).collect()
    };
    let (mut unneeded, aborts) = (gids(true), gids(false));
    if let Some(Sighting { at, .. }) = sightings.get(&stream.shard.id) {
        let older = "select from pg_stat_activity where backend_type = 'client backend' and xact_start <= $1";
        if client.query(older, &[at]).await.map_err(control::error)?.is_empty() {
            unneeded.extend(sightings.remove(&stream.shard.id).into_iter().flat_map(|sighting| sighting.aborts));
        }
    } else if let Some(row) = rows.last().filter(|_| !aborts.is_empty()) {
        sightings.insert(stream.shard.id, Sighting { at: row.get(2), aborts });
    }
    Ok(unneeded)
}
