//! Questions to a server before it is trusted, and the eviction of whoever used it before.

use std::time::{Duration, Instant, SystemTime};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::digest::Lsn;
use kintsugi_log::history::{ServerId, Slot};
use kintsugi_log::shipping::SLOT;
use kintsugi_shards::{Backend, Commits, Endpoint, control};
use tokio_postgres::Client;

const CONNECT_WAIT: Duration = Duration::from_secs(3);
const EVICTION_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);

/// What to change on a server that the node does not run itself.
const SHORTCOMINGS: &str = r#"
select advice from (values
    (current_setting('server_version_num')::int >= 150000, 'use PostgreSQL 15 or later'),
    (current_setting('is_superuser')::bool, 'connect as a superuser'),
    (not pg_is_in_recovery(), 'use a primary, not a standby'),
    (current_setting('server_encoding') = 'UTF8', 'use a database with the encoding UTF8'),
    (current_setting('wal_level') = 'logical', 'set wal_level = logical'),
    (current_setting('fsync')::bool, 'set fsync = on'),
    (current_setting('max_wal_senders')::int > 0, 'set max_wal_senders = 10'),
    (current_setting('max_replication_slots')::int > 0, 'set max_replication_slots = 10'),
    (current_setting('max_slot_wal_keep_size') = '-1', 'set max_slot_wal_keep_size = -1'),
    (coalesce(current_setting('idle_replication_slot_timeout', true), '0') = '0',
        'set idle_replication_slot_timeout = 0'),
    (current_setting('max_prepared_transactions')::int >= current_setting('max_connections')::int,
        'set max_prepared_transactions = ' || current_setting('max_connections')),
    (current_setting('synchronous_standby_names') ~* '^\s*((first|any)?\s*1\s*\()?\s*"?kintsugi"?\s*\)?\s*$',
        'set synchronous_standby_names = ''kintsugi'''),
    (not exists (select from pg_replication_slots
                 where slot_name = 'kintsugi' and database is distinct from current_database()),
        'use a server of its own, as another of its databases is a shard')
) as checks(holds, advice) where not holds"#;

/// A host that is down may never answer.
pub async fn connect(endpoint: &Endpoint) -> Result<Client> {
    let connecting = control::connect(endpoint, Commits::Local);
    if endpoint.is_local() {
        return connecting.await;
    }
    let silent = || Error::new(sqlstate::CONNECTION_FAILURE, "its server does not answer");
    let client = tokio::time::timeout(CONNECT_WAIT, connecting).await.unwrap_or_else(|_| Err(silent()))?;
    let rows = tokio::time::timeout(CONNECT_WAIT, client.query_typed(SHORTCOMINGS, &[])).await;
    let rows = rows.map_err(|_| silent())?.map_err(control::error)?;
    let advice: Vec<&str> = rows.iter().map(|row| row.get(0)).collect();
    if advice.is_empty() {
        return Ok(client);
    }
    Err(Error::new(sqlstate::CONFIG_FILE_ERROR, "its server is not set up to be a shard")
        .with_hint(format!("On that server, {}.", advice.join("; "))))
}

/// Ends every other session in the database, so that nothing prepares or decides behind the resolver's back, and no
/// earlier node's statement goes on.
pub async fn evict_others(client: &Client) -> Result<()> {
    evict_all_but(client, &[]).await
}

/// The same, but for the backends with these process ids and starts.
pub async fn evict_all_but(client: &Client, spared: &[(i32, SystemTime)]) -> Result<()> {
    let (spared_pids, spared_starts): (Vec<i32>, Vec<SystemTime>) = spared.iter().copied().unzip();
    let evict = "select pid, pg_terminate_backend(pid) from pg_stat_activity
        where backend_type in ('client backend', 'walsender') and datname = current_database()
            and pid <> pg_backend_pid()
            and (pid, backend_start) not in (select * from unnest($1::int[], $2::timestamptz[]))";
    let deadline = Instant::now() + EVICTION_WAIT;
    // Until the first round has ended an earlier leader's own connection, that can still approve new ones.
    for _ in 0..2 {
        let evicted = client.query(evict, &[&spared_pids, &spared_starts]).await.map_err(control::error)?;
        let pids: Vec<i32> = evicted.iter().map(|row| row.get(0)).collect();
        // The first signal can leave a backend writing its last words to a node that is frozen.
        let remaining = "select pg_terminate_backend(pid) from pg_stat_activity where pid = any($1)";
        while !client.query(remaining, &[&pids]).await.map_err(control::error)?.is_empty() {
            if Instant::now() > deadline {
                return Err(Error::new(sqlstate::OBJECT_IN_USE, "the server's earlier sessions do not end"));
            }
            tokio::time::sleep(POLL).await;
        }
    }
    Ok(())
}

pub async fn server_id(client: &Client, slot: Slot) -> Result<ServerId> {
    let sql = "select system_identifier, oid from pg_control_system(), pg_database where datname = current_database()";
    let row = client.query_one(sql, &[]).await.map_err(control::error)?;
    Ok(ServerId { system: row.get(0), database: row.get(1), slot })
}

/// The process id and the start of the connection's own backend.
pub async fn own_backend(client: &Client) -> Result<(i32, SystemTime)> {
    let sql = "select pid, backend_start from pg_stat_get_activity(pg_backend_pid())";
    let row = client.query_one(sql, &[]).await.map_err(control::error)?;
    Ok((row.get(0), row.get(1)))
}

/// What decides there how text sorts and how times are read. All of a cluster's servers must agree on it.
pub async fn locale(client: &Client, endpoint: &Endpoint) -> Result<String> {
    let sql = "select replace(lower(concat_ws('/', datcollate, datctype,
            to_jsonb(d) ->> 'daticulocale', to_jsonb(d) ->> 'datlocale')), 'utf8', 'utf-8')
        from pg_database d where datname = current_database()";
    let locale: String = client.query_one(sql, &[]).await.map_err(control::error)?.get(0);
    // The node's own connections do not run under the server's defaults.
    let defaults = Backend::connect(endpoint, endpoint.user(), &[]).await?.parameters;
    let [zone, style] = ["TimeZone", "DateStyle"].map(|name| defaults.get(name).map_or("", String::as_str));
    Ok(format!("the locale {locale}, TimeZone '{}' and DateStyle '{style}'", zone.trim_start_matches("Etc/")))
}

/// Whether the database has anything of a user's.
pub async fn has_objects(client: &Client) -> Result<bool> {
    let sql = "select exists (select from (
            select oid, relnamespace from pg_class where relkind in ('r', 'p', 'v', 'm', 'S', 'f')
            union all select oid, typnamespace from pg_type
            union all select oid, pronamespace from pg_proc
            union all select oid, oid from pg_namespace) as objects(id, namespace)
        join pg_namespace n on n.oid = namespace where id >= 16384 and nspname !~ '^(pg_|kintsugi$)')";
    Ok(client.query_one(sql, &[]).await.map_err(control::error)?.get(0))
}

pub async fn slot_position(client: &Client) -> Result<Option<Lsn>> {
    let sql = format!(
        "select (confirmed_flush_lsn - '0/0')::int8 from pg_replication_slots
         where slot_name = '{SLOT}' and plugin = 'pgoutput' and two_phase and wal_status <> 'lost'"
    );
    lsn(client, &sql).await
}

/// How far the server's WAL is on disk.
pub async fn wal_end(client: &Client) -> Result<Lsn> {
    lsn(client, "select (pg_current_wal_flush_lsn() - '0/0')::int8").await.map(Option::unwrap_or_default)
}

/// Returns where it stands. It waits for the transactions that are open.
pub async fn create_slot(client: &Client) -> Result<Lsn> {
    let sql = format!(
        "select (lsn - '0/0')::int8 from pg_create_logical_replication_slot('{SLOT}', 'pgoutput', false, true)"
    );
    lsn(client, &sql).await.map(Option::unwrap_or_default)
}

/// For a server that has no other sessions, and whose commits so far need not be shipped.
pub async fn replace_slot(client: &Client) -> Result<()> {
    let prepared = client.query("select from pg_prepared_xacts", &[]).await.map_err(control::error)?;
    if !prepared.is_empty() {
        let message =
            "a shard has lost its replication slot, and cannot get another while it has prepared transactions";
        return Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message).with_hint(
            "Commit those that kintsugi.decisions on any shard has as committed, and roll the others back.",
        ));
    }
    drop_unused_slot(client).await?;
    create_slot(client).await.map(drop)
}

/// Runs a query that gives a WAL position as a number, or nothing.
async fn lsn(client: &Client, sql: &str) -> Result<Option<Lsn>> {
    let row = client.query_opt(sql, &[]).await.map_err(control::error)?;
    Ok(row.and_then(|row| row.get::<_, Option<i64>>(0)).map(|position| Lsn(position as u64)))
}

pub async fn drop_slot(endpoint: &Endpoint) -> Result<()> {
    let client = connect(endpoint).await?;
    evict_others(&client).await?;
    drop_unused_slot(&client).await
}

pub async fn drop_unused_slot(client: &Client) -> Result<()> {
    let sql = "select pg_drop_replication_slot(slot_name) from pg_replication_slots where slot_name = $1";
    client.execute(sql, &[&SLOT]).await.map(drop).map_err(control::error)
}
