//! One opening of the embedded log's database. Every call may block.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};
use kintsugi_conf::{Error, Result, sqlstate};

use super::{counter_of, failed, journal, row_key, versioned};
use crate::store::{SegmentId, Versioned, unknown_format};

const FORMAT: &str = "1";
/// Opening reads the journals back, so this bounds the time to start.
const JOURNAL_BYTES: u64 = 128 << 20;
pub const MEMTABLE_BYTES: u64 = 16 << 20;
const FLUSH_POLL: Duration = Duration::from_millis(10);

pub struct Tables {
    pub database: Database,
    pub redo: Keyspace,
    pub registers: Keyspace,
}

impl Tables {
    /// Whatever was written with the sequence number `unsynced` or a later one is discarded.
    pub fn open(directory: &Path, unsynced: Option<u64>) -> Result<Self> {
        journal::repair(directory, unsynced)?;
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

    /// The counters and sizes of the first `most` rows in a range.
    pub fn sizes(&self, segment: SegmentId, counters: Range<u64>, most: usize) -> Result<(Vec<u64>, u64)> {
        let range = || self.redo.range(row_key(segment, counters.start)..row_key(segment, counters.end)).take(most);
        let found = range().map(|entry| counter_of(&entry.key().map_err(failed)?)).collect::<Result<_>>()?;
        Ok((found, range().map(|entry| entry.size().map(u64::from).map_err(failed)).sum::<Result<u64>>()?))
    }

    /// Frees the space of dropped rows. Left alone, fjall would not: the tree that points to large rows stays too small
    /// to be compacted.
    pub fn reclaim(&self) -> fjall::Result<()> {
        // One compaction finds the files that are dead, and the next lets go of them.
        self.redo.rotate_memtable()?;
        self.await_flushes(&self.redo, 0)?;
        self.redo.major_compact()?;
        self.redo.major_compact()?;
        // Any rotation deletes the files that no reader has open. This one also frees the journals that it kept.
        self.registers.rotate_memtable().map(drop)
    }

    /// Waits until few enough memtables are left to flush. fjall's own waits never end if a flush fails.
    pub fn await_flushes(&self, keyspace: &Keyspace, most: usize) -> fjall::Result<()> {
        while keyspace.sealed_memtable_count() > most {
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(FLUSH_POLL);
        }
        Ok(())
    }

    pub fn register(&self, key: &[u8]) -> Result<Option<Versioned>> {
        self.registers.get(key).map_err(failed)?.map(|stored| versioned(&stored)).transpose()
    }
}
