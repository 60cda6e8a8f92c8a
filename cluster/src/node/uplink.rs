//! A node's way to the leader of the present term, which may be the node itself. There is none between terms.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use kintsugi_conf::Result;
use parking_lot::RwLock;

use crate::messages::{Answer, Ask, Held, leader_lost};

/// One term's leader: over a link, or in this process.
#[async_trait]
pub trait ToLeader: Any + Send + Sync {
    /// Fails once the term is over. May be dropped.
    async fn ask(self: Arc<Self>, ask: Ask) -> Result<(Answer, Held)>;
}

#[derive(Default)]
pub struct Uplink(RwLock<Option<Arc<dyn ToLeader>>>);

impl Uplink {
    pub(super) fn set(&self, leader: Option<Arc<dyn ToLeader>>) {
        *self.0.write() = leader;
    }

    pub fn leader(&self) -> Result<Arc<dyn ToLeader>> {
        self.0.read().clone().ok_or_else(leader_lost)
    }

    pub async fn ask(&self, ask: Ask) -> Result<(Answer, Held)> {
        self.leader()?.ask(ask).await
    }
}
