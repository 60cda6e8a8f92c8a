//! The audit's work on one shard.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::digest::Mark;
use kintsugi_log::history::{Lease, ServerId, Slot};
use kintsugi_recovery::server::{Server, inspect, silent, watermark};
use kintsugi_shards::local::Stop;

use super::finding::{Finding, Sighting};
use crate::supervisor::Supervisor;
use crate::supervisor::health::unless_silent;

/// For a local server that has started. A standby that hangs must not keep the node from starting.
const LOCAL_WAIT: Duration = Duration::from_secs(10);

pub struct Examined {
    pub supervisor: Arc<Supervisor>,
    pub finding: Finding,
    lease: Lease,
}

impl Examined {
    /// Takes the shard's lease and starts its local servers, but changes nothing on them.
    pub async fn new(supervisor: Arc<Supervisor>) -> Result<Self> {
        let Supervisor { leader, chain, shard, .. } = &*supervisor;
        let lease = chain.take_lease(leader.node.id, leader.term).await?;
        // A damaged last row is found again by whoever reads the redo.
        if let Some(error) = lease.seal().await.err().filter(|error| error.code() != sqlstate::DATA_CORRUPTED) {
            return Err(error);
        }
        let (main, spare) = futures::try_join!(sight(&supervisor, Slot::Main), sight(&supervisor, Slot::Spare))?;
        let (servers, shipped) = (main.into_iter().chain(spare).collect(), leader.node.shipped().remove(&shard.id));
        Ok(Self { finding: Finding { logged: chain.reach().await?, shipped, servers }, supervisor, lease })
    }

    /// Looks for damage within a chain that is not behind. If the shard is not intact, its rebuild will name that.
    pub async fn check_chain(&self) -> Result<()> {
        let (Supervisor { leader, shard, needs_image, .. }, end) = (&*self.supervisor, self.finding.logged.watermark);
        let Some(intact) = self.finding.intact() else { return Ok(()) };
        if let Some(error) = leader.node.archive.flaw_in_redo(shard.id, end.position).await? {
            tracing::error!(shard = shard.name, %error, "a shard's redo is damaged");
            return self.leave_gap(intact).await;
        }
        if let Some(error) = leader.node.archive.flaw_in_images(shard.id).await? {
            tracing::error!(shard = shard.name, %error, "a shard has no sound image");
            needs_image.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Makes the chain go on from the server that is intact.
    pub async fn leave_gap(&self, (id, tail): (ServerId, Option<Mark>)) -> Result<()> {
        let Supervisor { leader, shard, .. } = &*self.supervisor;
        let server = self.supervisor.server(id.slot).await?.ok_or_else(|| Error::internal("a server has no place"))?;
        let client = inspect::connect(&server.endpoint()).await?;
        if inspect::slot_position(&client).await?.is_none() {
            self.lease.check().await?;
            inspect::evict_others(&client).await?;
            inspect::replace_slot(&client).await?;
        }
        // Past all that the catalog names, so that the next image is the newest.
        let named = leader.node.archive.catalog().await.map(|catalog| catalog.furthest(shard.id)).unwrap_or_default();
        self.lease.leave_gap(named.segment + 1, id, tail).await
    }

    /// Has the shard rebuilt from the log. Its local servers go into `aside`, as they have what the log lacks.
    pub async fn give_up_servers(&self, aside: &Path) -> Result<()> {
        let end = self.lease.seal().await?;
        if end.server.is_some() {
            self.lease.extend(end, None).await?;
        }
        for (slot, suffix) in [(Slot::Main, ""), (Slot::Spare, ".standby")] {
            if let Some(Server::Local(local)) = self.supervisor.server(slot).await?.filter(is_there) {
                local.stop(Stop::Fast).await?;
                let place = aside.join(format!("{}{suffix}", self.supervisor.shard.name));
                fs::create_dir_all(aside).and_then(|()| fs::rename(local.data_directory(), &place)).map_err(
                    |error| {
                        let message = format!("could not move {} aside: {error}", local.data_directory().display());
                        Error::new(sqlstate::IO_ERROR, message).with_hint("Move it away yourself, and start again.")
                    },
                )?;
                tracing::warn!("a server that may have lost commits is kept in {}", place.display());
            }
        }
        Ok(())
    }
}

fn is_there(server: &Server) -> bool {
    server.local().is_none_or(|local| local.exists())
}

/// `None` also for a server that fails, which its supervisor will report.
async fn sight(supervisor: &Supervisor, slot: Slot) -> Result<Option<Sighting>> {
    let Some(server) = supervisor.server(slot).await?.filter(is_there) else { return Ok(None) };
    let ask = async {
        let client = inspect::connect(&server.endpoint()).await?;
        let reading = watermark::read(&client, &supervisor.leader.node.identity, supervisor.shard.id).await?;
        let (id, written) = (inspect::server_id(&client, slot).await?, inspect::wal_end(&client).await?);
        Ok(reading.map(|reading| Sighting { id, reading, written }))
    };
    let sighted = async {
        if let Some(local) = server.local() {
            let was_clean = local.was_shut_down_cleanly().await?;
            local.start().await?;
            supervisor.was_clean[slot as usize].store(was_clean, Ordering::Relaxed);
        }
        tokio::time::timeout(LOCAL_WAIT, unless_silent(&server, ask)).await.unwrap_or_else(|_| Err(silent()))
    };
    Ok(sighted.await.unwrap_or_else(|error| {
        tracing::warn!(shard = supervisor.shard.name, %error, "could not compare a server with the log");
        None
    }))
}
