//! The rows of one step, from a portal on each of its shards, as one stream.
//!
//! A shard is read only when its queue is empty, so a slow consumer leaves rows in the sockets and not in the
//! node. Between `pause` and the next read the backends are at rest and may run other statements.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::future::select_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kintsugi_cluster::Held;
use kintsugi_conf::{Error, Result};
use kintsugi_planner::SortKey;
use kintsugi_shards::wire::{self, Frame};
use kintsugi_shards::{Backend, Entrant, ShardId};

use super::{order, signal};
use crate::sink::Sink;
use crate::transaction::{GATE_PATIENCE, Transaction};
use crate::types::TypeMap;

pub struct Row {
    pub frame: Frame,
    /// Where the hidden columns begin in its body.
    pub split: usize,
    /// Its place among the stream's shards.
    pub source: usize,
}

impl Row {
    pub fn hidden(&self) -> &[u8] {
        &self.frame.body()[self.split..]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    Resting,
    Reading,
    /// Its last row has come, but not yet its ReadyForQuery.
    Ending,
    Done,
}

pub struct Source {
    pub shard: ShardId,
    pub types: Arc<TypeMap>,
    rows: VecDeque<Row>,
    flow: Flow,
    received: u64,
    /// How many rows the request in progress asked for; 0 for all.
    asked: u32,
    /// From its command tag.
    affected: u64,
    has_signalled: bool,
}

impl Source {
    /// Whether its portal has not gone past the last row that was taken.
    pub fn is_on_last_row(&self) -> bool {
        self.rows.is_empty() && self.flow == Flow::Resting
    }
}

pub struct Stream {
    pub portal: String,
    pub sources: Vec<Source>,
    /// The number of columns before the hidden ones, if there are any of those.
    pub visible: Option<usize>,
    /// Formats other than those that the portals were bound with.
    pub fetch_formats: Option<Vec<u16>>,
    /// The place in the gate of a write that has yet to [start](Stream::start).
    pub inside: Option<Held>,
}

impl Stream {
    /// Over portals named `portal`, whose Binds are queued or done.
    pub fn new(portal: String, shards: impl IntoIterator<Item = (ShardId, Arc<TypeMap>)>) -> Self {
        let source = |(shard, types)| Source {
            shard,
            types,
            rows: VecDeque::new(),
            flow: Flow::Resting,
            received: 0,
            asked: 0,
            affected: 0,
            has_signalled: false,
        };
        let sources = shards.into_iter().map(source).collect();
        Self { portal, sources, visible: None, fetch_formats: None, inside: None }
    }

    pub fn shards(&self) -> Vec<ShardId> {
        self.sources.iter().map(|source| source.shard).collect()
    }

    /// Leaves the first shard here, and gives a stream of the others.
    pub fn split_off_rest(&mut self) -> Self {
        Self { sources: self.sources.split_off(1.min(self.sources.len())), ..Self::new(self.portal.clone(), []) }
    }

    /// The rows that the statement returned or changed, once the stream has ended.
    pub fn count(&self) -> u64 {
        // A tag counts only the last fetch.
        self.sources.iter().map(|source| source.received.max(source.affected)).sum()
    }

    pub fn has_buffered_rows(&self) -> bool {
        self.sources.iter().any(|source| !source.rows.is_empty())
    }

    /// The next row, if it is known without waiting. With no `order`, any shard's row will do.
    pub fn pop(&mut self, order: &[SortKey]) -> Option<Row> {
        if order.is_empty() {
            return self.sources.iter_mut().find_map(|source| source.rows.pop_front());
        }
        let mut least: Option<&Row> = None;
        for source in &self.sources {
            match source.rows.front() {
                Some(row) if least.is_none_or(|least| order::compare(order, row.hidden(), least.hidden()).is_lt()) => {
                    least = Some(row);
                }
                None if matches!(source.flow, Flow::Resting | Flow::Reading) => return None,
                _ => {}
            }
        }
        let index = least?.source;
        self.sources[index].rows.pop_front()
    }

    /// After `pop` gave nothing: waits until it may give more. False at the end of the stream. Shards that are
    /// at rest are asked for `batch` rows; 0 for all.
    pub async fn fill(&mut self, tx: &mut Transaction, sink: &mut dyn Sink, batch: u32) -> Result<bool> {
        sink.flush_if_full().await?;
        let mut hungry = Vec::new();
        let mut progressed = false;
        for index in 0..self.sources.len() {
            let source = &mut self.sources[index];
            if !source.rows.is_empty() || source.flow == Flow::Done {
                continue;
            }
            if source.flow == Flow::Resting {
                let backend = tx.backend(source.shard).await?;
                (source.flow, source.asked) = (Flow::Reading, batch);
                request(backend, &self.portal, batch, self.fetch_formats.as_deref());
                backend.flush().await?;
            }
            hungry.push(source.shard);
            progressed |= self.absorb(index, tx, sink)?;
        }
        if hungry.is_empty() {
            // A write that began inside the gate may have brought rows before any was asked for.
            return Ok(self.has_buffered_rows());
        }
        if !progressed {
            select_all(tx.joined(&hungry).into_iter().map(|backend| Box::pin(backend.receive()))).await.0?;
        }
        Ok(true)
    }

    /// Sets a write running if it is inside the gate, and leaves that once it has its snapshot on every shard.
    pub async fn start(&mut self, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<()> {
        let Some(mut _inside) = self.inside.take() else { return Ok(()) };
        for source in &mut self.sources {
            let backend = tx.joined_one(source.shard)?;
            // Asked for one row, a write runs to its end and keeps the others on the shard.
            (source.flow, source.asked) = (Flow::Reading, 1);
            request(backend, &self.portal, 1, None);
            backend.flush().await?;
        }
        let (mut pending, mut running) = (self.shards(), FuturesUnordered::new());
        for id in self.shards() {
            let (shard, pid) = (tx.node().cluster.shard(id)?, tx.joined_one(id)?.handle().pid);
            running.push(async move { signal::seen_running(&shard, pid).map(|()| id).await });
        }
        let mut held = pending.len();
        loop {
            for index in 0..self.sources.len() {
                self.absorb(index, tx, sink)?;
                let source = &self.sources[index];
                if source.flow != Flow::Reading || source.has_signalled {
                    pending.retain(|shard| *shard != source.shard);
                }
            }
            if pending.is_empty() {
                return Ok(());
            }
            let receive = select_all(tx.joined(&pending).into_iter().map(|backend| Box::pin(backend.receive())));
            let is_slow = tokio::select! {
                biased;
                received = receive.map(|(received, ..)| received) => received.map(|()| false)?,
                Some(seen) = running.next() => {
                    pending.retain(|shard| *shard != seen);
                    false
                }
                () = tokio::time::sleep(GATE_PATIENCE), if pending.len() < held => true,
            };
            if is_slow {
                (_inside, held) = (tx.waiter().gate(Entrant::remainder(&pending)).await?, pending.len());
            }
        }
    }

    /// Takes in what one shard has sent so far. Whether there was anything.
    fn absorb(&mut self, index: usize, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<bool> {
        let source = &mut self.sources[index];
        let backend = tx.joined_one(source.shard)?;
        let mut progressed = false;
        while matches!(source.flow, Flow::Reading | Flow::Ending) {
            let Some(frame) = backend.buffered()? else { break };
            progressed = true;
            match frame.tag() {
                b'D' => {
                    let split = self.visible.map_or(Ok(frame.body().len()), |count| end_of_columns(&frame, count))?;
                    source.received += 1;
                    source.rows.push_back(Row { frame, split, source: index });
                }
                b'C' => {
                    source.affected = wire::tag_count(frame.command_tag());
                    let is_full_fetch = source.asked > 0 && source.affected == u64::from(source.asked);
                    if self.fetch_formats.is_none() || !is_full_fetch {
                        source.flow = Flow::Ending;
                    }
                }
                b'Z' => source.flow = if source.flow == Flow::Ending { Flow::Done } else { Flow::Resting },
                b'N' if signal::is_signal(&frame) => source.has_signalled = true,
                b'N' => sink.notice(&frame),
                // Its position would be in the step's text, which the client has never seen.
                b'E' => return Err(Error::from_wire(frame.body()).without(b'P')),
                _ => {}
            }
        }
        Ok(progressed)
    }

    /// Reads the requests in progress to their ends, keeping their rows or not.
    pub async fn pause(&mut self, tx: &mut Transaction, sink: &mut dyn Sink, keep_rows: bool) -> Result<()> {
        for index in 0..self.sources.len() {
            while matches!(self.sources[index].flow, Flow::Reading | Flow::Ending) {
                if !self.absorb(index, tx, sink)? {
                    tx.joined_one(self.sources[index].shard)?.receive().await?;
                }
                sink.flush_if_full().await?;
                if !keep_rows {
                    self.sources[index].rows.clear();
                }
            }
        }
        Ok(())
    }

    /// Runs the statement to its end, and drops its rows.
    pub async fn exhaust(&mut self, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<()> {
        while self.fill(tx, sink, 0).await? {
            self.sources.iter_mut().for_each(|source| source.rows.clear());
        }
        Ok(())
    }

    /// Frees the portals, with each backend's next request.
    pub fn close(&mut self, tx: &mut Transaction) {
        tx.joined(&self.shards()).into_iter().for_each(|backend| backend.queue_close(b'P', &self.portal));
        for source in &mut self.sources {
            source.rows.clear();
            source.flow = Flow::Done;
        }
    }
}

fn request(backend: &mut Backend, portal: &str, batch: u32, formats: Option<&[u16]>) {
    if let Some(formats) = formats {
        let count = if batch == 0 { "ALL".to_owned() } else { batch.to_string() };
        backend.queue_parse(&format!("FETCH {count} FROM {portal}"), &[]);
        wire::Bind { result_formats: formats, ..wire::Bind::default() }.put(&mut backend.out);
        backend.queue_execute("", 0);
    } else {
        backend.queue_execute(portal, batch);
    }
    backend.queue_sync();
}

/// Where the first `count` columns of a DataRow end in its body.
pub fn end_of_columns(row: &Frame, count: usize) -> Result<usize> {
    let mut reader = row.reader();
    reader.u16()?;
    for _ in 0..count {
        reader.value()?;
    }
    Ok(row.body().len() - reader.0.len())
}
