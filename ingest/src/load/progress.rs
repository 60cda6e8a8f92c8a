//! What `kintsugi load` says on standard error: notes, and on a terminal a bar.

use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

const REDRAW: Duration = Duration::from_millis(100);
const BAR_CELLS: usize = 24;
const CLEAR_LINE: &str = "\r\x1b[K";

pub struct Progress {
    /// Of the files as they are stored.
    pub bytes: AtomicU64,
    pub rows: AtomicU64,
    /// `None` if one of them is a pipe.
    total_bytes: Option<u64>,
    began: Instant,
    is_quiet: bool,
    has_bar: bool,
}

impl Progress {
    pub fn new(total_bytes: Option<u64>, is_quiet: bool) -> Self {
        let has_bar = !is_quiet && std::io::stderr().is_terminal();
        Self { bytes: 0.into(), rows: 0.into(), total_bytes, began: Instant::now(), is_quiet, has_bar }
    }

    pub fn say(&self, note: &str) {
        if !self.is_quiet {
            self.put(&format!("{}\n", printable(note)));
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Shows the bar until `work` is done.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        if !self.has_bar {
            return work.await;
        }
        let mut work = std::pin::pin!(work);
        loop {
            self.put(&self.bar());
            if let Ok(result) = tokio::time::timeout(REDRAW, &mut work).await {
                self.put("");
                return result;
            }
        }
    }

    fn bar(&self) -> String {
        let (bytes, rows) = (self.bytes.load(Ordering::Relaxed) as f64, self.rows.load(Ordering::Relaxed));
        let seconds = self.elapsed().as_secs_f64().max(0.001);
        let counts = format!("{rows} rows  {:.1} MB/s", bytes / 1e6 / seconds);
        let Some(total) = self.total_bytes else { return format!("{:.1} MB  {counts}", bytes / 1e6) };
        let share = (bytes / total.max(1) as f64).min(1.0);
        let left =
            if share > 0.0 && share < 1.0 { format!("{:.0} s left", seconds / share - seconds) } else { String::new() };
        let cells = "=".repeat((share * BAR_CELLS as f64) as usize);
        format!("[{cells:BAR_CELLS$}] {:3.0}%  {counts}  {left}", share * 100.0)
    }

    fn put(&self, text: &str) {
        // A closed standard error is no reason to give a load up.
        let _ = write!(std::io::stderr(), "{}{text}", if self.has_bar { CLEAR_LINE } else { "" });
    }
}

/// A file's text must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars().fold(String::new(), |mut shown, character| {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
        shown
    })
}
