//! Reads a stretch of a chain in order, downloading a bounded way ahead of its caller.
//!
//! It stops at the first row that is missing or damaged, with an error that names it.

use kintsugi_conf::{Error, Result};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::{Chain, Position, missing_row};
use crate::digest::{Digest, Ending, RedoRow};
use crate::log::SegmentId;
use crate::retry::until_answered;

const ROWS_PER_READ: u64 = 1024;
/// Each is at most [`crate::log::READ_BYTES`] and one row.
const READS_AHEAD: usize = 2;

/// A redo row whose checksum holds, and where it is from.
pub struct Redo {
    pub segment: SegmentId,
    pub position: Position,
    /// The server began to send afresh here, so no transaction that had only some parts logged goes on.
    pub begins_stream: bool,
    row: RedoRow,
}

impl Redo {
    pub fn len(&self) -> usize {
        self.row.digests.len()
    }

    pub fn digest(&self, index: usize) -> Result<Digest> {
        let frozen = self.row.digests.get(index).ok_or_else(|| missing_row(self.segment, self.position.counter))?;
        Digest::thaw(frozen).map_err(|error| self.locate(error))
    }

    /// Adds this row's address to an error that arose from it.
    pub fn locate(&self, error: Error) -> Error {
        let before = error.field(b'D').map(|detail| format!("{detail} ")).unwrap_or_default();
        error.with_detail(format!(
            "{before}Replay had reached redo row {} of segment {}.",
            self.position.counter, self.segment
        ))
    }
}

pub struct Reader {
    reads: mpsc::Receiver<Vec<Redo>>,
    download: AbortOnDropHandle<Result<()>>,
}

impl Reader {
    /// The next rows; none at the end, after which it must not be called again.
    pub async fn next(&mut self) -> Result<Option<Vec<Redo>>> {
        if let Some(rows) = self.reads.recv().await {
            return Ok(Some(rows));
        }
        (&mut self.download).await.map_err(|error| Error::internal(error.to_string()))?.map(|()| None)
    }
}

impl Chain {
    /// Every row before `to` must be acknowledged or below a seal.
    pub fn read(&self, from: Position, to: Position) -> Reader {
        let (sender, reads) = mpsc::channel(READS_AHEAD);
        Reader { reads, download: AbortOnDropHandle::new(tokio::spawn(self.clone().download(from, to, sender))) }
    }

    pub async fn read_again(&self, segment: SegmentId, position: Position) -> Result<Redo> {
        Ok(Redo { segment, position, begins_stream: false, row: self.row(segment, position.counter).await? })
    }

    fn mask(&self, position: Position, mut row: RedoRow) -> Result<RedoRow> {
        let masked = &self.masked[self.masked.partition_point(|commit| commit.row < position)..];
        for commit in masked.iter().take_while(|commit| commit.row == position) {
            let Some(frozen) = row.digests.get_mut(commit.index) else { continue };
            let Digest { xid, ending, mark, .. } = Digest::thaw(frozen)?;
            let ending = match ending {
                Ending::CommitPrepared(gid) | Ending::RollbackPrepared(gid) => Ending::RollbackPrepared(gid),
                _ => Ending::Abort,
            };
            *frozen = Digest::without_changes(xid, ending, mark).freeze();
        }
        Ok(row)
    }

    /// Reads the chain up to `to`, only to see that it can be read.
    pub async fn verify(&self, to: Position) -> Result<()> {
        let mut reader = self.read(self.start().await?, to);
        while reader.next().await?.is_some() {}
        Ok(())
    }

    async fn download(self, mut at: Position, to: Position, sender: mpsc::Sender<Vec<Redo>>) -> Result<()> {
        while at < to {
            let segment = self.segment(at.segment).await?;
            let end = match segment.seal {
                _ if at.segment == to.segment => to.counter,
                Some(seal) => seal.rows,
                None => return Err(Error::internal(format!("segment {} has a successor but no seal", segment.id))),
            };
            let continues = segment.continues;
            while at.counter < end {
                let (segment, wanted) = (segment.id, ROWS_PER_READ.min(end - at.counter) as usize);
                let mut rows = Vec::new();
                for (counter, stored) in until_answered(|| self.log.read(segment, at.counter, wanted)).await? {
                    if counter != at.counter {
                        return Err(missing_row(segment, at.counter));
                    }
                    let (begins_stream, row) =
                        (counter == 0 && !continues, self.mask(at, RedoRow::decode(&stored, segment, counter)?)?);
                    rows.push(Redo { segment, position: at, begins_stream, row });
                    at.counter += 1;
                }
                if rows.is_empty() {
                    return Err(missing_row(segment, at.counter));
                }
                if sender.send(rows).await.is_err() {
                    return Ok(());
                }
            }
            at = Position { segment: at.segment + 1, counter: 0 };
        }
        Ok(())
    }
}
