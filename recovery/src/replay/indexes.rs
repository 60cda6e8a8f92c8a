//! Gives up an index that keeps a table's rows from coming back.
//!
//! An index cannot be filled without calling its functions. If one has been replaced, or is falsely immutable, it may
//! now fail for a stored row, or make two of them equal. REINDEX would fail in the same way on the original server.

use kintsugi_conf::{Error, Result};
use kintsugi_shards::control;
use tokio_postgres::Client;

/// The classes of SQLSTATE that are the server's trouble, and say nothing of a row.
const PASSING: [&str; 7] = ["08", "40", "53", "55", "57", "58", "XX"];
const GIVE_UP: &str = "update pg_catalog.pg_index set indisvalid = false, indisready = false
    where indexrelid = any ($1) returning indexrelid::regclass::text";

/// Runs `insert` in the open transaction. If that fails, it tries without each of the `fragile` indexes, and then
/// without them all. An index that it went without is left invalid.
pub async fn giving_up<F>(client: &Client, table: &str, fragile: &[u32], insert: impl Fn() -> F) -> Result<u64>
where
    F: Future<Output = Result<u64>>,
{
    if fragile.is_empty() {
        return insert().await;
    }
    let execute = |sql| async move { client.batch_execute(sql).await.map_err(control::error) };
    execute("savepoint indexing").await?;
    let error = match insert().await {
        Ok(count) => return execute("release indexing").await.map(|()| count),
        Err(error) if is_passing(&error) => return Err(error),
        Err(error) => error,
    };
    for indexes in fragile.chunks(1).chain([fragile]) {
        execute("rollback to indexing").await?;
        let names = client.query(GIVE_UP, &[&indexes]).await.map_err(control::error)?;
        match insert().await {
            Ok(count) => {
                let names: Vec<&str> = names.iter().map(|row| row.get(0)).collect();
                tracing::error!(table, %error, "stored rows do not fit {}, which is invalid now", names.join(" and "));
                return execute("release indexing").await.map(|()| count);
            }
            Err(error) if is_passing(&error) => return Err(error),
            Err(_) => {}
        }
    }
    Err(error)
}

fn is_passing(error: &Error) -> bool {
    PASSING.iter().any(|class| error.code().starts_with(class))
}
