//! Ends deadlocks that no one shard can see, as each has only part of the cycle.
//!
//! Every node with a waiting session looks at the sessions of all nodes. They pick the same victim, and its own node
//! ends it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kintsugi_cluster::Sessions;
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

/// A session's request, which began at that instant, waits on a shard for another session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Wait {
    waiter: Session,
    since_micros: u64,
    holder: Session,
    shard: ShardId,
}

pub async fn detect(node: Arc<Node>) {
    let mut before = BTreeSet::new();
    loop {
        tokio::time::sleep(PERIOD).await;
        let now = waits(&node).await;
        // Shards are not read at one instant, so only waits that were seen twice are known to overlap.
        let lasting: Vec<Wait> = now.intersection(&before).copied().collect();
        before = now;
        let ours = victim(&lasting).filter(|(on, _)| *on == node.id);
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
    let sessions: HashMap<_, _> =
        busy.iter().map(|one| ((one.shard, one.pid), (one.session, one.since_micros))).collect();
    let shards: BTreeSet<ShardId> = sessions.keys().map(|(shard, _)| *shard).collect();
    let spans_two = sessions.values().map(|(id, _)| id).collect::<BTreeSet<_>>().len() > 1 && shards.len() > 1;
    let ask = |shard: ShardId| async move { (shard, tokio::time::timeout(PERIOD * 4, blocked(node, shard)).await) };
    let mut waits = BTreeSet::new();
    for (shard, answer) in join_all(shards.into_iter().filter(|_| spans_two).map(ask)).await {
        for (waiter, holder) in answer.into_iter().flatten().flatten() {
            if let (Some(&(waiter, since_micros)), Some(&(holder, _))) =
                (sessions.get(&(shard, waiter)), sessions.get(&(shard, holder)))
            {
                waits.insert(Wait { waiter, since_micros, holder, shard });
            }
        }
    }
    waits
}

async fn blocked(node: &Node, shard: ShardId) -> Result<Vec<(i32, i32)>> {
    let client = node.cluster.shard(shard)?.control(Commits::Local).await?;
    let rows = client.query(WAITS_QUERY, &[]).await.map_err(control::error)?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

/// The latest waiter of a cycle that spans shards. One within a shard is left to that shard.
fn victim(waits: &[Wait]) -> Option<Session> {
    let mut by_waiter: BTreeMap<Session, Vec<&Wait>> = BTreeMap::new();
    waits.iter().for_each(|wait| by_waiter.entry(wait.waiter).or_default().push(wait));
    let closes_cycle = |first: &&Wait| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![(first.holder, false)]);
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
    waits.iter().filter(closes_cycle).max_by_key(|wait| wait.since_micros).map(|wait| wait.waiter)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cycle_across_shards_has_a_victim() {
        let session = |id| (Uuid::nil(), id);
        let wait = |waiter: i32, holder, shard| Wait {
            waiter: session(waiter),
            since_micros: waiter as u64,
            holder: session(holder),
            shard: ShardId(shard),
        };
        assert_eq!(victim(&[wait(1, 2, 1), wait(2, 3, 2)]), None);
        assert_eq!(victim(&[wait(1, 2, 1), wait(2, 1, 1)]), None);
        assert_eq!(victim(&[wait(1, 2, 1), wait(2, 3, 1), wait(3, 1, 2), wait(9, 1, 1)]), Some(session(3)));
    }
}
