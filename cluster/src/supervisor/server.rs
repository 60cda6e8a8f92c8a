//! Gives a shard a running server that has everything in its log: the one that it had, its standby, or a new one.
//!
//! Replacing a server is always safe, as only commits that were never acknowledged are missing from the log. So one
//! is kept only if it can show that it wrote the log.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result};
use kintsugi_log::digest::Lsn;
use kintsugi_log::failpoint;
use kintsugi_log::history::{End, Lease, Position, Slot, Writer, went_back};
use kintsugi_log::places::{Place, Places};
use kintsugi_recovery::replica::{Replica, Site};
use kintsugi_recovery::server::{Server, inspect, watermark};
use kintsugi_shards::local::Stop;
use kintsugi_shards::schema;
use tokio_postgres::Client;

use super::{Memory, Phase, Standby, Supervisor};
use crate::directory;
use crate::node::Node;
use crate::resolver::{self, Lead};
use crate::tasks::{Execution, Request};

/// A local server is taken for damaged after this many failures in a row, to start or to be replayed onto.
pub const FAILURES_BEFORE_WIPE: u32 = 3;
/// How long an external server may be away before its standby takes over.
const FAILOVER_WAIT: Duration = Duration::from_secs(2);
/// The same, for a standby that has not caught up yet.
const FILL_WAIT: Duration = Duration::from_secs(60);

/// A server that is ready to be shipped from.
pub struct Provided {
    pub server: Server,
    /// It was opened before the segment was, so any later leader evicts it.
    pub sentinel: Client,
    pub writer: Writer,
    /// Where its slot stands.
    pub confirmed: Lsn,
}

impl Supervisor {
    pub(super) async fn provide_server(
        &self,
        others: &impl Lead,
        lease: &Lease,
        memory: &mut Memory,
    ) -> Result<Provided> {
        self.chain.require(self.leader.node.shipped().get(&self.shard.id).map(|reach| reach.watermark)).await?;
        let mut end = lease.seal().await?;
        let objection = match (end.server, memory.objection.take()) {
            (None, _) => "it has no server",
            (Some(_), Some(objection)) => objection,
            (Some(id), None) => match self.reopen(end, id.slot, memory).await? {
                Ok((server, sentinel, confirmed)) => {
                    return Ok(Provided { server, sentinel, writer: lease.extend(end, end.server).await?, confirmed });
                }
                Err(objection) => objection,
            },
        };
        memory.sequences_in_doubt = true;
        self.enter(Phase::Rebuilding);
        let given_up = Instant::now();
        // Held until the new segment says which server is the primary.
        let mut standby = self.standby.lock().await;
        let attendance = match end.segments {
            0 => None,
            _ => Some(self.leader.node.tasks.attend(Request::Rebuild { shard: self.shard.name.clone() }).await?),
        };
        let run = attendance.as_ref().map(Execution::run);
        let note = &|text: String| run.map_or((), |run| run.note(text));
        let rebuild = async {
            let mut replica = match standby.take() {
                Some(replica) => replica,
                None => {
                    let may_resume = memory.failed_replays != FAILURES_BEFORE_WIPE;
                    self.find_replica(lease, end.position(), may_resume, note).await?
                }
            };
            if run.is_some() {
                tracing::warn!(shard = self.shard.name, "rebuilding a shard from the log: {objection}");
                metrics::counter!("kintsugi_shard_rebuilds_total").increment(1);
                self.status.send_modify(|status| status.rebuilds += 1);
                note(format!("replaying the log, as {objection}"));
            }
            memory.failed_replays += 1;
            replica.catch_up(end.position(), note).await?;
            memory.failed_replays = 0;
            Ok(replica)
        };
        let mut replica = match &attendance {
            Some(task) => task.carry_out(rebuild).await?,
            None => rebuild.await?,
        };
        if end.server.is_some() {
            // The old server may hold a decision that it never shipped. The log must disown that server for good
            // before anyone is told that there was none.
            lease.extend(end, None).await?;
            end = lease.seal().await?;
            replica.advance(end.position()).await?;
        }
        self.route_to(replica.id.slot)?;
        // From here it answers for its own decisions, which the shards that it is about to ask may be waiting for.
        self.enter(Phase::Replayed);
        failpoint::reach("rebuild-replayed").await;
        if end.segments > 0 {
            self.outwait_readers(memory, replica.id.slot, given_up).await;
        }
        let (server, sentinel) = (replica.server.clone(), inspect::connect(&replica.server.endpoint()).await?);
        let mut committed = Vec::new();
        for gid in replica.in_doubt() {
            if resolver::decision(others, &gid).await {
                committed.push(gid);
            }
        }
        let (writer, confirmed) = replica.promote(lease, end, &committed).await?;
        (memory.failed_starts, memory.away_since) = (0, None);
        Ok(Provided { server, sentinel, writer, confirmed })
    }

    /// The shard's last server and where its slot stands, or why it cannot be used.
    async fn reopen(
        &self,
        end: End,
        slot: Slot,
        memory: &mut Memory,
    ) -> Result<Result<(Server, Client, Lsn), &'static str>> {
        let Some(server) = self.server(slot).await? else { return Ok(Err("its place is gone")) };
        if let Some(local) = server.local() {
            if !local.exists() {
                return Ok(Err("its directory is missing"));
            } else if memory.failed_starts >= FAILURES_BEFORE_WIPE {
                return Ok(Err("its server does not start"));
            }
            let was_clean = self.was_clean[slot as usize].swap(false, Ordering::Relaxed) && local.is_running()
                || !memory.has_served && local.was_shut_down_cleanly().await?;
            // It counts as started only once it has answered everything below.
            memory.failed_starts += 1;
            local.start().await?;
            memory.sequences_in_doubt = !was_clean;
        }
        let away_since = *memory.away_since.get_or_insert_with(Instant::now);
        let client = match inspect::connect(&server.endpoint()).await {
            Ok(client) => client,
            Err(error) if server.local().is_none() && away_since.elapsed() >= FAILOVER_WAIT => {
                let is_behind = matches!(self.status().standby, Standby::Filling) && away_since.elapsed() < FILL_WAIT;
                if is_behind {
                    failpoint::reach("primary-awaited-for-filling").await;
                }
                let has_standby = !is_behind && self.server(slot.other()).await?.is_some();
                return if has_standby { Ok(Err("its server is away")) } else { Err(error) };
            }
            Err(error) => {
                failpoint::reach("primary-away").await;
                return Err(error);
            }
        };
        memory.away_since = None;
        let reading = watermark::read(&client, &self.leader.node.identity, self.shard.id).await?;
        self.chain.require(reading.map(|reading| reading.watermark)).await?;
        if Some(inspect::server_id(&client, slot).await?) != end.server {
            return Ok(Err("another server is in its place"));
        }
        let spared = if memory.has_served { Vec::new() } else { self.leader.hub.inherited_on(self.shard.id) };
        inspect::evict_all_but(&client, &spared).await?;
        let Some(confirmed) = inspect::slot_position(&client).await? else {
            return Ok(Err("its replication slot is gone"));
        };
        if end.tail.map(|tail| tail.end) > Some(inspect::wal_end(&client).await?) {
            return Ok(Err("its server is an old copy"));
        }
        schema::install(&client, self.leader.node.identity.partitions, &self.leader.node.identity.token).await?;
        memory.failed_starts = 0;
        self.route_to(slot)?;
        Ok(Ok((server, client, confirmed)))
    }

    /// The standby if there is one that works, and else a replica in the last primary's place.
    async fn find_replica(
        &self,
        lease: &Lease,
        end: Position,
        may_resume: bool,
        note: &(dyn Fn(String) + Sync),
    ) -> Result<Replica> {
        let Node { archive, budget, identity, .. } = &*self.leader.node;
        let primaries = self.chain.servers().await?;
        let last = primaries.last().map_or(Slot::Main, |server| server.slot);
        let mut failure = Error::internal("the shard has no place for a server");
        for slot in [last.other(), last] {
            if let Some(server) = self.server(slot).await? {
                let (shard, primaries) = (self.shard.id, &primaries);
                let site =
                    Site { archive, budget, identity, shard, lease, server, slot, primaries, end, may_resume, note };
                match site.open(&self.chain).await {
                    Ok(replica) => return Ok(replica),
                    Err(error) if error == went_back() => return Err(error),
                    Err(error) => failure = error,
                }
            }
        }
        Err(failure)
    }

    /// The server in one of the shard's places. A local one that this node cannot take up where it is gets a place
    /// in this node's directory.
    pub(super) async fn server(&self, slot: Slot) -> Result<Option<Server>> {
        let (node, name) = (&*self.leader.node, &self.shard.name);
        let configured = node.settings.external_shards.iter().find(|(known, _)| known == name && slot == Slot::Main);
        let first_url = node.identity.external_shards.get(usize::from(self.shard.id.0) - 1).map(|(_, url)| url);
        let can_take_up = |place: &Place| match (place, Server::at(place, name, slot)) {
            (Place::Local { directory, .. }, Ok(Server::Local(server))) => {
                *directory != node.directory && directory::is_within_reach(place) && server.exists()
            }
            _ => true,
        };
        let settle = |places: &mut Places| {
            let place = places.get(slot);
            if let Some((_, url)) = configured {
                *place = Some(Place::External { url: url.0.clone() });
            } else if place.is_none() && slot == Slot::Main {
                *place = Some(node.place(first_url.cloned()));
            } else if place.as_ref().is_some_and(|place| !can_take_up(place)) {
                *place = Some(node.place(None));
            }
            place.clone()
        };
        let place = Places::update(&*node.log, self.shard.id, settle).await?;
        let before = self.servers.lock()[slot as usize].clone();
        match before {
            // A local server remembers its last process, and so can stop one whose directory has gone.
            Some((known, server)) if Some(&known) == place.as_ref() => return Ok(Some(server)),
            Some((_, Server::Local(left_behind))) => left_behind.stop(Stop::Immediate).await?,
            _ => {}
        }
        let server = place.as_ref().map(|place| Server::at(place, name, slot)).transpose()?;
        self.servers.lock()[slot as usize] = place.zip(server.clone());
        Ok(server)
    }

    /// Points the shard's connections, on every node, at the server in this slot.
    fn route_to(&self, slot: Slot) -> Result<()> {
        let known = self.servers.lock()[slot as usize].clone();
        let (place, server) = known.ok_or_else(|| Error::internal("the shard's server has lost its place"))?;
        self.shard.relocate(server.endpoint());
        self.status.send_modify(|status| status.primary = Some((place, slot)));
        Ok(())
    }
}
