//! Deletes the rows that a shard has and, by the published topology, should not.

use kintsugi_conf::{Result, quote};
use kintsugi_log::failpoint;
use kintsugi_log::retry::Backoff;
use kintsugi_log::shipping::Stream;
use kintsugi_shards::schema::{self, Placement};
use kintsugi_shards::{Member, Membership, Topology, control};
use tokio_postgres::Client;

use super::{Mover, transfer};
use crate::resolver::Ledger;

const STRIDE_PAGES: i64 = 64;

/// Returns when no shard has strays and the topology says so. The caller keeps schema changes out, and has outlived
/// the statements that read those rows as their own.
pub async fn delete_strays(leader: &impl Mover) {
    let topology = leader.topology();
    let untidy: Vec<&Member> = topology.members.iter().filter(|member| member.strays).collect();
    if untidy.is_empty() {
        return;
    }
    failpoint::reach("move-before-clean-up").await;
    let clean = async |member: &Member| {
        let mut backoff = Backoff::default();
        while let Err(error) = delete_from(leader, &topology, member).await {
            // One that is joining has nothing that the cluster needs, and must not hold up schema changes for ever.
            if member.membership == Membership::Joining && leader.withdraw_if_failing(member.id).await {
                return;
            }
            tracing::warn!(shard = member.name, %error, "could not delete strays; trying again");
            backoff.pause().await;
        }
    };
    futures::future::join_all(untidy.into_iter().map(clean)).await;
    failpoint::reach("move-cleaned-up").await;
    leader.publish("strays are deleted", |next| next.members.iter_mut().for_each(|member| member.strays = false)).await;
}

async fn delete_from(leader: &impl Mover, topology: &Topology, member: &Member) -> Result<()> {
    let stream = leader.serving(member.id).await?;
    leader.delete_rows(&stream, topology, member).await?;
    // A hand-over of the home role that did not happen leaves the target's sequences running.
    leader.update_role(member.id).await;
    stream.barrier().await.map(drop)
}

pub(super) async fn delete_rows(stream: &Stream, topology: &Topology, member: &Member) -> Result<()> {
    let client = transfer::connect(stream).await?;
    transfer::end_connections(&client).await?;
    let owned = topology.owned_by(member.id);
    let tables = schema::tables(&client).await?;
    for table in tables {
        let condition = match &table.placement {
            Placement::Sharded { column, .. } => {
                format!("not {}", owned.condition(&quote::identifier(column), topology.partitions()))
            }
            Placement::Plain if topology.home != member.id => "true".to_owned(),
            Placement::Reference if member.membership == Membership::Joining => "true".to_owned(),
            _ => continue,
        };
        let name = table.quoted_name();
        let any = "select kintsugi.has_rows($1::text::regclass, $2)";
        if !client.query_one(any, &[&name, &condition]).await.map_err(control::error)?.get::<_, bool>(0) {
            continue;
        }
        delete_gently(stream, &client, &table, &condition).await?;
    }
    Ok(())
}

/// In one transaction, which waits for the log now and then so that the shard's other commits need not wait for it all.
async fn delete_gently(stream: &Stream, client: &Client, table: &schema::Table, condition: &str) -> Result<()> {
    let name = quote::literal(&table.quoted_name());
    let delete = |condition: &str| format!("select kintsugi.delete_rows({name}, {})", quote::literal(condition));
    let run = async |sql: &str| client.batch_execute(sql).await.map_err(control::error);
    let size = format!("select pg_relation_size({name}) / current_setting('block_size')::int");
    let pages: i64 = client.query_one(&size, &[]).await.map_err(control::error)?.get(0);
    run("begin; select kintsugi.order_replay('move'), kintsugi.order_replay('mute')").await?;
    // Each statement on a table with its owning role's code changes the catalog, so that one takes no strides.
    let last = if table.runs_owners_code { 0 } else { pages - pages % STRIDE_PAGES };
    for first in (0..last).step_by(STRIDE_PAGES as usize) {
        let stride = format!("ctid >= '({first},0)' and ctid < '({},0)' and {condition}", first + STRIDE_PAGES);
        run(&delete(&stride)).await?;
        stream.barrier().await?;
    }
    run(&delete(&format!("ctid >= '({last},0)' and {condition}"))).await?;
    // The log gets the statement in place of the rows. Nothing else writes strays, so it replays the same.
    let order = quote::literal(&delete(condition));
    run(&format!("select kintsugi.order_replay('unmute'); select kintsugi.order_replay('run', {order}); commit")).await
}
