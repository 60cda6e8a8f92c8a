//! Gives up an index that keeps a table's rows from coming back.
//!
//! An index cannot be filled without calling its functions. If one has been replaced, or is falsely immutable, it may
//! now fail for a stored row, or make two of them equal. REINDEX would fail in the same way on the original server.

use kintsugi_conf::Result;
use kintsugi_shards::control;
use tokio_postgres::Client;

use super::is_passing;

const FRAGILE: &str = "select id, indisready from kintsugi.fragile_indexes(null) id join pg_index on indexrelid = id";
const HIDE: &str = "select kintsugi.hide_indexes($1, $2)";

/// Runs `write` in the open transaction. If that fails, it finds the fewest indexes without which it does not, and
/// leaves those invalid.
pub async fn giving_up<T, F>(client: &Client, write: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let execute = |sql| async move { client.batch_execute(sql).await.map_err(control::error) };
    execute("savepoint indexing").await?;
    let error = match write().await {
        Ok(answer) => return execute("release indexing").await.map(|()| answer),
        Err(error) if is_passing(&error) => return Err(error),
        Err(error) => error,
    };
    let hide = async |indexes: &[u32], is_hidden: bool| {
        client.execute(HIDE, &[&indexes, &is_hidden]).await.map_err(control::error)
    };
    execute("rollback to indexing").await?;
    let fragile = client.query(FRAGILE, &[]).await.map_err(control::error)?;
    let indexes = |is_ready: bool| {
        Vec::from_iter(fragile.iter().filter(|row| is_ready == row.get::<_, bool>(1)).map(|row| row.get::<_, u32>(0)))
    };
    let (given_up, mut lost) = (indexes(false), indexes(true));
    let without = async |more: &[u32]| {
        let hidden = [&given_up, more].concat();
        execute("rollback to indexing").await?;
        hide(&hidden, true).await?;
        match write().await {
            Ok(answer) => hide(&hidden, false).await.map(|_| Some(answer)),
            Err(error) if is_passing(&error) => Err(error),
            Err(_) => Ok(None),
        }
    };
    if !given_up.is_empty()
        && let Some(answer) = without(&[]).await?
    {
        return execute("release indexing").await.map(|()| answer);
    }
    if lost.is_empty() || without(&lost).await?.is_none() {
        return Err(error);
    }
    for index in lost.clone() {
        let fewer = Vec::from_iter(lost.iter().copied().filter(|other| *other != index));
        if without(&fewer).await?.is_some() {
            lost = fewer;
        }
    }
    let Some(answer) = without(&lost).await? else { return Err(error) };
    for row in client.query("select unnest($1::oid[])::regclass::text", &[&lost]).await.map_err(control::error)? {
        tracing::error!(%error, "stored rows do not fit {}, which is invalid now", row.get::<_, &str>(0));
    }
    execute("release indexing").await.map(|()| answer)
}
