//! Programs that tests run, the node among them, and ports for them.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, OnceLock};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A process that ends when this is dropped.
pub struct Running {
    child: Child,
    ending: Signal,
}

impl Running {
    pub fn spawn(command: &mut Command) -> Self {
        Self { child: command.spawn().expect("a program"), ending: Signal::SIGKILL }
    }

    /// For one that has children to stop.
    pub fn ending_gently(mut self) -> Self {
        self.ending = Signal::SIGTERM;
        self
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = kill(self.pid(), self.ending);
        let _ = self.child.wait();
    }
}

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the workspace")
}

/// What a command prints. It must succeed.
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().expect("a program");
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The program that `KINTSUGI` names, else a fresh debug build: `cargo test` alone does not make one.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| {
        if let Some(chosen) = env::var_os("KINTSUGI") {
            return chosen.into();
        }
        let mut build = Command::new(env!("CARGO"));
        // Cargo sets these for a test, and some build scripts run again if they see them change.
        for (name, _) in env::vars_os() {
            if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
                build.env_remove(name);
            }
        }
        // With a test among the targets, dependencies have the features that they were just built with.
        output_of(build.args(["build", "--quiet", "--workspace", "--bin", "kintsugi", "--test", "system"]));
        let test = env::current_exe().expect("the test's path");
        test.ancestors().nth(3).expect("the target directory").join("debug/kintsugi")
    })
}

/// Below the range from which outgoing connections get theirs, so that it is still free after a restart.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random::<u16>().into()));
    let candidates = (0..1000).map(|_| 12_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 20_000) as u16);
    candidates.into_iter().find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).expect("a free port")
}
