//! Bulk ingest: the HTTP routes, `kintsugi load`, and a node that dies in the middle of either.

mod api;
mod command;
mod datasets;
mod kills;
mod live;

use std::ops::Range;

/// CSV with these keys and a text for each.
fn rows(keys: Range<u32>) -> String {
    keys.map(|key| format!("{key},row {key}\n")).collect()
}
