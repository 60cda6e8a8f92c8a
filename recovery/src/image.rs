//! Images: a shard's schema and rows at an exact position of its chain. No I/O.
//!
//! An image is a run of numbered pieces, of which the last is the [`Manifest`] that says what the others hold. As in a
//! digest, everything goes by name. The layout is a stored format (`docs/formats.md`).

use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::history::{Chain, Cut, Frontier, Position};
use kintsugi_shards::ShardId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

const FORMAT: u8 = 1;
/// A format byte and a CRC-32C.
const HEADER_BYTES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ImageId(pub Uuid);

impl fmt::Display for ImageId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Where an image's pieces are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    Log,
    Bucket { bucket: String, prefix: String },
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log => write!(out, "log"),
            Self::Bucket { bucket, prefix } => write!(out, "s3://{bucket}/{prefix}"),
        }
    }
}

/// What the catalog knows of an image.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Image {
    pub id: ImageId,
    pub shard: ShardId,
    pub location: Location,
    /// The pieces have every transaction that committed before this.
    pub applied: Cut,
    /// They also have those that commit at these later places. Commits become visible a little out of order.
    pub ahead: Vec<Cut>,
    /// No transaction that is unfinished or prepared at `applied` has a part before this.
    pub resume: Position,
    /// Past all of `ahead`. Once [`Image::rest_of`] is replayed to here, a server has exactly what the chain has.
    pub position: Position,
    /// When the chain had reached `position`.
    pub taken_millis: u64,
    pub size: Size,
    /// Of what its pieces hold.
    #[serde(default = "first_version")]
    pub version: u8,
}

fn first_version() -> u8 {
    1
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    /// With the manifest.
    pub pieces: u32,
    pub rows: u64,
    pub bytes: u64,
    pub stored_bytes: u64,
}

impl Image {
    /// It has the schema as state. Version 1 has the changes that led to it, which may not run a second time.
    pub const VERSION: u8 = 2;

    /// The chain to replay from `resume` to `position`, onto a server that has just been given the pieces.
    pub fn rest_of(&self, chain: &Chain) -> Chain {
        chain.without(&self.ahead)
    }

    pub fn pieces(&self) -> impl Iterator<Item = PieceId> {
        (0..self.size.pieces).map(|number| PieceId { image: self.id, number })
    }
}

/// The numbers of some of an image's pieces.
pub type Pieces = Range<u32>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// Each line is an argument for `kintsugi.define`, or in version 1 for `kintsugi.apply_schema_change`.
    pub schema: Pieces,
    /// Every table whose rows are logged, empty ones and ours among them.
    pub tables: Vec<Table>,
    pub views: Vec<View>,
    /// Read after the chain had reached the image's position.
    pub frontier: Frontier,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub schema: String,
    pub name: String,
    /// Without generated columns.
    pub columns: Vec<String>,
    pub format: Format,
    pub rows: u64,
    pub bytes: u64,
    /// Each has whole rows, with no header or trailer.
    pub pieces: Pieces,
}

impl Table {
    pub fn quoted(&self) -> String {
        quote::qualified(&self.schema, &self.name)
    }
}

/// A materialized view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    /// Quoted and qualified.
    pub name: String,
    pub is_populated: bool,
    /// Each is an argument for `kintsugi.stage_chunk`.
    pub pieces: Pieces,
}

/// Of COPY. A table is in text if the binary form of a column's type holds OIDs or does not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Format {
    Binary,
    Text,
}

impl Format {
    pub fn name(self) -> &'static str {
        if self == Self::Binary { "binary" } else { "text" }
    }

    /// What COPY has before the first row.
    pub fn header(self) -> Bytes {
        Bytes::from_static(if self == Self::Binary { b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0" } else { b"" })
    }

    /// What COPY has after the last row.
    pub fn trailer(self) -> Bytes {
        Bytes::from_static(if self == Self::Binary { b"\xff\xff" } else { b"" })
    }
}

/// The address of one piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PieceId {
    pub image: ImageId,
    pub number: u32,
}

impl fmt::Display for PieceId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "piece {} of image {}", self.number, self.image)
    }
}

impl PieceId {
    /// The stored form of this piece.
    pub fn pack(self, content: &[u8]) -> Bytes {
        let body = lz4_flex::compress_prepend_size(content);
        [&[FORMAT], &self.checksum(&body).to_be_bytes()[..], &body].concat().into()
    }

    pub fn unpack(self, stored: &[u8]) -> Result<Bytes> {
        let content = lz4_flex::decompress_size_prepended(self.check(stored)?);
        content.map(Bytes::from).map_err(|error| self.damaged(&format!("cannot be read: {error}")))
    }

    /// The compressed content, if the piece is whole.
    pub fn check(self, stored: &[u8]) -> Result<&[u8]> {
        let ([format, checksum @ ..], body) =
            stored.split_first_chunk::<HEADER_BYTES>().ok_or_else(|| self.damaged("is cut short"))?;
        if *format != FORMAT {
            return Err(self
                .damaged(&format!("has the unknown format {format}"))
                .with_hint("Run the version of Kintsugi that wrote it, or a newer one."));
        }
        let is_whole = self.checksum(body) == u32::from_be_bytes(*checksum);
        is_whole.then_some(body).ok_or_else(|| self.damaged("fails its checksum"))
    }

    pub fn damaged(self, how: &str) -> Error {
        Error::new(sqlstate::DATA_CORRUPTED, format!("{self} {how}"))
    }

    /// It covers the address, so that a piece in the wrong place fails it too.
    fn checksum(self, body: &[u8]) -> u32 {
        [&self.image.0.as_bytes()[..], &self.number.to_be_bytes(), body].into_iter().fold(0, crc32c::crc32c_append)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PIECE: PieceId = PieceId { image: ImageId(Uuid::from_u128(7)), number: 3 };

    #[test]
    fn format_one_stays_readable() {
        let body = b"\x03\0\0\0\x30abc";
        let checksum = crc32c::crc32c(&[&7_u128.to_be_bytes()[..], b"\0\0\0\x03", body].concat());
        assert_eq!(PIECE.unpack(&[&[1], &checksum.to_be_bytes()[..], body].concat()).unwrap(), "abc");
    }

    #[test]
    fn damage_and_a_wrong_place_are_noticed() {
        let content = "a row\n".repeat(1000);
        let stored = PIECE.pack(content.as_bytes());
        assert!(stored.len() < content.len() / 10);
        assert_eq!(PIECE.unpack(&stored).unwrap(), content);
        assert!(PieceId { number: 4, ..PIECE }.unpack(&stored).unwrap_err().message().ends_with("fails its checksum"));
        for index in 0..stored.len() {
            let mut flipped = stored.to_vec();
            flipped[index] ^= 0x10;
            for damaged in [&flipped[..], &stored[..index]] {
                assert_eq!(PIECE.unpack(damaged).unwrap_err().code(), sqlstate::DATA_CORRUPTED, "byte {index}");
            }
        }
    }
}
