//! Programs that tests run, the node among them, and ports for them.

use std::env;
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::OnceLock;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;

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
    // Whoever has the UDP port has the TCP port too, so that no test in any process takes that of a stopped server.
    static RESERVED: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());
    let reserve = |port| {
        RESERVED.lock().push(UdpSocket::bind(("127.0.0.1", port)).ok()?);
        TcpListener::bind(("127.0.0.1", port)).ok().map(|_| port)
    };
    (0..1000).map(|_| rand::random_range(12_000..32_000)).find_map(reserve).expect("a free port")
}
