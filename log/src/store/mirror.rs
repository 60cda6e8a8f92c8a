//! Copies an embedded log that a node may be writing to, so that it can be read without being touched.
//!
//! The store only ever appends to its journals, and adds or removes whole files. So if the same files are there after a
//! copy as before it, the copy is what a crash at some moment in between would have left.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use kintsugi_conf::{Error, Result, sqlstate};

const ATTEMPTS: u32 = 200;

/// By relative path, each with its length unless it is a journal, and `None` for a directory.
type Listing = BTreeMap<PathBuf, Option<u64>>;

pub(super) fn copy(source: &Path, target: &Path) -> Result<()> {
    let failed = |error| Error::new(sqlstate::IO_ERROR, format!("could not copy {}: {error}", source.display()));
    let mut copied = Listing::new();
    for _ in 0..ATTEMPTS {
        match bring_up_to_date(source, target, &mut copied) {
            Ok(true) => return Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(failed(error)),
            _ => {}
        }
    }
    Err(Error::new(sqlstate::OBJECT_IN_USE, format!("the log in {} changes too fast to copy", source.display()))
        .with_hint("Try again when it is less busy, or stop its node."))
}

/// Whether the source stayed as it was meanwhile.
fn bring_up_to_date(source: &Path, target: &Path, copied: &mut Listing) -> io::Result<bool> {
    let wanted = list(source)?;
    fs::create_dir_all(target)?;
    for (path, _) in list(target)?.iter().filter(|(path, length)| length.is_some() && !wanted.contains_key(*path)) {
        fs::remove_file(target.join(path))?;
    }
    for (path, length) in &wanted {
        // Tables and blob files are named by numbers, and never change once they are whole.
        let is_fixed = path.file_name().is_some_and(|name| name.as_encoded_bytes().iter().all(u8::is_ascii_digit));
        if length.is_none() {
            fs::create_dir_all(target.join(path))?;
        } else if !(is_fixed && copied.get(path) == Some(length)) {
            fs::copy(source.join(path), target.join(path))?;
            copied.insert(path.clone(), *length);
        }
    }
    Ok(list(source)? == wanted)
}

fn list(root: &Path) -> io::Result<Listing> {
    let (mut listing, mut unread) = (Listing::new(), vec![PathBuf::new()]);
    while let Some(directory) = unread.pop() {
        for entry in fs::read_dir(root.join(&directory))? {
            let (path, metadata) =
                entry.and_then(|entry| Ok((directory.join(entry.file_name()), entry.metadata()?)))?;
            if metadata.is_file() {
                let is_journal = path.extension().is_some_and(|extension| extension == "jnl");
                listing.insert(path, Some(if is_journal { 0 } else { metadata.len() }));
            } else if ![super::IMAGES, super::embedded::SALVAGED].map(Path::new).contains(&&*path) {
                listing.insert(path.clone(), None);
                unread.push(path);
            }
        }
    }
    Ok(listing)
}
