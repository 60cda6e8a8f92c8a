//! Deletes decisions that nobody can ask for any more.
//!
//! A commit was prepared on every participant before it was decided. So if no shard has it prepared after its
//! decision was read, and every shard has since logged all that it did, no restart or rebuild can put it in doubt
//! again. An abort must also outlast the transaction that it forbids to commit.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use kintsugi_conf::Result;
use kintsugi_log::failpoint;
use kintsugi_shards::{Member, Membership, ShardId};

use super::{Lead, Ledger};

const PAUSE: Duration = Duration::from_secs(1);

/// Aborts on one decider, and when that server was seen to have them.
struct Sighting {
    at: SystemTime,
    aborts: Vec<String>,
}

pub async fn collect_decisions(leader: &impl Lead) {
    let mut sightings = HashMap::new();
    loop {
        tokio::time::sleep(PAUSE).await;
        if let Err(error) = collect(leader, &mut sightings).await {
            tracing::debug!(%error, "could not collect decisions");
        }
    }
}

async fn collect(leader: &impl Lead, sightings: &mut HashMap<ShardId, Sighting>) -> Result<()> {
    let mut candidates = Vec::new();
    for stream in streams(leader)? {
        let gids = unneeded(leader, &stream, sightings).await?;
        candidates.extend((!gids.is_empty()).then_some((stream, gids)));
    }
    if candidates.is_empty() {
        return Ok(());
    }
    let mut prepared = HashSet::new();
    // Listed again, as a shard that has joined since may be a participant.
    for stream in streams(leader)? {
        prepared.extend(stream.prepared().await?);
        stream.barrier().await?;
    }
    failpoint::reach("resolver-before-collect").await;
    for (stream, mut gids) in candidates {
        gids.retain(|gid| !prepared.contains(gid));
        stream.forget(&gids).await?;
    }
    Ok(())
}

/// Of every shard that can take part in a transaction.
fn streams<L: Lead>(leader: &L) -> Result<Vec<L::Stream>> {
    let topology = leader.topology();
    let stream = |member: &Member| match (member.membership, leader.shipping(member.id)) {
        // What a drained shard has prepared matters to nobody, so one that is switched off holds nothing up.
        (Membership::Active, stream) | (Membership::Leaving, stream @ Ok(_)) => Some(stream),
        _ => None,
    };
    topology.members.iter().filter_map(stream).collect()
}

/// The decisions on one shard that neither a session nor that shard itself still needs.
async fn unneeded(
    leader: &impl Lead,
    stream: &impl Ledger,
    sightings: &mut HashMap<ShardId, Sighting>,
) -> Result<Vec<String>> {
    let rows = stream.decisions().await?;
    // Asked after the rows were read, so that a session which may yet ask for one of them is known.
    let running = if rows.is_empty() { HashMap::new() } else { super::running(leader).await };
    let gids = |committed: bool| -> Vec<String> {
        let gids = rows.iter().filter(|row| row.1 == committed).map(|row| row.0.clone());
        gids.filter(|gid| !running.contains_key(gid)).collect()
    };
    let (mut unneeded, aborts) = (gids(true), gids(false));
    if let Some(Sighting { at, .. }) = sightings.get(&stream.shard()) {
        if !stream.has_transaction_from(*at).await? {
            unneeded.extend(sightings.remove(&stream.shard()).into_iter().flat_map(|sighting| sighting.aborts));
        }
    } else if let Some(row) = rows.last().filter(|_| !aborts.is_empty()) {
        sightings.insert(stream.shard(), Sighting { at: row.2, aborts });
    }
    Ok(unneeded)
}
