//! Drops from the catalog what nothing needs, and then deletes it. Each step may be repeated, by any node at any time.

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_conf::Result;
use kintsugi_log::failpoint;
use kintsugi_log::history::Position;
use kintsugi_log::places::Places;
use kintsugi_log::topologies::Topologies;
use kintsugi_shards::{Membership, ShardId, Topology};

use super::catalog::{Catalog, Change, Edit, Floor, HoldId, Holder};
use super::retention::{self, Policy};
use super::{Archive, Stage};
use crate::image::Image;

/// Between the images that are kept while none of them can become the base, however short the retention.
const STALLED_SPACING_MILLIS: u64 = 3_600_000;

/// What a collection goes by, besides the catalog.
pub struct Plan {
    policy: Policy,
    /// Each shard that there has been, with where it ends if it had retired by the horizon.
    shards: Vec<(ShardId, Option<Floor>)>,
    /// Of servers that are no longer replicas.
    needless: Vec<(HoldId, Holder)>,
    /// What the test of each shard's base came to. A shard that is not listed counts as having passed.
    bases: HashMap<ShardId, Result<Option<Image>>>,
}

impl Plan {
    pub async fn make(archive: &Archive, catalog: &Catalog, topology: &Topology) -> Result<Self> {
        let (policy, mut shards) = (archive.collecting_policy(), Vec::new());
        for member in &topology.members {
            let end = match member.membership {
                Membership::Retired => end_of_retired(archive, catalog, member.id, policy).await?,
                _ => None,
            };
            shards.push((member.id, end));
        }
        Ok(Self { policy, shards, needless: needless_holds(archive, catalog, topology).await?, bases: HashMap::new() })
    }

    pub fn edit(&self, catalog: &Catalog) -> Edit {
        let stands = |(id, holder): &&(HoldId, Holder)| catalog.holds.get(id).is_some_and(|it| it.holder == *holder);
        let releases: Edit = self.needless.iter().filter(stands).map(|(id, _)| Change::Release(*id)).collect();
        let catalog = catalog.after(&releases);
        let drops = self.shards.iter().flat_map(|(shard, end)| match end {
            Some(end) => retention::drop_retired(&catalog, *shard, *end),
            None => self.policy_for(&catalog, *shard).drops(&catalog, *shard),
        });
        releases.iter().cloned().chain(drops).collect()
    }

    /// It makes no image the base but the one that has passed, whatever has been published since.
    fn policy_for(&self, catalog: &Catalog, shard: ShardId) -> Policy {
        let (images, keeping) = (catalog.images(shard), Policy { horizon_millis: 0, ..self.policy });
        match self.bases.get(&shard) {
            None => self.policy,
            Some(Ok(None)) => keeping,
            Some(Ok(Some(base))) => {
                let policy = Policy { horizon_millis: base.taken_millis, ..self.policy };
                if policy.base(&images).is_some_and(|index| images[index] == base) { policy } else { keeping }
            }
            Some(Err(_)) => Policy { spacing_millis: keeping.spacing_millis.max(STALLED_SPACING_MILLIS), ..keeping },
        }
    }
}

/// Deletes what nothing needs any more, and says what went if anything did. It may be dropped.
pub async fn collect(archive: &Arc<Archive>, topology: &Topology, stage: &dyn Stage) -> Result<Option<String>> {
    let mut plan = Plan::make(archive, &*archive.catalog().await?, topology).await?;
    for (shard, _) in plan.shards.iter().filter(|(_, end)| end.is_none()) {
        plan.bases.insert(*shard, archive.prove_base(plan.policy, *shard, stage).await);
    }
    let catalog = archive.journal.edit(|catalog| Ok(plan.edit(catalog))).await?;
    failpoint::reach("collect-dropped").await;
    let mut segments = 0;
    for (shard, _) in &plan.shards {
        let (chain, floor) = (archive.chain(*shard), catalog.floor(*shard).position);
        segments += floor.segment.saturating_sub(chain.start().await?.segment);
        chain.trim(floor).await?;
    }
    let topologies = Topologies::new(archive.log.clone()).thin(catalog.retained_since_millis()).await?;
    archive.journal.compact().await?;
    // Last, since a bucket may be out of reach while the log is not.
    let gone: Vec<_> = catalog.entries.iter().filter(|(_, entry)| entry.went.is_some()).collect();
    let mut failure = plan.bases.into_values().find_map(Result::err);
    for (id, entry) in &gone {
        if let Err(error) = async { archive.stores.at(&entry.location)?.delete(**id).await }.await {
            failure = Some(error);
            continue;
        }
        failpoint::reach("collect-image-deleted").await;
        let forget = |now: &Catalog| Ok(Vec::from_iter(now.entries.contains_key(id).then_some(Change::Forget(**id))));
        archive.journal.edit(forget).await?;
        metrics::counter!("kintsugi_collected_images_total").increment(1);
    }
    archive.forget_cached().await;
    let images = gone.len();
    let report = format!("deleted {images} images, {segments} segments and {topologies} topologies");
    failure.map_or(Ok((images + topologies + segments as usize > 0).then_some(report)), Err)
}

/// `None` while a restore may still need the shard.
async fn end_of_retired(archive: &Archive, catalog: &Catalog, shard: ShardId, policy: Policy) -> Result<Option<Floor>> {
    let floor = catalog.floor(shard);
    if floor.position > Position::default() && catalog.images(shard).is_empty() {
        return Ok(Some(floor));
    }
    let Some(since_millis) = archive.retirement(shard).await? else { return Ok(None) };
    if since_millis > policy.horizon_millis {
        return Ok(None);
    }
    let last = archive.chain(shard).present_end().await?.segment;
    Ok(Some(Floor { position: Position { segment: last + 1, counter: 0 }, since_millis }))
}

async fn needless_holds(archive: &Archive, catalog: &Catalog, topology: &Topology) -> Result<Vec<(HoldId, Holder)>> {
    let mut needless = Vec::new();
    for (id, hold) in &catalog.holds {
        let Holder::Replica(replica) = hold.holder else { continue };
        let primaries = archive.chain(hold.shard).servers().await?;
        if topology.member(hold.shard).is_some_and(|member| member.membership == Membership::Retired)
            || primaries.iter().any(|it| (it.system, it.database) == (replica.system, replica.database))
            || Places::update(&*archive.log, hold.shard, |places| places.get(replica.slot).is_none()).await?
        {
            needless.push((*id, hold.holder.clone()));
        }
    }
    Ok(needless)
}

impl Archive {
    /// When a shard retired. Finding out reads the whole topology history, so the answer is kept.
    async fn retirement(&self, shard: ShardId) -> Result<Option<u64>> {
        if let Some(known) = self.retirements.lock().get(&shard) {
            return Ok(Some(*known));
        }
        let has_retired = |it: &Topology| it.member(shard).is_some_and(|it| it.membership == Membership::Retired);
        let first = Topologies::new(self.log.clone()).history().await?.into_iter().find(|it| has_retired(&it.topology));
        Ok(first.map(|it| *self.retirements.lock().entry(shard).or_insert(it.published_millis)))
    }
}
