//! One node's term as leader. The leader supervises every shard, settles transactions in doubt, runs the tasks and keeps
//! the gate. What a lone node does to its own traffic, the leader orders on every node.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Commits, Member, Membership, Service, ShardId, Topology, control, schema};
use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::history::{Chain, NodeId, Term, lease_lost};
use crate::mandate::{self, Mandate};
use crate::ownership::Auction;
use crate::peers::{self, Answer, Held, Hub, News, Order};
use crate::roles::{Part, Role};
use crate::seat::{self, Bequeathed, Seat};
use crate::shipping::Stream;
use crate::supervisor::{Owner, Place};
use crate::{Cluster, archive, moves, registers, resolver, tasks};

/// How long a leader that is stopping gives the other nodes' open transactions.
const HAND_OVER_WAIT: Duration = Duration::from_secs(5);
const LEAVE_WAIT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

pub struct Leader {
    cluster: Arc<Cluster>,
    /// Of every shard that has not retired.
    owners: RwLock<BTreeMap<ShardId, Arc<Owner>>>,
    publishing: tokio::sync::Mutex<()>,
    background: TaskTracker,
    failure: OnceLock<Error>,
    pub term: Term,
    pub hub: Hub,
    pub auction: Auction,
    pub mandate: Mandate,
    pub moving: moves::InFlight,
    pub ending: CancellationToken,
}

impl Deref for Leader {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl Leader {
    /// Leads until the node stops or the term fails. It must not be dropped.
    pub async fn serve_term(cluster: &Arc<Cluster>, seat: Seat) -> Result<()> {
        let (owners, publishing, background, failure, auction, mandate, moving, ending) = Default::default();
        let (cluster, term, hub) = (cluster.clone(), seat.value.term, Hub::new(seat.value.bequest.clone()));
        let leader =
            Self { cluster, owners, publishing, background, failure, term, hub, auction, mandate, moving, ending };
        let leader = Arc::new(leader);
        let part = Part::begin(&leader, Role::Leading(leader.clone()));
        leader.spawn(|leader| async move { leader.resign(&seat::keep(&*leader.log, seat).await) });
        if leader.node.address.is_some() {
            leader.spawn(|leader| async move { leader.resign(&mandate::keep(&leader).await) });
        }
        leader.spawn(|leader| async move {
            if let Err(error) = leader.begin().await {
                leader.resign(&error);
            }
        });
        let is_stopping = leader.ending.run_until_cancelled(leader.stopping.cancelled()).await.is_some();
        let has_company = leader.hub.has_members();
        let pause = async { leader.everywhere(Order::Pause).await };
        let paused =
            if is_stopping && has_company { tokio::time::timeout(HAND_OVER_WAIT, pause).await.ok() } else { None };
        let bequest = paused.as_ref().map(|_| leader.hub.bequest(leader.traffic().topology().home)).unwrap_or_default();

        leader.ending.cancel();
        leader.background.close();
        leader.background.wait().await;
        // Only now that the followers' links are closed, as it would let their statements in again.
        drop((part, paused));
        let failure = leader.failure.get().cloned();
        if failure.as_ref() != Some(&lease_lost()) {
            leader.leave(has_company, &bequest).await;
        }
        failure.map_or(Ok(()), Err)
    }

    async fn begin(self: &Arc<Self>) -> Result<()> {
        let is_first_role = !*self.has_joined.borrow();
        self.route_by(self.topologies.begin_term(&self.node.identity).await?);
        let topology = self.traffic().topology();
        // All are known before any runs, since a decider that is not known counts as retired.
        let members = topology.members.iter().filter(|member| member.membership != Membership::Retired);
        let owners: Vec<_> = members.map(|member| self.add_owner(member)).collect();
        owners.into_iter().for_each(|owner| self.supervise(owner));

        // Asked for before any client can, so that no schema change meets the strays of an interrupted move.
        let has_strays = topology.members.iter().any(|member| member.strays);
        let mut reshaping = pin!(futures::future::maybe_done(async {
            if has_strays { Some(self.everywhere(Order::ExcludeReshaping).await) } else { None }
        }));
        let _ = futures::poll!(&mut reshaping);
        let serving = async {
            if is_first_role {
                let serving = topology.active().into_iter().map(async |shard| self.owner(shard)?.serving().await);
                futures::future::try_join_all(serving).await?;
                self.found(&topology).await?;
            }
            self.spawn(|leader| async move { peers::accept_followers(&leader).await });
            self.resume().await;
            Ok::<_, Error>(())
        };
        futures::join!(serving, &mut reshaping).0?;
        self.spawn(|leader| async move { peers::end_unclaimed(&leader).await });
        self.spawn(|leader| async move { moves::retire_drained(&leader).await });
        self.spawn(|leader| async move { resolver::collect_decisions(&*leader).await });
        self.spawn(|leader| async move { archive::schedule::keep(&leader).await });
        moves::delete_strays(&**self).await;
        drop(reshaping.take_output());
        tasks::lead(self).await;
        Ok(())
    }

    /// In a new cluster on external servers, logs what the first one had, and gives its schema to the others.
    async fn found(&self, topology: &Topology) -> Result<()> {
        let log = &*self.log;
        if self.node.identity.external_shards.is_empty()
            || registers::get::<bool>(log, "cluster", "founded").await?.is_some()
        {
            return Ok(());
        }
        let home = self.owner(topology.home)?.stream()?;
        let client = control::connect(&home.shard.endpoint(), Commits::AwaitLog).await?;
        home.ping().await?;
        schema::adopt(&client, &home.shard.endpoint()).await?;
        for shard in topology.active().into_iter().skip(1) {
            let stream = self.owner(shard)?.stream()?;
            schema::copy_schema(&client, &stream.connect().await?).await?;
            self.owner(shard)?.update_role(self).await;
            stream.barrier().await?;
        }
        registers::swap(log, "cluster", "founded", None, &true).await.map(drop)
    }

    /// Frees the seat. The local servers are stopped unless another node goes on with them.
    async fn leave(&self, has_company: bool, bequest: &[Bequeathed]) {
        let hand_over = async {
            seat::leave(&*self.log, self.term, bequest).await?;
            while has_company && seat::read(&*self.log).await?.is_some_and(|seat| seat.value.term == self.term) {
                tokio::time::sleep(POLL).await;
            }
            Ok::<_, Error>(())
        };
        let owners = self.owners();
        let stop_servers = futures::future::join_all(owners.iter().map(|owner| owner.stop_servers()));
        if !has_company {
            let seat = tokio::time::timeout(LEAVE_WAIT, seat::read(&*self.log)).await;
            if !matches!(seat, Ok(Ok(Some(seat))) if seat.value.term != self.term) {
                stop_servers.await;
            }
            let _ = tokio::time::timeout(LEAVE_WAIT, hand_over).await;
        } else if tokio::time::timeout(LEAVE_WAIT, hand_over).await.is_err() {
            stop_servers.await;
        }
    }

    /// Ends the term.
    pub fn resign(&self, why: &Error) {
        self.failure.get_or_init(|| why.clone());
        self.ending.cancel();
    }

    pub fn owner(&self, shard: ShardId) -> Result<Arc<Owner>> {
        self.owners.read().get(&shard).cloned().ok_or_else(|| crate::cluster::retired(shard))
    }

    pub fn owners(&self) -> Vec<Arc<Owner>> {
        self.owners.read().values().cloned().collect()
    }

    pub fn add_owner(&self, member: &Member) -> Arc<Owner> {
        let (shard, chain) = (self.cluster.know(member), Chain::new(self.log.clone(), member.id));
        let owner = Arc::new(Owner::new(shard, chain, self.ending.child_token()));
        self.owners.write().insert(member.id, owner.clone());
        owner
    }

    pub fn remove_owner(&self, shard: ShardId) {
        self.owners.write().remove(&shard);
    }

    pub fn supervise(self: &Arc<Self>, owner: Arc<Owner>) {
        self.background.spawn(owner.supervise(self.clone()));
    }

    /// The stream of a shard that serves.
    pub fn serving_now(&self, shard: ShardId) -> Result<Stream> {
        let owner = self.owner(shard)?;
        if owner.shard.service() != Service::Serving {
            return Err(Error::new(sqlstate::CONNECTION_FAILURE, format!("shard \"{}\" is down", owner.shard.name)));
        }
        owner.stream()
    }

    /// Has every node carry out an order, and returns when each has or is cut off. What the order takes is held until
    /// the result is dropped, also on nodes that join meanwhile.
    pub async fn everywhere(&self, order: Order) -> (Vec<Answer>, Held) {
        self.on_all_but(None, order).await
    }

    /// [`Leader::everywhere`], but for the node that asks.
    pub async fn on_all_but(&self, asker: Option<NodeId>, order: Order) -> (Vec<Answer>, Held) {
        let mut standing = self.hub.order(&order, asker);
        let own =
            async { if asker == Some(self.node.id) { None } else { Some(peers::obey(&self.cluster, order).await) } };
        let (own, mut answers) = futures::join!(own, standing.answers());
        let (answer, held) = own.unzip();
        answers.extend(answer);
        (answers, Held::new((held, standing)))
    }

    /// Fails if a node that is following would have to leave the cluster for a server at this place.
    pub async fn require_reach(&self, place: &Place) -> Result<()> {
        if self.everywhere(Order::CanReach(place.clone())).await.0.iter().all(Answer::is_yes) {
            return Ok(());
        }
        Err(Error::new(
            sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
            "a node on another host cannot reach a local server",
        )
        .with_hint("Give the URL of an external one."))
    }

    pub async fn tell_everyone(&self, news: News) {
        self.everywhere(Order::Hear(news)).await;
    }

    /// Writes the next topology, and returns when every node routes by it. If the log does not take it, the term
    /// ends and this never returns. Only the end of the term may drop it.
    pub async fn publish(&self, reason: &str, change: impl FnOnce(&mut Topology)) {
        let _alone = self.publishing.lock().await;
        let mut next = self.traffic().topology().successor();
        change(&mut next);
        let next = Arc::new(next);
        if let Err(error) = self.topologies.publish(&next, reason).await {
            self.resign(&error);
            std::future::pending().await
        }
        // Here first, so that a node which joins now is either given it or ordered to take it.
        self.route_by(next.clone());
        self.everywhere(Order::Route(next)).await;
    }

    /// Runs `work` until the term ends.
    pub fn spawn<F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) -> tokio::task::JoinHandle<Option<F::Output>>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.background.spawn(self.ending.clone().run_until_cancelled_owned(work(self.clone())))
    }
}
