//! How the leader answers what a node asks. Its own node asks in the same way as any other.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use kintsugi_conf::Result;
use kintsugi_log::history::NodeId;
use kintsugi_log::shipping::{Logged, Written};
use kintsugi_shards::ShardId;

use super::Leading;
use crate::leader::Leader;
use crate::messages::{Answer, Ask, Held, Order, leader_lost};
use crate::node::ToLeader;
use crate::resolver::{self, Lead};
use crate::views;

/// A shipper that takes longer to look for a receipt may be frozen. A barrier waits for its successor too.
const RECEIPT_PATIENCE: Duration = Duration::from_millis(250);

#[async_trait]
impl ToLeader for Leading {
    async fn ask(self: Arc<Self>, ask: Ask) -> Result<(Answer, Held)> {
        let answer = self.leader.ending.run_until_cancelled(answer(&self, self.leader.node.id, ask)).await;
        answer.unwrap_or_else(|| Err(leader_lost()))
    }
}

/// The leader's side of a call from any node, itself included.
pub async fn answer(leading: &Leading, asker: NodeId, ask: Ask) -> Result<(Answer, Held)> {
    let Leading { leader, supervision, moving, .. } = leading;
    let answer = match ask {
        Ask::Gate(entrant) => return Ok((Answer::Done, Held::new(leader.node.gate.enter(entrant).await))),
        Ask::Relay(order) => {
            let stands = order.stands();
            let (answers, held) = Box::pin(leader.on_all_but(Some(asker), order)).await;
            return Ok((Answer::Several(answers), if stands { held } else { Held::default() }));
        }
        // A follower's is answered on its link, where the backend is also remembered.
        Ask::Approve(shard, _) => supervision.serving_now(shard)?.ping().await.map(|()| Answer::Done)?,
        Ask::Mandate => Answer::Time(leader.mandate.share()),
        Ask::Lease(shard, priority) => {
            // Until then the leader's own shipping has to show that the server wrote the log.
            supervision.serving_now(shard)?;
            let (grant, lease) = leader.auction.ask(shard, asker, priority).await?;
            return Ok((Answer::Grant(grant), Held::new(lease)));
        }
        Ask::Report(shard, lease, report) => Answer::Flag(leader.auction.report(shard, lease, report)),
        Ask::Barrier(shard) => Box::pin(supervision.of(shard)?.stream()?.barrier()).await.map(|_| Answer::Done)?,
        Ask::Prove(shard, written) => {
            let stream = supervision.of(shard)?.stream()?;
            let receipt = receipt(leader, asker, shard, written).await;
            Answer::Logged(Box::pin(resolver::prove(&stream, written, receipt)).await?)
        }
        Ask::Settle(doubt) => Answer::Flag(Box::pin(resolver::conclude(&**supervision, doubt)).await),
        Ask::View(name) => {
            Answer::Text(serde_json::Value::from(Box::pin(views::rows(supervision, moving, &name)).await?).to_string())
        }
    };
    Ok((answer, Held::default()))
}

/// The node that asks has looked among its own receipts.
async fn receipt(leader: &Leader, asker: NodeId, shard: ShardId, written: Written) -> Option<Logged> {
    let shipper = leader.auction.shipper(shard).filter(|shipper| *shipper != asker && written.transaction.is_some())?;
    if shipper == leader.node.id {
        return leader.node.receipt(shard, written);
    }
    let mut ticket = leader.hub.call(shipper, Order::FindReceipt(shard, written))?;
    tokio::time::timeout(RECEIPT_PATIENCE, ticket.answer()).await.ok()?.ok()?.into_logged()
}
