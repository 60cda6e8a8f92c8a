//! Has every node renew its backends after roles or their default settings have changed, which only new ones notice.

use async_trait::async_trait;
use kintsugi_cluster::News;

use crate::transaction::{Duty, Transaction, Turn};

#[derive(Default)]
pub struct RolesChanged;

#[async_trait]
impl Duty for RolesChanged {
    fn turn() -> Turn {
        Turn::Roles
    }

    async fn at_end(&self, tx: &mut Transaction) {
        tx.node().spread(News::RolesChanged).await;
    }
}
