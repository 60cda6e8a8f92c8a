//! How a shard enters and leaves the topology.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::failpoint;
use kintsugi_log::places::Places;
use kintsugi_shards::{Member, Membership, Service, Shard, ShardId, Topology};

use crate::messages::{Answer, Order};
use crate::resolver::Lead;
use crate::supervisor::{Supervision, Supervisor};

const RETIREMENT_CHECK: Duration = Duration::from_millis(250);

/// Adds an empty shard that no statement uses yet.
pub async fn enlist(supervision: &Arc<Supervision>, name: &str, url: Option<String>) -> Result<()> {
    let last = supervision.topology().members.last().map_or(0, |member| member.id.0);
    let id = last.checked_add(1).map(ShardId).ok_or_else(|| {
        Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, format!("the cluster has had {last} shards, and can have no more"))
    })?;
    let member = Member { id, name: name.to_owned(), membership: Membership::Joining, strays: false };
    let leader = &supervision.leader;
    let place = leader.node.place(url);
    leader.require_reach(&place).await?;
    Places::update(&*leader.node.log, id, |places| *places = Places { main: Some(place.clone()), spare: None }).await?;
    let supervisor = supervision.add(&member);
    leader.publish(&format!("add {name}"), |topology| topology.members.push(member)).await;
    failpoint::reach("shard-enlisted").await;
    supervision.start(supervisor);
    Ok(())
}

/// Stops new statements from using a shard that owns nothing.
pub async fn dismiss(supervision: &Supervision, shard: ShardId) -> Result<()> {
    let reason = format!("dismiss {}", supervision.leader.node.roster.shard(shard)?.name);
    supervision.leader.publish(&reason, |topology| set_membership(topology, shard, Membership::Leaving)).await;
    Ok(())
}

/// Takes a shard that could not join out again, and frees its name.
pub async fn withdraw(supervision: &Supervision, shard: ShardId) -> Result<()> {
    let Ok(supervisor) = supervision.of(shard) else { return Ok(()) };
    retire(supervision, &supervisor).await
}

/// Retires each dismissed shard once nothing needs it, for as long as the term lasts.
pub async fn retire_drained(supervision: &Supervision) {
    loop {
        tokio::time::sleep(RETIREMENT_CHECK).await;
        let topology = supervision.topology();
        for member in topology.members.iter().filter(|member| member.membership == Membership::Leaving) {
            if let Err(error) = retire_if_unused(supervision, member).await {
                tracing::debug!(shard = member.name, %error, "could not retire a shard yet");
            }
        }
    }
}

async fn retire_if_unused(supervision: &Supervision, member: &Member) -> Result<()> {
    let supervisor = supervision.of(member.id)?;
    supervision.everywhere(Order::Outlive).await;
    let is_used = supervision.everywhere(Order::IsUsing(member.id)).await.0.iter().any(Answer::is_yes);
    if supervisor.shard.service() != Service::Retired && (is_used || has_a_say(&supervisor).await?) {
        return Ok(());
    }
    failpoint::reach("shard-before-retire").await;
    retire(supervision, &supervisor).await
}

async fn retire(supervision: &Supervision, supervisor: &Supervisor) -> Result<()> {
    let Shard { id, name, .. } = &*supervisor.shard;
    // Wiped first, since its name and so its directory are free for another once it has retired.
    supervisor.retire().await?;
    supervision
        .leader
        .publish(&format!("retire {name}"), |topology| set_membership(topology, *id, Membership::Retired))
        .await;
    supervision.remove(*id);
    Ok(())
}

/// Whether a transaction that is or may come to be in doubt needs this shard.
async fn has_a_say(supervisor: &Supervisor) -> Result<bool> {
    let stream = supervisor.stream()?;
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
