//! Properties of the splitter and the field reader. The system tests compare both with PostgreSQL itself.

use bytes::BytesMut;
use kintsugi_planner::CopyOptions;
use kintsugi_shards::wire::{self, Frame};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::Encoder;
use super::dialect::Dialect;
use super::field::{self, Field};
use super::splitter::Splitter;
use crate::sink::DataRow;

const AWKWARD: &[u8] = b"\\\\..\n\n\r\t,\"\"'|Nx07a ";

type Row = Vec<Option<Vec<u8>>>;

fn options(pairs: &[(&str, &str)]) -> CopyOptions {
    pairs.iter().map(|(name, value)| ((*name).to_owned(), vec![(*value).to_owned()])).collect()
}

fn dialects() -> [CopyOptions; 6] {
    [
        options(&[]),
        options(&[("delimiter", "|"), ("header", "on")]),
        options(&[("format", "csv")]),
        options(&[("format", "csv"), ("escape", "\\"), ("null", "N"), ("header", "on")]),
        options(&[("format", "csv"), ("quote", "'"), ("escape", "\""), ("delimiter", "\t")]),
        options(&[("format", "binary")]),
    ]
}

fn awkward_bytes(rng: &mut StdRng, length_max: usize) -> Vec<u8> {
    (0..rng.random_range(0..=length_max)).map(|_| *AWKWARD.choose(rng).unwrap()).collect()
}

/// The rows of `data`, fed in pieces of the lengths that `piece` gives, or the error's message.
fn split(dialect: &Dialect, mut data: &[u8], mut piece: impl FnMut() -> usize) -> Result<Vec<Vec<u8>>, String> {
    let (mut splitter, mut rows) = (Splitter::new(dialect, 1 << 10, 15), Vec::new());
    loop {
        let is_last = data.is_empty();
        let (head, tail) = data.split_at(piece().min(data.len()));
        data = tail;
        splitter.push(head);
        if is_last {
            splitter.close();
        }
        while let Some(record) = splitter.next().map_err(|error| error.message().to_owned())? {
            rows.extend((!record.is_header).then(|| record.bytes.to_vec()));
        }
        if is_last {
            return Ok(rows);
        }
    }
}

fn encode(options: &CopyOptions, width: usize, rows: &[Row]) -> Vec<u8> {
    let mut encoder = Encoder::new(options, &vec!["a\n,b".to_owned(); width]).unwrap();
    let mut out = BytesMut::new();
    encoder.start(&mut out);
    for row in rows {
        let mut body = BytesMut::new();
        row.iter().for_each(|value| wire::put_value(&mut body, value.as_deref()));
        encoder.row(DataRow { count: width as u16, values: &body }, &mut out);
    }
    encoder.finish(&mut out);
    let frames = std::iter::from_fn(|| Frame::decode(&mut out, usize::MAX).unwrap());
    frames.filter(|frame| frame.tag() == b'd').flat_map(Frame::into_body).collect()
}

#[test]
fn what_is_encoded_is_read_back_however_it_is_cut() {
    let mut rng = StdRng::seed_from_u64(1);
    for options in dialects().iter().cycle().take(3000) {
        let (dialect, width) = (Dialect::new(options).unwrap(), rng.random_range(1..4));
        let mut value = || rng.random_bool(0.8).then(|| awkward_bytes(&mut rng, 5));
        let rows: Vec<Row> = (0..6).map(|_| (0..width).map(|_| value()).collect()).collect();
        let found = split(&dialect, &encode(options, width, &rows), || rng.random_range(0..9)).unwrap();
        assert_eq!(found.len(), rows.len(), "{options:?} {rows:?}");
        for (bytes, row) in found.iter().zip(&rows) {
            for (index, value) in row.iter().enumerate() {
                let wanted = value.as_ref().map_or(Field::Null, |value| Field::Value(value.into()));
                assert_eq!(field::read(&dialect, bytes, index, "a"), wanted, "{options:?} {row:?}");
            }
            assert_eq!(field::read(&dialect, bytes, width, "a"), Field::Missing);
        }
    }
}

#[test]
fn cuts_change_nothing_even_in_garbage() {
    let mut rng = StdRng::seed_from_u64(2);
    for options in dialects().iter().cycle().take(12_000) {
        let dialect = Dialect::new(options).unwrap();
        let mut data = encode(options, 1, &[vec![Some(vec![b'a'])]]);
        data.truncate(rng.random_range(0..=data.len()));
        data.extend(awkward_bytes(&mut rng, 24));
        let whole = split(&dialect, &data, || usize::MAX);
        assert_eq!(split(&dialect, &data, || rng.random_range(0..4)), whole, "{options:?} {}", data.escape_ascii());
        for row in whole.iter().flatten() {
            if field::read(&dialect, row, 1, "a") != Field::Missing {
                assert_ne!(field::read(&dialect, row, 0, "a"), Field::Missing);
            }
        }
    }
}

#[test]
fn line_ends_and_end_markers() {
    let rows = |pairs: &[(&str, &str)], data: &str| {
        let found = split(&Dialect::new(&options(pairs)).unwrap(), data.as_bytes(), || 1);
        found.map_or_else(|message| message, |rows| String::from_utf8(rows.join(&b'/')).unwrap())
    };
    assert_eq!(rows(&[], "a\r\nb\r\n\\.\r\nignored"), "a/b");
    assert_eq!(rows(&[], "a\rb\\\nc\rd"), "a/b\\\nc/d");
    assert_eq!(rows(&[], "a\nb\\.\nc\n"), "a/b");
    assert_eq!(rows(&[], "a\nb\r\n"), "literal carriage return found in data");
    assert_eq!(rows(&[], "a\n\\.b\n"), "end-of-copy marker corrupt");
    assert_eq!(rows(&[("format", "csv")], "\\.b\n\"\n\\.\n\"\n\\.\nc"), "\\.b/\"\n\\.\n\"");
    assert_eq!(rows(&[], &"a".repeat(2000)), "COPY row exceeds the limit of 1024 bytes");
}

#[test]
fn escapes_and_forced_nulls() {
    let text = Dialect::new(&options(&[])).unwrap();
    assert_eq!(field::read(&text, br"\61\x32\0633\xg\q\", 0, "k"), Field::Value(b"1233xgq".into()));
    let csv = Dialect::new(&options(&[("format", "csv"), ("force_null", "n"), ("force_not_null", "v")])).unwrap();
    assert_eq!(field::read(&csv, b"\"\"", 0, "n"), Field::Null);
    assert_eq!(field::read(&csv, b"", 0, "v"), Field::Value(b"".into()));
}
