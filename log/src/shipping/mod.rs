//! Ships a shard's commits to the log, as its server's synchronous standby.
//!
//! The server holds a commit, invisible and unanswered, until its WAL position is confirmed here, and a position is
//! confirmed only when everything before it is in the log. This module is the thin layer of sockets and clocks;
//! [`staging`] and [`queue`] make the decisions.

mod copies;
mod decoding;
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
use self::decoding::Decoding;
pub use self::queue::{Diverged, Group, Queue};
pub use self::receipts::{Logged, Receipts, Run, Written};
pub use self::staging::is_shipped;
use self::staging::{Staged, Staging};
pub use self::stream::{Progress, Stream};
use crate::digest::{Digest, Ending, Lsn, Xid};
use crate::failpoint;
use crate::history::{Position, Writer};

/// The name of the slot, of the publication, and of the standby that the server waits for.
pub const SLOT: &str = "kintsugi";
/// The server ignores a confirmation that comes while it still counts its standby as catching up.
const REPEAT_CONFIRMATION: Duration = Duration::from_millis(200);
/// XLogData opens with its kind, two positions and a time.
const DATA_HEADER_BYTES: usize = 25;

/// Why shipping ended.
#[derive(Debug)]
pub enum Stopped {
    /// The server lacks commits that the log has, or has one that cannot be logged. It must be rebuilt.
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
    decoding: Decoding,
    staging: Staging,
    queue: Queue,
    progress: watch::Sender<Progress>,
}

impl Shipper {
    /// `confirmed` is where the server's slot stands, and `writer` is what [`Shipper::run`] will be given.
    pub async fn connect(endpoint: Endpoint, confirmed: Lsn, writer: &Writer) -> Result<Self> {
        let (decoding, backend) = Decoding::start(&endpoint).await?;
        let progress = watch::Sender::new(Progress { confirmed, position: writer.position(), appending_since: None });
        Ok(Self {
            endpoint,
            backend,
            decoding,
            staging: Staging::new(),
            queue: Queue::new(writer.tail(), confirmed),
            progress,
        })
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
            while self.has_room()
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
                    None if self.must_restart() => {
                        Box::pin(self.restart()).await?;
                        is_copying = false;
                        continue;
                    }
                    None => {}
                }
            }
            let has_room = self.has_room();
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

    fn has_room(&self) -> bool {
        !self.queue.is_full() && !self.must_restart()
    }

    fn must_restart(&self) -> bool {
        self.decoding.must_restart(self.progress.borrow().confirmed)
    }

    /// The server will send the unfinished transactions from their start, or never, if they have been rolled back.
    async fn restart(&mut self) -> Result<(), Stopped> {
        let confirmed = self.progress.borrow().confirmed;
        self.decoding.restart(&self.endpoint, &mut self.backend, confirmed).await?;
        for xid in std::mem::replace(&mut self.staging, Staging::new()).unfinished() {
            self.queue.push(Digest::without_changes(xid, Ending::Abort, None)).map_err(|Diverged| Stopped::Diverged)?;
        }
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        if self.staging.is_streaming() { self.backend.receive_many().await } else { self.backend.receive().await }
    }

    fn stage(&mut self, frame: &Frame) -> Result<Option<Staged>, Stopped> {
        match (frame.tag(), frame.body().first()) {
            (b'd', Some(b'w')) if frame.body().len() > DATA_HEADER_BYTES => {
                Ok(self.staging.take(&frame.body()[DATA_HEADER_BYTES..])?)
            }
            (b'd', Some(b'k')) => Ok(Some(Staged::Reached(Lsn(wire::Reader(&frame.body()[1..]).u64()?)))),
            (b'W' | b'N', _) => Ok(None),
            (b'E', _) => match Error::from_wire(frame.body()) {
                error if !Decoding::is_too_large(&error) => Err(error.into()),
                _ if self.decoding.may_pass() => Ok(None),
                error => {
                    tracing::error!(%error, "a commit has a row that is too large for the log, so its shard must go back to before it");
                    Err(Stopped::Diverged)
                }
            },
            _ => Err(Error::new(sqlstate::CONNECTION_FAILURE, "the server ended replication").into()),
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
