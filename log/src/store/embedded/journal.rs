//! Checks fjall's journals before fjall opens them, and salvages damaged ones.
//!
//! Left alone, fjall takes most damage for a write that a crash tore, and cuts the journal there without a word. At
//! other damage it refuses to open. Here the two are told apart: each batch is synced before the next is written, so a
//! bad one that a good one follows was whole once. Damage to the very last batch still passes for a torn write.
//!
//! Salvage leaves the log as it was at one moment, if it can. So it cuts at the damage, unless the tables already hold
//! later writes. It then leaves out only what is damaged. A note stays until somebody has dealt with the loss.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use fjall::Database;
use kintsugi_conf::Result;
use nix::fcntl::{Flock, FlockArg};
use xxhash_rust::xxh3::xxh3_64;

use super::failed;
use crate::clock;

/// The directory that keeps damaged journals as they were found.
pub const SALVAGED: &str = "salvaged";
const NOTE: &str = "damage";

/// Of fjall's format 3. It is also the content of the file `version`.
const MAGIC: &[u8] = b"FJL\x03";
const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;

struct Journal {
    path: PathBuf,
    bytes: Vec<u8>,
}

/// One whose checksum holds.
struct Batch {
    journal: usize,
    bytes: Range<usize>,
    sequence: u64,
    /// The journal and the offset of the damage that lies just before it.
    after_damage: Option<(usize, usize)>,
}

pub fn damage(directory: &Path) -> Option<String> {
    fs::read(directory.join(NOTE)).ok().map(|note| String::from_utf8_lossy(&note).into_owned())
}

pub fn forget_damage(directory: &Path) -> io::Result<()> {
    match fs::remove_file(directory.join(NOTE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| File::open(directory)?.sync_all()),
    }
}

/// Leaves only whole batches, and none with the sequence number `unsynced` or a later one.
pub fn repair(directory: &Path, unsynced: Option<u64>) -> Result<()> {
    // fjall says what is the matter with a log that is in use or has another format.
    let is_known = fs::read(directory.join("version")).is_ok_and(|version| version.starts_with(MAGIC));
    let Some(held) = lock(directory).filter(|_| is_known) else { return Ok(()) };
    let journals = read_journals(directory)?;
    let mut batches = scan(&journals);
    batches.pop_if(|last| unsynced.is_some_and(|unsynced| last.sequence >= unsynced));
    let Some(whole) = batches.iter().position(|batch| batch.after_damage.is_some()) else {
        let Some(Journal { path, bytes }) = journals.last() else { return Ok(()) };
        let end = batches.last().filter(|last| last.journal + 1 == journals.len()).map_or(0, |last| last.bytes.end);
        if end < bytes.len() {
            File::options().write(true).open(path)?.set_len(end as u64)?;
        }
        return Ok(());
    };

    let (first, offset) = batches[whole].after_damage.expect("it was found by that");
    let kept = directory.join(SALVAGED).join(clock::unix_millis().to_string());
    fs::create_dir_all(&kept)?;
    for Journal { path, .. } in &journals[first..] {
        fs::hard_link(path, kept.join(path.file_name().expect("a journal has a name")))?;
    }
    let note = format!(
        "The journal {} was damaged at byte {offset}, and is kept as it was in {}.",
        journals[first].path.display(),
        kept.display()
    );
    tracing::error!("{note}");
    replace(&directory.join(NOTE), [note.as_bytes()])?;

    rewrite(&journals, first, &batches[..whole])?;
    drop(held);
    let unflushed = Database::builder(directory).worker_threads_unchecked(0).open().map_err(failed)?.seqno();
    let _held = lock(directory);
    let cut = batches.iter().position(|batch| batch.after_damage.is_some() && batch.sequence > unflushed);
    Ok(rewrite(&journals, first, &batches[..cut.unwrap_or(batches.len())])?)
}

/// The lock that fjall takes.
fn lock(directory: &Path) -> Option<Flock<File>> {
    Flock::lock(File::open(directory.join("lock")).ok()?, FlockArg::LockExclusiveNonblock).ok()
}

/// Oldest first.
fn read_journals(directory: &Path) -> io::Result<Vec<Journal>> {
    let mut numbered = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let number = entry.file_name().to_str().and_then(|name| name.strip_suffix(".jnl")?.parse::<u64>().ok());
        numbered.extend(number.map(|number| (number, entry.path())));
    }
    numbered.sort();
    numbered.into_iter().map(|(_, path)| Ok(Journal { bytes: fs::read(&path)?, path })).collect()
}

fn scan(journals: &[Journal]) -> Vec<Batch> {
    let (mut batches, mut damage) = (Vec::<Batch>::new(), None);
    for (journal, Journal { bytes, .. }) in journals.iter().enumerate() {
        let mut at = 0;
        while at < bytes.len() {
            let Some((sequence, length)) = parse_batch(&bytes[at..]) else {
                let trailer = memchr::memmem::find(&bytes[at..], MAGIC);
                // A journal is made longer than it need be, with zeros.
                if trailer.is_some() || journal + 1 < journals.len() && bytes[at..].iter().any(|byte| *byte != 0) {
                    damage.get_or_insert((journal, at));
                }
                at = trailer.map_or(bytes.len(), |trailer| at + trailer + MAGIC.len());
                continue;
            };
            // No checksum covers a sequence number, and there is no telling which of the two is wrong.
            match batches.pop_if(|last| last.journal == journal && last.sequence >= sequence) {
                Some(last) => damage = last.after_damage.or(Some((journal, last.bytes.start))),
                None => batches.push(Batch { journal, bytes: at..at + length, sequence, after_damage: damage.take() }),
            }
            at += length;
        }
    }
    batches
}

/// The sequence number and the length of the batch that `bytes` begin with, if it is whole.
fn parse_batch(bytes: &[u8]) -> Option<(u64, usize)> {
    fn take<const LENGTH: usize>(rest: &mut &[u8]) -> Option<[u8; LENGTH]> {
        let (taken, after) = rest.split_first_chunk()?;
        *rest = after;
        Some(*taken)
    }
    let mut rest = bytes.strip_prefix(&[START])?;
    let (count, sequence) = (u32::from_le_bytes(take(&mut rest)?), u64::from_le_bytes(take(&mut rest)?));
    let items = rest;
    for _ in 0..count {
        rest = rest.strip_prefix(&[ITEM])?;
        // The value's kind, its compression and its keyspace.
        take::<10>(&mut rest)?;
        let key_length = u16::from_le_bytes(take(&mut rest)?);
        // The value's length before compression.
        take::<4>(&mut rest)?;
        let value_length = u32::from_le_bytes(take(&mut rest)?);
        rest = rest.get(usize::from(key_length) + value_length as usize..)?;
    }
    let items = &items[..items.len() - rest.len()];
    rest = rest.strip_prefix(&[END])?;
    let checksum = u64::from_le_bytes(take(&mut rest)?);
    let length = bytes.len() - rest.strip_prefix(MAGIC)?.len();
    (xxh3_64(items) == checksum).then_some((sequence, length))
}

/// Leaves only these batches in the journals from number `first` on.
fn rewrite(journals: &[Journal], first: usize, batches: &[Batch]) -> io::Result<()> {
    journals.iter().enumerate().skip(first).try_for_each(|(journal, Journal { path, bytes })| {
        let own = batches.iter().filter(|batch| batch.journal == journal);
        replace(path, own.map(|batch| &bytes[batch.bytes.clone()]))
    })
}

fn replace<'a>(path: &Path, parts: impl IntoIterator<Item = &'a [u8]>) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = io::BufWriter::new(File::create(&draft)?);
    parts.into_iter().try_for_each(|part| file.write_all(part))?;
    file.into_inner()?.sync_all()?;
    fs::rename(draft, path)?;
    File::open(path.parent().expect("it is in the log's directory"))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::embedded::tables::Tables;

    const ROWS: u8 = 9;

    /// Writes each row in a batch of its own, and flushes those before `flushed`. Returns where each lies.
    fn fill(directory: &Path, flushed: u8) -> Vec<Range<usize>> {
        let tables = Tables::open(directory, None).unwrap();
        for row in 0..ROWS {
            if row == flushed {
                tables.redo.rotate_memtable_and_wait().unwrap();
            }
            tables.redo.insert([row], [row + 1; 20]).unwrap();
        }
        drop(tables);
        drop(Tables::open(directory, None).unwrap());
        let batches = scan(&read_journals(directory).unwrap());
        assert_eq!(batches.len(), usize::from(ROWS) + 1, "the first has the format");
        batches.into_iter().skip(1).map(|batch| batch.bytes).collect()
    }

    fn rows(directory: &Path, unsynced: Option<u64>) -> Vec<u8> {
        Tables::open(directory, unsynced).unwrap().redo.iter().map(|row| row.key().unwrap()[0]).collect()
    }

    #[test]
    fn no_flipped_bit_loses_a_row_in_silence() {
        let scratch = tempfile::tempdir().unwrap();
        let (directory, path) = (scratch.path(), scratch.path().join("0.jnl"));
        let (places, whole) = (fill(directory, 0), fs::read(&path).unwrap());
        for at in places[4].clone() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1 << (at % 8);
            fs::remove_file(&path).and_then(|()| fs::write(&path, flipped)).unwrap();
            let found = rows(directory, None);
            assert!(found == [0, 1, 2, 3] || found == [0, 1, 2], "byte {at}: {found:?}");
            assert!(damage(directory).unwrap().contains("0.jnl was damaged at byte"), "byte {at}");
            forget_damage(directory).and_then(|()| fs::remove_dir_all(directory.join(SALVAGED))).unwrap();
        }
    }

    #[test]
    fn a_torn_or_unsynced_last_write_is_no_damage() {
        let scratch = tempfile::tempdir().unwrap();
        let (directory, path) = (scratch.path(), scratch.path().join("0.jnl"));
        let (last, whole) = (fill(directory, 0).pop().unwrap(), fs::read(&path).unwrap());
        // A power cut may leave out any part of it.
        for missing in [last.start + 5..last.end, last.start..last.start + 20, last.start + 40..last.start + 50] {
            let mut torn = whole.clone();
            torn[missing].fill(0);
            fs::write(&path, torn).unwrap();
            assert_eq!((rows(directory, None).len(), damage(directory)), (usize::from(ROWS) - 1, None));
        }
        fs::write(&path, &whole).unwrap();
        let unsynced = parse_batch(&whole[last]).map(|(sequence, _)| sequence);
        assert_eq!((rows(directory, unsynced).len(), damage(directory)), (usize::from(ROWS) - 1, None));
    }

    #[test]
    fn damage_to_what_the_tables_hold_cuts_nothing_off() {
        let scratch = tempfile::tempdir().unwrap();
        let (directory, path) = (scratch.path(), scratch.path().join("0.jnl"));
        let (places, mut bytes) = (fill(directory, 4), fs::read(&path).unwrap());
        for row in [1, 6] {
            bytes[places[row].start] = 0;
        }
        fs::write(&path, bytes).unwrap();
        assert_eq!(rows(directory, None), [0, 1, 2, 3, 4, 5]);
        assert!(damage(directory).is_some());
    }
}
