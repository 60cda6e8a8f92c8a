//! Gives a copied data directory a system identifier of its own, by which the node tells servers apart.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::Result;

/// Where the header of a WAL segment has it. `pg_control` begins with it.
const IN_SEGMENT: u64 = 24;

pub fn renew(data: &Path) -> Result<()> {
    // SQL shows it as a bigint.
    let new = (rand::random::<u64>() >> 1).to_ne_bytes();
    let path = data.join("global/pg_control");
    let mut control = fs::read(&path)?;
    // The checksum follows the fields that it covers, and those differ from version to version.
    let checksum = |fields: &[u8]| crc32c::crc32c(fields).to_ne_bytes();
    let end = (new.len()..control.len()).find(|end| control[*end..].starts_with(&checksum(&control[..*end])));
    let (fields, rest) = control.split_at_mut(end.ok_or("pg_control has no checksum")?);
    fields[..new.len()].copy_from_slice(&new);
    rest[..size_of::<u32>()].copy_from_slice(&checksum(fields));
    fs::write(path, control)?;

    for entry in fs::read_dir(data.join("pg_wal"))? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            File::options().write(true).open(entry.path())?.write_all_at(&new, IN_SEGMENT)?;
        }
    }
    Ok(())
}
