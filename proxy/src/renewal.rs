//! Makes again each lookup that version 2 of the schema `kintsugi` made.
//!
//! Images of that time left out the entries of lookups, so any shard that was ever filled from one lacks them. Until it
//! is renewed, such a lookup routes nothing. Every node does this when it starts, and all but the first find it done.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::Result;
use kintsugi_shards::{Commits, control};
use tokio_postgres::types::Type;
use tokio_postgres::{Config, NoTls};

use crate::http::Web;

const UNIQUE_VIOLATION: &str = "23505";
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const DOUBTFUL: &str =
    "select target::text, column_name::text from kintsugi.lookup_details where not is_whole order by id";
const RENEW: &str = "select kintsugi.add_lookup($1::pg_catalog.regclass, $2)";

#[derive(PartialEq)]
struct Lookup {
    /// Qualified and quoted.
    table: String,
    column: String,
}

pub async fn renew_lookups(web: Arc<Web>) {
    let mut pause = FIRST_PAUSE;
    while let Err(error) = attempt(&web).await {
        tracing::warn!(%error, "could not renew the lookups of an earlier release");
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// One that fails does not keep the others waiting.
async fn attempt(web: &Web) -> Result<()> {
    let mut outcome = Ok(());
    for lookup in doubtful(web).await? {
        match renew(web, &lookup).await {
            Err(error) if error.code() == UNIQUE_VIOLATION => {
                let Lookup { table, column } = lookup;
                tracing::error!(table, column, %error, "a lookup has duplicates: remove them, and call kintsugi.add_lookup");
            }
            renewed => outcome = outcome.and(renewed),
        }
    }
    outcome
}

async fn doubtful(web: &Web) -> Result<Vec<Lookup>> {
    let home = web.node().home()?;
    #[expect(clippy::disallowed_methods, reason = "no statement waits for this")]
    home.wait_until_serving().await?;
    let rows = home.control(Commits::Local).await?.query_typed(DOUBTFUL, &[]).await.map_err(control::error)?;
    Ok(rows.iter().map(|row| Lookup { table: row.get(0), column: row.get(1) }).collect())
}

async fn renew(web: &Web, lookup @ Lookup { table, column }: &Lookup) -> Result<()> {
    let (endpoint, mut login) = (web.node().endpoint()?, Config::new());
    login.user(endpoint.user()).dbname(endpoint.database()).options(control::OPTIONS);
    let (session, connection) = login.connect_raw(web.open_session()?, NoTls).await.map_err(control::error)?;
    tokio::spawn(connection);
    session.batch_execute(&format!("begin; lock table {table}")).await.map_err(control::error)?;
    // It may have been dropped since it was listed, and must then not come back.
    if doubtful(web).await?.contains(lookup) {
        session.query_typed(RENEW, &[(table, Type::TEXT), (column, Type::TEXT)]).await.map_err(control::error)?;
    }
    session.batch_execute("commit").await.map_err(control::error)
}
