//! A node leads or follows, one term after another, until it stops.
//!
//! It leads only after it has taken the seat, and follows whoever else has it. What either role does is not said here.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::Result;
use kintsugi_log::history;

use crate::node::Node;
use crate::peers::Links;
use crate::seat::{self, Seat};
use crate::{following, leading};

const REDIAL: Duration = Duration::from_millis(100);

/// Returns `Ok` when the node has been told to stop.
pub async fn play(node: &Arc<Node>) -> Result<()> {
    let links = Arc::new(Links::new(&node.identity.secret)?);
    while let Some(won) = node.stopping.run_until_cancelled(follow_until_elected(node, &links)).await {
        match leading::serve_term(node, links.clone(), won?).await {
            Err(error) if error == history::lease_lost() => tracing::warn!("this node no longer leads"),
            ended => return ended,
        }
    }
    Ok(())
}

async fn follow_until_elected(node: &Arc<Node>, links: &Links) -> Result<Seat> {
    let log = &*node.log;
    loop {
        let vacant = match seat::read(log).await? {
            Some(taken) if !seat::is_free(&taken, node) => {
                let answers = || node.uplink.leader().is_ok();
                let silent = tokio::select! {
                    silent = seat::outwait(log, taken.clone(), answers) => silent?,
                    failed = keep_following(node, links, &taken) => return failed,
                };
                if silent.is_none() {
                    continue;
                }
                silent
            }
            free => free,
        };
        if let Some(won) = seat::take(log, node, vacant.as_ref()).await? {
            return Ok(won);
        }
    }
}

/// Fails only for a reason that trying again cannot cure.
async fn keep_following(node: &Arc<Node>, links: &Links, seat: &Seat) -> Result<Seat> {
    loop {
        if let Some(address) = seat.value.address {
            following::follow(node, links, address).await?;
        }
        tokio::time::sleep(REDIAL).await;
    }
}
