//! Finds PostgreSQL's programs, and runs them as a user whom they accept.

use std::env;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use kintsugi_conf::{Error, Result, sqlstate};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::unistd::{Uid, User};

const OLDEST_MAJOR: u32 = 15;
const DEBIAN_VERSIONS: &str = "/usr/lib/postgresql";

/// The directory of one PostgreSQL installation's programs.
pub struct Programs(PathBuf);

impl Programs {
    /// Looks in `PG_BIN` alone if that is set; else in Debian's directories, newest first, on `PATH`, and where
    /// `pg_config` points. An existing data directory needs the `major` version that made it.
    pub fn find(major: Option<u32>) -> Result<Self> {
        let fits = |directory: &PathBuf| {
            let found = directory.join("initdb").is_file().then(|| major_version(directory)).flatten();
            found.is_some_and(|found| major.map_or(found >= OLDEST_MAJOR, |major| found == major))
        };
        let (found, searched) = match env::var_os("PG_BIN").filter(|chosen| !chosen.is_empty()) {
            Some(chosen) => (Some(PathBuf::from(chosen)).filter(fits), "PG_BIN"),
            None => (usual_places().find(fits), "/usr/lib/postgresql, PATH and pg_config --bindir"),
        };
        let found = found.ok_or_else(|| {
            let wanted = major.map_or(format!("{OLDEST_MAJOR} or later"), |major| major.to_string());
            Error::new(sqlstate::SYSTEM_ERROR, format!("could not find PostgreSQL {wanted}"))
                .with_detail(format!("Looked for initdb and postgres in {searched}."))
                .with_hint("Install the server (apt-get install postgresql), or set PG_BIN to its bin directory.")
        })?;
        Ok(Self(std::path::absolute(found)?))
    }

    pub fn path(&self, program: &str) -> PathBuf {
        self.0.join(program)
    }

    /// `program -D directory`, in a process group of its own, inheriting `handle`, which is that directory.
    pub(super) fn command(&self, program: &str, directory: &Path, handle: File) -> Result<Command> {
        let mut command = Command::new(self.path(program));
        // Variables such as PGPORT and PGOPTIONS are meant for the user's own servers.
        let kept = env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH");
        command.env_clear().envs(kept).env("TZ", "UTC").current_dir("/").stdin(Stdio::null()).process_group(0);
        let mut directory = directory.to_owned();
        if let Some(user) = server_user()? {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
            if !is_open_to_all(&directory)? {
                // The descriptor leads straight to the directory, so its ancestors can stay closed.
                directory = format!("/proc/self/fd/{}", handle.as_raw_fd()).into();
            }
        }
        command.arg("-D").arg(directory);
        let inherit = move || Ok(fcntl(&handle, FcntlArg::F_SETFD(FdFlag::empty())).map(drop)?);
        // SAFETY: fcntl is async-signal-safe, and nothing here allocates.
        unsafe { command.pre_exec(inherit) };
        Ok(command)
    }
}

/// Who runs the servers, if not this process's own user: PostgreSQL refuses to run as root.
pub fn server_user() -> Result<Option<User>> {
    if !Uid::effective().is_root() {
        return Ok(None);
    }
    let user = ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
    user.map(Some).ok_or_else(|| {
        Error::new(sqlstate::SYSTEM_ERROR, "there is no user to run PostgreSQL as")
            .with_hint("Run Kintsugi as an ordinary user, or create the user postgres.")
    })
}

fn is_open_to_all(directory: &Path) -> Result<bool> {
    const SEARCHABLE: u32 = 0o011;
    let real = directory.canonicalize()?;
    let mut ancestors = real.ancestors().skip(1).chain(directory.ancestors().skip(1));
    Ok(ancestors.all(|ancestor| fs::metadata(ancestor).is_ok_and(|found| found.mode() & SEARCHABLE == SEARCHABLE)))
}

fn usual_places() -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(DEBIAN_VERSIONS).into_iter().flatten().flatten();
    let mut majors: Vec<u32> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    majors.sort_unstable();
    let debian = majors.into_iter().rev().map(|major| format!("{DEBIAN_VERSIONS}/{major}/bin").into());
    let path: Vec<PathBuf> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    let configured = std::iter::once_with(|| output_of(Path::new("pg_config"), "--bindir")).flatten();
    debian.chain(path).chain(configured.map(PathBuf::from))
}

fn major_version(directory: &Path) -> Option<u32> {
    let banner = output_of(&directory.join("postgres"), "--version")?;
    banner.split(|letter: char| !letter.is_ascii_digit()).find_map(|digits| digits.parse().ok())
}

fn output_of(program: &Path, argument: &str) -> Option<String> {
    let output = Command::new(program).arg(argument).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}
