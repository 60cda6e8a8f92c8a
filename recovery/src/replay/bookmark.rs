//! How much of its shard's chain a replica has. It is stored on the replica, and moves in the same transactions.

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{Cut, Position};
use kintsugi_shards::{ShardId, control};
use tokio_postgres::Client;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bookmark {
    /// Every transaction that committed before this has been applied.
    pub applied: Cut,
    /// Where to read from, to find all parts of those that had not.
    pub resume: Position,
}

impl Bookmark {
    pub async fn create(client: &Client, shard: ShardId) -> Result<Self> {
        let (sql, start) = ("insert into kintsugi.replica (shard, bookmark) values ($1, $2)", Self::default());
        client.execute(sql, &[&i32::from(shard.0), &start.numbers()]).await.map_err(control::error)?;
        Ok(start)
    }

    pub async fn read(client: &Client, shard: ShardId) -> Result<Option<Self>> {
        let sql = "select bookmark from kintsugi.replica where shard = $1";
        let row = client.query_opt(sql, &[&i32::from(shard.0)]).await.map_err(control::error)?;
        let position = |segment: i64, counter: i64| Position { segment: segment as u32, counter: counter as u64 };
        Ok(row.and_then(|row| {
            let [segment, counter, index, from_segment, from_counter] = row.get::<_, Vec<i64>>(0).try_into().ok()?;
            let applied = Cut { row: position(segment, counter), index: index as usize };
            Some(Self { applied, resume: position(from_segment, from_counter) })
        }))
    }

    /// Whatever the server had before.
    pub(super) async fn put(&self, client: &Client) -> Result<()> {
        client
            .execute("update kintsugi.replica set bookmark = $1", &[&self.numbers()])
            .await
            .map(drop)
            .map_err(control::error)
    }

    /// In the caller's transaction. Of two replays onto one server, only one can get on.
    pub(super) async fn move_to(&mut self, client: &Client, next: Self) -> Result<()> {
        let sql = "update kintsugi.replica set bookmark = $2 where bookmark = $1";
        if client.execute(sql, &[&self.numbers(), &next.numbers()]).await.map_err(control::error)? != 1 {
            return Err(Error::new(sqlstate::SERIALIZATION_FAILURE, "another replay has written to the server"));
        }
        *self = next;
        Ok(())
    }

    fn numbers(&self) -> Vec<i64> {
        let Self { applied: Cut { row, index }, resume } = *self;
        vec![row.segment.into(), row.counter as i64, index as i64, resume.segment.into(), resume.counter as i64]
    }
}
