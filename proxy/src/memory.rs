//! The node's allocator.

use std::time::Duration;

/// Rows and frames are small, short-lived and freed on other threads, which the C library's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Longer than mimalloc itself means to keep free memory for reuse, so a busy node loses nothing by it.
const PERIOD: Duration = Duration::from_secs(3);

// SAFETY: this is its signature in `mimalloc.h`, and any thread may call it at any time.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

/// mimalloc returns memory to the system only in the course of later calls, and an idle node makes few.
pub async fn keep_giving_back() {
    loop {
        tokio::time::sleep(PERIOD).await;
        // Unmapping a gigabyte takes a while.
        let _ = tokio::task::spawn_blocking(|| mi_collect(true)).await;
    }
}
