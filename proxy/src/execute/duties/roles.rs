//! Has every node renew its backends after roles or their default settings have changed, which only new ones notice.

use async_trait::async_trait;
use kintsugi_cluster::News;
use kintsugi_conf::Result;

use crate::schema::Description;
use crate::transaction::{Duty, Transaction, Turn};

/// Tells the transaction what a schema change has done.
pub async fn changed_schema(tx: &mut Transaction, description: &Description) -> Result<()> {
    if description.changes_roles {
        tx.duties().add::<RolesChanged>();
    }
    if description.is_lasting || description.is_temporary {
        tx.changed_schema(!description.is_lasting, description.touched()).await?;
    }
    Ok(())
}

#[derive(Default)]
struct RolesChanged;

#[async_trait]
impl Duty for RolesChanged {
    fn turn() -> Turn {
        Turn::Roles
    }

    async fn at_end(&self, tx: &mut Transaction) {
        tx.node().spread(News::RolesChanged).await;
    }
}
