//! The thread that writes the embedded log, and opens its database again after a write has failed.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fjall::PersistMode;
use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::tables::Tables;
use super::{RowKey, failed};

pub const QUEUED_WRITES: usize = 256;
const GROUP_BYTES: usize = 16 << 20;
/// fjall halts a write at four, and one more may come meanwhile.
const MOST_UNFLUSHED: usize = 2;
/// The room that the disk must have besides that for what failed.
const SPARE_BYTES: u64 = 1 << 20;
/// A failure counts for longer than its caller waits to try again, as a smaller write may succeed in between.
const FAILURE_LASTS: Duration = Duration::from_millis(1500);
const READER_POLL: Duration = Duration::from_millis(1);

pub enum Write {
    Row { key: RowKey, row: Bytes },
    Register { key: Vec<u8>, expected: Option<u64>, value: Bytes },
    RemoveRows(Vec<RowKey>),
    RemoveRegister(Vec<u8>),
}

pub type Request = (Write, oneshot::Sender<Result<bool>>);

/// What the writer shares with readers.
pub struct Shared {
    pub directory: PathBuf,
    /// `None` while the database is being opened again.
    tables: Mutex<Option<Arc<Tables>>>,
    failure: Mutex<Option<(Error, Instant)>>,
}

/// A write that has failed.
struct Setback {
    /// All that has an earlier sequence number is on disk.
    unsynced: u64,
    wanted_bytes: u64,
}

impl Shared {
    pub fn open(directory: PathBuf) -> Result<Self> {
        let tables = Mutex::new(Some(Arc::new(Tables::open(&directory, None)?)));
        Ok(Self { directory, tables, failure: Mutex::default() })
    }

    pub fn tables(&self) -> Result<Arc<Tables>> {
        let closed = || Error::new(sqlstate::IO_ERROR, "the embedded log is being opened again");
        self.tables.lock().clone().ok_or_else(closed)
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().as_ref().map(|(error, _)| error.clone())
    }

    pub fn serve(&self, mut queue: mpsc::Receiver<Request>) {
        let mut setback = None;
        while let Some(first) = queue.blocking_recv() {
            let reopened = setback.as_ref().map_or(Ok(()), |setback| self.reopen(setback));
            match reopened.and_then(|()| self.tables()) {
                Ok(tables) => setback = self.write_group(&tables, first, &mut queue),
                Err(error) => _ = first.1.send(self.note(Err(error)).map(|()| false)),
            }
        }
    }

    fn write_group(&self, tables: &Tables, first: Request, queue: &mut mpsc::Receiver<Request>) -> Option<Setback> {
        let Tables { database, redo, registers } = tables;
        let mut batch = database.batch().durability(Some(PersistMode::SyncData));
        let (mut replies, mut changed, mut bytes) = (Vec::new(), HashSet::new(), 0);
        let mut next = Some(first);
        while let Some((write, reply)) = next {
            let outcome = match write {
                Write::Row { key, row } => {
                    bytes += row.len();
                    batch.insert(redo, key, row);
                    Ok(true)
                }
                Write::RemoveRows(keys) => {
                    keys.into_iter().for_each(|key| batch.remove(redo, key));
                    Ok(true)
                }
                Write::RemoveRegister(key) if changed.contains(&key) => Ok(false),
                Write::RemoveRegister(key) => {
                    batch.remove(registers, &key[..]);
                    Ok(changed.insert(key))
                }
                // Nobody can know yet the version that this group gives a register.
                Write::Register { key, .. } if changed.contains(&key) => Ok(false),
                Write::Register { key, expected, value } => tables.register(&key).map(|found| {
                    let matches = found.map(|found| found.version) == expected;
                    if matches {
                        bytes += value.len();
                        let version = expected.unwrap_or(0) + 1;
                        batch.insert(registers, &key[..], [&version.to_be_bytes(), &value[..]].concat());
                        changed.insert(key);
                    }
                    matches
                }),
            };
            replies.push((reply, outcome));
            let has_room = bytes < GROUP_BYTES && replies.len() < QUEUED_WRITES;
            next = if has_room { queue.try_recv().ok() } else { None };
        }

        let unsynced = database.seqno();
        let has_room = [redo, registers].into_iter().try_for_each(|it| tables.await_flushes(it, MOST_UNFLUSHED));
        let synced = self.note(has_room.and_then(|()| batch.commit()).map_err(failed));
        for (reply, outcome) in replies {
            let _ = reply.send(synced.clone().and(outcome));
        }
        synced.err().map(|_| {
            let is_flushing = redo.sealed_memtable_count() + registers.sealed_memtable_count() > 0;
            let unflushed_bytes = if is_flushing { database.write_buffer_size() } else { 0 };
            Setback { unsynced, wanted_bytes: bytes as u64 + unflushed_bytes + SPARE_BYTES }
        })
    }

    fn note(&self, outcome: Result<()>) -> Result<()> {
        let mut failure = self.failure.lock();
        match &outcome {
            Ok(()) => _ = failure.take_if(|(_, at)| at.elapsed() >= FAILURE_LASTS),
            Err(error) => *failure = Some((error.clone(), Instant::now())),
        }
        outcome
    }

    fn reopen(&self, setback: &Setback) -> Result<()> {
        // Opening takes a while, in which nothing can be read.
        self.try_room(setback.wanted_bytes).map_err(|error| failed(error.into()))?;
        let mut old = self.tables.lock().take();
        while let Some(Err(shared)) = old.map(Arc::try_unwrap) {
            old = Some(shared);
            std::thread::sleep(READER_POLL);
        }
        // After a failed sync the kernel may show bytes that will never reach the disk, so those must go.
        let tables = Tables::open(&self.directory, Some(setback.unsynced))?;
        *self.tables.lock() = Some(Arc::new(tables));
        tracing::info!("opened the embedded log again");
        Ok(())
    }

    fn try_room(&self, bytes: u64) -> io::Result<()> {
        let path = self.directory.join("probe");
        let mut file = File::create(&path)?;
        fs::remove_file(path)?;
        io::copy(&mut io::repeat(1).take(bytes), &mut file)?;
        file.sync_data()
    }
}
