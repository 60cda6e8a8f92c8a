//! Where a shard's server listens.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use tokio::net::UnixStream;

pub const SUPERUSER: &str = "postgres";
pub const DATABASE: &str = "postgres";
const SOCKET: &str = ".s.PGSQL.5432";
const SOCKET_PATH_MAX_BYTES: usize = 100;

/// A local server listens on a socket in its data directory, which only its own user and root can reach. A
/// server whose directory was taken away can therefore not be mistaken for its successor.
#[derive(Clone, Debug)]
pub struct Endpoint {
    directory: PathBuf,
}

impl Endpoint {
    pub fn local(data_directory: impl Into<PathBuf>) -> Self {
        Self { directory: data_directory.into() }
    }

    pub async fn connect(&self) -> io::Result<UnixStream> {
        let path = self.directory.join(SOCKET);
        if path.as_os_str().len() <= SOCKET_PATH_MAX_BYTES {
            return UnixStream::connect(path).await;
        }
        let directory = File::open(&self.directory)?;
        UnixStream::connect(format!("/proc/self/fd/{}/{SOCKET}", directory.as_raw_fd())).await
    }
}
