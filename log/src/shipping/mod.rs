//! Ships a shard's commits to the log, as its server's synchronous standby.
//!
//! The server holds a commit, invisible and unanswered, until its WAL position is confirmed here, and a position is
//! confirmed only when everything before it is in the log. This module is the thin layer of sockets and clocks;
//! [`staging`] and [`queue`] make the decisions.

mod copies;
mod queue;
mod receipts;
mod rows;
mod staging;
mod stream;

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use bytes::BufMut;
use futures::FutureExt;
use futures::future::{Fuse, FusedFuture};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::wire::{self, Frame};
use kintsugi_shards::{Backend, Commits, Endpoint, control};
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior};

use self::copies::Copies;
pub use self::queue::{Diverged, Group, Queue};
pub use self::receipts::{Logged, Receipts, Run, Written};
pub use self::staging::is_shipped;
use self::staging::{PROTOCOL_VERSION, Staged, Staging};
pub use self::stream::{Progress, Stream};
use crate::digest::{Digest, Ending, Lsn, Xid};
use crate::failpoint;
use crate::history::{Position, Writer};

/// The name of the slot, of the publication, and of the standby that the server waits for.
pub const SLOT: &str = "kintsugi";
/// The server ignores a confirmation that comes while it still counts its standby as catching up.
const REPEAT_CONFIRMATION: Duration = Duration::from_millis(200);
/// The server sends a large transaction in bursts of this size, and other commits wait for each.
const SMALL_BURSTS: &str = "SELECT set_config('logical_decoding_work_mem', '256kB', false) \
    WHERE pg_size_bytes(current_setting('logical_decoding_work_mem')) > 262144";
/// XLogData opens with its kind, two positions and a time.
const DATA_HEADER_BYTES: usize = 25;

/// Why shipping ended.
#[derive(Debug)]
pub enum Stopped {
    /// The server lacks commits that the log has, and must be rebuilt.
    Diverged,
    Failed(Error),
}

impl From<Error> for Stopped {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub struct Shipper {
    endpoint: Endpoint,
    backend: Backend,
    staging: Staging,
    queue: Queue,
    progress: watch::Sender<Progress>,
}

impl Shipper {
    /// `confirmed` is where the server's slot stands, and `writer` is what [`Shipper::run`] will be given.
    pub async fn connect(endpoint: Endpoint, confirmed: Lsn, writer: &Writer) -> Result<Self> {
        let parameters = [
            ("replication", "database"),
            ("application_name", SLOT),
            ("client_encoding", "UTF8"),
            ("synchronous_commit", "on"),
            // Never, in effect. With 0 the server would look for a reply after each row that it sends.
            ("wal_sender_timeout", "20d"),
            ("options", control::OPTIONS),
        ];
        let mut backend = Backend::connect(&endpoint, endpoint.user(), &parameters).await?;
        if let Some(sql) = control::later_options(backend.parameters.get("server_version").map(String::as_str)) {
            backend.batch(sql).await?;
        }
        backend.batch(SMALL_BURSTS).await?;
        backend.queue_query(&format!(
            "START_REPLICATION SLOT {SLOT} LOGICAL 0/0 \
             (proto_version '{PROTOCOL_VERSION}', publication_names '{SLOT}', streaming 'on', two_phase 'on')"
        ));
        let progress = watch::Sender::new(Progress { confirmed, position: writer.position(), appending_since: None });
        Ok(Self { endpoint, backend, staging: Staging::new(), queue: Queue::new(writer.tail(), confirmed), progress })
    }

    pub fn watch(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// May be dropped.
    pub async fn run(mut self, writer: Writer, receipts: &Receipts) -> Result<Infallible, Stopped> {
        let (mut idle_writer, mut append) = (Some(writer), pin!(Fuse::terminated()));
        let mut repeat = tokio::time::interval(REPEAT_CONFIRMATION);
        repeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_copying = false;
        loop {
            while !self.queue.is_full()
                && let Some(frame) = self.backend.buffered()?
            {
                is_copying |= frame.tag() == b'W';
                if let Some(staged) = self.stage(&frame)? {
                    self.enqueue(staged).await?;
                }
            }
            // Whatever arrived during the last append goes in the next.
            if append.is_terminated() {
                let group = self.queue.next_group();
                match idle_writer.take_if(|_| !group.digests.is_empty()) {
                    Some(writer) => {
                        self.progress.send_if_modified(|progress| {
                            progress.appending_since = Some(Instant::now());
                            false
                        });
                        append.set(log(writer, group, receipts).fuse());
                        continue;
                    }
                    None if group.confirms > self.progress.borrow().confirmed => {
                        self.confirm(group.confirms, None).await?;
                        continue;
                    }
                    None => {}
                }
            }
            let has_room = !self.queue.is_full();
            tokio::select! {
                biased;
                logged = &mut append, if !append.is_terminated() => {
                    let (writer, confirms) = logged?;
                    self.confirm(confirms, Some(writer.position())).await?;
                    idle_writer = Some(writer);
                }
                _ = repeat.tick(), if is_copying => self.confirm(Lsn::default(), None).await?,
                received = self.receive(), if has_room => received?,
            }
        }
    }

    async fn receive(&mut self) -> Result<()> {
        if self.staging.is_streaming() { self.backend.receive_many().await } else { self.backend.receive().await }
    }

    fn stage(&mut self, frame: &Frame) -> Result<Option<Staged>> {
        match (frame.tag(), frame.body().first()) {
            (b'd', Some(b'w')) if frame.body().len() > DATA_HEADER_BYTES => {
                self.staging.take(&frame.body()[DATA_HEADER_BYTES..])
            }
            (b'd', Some(b'k')) => Ok(Some(Staged::Reached(Lsn(wire::Reader(&frame.body()[1..]).u64()?)))),
            (b'W' | b'N', _) => Ok(None),
            (b'E', _) => Err(Error::from_wire(frame.body())),
            _ => Err(Error::new(sqlstate::CONNECTION_FAILURE, "the server ended replication")),
        }
    }

    async fn enqueue(&mut self, staged: Staged) -> Result<(), Stopped> {
        let queued = match staged {
            Staged::Reached(position) => self.queue.reach(position),
            Staged::Digest(digest) => self.queue.push(digest),
            Staged::Unplaced(table) => {
                match Box::pin(Copies::ask(&self.endpoint, table)).await {
                    Ok(answer) => self.staging.copies.complete(answer),
                    Err(error) => tracing::warn!(%error, "could not learn which tables are copies"),
                }
                Ok(())
            }
            Staged::Unchecked { mut last, subtransactions, has_own_changes } => {
                let aborted = Box::pin(aborted_among(&self.endpoint, &subtransactions)).await?;
                let is_empty = !has_own_changes && aborted.len() == subtransactions.len();
                last.aborted.extend(aborted);
                match last.mark.filter(|_| is_empty && last.ending == Ending::Commit) {
                    // It must not become the log's tail, since the server would not send it again.
                    Some(mark) => {
                        let forget = Digest::without_changes(last.xid, Ending::Abort, None);
                        self.queue.push(forget).and_then(|()| self.queue.reach(mark.end))
                    }
                    None => self.queue.push(last),
                }
            }
        };
        queued.map_err(|Diverged| Stopped::Diverged)
    }

    /// Tells the server that its WAL is logged up to `up_to`, or as far as it was told before. `appended` is the
    /// position after an append that has just ended.
    async fn confirm(&mut self, up_to: Lsn, appended: Option<Position>) -> Result<()> {
        self.progress.send_modify(|progress| {
            progress.confirmed = progress.confirmed.max(up_to);
            if let Some(position) = appended {
                (progress.position, progress.appending_since) = (position, None);
            }
        });
        let Lsn(confirmed) = self.progress.borrow().confirmed;
        wire::put(&mut self.backend.out, b'd', |out| {
            out.put_u8(b'r');
            // Written, flushed and applied; then no clock, and no request for a reply.
            [confirmed, confirmed, confirmed, 0].into_iter().for_each(|field| out.put_u64(field));
            out.put_u8(0);
        });
        self.backend.flush().await
    }
}

/// On a connection of its own, as the users of pooled ones may be waiting for the shipper.
async fn aborted_among(endpoint: &Endpoint, xids: &[Xid]) -> Result<Vec<Xid>> {
    // Each is widened to the 64-bit xid that is nearest to the server's present one.
    let sql = "select xid from unnest($1::int8[]) as xid,
            (select pg_snapshot_xmax(pg_current_snapshot())::text::int8) as server(present)
        where pg_xact_status((present + ((xid - present) << 32 >> 32))::text::xid8) = 'aborted'";
    let xids: Vec<i64> = xids.iter().map(|xid| xid.0.into()).collect();
    let rows = control::connect(endpoint, Commits::Local).await?.query(sql, &[&xids]).await.map_err(control::error)?;
    Ok(rows.iter().map(|row| Xid(row.get::<_, i64>(0) as u32)).collect())
}

async fn log(mut writer: Writer, group: Group, receipts: &Receipts) -> Result<(Writer, Lsn)> {
    writer.append(group.digests, group.tail).await?;
    failpoint::reach("ship-before-confirm").await;
    receipts.note(&group.ended);
    Ok((writer, group.confirms))
}
