//! The node's own pooled connections to a shard.

use std::sync::Arc;

use deadpool::managed::{Manager, Metrics, Object, RecycleError, RecycleResult};
use kintsugi_conf::{Error, Result};

use super::Shared;
use crate::control::{self, Commits};

pub type Control = Object<Controls>;

pub struct Controls {
    pub(super) shared: Arc<Shared>,
    pub(super) commits: Commits,
}

impl Manager for Controls {
    type Type = tokio_postgres::Client;
    type Error = Error;

    async fn create(&self) -> Result<Self::Type> {
        Box::pin(control::connect(&self.shared.endpoint(), self.commits)).await
    }

    async fn recycle(&self, client: &mut Self::Type, metrics: &Metrics) -> RecycleResult<Error> {
        if client.is_closed() || !self.shared.is_current(metrics) {
            Err(RecycleError::message("closed"))
        } else {
            Ok(())
        }
    }
}
