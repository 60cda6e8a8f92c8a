//! Ends deadlocks that no one shard can see, as each has only part of the cycle.
//!
//! Every node with a waiting session looks at the sessions of all nodes. They pick the same victim, and its own node
//! ends it. A schema change is the first choice, as it only has to begin again.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kintsugi_cluster::{Busy, Sessions};
use kintsugi_conf::Result;
use kintsugi_shards::{Commits, ShardId, control};
use uuid::Uuid;

use crate::activity::{Interrupt, LONG_REQUEST};
use crate::node::Node;

const PERIOD: Duration = LONG_REQUEST;
const WAITS_QUERY: &str =
    "SELECT pid, unnest(pg_blocking_pids(pid)) FROM pg_stat_activity WHERE wait_event_type = 'Lock'";

/// A node's id, and its own for the session.
type Session = (Uuid, i32);

/// A session's request, which began at that instant, waits for another session: for its lock, or for its backend or any
/// other on a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Wait {
    waiter: Session,
    since_micros: u64,
    holder: Session,
    /// `None` in the queue that a node keeps for a table.
    shard: Option<ShardId>,
    is_for_pool: bool,
    can_give_way: bool,
}

pub async fn detect(node: Arc<Node>) {
    let mut before = BTreeSet::new();
    loop {
        tokio::time::sleep(PERIOD).await;
        let now = waits(&node).await;
        // Shards are not read at one instant, so only waits that were seen twice are known to overlap.
        let lasting: Vec<Wait> = now.intersection(&before).copied().collect();
        before = now;
        let ours = victim(&lasting).or_else(|| pool_victim(&lasting)).filter(|(on, _)| *on == node.id);
        if let Some(activity) = ours.and_then(|(_, id)| node.sessions.get(&id).map(|found| found.clone())) {
            tracing::info!(session = activity.id, "ending a deadlock across shards");
            activity.interrupt(Interrupt::Deadlock).await;
            before.clear();
        }
    }
}

async fn waits(node: &Node) -> BTreeSet<Wait> {
    let mut busy = node.busy();
    if !busy.is_empty() {
        busy.extend(
            tokio::time::timeout(PERIOD * 4, node.cluster.busy_elsewhere()).await.into_iter().flatten().flatten(),
        );
    }
    let by_backend: HashMap<_, _> = busy.iter().map(|one| ((one.shard, one.pid), one)).collect();
    let shards: BTreeSet<ShardId> = busy.iter().map(|one| one.shard).collect();
    let has_node_waits = busy.iter().any(|one| one.awaits_pool.is_some() || !one.awaits_tables.is_empty());
    let may_be_stuck = busy.iter().any(|one| one.session != busy[0].session) && (shards.len() > 1 || has_node_waits);
    let ask = |shard: ShardId| async move { (shard, tokio::time::timeout(PERIOD * 4, blocked(node, shard)).await) };
    let wait = |waiter: &Busy, holder: &Busy, is_for_pool| Wait {
        waiter: waiter.session,
        since_micros: waiter.since_micros,
        holder: holder.session,
        shard: Some(holder.shard),
        is_for_pool,
        can_give_way: waiter.can_give_way,
    };
    let mut waits = BTreeSet::new();
    for (shard, answer) in join_all(shards.into_iter().filter(|_| may_be_stuck).map(ask)).await {
        for (waiter, holder) in answer.into_iter().flatten().flatten() {
            let both = by_backend.get(&(shard, waiter)).zip(by_backend.get(&(shard, holder)));
            waits.extend(both.map(|(waiter, holder)| wait(waiter, holder, false)));
        }
    }
    for waiter in busy.iter().filter(|one| one.awaits_pool.is_some()) {
        let holders = busy.iter().filter(|holder| Some(holder.shard) == waiter.awaits_pool);
        waits.extend(holders.map(|holder| wait(waiter, holder, true)));
    }
    for waiter in busy.iter().filter(|one| !one.awaits_tables.is_empty()) {
        let keeps = |holder: &&Busy| waiter.awaits_tables.iter().any(|table| holder.keeps_tables.contains(table));
        let holders = busy.iter().filter(|holder| holder.session != waiter.session).filter(keeps);
        waits.extend(holders.map(|holder| Wait { shard: None, ..wait(waiter, holder, false) }));
    }
    waits
}

async fn blocked(node: &Node, shard: ShardId) -> Result<Vec<(i32, i32)>> {
    let client = node.cluster.shard(shard)?.control(Commits::Local).await?;
    let rows = client.query(WAITS_QUERY, &[]).await.map_err(control::error)?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

/// The latest waiter of a cycle of locks. One within a shard is left to that shard, unless a waiter can give way.
fn victim(waits: &[Wait]) -> Option<Session> {
    let waits = Vec::from_iter(waits.iter().filter(|wait| !wait.is_for_pool).copied());
    let mut by_waiter: BTreeMap<Session, Vec<&Wait>> = BTreeMap::new();
    waits.iter().for_each(|wait| by_waiter.entry(wait.waiter).or_default().push(wait));
    let closes_cycle = |first: &&Wait| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![(first.holder, first.can_give_way || first.shard.is_none())]);
        while let Some((session, crossed)) = open.pop() {
            if session == first.waiter {
                if crossed {
                    return true;
                }
            } else if seen.insert((session, crossed)) {
                let onward = by_waiter.get(&session).into_iter().flatten();
                open.extend(onward.map(|wait| (wait.holder, crossed || wait.shard != first.shard)));
            }
        }
        false
    };
    waits.iter().filter(closes_cycle).max_by_key(|wait| (wait.can_give_way, wait.since_micros)).map(|wait| wait.waiter)
}

/// The latest of those who wait for a pool whose every backend is with a session that cannot go on.
fn pool_victim(waits: &[Wait]) -> Option<Session> {
    let mut stuck: BTreeSet<Session> = waits.iter().map(|wait| wait.waiter).collect();
    loop {
        let (on_stuck, on_free): (Vec<&Wait>, Vec<&Wait>) = waits.iter().partition(|wait| stuck.contains(&wait.holder));
        let served: BTreeSet<Session> =
            on_free.iter().filter(|wait| wait.is_for_pool).map(|wait| wait.waiter).collect();
        let is_still = |waiter: &Session| stuck.contains(waiter) && !served.contains(waiter);
        let still: BTreeSet<Session> = on_stuck.iter().map(|wait| wait.waiter).filter(is_still).collect();
        if still == stuck {
            let candidates = on_stuck.into_iter().filter(|wait| wait.is_for_pool && stuck.contains(&wait.waiter));
            return candidates.max_by_key(|wait| (wait.can_give_way, wait.since_micros)).map(|wait| wait.waiter);
        }
        stuck = still;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session(id: i32) -> Session {
        (Uuid::nil(), id)
    }

    fn wait(waiter: i32, holder: i32, shard: u16) -> Wait {
        let (since_micros, shard) = (waiter as u64, Some(ShardId(shard)));
        Wait {
            waiter: session(waiter),
            since_micros,
            holder: session(holder),
            shard,
            is_for_pool: false,
            can_give_way: false,
        }
    }

    #[test]
    fn only_a_cycle_across_shards_has_a_victim() {
        assert_eq!(victim(&[wait(1, 2, 1), wait(2, 3, 2)]), None);
        assert_eq!(victim(&[wait(1, 2, 1), wait(2, 1, 1)]), None);
        assert_eq!(victim(&[wait(1, 2, 1), wait(2, 3, 1), wait(3, 1, 2), wait(9, 1, 1)]), Some(session(3)));
    }

    #[test]
    fn no_shard_sees_a_cycle_through_a_queue_of_the_nodes() {
        let queued = |waiter, holder| Wait { shard: None, ..wait(waiter, holder, 1) };
        assert_eq!([queued(2, 1), wait(2, 1, 1)].map(|other| victim(&[queued(1, 2), other])), [Some(session(2)); 2]);
    }

    #[test]
    fn a_schema_change_is_the_victim_of_any_cycle() {
        let change = Wait { can_give_way: true, ..wait(1, 2, 1) };
        assert_eq!([1, 2].map(|shard| victim(&[change, wait(2, 1, shard)])), [Some(session(1)); 2]);
    }

    #[test]
    fn a_pool_is_stuck_only_if_all_that_have_its_backends_are() {
        let pool = |waiter, holder| Wait { is_for_pool: true, ..wait(waiter, holder, 2) };
        assert_eq!(pool_victim(&[pool(1, 2), pool(1, 3), wait(2, 1, 1)]), None);
        assert_eq!(pool_victim(&[pool(1, 2), pool(1, 3), wait(2, 1, 1), wait(3, 2, 2)]), Some(session(1)));
    }
}
