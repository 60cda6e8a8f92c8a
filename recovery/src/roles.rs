//! A node leads or follows, one term after another, until it stops.
//!
//! Between terms it admits no statement and uses no backend. Transactions that were open then fail, and new
//! statements wait. So whatever runs was admitted in the present term, under all the orders of its leader.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::Result;
use kintsugi_shards::Service;

use crate::leader::Leader;
use crate::peers::{self, Peer};
use crate::seat::{self, Seat};
use crate::{Cluster, history};

const REDIAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub enum Role {
    Leading(Arc<Leader>),
    Following(Arc<Peer>),
}

/// Returns `Ok` when the node has been told to stop.
pub async fn play(cluster: &Arc<Cluster>) -> Result<()> {
    while let Some(won) = cluster.stopping.run_until_cancelled(follow_until_elected(cluster)).await {
        match Leader::serve_term(cluster, won?).await {
            Err(error) if error == history::lease_lost() => tracing::warn!("this node no longer leads"),
            ended => return ended,
        }
    }
    Ok(())
}

async fn follow_until_elected(cluster: &Arc<Cluster>) -> Result<Seat> {
    let (log, node) = (&*cluster.log, &cluster.node);
    loop {
        let vacant = match seat::read(log).await? {
            Some(taken) if !seat::is_free(&taken, node) => {
                let answers = || cluster.role().is_ok();
                let silent = tokio::select! {
                    silent = seat::outwait(log, taken.clone(), answers) => silent?,
                    failed = keep_following(cluster, &taken) => return failed,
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
async fn keep_following(cluster: &Arc<Cluster>, seat: &Seat) -> Result<Seat> {
    loop {
        if let Some(address) = seat.value.address {
            peers::follow(cluster, address).await?;
        }
        tokio::time::sleep(REDIAL).await;
    }
}

/// Ends the node's part in a term when it is dropped.
pub struct Part<'a>(&'a Cluster);

impl<'a> Part<'a> {
    pub fn begin(cluster: &'a Cluster, role: Role) -> Self {
        cluster.role.write().replace(role);
        Self(cluster)
    }
}

impl Drop for Part<'_> {
    fn drop(&mut self) {
        // In this order, so that no statement uses a backend on the strength of an earlier admission.
        let traffic = self.0.traffic();
        self.0.end_mandate();
        let is_idle = traffic.is_idle();
        for shard in self.0.shards() {
            if is_idle { shard.park() } else { shard.set_service(Service::Down) }
        }
        traffic.suspend();
        self.0.role.write().take();
    }
}
