//! One client's session: the protocol's state machine around its statements.
//!
//! Requests run one at a time, in order. Output is sent at a Sync, a Flush, the end of a Query or an error.

mod admin;
mod control;
mod copying;
mod cursor;
mod dispatch;
mod explain;
mod extended;
mod matview;
mod prepared;
mod query;
mod simple;
pub mod startup;

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BufMut;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::wire::{self, Frame};
use tokio_util::sync::CancellationToken;

use self::cursor::Cursor;
use self::extended::Portal;
use crate::client::Client;
use crate::execute::statement::Statement;
use crate::telemetry::Way;
use crate::transaction::{Block, Keeping, Transaction};

/// How long an idle session keeps its home backend for the sake of `currval`.
const BRIEF_KEEPING: Duration = Duration::from_secs(2);

pub struct Session {
    client: Client,
    tx: Transaction,
    statements: HashMap<String, Arc<Statement>>,
    portals: HashMap<String, Portal>,
    cursors: HashMap<String, Cursor>,
    /// The settings that the running statement may give to `set_config`.
    may_have_set: Vec<String>,
    /// After an error in the extended protocol, until the next Sync.
    skipping: bool,
    /// Where the client's buffer ends once an unnamed statement that no shard has seen is bound.
    unchecked_until: Option<usize>,
    /// When the request's first message came, and the costliest way that its statements took.
    request: Option<(Instant, Way)>,
}

impl Session {
    fn new(client: Client, tx: Transaction) -> Self {
        let (statements, portals, cursors) = Default::default();
        Self {
            client,
            tx,
            statements,
            portals,
            cursors,
            may_have_set: Vec::new(),
            skipping: false,
            unchecked_until: None,
            request: None,
        }
    }

    async fn run(mut self: Box<Self>, stopping: CancellationToken) {
        if let Err(error) = self.serve(stopping).await {
            self.client.error(&error.with_severity("FATAL"));
        }
        Box::pin(self.tx.rollback()).await;
        let _ = self.client.flush().await;
    }

    async fn serve(&mut self, stopping: CancellationToken) -> Result<()> {
        self.ready().await?;
        let mut stopped = std::pin::pin!(stopping.cancelled());
        loop {
            self.tx.activity.set_busy(false);
            let is_idle = self.tx.block() == Block::None;
            let frame = tokio::select! {
                biased;
                frame = self.await_request() => frame?,
                () = &mut stopped, if is_idle => {
                    return Err(Error::new(sqlstate::ADMIN_SHUTDOWN, "terminating connection due to administrator command"));
                }
            };
            self.tx.activity.set_busy(true);
            // Boxed, or every idle session would hold the state of a running statement.
            if Box::pin(self.handle_received(frame)).await?.is_break() {
                return Ok(());
            }
        }
    }

    /// Handles a frame and all that came with it. Breaks when the client says goodbye.
    async fn handle_received(&mut self, mut frame: Frame) -> Result<ControlFlow<()>> {
        while frame.tag() != b'X' {
            self.handle(frame).await?;
            let Some(next) = self.client.buffered()? else { return Ok(ControlFlow::Continue(())) };
            frame = next;
        }
        Ok(ControlFlow::Break(()))
    }

    /// An error from here ends the session.
    async fn handle(&mut self, frame: Frame) -> Result<()> {
        self.request.get_or_insert_with(|| (Instant::now(), Way::Other));
        let result = match frame.tag() {
            b'S' => self.sync().await,
            _ if self.skipping => Ok(()),
            b'Q' => self.simple_query(&frame).await,
            b'P' => self.parse(&frame).await,
            b'B' => self.bind(frame.clone()),
            b'D' => self.describe(&frame).await,
            b'E' => self.execute_portal(&frame, false).await,
            b'C' => self.close(&frame),
            b'H' => self.flush().await,
            // What a client goes on sending after its COPY has failed.
            b'd' | b'c' | b'f' => {
                self.request = None;
                Ok(())
            }
            b'F' => Err(Error::unsupported("the function call message is not supported", "Call it with SELECT.")),
            tag => return Err(Error::protocol(format!("invalid frontend message type {tag}"))),
        };
        if let Err(error) = result {
            if error.is_fatal() || self.client.is_gone() {
                return Err(error);
            }
            self.fail(error).await;
            self.skipping = !matches!(frame.tag(), b'Q' | b'S' | b'F');
            if self.skipping {
                return self.client.flush().await;
            }
        } else if self.skipping || !matches!(frame.tag(), b'Q' | b'S') {
            return self.client.flush_if_full().await;
        }
        self.ready().await
    }

    /// Waits for the client, passing notifications on meanwhile.
    async fn await_request(&mut self) -> Result<Frame> {
        // A client that stops in the middle of a batch must not delay a move.
        self.tx.unpin();
        if let Some(limit) = self.tx.settings.idle_limit.filter(|_| self.tx.block() == Block::Explicit) {
            let too_long = |_| Error::new("25P03", "terminating connection due to idle-in-transaction timeout");
            return tokio::time::timeout(limit, self.client.next()).await.map_err(too_long)?;
        }
        loop {
            let (keeping, is_idle) = (self.tx.keeping(), self.tx.block() == Block::None);
            let Some(backend) = self.tx.kept().filter(|_| is_idle) else { return self.client.next().await };
            tokio::select! {
                frame = self.client.next() => return frame,
                () = tokio::time::sleep(BRIEF_KEEPING), if keeping == Keeping::Briefly => self.tx.stop_keeping(),
                received = backend.receive(), if keeping == Keeping::Always => {
                    received?;
                    self.put_notifications();
                    self.client.flush().await?;
                }
            }
        }
    }

    async fn sync(&mut self) -> Result<()> {
        self.skipping = false;
        self.end_implicit().await
    }

    async fn flush(&mut self) -> Result<()> {
        if self.tx.block() == Block::None {
            // Gives back the backend that a Parse or Describe borrowed; the Sync may be long in coming.
            self.tx.commit().await?;
        }
        self.client.flush().await
    }

    async fn end_implicit(&mut self) -> Result<()> {
        if self.tx.block() == Block::Explicit { Ok(()) } else { self.commit().await }
    }

    async fn commit(&mut self) -> Result<()> {
        let result = self.tx.commit().await;
        self.tx.notices.drain(..).for_each(|notice| self.client.forward(&notice));
        self.end_portals(result.is_ok());
        result
    }

    async fn fail(&mut self, error: Error) {
        let error = self.tx.activity.explain(error);
        metrics::counter!("kintsugi_errors_total").increment(1);
        self.tx.fail().await;
        if self.tx.block() == Block::None {
            self.end_portals(false);
        }
        self.client.error(&error);
    }

    fn count(&mut self, way: Way) {
        self.tx.node().meters.statement(way);
        if let Some((_, costliest)) = &mut self.request {
            *costliest = way.max(*costliest);
        }
    }

    async fn ready(&mut self) -> Result<()> {
        self.unchecked_until = None;
        if let Some((began, way)) = self.request.take() {
            self.tx.node().meters.request(way, began.elapsed());
        }
        self.client.encoding = self.tx.settings.encoding;
        for (name, value) in self.tx.settings.unreported.drain(..) {
            wire::put(&mut self.client.out, b'S', |out| {
                wire::put_text(out, &name);
                out.put_slice(&self.client.encoding.encode_lossy(&value));
                out.put_u8(0);
            });
        }
        self.put_notifications();
        wire::put(&mut self.client.out, b'Z', |out| out.put_u8(self.tx.status()));
        self.client.flush().await?;
        self.client.shrink();
        Ok(())
    }

    fn put_notifications(&mut self) {
        if let Some(backend) = self.tx.kept() {
            while let Ok(Some(_)) = backend.buffered() {}
            backend.notifications.drain(..).for_each(|notification| self.client.forward(&notification));
        }
    }
}
