//! Writes the log of a new cluster that is an old one as it was at an instant. It only reads the old one's log and
//! images.
//!
//! It finds a place in each shard's chain such that the whole cluster could have crashed there (`survey`, `cut`), and
//! copies an image and the redo up to that place into a new log. The rest is left to ordinary recovery: a node rebuilds
//! the shards from the new log, settles the transactions in doubt by their decisions, and deletes what a move left
//! over.

mod cut;
mod survey;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chrono::{DateTime, SecondsFormat, Utc};
use kintsugi_conf::{Error, LogUrl, Result, Settings, sqlstate};
use kintsugi_log::clock::{self, at_millis};
use kintsugi_log::history::{Chain, Cut, Noted, Position, Watermarks};
use kintsugi_log::identity::{self, Identity};
use kintsugi_log::store::{self, LogStore};
use kintsugi_log::topologies::{self, Published, Topologies};
use kintsugi_shards::{Membership, ShardId, Topology};

use self::cut::Cuts;
use self::survey::{Stretch, Survey};
use crate::archive::{Archive, Catalog};

#[derive(Clone, Copy)]
pub struct Moment {
    pub instant: DateTime<Utc>,
    /// How far the shards' clocks may be apart. No cause and effect on opposite sides of the instant are further from
    /// it.
    pub skew: Duration,
}

/// A log with its images.
struct Store {
    log: Arc<dyn LogStore>,
    archive: Arc<Archive>,
}

/// What the new log is to hold.
struct Plan {
    identity: Identity,
    catalog: Arc<Catalog>,
    /// Up to the topology of the instant.
    history: Vec<Published>,
    cuts: Cuts,
    /// For the end of the home shard's chain.
    marks: Option<Bytes>,
}

/// Writes the new log, and returns the old cluster's locale. The caller deletes `scratch` afterwards, and after an
/// error all that is in the target's directory.
pub async fn copy(source: &Settings, moment: Moment, target: &Settings, scratch: &Path) -> Result<Option<String>> {
    let now = clock::unix_millis() + 1;
    // Read first, as a node that runs there goes on.
    let noted = if source.log == LogUrl::Embedded { Watermarks::read(&source.directory) } else { Noted::default() };
    let log = store::open_read_only(source, &scratch.join("log")).await?;
    // Its images are reached through the scratch directory, so that no cache is kept in the source's own.
    if source.log == LogUrl::Embedded {
        let [images, link] = [&*source.directory, scratch].map(|root| root.join("log").join(store::IMAGES));
        std::os::unix::fs::symlink(images, link)?;
    }
    let mut source = Settings { directory: scratch.to_owned(), ..source.clone() };
    (source.archive.memory_cache_bytes, source.archive.disk_cache_bytes) = (0, 0);
    let from = Store::new(log, &source);
    let plan = from.plan(moment, from.whole_until(noted, now).await?, scratch).await?;

    let to = Store::new(store::open(target).await?, target);
    identity::begin_restore(&*to.log).await?;
    let mut topology = plan.history.last().expect("a plan has a topology").topology.successor();
    prepare_for_recovery(&mut topology);
    for member in topology.members.iter().filter(|member| member.membership != Membership::Retired) {
        let marks = plan.marks.clone().filter(|_| member.id == topology.home);
        from.copy_shard(&to, &plan, member.id, marks).await?;
    }
    topologies::import(&*to.log, &plan.history).await?;
    Topologies::new(to.log.clone())
        .publish(&Arc::new(topology), &format!("restore to {}", text(moment.instant)))
        .await?;
    identity::finish_restore(&*to.log, plan.identity).await?;
    identity::locale(&*from.log).await
}

/// No task goes on in the new cluster, so a move that was under way is undone.
fn prepare_for_recovery(topology: &mut Topology) {
    let may_have_moved = topology.members.len() > 1;
    for member in &mut topology.members {
        if member.membership == Membership::Joining {
            member.membership = Membership::Retired;
        }
        // The cuts are in step with each hand-over, but not with the copying before it or the deleting after it.
        member.strays = may_have_moved && member.membership == Membership::Active;
    }
}

impl Store {
    fn new(log: Arc<dyn LogStore>, settings: &Settings) -> Self {
        Self { archive: Archive::open(log.clone(), settings), log }
    }

    fn chain(&self, shard: ShardId) -> Chain {
        Chain::new(self.log.clone(), shard)
    }

    /// `now`, unless the log has lost its end. It then reaches only to the last commit that it has.
    async fn whole_until(&self, noted: Noted, now_millis: u64) -> Result<u64> {
        let (identity, mut last_millis) = (identity::require(&*self.log).await?, 0);
        let (noted, mut is_short) = (noted.of(identity.id), self.log.damage().is_some());
        let topology = Topologies::new(self.log.clone()).history().await?.pop().map(|last| last.topology);
        for member in topology.iter().flat_map(|it| &it.members).filter(|it| it.membership != Membership::Retired) {
            let reach = self.chain(member.id).reach().await?;
            is_short |= noted.get(&member.id).is_some_and(|noted| noted.watermark > reach.watermark);
            last_millis = last_millis.max(reach.tail.map_or(0, |tail| clock::unix_micros(tail.time_micros) / 1000 + 1));
        }
        if is_short {
            tracing::warn!("the source's log has lost its last commits");
        }
        Ok(if is_short { last_millis as u64 } else { now_millis })
    }

    /// The log has every commit that was acknowledged by `now`.
    async fn plan(&self, moment @ Moment { instant, .. }: Moment, now_millis: u64, scratch: &Path) -> Result<Plan> {
        let identity = identity::require(&*self.log).await?;
        let topologies = Topologies::new(self.log.clone());
        let members = topologies.history().await?.pop().map_or_else(Vec::new, |last| last.topology.members.clone());
        // In this order, so that the log is read far enough for the causes of all that it held at first.
        let mut present = Vec::new();
        for member in &members {
            present.push((member.id, self.chain(member.id).present_end().await?));
        }
        let (mut history, catalog) = (topologies.history().await?, self.archive.catalog().await?);
        let mut stretches = BTreeMap::new();
        for (shard, present) in present {
            let (chain, first) = (self.chain(shard), catalog.floor(shard).position);
            stretches.insert(shard, Stretch { first, present, last: chain.present_end().await?, chain });
        }

        let has_begun = |published: &&Published| at_millis(published.published_millis + 1) <= instant;
        let created_millis = history.first().map_or(now_millis, |first| first.published_millis);
        let range = at_millis(created_millis.max(catalog.retained_since_millis()) + 1)..=at_millis(now_millis);
        let Some(then) = history.iter().take_while(has_begun).last().filter(|_| range.contains(&instant)) else {
            let (first, last) = (text(*range.start()), text(*range.end()));
            let message = format!("cannot restore to {}: the log reaches from {first} to {last}", text(instant));
            return Err(Error::new(sqlstate::INVALID_PARAMETER_VALUE, message));
        };

        let survey = Survey::new(&scratch.join("survey"), moment)?;
        let mut cuts = Cuts { topology: then.topology.version, ..Cuts::default() };
        for (shard, stretch) in &stretches {
            cuts.reach(*shard, survey.read(*shard, stretch).await?);
            // The redo that is gone can name no causes, so all that was logged before its image counts as one.
            let mut images = catalog.images(*shard);
            images.retain(|image| image.resume >= stretch.first && stretch.first != Position::default());
            for (index, image) in images.iter().enumerate() {
                let has_stand_in = images.get(index + 1).is_some_and(|next| at_millis(next.taken_millis) < instant);
                match self.archive.manifest(image).await {
                    Err(error) if error.code() == sqlstate::DATA_CORRUPTED && has_stand_in => continue,
                    manifest => cuts.pass(&manifest?.frontier),
                }
                cuts.reach(*shard, Cut { row: image.position, index: 0 });
                break;
            }
        }
        let mut before = None;
        while before.replace(cuts.clone()).as_ref() != Some(&cuts) {
            cuts.follow(&history);
            survey.complete(&mut cuts)?;
        }
        history.retain(|published| published.topology.version <= cuts.topology);
        let home = history.last().and_then(|last| stretches.get_key_value(&last.topology.home));
        let (home, stretch) = home.ok_or_else(|| Error::internal("the restore has found no home shard"))?;
        let marks = if members.len() > 1 { survey.later_marks(stretch, cuts.of(*home)).await? } else { None };
        Ok(Plan { identity, catalog, history, cuts, marks })
    }

    /// The newest image that is sound and not past the cut, if there is one, and the redo from there to the cut.
    async fn copy_shard(&self, to: &Self, plan: &Plan, shard: ShardId, marks: Option<Bytes>) -> Result<()> {
        let (cut, floor) = (plan.cuts.of(shard), plan.catalog.floor(shard).position);
        let mut first = match floor == Position::default() {
            true => Ok(floor),
            false => {
                Err(Error::new(sqlstate::DATA_CORRUPTED, format!("shard {shard} has no image that is old enough")))
            }
        };
        for image in plan.catalog.images(shard).into_iter().rev() {
            if image.position > cut.row || image.resume < floor {
                continue;
            }
            match to.archive.import(&self.archive, image).await {
                Ok(()) => {
                    first = Ok(image.resume);
                    break;
                }
                Err(error) if error.code() == sqlstate::DATA_CORRUPTED => {
                    tracing::warn!(%error, "passing over a damaged image");
                    first = first.map_err(|_| error);
                }
                Err(error) => return Err(error),
            }
        }
        self.chain(shard).copy_to(&to.chain(shard), first?, cut, marks.into_iter().collect()).await
    }
}

fn text(instant: DateTime<Utc>) -> String {
    instant.to_rfc3339_opts(SecondsFormat::AutoSi, true)
}
