//! The log in a directory of this machine, which one process at a time may open.
//!
//! One thread does all writing. Whatever reaches it during one sync goes in the next, and fjall shows a batch to
//! readers only after it has synced it. A write that fails, as on a full disk, leaves fjall's database unfit for any
//! other. It still serves reads, and the writer opens it again once the disk has room.
//!
//! Format 1: `redo` maps segment and big-endian counter to the row. `registers` maps the kind's length (one
//! byte), kind and key to big-endian version and value.

mod journal;
mod tables;
mod writer;

use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use async_trait::async_trait;
use bytes::Bytes;
use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

pub(super) use self::journal::SALVAGED;
use self::tables::{MEMTABLE_BYTES, Tables};
use self::writer::{QUEUED_WRITES, Request, Shared, Write};
use super::{LogStore, NAME_BYTES, READ_BYTES, SegmentId, Versioned, check_register};

const REMOVALS_PER_WRITE: usize = 4096;
/// Compacting rewrites all small rows, so it waits until this share of the files is dropped rows.
const DROPPED_SHARE: u64 = 4;

pub(super) struct Embedded {
    shared: Arc<Shared>,
    /// The size of the rows that were dropped since the last compaction.
    dropped_bytes: Arc<Mutex<u64>>,
    /// Taken only on drop, to end the writer.
    writer: Option<(mpsc::Sender<Request>, JoinHandle<()>)>,
}

type RowKey = [u8; 24];

impl Embedded {
    pub(super) async fn open(directory: PathBuf) -> Result<Self> {
        let shared = Arc::new(blocking(move || Shared::open(directory)).await?);
        let (requests, queue) = mpsc::channel(QUEUED_WRITES);
        let written = shared.clone();
        let thread = thread::Builder::new().name("log-writer".into()).spawn(move || written.serve(queue))?;
        Ok(Self { shared, dropped_bytes: Arc::default(), writer: Some((requests, thread)) })
    }

    async fn read_tables<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Tables) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let tables = self.shared.tables()?;
        blocking(move || read(&tables)).await
    }

    async fn write(&self, write: Write) -> Result<bool> {
        let stopped = || Error::internal("the embedded log's writer has stopped");
        let (requests, _) = self.writer.as_ref().ok_or_else(stopped)?;
        let (reply, outcome) = oneshot::channel();
        requests.send((write, reply)).await.map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }
}

impl Drop for Embedded {
    /// Waits for the writer, so that the directory can be opened again at once.
    fn drop(&mut self) {
        if let Some((requests, thread)) = self.writer.take() {
            drop(requests);
            let _ = thread.join();
        }
    }
}

#[async_trait]
impl LogStore for Embedded {
    async fn append(&self, segment: SegmentId, counter: u64, row: Bytes) -> Result<()> {
        if u32::try_from(row.len()).is_err() {
            return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, "redo row exceeds 4 GB"));
        }
        self.write(Write::Row { key: row_key(segment, counter), row }).await.map(drop)
    }

    async fn read(&self, segment: SegmentId, from: u64, max_rows: usize) -> Result<Vec<(u64, Bytes)>> {
        self.read_tables(move |Tables { redo, .. }| {
            let (mut rows, mut bytes) = (Vec::new(), 0);
            for entry in redo.range(rows_from(segment, from)).take(max_rows) {
                let (key, row) = entry.into_inner().map_err(failed)?;
                bytes += row.len();
                rows.push((counter_of(&key)?, row.into()));
                if bytes >= READ_BYTES {
                    break;
                }
            }
            Ok(rows)
        })
        .await
    }

    async fn last_counter(&self, segment: SegmentId) -> Result<Option<u64>> {
        self.read_tables(move |Tables { redo, .. }| {
            let last = redo.range(rows_from(segment, 0)).next_back();
            last.map(|entry| counter_of(&entry.key().map_err(failed)?)).transpose()
        })
        .await
    }

    async fn bytes(&self, segment: SegmentId, counters: Range<u64>) -> Result<u64> {
        self.read_tables(move |tables| Ok(tables.sizes(segment, counters, usize::MAX)?.1)).await
    }

    async fn drop_rows(&self, segment: SegmentId, before: u64) -> Result<()> {
        let mut next = 0;
        while next < before {
            let (counters, bytes) =
                self.read_tables(move |tables| tables.sizes(segment, next..before, REMOVALS_PER_WRITE)).await?;
            let Some(last) = counters.last() else { break };
            self.write(Write::RemoveRows(counters.iter().map(|counter| row_key(segment, *counter)).collect())).await?;
            *self.dropped_bytes.lock() += bytes;
            next = last + 1;
        }
        let dropped = self.dropped_bytes.clone();
        self.read_tables(move |tables| {
            if *dropped.lock() < (tables.redo.disk_space() / DROPPED_SHARE).max(MEMTABLE_BYTES / DROPPED_SHARE) {
                return Ok(());
            }
            *dropped.lock() = 0;
            tables.reclaim().map_err(failed)
        })
        .await
    }

    async fn remove(&self, kind: &str, key: &str) -> Result<()> {
        check_register(kind, key, &[])?;
        // A group changes a register once, so it may have to wait for the next.
        while !self.write(Write::RemoveRegister(register_key(kind, key))).await? {}
        Ok(())
    }

    async fn get(&self, kind: &str, key: &str) -> Result<Option<Versioned>> {
        check_register(kind, key, &[])?;
        // Registers that are read often are in memory, and a hop to another thread would delay every commit.
        self.shared.tables()?.register(&register_key(kind, key))
    }

    async fn list(&self, kind: &str) -> Result<Vec<(String, Versioned)>> {
        check_register(kind, "", &[])?;
        let prefix = register_key(kind, "");
        self.read_tables(move |Tables { registers, .. }| {
            let entries = registers.prefix(&prefix).map(|entry| {
                let (key, stored) = entry.into_inner().map_err(failed)?;
                Ok((String::from_utf8_lossy(&key[prefix.len()..]).into_owned(), versioned(&stored)?))
            });
            entries.collect()
        })
        .await
    }

    async fn compare_and_set(&self, kind: &str, key: &str, expected: Option<u64>, value: Bytes) -> Result<bool> {
        check_register(kind, key, &value)?;
        self.write(Write::Register { key: register_key(kind, key), expected, value }).await
    }

    fn write_failure(&self) -> Option<Error> {
        self.shared.failure()
    }

    fn damage(&self) -> Option<String> {
        journal::damage(&self.shared.directory)
    }

    fn forget_damage(&self) -> Result<()> {
        Ok(journal::forget_damage(&self.shared.directory)?)
    }
}

fn row_key(segment: SegmentId, counter: u64) -> RowKey {
    let mut key = [0; 24];
    key[..16].copy_from_slice(segment.0.as_bytes());
    key[16..].copy_from_slice(&counter.to_be_bytes());
    key
}

fn rows_from(segment: SegmentId, from: u64) -> RangeInclusive<RowKey> {
    row_key(segment, from)..=row_key(segment, u64::MAX)
}

fn counter_of(key: &[u8]) -> Result<u64> {
    key.last_chunk().map(|counter| u64::from_be_bytes(*counter)).ok_or_else(damaged)
}

fn register_key(kind: &str, key: &str) -> Vec<u8> {
    const { assert!(NAME_BYTES <= u8::MAX as usize) };
    [&[kind.len() as u8], kind.as_bytes(), key.as_bytes()].concat()
}

fn versioned(stored: &[u8]) -> Result<Versioned> {
    let (version, value) = stored.split_first_chunk().ok_or_else(damaged)?;
    Ok(Versioned { version: u64::from_be_bytes(*version), value: Bytes::copy_from_slice(value) })
}

pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::internal(format!("embedded log: {error}")))?
}

fn failed(error: fjall::Error) -> Error {
    use fjall::{Error as Fjall, LsmError};
    let (code, cause) = match error {
        Fjall::Io(cause) | Fjall::Storage(LsmError::Io(cause)) => (sqlstate::IO_ERROR, cause.to_string()),
        Fjall::Poisoned => (sqlstate::IO_ERROR, "an earlier write to its disk did not succeed".to_owned()),
        Fjall::Storage(cause) => (sqlstate::DATA_CORRUPTED, format!("one of its files is damaged ({cause:?})")),
        other => (sqlstate::IO_ERROR, other.to_string()),
    };
    Error::new(code, format!("the embedded log failed: {cause}"))
}

fn damaged() -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, "the embedded log holds an entry that is too short")
}
