//! What the log needs of a Cassandra cluster: its tables, and servers that sync before they acknowledge.

use std::collections::BTreeMap;

use kintsugi_conf::{Cassandra, Error, Result, quote, sqlstate};
use ring::digest::{SHA256, digest};
use scylla::client::session::Session;
use scylla::errors::{DbError, ExecutionError, RequestAttemptError};
use scylla::policies::load_balancing::{NodeIdentifier, SingleTargetLoadBalancingPolicy};
use scylla::statement::{Consistency, Statement};
use scylla::value::Row;
use uuid::Uuid;

use super::{Quorum, malformed, retry, rows};
use crate::store::{no_log, unknown_format};

const FORMAT: i32 = 1;
const REPLICAS: u8 = 3;

/// `format` comes last, and its row after it: a keyspace that has the row has every table.
const TABLES: [&str; 5] = [
    "buckets (segment uuid, bucket bigint, PRIMARY KEY (segment, bucket))",
    "redo (segment uuid, bucket bigint, slot int, length bigint, body blob, PRIMARY KEY ((segment, bucket), slot))",
    "chunks (segment uuid, counter bigint, chunk bigint, body blob, PRIMARY KEY ((segment, counter, chunk)))",
    "registers (kind text, stripe int, key text, version bigint, value blob, writers map<int, uuid>, \
        PRIMARY KEY ((kind, stripe), key))",
    "format (version int PRIMARY KEY, datacenter text)",
];

/// Creates whatever is missing, and returns the quorum that the keyspace has. One that an operator has made keeps its
/// replication. With no `settings` it creates nothing.
pub(super) async fn install(session: &Session, name: &str, settings: Option<&Cassandra>) -> Result<Quorum> {
    let keyspace = quote::identifier(name);
    let execute = async |text: String| retry(|| session.query_unpaged(text.as_str(), ())).await;
    let has_row = async |rest: &str| {
        let text = format!("SELECT keyspace_name FROM system_schema.{rest} keyspace_name = {}", quote::literal(name));
        Ok::<_, Error>(!rows::<(String,)>(execute(text).await?)?.is_empty())
    };
    let select = format!("SELECT * FROM {keyspace}.format");
    if has_row("tables WHERE table_name = 'format' AND").await?
        && let Some(quorum) = read_format(session, select.as_str().into()).await?
    {
        return Ok(quorum);
    }
    let Cassandra { replication: copies, datacenter, .. } =
        settings.ok_or_else(|| no_log(format!("the keyspace {name}")))?;
    if !has_row("keyspaces WHERE").await? {
        execute(format!(
            "CREATE KEYSPACE IF NOT EXISTS {keyspace} WITH replication = {}",
            replication(session, copies)?
        ))
        .await?;
    }
    if let Some(datacenter) = datacenter
        && describe(session, name).await?.1.get(datacenter).is_none_or(|copies| copies == "0")
    {
        let message = format!("the keyspace {name} has no copy in datacenter {datacenter}");
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message).with_hint(
            "Give it some with ALTER KEYSPACE and NetworkTopologyStrategy, or change cassandra.datacenter.",
        ));
    }
    for table in TABLES {
        execute(format!("CREATE TABLE IF NOT EXISTS {keyspace}.{table} WITH ID = {}", table_id(name, table))).await?;
    }
    // Nodes that come at once may want different quorums, so all datacenters decide which is first.
    let everywhere = |text: String| {
        let mut statement = Statement::new(text);
        statement.set_execution_profile_handle(Some(Quorum(None).profile().into_handle()));
        statement
    };
    let (column, value) =
        datacenter.as_ref().map(|it| (", datacenter", format!(", '{}'", it.replace('\'', "''")))).unwrap_or_default();
    let insert =
        everywhere(format!("INSERT INTO {keyspace}.format (version{column}) VALUES ({FORMAT}{value}) IF NOT EXISTS"));
    retry(|| session.query_unpaged(insert.clone(), ())).await?;
    let mut settled = everywhere(format!("{select} WHERE version = {FORMAT}"));
    settled.set_consistency(Consistency::Serial);
    read_format(session, settled).await?.ok_or_else(|| malformed("There is no format."))
}

/// `None` if the keyspace is not finished. An early one has no column for the datacenter.
async fn read_format(session: &Session, select: Statement) -> Result<Option<Quorum>> {
    let formats = rows::<Row>(retry(|| session.query_unpaged(select.clone(), ())).await?)?;
    let read = |row: &Row| {
        let datacenter = row.columns.get(1).and_then(|value| value.as_ref()?.as_text().cloned());
        Some((row.columns.first()?.as_ref()?.as_int()?, datacenter))
    };
    match formats.iter().filter_map(read).max() {
        Some((FORMAT, datacenter)) => Ok(Some(Quorum(datacenter))),
        Some((other, _)) => Err(unknown_format(other, FORMAT)),
        None => Ok(None),
    }
}

/// Servers that are told at once to make a table would otherwise each draw an id for it, and keep its rows apart.
fn table_id(keyspace: &str, definition: &str) -> Uuid {
    let name = definition.split(' ').next().unwrap_or_default();
    let hash = digest(&SHA256, format!("kintsugi {keyspace}.{name}").as_bytes());
    Uuid::from_bytes(*hash.as_ref().first_chunk().expect("SHA-256 is longer than a uuid"))
}

/// The chosen copies; else three in each datacenter, or as many as it has servers.
fn replication(session: &Session, chosen: &BTreeMap<String, u8>) -> Result<String> {
    let mut servers = BTreeMap::<String, u8>::new();
    for center in session.get_cluster_state().get_nodes_info().iter().filter_map(|server| server.datacenter.clone()) {
        let count = servers.entry(center).or_default();
        *count = count.saturating_add(1);
    }
    // Cassandra would make such a keyspace, and then be short of a quorum in it.
    if let Some((center, copies)) = chosen.iter().find(|(center, copies)| servers.get(*center) < Some(copies)) {
        let message = format!("Cassandra cannot keep {copies} copies in datacenter {center}");
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message)
            .with_detail(format!("The servers in each datacenter are {servers:?}."))
            .with_hint("Change cassandra.replication."));
    }
    servers.values_mut().for_each(|count| *count = REPLICAS.min(*count));
    let entry = |(center, copies): (&String, &u8)| format!(", '{}': {copies}", center.replace('\'', "''"));
    let entries: String = if chosen.is_empty() { &servers } else { chosen }.iter().map(entry).collect();
    Ok(format!("{{'class': 'NetworkTopologyStrategy'{entries}}}"))
}

/// A keyspace's `durable_writes` and its replication.
async fn describe(session: &Session, name: &str) -> Result<(bool, BTreeMap<String, String>)> {
    let question = "SELECT durable_writes, replication FROM system_schema.keyspaces WHERE keyspace_name = ?";
    rows(retry(|| session.query_unpaged(question, (name,))).await?)?
        .pop()
        .ok_or_else(|| malformed("There is no keyspace."))
}

/// Refuses a keyspace whose writes skip the commit log, unless that is accepted, and warns of one with too few copies.
pub(super) async fn check_keyspace(session: &Session, name: &str, accepts_unsynced: bool) -> Result<()> {
    let (is_durable, replication) = describe(session, name).await?;
    if !is_durable && !accepts_unsynced {
        return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, format!("the keyspace {name} has durable_writes = false"))
            .with_detail("Its writes skip Cassandra's commit log, so a crash of its servers could lose commits.")
            .with_hint("Turn durable_writes on with ALTER KEYSPACE, or accept the risk with accept_unsynced_log."));
    }
    let copies: usize = replication.values().filter_map(|copies| copies.parse::<usize>().ok()).sum();
    let servers = session.get_cluster_state().get_nodes_info().len();
    if copies < servers.min(REPLICAS.into()) {
        tracing::warn!(
            keyspace = name,
            copies,
            servers,
            "the log has fewer copies than Cassandra could keep: raise the keyspace's replication, and run a full repair"
        );
    }
    Ok(())
}

/// Asks each server that is up. By default Cassandra acknowledges a write up to ten seconds before it syncs it.
pub(super) async fn require_synced_writes(session: &Session) -> Result<()> {
    let hint = "Set commitlog_sync to batch or group in cassandra.yaml, or accept the risk with accept_unsynced_log.";
    let cluster = session.get_cluster_state();
    for server in cluster.get_nodes_info() {
        let address = server.address;
        let mut question = Statement::new("SELECT value FROM system_views.settings WHERE name = 'commitlog_sync'");
        let target = SingleTargetLoadBalancingPolicy::new(NodeIdentifier::Node(server.clone()), None);
        question.set_load_balancing_policy(Some(target));
        let ask = async || match session.query_unpaged(question.clone(), ()).await {
            Err(ExecutionError::LastAttemptError(RequestAttemptError::DbError(DbError::Unauthorized, _))) => Ok(None),
            answer => answer.map(Some),
        };
        let answer = match retry(&ask).await {
            Ok(Some(answer)) => answer,
            Ok(None) => {
                let message = "the node's Cassandra role may not read system_views.settings, to check commitlog_sync";
                return Err(Error::new(sqlstate::INSUFFICIENT_PRIVILEGE, message)
                    .with_hint("Grant it SELECT on that table, or do without the check with accept_unsynced_log."));
            }
            Err(error) if server.is_connected() => return Err(error),
            Err(_) => {
                tracing::warn!("the Cassandra server at {address} is down, so its commitlog_sync is not checked");
                continue;
            }
        };
        let (mode,) = rows::<(String,)>(answer)?.pop().ok_or_else(|| malformed("There is no commitlog_sync."))?;
        if !matches!(mode.as_str(), "batch" | "group") {
            let message = format!("the Cassandra server at {address} acknowledges writes before it syncs them");
            return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message)
                .with_detail(format!("Its commitlog_sync is {mode}, so a power failure could lose commits."))
                .with_hint(hint));
        }
    }
    Ok(())
}
