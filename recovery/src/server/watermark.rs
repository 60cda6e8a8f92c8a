//! The watermark that a server keeps of its shard's chain, in `kintsugi.watermark`.
//!
//! A primary's is raised before it serves and as it is shipped. A replica's is its bookmark, and the table only says on
//! which timeline that lies.

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{Position, Timeline, Watermark};
use kintsugi_log::identity::Identity;
use kintsugi_shards::{ShardId, Topology, control};
use tokio_postgres::Client;

use crate::replay::Bookmark;

/// What a server says of itself.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub watermark: Watermark,
    /// It has served as the shard's primary, and so has all commits up to its watermark and perhaps more.
    pub is_primary: bool,
    pub topology: Option<Topology>,
}

/// `None` for a server that has nothing of this shard of this cluster. It changes nothing there.
pub async fn read(client: &Client, identity: &Identity, shard: ShardId) -> Result<Option<Reading>> {
    let sql = "select to_regclass('kintsugi.replica') is not null, to_regclass('kintsugi.watermark') is not null";
    let tables = client.query_one(sql, &[]).await.map_err(control::error)?;
    if !tables.get::<_, bool>(0) {
        return Ok(None);
    }
    let is_ours = client.query_one("select kintsugi.is_token($1)", &[&identity.token]).await;
    if !is_ours.map_err(control::error)?.get::<_, bool>(0) {
        return Ok(None);
    }
    let (sql, mut reading) = ("select reached, is_primary, topology from kintsugi.watermark where shard = $1", None);
    if tables.get(1)
        && let Some(row) = client.query_opt(sql, &[&i32::from(shard.0)]).await.map_err(control::error)?
    {
        let [timeline, segment, counter] = row.get::<_, Vec<i64>>(0).try_into().map_err(|_| unreadable())?;
        let position = Position { segment: segment as u32, counter: counter as u64 };
        let watermark = Watermark { timeline: Timeline(timeline as u32), position };
        let topology = row.get::<_, Option<&str>>(2).map(serde_json::from_str).transpose().map_err(|_| unreadable())?;
        reading = Some(Reading { watermark, is_primary: row.get(1), topology });
    }
    if !reading.as_ref().is_some_and(|reading| reading.is_primary)
        && let Some(Bookmark { applied, .. }) = Bookmark::read(client, shard).await?
    {
        // One that has all of a sealed segment stands before the next, which need not exist.
        let segment = applied.row.segment.saturating_sub((applied.row.counter == 0).into());
        reading.get_or_insert_default().watermark.position = Position { segment, ..applied.row };
    }
    Ok(reading)
}

/// Says that the server is the shard's primary. It then never is a replica again.
pub async fn claim(client: &Client, shard: ShardId) -> Result<()> {
    let sql = "insert into kintsugi.watermark as w (shard, reached, is_primary) values ($1, '{0, 0, 0}', true)
        on conflict (is_only) do update set is_primary = true where not w.is_primary";
    client.execute(sql, &[&i32::from(shard.0)]).await.map(drop).map_err(control::error)
}

/// For a server that [`claim`] has marked. Neither the watermark nor the topology ever goes back.
pub async fn raise(client: &Client, watermark: Watermark, topology: Option<&Topology>) -> Result<()> {
    let sql = "update kintsugi.watermark set reached = greatest(reached, $1),
        topology_version = greatest(topology_version, $2),
        topology = case when topology_version < $2 then $3 else topology end where is_primary";
    let version = topology.map_or(0, |topology| topology.version as i64);
    let text = topology.map(|topology| serde_json::to_string(topology).expect("plain data serializes"));
    client.execute(sql, &[&numbers(watermark), &version, &text]).await.map(drop).map_err(control::error)
}

/// Says on which timeline a replica's bookmark lies.
pub(crate) async fn set_timeline(client: &Client, shard: ShardId, timeline: Timeline) -> Result<()> {
    let sql = "insert into kintsugi.watermark (shard, reached, is_primary) values ($1, $2, false)
        on conflict (is_only) do update set reached = $2";
    let reached = numbers(Watermark { timeline, position: Position::default() });
    client.execute(sql, &[&i32::from(shard.0), &reached]).await.map(drop).map_err(control::error)
}

fn numbers(Watermark { timeline, position }: Watermark) -> Vec<i64> {
    vec![timeline.0.into(), position.segment.into(), position.counter as i64]
}

fn unreadable() -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, "cannot read the server's watermark")
}
