//! Work that grows with a statement's text, done so that other sessions do not wait for it.

use tokio::runtime::{Handle, RuntimeFlavor};

/// One pass over less takes about as long as handing the thread's other tasks away.
const BRIEF_BYTES: usize = 64 << 10;

/// Runs `work`, which makes a pass over so many bytes. It cannot be cancelled.
pub fn lengthy<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    let has_other_threads =
        || Handle::try_current().is_ok_and(|now| now.runtime_flavor() == RuntimeFlavor::MultiThread);
    if bytes > BRIEF_BYTES && has_other_threads() { tokio::task::block_in_place(work) } else { work() }
}
