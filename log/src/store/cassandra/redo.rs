//! Redo rows in Cassandra's tables.
//!
//! A segment is cut into buckets of 1,024 counters, each a partition of `redo` that holds at most 64 MiB. A larger
//! row than its share lies in `chunks`, and `redo` has only its length. The writes go in the order bucket, chunks,
//! row, so a reader that finds a row finds all of it. Rows go by whole partitions, in the order chunks, bucket, its
//! listing, so whatever a crash leaves can still be found.

use std::collections::HashSet;
use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use kintsugi_conf::Result;
use parking_lot::Mutex;
use scylla::client::session::Session;
use scylla::statement::prepared::PreparedStatement;

use super::{malformed, prepare, rows, run};
use crate::store::{READ_BYTES, SegmentId};

const BUCKET_ROWS: u64 = 1024;
const INLINE_BYTES: usize = 64 << 10;
const CHUNK_BYTES: usize = 1 << 20;
const PAGE_ROWS: usize = READ_BYTES / INLINE_BYTES;
const PAGE_BUCKETS: usize = 16;
const REQUESTS_AT_ONCE: usize = 4;
/// How far a writer that died can have got with rows that have no head: in counters past the last, and in chunks.
const HEADLESS_ROWS: u64 = 4;
const HEADLESS_CHUNKS: usize = 5;
const REMEMBERED_BUCKETS: usize = 4096;

pub(super) struct Redo {
    put_bucket: PreparedStatement,
    put_row: PreparedStatement,
    put_chunk: PreparedStatement,
    buckets_from: PreparedStatement,
    bucket_before: PreparedStatement,
    rows_from: PreparedStatement,
    last_slot: PreparedStatement,
    chunk: PreparedStatement,
    lengths: PreparedStatement,
    drop_chunk: PreparedStatement,
    drop_bucket: PreparedStatement,
    unlist_bucket: PreparedStatement,
    /// Buckets known to be listed, so that most appends are one write.
    listed: Mutex<HashSet<(SegmentId, i64)>>,
}

/// A row as `redo` has it: the body is shorter than the length if it lies in chunks.
struct Head {
    counter: u64,
    length: usize,
    body: Bytes,
}

impl Redo {
    pub(super) async fn prepare(session: &Session, keyspace: &str) -> Result<Self> {
        let cql = |text: &str| prepare(session, text.replace('@', keyspace));
        Ok(Self {
            put_bucket: cql("INSERT INTO @.buckets (segment, bucket) VALUES (?, ?)").await?,
            put_row: cql("INSERT INTO @.redo (segment, bucket, slot, length, body) VALUES (?, ?, ?, ?, ?)").await?,
            put_chunk: cql("INSERT INTO @.chunks (segment, counter, chunk, body) VALUES (?, ?, ?, ?)").await?,
            buckets_from: cql("SELECT bucket FROM @.buckets WHERE segment = ? AND bucket >= ? LIMIT ?").await?,
            bucket_before: cql(
                "SELECT bucket FROM @.buckets WHERE segment = ? AND bucket < ? ORDER BY bucket DESC LIMIT 1",
            )
            .await?,
            rows_from: cql(
                "SELECT slot, length, body FROM @.redo WHERE segment = ? AND bucket = ? AND slot >= ? LIMIT ?",
            )
            .await?,
            last_slot: cql("SELECT slot FROM @.redo WHERE segment = ? AND bucket = ? ORDER BY slot DESC LIMIT 1")
                .await?,
            chunk: cql("SELECT body FROM @.chunks WHERE segment = ? AND counter = ? AND chunk = ?").await?,
            lengths: cql("SELECT slot, length FROM @.redo WHERE segment = ? AND bucket = ? AND slot >= ?").await?,
            drop_chunk: cql("DELETE FROM @.chunks WHERE segment = ? AND counter = ? AND chunk = ?").await?,
            drop_bucket: cql("DELETE FROM @.redo WHERE segment = ? AND bucket = ?").await?,
            unlist_bucket: cql("DELETE FROM @.buckets WHERE segment = ? AND bucket = ?").await?,
            listed: Mutex::default(),
        })
    }

    pub(super) async fn append(&self, session: &Session, segment: SegmentId, counter: u64, row: Bytes) -> Result<()> {
        let (bucket, slot) = place_of(counter);
        if !self.listed.lock().contains(&(segment, bucket)) {
            run(session, &self.put_bucket, (segment.0, bucket)).await?;
            let mut listed = self.listed.lock();
            if listed.len() >= REMEMBERED_BUCKETS {
                listed.clear();
            }
            listed.insert((segment, bucket));
        }
        let mut body = row.clone();
        if row.len() > INLINE_BYTES {
            let put = |chunk: usize| {
                let part = row.slice(chunk * CHUNK_BYTES..row.len().min((chunk + 1) * CHUNK_BYTES));
                run(session, &self.put_chunk, (segment.0, counter.cast_signed(), chunk as i64, part))
            };
            let writes = stream::iter(0..row.len().div_ceil(CHUNK_BYTES)).map(put).buffer_unordered(REQUESTS_AT_ONCE);
            writes.map_ok(drop).try_collect::<()>().await?;
            body.clear();
        }
        run(session, &self.put_row, (segment.0, bucket, slot, row.len() as i64, body)).await.map(drop)
    }

    pub(super) async fn read(
        &self,
        session: &Session,
        segment: SegmentId,
        from: u64,
        max_rows: usize,
    ) -> Result<Vec<(u64, Bytes)>> {
        let heads = self.heads(session, segment, from, max_rows).await?;
        stream::iter(heads)
            .map(|head| self.whole(session, segment, head))
            .buffered(REQUESTS_AT_ONCE)
            .try_collect()
            .await
    }

    async fn heads(&self, session: &Session, segment: SegmentId, from: u64, max_rows: usize) -> Result<Vec<Head>> {
        let (mut heads, mut bytes) = (Vec::new(), 0);
        let (first_bucket, first_slot) = place_of(from);
        let mut next_bucket = first_bucket;
        // A bucket is empty if its writer died just after listing it.
        while heads.is_empty() && max_rows > 0 {
            let buckets = run(session, &self.buckets_from, (segment.0, next_bucket, PAGE_BUCKETS as i32)).await?;
            let buckets = rows::<(i64,)>(buckets)?;
            for &(bucket,) in &buckets {
                let mut next_slot = if bucket == first_bucket { first_slot } else { 0 };
                let mut is_exhausted = false;
                while !is_exhausted {
                    let limit = PAGE_ROWS.min(max_rows - heads.len());
                    let page = run(session, &self.rows_from, (segment.0, bucket, next_slot, limit as i32)).await?;
                    let page = rows::<(i32, i64, Bytes)>(page)?;
                    is_exhausted = page.len() < limit;
                    for (slot, length, body) in page {
                        let length = usize::try_from(length).map_err(malformed)?;
                        heads.push(Head { counter: counter_at(bucket, slot), length, body });
                        (next_slot, bytes) = (slot + 1, bytes + length);
                        if heads.len() == max_rows || bytes >= READ_BYTES {
                            return Ok(heads);
                        }
                    }
                }
                next_bucket = bucket + 1;
            }
            if buckets.len() < PAGE_BUCKETS {
                break;
            }
        }
        Ok(heads)
    }

    async fn whole(&self, session: &Session, segment: SegmentId, head: Head) -> Result<(u64, Bytes)> {
        let Head { counter, length, body } = head;
        if body.len() == length {
            return Ok((counter, body));
        }
        let broken = || malformed(format!("Redo row {counter} of segment {segment} lacks some of its {length} bytes."));
        let mut row = Vec::with_capacity(length.min(READ_BYTES));
        for chunk in 0..length.div_ceil(CHUNK_BYTES) {
            let part = run(session, &self.chunk, (segment.0, counter.cast_signed(), chunk as i64)).await?;
            row.extend_from_slice(&rows::<(Bytes,)>(part)?.pop().ok_or_else(broken)?.0);
        }
        (row.len() == length).then(|| (counter, row.into())).ok_or_else(broken)
    }

    pub(super) async fn bytes(&self, session: &Session, segment: SegmentId, counters: Range<u64>) -> Result<u64> {
        let mut total = 0;
        for bucket in self.buckets(session, segment, counters.start).await? {
            let first = counters.start.max(counter_at(bucket, 0));
            let rows = if first < counters.end { self.lengths(session, segment, first).await? } else { break };
            total += rows.iter().filter(|(counter, _)| *counter < counters.end).map(|row| row.1 as u64).sum::<u64>();
        }
        Ok(total)
    }

    pub(super) async fn drop_rows(&self, session: &Session, segment: SegmentId, before: u64) -> Result<()> {
        for bucket in self.buckets(session, segment, 0).await? {
            let (first, end) = (counter_at(bucket, 0), counter_at(bucket, 0).saturating_add(BUCKET_ROWS));
            if end > before {
                break;
            }
            let heads = self.lengths(session, segment, first).await?;
            let reached = end.min(heads.last().map_or(first, |(counter, _)| counter + 1) + HEADLESS_ROWS);
            let chunks_of = |counter| match heads.binary_search_by_key(&counter, |head| head.0) {
                Ok(index) if heads[index].1 <= INLINE_BYTES => 0,
                Ok(index) => heads[index].1.div_ceil(CHUNK_BYTES),
                Err(_) => HEADLESS_CHUNKS,
            };
            let chunks = (first..reached).flat_map(|counter| (0..chunks_of(counter)).map(move |it| (counter, it)));
            let keys: Vec<_> = chunks.map(|(counter, it)| (segment.0, counter.cast_signed(), it as i64)).collect();
            let deletes = stream::iter(keys).map(|key| run(session, &self.drop_chunk, key));
            deletes.buffer_unordered(REQUESTS_AT_ONCE).map_ok(drop).try_collect::<()>().await?;
            run(session, &self.drop_bucket, (segment.0, bucket)).await?;
            run(session, &self.unlist_bucket, (segment.0, bucket)).await?;
            self.listed.lock().remove(&(segment, bucket));
        }
        Ok(())
    }

    /// From the one that has this counter on.
    async fn buckets(&self, session: &Session, segment: SegmentId, from: u64) -> Result<Vec<i64>> {
        let found = run(session, &self.buckets_from, (segment.0, place_of(from).0, i32::MAX)).await?;
        Ok(rows::<(i64,)>(found)?.into_iter().map(|(bucket,)| bucket).collect())
    }

    /// Each row's counter and length, from this counter to the end of its bucket.
    async fn lengths(&self, session: &Session, segment: SegmentId, from: u64) -> Result<Vec<(u64, usize)>> {
        let (bucket, slot) = place_of(from);
        let found = rows::<(i32, i64)>(run(session, &self.lengths, (segment.0, bucket, slot)).await?)?;
        Ok(found.into_iter().map(|(slot, length)| (counter_at(bucket, slot), length as usize)).collect())
    }

    pub(super) async fn last_counter(&self, session: &Session, segment: SegmentId) -> Result<Option<u64>> {
        let mut before = i64::MAX;
        while let Some((bucket,)) = rows(run(session, &self.bucket_before, (segment.0, before)).await?)?.pop() {
            if let Some((slot,)) = rows(run(session, &self.last_slot, (segment.0, bucket)).await?)?.pop() {
                return Ok(Some(counter_at(bucket, slot)));
            }
            before = bucket;
        }
        Ok(None)
    }
}

fn place_of(counter: u64) -> (i64, i32) {
    ((counter / BUCKET_ROWS) as i64, (counter % BUCKET_ROWS) as i32)
}

fn counter_at(bucket: i64, slot: i32) -> u64 {
    bucket as u64 * BUCKET_ROWS + slot as u64
}
