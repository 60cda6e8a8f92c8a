//! Tells a shard's server its part in the topology: which partitions it owns, and whether it is the home shard.
//!
//! A shard that serves has been told the latest topology that changed either.

use kintsugi_conf::Result;
use kintsugi_log::shipping::Stream;
use kintsugi_shards::{Commits, Service, schema};

use super::Supervisor;

impl Supervisor {
    /// Tells a serving shard of a new topology. One that does not answer stops serving until it has been told.
    pub async fn update_role(&self) {
        let _role = self.role.lock().await;
        if self.shard.service() == Service::Serving
            && let Err(error) = self.assume_role(false).await
        {
            tracing::warn!(shard = self.shard.name, %error, "could not tell a shard its role");
            self.shard.set_service(Service::Down);
        }
    }

    pub(super) async fn assume_role(&self, restore_sequences: bool) -> Result<()> {
        let stream = self.stream()?;
        stream.unless_ended(self.tell_role(&stream, restore_sequences)).await
    }

    async fn tell_role(&self, stream: &Stream, restore_sequences: bool) -> Result<()> {
        let (topology, id) = (self.leader.node.roster.topology(), self.shard.id);
        let client = self.shard.control(Commits::Local).await?;
        stream.ping().await?;
        // First, so that no server acts on a topology that only the log knows of.
        self.claim_watermark(&client, stream, &topology).await?;
        schema::set_ownership(&client, &topology.owned_by(id)).await?;
        schema::set_sequence_role(&client, id, topology.home == id).await?;
        if restore_sequences && topology.home == id {
            schema::restore_sequences(&client).await?;
        }
        Ok(())
    }
}
