//! A node's time as the leader, from taking the seat to leaving it.
//!
//! The leader supervises every shard, settles transactions in doubt, runs the tasks that change the topology, and keeps
//! the gate. This module starts and ends all of that in the right order, and answers the other nodes. All work of a
//! term has ended before the node takes another role.

mod answers;
mod followers;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result};
use kintsugi_log::history::{lease_lost, went_back};
use kintsugi_log::registers;
use kintsugi_recovery::schema;
use kintsugi_shards::{Commits, Membership, ShardId, Topology, control};

use crate::leader::Leader;
use crate::messages::Order;
use crate::moves::{self, InFlight};
use crate::node::Node;
use crate::peers::Links;
use crate::seat::{self, KeptBackend, Seat};
use crate::supervisor::Supervision;
use crate::{mandate, resolver, workers};

/// How long a leader that is stopping gives the other nodes' open transactions.
const HAND_OVER_WAIT: Duration = Duration::from_secs(5);
const LEAVE_WAIT: Duration = Duration::from_secs(3);
/// How long the first node waits for every shard, before it serves those that it has.
const START_PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);

pub struct Leading {
    pub leader: Arc<Leader>,
    pub supervision: Arc<Supervision>,
    links: Arc<Links>,
    moving: InFlight,
}

/// Leads until the node stops or the term fails. It must not be dropped.
pub async fn serve_term(node: &Arc<Node>, links: Arc<Links>, seat: Seat) -> Result<()> {
    let leader = Arc::new(Leader::new(node.clone(), &seat.value));
    let supervision = Arc::new(Supervision::new(leader.clone()));
    let leading = Arc::new(Leading { leader: leader.clone(), supervision, links, moving: InFlight::default() });
    let part = node.take_part(leading.clone());
    leading.spawn(|it| async move { it.leader.resign(&seat::keep(&*it.leader.node.log, seat).await) });
    if node.address.is_some() {
        leading.spawn(|it| async move {
            let Leader { mandate, node, term, .. } = &*it.leader;
            it.leader.resign(&mandate::keep(mandate, node, *term, || it.supervision.is_undisputed()).await);
        });
    }
    leading.spawn(|it| async move {
        if let Err(error) = it.begin().await {
            it.leader.resign(&error);
        }
    });
    let is_stopping = leader.ending.run_until_cancelled(node.stopping.cancelled()).await.is_some();
    let has_company = leader.hub.has_members();
    let pause = leader.everywhere(Order::Pause);
    let paused = if is_stopping && has_company { tokio::time::timeout(HAND_OVER_WAIT, pause).await.ok() } else { None };
    let kept = paused.as_ref().map(|_| leader.hub.backends_to_keep(node.roster.topology().home)).unwrap_or_default();

    let failure = leader.end().await;
    // Only now that the followers' links are closed, as it would let their statements in again.
    drop((part, paused));
    if failure.as_ref() != Some(&lease_lost()) {
        leading.leave(has_company, &kept).await;
    }
    failure.map_or(Ok(()), Err)
}

impl Leading {
    /// Runs `work` until the term ends.
    fn spawn<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) {
        self.leader.spawn(work(self.clone()));
    }

    async fn begin(self: &Arc<Self>) -> Result<()> {
        let (leader, supervision, node) = (&self.leader, &self.supervision, &self.leader.node);
        let is_first_role = !*node.has_joined.borrow();
        if is_first_role {
            Box::pin(supervision.audit()).await?;
        }
        let first = node.topologies.begin_term(&node.identity).await?;
        if first.version <= node.roster.topology().version {
            return Err(went_back());
        }
        node.roster.route_by(first);
        let topology = node.roster.topology();
        // All are known before any runs, since a decider that is not known counts as retired.
        let members = topology.members.iter().filter(|member| member.membership != Membership::Retired);
        let supervisors: Vec<_> = members.map(|member| supervision.add(member)).collect();
        supervisors.into_iter().for_each(|supervisor| supervision.start(supervisor));

        // Asked for before any client can, so that no schema change meets the strays of an interrupted move.
        let has_strays = topology.members.iter().any(|member| member.strays);
        let mut reshaping = pin!(futures::future::maybe_done(async {
            if has_strays { Some(leader.everywhere(Order::ExcludeReshaping).await) } else { None }
        }));
        let _ = futures::poll!(&mut reshaping);
        let serving = async {
            if is_first_role {
                let is_founded = self.is_founded().await?;
                let shards = topology.active().into_iter().map(|shard| self.await_shard(shard, is_founded));
                futures::future::try_join_all(shards).await?;
                if !is_founded {
                    self.found(&topology).await?;
                }
            }
            self.spawn(|it| async move { followers::accept(&it).await });
            node.resume().await;
            Ok::<_, Error>(())
        };
        futures::join!(serving, &mut reshaping).0?;
        self.spawn(|it| async move { followers::end_unclaimed(&it.supervision).await });
        self.spawn(|it| async move { moves::retire_drained(&it.supervision).await });
        self.spawn(|it| async move { resolver::collect_decisions(&*it.supervision).await });
        self.spawn(|it| async move { workers::keep_schedule(&it.leader.node).await });
        moves::delete_strays(&**supervision).await;
        drop(reshaping.take_output());
        workers::lead(supervision, &self.moving).await;
        Ok(())
    }

    /// Returns when the shard serves. With `may_skip`, also if it stays away while another serves.
    async fn await_shard(&self, shard: ShardId, may_skip: bool) -> Result<()> {
        let (supervisor, began) = (self.supervision.of(shard)?, Instant::now());
        let can_skip = || {
            let status = supervisor.status();
            let is_late = status.is_failing() || began.elapsed() >= START_PATIENCE;
            may_skip
                && is_late
                && status.is_merely_away()
                && self.supervision.all().iter().any(|one| one.shard.is_serving())
        };
        loop {
            match tokio::time::timeout(POLL, supervisor.serving()).await {
                Ok(Ok(_)) => return Ok(()),
                _ if can_skip() => break,
                Ok(Err(error)) => return Err(error),
                Err(_) => {}
            }
        }
        tracing::warn!(shard = supervisor.shard.name, "starting without a shard that does not serve yet");
        Ok(())
    }

    async fn is_founded(&self) -> Result<bool> {
        let Node { log, identity, .. } = &*self.leader.node;
        Ok(identity.external_shards.is_empty() || registers::get::<bool>(&**log, "cluster", "founded").await?.is_some())
    }

    /// In a new cluster on external servers, logs what the first one had, and gives its schema to the others.
    async fn found(&self, topology: &Topology) -> Result<()> {
        let home = self.supervision.of(topology.home)?.stream()?;
        let client = control::connect(&home.shard.endpoint(), Commits::AwaitLog).await?;
        home.ping().await?;
        schema::adopt(&client, &home.shard.endpoint()).await?;
        for shard in topology.active().into_iter().skip(1) {
            let supervisor = self.supervision.of(shard)?;
            let stream = supervisor.stream()?;
            schema::copy(&client, &home.shard.endpoint(), &stream.connect().await?).await?;
            supervisor.update_role().await;
            stream.barrier().await?;
        }
        registers::swap(&*self.leader.node.log, "cluster", "founded", None, &true).await.map(drop)
    }

    /// Frees the seat. The local servers are stopped unless another node goes on with them.
    async fn leave(&self, has_company: bool, kept_backends: &[KeptBackend]) {
        let Leader { node, term, .. } = &*self.leader;
        let hand_over = async {
            seat::leave(&*node.log, *term, kept_backends).await?;
            while has_company && seat::read(&*node.log).await?.is_some_and(|seat| seat.value.term == *term) {
                tokio::time::sleep(POLL).await;
            }
            Ok::<_, Error>(())
        };
        let supervisors = self.supervision.all();
        let stop_servers = futures::future::join_all(supervisors.iter().map(|supervisor| supervisor.stop_servers()));
        if !has_company {
            let seat = tokio::time::timeout(LEAVE_WAIT, seat::read(&*node.log)).await;
            if !matches!(seat, Ok(Ok(Some(seat))) if seat.value.term != *term) {
                stop_servers.await;
            }
            let _ = tokio::time::timeout(LEAVE_WAIT, hand_over).await;
        } else if tokio::time::timeout(LEAVE_WAIT, hand_over).await.is_err() {
            stop_servers.await;
        }
    }
}
