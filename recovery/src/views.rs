//! The rows of the cluster's views in the schema `kintsugi`, as JSON objects.

use std::cmp::Ordering;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Member, Membership, Service, ShardId, Topology};
use serde_json::{Map, Value, json};

use crate::archive;
use crate::history::Chain;
use crate::leader::Leader;
use crate::node::Card;
use crate::peers::{Answer, Order};
use crate::supervisor::{Phase, Place, Standby};
use crate::topologies::Published;

pub async fn rows(leader: &Leader, view: &str) -> Result<Vec<Value>> {
    let topology = leader.traffic().topology();
    Ok(match view {
        "partitions" => {
            let owners = topology.owners.iter().enumerate();
            owners.map(|(id, owner)| json!({ "id": id, "shard": name(&topology, *owner) })).collect()
        }
        "shards" => {
            let members = topology.members.iter().filter(|member| member.membership != Membership::Retired);
            members.filter_map(|member| shard(leader, &topology, member)).collect()
        }
        "nodes" => {
            let row = |node: Card| {
                let (address, is_leader) = (node.address.map(|address| address.to_string()), node.id == leader.node.id);
                let started_at = timestamp(node.started_millis);
                let owned = topology.members.iter().filter(|member| leader.auction.owner(member.id) == Some(node.id));
                json!({
                    "id": node.id.0,
                    "pid": node.pid,
                    "started_at": started_at,
                    "address": address,
                    "is_leader": is_leader,
                    "shards": owned.map(|member| &member.name).collect::<Vec<_>>(),
                })
            };
            [leader.node.card()].into_iter().chain(leader.hub.cards()).map(row).collect()
        }
        "moves" => leader.moving.rows(&topology),
        "transactions" => {
            let (answers, _) = leader.everywhere(Order::ListTransactions).await;
            let rows = |answer| if let Answer::Text(json) = answer { serde_json::from_str(&json).ok() } else { None };
            answers.into_iter().filter_map::<Vec<_>, _>(rows).flatten().collect()
        }
        "topology_history" => leader.topologies.history().await?.iter().map(published).collect(),
        "redo_history" => {
            let mut rows = Vec::new();
            for member in &topology.members {
                rows.extend(segments(leader, member).await?);
            }
            rows
        }
        "images" => archive::views::images(leader).await?,
        "retention" => archive::views::retention(leader).await?,
        "tasks" => leader.tasks.rows().await?,
        _ => return Err(Error::new(sqlstate::UNDEFINED_OBJECT, format!("the cluster has no view \"{view}\""))),
    })
}

fn name(topology: &Topology, shard: ShardId) -> &str {
    topology.member(shard).map_or("", |member| &member.name)
}

fn shard(leader: &Leader, topology: &Topology, member: &Member) -> Option<Value> {
    let owner = leader.owner(member.id).ok()?;
    let status = owner.status();
    let state = match (owner.shard.service(), &status.phase) {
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
    let (lag_bytes, waited) = owner.lag().unzip();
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
        "node": leader.auction.owner(member.id).unwrap_or(leader.node.id).0,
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

async fn segments(leader: &Leader, member: &Member) -> Result<Vec<Value>> {
    let segments = Chain::new(leader.log.clone(), member.id).segments().await?;
    let written =
        leader.owner(member.id).and_then(|owner| owner.stream()).ok().map(|stream| stream.progress().position);
    let archived = leader.archive.catalog().await?.newest(member.id).map(|image| image.position).unwrap_or_default();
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

/// In RFC 3339.
pub fn timestamp(unix_millis: u64) -> String {
    let (seconds, millis) = (unix_millis / 1000, unix_millis % 1000);
    let is_leap = |year: u64| year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    let (mut year, mut month, mut day) = (1970, 1, seconds / 86_400);
    loop {
        let length = match month {
            2 => 28 + u64::from(is_leap(year)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        if day < length {
            break;
        }
        (year, month, day) = (year + month / 12, month % 12 + 1, day - length);
    }
    let (day, hour, minute, second) = (day + 1, seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{millis:03}Z")
}

#[cfg(test)]
mod tests {
    #[test]
    fn timestamps() {
        assert_eq!(super::timestamp(0), "1970-01-01T00:00:00.000Z");
        assert_eq!(super::timestamp(1_709_251_199_007), "2024-02-29T23:59:59.007Z");
        assert_eq!(super::timestamp(1_735_689_600_000), "2025-01-01T00:00:00.000Z");
    }
}
