//! The work of `kintsugi.verify()`: replays a shard's log onto a scratch server, and compares the shard with that.
//!
//! It starts from the oldest image, since a newer one was taken from the shard and has whatever was wrong with it then.
//! The scratch server is brought to exactly what one snapshot of the shard sees, so clients go on writing meanwhile.
//! It reports differences, and mends none.

mod compare;
mod scratch;

use std::path::Path;
use std::sync::Arc;

use futures::future::try_join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::budget::Budget;
use kintsugi_log::history::Position;
use kintsugi_log::identity::Identity;
use kintsugi_shards::Shard;
use serde_json::{Value, json};

use self::compare::{Difference, MORE, Side, compare};
use self::scratch::ScratchPlace;
use crate::archive::Archive;
use crate::replay::Load;
use crate::snapshot::{self, Manner, Snapshot, Source, read_error, spoilt};

/// What a task's output has room for.
const REPORT_BYTES: usize = 240 << 10;

/// The differences so far.
#[derive(Clone, Default)]
pub struct Report {
    /// An array for each.
    pub rows: Vec<Value>,
    bytes: usize,
}

impl Report {
    /// Says whether there is room for more.
    fn add(&mut self, shard: &Shard, against: &str, difference: Difference) -> bool {
        if self.bytes < REPORT_BYTES {
            let Difference { relation, key, problem, expected, found } = difference;
            let row = json!([shard.name, relation, key, problem, against, expected, found]);
            self.bytes += row.to_string().len() + 1;
            let fits = self.bytes < REPORT_BYTES;
            self.rows.push(if fits { row } else { json!([shard.name, relation, null, MORE, against, null, null]) });
        }
        self.bytes < REPORT_BYTES
    }
}

fn damage(problem: &'static str, error: &Error) -> Difference {
    Difference { problem, found: Some(error.message().to_owned()), ..Difference::default() }
}

pub struct Verifier {
    archive: Arc<Archive>,
    budget: Arc<Budget>,
    scratch: ScratchPlace,
}

impl Verifier {
    /// Its scratch server is in `directory`, which no other verifier may use.
    pub fn new(archive: Arc<Archive>, budget: Arc<Budget>, identity: Identity, directory: &Path) -> Self {
        Self { archive, budget, scratch: ScratchPlace::new(directory, identity) }
    }

    /// Deletes the scratch server that a crash has left, or waits for the deletion of one that was dropped.
    pub async fn delete_scratch(&self) {
        self.scratch.clear().await;
    }

    /// Adds the damage to a shard's images, and how the shard differs from its chain. It may be dropped.
    pub async fn check(&self, source: &Source, report: &mut Report) -> Result<()> {
        let shard = &source.shard;
        for error in self.archive.find_damage(shard.id).await? {
            report.add(shard, "log", damage("image is damaged", &error));
        }
        match snapshot::persistently(|manner| Box::pin(self.compare_with_log(source, manner, report.clone()))).await {
            Ok(longer) => *report = longer,
            Err(error) if error.code() == sqlstate::DATA_CORRUPTED || error.code().starts_with("23") => {
                report.add(shard, "log", damage("log cannot be replayed", &error));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn compare_with_log(&self, source: &Source, manner: Manner, mut report: Report) -> Result<Report> {
        let (Source { shard, chain, .. }, scratch) = (source, self.scratch.start().await?);
        let pin = self.archive.pin_oldest(shard.id, "verify").await?;
        let newest = self.archive.catalog().await?.newest(shard.id).map_or(Position::default(), |image| image.resume);
        // The bulk of the replay comes first, so that the snapshot that counts is not held for long.
        let near = snapshot::take(source, newest, Manner::Yielding).await?.1.locate().await?;
        let Self { archive, budget, .. } = self;
        scratch
            .fill(shard, pin.image.as_ref().map(|image| Load { archive, budget, chain, image, note: &drop }))
            .await?;
        let reached = scratch.advance(shard, chain.clone(), near.position).await?;

        let (snapshot, bearing) = snapshot::take(source, near.resume, manner).await?;
        let place = bearing.locate().await?;
        if place.applied < reached.applied {
            return Err(spoilt("a commit that is in the log is not visible yet"));
        }
        scratch.advance(shard, chain.without(&place.behind), place.position).await?;
        let replayed = Snapshot::begin(scratch.endpoint(), Manner::Yielding).await?;
        let (mut expected, mut found) = futures::try_join!(replayed.relations(), snapshot.relations())?;
        // Elsewhere a materialized view has whatever its query made of that shard's rows.
        if !snapshot::one(&snapshot.client, "select kintsugi.is_home()", &[]).await?.get::<_, bool>(0) {
            [&mut expected, &mut found].into_iter().for_each(|all| all.retain(|it| it.is_populated.is_none()));
        }
        let expected = Side { snapshot: &replayed, shard: None, relations: &expected };
        let found = Side { snapshot: &snapshot, shard: Some(shard), relations: &found };
        snapshot
            .politely(shard, compare(expected, found, &mut |difference| report.add(shard, "log", difference)))
            .await?;
        snapshot.check_types(shard).await?;
        Ok(report)
    }
}

/// The reference tables of the home shard and of another. A write straight to one copy is in that shard's log, so only
/// the other copies can show it up.
pub struct Copies<'a> {
    home: &'a Shard,
    shard: &'a Shard,
    snapshots: [Snapshot; 2],
}

impl<'a> Copies<'a> {
    pub async fn begin(home: &'a Shard, shard: &'a Shard, manner: Manner) -> Result<Self> {
        let ours = Snapshot::begin(home.endpoint(), manner).await?;
        Ok(Self { home, shard, snapshots: [ours, Snapshot::begin(shard.endpoint(), manner).await?] })
    }

    /// The caller keeps commits that span shards out meanwhile.
    pub async fn take_snapshots(&self) -> Result<()> {
        let takes = self.snapshots.each_ref().map(|snapshot| snapshot.client.batch_execute("select"));
        try_join_all(takes).await.map(drop).map_err(read_error)
    }

    pub async fn compare(self, report: &mut Report) -> Result<()> {
        let Self { home, shard, snapshots: [ours, theirs] } = self;
        let (mut expected, mut found) = futures::try_join!(ours.relations(), theirs.relations())?;
        [&mut expected, &mut found].into_iter().for_each(|all| all.retain(|relation| relation.is_reference));
        let expected = Side { snapshot: &ours, shard: Some(home), relations: &expected };
        let found = Side { snapshot: &theirs, shard: Some(shard), relations: &found };
        let mut add = |difference| report.add(shard, &home.name, difference);
        ours.politely(home, theirs.politely(shard, compare(expected, found, &mut add))).await?;
        futures::try_join!(ours.check_types(home), theirs.check_types(shard)).map(drop)
    }
}
