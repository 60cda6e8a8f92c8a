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
        // Its threads stop one by one.
        let runs = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("status")).is_ok_and(|status| !status.contains("State:\tT"))
        };
        while fs::read_dir(format!("/proc/{pid}/task")).expect("its threads").flatten().any(runs) {
            std::thread::yield_now();
        }
        Self(vec![pid])
    }

    /// The PostgreSQL server of this data directory, if one runs, with all its backends.
    pub fn server(data_directory: &Path) -> Self {
        let Some(postmaster) = postmaster(data_directory).filter(|pid| kill(*pid, Signal::SIGSTOP).is_ok()) else {
            return Self(Vec::new());
        };
        let mut frozen = Self(vec![postmaster]);
        let child = |entry: fs::DirEntry| {
            let status = fs::read_to_string(entry.path().join("status")).ok()?;
            status.contains(&format!("\nPPid:\t{postmaster}\n")).then_some(())?;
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

/// Only a process that works in that directory, as a pid file may be stale.
pub fn postmaster(data: &Path) -> Option<Pid> {
    let pid = fs::read_to_string(data.join("postmaster.pid")).ok()?.lines().next()?.parse().ok()?;
    (fs::read_link(format!("/proc/{pid}/cwd")).ok()? == data.canonicalize().ok()?).then(|| Pid::from_raw(pid))
}
