//! Tells which processes belong to a data directory, wherever that directory has gone.
//!
//! A pid file proves nothing: it may be stale, or copied from a server that still runs. A process belongs to a
//! directory if it works in it. Where `/proc` will not say, a lock does: every server that we start inherits one
//! on its directory, which lasts until its last backend has exited.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub(super) const PID_FILE: &str = "postmaster.pid";
const STATUS_LINE: usize = 7;

/// A postmaster that was seen running, with its directory held open.
#[derive(Debug)]
pub(super) struct Postmaster {
    pid: Pid,
    pub(super) directory: Directory,
}

#[derive(Debug)]
pub(super) struct Directory(File);

impl Postmaster {
    pub(super) fn new(pid: u32, directory: Directory) -> Self {
        Self { pid: Pid::from_raw(pid.cast_signed()), directory }
    }

    /// The live postmaster of the directory that is now at `path`.
    pub(super) fn of(path: &Path) -> Option<Self> {
        let directory = Directory::open(path).ok()?;
        let pid: i32 = fs::read_to_string(path.join(PID_FILE)).ok()?.lines().next()?.parse().ok()?;
        // Zero and negative numbers would signal whole groups.
        (pid > 1).then(|| Self { pid: Pid::from_raw(pid), directory }).filter(Self::is_alive)
    }

    pub(super) fn is_alive(&self) -> bool {
        let by_lock = || kill(self.pid, None).is_ok() && self.directory.is_locked();
        self.directory.is_home_of(self.pid).unwrap_or_else(by_lock)
    }

    pub(super) fn is_ready(&self, path: &Path) -> bool {
        let text = fs::read_to_string(path.join(PID_FILE)).unwrap_or_default();
        let lines: Vec<&str> = text.lines().map(str::trim).collect();
        lines.first() == Some(&self.pid.to_string().as_str()) && lines.get(STATUS_LINE) == Some(&"ready")
    }

    pub(super) fn signal(&self, signal: Signal) {
        if self.is_alive() {
            // It may exit at this very moment, which is what every signal of ours asks for.
            let _ = kill(self.pid, signal);
        }
    }
}

impl Directory {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        File::open(path).map(Self)
    }

    /// A descriptor that holds the lock for as long as any process has it, or `None` if another holds it.
    pub(super) fn lock(path: &Path) -> io::Result<Option<File>> {
        let handle = File::open(path)?;
        // `Flock` unlocks on drop, which would take the lock from the server that inherited it.
        #[expect(deprecated)]
        match nix::fcntl::flock(std::os::fd::AsRawFd::as_raw_fd(&handle), FlockArg::LockExclusiveNonblock) {
            Err(Errno::EWOULDBLOCK) => Ok(None),
            // A file system with no locks leaves us `/proc`.
            Ok(()) | Err(_) => Ok(Some(handle)),
        }
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.is_locked() || self.processes().next().is_some()
    }

    /// A backend that is busy does not notice that its postmaster has died.
    pub(super) fn kill_processes(&self) {
        let mut pids = Vec::from_iter(self.processes());
        // In a container root may not look into other users' processes, except in their guise.
        #[cfg(target_os = "linux")]
        if let (true, Ok(Some(user))) = (pids.is_empty(), super::server_user()) {
            use nix::unistd::{setfsgid, setfsuid};
            let (group, root) = (setfsgid(user.gid), setfsuid(user.uid));
            pids.extend(self.processes());
            setfsuid(root);
            setfsgid(group);
        }
        for pid in pids {
            let _ = kill(pid, Signal::SIGKILL);
        }
    }

    fn processes(&self) -> impl Iterator<Item = Pid> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Pid::from_raw);
        pids.filter(|pid| self.is_home_of(*pid) == Some(true))
    }

    fn is_locked(&self) -> bool {
        let attempt = self.0.try_clone().map(|handle| Flock::lock(handle, FlockArg::LockSharedNonblock));
        matches!(attempt, Ok(Err((_, Errno::EWOULDBLOCK))))
    }

    /// Whether `pid` is a PostgreSQL process that works here, or `None` if the system will not say.
    fn is_home_of(&self, pid: Pid) -> Option<bool> {
        let ours = self.0.metadata().ok()?;
        match fs::metadata(format!("/proc/{pid}/cwd")) {
            Ok(its) if (its.dev(), its.ino()) == (ours.dev(), ours.ino()) => {
                // Someone's shell may be in the directory too.
                let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
                Some(matches!(name.trim(), "postgres" | "postmaster"))
            }
            Ok(_) => Some(false),
            Err(error) if error.kind() == ErrorKind::NotFound && Path::new("/proc/self").exists() => Some(false),
            Err(_) => None,
        }
    }
}
