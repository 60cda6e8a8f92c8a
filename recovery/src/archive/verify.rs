//! `kintsugi.verify()`: replays each shard's log onto a scratch server, and compares the shard with that.
//!
//! It starts from the oldest image, since a newer one was taken from the shard and has whatever was wrong with it then.
//! The scratch server is brought to exactly what one snapshot of the shard sees, so clients go on writing meanwhile.

use std::sync::Arc;

use futures::future::try_join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::{Commits, Shard, Side as Gate, control, schema};
use serde_json::{Value, json};
use tokio::sync::OwnedMutexGuard;

use super::compare::{Difference, MORE, Side, compare};
use super::image::Image;
use super::snapshot::{self, Manner, Snapshot, read_error, spoilt};
use crate::Cluster;
use crate::history::{Chain, Position};
use crate::replay::{Applier, Bookmark, Load, Replay};

/// What a task's output has room for.
const REPORT_BYTES: usize = 240 << 10;

/// The differences so far.
#[derive(Clone, Default)]
struct Report {
    rows: Vec<Value>,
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

/// An array with an array for each difference. It may be dropped.
pub async fn verify(cluster: &Cluster, note: &(dyn Fn(String) + Sync)) -> Result<Value> {
    let mut report = Report::default();
    for id in cluster.traffic().topology().active() {
        let shard = cluster.shard(id)?;
        note(format!("comparing {} with the log", shard.name));
        check_images(cluster, &shard, &mut report).await?;
        let attempt = |manner| Box::pin(compare_with_log(cluster, &shard, manner, report.clone()));
        match snapshot::persistently(attempt).await {
            Ok(longer) => report = longer,
            Err(error) if error.code() == sqlstate::DATA_CORRUPTED || error.code().starts_with("23") => {
                report.add(&shard, "log", damage("log cannot be replayed", &error));
            }
            Err(error) => return Err(error),
        }
    }
    note("comparing the copies of reference tables".to_owned());
    let report = snapshot::persistently(|manner| Box::pin(compare_copies(cluster, manner, report.clone()))).await?;
    metrics::gauge!("kintsugi_verify_differences").set(report.rows.len() as f64);
    Ok(Value::Array(report.rows))
}

fn damage(problem: &'static str, error: &Error) -> Difference {
    Difference { problem, found: Some(error.message().to_owned()), ..Difference::default() }
}

/// Reads each piece from its store, past the caches.
async fn check_images(cluster: &Cluster, shard: &Shard, report: &mut Report) -> Result<()> {
    let archive = &cluster.archive;
    let catalog = archive.catalog().await?;
    for image in catalog.images(shard.id) {
        let store = archive.stores.at(&image.location)?;
        for piece in image.pieces() {
            match store.get(piece).await.and_then(|stored| piece.check(&stored).map(drop)) {
                Ok(()) => {}
                Err(error) if error.code() != sqlstate::DATA_CORRUPTED => return Err(error),
                Err(_) if !archive.catalog().await?.images(shard.id).contains(&image) => break,
                Err(error) => _ = report.add(shard, "log", damage("image is damaged", &error)),
            }
        }
    }
    Ok(())
}

async fn compare_with_log(cluster: &Cluster, shard: &Arc<Shard>, manner: Manner, mut report: Report) -> Result<Report> {
    let (chain, scratch) = (Chain::new(cluster.log.clone(), shard.id), Scratch::start(cluster).await?);
    let pin = cluster.archive.pin_oldest(shard.id, "verify").await?;
    let newest = cluster.archive.catalog().await?.newest(shard.id).map_or(Position::default(), |image| image.resume);
    // The bulk of the replay comes first, so that the snapshot that counts is not held for long.
    let near = snapshot::take(shard, &chain, newest, Manner::Yielding).await?.1.locate().await?;
    scratch.fill(cluster, shard, &chain, pin.image.as_ref()).await?;
    let reached = scratch.advance(shard, chain.clone(), near.position).await?;

    let (snapshot, bearing) = snapshot::take(shard, &chain, near.resume, manner).await?;
    let place = bearing.locate().await?;
    if place.applied < reached.applied {
        return Err(spoilt("a commit that is in the log is not visible yet"));
    }
    scratch.advance(shard, chain.without(&place.behind), place.position).await?;
    let replayed = Snapshot::begin(scratch.server.endpoint(), Manner::Yielding).await?;
    let (mut expected, mut found) = futures::try_join!(replayed.relations(), snapshot.relations())?;
    // Elsewhere a materialized view has whatever its query made of that shard's rows.
    if !snapshot::one(&snapshot.client, "select kintsugi.is_home()", &[]).await?.get::<_, bool>(0) {
        [&mut expected, &mut found].into_iter().for_each(|all| all.retain(|it| it.is_populated.is_none()));
    }
    let expected = Side { snapshot: &replayed, shard: None, relations: &expected };
    let found = Side { snapshot: &snapshot, shard: Some(shard), relations: &found };
    snapshot.politely(shard, compare(expected, found, &mut |difference| report.add(shard, "log", difference))).await?;
    snapshot.check_types(shard).await?;
    Ok(report)
}

/// A write straight to one copy is in that shard's log, so only the other copies can show it up.
async fn compare_copies(cluster: &Cluster, manner: Manner, mut report: Report) -> Result<Report> {
    let topology = cluster.traffic().topology();
    let home = cluster.shard(topology.home)?;
    for id in topology.active().into_iter().filter(|id| *id != home.id) {
        let shard = cluster.shard(id)?;
        let ours = Snapshot::begin(home.endpoint(), manner).await?;
        let theirs = Snapshot::begin(shard.endpoint(), manner).await?;
        let gate = cluster.enter_gate(Gate::Snapshot).await?;
        try_join_all([&ours, &theirs].map(|it| it.client.batch_execute("select"))).await.map_err(read_error)?;
        drop(gate);
        if cluster.traffic().topology().active() != topology.active() {
            return Err(spoilt("a shard has come or gone"));
        }
        let (mut expected, mut found) = futures::try_join!(ours.relations(), theirs.relations())?;
        [&mut expected, &mut found].into_iter().for_each(|all| all.retain(|relation| relation.is_reference));
        let expected = Side { snapshot: &ours, shard: Some(&home), relations: &expected };
        let found = Side { snapshot: &theirs, shard: Some(&shard), relations: &found };
        let mut add = |difference| report.add(&shard, &home.name, difference);
        ours.politely(&home, theirs.politely(&shard, compare(expected, found, &mut add))).await?;
        futures::try_join!(ours.check_types(&home), theirs.check_types(&shard))?;
    }
    Ok(report)
}

/// An empty server of this node's, which is deleted when it is dropped.
struct Scratch {
    server: LocalServer,
    /// Held until it is gone.
    turn: Option<OwnedMutexGuard<()>>,
}

fn scratch_server(cluster: &Cluster) -> Result<LocalServer> {
    LocalServer::new(&cluster.node.path.join("verify"), "copy")
}

/// Deletes the scratch server that a crash has left, or waits for the deletion of one that was dropped.
pub async fn delete_scratch(cluster: &Cluster) {
    let _turn = cluster.archive.scratch.lock().await;
    if let Some(server) = scratch_server(cluster).ok().filter(|server| server.data_directory().exists()) {
        wipe(server).await;
    }
}

async fn wipe(server: LocalServer) {
    if let Err(error) = server.wipe().await {
        tracing::warn!(%error, "could not delete the scratch server");
    }
}

impl Scratch {
    async fn start(cluster: &Cluster) -> Result<Self> {
        let turn = Some(cluster.archive.scratch.clone().lock_owned().await);
        let (scratch, identity) = (Self { server: scratch_server(cluster)?, turn }, &cluster.node.identity);
        let (partitions, token) = (identity.partitions, identity.token.clone());
        // Spawned, so that no half-made server is left if the caller is dropped.
        let start = async move {
            scratch.server.wipe().await?;
            scratch.server.create().await?;
            scratch.server.start().await?;
            let client = control::connect(&scratch.server.endpoint(), Commits::Local).await?;
            schema::install(&client, partitions, &token).await.map(|()| scratch)
        };
        tokio::spawn(start).await.map_err(super::crashed)?
    }

    async fn fill(&self, cluster: &Cluster, shard: &Shard, chain: &Chain, image: Option<&Image>) -> Result<()> {
        let client = control::connect(&self.server.endpoint(), Commits::Local).await?;
        Bookmark::create(&client, shard.id).await?;
        let Some(image) = image else { return Ok(()) };
        Load { cluster, chain, image, note: &drop }.onto(&self.server.endpoint(), &client).await.map(drop)
    }

    async fn advance(&self, shard: &Shard, chain: Chain, goal: Position) -> Result<Bookmark> {
        let client = control::connect(&self.server.endpoint(), Commits::Local).await?;
        let read = async || Bookmark::read(&client, shard.id).await?.ok_or_else(|| Error::internal("no bookmark"));
        Replay::whole(chain, read().await?, Applier::connect(&self.server.endpoint()).await?).advance(goal).await?;
        read().await
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let (server, turn) = (self.server.clone(), self.turn.take());
        tokio::spawn(async move {
            wipe(server).await;
            drop(turn);
        });
    }
}
