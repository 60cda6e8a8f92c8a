//! The work of `kintsugi.verify()`: replays a shard's log onto a scratch server, and compares the shard with that.
//!
//! It starts from the oldest image, since a newer one was taken from the shard and has whatever was wrong with it then.
//! The scratch server is brought to exactly what one snapshot of the shard sees, so clients go on writing meanwhile.
//! It reports differences, and mends none. A second scratch server is where images' schemas are tried.

mod compare;
mod definitions;
mod scratch;
mod stage;

use std::path::Path;
use std::sync::Arc;

use futures::future::try_join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::budget::Budget;
use kintsugi_log::clock;
use kintsugi_log::history::Position;
use kintsugi_log::identity::Identity;
use kintsugi_shards::Shard;
use serde_json::{Value, json};

use self::compare::{Difference, MORE, Side, compare};
use self::definitions::Definitions;
use self::scratch::ScratchPlace;
use self::stage::ScratchStage;
use crate::archive::{Archive, Stage};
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
    /// Also those that there was no room for.
    count: usize,
}

impl Report {
    /// Says whether there is room for more.
    fn add(&mut self, shard: &Shard, against: &str, difference: Difference) -> bool {
        self.count += 1;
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

/// Whether an error of a load or a replay comes of what the log holds, and not of a server or of this node.
fn is_the_logs_fault(error: &Error) -> bool {
    let classes = ["0A", "22", "23", "2B", "3F", "42", "44", "P0"];
    error.code() == sqlstate::DATA_CORRUPTED || classes.iter().any(|class| error.code().starts_with(class))
}

pub struct Verifier {
    archive: Arc<Archive>,
    budget: Arc<Budget>,
    scratch: ScratchPlace,
    /// Apart, so that no collection waits for a verification.
    stage: ScratchPlace,
}

impl Verifier {
    /// Its scratch servers are in `directory`, which no other verifier may use.
    pub fn new(archive: Arc<Archive>, budget: Arc<Budget>, identity: Identity, directory: &Path) -> Self {
        let [scratch, stage] = ["copy", "schema"].map(|name| ScratchPlace::new(directory, name, identity.clone()));
        Self { archive, budget, scratch, stage }
    }

    /// Deletes the scratch servers that a crash has left, or waits for the deletion of those that were dropped.
    pub async fn delete_scratch(&self) {
        futures::join!(self.scratch.clear(), self.stage.clear());
    }

    /// Where the images of these shards can be tried.
    pub fn stage(&self, shards: Vec<Arc<Shard>>) -> impl Stage {
        ScratchStage { verifier: self, shards, are_up: false }
    }

    /// The same for a shard that does not serve yet, though its server has all of its commits.
    pub fn stage_before_serving(&self, shard: Arc<Shard>) -> impl Stage {
        ScratchStage { verifier: self, shards: vec![shard], are_up: true }
    }

    /// Adds the damage to a shard's images, and how the shard differs from its chain. If there is neither, the shard is
    /// proved recoverable, and the log records that. It may be dropped.
    pub async fn check(&self, source: &Source, report: &mut Report) -> Result<()> {
        let (began_millis, earlier) = (clock::unix_millis(), report.count);
        let checked = self.find_differences(source, report).await;
        // Every role can read this, so it quotes no row.
        let problem = match &checked {
            Ok(()) => (report.count > earlier).then_some("kintsugi.verify() finds differences"),
            Err(error) => Some(error.message()),
        };
        if let Some(problem) = problem {
            tracing::warn!(shard = source.shard.name, problem, "a shard is not proved recoverable");
        }
        self.archive.note_verification(source.shard.id, began_millis, problem).await.and(checked)
    }

    async fn find_differences(&self, source: &Source, report: &mut Report) -> Result<()> {
        let (shard, damaged) = (&source.shard, self.archive.find_damage(source.shard.id).await?);
        damaged.iter().for_each(|error| _ = report.add(shard, "log", damage("image is damaged", error)));
        // A rebuild would begin at the newest image, and the replay below does not.
        if damaged.is_empty()
            && let Some(newest) = &self.archive.pin_newest(shard.id, "verify").await?.image
        {
            match self.archive.rehearse(newest, &self.stage(vec![shard.clone()])).await {
                Err(error) if is_the_logs_fault(&error) => {
                    _ = report.add(shard, "log", damage("image is damaged", &error))
                }
                other => other?,
            }
        }
        match snapshot::persistently(|manner| Box::pin(self.compare_with_log(source, manner, report.clone()))).await {
            Ok(longer) => *report = longer,
            Err(error) if is_the_logs_fault(&error) => {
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

        let before = Definitions::read(&shard.endpoint()).await?;
        let (snapshot, bearing) = snapshot::take(source, near.resume, manner).await?;
        let schema = Definitions::read(&shard.endpoint()).await?;
        let place = bearing.locate().await?;
        if place.applied < reached.applied {
            return Err(spoilt("a commit that is in the log is not visible yet"));
        }
        scratch.advance(shard, chain.without(&place.behind), place.position).await?;
        for difference in Definitions::read(&scratch.endpoint()).await?.sure_differences(&schema, schema == before)? {
            report.add(shard, "log", difference);
        }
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

/// The schemas and the reference tables of the home shard and of another. A write straight to one copy is in that
/// shard's log, so only the other copies can show it up.
pub struct Copies<'a> {
    home: &'a Shard,
    shard: &'a Shard,
    snapshots: [Snapshot; 2],
    /// From before the snapshots.
    schemas: (Definitions, Definitions),
}

impl<'a> Copies<'a> {
    pub async fn begin(home: &'a Shard, shard: &'a Shard, manner: Manner) -> Result<Self> {
        let schemas = Self::schemas(home, shard).await?;
        let ours = Snapshot::begin(home.endpoint(), manner).await?;
        Ok(Self { home, shard, snapshots: [ours, Snapshot::begin(shard.endpoint(), manner).await?], schemas })
    }

    async fn schemas(home: &Shard, shard: &Shard) -> Result<(Definitions, Definitions)> {
        let endpoints = (home.endpoint(), shard.endpoint());
        futures::try_join!(Definitions::read(&endpoints.0), Definitions::read(&endpoints.1))
    }

    /// The caller keeps commits that span shards out meanwhile.
    pub async fn take_snapshots(&self) -> Result<()> {
        let takes = self.snapshots.each_ref().map(|snapshot| snapshot.client.batch_execute("select"));
        try_join_all(takes).await.map(drop).map_err(read_error)
    }

    pub async fn compare(self, report: &mut Report) -> Result<()> {
        let Self { home, shard, snapshots: [ours, theirs], schemas: before } = self;
        let schemas = Self::schemas(home, shard).await?;
        for difference in schemas.0.sure_differences(&schemas.1, schemas == before)? {
            report.add(shard, &home.name, difference);
        }
        let (mut expected, mut found) = futures::try_join!(ours.relations(), theirs.relations())?;
        [&mut expected, &mut found].into_iter().for_each(|all| all.retain(|relation| relation.is_reference));
        let expected = Side { snapshot: &ours, shard: Some(home), relations: &expected };
        let found = Side { snapshot: &theirs, shard: Some(shard), relations: &found };
        let mut add = |difference| report.add(shard, &home.name, difference);
        ours.politely(home, theirs.politely(shard, compare(expected, found, &mut add))).await?;
        futures::try_join!(ours.check_types(home), theirs.check_types(shard)).map(drop)
    }
}
