//! Turns files into the body of one upload, on a thread of its own, and remembers where each row came from.

use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::progress::Progress;
use crate::field;
use crate::files::{Column, Flaw, Input, Overrides, Reader};

const PIECE_BYTES: usize = 128 << 10;
const PIECES_AHEAD: usize = 4;
/// Only blank lines and rows of several lines start a new run.
const RUNS_MAX: usize = 1 << 20;

/// What all files of a load share.
pub struct Job {
    pub table: Vec<Column>,
    pub overrides: Overrides,
    pub progress: Arc<Progress>,
}

pub struct Source {
    pub name: String,
    /// `None` for what can be read only once.
    path: Option<PathBuf>,
    /// Such a one, until it is read.
    opened: Mutex<Option<Reader>>,
    pub columns: Vec<String>,
    /// What it has added to the progress.
    bytes: Arc<AtomicU64>,
    rows: AtomicU64,
}

struct Counted(Input, Arc<AtomicU64>, Arc<Progress>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.fetch_add(count as u64, Ordering::Relaxed);
        self.2.bytes.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

impl Source {
    /// Reads its first lines. `-` is standard input.
    pub fn inspect(path: PathBuf, job: &Job) -> Result<Self> {
        let is_stdin = path.as_os_str() == "-";
        let name = if is_stdin { "standard input".to_owned() } else { path.display().to_string() };
        let (opened, bytes, rows) = Default::default();
        let mut source = Self { name, path: (!is_stdin).then_some(path), opened, columns: Vec::new(), bytes, rows };
        let reader = source.open(job)?;
        source.columns = reader.columns();
        source.path = source.path.filter(|path| path.is_file());
        match source.path {
            Some(_) => source.take_back_progress(job),
            None => source.opened = Some(reader).into(),
        }
        Ok(source)
    }

    pub fn can_be_read_again(&self) -> bool {
        self.path.is_some()
    }

    fn open(&self, job: &Job) -> Result<Reader> {
        if let Some(reader) = self.opened.lock().take() {
            return Ok(reader);
        }
        let unreadable = |error| Error::new(sqlstate::IO_ERROR, format!("cannot read {}: {error}", self.name));
        let input: Input = match &self.path {
            Some(path) => Box::new(File::open(path).map_err(unreadable)?),
            None => Box::new(std::io::stdin()),
        };
        let input = Box::new(Counted(input, self.bytes.clone(), job.progress.clone()));
        Reader::open(input, &job.table, &job.overrides).map_err(|flaw| flaw.in_file(&self.name))
    }

    pub fn take_back_progress(&self, job: &Job) {
        job.progress.bytes.fetch_sub(self.bytes.swap(0, Ordering::Relaxed), Ordering::Relaxed);
        job.progress.rows.fetch_sub(self.rows.swap(0, Ordering::Relaxed), Ordering::Relaxed);
    }
}

/// From this row of the upload on, each row is on the next line of this source.
#[derive(Clone, Copy)]
struct Run {
    row: u64,
    source: usize,
    line: u64,
}

/// Sources that have the same columns.
pub struct Feed {
    pub sources: Vec<Arc<Source>>,
    runs: Mutex<VecDeque<Run>>,
    /// Why the body broke off, if a file was at fault.
    pub failure: Mutex<Option<Error>>,
}

impl Feed {
    pub fn can_be_repeated(&self) -> bool {
        self.sources.iter().all(|source| source.can_be_read_again())
    }

    pub fn new(sources: Vec<Arc<Source>>) -> Arc<Self> {
        Arc::new(Self { sources, runs: Mutex::default(), failure: Mutex::default() })
    }

    /// The body ends without an error only if every source was read to its end.
    pub fn start(self: &Arc<Self>, job: &Arc<Job>) -> BoxStream<'static, Result<Bytes>> {
        let (sender, receiver) = mpsc::channel(PIECES_AHEAD);
        let (feed, job) = (self.clone(), job.clone());
        // Not the runtime's, which would wait at its end for a pipe that may never close.
        std::thread::spawn(move || {
            if let Err(error) = feed.pour(&job, &sender) {
                *feed.failure.lock() = Some(error);
            }
        });
        let pieces =
            futures::stream::unfold(Some(receiver), async |receiver: Option<mpsc::Receiver<Option<Bytes>>>| {
                let mut receiver = receiver?;
                match receiver.recv().await {
                    Some(piece) => Some((Ok(piece?), Some(receiver))),
                    None => Some((Err(Error::internal("the files were not read to their end")), None)),
                }
            });
        pieces.boxed()
    }

    /// Sends `None` last.
    fn pour(&self, job: &Job, sender: &mpsc::Sender<Option<Bytes>>) -> Result<()> {
        let mut row = 0;
        for (index, source) in self.sources.iter().enumerate() {
            let mut reader = source.open(job)?;
            if reader.columns() != source.columns {
                return Err(Error::new(sqlstate::IO_ERROR, format!("{} has changed during the load", source.name)));
            }
            let (mut next_line, mut is_done) = (0, false);
            while !is_done {
                let (mut piece, first_row) = (Vec::with_capacity(PIECE_BYTES + 1024), row);
                while piece.len() < PIECE_BYTES {
                    let Some(line) = reader.next_row(&mut piece).map_err(|flaw| flaw.in_file(&source.name))? else {
                        is_done = true;
                        job.progress.say(&format!("{}: {}", source.name, reader.notes().join("; ")));
                        break;
                    };
                    row += 1;
                    if line != next_line {
                        self.remember(Run { row, source: index, line });
                    }
                    next_line = line + 1;
                }
                source.rows.fetch_add(row - first_row, Ordering::Relaxed);
                job.progress.rows.fetch_add(row - first_row, Ordering::Relaxed);
                if !piece.is_empty() && sender.blocking_send(Some(piece.into())).is_err() {
                    return Ok(());
                }
            }
        }
        let _ = sender.blocking_send(None);
        Ok(())
    }

    fn remember(&self, run: Run) {
        let mut runs = self.runs.lock();
        if runs.len() == RUNS_MAX {
            runs.pop_front();
        }
        runs.push_back(run);
    }

    /// Puts the node's error about a row in terms of the files.
    pub fn blame(&self, job: &Job, error: Error) -> Error {
        let row: Option<u64> = error.field(field::LINE).and_then(|line| line.parse().ok());
        let remembered = row.and_then(|row| {
            let run = *self.runs.lock().iter().rfind(|run| run.row <= row)?;
            Some((run.source, run.line + (row - run.row)))
        });
        let (source, line) = remembered.or_else(|| self.search(job, &error, row)).unzip();
        let column = error.field(field::COLUMN).map(|column| format!("\"{}\"", column.replace(", ", "\", \"")));
        if source.is_none() && column.is_none() {
            return error;
        }
        let sources = source.map_or(&self.sources[..], |source| &self.sources[source..=source]);
        let names: Vec<&str> = sources.iter().map(|source| source.name.as_str()).collect();
        let may_be_header = row == Some(1) && line == Some(1) && error.code().starts_with("22");
        let hint = "If this line is a header, pass --header yes with --columns.";
        Flaw { line, column, error: if may_be_header { error.with_hint(hint) } else { error } }
            .in_file(&names.join(" or "))
    }

    /// Reads the files again, for the row with this number or else with the key that the error quotes: PostgreSQL
    /// checks foreign keys and deferred constraints when it no longer knows the line.
    fn search(&self, job: &Job, error: &Error, wanted_row: Option<u64>) -> Option<(usize, u64)> {
        let key =
            error.field(b'D').and_then(|detail| detail.split_once(")=(")?.1.rsplit_once(") ")).map(|(key, _)| key);
        let place = |name: &str| self.sources[0].columns.iter().position(|column| column == name);
        let fields: Option<Vec<usize>> =
            error.field(field::COLUMN).and_then(|names| names.split(", ").map(place).collect());
        let keyed = key.zip(fields).filter(|_| wanted_row.is_none());
        if keyed.is_none() && wanted_row.is_none() {
            return None;
        }
        let (mut row, mut text, mut found) = (0, Vec::new(), None);
        for (index, source) in self.sources.iter().enumerate() {
            let mut reader = source.path.as_ref().and_then(|_| source.open(job).ok())?;
            while let Some(line) = reader.next_row(&mut text).ok()? {
                row += 1;
                let has_key = keyed.as_ref().is_some_and(|(key, fields)| {
                    let values: Vec<&[u8]> = text[..text.len() - 1].split(|byte| *byte == b'\t').collect();
                    fields.iter().filter_map(|field| values.get(*field).copied()).collect::<Vec<_>>().join(&b", "[..])
                        == key.as_bytes()
                });
                text.clear();
                // Of two rows with one unique key, the second is the bad one.
                if wanted_row == Some(row) || has_key && (found.is_some() || error.code() != "23505") {
                    return Some((index, line));
                }
                found = found.or(has_key.then_some((index, line)));
            }
        }
        found
    }
}
