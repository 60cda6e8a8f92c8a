//! How a shard enters and leaves the topology.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Member, Membership, Service, Shard, ShardId, Topology};

use crate::failpoint;
use crate::leader::Leader;
use crate::peers::{Answer, Order};
use crate::supervisor::{Owner, Place, Places};

const RETIREMENT_CHECK: Duration = Duration::from_millis(250);

/// Adds an empty shard that no statement uses yet.
pub async fn enlist(leader: &Arc<Leader>, name: &str, url: Option<String>) -> Result<()> {
    let last = leader.traffic().topology().members.last().map_or(0, |member| member.id.0);
    let id = last.checked_add(1).map(ShardId).ok_or_else(|| {
        Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, format!("the cluster has had {last} shards, and can have no more"))
    })?;
    let member = Member { id, name: name.to_owned(), membership: Membership::Joining, strays: false };
    let place = Place::new(leader, url);
    leader.require_reach(&place).await?;
    Places::update(leader, id, |places| *places = Places { main: Some(place.clone()), spare: None }).await?;
    let owner = leader.add_owner(&member);
    leader.publish(&format!("add {name}"), |topology| topology.members.push(member)).await;
    failpoint::reach("shard-enlisted").await;
    leader.supervise(owner);
    Ok(())
}

/// Stops new statements from using a shard that owns nothing.
pub async fn dismiss(leader: &Leader, shard: ShardId) -> Result<()> {
    let reason = format!("dismiss {}", leader.shard(shard)?.name);
    leader.publish(&reason, |topology| set_membership(topology, shard, Membership::Leaving)).await;
    Ok(())
}

/// Takes a shard that could not join out again, and frees its name.
pub async fn withdraw(leader: &Leader, shard: ShardId) -> Result<()> {
    let Ok(owner) = leader.owner(shard) else { return Ok(()) };
    retire(leader, &owner).await
}

/// Retires each dismissed shard once nothing needs it, for as long as the term lasts.
pub async fn retire_drained(leader: &Leader) {
    loop {
        tokio::time::sleep(RETIREMENT_CHECK).await;
        let topology = leader.traffic().topology();
        for member in topology.members.iter().filter(|member| member.membership == Membership::Leaving) {
            if let Err(error) = retire_if_unused(leader, member).await {
                tracing::debug!(shard = member.name, %error, "could not retire a shard yet");
            }
        }
    }
}

async fn retire_if_unused(leader: &Leader, member: &Member) -> Result<()> {
    let owner = leader.owner(member.id)?;
    leader.everywhere(Order::Outlive).await;
    let is_used = leader.everywhere(Order::IsUsing(member.id)).await.0.iter().any(Answer::is_yes);
    if owner.shard.service() != Service::Retired && (is_used || has_a_say(&owner).await?) {
        return Ok(());
    }
    failpoint::reach("shard-before-retire").await;
    retire(leader, &owner).await
}

async fn retire(leader: &Leader, owner: &Owner) -> Result<()> {
    let Shard { id, name, .. } = &*owner.shard;
    // Wiped first, since its name and so its directory are free for another once it has retired.
    owner.retire().await?;
    leader.publish(&format!("retire {name}"), |topology| set_membership(topology, *id, Membership::Retired)).await;
    leader.remove_owner(*id);
    Ok(())
}

/// Whether a transaction that is or may come to be in doubt needs this shard.
async fn has_a_say(owner: &Owner) -> Result<bool> {
    let stream = owner.stream()?;
    let sql = "select from kintsugi.decisions where committed union all select from pg_prepared_xacts
        union all select from pg_stat_activity where wait_event = 'SyncRep' limit 1";
    if !stream.query(sql, &[]).await?.is_empty() {
        return Ok(true);
    }
    stream.barrier().await.map(|_| false)
}

fn set_membership(topology: &mut Topology, shard: ShardId, membership: Membership) {
    topology.members.iter_mut().filter(|member| member.id == shard).for_each(|member| member.membership = membership);
}
