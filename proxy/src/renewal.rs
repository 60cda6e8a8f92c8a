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

pub async fn renew_lookups(web: Arc<Web>) {
    let mut pause = FIRST_PAUSE;
    while let Err(error) = attempt(&web).await {
        tracing::warn!(%error, "could not renew the lookups of an earlier release");
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

async fn attempt(web: &Web) -> Result<()> {
    let home = web.node().home()?;
    home.wait_until_serving().await?;
    let doubtful = home.control(Commits::Local).await?.query_typed(DOUBTFUL, &[]).await.map_err(control::error)?;
    for row in doubtful {
        let (table, column, endpoint): (&str, &str, _) = (row.get(0), row.get(1), home.endpoint());
        let mut login = Config::new();
        login.user(endpoint.user()).dbname(endpoint.database()).options(control::OPTIONS);
        let (session, connection) = login.connect_raw(web.open_session()?, NoTls).await.map_err(control::error)?;
        tokio::spawn(connection);
        match session.query_typed(RENEW, &[(&table, Type::TEXT), (&column, Type::TEXT)]).await.map_err(control::error) {
            Err(error) if error.code() == UNIQUE_VIOLATION => {
                tracing::error!(table, column, %error, "a lookup has duplicates: remove them, and call kintsugi.add_lookup");
            }
            renewed => renewed.map(|_| tracing::info!(table, column, "renewed a lookup"))?,
        }
    }
    Ok(())
}
