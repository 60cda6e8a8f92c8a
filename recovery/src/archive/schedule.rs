//! Watches the log: says when an image, a collection or a verification is due, and releases the pins of silent nodes.
//!
//! One node at a time keeps a schedule, and it holds nothing that the next one would miss. It starts no work itself.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::Result;
use kintsugi_log::clock;
use kintsugi_log::history::Position;
use kintsugi_shards::{Service, Shard, ShardId, Topology};
use tokio::time::Instant;

use super::Archive;
use super::catalog::{Catalog, Change, Edit, Hold, HoldId, Holder};
use super::collector::Plan;
use super::journal::EDITS_PER_CHECKPOINT;
use super::pins::LAPSE;
use crate::image::{Image, ImageId};
use crate::snapshot::{self, OpenWriters};

const ROUND: Duration = Duration::from_secs(1);
/// However short the retention, age alone brings no image sooner.
const LEAST_AGE_MILLIS: u64 = 2000;
/// With a long retention there is no hurry to look.
const MOST_ROUNDS_PER_COLLECTION: u64 = 15;
/// More than one, as a load is often followed at once by the building of its indexes.
const LULL_ROUNDS: u32 = 2;
/// An image waits for a lull only until there is this many times the redo that made it due.
const MOST_VOLUMES: u64 = 4;
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub enum Due {
    /// Of the shard with this name.
    Image(String),
    Collection,
    Verification,
}

#[derive(Default)]
pub struct Schedule {
    rounds: u64,
    shards: HashMap<ShardId, Backlog>,
    /// Each pin as it was last seen, and for how many rounds it has been so.
    pins: HashMap<HoldId, (Hold, u32)>,
    /// The catalog's version and its floors when a collection was last queued.
    collected: (u64, Vec<Position>),
    collection: Pace,
    /// No verification is due before this.
    verification: Option<Instant>,
}

/// The redo of one shard since its newest image.
#[derive(Default)]
struct Backlog {
    image: Option<ImageId>,
    counted: Position,
    bytes: u64,
    /// The redo before the image that replay still reads, for the transactions that were open when it was taken.
    carried_bytes: u64,
    has_history: Option<bool>,
    lull: Lull,
    pace: Pace,
}

/// Watches for a time when no long transaction writes to a shard. An image would lack its rows, and would have to read
/// all of its redo to find its own place in the log.
#[derive(Default)]
struct Lull {
    /// Those of the last round.
    writers: Option<OpenWriters>,
    rounds: u32,
}

impl Lull {
    async fn has_come(&mut self, shard: &Shard) -> bool {
        let earlier = self.writers.take();
        let look = async {
            let have_ended = if let Some(earlier) = earlier { earlier.have_ended(shard).await? } else { false };
            self.writers = Some(OpenWriters::now(shard).await?);
            Ok(have_ended)
        };
        let have_ended: Result<Result<bool>, _> = tokio::time::timeout(ROUND, look).await;
        self.rounds = if matches!(have_ended, Ok(Ok(true))) { self.rounds + 1 } else { 0 };
        self.rounds >= LULL_ROUNDS
    }
}

/// Spaces out the attempts at something that stays due.
#[derive(Default)]
struct Pace(Option<(Instant, Duration)>);

impl Pace {
    fn allows(&mut self) -> bool {
        let allows = self.0.is_none_or(|(last, wait)| last.elapsed() >= wait);
        if allows {
            self.0 = Some((Instant::now(), self.0.map_or(ROUND, |(_, wait)| LONGEST_WAIT.min(wait * 2))));
        }
        allows
    }
}

impl Schedule {
    /// The time to leave between rounds.
    pub const ROUND: Duration = ROUND;

    /// `active` are the shards that the topology has in use. `queue` is given whatever is due.
    pub async fn round<F: Future<Output = Result<()>>>(
        &mut self,
        archive: &Archive,
        topology: &Topology,
        active: &[Arc<Shard>],
        queue: impl Fn(Due) -> F,
    ) -> Result<()> {
        let catalog = self.release_lapsed(archive).await?;
        self.shards.retain(|id, _| active.iter().any(|shard| shard.id == *id));
        for shard in active {
            if self.shards.entry(shard.id).or_default().is_due(archive, &catalog, shard).await? {
                queue(Due::Image(shard.name.clone())).await?;
            }
        }
        self.rounds += 1;
        let spacing = Duration::from_millis(archive.policy().spacing_millis);
        if self.rounds.is_multiple_of((spacing.as_secs() / 4).clamp(1, MOST_ROUNDS_PER_COLLECTION))
            && self.is_collection_due(archive, &catalog, topology).await?
        {
            queue(Due::Collection).await?;
        }
        if self.is_verification_due(archive, active).await? {
            queue(Due::Verification).await?;
        }
        let since = catalog.retained_since_millis() as f64 / 1000.0;
        metrics::gauge!("kintsugi_retained_since_timestamp_seconds").set(since);
        Ok(())
    }

    async fn is_collection_due(&mut self, archive: &Archive, catalog: &Catalog, topology: &Topology) -> Result<bool> {
        let floors: Vec<Position> = topology.members.iter().map(|member| catalog.floor(member.id).position).collect();
        let mut is_due = catalog.version >= self.collected.0 + 2 * EDITS_PER_CHECKPOINT
            || catalog.entries.values().any(|entry| entry.went.is_some())
            || !Plan::make(archive, catalog, topology).await?.edit(catalog).is_empty();
        for (member, floor) in topology.members.iter().zip(&floors).filter(|(_, floor)| **floor > Position::default()) {
            is_due = is_due || !archive.chain(member.id).is_trimmed_to(*floor).await?;
        }
        if !is_due || floors != self.collected.1 {
            self.collection = Pace::default();
        }
        let is_due = is_due && self.collection.allows();
        if is_due {
            self.collected = (catalog.version, floors);
        }
        Ok(is_due)
    }

    /// One that has failed or was cancelled counts too, or they would run without a pause.
    async fn is_verification_due(&mut self, archive: &Archive, active: &[Arc<Shard>]) -> Result<bool> {
        let is_time = self.verification.is_none_or(|next| next <= Instant::now());
        let Some(period) = archive.settings.verify_every.filter(|_| is_time) else { return Ok(false) };
        let rehearsals = archive.rehearsals().await?;
        let last = active.iter().map(|shard| rehearsals.get(&shard.id)?.verification.last_millis).min().flatten();
        let age = last.map_or(period, |last| Duration::from_millis(clock::unix_millis().saturating_sub(last)));
        self.verification = Some(Instant::now() + if age >= period { period } else { period - age });
        Ok(age >= period)
    }

    /// It counts rounds and not time, so that an outage of the log is not held against anyone.
    async fn release_lapsed(&mut self, archive: &Archive) -> Result<Arc<Catalog>> {
        let (before, catalog) = (std::mem::take(&mut self.pins), archive.catalog().await?);
        for (id, hold) in &catalog.holds {
            if matches!(hold.holder, Holder::Work { .. }) {
                let rounds = before.get(id).filter(|(seen, _)| seen == hold).map_or(0, |(_, rounds)| rounds + 1);
                self.pins.insert(*id, (hold.clone(), rounds));
            }
        }
        let release = |catalog: &Catalog| -> Edit {
            let silent = self.pins.iter().filter(|(_, (_, rounds))| ROUND * *rounds >= LAPSE);
            let lapsed = silent.filter(|(id, (seen, _))| catalog.holds.get(id) == Some(seen));
            lapsed.map(|(id, _)| Change::Release(*id)).collect()
        };
        if release(&catalog).is_empty() { Ok(catalog) } else { archive.journal.edit(|now| Ok(release(now))).await }
    }
}

impl Backlog {
    /// Whether an earlier release has logged the shard's schema, as changes that replay may be unable to make again.
    async fn has_only_history(&mut self, shard: &Shard) -> bool {
        if self.has_history.is_none() && shard.service() == Service::Serving {
            let sql = "select exists (select from kintsugi.schema_changes where change -> 'version' = '1')";
            let asked = tokio::time::timeout(ROUND, snapshot::ask(shard, sql, &[])).await;
            self.has_history = asked.ok().and_then(Result::ok).map(|row| row.get(0));
        }
        self.has_history == Some(true)
    }

    async fn is_due(&mut self, archive: &Archive, catalog: &Catalog, shard: &Shard) -> Result<bool> {
        let (chain, newest) = (archive.chain(shard.id), catalog.newest(shard.id));
        if let Some(image) = newest.filter(|image| Some(image.id) != self.image) {
            let (carried_bytes, _) = chain.measure(image.resume, Some(image.position)).await?;
            *self = Self { image: Some(image.id), counted: image.position, carried_bytes, ..Self::default() };
        }
        let (bytes, end) = chain.measure(self.counted, None).await?;
        (self.bytes, self.counted) = (self.bytes + bytes, end);
        metrics::gauge!("kintsugi_unarchived_redo_bytes", "shard" => shard.name.clone()).set(self.bytes as f64);
        if newest.is_none_or(|image| image.version < Image::VERSION) && self.has_only_history(shard).await {
            return Ok(self.pace.allows());
        }
        if self.bytes == 0 {
            return Ok(false);
        }
        let since_millis = match newest {
            Some(image) => image.taken_millis,
            None => chain.segments().await?.first().map_or(u64::MAX, |first| first.value.opened_millis),
        };
        let age = archive.policy().spacing_millis.max(LEAST_AGE_MILLIS);
        // Each image writes the whole shard again, so a large one waits for more redo.
        let volume = archive.settings.redo_bytes.max(newest.map_or(0, |image| image.size.bytes / 2));
        let is_due = clock::unix_millis().saturating_sub(since_millis) >= age
            // The next image reads the carried redo again, so that puts it off too.
            || self.bytes >= MOST_VOLUMES * volume + self.carried_bytes
            || self.bytes + self.carried_bytes >= volume && self.lull.has_come(shard).await;
        Ok(is_due && self.pace.allows())
    }
}
