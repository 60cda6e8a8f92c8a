//! Processes that keep their connections open and answer nothing, as on a host that has hung.

use std::fs;
use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// They go on when it is dropped.
pub struct Frozen(Vec<Pid>);

impl Frozen {
    pub fn node(pid: Pid) -> Self {
        kill(pid, Signal::SIGSTOP).expect("a process to freeze");
        Self(vec![pid])
    }

    /// The PostgreSQL server of this data directory, with all its backends.
    pub fn server(data_directory: &Path) -> Self {
        let text = fs::read_to_string(data_directory.join("postmaster.pid")).expect("a pid file");
        let postmaster = text.lines().next().expect("a pid");
        let mut frozen = Self::node(Pid::from_raw(postmaster.parse().expect("a pid")));
        let child = |entry: fs::DirEntry| {
            let status = fs::read_to_string(entry.path().join("status")).ok()?;
            status.lines().find_map(|line| line.strip_prefix("PPid:")).filter(|parent| parent.trim() == postmaster)?;
            entry.file_name().to_str()?.parse().ok().map(Pid::from_raw)
        };
        let children = fs::read_dir("/proc").expect("the processes").flatten().filter_map(child);
        frozen.0.extend(children.filter(|pid| kill(*pid, Signal::SIGSTOP).is_ok()));
        frozen
    }

    pub fn thaw(self) {}
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.iter().for_each(|pid| _ = kill(*pid, Signal::SIGCONT));
    }
}
