//! One step's rows, kept for a later step as one array for each column.
//!
//! A DataRow's values have the layout of a binary array's elements, so they are copied and never decoded.
//! Past a small amount they go to a file with no name, and from there straight to the socket.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bytes::{BufMut, BytesMut};
use kintsugi_conf::Result;
use kintsugi_shards::Backend;
use kintsugi_shards::wire::Reader;

const MEMORY_BYTES: usize = 4 << 20;
const ARRAY_HEADER_BYTES: usize = 20;

pub struct Spool {
    directory: PathBuf,
    columns: Vec<Column>,
    rows: u64,
    in_memory: usize,
    file: Option<File>,
    file_bytes: u64,
}

#[derive(Default)]
struct Column {
    spilled: Vec<Range<u64>>,
    recent: BytesMut,
}

impl Spool {
    pub fn new(directory: PathBuf, columns: usize) -> Self {
        let columns = (0..columns).map(|_| Column::default()).collect();
        Self { directory, columns, rows: 0, in_memory: 0, file: None, file_bytes: 0 }
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Adds the body of a DataRow.
    pub fn push(&mut self, row: &[u8]) -> Result<()> {
        let mut reader = Reader(row);
        reader.u16()?;
        for column in &mut self.columns {
            let before = reader.0;
            reader.value()?;
            column.recent.put_slice(&before[..before.len() - reader.0.len()]);
        }
        self.rows += 1;
        self.in_memory += row.len();
        if self.in_memory >= MEMORY_BYTES { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.directory)?),
        };
        for column in &mut self.columns {
            let start = self.file_bytes;
            file.write_all_at(&column.recent, start)?;
            self.file_bytes += column.recent.len() as u64;
            column.spilled.push(start..self.file_bytes);
            column.recent.clear();
        }
        self.in_memory = 0;
        Ok(())
    }

    /// The length of a column's array.
    pub fn array_bytes(&self, column: usize) -> usize {
        let column = &self.columns[column];
        let spilled: u64 = column.spilled.iter().map(|extent| extent.end - extent.start).sum();
        ARRAY_HEADER_BYTES + spilled as usize + column.recent.len()
    }

    /// Queues a column as a binary array of `element`, sending as it goes.
    pub async fn send_array(&self, column: usize, element: u32, backend: &mut Backend) -> Result<()> {
        // One dimension, may have NULLs, the element type, the length and the lower bound.
        [1, 1, element, self.rows as u32, 1].into_iter().for_each(|word| backend.out.put_u32(word));
        let column = &self.columns[column];
        for (extent, file) in column.spilled.iter().zip(self.file.iter().cycle()) {
            let start = backend.out.len();
            backend.out.resize(start + (extent.end - extent.start) as usize, 0);
            file.read_exact_at(&mut backend.out[start..], extent.start)?;
            backend.flush().await?;
        }
        backend.out.put_slice(&column.recent);
        Ok(())
    }
}
