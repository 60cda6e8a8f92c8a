//! One client's side of PostgreSQL's protocol: which message comes when, and what answers it.
//!
//! Requests run one at a time, in order. Output is sent at a Sync, a Flush, the end of a Query or an error. What a
//! statement means is the [`Executor`]'s business, and nothing here talks to a shard.

mod extended;
mod simple;
pub mod startup;

use std::ops::ControlFlow;
use std::time::Instant;

use bytes::BufMut;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::wire::{self, Frame};
use tokio_util::sync::CancellationToken;

use crate::client::Client;
use crate::execute::Executor;
use crate::transaction::{Block, Transaction};

pub struct Session {
    client: Client,
    executor: Executor,
    /// After an error in the extended protocol, until the next Sync.
    skipping: bool,
    /// Where the client's buffer ends once an unnamed statement that no shard has seen is bound.
    unchecked_until: Option<usize>,
    /// When the request's first message came.
    request: Option<Instant>,
}

impl Session {
    fn new(client: Client, tx: Transaction) -> Self {
        Self { client, executor: Executor::new(tx), skipping: false, unchecked_until: None, request: None }
    }

    async fn run(mut self: Box<Self>, stopping: CancellationToken) {
        if let Err(error) = self.serve(stopping).await {
            self.client.error(&error.with_severity("FATAL"));
        }
        Box::pin(self.executor.tx.rollback()).await;
        let _ = self.client.flush().await;
    }

    async fn serve(&mut self, stopping: CancellationToken) -> Result<()> {
        self.ready().await?;
        let mut stopped = std::pin::pin!(stopping.cancelled());
        loop {
            self.executor.tx.activity.set_busy(false);
            let is_idle = self.executor.tx.block() == Block::None;
            let frame = tokio::select! {
                biased;
                frame = self.await_request() => frame?,
                () = &mut stopped, if is_idle => {
                    return Err(Error::new(sqlstate::ADMIN_SHUTDOWN, "terminating connection due to administrator command"));
                }
            };
            self.executor.tx.activity.set_busy(true);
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
        self.request.get_or_insert_with(Instant::now);
        // A Query message times each of its statements.
        let timer = matches!(frame.tag(), b'P' | b'D' | b'E' | b'S').then(|| self.executor.tx.time_statement());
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
        drop(timer);
        if let Err(error) = result {
            if error.is_fatal() || self.client.is_gone() {
                return Err(error);
            }
            self.executor.tx.node().meters.errors.increment(1);
            let error = self.executor.fail(error).await;
            self.client.error(&error);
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
        self.executor.tx.unpin();
        if let Some(limit) =
            self.executor.tx.settings.idle_limit.filter(|_| self.executor.tx.block() == Block::Explicit)
        {
            let too_long = |_| Error::new("25P03", "terminating connection due to idle-in-transaction timeout");
            return tokio::time::timeout(limit, self.client.next()).await.map_err(too_long)?;
        }
        while self.executor.tx.is_keeping_idly() {
            tokio::select! {
                frame = self.client.next() => return frame,
                tended = self.executor.tx.tend_kept() => {
                    tended?;
                    Box::pin(self.executor.tx.share_listening_if_due()).await?;
                    self.put_notifications();
                    self.client.flush().await?;
                }
            }
        }
        self.client.next().await
    }

    async fn sync(&mut self) -> Result<()> {
        self.skipping = false;
        self.executor.end_implicit(&mut self.client).await
    }

    async fn flush(&mut self) -> Result<()> {
        if self.executor.tx.block() == Block::None {
            // Gives back the backend that a Parse or Describe borrowed; the Sync may be long in coming.
            self.executor.tx.commit().await?;
        }
        self.client.flush().await
    }

    async fn ready(&mut self) -> Result<()> {
        self.unchecked_until = None;
        let way = self.executor.tx.take_costliest();
        if let Some(began) = self.request.take() {
            self.executor.tx.node().meters.request(way, began.elapsed());
        }
        self.client.encoding = self.executor.tx.settings.encoding;
        for (name, value) in self.executor.tx.settings.unreported.drain(..) {
            wire::put(&mut self.client.out, b'S', |out| {
                wire::put_text(out, &name);
                out.put_slice(&self.client.encoding.encode_lossy(&value));
                out.put_u8(0);
            });
        }
        self.put_notifications();
        wire::put(&mut self.client.out, b'Z', |out| out.put_u8(self.executor.tx.status()));
        self.client.flush().await?;
        self.client.shrink();
        Ok(())
    }

    fn put_notifications(&mut self) {
        self.executor.tx.take_notifications().iter().for_each(|notification| self.client.forward(notification));
    }
}
