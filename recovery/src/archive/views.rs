//! The rows of `kintsugi.images` and `kintsugi.retention`.

use kintsugi_conf::Result;
use kintsugi_log::clock::timestamp;
use kintsugi_log::history::Position;
use kintsugi_shards::{Member, Membership, Topology};
use serde_json::{Value, json};

use super::Archive;
use super::catalog::{Catalog, Holder};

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
