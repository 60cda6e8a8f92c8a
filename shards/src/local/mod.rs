//! A PostgreSQL server that this node runs: data in `DIR/shards/NAME`, output in `DIR/logs/NAME.log`.
//!
//! The server outlives a node that is killed, and the next node adopts it. Its directory may be renamed or deleted
//! under it. A directory arrives and leaves by a rename, through `DIR/scratch`, so a half-made or half-wiped one is
//! never seen. The server listens only on a socket inside its directory, which only its own user can enter.
//!
//! One caller at a time may create, start, stop or wipe a server.

mod process;
mod programs;
#[cfg(test)]
mod tests;

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, chown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result, sqlstate};
use nix::sys::signal::Signal;
use parking_lot::Mutex;
use uuid::Uuid;

use self::process::{Directory, PID_FILE, Postmaster};
pub use self::programs::{Programs, server_user};
use crate::Endpoint;

/// What the node relies on. These go on the command line, where `ALTER SYSTEM` cannot undo them.
const REQUIRED: &[&str] = &[
    "listen_addresses=",
    "port=5432",
    // Relative, so that it is short, and so that a server whose directory has moved cannot unlink its successor's.
    "unix_socket_directories=.",
    "wal_level=logical",
    "synchronous_standby_names=kintsugi",
    "wal_sender_timeout=0",
    "fsync=on",
    // After a crash PostgreSQL shows commits that are not yet logged, so the node must know of every restart.
    "restart_after_crash=off",
];

/// What an operator may change, in the server's `postgresql.conf`. The WAL sizes are PostgreSQL's usual ones, which
/// `initdb` scales down with the size of a segment.
const DEFAULTS: &str = "
max_connections = 300
max_prepared_transactions = 300
min_wal_size = 80MB
max_wal_size = 1GB
jit = off
timezone = 'UTC'
log_timezone = 'UTC'
";

const NAME_BYTES: usize = 63;
const CONTROL_FILE: &str = "global/pg_control";
const POLL: Duration = Duration::from_millis(10);
/// Crash recovery is the slow part.
const START_WAIT: Duration = Duration::from_secs(600);
const STOP_WAIT: Duration = Duration::from_secs(10);
const ORPHAN_WAIT: Duration = Duration::from_secs(1);
const OUTPUT_BYTES: u64 = 16 << 20;
const QUOTED_BYTES: u64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// A clean shutdown. It waits for the log's standby to confirm or leave, and turns immediate if that takes long.
    Fast,
    /// To PostgreSQL, the same as a crash.
    Immediate,
}

#[derive(Clone, Debug)]
pub struct LocalServer {
    name: String,
    root: PathBuf,
    data: PathBuf,
    /// The last postmaster seen here, so that it can be stopped after its directory has gone.
    seen: Arc<Mutex<Option<Arc<Postmaster>>>>,
}

impl LocalServer {
    /// The server `name` under the node's directory. It need not exist yet.
    pub fn new(directory: &Path, name: &str) -> Result<Self> {
        let is_word = name.chars().all(|letter| letter.is_alphanumeric() || matches!(letter, '_' | '-'));
        if !is_word || !(1..=NAME_BYTES).contains(&name.len()) {
            return Err(Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("invalid shard name {name:?}"))
                .with_hint("Use 1 to 63 letters, digits, underscores and hyphens."));
        }
        let root = std::path::absolute(directory)?;
        Ok(Self { name: name.to_owned(), data: root.join("shards").join(name), root, seen: Arc::default() })
    }

    pub fn data_directory(&self) -> &Path {
        &self.data
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint::local(self.data.clone())
    }

    pub fn exists(&self) -> bool {
        ["PG_VERSION", CONTROL_FILE].iter().all(|file| self.data.join(file).is_file())
    }

    /// Whether the directory that is in place now has a live postmaster, whoever started it.
    pub fn is_running(&self) -> bool {
        self.postmaster().is_some()
    }

    /// False while the server runs, and after a crash or an immediate stop.
    pub async fn was_shut_down_cleanly(&self) -> Result<bool> {
        // pg_control opens with a system identifier, two version numbers and then the state.
        const STATE: std::ops::Range<usize> = 16..20;
        const SHUT_DOWN: u32 = 1;
        let control = tokio::fs::read(self.data.join(CONTROL_FILE)).await.map_err(self.failed("read"))?;
        Ok(control.get(STATE) == Some(&SHUT_DOWN.to_ne_bytes()))
    }

    /// Makes an empty server, in place of any remains of an earlier one.
    pub async fn create(&self) -> Result<()> {
        if self.exists() {
            return Err(Error::new(sqlstate::DUPLICATE_OBJECT, format!("{} already exists", self.data.display())));
        }
        self.wipe().await?;
        self.blocking(Self::initialize).await
    }

    /// Starts the server, or adopts the one that runs, and returns when it accepts connections.
    pub async fn start(&self) -> Result<()> {
        let deadline = Instant::now() + START_WAIT;
        while let Some(adopted) = self.postmaster() {
            if adopted.is_ready(&self.data) {
                return Ok(());
            }
            self.pause_before(deadline).await?;
        }
        self.stop(Stop::Immediate).await?;
        let (postmaster, reaper) = self.blocking(Self::spawn).await?;
        while !postmaster.is_ready(&self.data) {
            if reaper.is_finished() || !self.exists() {
                return Err(self.did_not("start").with_detail(self.last_output()));
            }
            self.pause_before(deadline).await?;
        }
        Ok(())
    }

    /// Returns when no process is left of this server, or of one whose directory was taken from here.
    pub async fn stop(&self, how: Stop) -> Result<()> {
        let earlier = self.seen.lock().clone();
        for postmaster in [self.postmaster(), earlier].into_iter().flatten() {
            let gentler = if how == Stop::Fast { &[Signal::SIGINT][..] } else { &[] };
            for signal in gentler.iter().chain(&[Signal::SIGQUIT, Signal::SIGKILL]) {
                postmaster.signal(*signal);
                if within(STOP_WAIT, || !postmaster.is_alive()).await {
                    break;
                }
            }
            self.vacate(&postmaster.directory).await?;
        }
        *self.seen.lock() = None;
        match Directory::open(&self.data) {
            Ok(directory) => self.vacate(&directory).await,
            Err(_) => Ok(()),
        }
    }

    /// Stops the server and deletes its data.
    pub async fn wipe(&self) -> Result<()> {
        self.stop(Stop::Immediate).await?;
        self.blocking(|server| {
            let scratch = server.scratch().map_err(server.failed("wipe"))?;
            unless_missing(fs::rename(&server.data, scratch.join(Uuid::new_v4().to_string())))
                .map_err(server.failed("wipe"))?;
            // The initdb of a node that was killed may still be writing here; the next wipe gets what is left.
            if let Err(error) = fs::remove_dir_all(&scratch) {
                tracing::warn!(%error, "could not remove {}", scratch.display());
            }
            Ok(())
        })
        .await
    }

    fn postmaster(&self) -> Option<Arc<Postmaster>> {
        let postmaster = Arc::new(Postmaster::of(&self.data)?);
        let mut seen = self.seen.lock();
        if !seen.as_ref().is_some_and(|earlier| earlier.is_alive()) {
            *seen = Some(postmaster.clone());
        }
        Some(postmaster)
    }

    /// Ends the backends that a dead postmaster has left behind.
    async fn vacate(&self, directory: &Directory) -> Result<()> {
        if within(ORPHAN_WAIT, || !directory.is_in_use()).await {
            return Ok(());
        }
        directory.kill_processes();
        within(STOP_WAIT, || !directory.is_in_use()).await.then_some(()).ok_or_else(|| self.did_not("stop"))
    }

    fn initialize(&self) -> Result<()> {
        let failed = self.failed("create");
        let programs = Programs::find(None)?;
        let fresh = self.scratch().map_err(&failed)?.join(Uuid::new_v4().to_string());
        DirBuilder::new().mode(0o700).create(&fresh).map_err(&failed)?;
        if let Some(user) = server_user()? {
            chown(&fresh, Some(user.uid.as_raw()), Some(user.gid.as_raw())).map_err(&failed)?;
        }
        let mut initdb = programs.command("initdb", &fresh, File::open(&fresh)?)?;
        initdb.args(["--username=postgres", "--encoding=UTF8", "--locale=C.UTF-8", "--no-instructions"]);
        // Every commit waits while the server fills a new WAL segment with zeros, so those are small.
        initdb.arg("--wal-segsize=4");
        let output = initdb.args(["--auth-local=trust", "--auth-host=reject"]).output().map_err(&failed)?;
        if !output.status.success() {
            let message = format!("initdb failed for shard {}", self.name);
            let detail = String::from_utf8_lossy(&output.stderr).trim().to_owned();
            return Err(Error::new(sqlstate::SYSTEM_ERROR, message).with_detail(detail));
        }
        let publish = || {
            let mut settings = File::options().append(true).open(fresh.join("postgresql.conf"))?;
            settings.write_all(DEFAULTS.as_bytes())?;
            settings.sync_all()?;
            let shards = self.root.join("shards");
            fs::create_dir_all(&shards)?;
            fs::rename(&fresh, &self.data)?;
            File::open(shards)?.sync_all()
        };
        publish().map_err(&failed)
    }

    /// Runs a postmaster in a directory that nobody uses. The thread ends when it has reaped that postmaster.
    fn spawn(&self) -> Result<(Arc<Postmaster>, std::thread::JoinHandle<()>)> {
        let failed = self.failed("start");
        let major = fs::read_to_string(self.data.join("PG_VERSION")).map_err(&failed)?.trim().parse().ok();
        let programs = Programs::find(major)?;
        let deadline = Instant::now() + STOP_WAIT;
        let lock = loop {
            match Directory::lock(&self.data).map_err(&failed)? {
                Some(lock) => break lock,
                // Asking whether the directory is in use takes the lock for an instant.
                None if Instant::now() < deadline => std::thread::sleep(POLL),
                None => return Err(self.did_not("start").with_detail("Another process has locked its directory.")),
            }
        };
        // PostgreSQL would take these for live if their pid is now that of another server, or of a zombie.
        for stale in [PID_FILE, ".s.PGSQL.5432.lock"] {
            unless_missing(fs::remove_file(self.data.join(stale))).map_err(&failed)?;
        }
        let (directory, output) = (Directory::open(&self.data)?, self.open_output().map_err(&failed)?);
        let mut postgres = programs.command("postgres", &self.data, lock)?;
        postgres.args(REQUIRED.iter().flat_map(|setting| ["-c", setting]));
        let mut child = postgres.stdout(output.try_clone()?).stderr(output).spawn().map_err(&failed)?;
        let postmaster = Arc::new(Postmaster::new(child.id(), directory));
        *self.seen.lock() = Some(postmaster.clone());
        let reaper = std::thread::Builder::new().name("reaper".into()).spawn(move || drop(child.wait()))?;
        Ok((postmaster, reaper))
    }

    fn scratch(&self) -> io::Result<PathBuf> {
        let scratch = self.root.join("scratch").join(&self.name);
        fs::create_dir_all(&scratch).map(|()| scratch)
    }

    fn output_path(&self) -> PathBuf {
        self.root.join("logs").join(format!("{}.log", self.name))
    }

    fn open_output(&self) -> io::Result<File> {
        let path = self.output_path();
        fs::create_dir_all(self.root.join("logs"))?;
        if fs::metadata(&path).is_ok_and(|found| found.len() > OUTPUT_BYTES) {
            fs::rename(&path, path.with_extension("log.old"))?;
        }
        // It quotes failed statements, and so users' data.
        File::options().create(true).append(true).mode(0o600).open(path)
    }

    fn last_output(&self) -> String {
        let mut tail = Vec::new();
        let _ = File::open(self.output_path()).and_then(|mut file| {
            file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(QUOTED_BYTES)))?;
            file.read_to_end(&mut tail)
        });
        String::from_utf8_lossy(&tail).trim().to_owned()
    }

    async fn pause_before(&self, deadline: Instant) -> Result<()> {
        tokio::time::sleep(POLL).await;
        (Instant::now() < deadline).then_some(()).ok_or_else(|| self.did_not("start in time"))
    }

    async fn blocking<T: Send + 'static>(&self, work: fn(&Self) -> Result<T>) -> Result<T> {
        let server = self.clone();
        tokio::task::spawn_blocking(move || work(&server)).await.map_err(|error| Error::internal(error.to_string()))?
    }

    fn did_not(&self, verb: &str) -> Error {
        Error::new(sqlstate::SYSTEM_ERROR, format!("shard {} did not {verb}", self.name))
            .with_hint(format!("See {}.", self.output_path().display()))
    }

    fn failed(&self, verb: &'static str) -> impl Fn(io::Error) -> Error {
        move |error| Error::new(sqlstate::IO_ERROR, format!("could not {verb} {}: {error}", self.data.display()))
    }
}

async fn within(limit: Duration, holds: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    while !holds() {
        if Instant::now() >= deadline {
            return false;
        }
        tokio::time::sleep(POLL).await;
    }
    true
}

fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
