//! Keeps a shard's standby, if it has one, a moment behind its log.
//!
//! Commits never wait for a standby: when it takes over, it first replays the rest of the log.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::failpoint;
use kintsugi_log::history::{Slot, went_back};
use kintsugi_log::places::{Place, Places};
use kintsugi_log::retry::Backoff;
use kintsugi_recovery::replica::Site;
use kintsugi_shards::Service;

use super::server::FAILURES_BEFORE_WIPE;
use super::status::{ATTEMPTS_BEFORE_REPORT, is_refusal};
use super::{LONGEST_PAUSE, Standby, Status, Supervisor};
use crate::node::Node;
use crate::tasks::{self, Run};

const ROUND: Duration = Duration::from_millis(100);

impl Supervisor {
    /// Returns when the standby has caught up. It takes the place of one that does not work.
    pub async fn add_standby(&self, url: Option<String>, run: &Run) -> Result<()> {
        self.serving().await?;
        let Status { primary, standby, .. } = self.status();
        if !run.is_resumed && matches!(standby, Standby::Following | Standby::Filling) {
            let message = format!("shard \"{}\" has a standby already", self.shard.name);
            return Err(Error::new(sqlstate::DUPLICATE_OBJECT, message));
        }
        let slot = primary.map_or(Slot::Spare, |(_, slot)| slot.other());
        let place = self.leader.node.place(url);
        self.leader.require_reach(&place).await?;
        let before = self.place_standby(slot, Some(place)).await?;
        let is_known = |status: &Status| match &status.standby {
            Standby::Down(failures, error) => *failures >= ATTEMPTS_BEFORE_REPORT || is_refusal(error),
            other => matches!(other, Standby::Following),
        };
        let known = async { self.watch().wait_for(is_known).await.map(|status| status.standby.clone()) };
        let Some(known) = run.cancelling.run_until_cancelled(known).await else {
            self.place_standby(slot, None).await?;
            return Err(tasks::cancelled());
        };
        let Ok(Standby::Down(_, error)) = known else { return Ok(()) };
        self.place_standby(slot, before).await?;
        let message = format!("cannot make a standby of shard \"{}\": {}", self.shard.name, error.message());
        Err(error.with(b'M', message))
    }

    /// Returns what was there.
    async fn place_standby(&self, slot: Slot, place: Option<Place>) -> Result<Option<Place>> {
        // Interrupts a round, which is long while the standby fills.
        self.standby_placed.notify_waiters();
        let mut replica = self.standby.lock().await;
        if self.status().primary.is_some_and(|(_, primary)| primary == slot) {
            return Err(Error::new(sqlstate::SERIALIZATION_FAILURE, "the shard's standby has taken over meanwhile"));
        }
        let replace = |places: &mut Places| std::mem::replace(places.get(slot), place.clone());
        let before = Places::update(&*self.leader.node.log, self.shard.id, replace).await?;
        *replica = None;
        self.report(if place.is_some() { Standby::Filling } else { Standby::Absent });
        self.standby_placed.notify_one();
        Ok(before)
    }

    pub(super) async fn keep_standby(&self) -> Infallible {
        let mut backoff = Backoff::up_to(LONGEST_PAUSE);
        loop {
            let round = tokio::select! {
                biased;
                () = self.standby_placed.notified() => continue,
                round = self.follow() => round,
            };
            match round {
                Ok(false) => self.standby_placed.notified().await,
                Ok(true) => {
                    backoff = Backoff::up_to(LONGEST_PAUSE);
                    tokio::time::sleep(ROUND).await;
                }
                Err(error) => {
                    tracing::warn!(shard = self.shard.name, %error, "a standby is down");
                    if error == went_back() {
                        self.leader.resign(&error);
                    }
                    // Or it would keep the log from shrinking for as long as it is away.
                    if let Some((_, primary)) = self.status().primary
                        && let Err(error) = self.leader.node.archive.release_for(self.shard.id, primary.other()).await
                    {
                        tracing::warn!(shard = self.shard.name, %error, "could not give up a standby's redo");
                    }
                    self.report(Standby::Down(self.standby_failures() + 1, error));
                    tokio::select! {
                        () = backoff.pause() => {}
                        () = self.standby_placed.notified() => backoff = Backoff::up_to(LONGEST_PAUSE),
                    }
                }
            }
        }
    }

    /// One round. False if the shard has no standby.
    async fn follow(&self) -> Result<bool> {
        let mut standby = self.standby.lock().await;
        // Read under the lock, so that the other slot is not that of a standby which has just taken over.
        let (Ok(stream), Some((_, primary)), Some(lease)) = (self.stream(), self.status().primary, self.lease.get())
        else {
            return Ok(true);
        };
        // Until then the log may be waiting for an image, and the standby may be the only other copy.
        if self.shard.service() != Service::Serving {
            return Ok(true);
        }
        let (slot, end, began) = (primary.other(), stream.progress().position, Instant::now());
        let mut replica = match standby.take() {
            Some(replica) => replica,
            None => {
                let Some(server) = self.server(slot).await? else {
                    self.report(Standby::Absent);
                    return Ok(false);
                };
                let (shard, failures, primaries) =
                    (self.shard.id, self.standby_failures(), &self.chain.servers().await?);
                if failures == 0 {
                    self.report(Standby::Filling);
                }
                failpoint::reach("standby-opening").await;
                let may_resume = failures != FAILURES_BEFORE_WIPE;
                let note = &|text: String| tracing::info!(shard = self.shard.name, "standby: {text}");
                let Node { archive, budget, identity, .. } = &*self.leader.node;
                let site =
                    Site { archive, budget, identity, shard, lease, server, slot, primaries, end, may_resume, note };
                site.open(&self.chain).await?
            }
        };
        replica.advance(end).await?;
        let (id, resume) = (replica.id, replica.resume());
        *standby = Some(replica);
        self.report(Standby::Following);
        metrics::gauge!("kintsugi_standby_lag_seconds", "shard" => self.shard.name.clone()).set(began.elapsed());
        // If that redo is gone already, the next round finds out.
        let _ = self.leader.node.archive.keep_for(self.shard.id, id, resume).await;
        Ok(true)
    }

    fn standby_failures(&self) -> u32 {
        if let Standby::Down(failures, _) = self.status.borrow().standby { failures } else { 0 }
    }

    fn report(&self, standby: Standby) {
        self.status.send_if_modified(|status| {
            let is_news = !matches!((&status.standby, &standby), (Standby::Following, Standby::Following));
            status.standby = standby;
            is_news
        });
    }
}
