//! The rows of `kintsugi.images`, `kintsugi.retention` and `kintsugi.rehearsals`.

use kintsugi_conf::Result;
use kintsugi_log::clock::{self, timestamp};
use kintsugi_log::history::Position;
use kintsugi_shards::{Member, Membership, Topology};
use serde_json::{Value, json};

use super::Archive;
use super::catalog::{Catalog, Holder};
use super::rehearsals::Rehearsals;

pub async fn images(archive: &Archive, topology: &Topology) -> Result<Vec<Value>> {
    let catalog = archive.catalog().await?;
    let rows = catalog.entries.iter().map(|(id, entry)| {
        let (appeared, image) = entry.published.as_ref().map(|(version, image)| (version, image)).unzip();
        let state = if entry.went.is_some() { "dropped" } else { image.map_or("writing", |_| "ready") };
        json!({
            "id": id,
            "shard": topology.member(entry.shard).map(|member| &member.name),
            "state": state,
            "taken_at": image.map(|image| timestamp(image.taken_millis)),
            "segment": image.map(|image| image.position.segment),
            "redo_row": image.map(|image| image.position.counter),
            "rows": image.map(|image| image.size.rows),
            "bytes": image.map(|image| image.size.bytes),
            "stored_bytes": image.map(|image| image.size.stored_bytes),
            "store": entry.location.to_string(),
            "appeared": appeared,
            "went": entry.went,
        })
    });
    Ok(rows.collect())
}

pub async fn retention(archive: &Archive, topology: &Topology) -> Result<Vec<Value>> {
    let catalog = archive.catalog().await?;
    let is_gone = |member: &Member| {
        let is_collected = catalog.floor(member.id).position > Position::default();
        member.membership == Membership::Retired && is_collected && catalog.images(member.id).is_empty()
    };
    Ok(topology.members.iter().filter(|member| !is_gone(member)).map(|member| retained(&catalog, member)).collect())
}

pub async fn rehearsals(archive: &Archive, topology: &Topology) -> Result<Vec<Value>> {
    let mut all = archive.rehearsals().await?;
    let rows = topology.active().into_iter().map(|id| {
        let Rehearsals { image, verification, .. } = all.remove(&id).unwrap_or_default();
        json!({
            "shard": topology.member(id).map(|member| &member.name),
            "proved_at": verification.passed_millis.map(timestamp),
            "seconds_since_proved": verification.passed_millis.map(seconds_since),
            "verified_at": verification.last_millis.map(timestamp),
            "verify_problem": verification.problem,
            "loadable_image_at": image.passed_millis.map(timestamp),
            "image_problem": image.problem,
        })
    });
    Ok(rows.collect())
}

/// Sets this node's gauges to what `kintsugi.rehearsals` shows. A shard that was never proved counts from 1970.
pub async fn publish_rehearsals(archive: &Archive, topology: &Topology) -> Result<()> {
    let (mut all, active) = (archive.rehearsals().await?, topology.active());
    // A gauge cannot be taken back, so that of a shard which has left reads 0. A later one may have its name.
    for member in &topology.members {
        let shard = active.contains(&member.id).then(|| all.remove(&member.id).unwrap_or_default());
        let age = shard.as_ref().map_or(0.0, |it| seconds_since(it.verification.passed_millis.unwrap_or(0)));
        metrics::gauge!("kintsugi_seconds_since_proved", "shard" => member.name.clone()).set(age);
        let has_failed = shard.is_some_and(|it| it.image.problem.is_some() || it.verification.problem.is_some());
        metrics::gauge!("kintsugi_rehearsal_failed", "shard" => member.name.clone()).set(u8::from(has_failed));
    }
    Ok(())
}

fn seconds_since(millis: u64) -> f64 {
    clock::unix_millis().saturating_sub(millis) as f64 / 1000.0
}

fn retained(catalog: &Catalog, member: &Member) -> Value {
    let floor = catalog.floor(member.id);
    let holders = catalog.holds_on(member.id).map(|(_, hold)| match &hold.holder {
        Holder::Work { purpose, .. } => purpose.as_str(),
        Holder::Replica(_) => "replica",
    });
    json!({
        "shard": member.name,
        "retained_since": (floor.since_millis > 0).then(|| timestamp(floor.since_millis)),
        "first_segment": floor.position.segment,
        "first_redo_row": floor.position.counter,
        "images": catalog.images(member.id).len(),
        "archived_at": catalog.newest(member.id).map(|image| timestamp(image.taken_millis)),
        "held_by": holders.collect::<Vec<_>>(),
    })
}
