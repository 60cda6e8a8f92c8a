//! The log in a directory of this machine, which one process at a time may open.
//!
//! One thread does all writing. Whatever reaches it during one sync goes in the next, and fjall shows a batch to
//! readers only after it has synced it.
//!
//! Format 1: `redo` maps segment and big-endian counter to the row. `registers` maps the kind's length (one
//! byte), kind and key to big-endian version and value.

use std::collections::HashSet;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use async_trait::async_trait;
use bytes::Bytes;
use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};
use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::{LogStore, NAME_BYTES, READ_BYTES, SegmentId, Versioned, check_register, unknown_format};

const FORMAT: &str = "1";
const QUEUED_WRITES: usize = 256;
const GROUP_BYTES: usize = 16 << 20;
/// Opening reads the journals back, so this bounds the time to start.
const JOURNAL_BYTES: u64 = 128 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
const REMOVALS_PER_WRITE: usize = 4096;
/// Compacting rewrites all small rows, so it waits until this share of the files is dropped rows.
const DROPPED_SHARE: u64 = 4;

pub(super) struct Embedded {
    tables: Tables,
    /// The size of the rows that were dropped since the last compaction.
    dropped_bytes: Arc<Mutex<u64>>,
    /// Taken only on drop, to end the writer.
    writer: Option<(mpsc::Sender<Request>, JoinHandle<()>)>,
}

#[derive(Clone)]
struct Tables {
    database: Database,
    redo: Keyspace,
    registers: Keyspace,
}

enum Write {
    Row { key: RowKey, row: Bytes },
    Register { key: Vec<u8>, expected: Option<u64>, value: Bytes },
    RemoveRows(Vec<RowKey>),
    RemoveRegister(Vec<u8>),
}

type RowKey = [u8; 24];
type Request = (Write, oneshot::Sender<Result<bool>>);

impl Embedded {
    pub(super) async fn open(directory: PathBuf) -> Result<Self> {
        let tables = blocking(move || Tables::open(&directory)).await?;
        let (requests, queue) = mpsc::channel(QUEUED_WRITES);
        let written = tables.clone();
        let thread = thread::Builder::new().name("log-writer".into()).spawn(move || written.serve(queue))?;
        Ok(Self { tables, dropped_bytes: Arc::default(), writer: Some((requests, thread)) })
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

impl Tables {
    fn open(directory: &Path) -> Result<Self> {
        let builder = Database::builder(directory).journal_compression(CompressionType::None);
        let database = builder.max_journaling_size(JOURNAL_BYTES).open().map_err(|error| match error {
            fjall::Error::Locked => {
                Error::new(sqlstate::LOCK_NOT_AVAILABLE, format!("the log in {} is in use", directory.display()))
                    .with_hint("Stop the node that runs there, or give this one another directory.")
            }
            error => failed(error).with_detail(format!("The log is in {}.", directory.display())),
        })?;
        let about = database.keyspace("about", KeyspaceCreateOptions::default).map_err(failed)?;
        match about.get("format").map_err(failed)? {
            Some(found) if found == FORMAT.as_bytes() => {}
            Some(found) => return Err(unknown_format(String::from_utf8_lossy(&found), FORMAT)),
            None => about.insert("format", FORMAT).map_err(failed)?,
        }
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        // Rows are written once, so keep them out of the tree, where compaction would copy them again and again.
        let separate = || options().with_kv_separation(Some(KvSeparationOptions::default()));
        let redo = database.keyspace("redo", separate).map_err(failed)?;
        let registers = database.keyspace("registers", options).map_err(failed)?;
        // What the last process wrote but did not live to sync is visible now, and someone may act on it.
        database.persist(PersistMode::SyncAll).map_err(failed)?;
        for parent in std::path::absolute(directory)?.ancestors().skip(1).take(2) {
            // An ancestor that we may not read is not one that we have just made.
            std::fs::File::open(parent).map_or(Ok(()), |parent| parent.sync_all())?;
        }
        Ok(Self { database, redo, registers })
    }

    fn serve(&self, mut queue: mpsc::Receiver<Request>) {
        while let Some(first) = queue.blocking_recv() {
            let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
            let (mut replies, mut changed, mut bytes) = (Vec::new(), HashSet::new(), 0);
            let mut next = Some(first);
            while let Some((write, reply)) = next {
                let outcome = match write {
                    Write::Row { key, row } => {
                        bytes += row.len();
                        batch.insert(&self.redo, key, row);
                        Ok(true)
                    }
                    Write::RemoveRows(keys) => {
                        keys.into_iter().for_each(|key| batch.remove(&self.redo, key));
                        Ok(true)
                    }
                    Write::RemoveRegister(key) if changed.contains(&key) => Ok(false),
                    Write::RemoveRegister(key) => {
                        batch.remove(&self.registers, &key[..]);
                        Ok(changed.insert(key))
                    }
                    // Nobody can know yet the version that this group gives a register.
                    Write::Register { key, .. } if changed.contains(&key) => Ok(false),
                    Write::Register { key, expected, value } => self.register(&key).map(|found| {
                        let matches = found.map(|found| found.version) == expected;
                        if matches {
                            bytes += value.len();
                            let version = expected.unwrap_or(0) + 1;
                            batch.insert(&self.registers, &key[..], [&version.to_be_bytes(), &value[..]].concat());
                            changed.insert(key);
                        }
                        matches
                    }),
                };
                replies.push((reply, outcome));
                let has_room = bytes < GROUP_BYTES && replies.len() < QUEUED_WRITES;
                next = if has_room { queue.try_recv().ok() } else { None };
            }
            let synced = batch.commit().map_err(failed);
            for (reply, outcome) in replies {
                let _ = reply.send(synced.clone().and(outcome));
            }
        }
    }

    /// The counters and sizes of the first `most` rows in a range.
    fn sizes(&self, segment: SegmentId, counters: Range<u64>, most: usize) -> Result<(Vec<u64>, u64)> {
        let range = || self.redo.range(row_key(segment, counters.start)..row_key(segment, counters.end)).take(most);
        let found = range().map(|entry| counter_of(&entry.key().map_err(failed)?)).collect::<Result<_>>()?;
        Ok((found, range().map(|entry| entry.size().map(u64::from).map_err(failed)).sum::<Result<u64>>()?))
    }

    /// Frees the space of dropped rows. Left alone, fjall would not: the tree that points to large rows stays too small
    /// to be compacted.
    fn reclaim(&self) -> fjall::Result<()> {
        // One compaction finds the files that are dead, and the next lets go of them.
        self.redo.rotate_memtable_and_wait()?;
        self.redo.major_compact()?;
        self.redo.major_compact()?;
        // Any rotation deletes the files that no reader has open. This one also frees the journals that it kept.
        self.registers.rotate_memtable().map(drop)
    }

    fn register(&self, key: &[u8]) -> Result<Option<Versioned>> {
        self.registers.get(key).map_err(failed)?.map(|stored| versioned(&stored)).transpose()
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
        let redo = self.tables.redo.clone();
        blocking(move || {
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
        let redo = self.tables.redo.clone();
        blocking(move || {
            let last = redo.range(rows_from(segment, 0)).next_back();
            last.map(|entry| counter_of(&entry.key().map_err(failed)?)).transpose()
        })
        .await
    }

    async fn bytes(&self, segment: SegmentId, counters: Range<u64>) -> Result<u64> {
        let tables = self.tables.clone();
        blocking(move || Ok(tables.sizes(segment, counters, usize::MAX)?.1)).await
    }

    async fn drop_rows(&self, segment: SegmentId, before: u64) -> Result<()> {
        let mut next = 0;
        while next < before {
            let tables = self.tables.clone();
            let (counters, bytes) = blocking(move || tables.sizes(segment, next..before, REMOVALS_PER_WRITE)).await?;
            let Some(last) = counters.last() else { break };
            self.write(Write::RemoveRows(counters.iter().map(|counter| row_key(segment, *counter)).collect())).await?;
            *self.dropped_bytes.lock() += bytes;
            next = last + 1;
        }
        let (tables, dropped) = (self.tables.clone(), self.dropped_bytes.clone());
        blocking(move || {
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
        self.tables.register(&register_key(kind, key))
    }

    async fn list(&self, kind: &str) -> Result<Vec<(String, Versioned)>> {
        check_register(kind, "", &[])?;
        let (registers, prefix) = (self.tables.registers.clone(), register_key(kind, ""));
        blocking(move || {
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
    Error::new(sqlstate::IO_ERROR, format!("the embedded log failed: {error}"))
}

fn damaged() -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, "the embedded log holds an entry that is too short")
}
