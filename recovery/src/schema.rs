//! The schema as state: reading it from one server as it is, and putting it on another.
//!
//! Images, new shards and an adopted database's log all get it this way. `shards/sql/state.sql` has the server's half.

use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_shards::{Endpoint, control, schema};
use tokio_postgres::Client;

/// Each keeps a few locks until its batch commits.
const BATCH_STATEMENTS: usize = 200;
/// True while it leaves something.
pub(crate) const UNDEFINE: &str = "select kintsugi.undefine()";

/// Roles, objects, placements and lookups, by name.
pub(crate) struct Script {
    /// Each is an argument for `kintsugi.define`, and has no line break.
    pub batches: Vec<String>,
}

impl Script {
    /// `client` is in a transaction at REPEATABLE READ on the server at `endpoint`. PostgreSQL prints definitions from its
    /// present catalog, so the script is that of the snapshot only if no object is altered or dropped meanwhile.
    pub async fn read(client: &Client, endpoint: &Endpoint) -> Result<Self> {
        let sql = "select pg_export_snapshot(), current_setting('server_version_num')::int / 10000,
            kintsugi.opening_statements(), kintsugi.closing_statements()";
        let facts = client.query_one(sql, &[]).await.map_err(control::error)?;
        let dump = schema::dump(endpoint, facts.get::<_, i32>(1).unsigned_abs(), facts.get(0)).await?;
        let closing: Vec<String> = facts.get(3);
        let mut batches = vec![facts.get::<_, Vec<String>>(2)];
        batches.extend(kintsugi_planner::dump::batches(&dump, BATCH_STATEMENTS));
        batches.extend(closing.chunks(BATCH_STATEMENTS).map(<[String]>::to_vec));
        Ok(Self { batches: batches.iter().map(|batch| serde_json::json!(batch).to_string()).collect() })
    }

    /// For a caller that keeps schema changes out. `client` is in no transaction.
    async fn read_at_rest(client: &Client, endpoint: &Endpoint) -> Result<Self> {
        client.batch_execute("begin isolation level repeatable read").await.map_err(control::error)?;
        let script = Self::read(client, endpoint).await;
        client.batch_execute("rollback").await.map_err(control::error)?;
        script.map_err(|error| match error.code() {
            sqlstate::LOCK_NOT_AVAILABLE => Error::new(sqlstate::SERIALIZATION_FAILURE, error.message()),
            _ => error,
        })
    }
}

pub(crate) fn define(batch: &str) -> String {
    format!("select kintsugi.define({})", quote::literal(batch))
}

/// Gives a new shard, and its log, the schema that `from` has, in place of whatever an earlier attempt left. The caller
/// keeps schema changes out meanwhile.
pub async fn copy(from: &Client, from_endpoint: &Endpoint, to: &Client) -> Result<()> {
    let script = Script::read_at_rest(from, from_endpoint).await?;
    let logged = async |call: &str| -> Result<Option<String>> {
        Ok(to.query_one("select kintsugi.logged($1)", &[&call]).await.map_err(control::error)?.get(0))
    };
    while logged(UNDEFINE).await?.as_deref() == Some("true") {}
    for batch in &script.batches {
        logged(&define(batch)).await?;
    }
    Ok(())
}

/// Puts the roles, schema, rows and sequences that a database already has into the log, in one transaction. It does
/// nothing if there are none, or if that has been done. Nothing else may write meanwhile.
pub async fn adopt(client: &Client, endpoint: &Endpoint) -> Result<()> {
    if client.query_one("select kintsugi.awaits_adoption()", &[]).await.map_err(control::error)?.get(0) {
        let Script { batches } = Script::read_at_rest(client, endpoint).await?;
        client.execute("select kintsugi.adopt($1)", &[&batches]).await.map_err(control::error)?;
    }
    Ok(())
}
