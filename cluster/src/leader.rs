//! What the leader can do to all nodes during one term: give them orders, and publish a topology.
//!
//! What a lone node would do to its own traffic, the leader orders on every node. An order is done when each node has
//! carried it out or has been cut off. Nothing here touches a shard's server.

use std::sync::{Arc, OnceLock};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{NodeId, Term};
use kintsugi_log::places::Place;
use kintsugi_shards::Topology;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::leases::Auction;
use crate::mandate::Mandate;
use crate::messages::{Answer, Held, News, Order};
use crate::node::{Node, obey};
use crate::peers::Hub;
use crate::seat::Occupant;

pub struct Leader {
    pub node: Arc<Node>,
    pub term: Term,
    pub hub: Hub,
    pub auction: Auction,
    pub mandate: Mandate,
    pub ending: CancellationToken,
    publishing: tokio::sync::Mutex<()>,
    background: TaskTracker,
    failure: OnceLock<Error>,
}

impl Leader {
    pub fn new(node: Arc<Node>, seat: &Occupant) -> Self {
        let (auction, mandate, ending, publishing, background, failure) = Default::default();
        let hub = Hub::new(seat.kept_backends.clone());
        Self { node, term: seat.term, hub, auction, mandate, ending, publishing, background, failure }
    }

    /// Ends the term.
    pub fn resign(&self, why: &Error) {
        self.failure.get_or_init(|| why.clone());
        self.ending.cancel();
    }

    /// Has every node carry out an order, and returns when each has or is cut off. What the order takes is held until
    /// the result is dropped, also on nodes that join meanwhile.
    pub async fn everywhere(&self, order: Order) -> (Vec<Answer>, Held) {
        self.on_all_but(None, order).await
    }

    /// [`Leader::everywhere`], but for the node that asks.
    pub async fn on_all_but(&self, asker: Option<NodeId>, order: Order) -> (Vec<Answer>, Held) {
        let mut standing = self.hub.order(&order, asker);
        let own = async { if asker == Some(self.node.id) { None } else { Some(obey(&self.node, order).await) } };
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
        let mut next = self.node.roster.topology().successor();
        change(&mut next);
        let next = Arc::new(next);
        if let Err(error) = self.node.topologies.publish(&next, reason).await {
            self.resign(&error);
            std::future::pending().await
        }
        // Here first, so that a node which joins now is either given it or ordered to take it.
        self.node.roster.route_by(next.clone());
        self.everywhere(Order::Route(next)).await;
    }

    /// Runs `work` until the term ends.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.background.spawn(self.ending.clone().run_until_cancelled_owned(work));
    }

    /// For work that must not be dropped, and that returns by itself once the term ends.
    pub fn spawn_to_end(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.background.spawn(work);
    }

    /// Ends the term and waits for all of its work. Returns why the leader had resigned, if it had.
    pub async fn end(&self) -> Option<Error> {
        self.ending.cancel();
        self.background.close();
        self.background.wait().await;
        self.failure.get().cloned()
    }
}
