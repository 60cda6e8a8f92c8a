//! What other tasks may do to a backend while its borrower waits on it.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::Endpoint;

const CANCEL_REQUEST: u32 = 80_877_102;
const CANCEL_WAIT: Duration = Duration::from_millis(1500);

pub struct Handle {
    endpoint: Endpoint,
    pub pid: i32,
    secret: u32,
    /// A second descriptor of the backend's socket.
    socket: OwnedFd,
    cancelled: AtomicBool,
    abandoned: AtomicBool,
}

impl Handle {
    pub(crate) fn new(endpoint: Endpoint, (pid, secret): (i32, u32), socket: OwnedFd) -> Arc<Self> {
        Arc::new(Self { endpoint, pid, secret, socket, cancelled: false.into(), abandoned: false.into() })
    }

    pub(crate) fn was_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::SeqCst)
    }

    /// Whether it was disconnected while its commit waited for the log.
    pub(crate) fn was_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::SeqCst)
    }

    /// Marks the backend, so that it goes to no other client, and returns the work of cancelling its statement.
    /// If the server does not take the request, the backend is given up.
    pub fn cancel(self: &Arc<Self>, may_be_committing: bool) -> impl Future<Output = ()> + use<> {
        self.cancelled.store(true, Ordering::SeqCst);
        let handle = self.clone();
        async move {
            if tokio::time::timeout(CANCEL_WAIT, handle.request_cancel()).await.is_err() {
                handle.disconnect(may_be_committing);
            }
        }
    }

    async fn request_cancel(&self) {
        let Ok(mut socket) = self.endpoint.connect().await else { return };
        let request = [16, CANCEL_REQUEST, self.pid as u32, self.secret].map(u32::to_be_bytes);
        if socket.write_all(request.as_flattened()).await.is_ok() && socket.flush().await.is_ok() {
            // The server closes the socket once it has sent the signal.
            let _ = socket.read(&mut [0]).await;
        }
    }

    /// Stops waiting for a backend that may be committing. The server goes on, and its borrower gets `08007`.
    pub fn abandon(&self) {
        self.disconnect(true);
    }

    pub(crate) fn disconnect(&self, waiting_for_log: bool) {
        self.abandoned.fetch_or(waiting_for_log, Ordering::SeqCst);
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }
}
