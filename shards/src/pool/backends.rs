//! One role's connections to a shard: making them, and judging whether one may be lent again.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use deadpool::managed::{Manager, Metrics, Object, RecycleError, RecycleResult};
use kintsugi_conf::{Error, Result};

use super::room::Seat;
use super::{Pools, Shared};
use crate::backend::Backend;
use crate::login::Keyring;

pub struct Backends {
    pub(super) pools: std::sync::Weak<Pools>,
    pub(super) shared: Arc<Shared>,
    pub(super) role: Arc<str>,
    pub(super) keyring: Arc<Keyring>,
}

impl Backends {
    pub(super) async fn connect(&self) -> Result<Backend> {
        let fixed = [
            ("synchronous_commit", "on"),
            ("client_encoding", "UTF8"),
            ("idle_session_timeout", "0"),
            ("kintsugi.is_client", "on"),
        ];
        let pools = self.pools.upgrade().ok_or_else(|| Error::internal("the shard is gone"))?;
        let turn = pools.make_room().await?;
        let keys = self.keyring.get(&*self.role).map(|keys| keys.clone());
        let backend = Backend::connect_with(&self.shared.endpoint(), &self.role, keys, &fixed).await?;
        drop(turn);
        pools.handles.retain(|_, handle| handle.strong_count() > 0);
        pools.handles.insert(backend.handle().pid, Arc::downgrade(backend.handle()));
        pools.neighbours.approve(backend.handle().pid).await?;
        Ok(backend)
    }
}

/// A backend and the work of connecting are boxed, or every statement would copy their bytes several times over.
impl Manager for Backends {
    type Type = Box<Backend>;
    type Error = Error;

    async fn create(&self) -> Result<Self::Type> {
        Box::pin(self.connect()).await.map(Box::new)
    }

    async fn recycle(&self, backend: &mut Self::Type, metrics: &Metrics) -> RecycleResult<Error> {
        let is_current = metrics.created > *self.shared.renewed.lock() && self.shared.is_current(metrics);
        if is_current && backend.is_quiet() { Ok(()) } else { Err(RecycleError::message("closed")) }
    }
}

/// A client's backend. It returns to its pool only if it is idle and whole; else it is closed.
pub struct Borrowed {
    object: Option<Object<Backends>>,
    /// Given up last, so that its next holder finds the backend in the pool.
    _seat: Seat,
}

impl Borrowed {
    pub(super) fn new(object: Object<Backends>, seat: Seat) -> Self {
        Self { object: Some(object), _seat: seat }
    }
}

impl Deref for Borrowed {
    type Target = Backend;

    fn deref(&self) -> &Backend {
        self.object.as_ref().expect("taken only on drop")
    }
}

impl DerefMut for Borrowed {
    fn deref_mut(&mut self) -> &mut Backend {
        self.object.as_mut().expect("taken only on drop")
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        match self.object.take() {
            Some(mut object) if object.is_reusable() => object.notifications.clear(),
            Some(object) => Object::take(object).discard(),
            None => {}
        }
    }
}
