//! What must hold of our own parsers for any input. `seeded.rs` checks it quickly, and `targets/` under libFuzzer.
//!
//! Parsers that are private to their crates are compiled in here by path.

#[allow(dead_code)]
#[path = "../../../proxy/src/copy/dialect.rs"]
mod dialect;
#[path = "../../../proxy/src/copy/field.rs"]
mod field;
#[path = "../../../proxy/src/paging/key.rs"]
mod key;
mod plans;
#[allow(dead_code)]
#[path = "../../../proxy/src/paging/scan.rs"]
mod scan;
#[allow(dead_code)]
#[path = "../../../proxy/src/copy/splitter.rs"]
mod splitter;

use bytes::BytesMut;
use kintsugi_conf::{Error, sqlstate};
use kintsugi_log::digest::{Digest, Outline, RedoRow};
use kintsugi_log::store::SegmentId;
use kintsugi_planner::CopyOptions;
use kintsugi_shards::wire::{self, Field, Frame, Reader};

use crate::dialect::Dialect;
pub use crate::plans::{Reach, statements};
use crate::splitter::Splitter;

const LIMIT_BYTES: usize = 1 << 20;

/// A stream gives the same frames however it is cut, and no frame's body can make a reader panic.
pub fn frames(data: &[u8]) {
    let decode = |piece: usize| {
        let (mut buffer, mut frames) = (BytesMut::new(), Vec::new());
        for part in data.chunks(piece) {
            buffer.extend_from_slice(part);
            loop {
                match Frame::decode(&mut buffer, LIMIT_BYTES) {
                    Ok(Some(frame)) => frames.push(frame),
                    Ok(None) => break,
                    Err(error) => return (frames, Some(error)),
                }
            }
        }
        (frames, None)
    };
    let ((frames, error), (dribbled, dribbled_error)) = (decode(usize::MAX), decode(1));
    assert!(frames.iter().map(Frame::bytes).eq(dribbled.iter().map(Frame::bytes)) && error == dribbled_error);
    assert!(data.starts_with(&Vec::from_iter(frames.iter().map(Frame::bytes)).concat()));
    for frame in frames {
        let _ = (wire::tag_count(frame.command_tag()), Error::from_wire(frame.body()).to_string());
        let mut bind = frame.reader();
        let _ = (bind.text(), bind.string(), bind.list(Reader::u16), bind.list(Reader::value), bind.u64());
        if let Ok(fields) = Field::read_all(&frame) {
            let written = Field::describe(&fields, &[]);
            let written = Frame::decode(&mut written.bytes().into(), usize::MAX).unwrap().unwrap();
            assert_eq!(Field::read_all(&written).unwrap().len(), fields.len());
        }
    }
}

/// In every format, COPY data gives the same rows however it is cut.
pub fn copy_rows(data: &[u8]) {
    let formats: [&[(&str, &str)]; 4] =
        [&[], &[("format", "csv")], &[("format", "csv"), ("escape", "\\"), ("header", "on")], &[("format", "binary")]];
    for format in formats {
        let options: CopyOptions = format.iter().map(|(name, value)| ((*name).into(), vec![(*value).into()])).collect();
        let dialect = Dialect::new(&options).unwrap();
        let rows = |piece: usize| {
            let (mut splitter, mut rows) = (Splitter::new(&dialect, usize::MAX, 15), Vec::new());
            for part in data.chunks(piece).map(Some).chain([None]) {
                match part {
                    Some(part) => splitter.push(part),
                    None => splitter.close(),
                }
                while let Some(record) = splitter.next()? {
                    rows.push(record.bytes.to_vec());
                }
            }
            Ok::<_, Error>(rows)
        };
        let whole = rows(usize::MAX);
        assert_eq!(rows(1), whole, "{format:?}");
        for row in whole.iter().flatten() {
            let is_missing = |index| field::read(&dialect, row, index, "k") == field::Field::Missing;
            assert!((0..3).map(is_missing).is_sorted(), "{format:?}");
        }
    }
}

/// Whatever gets past a checksum is refused as damage, or is a digest that freezes and thaws unchanged.
pub fn digests(data: &[u8]) {
    let stored = [&[1], &crc32c::crc32c(data).to_be_bytes()[..], data].concat();
    let second = [&[2], &crc32c::crc32c_append(crc32c::crc32c(&[2]), data).to_be_bytes()[..], data].concat();
    for stored in [data, &stored, &second] {
        assert_eq!(Outline::thaw(stored).is_ok(), <Digest>::thaw(stored).is_ok());
        match <Digest>::thaw(stored) {
            Ok(digest) => assert_eq!(Digest::thaw(&digest.freeze()), Ok(digest)),
            Err(error) => assert_eq!(error.code(), sqlstate::DATA_CORRUPTED),
        }
    }
    let (segment, row) = (SegmentId(Default::default()), RedoRow { tail: None, digests: vec![stored.into()] });
    assert_eq!(RedoRow::decode(&row.encode(segment, 0), segment, 0), Ok(row));
}

/// A key gives back its position, and no other text opens.
pub fn keys(data: &[u8]) {
    let seal = key::Seal::new(b"secret", b"query");
    assert_eq!(seal.open(data).unwrap_err().code(), sqlstate::INVALID_PARAMETER_VALUE);
    let after = data.split(|byte| *byte == b',').map(|value| (value != b"N").then(|| value.to_vec())).collect();
    let position =
        scan::Position { base: data.len() as u64, part: data.first().map_or(0, |byte| (*byte).into()), after };
    let mut text = seal.close(&position).unwrap().into_bytes();
    assert_eq!(seal.open(&text), Ok(position));
    if let [at, change @ 1..=255, ..] = data {
        let at = usize::from(*at) % text.len();
        text[at] ^= change;
        assert!(seal.open(&text).is_err());
    }
}
