//! The rows of the cluster's views in the schema `kintsugi`, as JSON objects.
//!
//! The leader makes them for every node. They are for people to read, and are not one snapshot.

use std::cmp::Ordering;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::clock::timestamp;
use kintsugi_log::places::Place;
use kintsugi_log::topologies::Published;
use kintsugi_recovery::archive;
use kintsugi_shards::{Member, Membership, Service, ShardId, Topology};
use serde_json::{Map, Value, json};

use crate::messages::{Answer, Card, Order};
use crate::moves::InFlight;
use crate::supervisor::{Phase, Standby, Supervision};

pub async fn rows(supervision: &Supervision, moving: &InFlight, view: &str) -> Result<Vec<Value>> {
    let leader = &supervision.leader;
    let topology = leader.node.roster.topology();
    Ok(match view {
        "partitions" => {
            let owners = topology.owners.iter().enumerate();
            owners.map(|(id, owner)| json!({ "id": id, "shard": name(&topology, *owner) })).collect()
        }
        "shards" => {
            let members = topology.members.iter().filter(|member| member.membership != Membership::Retired);
            members.filter_map(|member| shard(supervision, &topology, member)).collect()
        }
        "nodes" => {
            let row = |node: Card| {
                let (address, is_leader) = (node.address.map(|address| address.to_string()), node.id == leader.node.id);
                let started_at = timestamp(node.started_millis);
                let shipped =
                    topology.members.iter().filter(|member| leader.auction.shipper(member.id) == Some(node.id));
                json!({
                    "id": node.id.0,
                    "pid": node.pid,
                    "started_at": started_at,
                    "address": address,
                    "is_leader": is_leader,
                    "shards": shipped.map(|member| &member.name).collect::<Vec<_>>(),
                })
            };
            [leader.node.card()].into_iter().chain(leader.hub.cards()).map(row).collect()
        }
        "moves" => moving.rows(&topology),
        "transactions" => {
            let (answers, _) = leader.everywhere(Order::ListTransactions).await;
            let rows = |answer| if let Answer::Text(json) = answer { serde_json::from_str(&json).ok() } else { None };
            answers.into_iter().filter_map::<Vec<_>, _>(rows).flatten().collect()
        }
        "topology_history" => leader.node.topologies.history().await?.iter().map(published).collect(),
        "redo_history" => {
            let mut rows = Vec::new();
            for member in &topology.members {
                rows.extend(segments(supervision, member).await?);
            }
            rows
        }
        "images" => archive::views::images(&leader.node.archive, &topology).await?,
        "retention" => archive::views::retention(&leader.node.archive, &topology).await?,
        "rehearsals" => archive::views::rehearsals(&leader.node.archive, &topology).await?,
        "tasks" => leader.node.tasks.rows().await?,
        _ => return Err(Error::new(sqlstate::UNDEFINED_OBJECT, format!("the cluster has no view \"{view}\""))),
    })
}

fn name(topology: &Topology, shard: ShardId) -> &str {
    topology.member(shard).map_or("", |member| &member.name)
}

fn shard(supervision: &Supervision, topology: &Topology, member: &Member) -> Option<Value> {
    let (leader, supervisor) = (&supervision.leader, supervision.of(member.id).ok()?);
    let status = supervisor.status();
    let state = match (supervisor.shard.service(), &status.phase) {
        (Service::Serving, _) => "serving",
        (_, Phase::Rebuilding | Phase::Replayed) => "rebuilding",
        (_, Phase::Shipping(_)) => "settling",
        (_, Phase::Down) => "down",
    };
    let membership = match member.membership {
        Membership::Joining => "joining",
        Membership::Active => "active",
        Membership::Leaving | Membership::Retired => "leaving",
    };
    let (standby, standby_error) = match &status.standby {
        Standby::Absent => (None, None),
        Standby::Filling => (Some("filling"), None),
        Standby::Following => (Some("following"), None),
        Standby::Down(_, error) => (Some("down"), Some(error.to_string())),
    };
    let (lag_bytes, waited) = supervisor.lag().unzip();
    Some(json!({
        "is_external": status.primary.map(|(place, _)| matches!(place, Place::External { .. })),
        "standby": standby,
        "standby_error": standby_error,
        "id": member.id,
        "name": member.name,
        "membership": membership,
        "state": state,
        "is_home": topology.home == member.id,
        "partitions": topology.owned_by(member.id).len(),
        "has_strays": member.strays,
        "node": leader.auction.shipper(member.id).unwrap_or(leader.node.id).0,
        "lag_bytes": lag_bytes,
        "lag_seconds": waited.map(|time| time.as_secs_f64()),
        "rebuilds": status.rebuilds,
        "last_error": status.last_error.map(|error| error.to_string()),
    }))
}

fn published(Published { topology, reason, published_millis, .. }: &Published) -> Value {
    let count = |shard| (name(topology, shard).to_owned(), topology.owned_by(shard).len().into());
    json!({
        "version": topology.version,
        "published_at": timestamp(*published_millis),
        "reason": reason,
        "home": name(topology, topology.home),
        "partitions": topology.active().into_iter().map(count).collect::<Map<_, _>>(),
    })
}

async fn segments(supervision: &Supervision, member: &Member) -> Result<Vec<Value>> {
    let node = &supervision.leader.node;
    let segments = node.chain(member.id).segments().await?;
    let written = supervision
        .of(member.id)
        .and_then(|supervisor| supervisor.stream())
        .ok()
        .map(|stream| stream.progress().position);
    let archived = node.archive.catalog().await?.newest(member.id).map(|image| image.position).unwrap_or_default();
    let mut parent = None;
    let rows = segments.into_iter().map(|stored| stored.value).map(|segment| {
        let open_rows = written.filter(|position| position.segment == segment.number).map(|position| position.counter);
        json!({
            "shard": member.name,
            "number": segment.number,
            "segment": segment.id,
            "parent": parent.replace(segment.id),
            "node": segment.node.0,
            "lease": segment.lease,
            "redo_rows": segment.seal.map(|seal| seal.rows).or(open_rows),
            "archived_rows": match segment.number.cmp(&archived.segment) {
                Ordering::Less => segment.seal.map(|seal| seal.rows),
                Ordering::Equal => Some(archived.counter),
                Ordering::Greater => Some(0),
            },
            "opened_at": timestamp(segment.opened_millis),
            "sealed_at": segment.seal.map(|seal| timestamp(seal.sealed_millis)),
        })
    });
    Ok(rows.collect())
}
