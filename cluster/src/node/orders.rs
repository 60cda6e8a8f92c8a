//! What each of the leader's orders does to one node. The leader obeys them as its followers do.

use std::time::Duration;

use super::Node;
use crate::directory;
use crate::messages::{Answer, Held, Order};

/// How long a paused node waits for backends that are in use outside any transaction.
const RETURN_WAIT: Duration = Duration::from_millis(250);

/// Carries out an order on this node. Whatever it makes new statements wait for is in place after the first poll.
pub async fn obey(node: &Node, order: Order) -> (Answer, Held) {
    let traffic = &node.roster.traffic;
    let (mut answer, mut held) = (Answer::Done, Held::default());
    match order {
        Order::Route(topology) => node.roster.route_by(topology),
        Order::Mirror(_) | Order::Welcome => {}
        Order::Outlive => traffic.outlive().await,
        Order::Outlast(claim) => traffic.outlast(&claim).await,
        Order::Hold(claim) => {
            let hold = traffic.hold(claim);
            hold.drained().await;
            held = Held::new(hold);
        }
        Order::ExcludeReshaping => held = Held::new(traffic.exclude_reshaping().await),
        Order::DoesReshapingBlock => answer = Answer::Flag(traffic.is_reshaping_awaited()),
        Order::QueueFor(locks) => held = Held::new(traffic.queue_for(&locks, None)),
        Order::OutlastUsers(locks) => traffic.outlast_users(&locks, None).await,
        Order::Share(shard, theirs) => node.roster.shard(shard).iter().for_each(|shard| shard.share(theirs)),
        Order::Fence(table) => {
            let pass = traffic.pass();
            match table {
                Some(table) => pass.fence_table(table).await,
                None => pass.fence_all(),
            }
            held = Held::new(pass);
        }
        Order::Pause => {
            let (pass, shards) = (traffic.pass(), node.roster.shards());
            pass.fence_transactions().await;
            shards.iter().for_each(|shard| shard.stop_lending());
            let deadline = tokio::time::Instant::now() + RETURN_WAIT;
            while shards.iter().any(|shard| shard.borrowed() > 0) && tokio::time::Instant::now() < deadline {
                tokio::time::sleep(RETURN_WAIT / 50).await;
            }
            held = Held::new(pass);
        }
        Order::Hear(news) => {
            if let Some(sessions) = node.sessions() {
                sessions.hear(news).await;
            }
        }
        Order::Abandon(shard, pids) => {
            node.roster.shard(shard).iter().for_each(|shard| pids.iter().for_each(|pid| shard.abandon(*pid)));
        }
        Order::Refuse(gid) => node.commits.refuse(&gid),
        Order::IsUsing(shard) => {
            answer = Answer::Flag(node.roster.shard(shard).is_ok_and(|shard| shard.borrowed() > 0))
        }
        Order::FindReceipt(shard, written) => answer = node.receipt(shard, written).map_or(answer, Answer::Logged),
        Order::CountSessions(role) => answer = Answer::Sessions(node.count_sessions(&role)),
        Order::ListCommits => answer = Answer::Commits(node.commits.list()),
        Order::CanReach(place) => answer = Answer::Flag(directory::is_within_reach(&place)),
        Order::ListTransactions => {
            let mut rows = node.sessions().map(|sessions| sessions.transactions()).unwrap_or_default();
            rows.iter_mut().for_each(|row| row["node"] = node.id.0.to_string().into());
            answer = Answer::Text(serde_json::Value::from(rows).to_string());
        }
        Order::ListBusy => answer = Answer::Busy(node.sessions().map(|sessions| sessions.busy()).unwrap_or_default()),
    }
    (answer, held)
}
