//! Images, collection and verification for the whole cluster, shard by shard. Each may be dropped.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use kintsugi_conf::Result;
use kintsugi_recovery::archive::{self, Due, Schedule};
use kintsugi_recovery::snapshot::{Manner, Source, persistently, spoilt};
use kintsugi_recovery::verify::{Copies, Report};
use kintsugi_shards::{Entrant, Shard, Side};

use crate::messages::Ask;
use crate::node::Node;
use crate::tasks::{Request, Run};

const GAUGE_PERIOD: Duration = Duration::from_secs(5);
/// For how long a comparison may keep commits out of the gate.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(1);

/// Queues a task whenever one is due. The leader runs it for as long as its term lasts.
pub async fn keep_schedule(node: &Node) {
    let mut schedule = Schedule::default();
    let queue = |due| {
        node.tasks.ensure(match due {
            Due::Image(name) => Request::Archive { shard: Some(name) },
            Due::Collection => Request::Collect,
            Due::Verification => Request::Verify,
        })
    };
    loop {
        tokio::time::sleep(Schedule::ROUND).await;
        let topology = node.roster.topology();
        if let Err(error) = schedule.round(&node.archive, &topology, &node.roster.active_in(&topology), queue).await {
            tracing::warn!(%error, "could not see whether to archive");
        }
    }
}

/// Keeps the gauges of rehearsals up to date. Every node runs it.
pub async fn keep_gauges(node: &Node) {
    let _ = node.has_joined.subscribe().wait_for(|has| *has).await;
    loop {
        if let Err(error) = archive::views::publish_rehearsals(&node.archive, &node.roster.topology()).await {
            tracing::warn!(%error, "could not read the rehearsals");
        }
        tokio::time::sleep(GAUGE_PERIOD).await;
    }
}

/// Takes an image of the shard with this name, or of every shard and then collects. It tries each one's schema at once.
pub async fn take_images(node: &Node, name: Option<&str>, run: &Run) -> Result<()> {
    let (mut shards, mut outcome) = (node.roster.active_in(&node.roster.topology()), Ok(()));
    shards.retain(|shard| name.is_none_or(|name| shard.name == name));
    for shard in shards {
        match archive::take_image(&node.archive, &source(node, &shard), &node.roster.traffic).await {
            Ok(image) => {
                run.note(format!("took an image of {}: {} rows", shard.name, image.size.rows));
                outcome = outcome.and(node.archive.rehearse(&image, &node.verifier.stage(vec![shard])).await);
            }
            Err(_) if !node.roster.topology().active().contains(&shard.id) => {}
            // One shard that is down must not make the log of the others grow.
            Err(error) => {
                let message = format!("could not take an image of shard \"{}\": {}", shard.name, error.message());
                outcome = outcome.and(Err(error.with(b'M', message)));
            }
        }
    }
    if name.is_none() { outcome.and(collect(node, run).await) } else { outcome }
}

pub async fn collect(node: &Node, run: &Run) -> Result<()> {
    let topology = node.roster.topology();
    let stage = node.verifier.stage(node.roster.active_in(&topology));
    if let Some(report) = archive::collect(&node.archive, &topology, &stage).await? {
        run.note(report);
    }
    Ok(())
}

/// The task's output is an array with an array for each difference.
pub async fn verify(node: &Node, run: &Run) -> Result<()> {
    let (mut report, mut outcome) = (Report::default(), Ok(()));
    for id in node.roster.topology().active() {
        let shard = node.roster.shard(id)?;
        run.note(format!("comparing {} with the log", shard.name));
        // One shard that is down must not leave the others unproved.
        outcome = outcome.and(node.verifier.check(&source(node, &shard), &mut report).await);
    }
    outcome?;
    run.note("comparing the schemas and the copies of reference tables".to_owned());
    let report = persistently(|manner| Box::pin(compare_copies(node, manner, report.clone()))).await?;
    metrics::gauge!("kintsugi_verify_differences").set(report.rows.len() as f64);
    run.set_output(report.rows.into())
}

async fn compare_copies(node: &Node, manner: Manner, mut report: Report) -> Result<Report> {
    let topology = node.roster.topology();
    let home = node.roster.shard(topology.home)?;
    for id in topology.active().into_iter().filter(|id| *id != home.id) {
        let shard = node.roster.shard(id)?;
        let copies = Copies::begin(&home, &shard, manner).await?;
        let (_, gate) = node.uplink.ask(Ask::Gate(Entrant::new(Side::Snapshot, &[home.id, id]))).await?;
        let taken = tokio::time::timeout(SNAPSHOT_PATIENCE, copies.take_snapshots()).await;
        taken.map_err(|_| spoilt("a shard is slow to answer"))??;
        drop(gate);
        if node.roster.topology().active() != topology.active() {
            return Err(spoilt("a shard has come or gone"));
        }
        copies.compare(&mut report).await?;
    }
    Ok(report)
}

fn source(node: &Node, shard: &Arc<Shard>) -> Source {
    let (id, uplink) = (shard.id, node.uplink.clone());
    let barrier = move || {
        let uplink = uplink.clone();
        async move { uplink.ask(Ask::Barrier(id)).await.map(drop) }.boxed()
    };
    Source { shard: shard.clone(), chain: node.chain(id), barrier: Box::new(barrier) }
}
