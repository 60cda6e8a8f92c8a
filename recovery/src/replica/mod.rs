//! A server that replay is filling from a shard's chain: one that is being rebuilt, or a standby.
//!
//! It keeps a bookmark, so the work goes on after any interruption. Once a server has been a primary it may hold
//! commits that the log never got, and is never a replica again. A local one is then wiped; an external one is left
//! as it is, for on a server that it does not run the node deletes nothing but the copies that replay put there.

mod filling;

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::budget::Budget;
use kintsugi_log::digest::{Digest, Ending, Lsn, Xid};
use kintsugi_log::failpoint;
use kintsugi_log::history::{Chain, End, Lease, Position, ServerId, Slot, Writer, went_back};
use kintsugi_log::identity::{self, Identity};
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::{ShardId, control, schema};
use tokio_postgres::Client;

use crate::archive::Archive;
use crate::replay::{Applier, Bookmark, Replay, is_passing};
use crate::server::{Server, inspect, watermark};

const LOCALE_POLL: Duration = Duration::from_millis(20);
const FIRST_SHARD: ShardId = ShardId(1);

pub struct Replica {
    pub server: Server,
    pub id: ServerId,
    shard: ShardId,
    archive: Arc<Archive>,
    client: Client,
    replay: Replay,
}

/// A replica to be made or taken up.
pub struct Site<'a> {
    pub archive: &'a Arc<Archive>,
    pub budget: &'a Arc<Budget>,
    pub identity: &'a Identity,
    pub shard: ShardId,
    pub lease: &'a Lease,
    pub server: Server,
    pub slot: Slot,
    /// Every server that the chain has had.
    pub primaries: &'a [ServerId],
    /// Where the chain can be read to.
    pub end: Position,
    /// False makes a local server again even if it has a bookmark.
    pub may_resume: bool,
    pub note: &'a (dyn Fn(String) + Sync),
}

impl Site<'_> {
    pub async fn open(self, chain: &Chain) -> Result<Replica> {
        let found = match &self.server {
            Server::External(_) => self.examine(chain).await?,
            Server::Local(server) => {
                let resumed = async { server.start().await.and(self.examine(chain).await) };
                match if server.exists() && self.may_resume { Some(resumed.await) } else { None } {
                    Some(Ok(found)) => found,
                    Some(Err(error)) if error == went_back() => return Err(error),
                    _ => {
                        if server.exists() {
                            // If the log is damaged, even a doubtful directory is worth more than none.
                            self.archive.check_rebuild(self.shard, self.end).await?;
                        }
                        self.remake(server).await?;
                        self.examine(chain).await?
                    }
                }
            }
        };
        let (mut client, bookmark) = self.take_over(found).await?;
        let bookmark = self.fill(chain, &mut client, bookmark).await?;
        let applier = Applier::connect(&self.server.endpoint()).await?;
        let replay = Replay::whole(chain.clone(), bookmark, applier).within(self.budget);
        let id = inspect::server_id(&client, self.slot).await?;
        Ok(Replica { server: self.server, id, shard: self.shard, archive: self.archive.clone(), client, replay })
    }

    async fn remake(&self, server: &LocalServer) -> Result<()> {
        self.lease.check().await?;
        server.wipe().await?;
        server.create().await?;
        server.start().await.map(drop)
    }

    /// Makes a server that has passed [`Site::examine`] a replica that only this node writes to.
    async fn take_over(&self, (client, bookmark): (Client, Option<Bookmark>)) -> Result<(Client, Bookmark)> {
        if bookmark.is_none() {
            self.require_locale(&client).await?;
        }
        // After connecting, since a later leader that promotes this server evicts that connection first.
        self.lease.check().await?;
        inspect::evict_others(&client).await?;
        schema::install(&client, self.identity.partitions, &self.identity.token).await?;
        let bookmark = match bookmark {
            // Read again, as an earlier leader's replay may have moved it until it was evicted.
            Some(_) => Bookmark::read(&client, self.shard).await?.ok_or_else(|| taken("has lost its bookmark"))?,
            None => Bookmark::create(&client, self.shard).await?,
        };
        inspect::drop_unused_slot(&client).await?;
        Ok((client, bookmark))
    }

    /// Changes nothing, and fails unless the server is empty or a replica of this shard.
    async fn examine(&self, chain: &Chain) -> Result<(Client, Option<Bookmark>)> {
        let client = inspect::connect(&self.server.endpoint()).await?;
        let id = inspect::server_id(&client, self.slot).await?;
        let reading = watermark::read(&client, self.identity, self.shard).await?;
        chain.require(reading.as_ref().map(|reading| reading.watermark)).await?;
        let is_named = |primary: &ServerId| (primary.system, primary.database) == (id.system, id.database);
        if self.primaries.iter().any(is_named) || reading.is_some_and(|reading| reading.is_primary) {
            return Err(taken("has been this shard's primary, and no longer matches the log"));
        }
        let holds = async |sql: &str, token: &[&(dyn tokio_postgres::types::ToSql + Sync)]| -> Result<bool> {
            Ok(client.query_one(sql, token).await.map_err(control::error)?.get(0))
        };
        if holds("select to_regnamespace('kintsugi') is not null", &[]).await? {
            let is_ours = "select kintsugi.token_digest() is null or kintsugi.is_token($1)";
            if !holds(is_ours, &[&self.identity.token]).await? {
                return Err(taken("belongs to another cluster"));
            }
            if let Some(bookmark) = Bookmark::read(&client, self.shard).await? {
                return Ok((client, Some(bookmark)));
            }
            if holds("select exists (select from kintsugi.replica)", &[]).await? {
                return Err(taken("belongs to another shard"));
            }
        }
        let may_be_adopted = self.shard == FIRST_SHARD && self.primaries.is_empty();
        if !may_be_adopted && inspect::has_objects(&client).await? {
            return Err(taken("is not empty"));
        }
        Ok((client, None))
    }

    async fn require_locale(&self, client: &Client) -> Result<()> {
        let (log, found) = (&*self.archive.log, inspect::locale(client, &self.server.endpoint()).await?);
        let wanted = loop {
            match identity::locale(log).await? {
                Some(wanted) => break wanted,
                // The first shard's is the cluster's. A restored cluster may not have that shard.
                None if self.shard == FIRST_SHARD || self.end != Position::default() => {
                    identity::propose_locale(log, &found).await?;
                }
                None => tokio::time::sleep(LOCALE_POLL).await,
            }
        };
        if found == wanted {
            return Ok(());
        }
        Err(Error::new(sqlstate::CONFIG_FILE_ERROR, "its database has another locale than the cluster")
            .with_detail(format!("It has {found}, and the cluster has {wanted}."))
            .with_hint("Give the URL of a database that has the cluster's locale, TimeZone and DateStyle."))
    }
}

fn taken(how: &str) -> Error {
    Error::new(sqlstate::CONFIG_FILE_ERROR, format!("its database {how}"))
        .with_hint("Nothing there was changed. Put an empty server at its URL, with none of the cluster's roles.")
}

impl Replica {
    /// If it fails or is dropped, the replica must be opened again.
    pub async fn advance(&mut self, goal: Position) -> Result<()> {
        if self.client.is_closed() {
            return Err(Error::new(sqlstate::CONNECTION_FAILURE, "lost the connection to a replica"));
        }
        let Err(error) = self.replay.advance(goal).await else { return Ok(()) };
        if !is_passing(&error)
            && let Err(error) = self.turn_to_image().await
        {
            tracing::warn!(shard = %self.shard, %error, "could not send a replica to an image");
        }
        Err(error)
    }

    /// For redo that cannot be replayed. If there is a later image, the next [`Site::open`] loads that.
    async fn turn_to_image(&mut self) -> Result<()> {
        self.replay.applier.roll_back().await?;
        let (bookmark, catalog) = (Bookmark::read(&self.client, self.shard).await?, self.archive.catalog().await?);
        if catalog.newest(self.shard).zip(bookmark).is_some_and(|(image, at)| image.applied > at.applied) {
            self.client.batch_execute("update kintsugi.replica set is_loading = true").await.map_err(control::error)?;
        }
        Ok(())
    }

    /// [`Replica::advance`] over a long way, segment by segment.
    pub async fn catch_up(&mut self, goal: Position, note: &(dyn Fn(String) + Sync)) -> Result<()> {
        for segment in self.replay.position().segment + 1..goal.segment {
            self.advance(Position { segment, counter: 0 }).await?;
            note(format!("replaying segment {segment} of {}", goal.segment - 1));
        }
        self.advance(goal).await
    }

    /// The redo from here on is what it still needs.
    pub fn resume(&self) -> Position {
        self.replay.bookmark().resume
    }

    /// The transactions that are prepared in the chain, and whose outcome it has not told so far.
    pub fn in_doubt(&self) -> Vec<String> {
        self.replay.in_doubt()
    }

    /// Makes it the shard's primary, once it has all of a chain that is sealed at `end`. `committed` are those of the
    /// transactions [in doubt](Replica::in_doubt) that have committed; the others never will. Returns the segment for
    /// its commits, and where its slot stands.
    pub async fn promote(mut self, lease: &Lease, mut end: End, committed: &[String]) -> Result<(Writer, Lsn)> {
        let mut outcomes = Vec::new();
        for gid in self.in_doubt() {
            let ending =
                if committed.contains(&gid) { Ending::CommitPrepared(gid) } else { Ending::RollbackPrepared(gid) };
            outcomes.push(Digest::without_changes(Xid::default(), ending, None).freeze());
        }
        if !outcomes.is_empty() {
            // This server never had them prepared, so their outcomes cannot reach the log through it.
            lease.extend(end, None).await?.append(outcomes, None).await?;
            end = lease.seal().await?;
            self.advance(end.position()).await?;
        }
        self.report_lost_indexes().await?;
        let confirmed = inspect::create_slot(&self.client).await?;
        failpoint::reach("rebuild-slot-created").await;
        Ok((lease.extend(end, Some(self.id)).await?, confirmed))
    }

    async fn report_lost_indexes(&self) -> Result<()> {
        let sql = "select indexrelid::regclass::text from pg_index where not indisready";
        for row in self.client.query(sql, &[]).await.map_err(control::error)? {
            let index: &str = row.get(0);
            tracing::error!(shard = %self.shard, "the index {index} is invalid, as one of its functions has failed");
        }
        Ok(())
    }
}
