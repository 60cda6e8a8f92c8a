//! One shard's part of a COPY FROM. Sending waits for the shard, which is what slows a fast client down.

use std::collections::VecDeque;

use bytes::{BufMut, BytesMut};
use futures::FutureExt;
use kintsugi_conf::{Error, Result};
use kintsugi_shards::wire::{self, Frame};
use kintsugi_shards::{Backend, ShardId};

use super::pace::Pace;
use super::skipping;
use crate::client::Client;
use crate::transaction::Transaction;

const SEND_BYTES: usize = 64 << 10;
/// More than can be on their way to a shard when it fails, unless they are tiny.
const REMEMBERED_LINES: usize = 1 << 17;

pub struct Inlet {
    pub shard: ShardId,
    /// The rows of the statements that have ended.
    pub copied: u64,
    pub skipped: u64,
    /// Every copy of a reference table has the same notices.
    is_quiet: bool,
    pending: BytesMut,
    pace: Pace,
    /// The client's numbers of the last lines that it was sent, and how many came before those.
    lines: VecDeque<u64>,
    forgotten_lines: usize,
}

impl Inlet {
    pub fn new(shard: ShardId, is_quiet: bool) -> Self {
        let (pending, pace, lines) = Default::default();
        Self { shard, copied: 0, skipped: 0, is_quiet, pending, pace, lines, forgotten_lines: 0 }
    }

    /// Starts a COPY statement, and returns once the shard waits for data.
    pub async fn open(&mut self, backend: &mut Backend, client: &mut Client, sql: &str) -> Result<()> {
        self.lines.clear();
        self.forgotten_lines = 0;
        backend.queue_query(sql);
        loop {
            let frame = backend.next().await?;
            match frame.tag() {
                b'G' => return Ok(()),
                b'Z' => return Err(Error::internal("a shard did not start its COPY")),
                _ => self.take(&frame, client)?,
            }
        }
    }

    /// Adds a record that takes up `lines` of the client's data.
    pub fn put(&mut self, bytes: &[u8], is_terminated: bool, lines: std::ops::Range<u64>) {
        self.pending.put_slice(bytes);
        if is_terminated {
            self.pending.put_u8(b'\n');
        }
        for line in lines {
            if self.lines.len() == REMEMBERED_LINES {
                self.lines.pop_front();
                self.forgotten_lines += 1;
            }
            self.lines.push_back(line);
        }
    }

    pub fn is_full(&self) -> bool {
        self.pending.len() >= SEND_BYTES
    }

    /// Sends what it holds, and fails if the shard has.
    pub async fn send(&mut self, tx: &mut Transaction, client: &mut Client) -> Result<()> {
        self.pace.after(tx, self.shard, self.pending.len()).await;
        let backend = tx.joined_one(self.shard)?;
        self.queue(backend);
        backend.flush().await?;
        // A shard that has failed goes on reading, and says so only once.
        backend.receive().now_or_never().transpose()?;
        while let Some(frame) = backend.buffered()? {
            self.take(&frame, client)?;
        }
        Ok(())
    }

    /// Sends the rest and the end of the data. [`Inlet::wait`] follows.
    pub async fn close(&mut self, backend: &mut Backend) -> Result<()> {
        self.queue(backend);
        wire::put(&mut backend.out, b'c', |_| {});
        backend.flush().await
    }

    pub async fn wait(&mut self, backend: &mut Backend, client: &mut Client) -> Result<()> {
        loop {
            let frame = backend.next().await?;
            match frame.tag() {
                b'Z' => return Ok(()),
                _ => self.take(&frame, client)?,
            }
        }
    }

    fn queue(&mut self, backend: &mut Backend) {
        if !self.pending.is_empty() {
            wire::put(&mut backend.out, b'd', |out| out.put_slice(&self.pending));
            self.pending.clear();
        }
    }

    fn take(&mut self, frame: &Frame, client: &mut Client) -> Result<()> {
        match frame.tag() {
            b'E' => return Err(self.renumber(Error::from_wire(frame.body()))),
            b'C' => self.copied += wire::tag_count(frame.command_tag()),
            b'N' => match skipping::count_in(frame) {
                Some(count) => self.skipped += count,
                // A client that is sending may read nothing until it is done.
                None if self.is_quiet || client.is_full() => {}
                None => client.forward(frame),
            },
            _ => {}
        }
        Ok(())
    }

    /// A shard counts only the lines that it was sent. A position would be in the node's statement.
    fn renumber(&self, error: Error) -> Error {
        let renumbered = error.field(b'W').and_then(|context| {
            let start = context.find("\nCOPY ").filter(|_| !context.starts_with("COPY ")).unwrap_or(0);
            let (before, rest) = context.split_at(start + context[start..].find(", line ")?);
            let rest = rest.strip_prefix(", line ")?;
            let after = rest.trim_start_matches(|digit: char| digit.is_ascii_digit());
            let number: usize = rest[..rest.len() - after.len()].parse().ok()?;
            let line = number.checked_sub(self.forgotten_lines + 1).and_then(|index| self.lines.get(index));
            Some(line.map_or_else(|| format!("{before}{after}"), |line| format!("{before}, line {line}{after}")))
        });
        renumbered.into_iter().fold(error.without(b'P'), |error, context| error.with(b'W', context))
    }
}
