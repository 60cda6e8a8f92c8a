//! How a shard enters and leaves the topology.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Commits, Member, Membership, Service, ShardId, Topology, control};

use crate::supervisor::Owner;
use crate::{Cluster, failpoint};

const RETIREMENT_CHECK: Duration = Duration::from_millis(250);

/// Adds an empty shard that no statement uses yet.
pub async fn enlist(cluster: &Arc<Cluster>, name: &str) -> Result<()> {
    let last = cluster.traffic().topology().members.last().map_or(0, |member| member.id.0);
    let id = last.checked_add(1).map(ShardId).ok_or_else(|| {
        Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, format!("the cluster has had {last} shards, and can have no more"))
    })?;
    let member = Member { id, name: name.to_owned(), membership: Membership::Joining, strays: false };
    let owner = cluster.add_owner(&member)?;
    cluster.publish(&format!("add {name}"), |topology| topology.members.push(member)).await;
    failpoint::reach("shard-enlisted").await;
    cluster.supervise(owner);
    Ok(())
}

/// Stops new statements from using a shard that owns nothing.
pub async fn dismiss(cluster: &Cluster, shard: ShardId) -> Result<()> {
    let reason = format!("dismiss {}", cluster.shard(shard)?.name);
    cluster.publish(&reason, |topology| set_membership(topology, shard, Membership::Leaving)).await;
    Ok(())
}

/// Retires each dismissed shard once nothing needs it, for as long as the node lives.
pub async fn retire_drained(cluster: &Cluster) {
    loop {
        tokio::time::sleep(RETIREMENT_CHECK).await;
        let topology = cluster.traffic().topology();
        for member in topology.members.iter().filter(|member| member.membership == Membership::Leaving) {
            if let Err(error) = retire_if_unused(cluster, member).await {
                tracing::debug!(shard = member.name, %error, "could not retire a shard yet");
            }
        }
    }
}

async fn retire_if_unused(cluster: &Cluster, member: &Member) -> Result<()> {
    let owner = cluster.owner(member.id)?;
    cluster.traffic().outlive().await;
    if owner.shard.service() != Service::Retired && (owner.shard.borrowed() > 0 || has_a_say(cluster, &owner).await?) {
        return Ok(());
    }
    failpoint::reach("shard-before-retire").await;
    // Wiped first, since its name and so its directory are free for another once it has retired.
    owner.retire().await?;
    let retire = |topology: &mut Topology| set_membership(topology, member.id, Membership::Retired);
    cluster.publish(&format!("retire {}", member.name), retire).await;
    cluster.remove_owner(member.id);
    Ok(())
}

/// Whether a transaction that is or may come to be in doubt needs this shard.
async fn has_a_say(cluster: &Cluster, owner: &Owner) -> Result<bool> {
    let stream = match owner.stream() {
        Ok(stream) => stream,
        // One that failed to join may never have had a server.
        Err(_) if !was_ever_active(cluster, owner.shard.id).await? => return Ok(false),
        Err(error) => return Err(error),
    };
    let sql = "select from kintsugi.decisions where committed union all select from pg_prepared_xacts
        union all select from pg_stat_activity where wait_event = 'SyncRep' limit 1";
    let client = owner.shard.control(Commits::Local).await?;
    if !client.query_typed(sql, &[]).await.map_err(control::error)?.is_empty() {
        return Ok(true);
    }
    drop(client);
    stream.barrier().await.map(|_| false)
}

async fn was_ever_active(cluster: &Cluster, shard: ShardId) -> Result<bool> {
    Ok(cluster.topologies.history().await?.iter().any(|published| published.topology.active().contains(&shard)))
}

fn set_membership(topology: &mut Topology, shard: ShardId, membership: Membership) {
    topology.members.iter_mut().filter(|member| member.id == shard).for_each(|member| member.membership = membership);
}
