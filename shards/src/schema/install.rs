//! Puts the scripts of `shards/sql/` on a shard, and brings an older installation up to date by running them again.

use std::sync::LazyLock;

use kintsugi_conf::{Error, Result, sqlstate};
use tokio_postgres::Client;

use super::run;
use crate::control::error;

/// Of the tables and functions in `shards/sql/`, and so of what the journal asks replay to run.
pub const VERSION: i32 = 4;

const LOCK_NOT_AVAILABLE: &str = "55P03";

const SCRIPTS: &[&str] = &[
    include_str!("../../sql/core.sql"),
    include_str!("../../sql/watch.sql"),
    include_str!("../../sql/owners.sql"),
    include_str!("../../sql/rows.sql"),
    include_str!("../../sql/generated.sql"),
    include_str!("../../sql/pacing.sql"),
    include_str!("../../sql/values.sql"),
    include_str!("../../sql/matviews.sql"),
    include_str!("../../sql/sequences.sql"),
    include_str!("../../sql/roles.sql"),
    include_str!("../../sql/requests.sql"),
    include_str!("../../sql/tasks.sql"),
    include_str!("../../sql/lookups.sql"),
    include_str!("../../sql/lookup_entries.sql"),
    include_str!("../../sql/guards.sql"),
    include_str!("../../sql/checks.sql"),
    include_str!("../../sql/replay.sql"),
    include_str!("../../sql/history.sql"),
    include_str!("../../sql/loading.sql"),
    include_str!("../../sql/definitions.sql"),
    include_str!("../../sql/statements.sql"),
    include_str!("../../sql/scope.sql"),
    include_str!("../../sql/pins.sql"),
    include_str!("../../sql/events.sql"),
    include_str!("../../sql/commands.sql"),
    include_str!("../../sql/changes.sql"),
    include_str!("../../sql/index_builds.sql"),
    include_str!("../../sql/placement.sql"),
    include_str!("../../sql/state.sql"),
    include_str!("../../sql/adoption.sql"),
    include_str!("../../sql/planner.sql"),
    include_str!("../../sql/catalog.sql"),
    include_str!("../../sql/snapshots.sql"),
    include_str!("../../sql/views.sql"),
    include_str!("../../sql/archive.sql"),
    include_str!("../../sql/standard_views.sql"),
    // Last, as it hides what the others make.
    include_str!("../../sql/hiding.sql"),
];

/// Tells apart two builds with one version, so that a mended function reaches the shards too.
static CHECKSUM: LazyLock<i64> =
    LazyLock::new(|| SCRIPTS.iter().fold(0, |sum, script| crc32c::crc32c_append(sum, script.as_bytes())).into());

/// Installs or upgrades the schema in one transaction. `token` is the secret that lets a client's backend call the
/// privileged functions. A new shard starts with no partitions and no sequence role.
///
/// Transactions in doubt may hold locks that an upgrade needs. It is then left to [`upgrade`], once they are settled.
pub async fn install(client: &Client, partitions: u16, token: &str) -> Result<()> {
    match upgrade(client, partitions).await {
        Err(error) if error.code() == LOCK_NOT_AVAILABLE => {}
        other => other?,
    }
    run(client, "select kintsugi.set_token($1)", &[&token]).await
}

/// Does nothing to a shard that has this build's scripts.
pub async fn upgrade(client: &Client, partitions: u16) -> Result<()> {
    if installed_checksum(client, partitions).await? == Some(*CHECKSUM) {
        return Ok(());
    }
    let settings = "set local synchronous_commit = local; set local search_path = pg_catalog; \
        set local session_replication_role = replica; set local kintsugi.internal = on; set local lock_timeout = '1s'; \
        set local standard_conforming_strings = on; set local check_function_bodies = off";
    let scripts = SCRIPTS.join("\n").replace(":partitions", &partitions.to_string());
    let record = format!(
        "insert into kintsugi.installation select {VERSION}, {partitions}
         where not exists (select from kintsugi.installation);
         update kintsugi.installation set version = {VERSION}, scripts_checksum = {}",
        *CHECKSUM
    );
    // The statements of one simple query are one transaction.
    client.batch_execute(&format!("{settings};\n{scripts};\n{record}")).await.map_err(error)
}

/// Refuses an installation that this build cannot take over.
async fn installed_checksum(client: &Client, partitions: u16) -> Result<Option<i64>> {
    let found = "select to_regclass('kintsugi.installation') is not null";
    if !client.query_one(found, &[]).await.map_err(error)?.get::<_, bool>(0) {
        return Ok(None);
    }
    // Version 1 has no checksum.
    let read = "select version, partitions, (to_jsonb(i) ->> 'scripts_checksum')::int8 from kintsugi.installation i";
    let row = client.query_one(read, &[]).await.map_err(error)?;
    let (version, installed): (i32, i32) = (row.get(0), row.get(1));
    if version > VERSION || installed != i32::from(partitions) {
        return Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, "the shard's kintsugi schema does not fit")
            .with_detail(format!(
                "It has version {version} and {installed} partitions; this node needs {VERSION} and {partitions}."
            )));
    }
    Ok(row.get(2))
}
