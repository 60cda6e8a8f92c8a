//! A stand-in for `initdb` that runs the real one once for each set of options, and from then on copies the result.
//!
//! `quick-initdb DIRECTORY` makes a directory for `PG_BIN`, with this program as its `initdb` and links to the rest of
//! PostgreSQL. So the node runs as it does anywhere, and knows nothing of templates. `DIRECTORY/installed` is another
//! such directory, whose servers have the node's SQL already.

mod identifier;
mod installed;

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{DirBuilderExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use kintsugi_shards::local::{Programs, server_user};
use kintsugi_tests::INSTALLED;
use nix::fcntl::{Flock, FlockArg};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const TEMPLATES: &str = "templates";

fn main() -> Result<()> {
    let (program, arguments) = (env::current_exe()?, Vec::from_iter(env::args_os().skip(1)));
    match (program.parent(), &arguments[..]) {
        (Some(programs), [flag, data, options @ ..]) if flag == "-D" => {
            copy_directory(&template(programs, options)?, data.as_ref())?;
            identifier::renew(data.as_ref())
        }
        (_, [directory]) if !program.ends_with("initdb") => {
            install(&program, directory.as_ref())?;
            let installed = Path::new(directory).join(INSTALLED);
            install(&program, &installed)?;
            installed::answer_version(&installed)
        }
        _ => Err("usage: quick-initdb DIRECTORY, and then DIRECTORY/initdb -D DATA [OPTION...]".into()),
    }
}

fn install(program: &Path, directory: &Path) -> Result<()> {
    let real = Programs::find(None)?;
    fs::create_dir_all(directory.join(TEMPLATES))?;
    if let Some(user) = server_user()? {
        chown(directory.join(TEMPLATES), Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    }
    for name in ["postgres", "pg_ctl", "pg_basebackup", "pg_dump", "pg_dumpall", "pgbench", "psql"] {
        symlink(real.path(name), directory.join(name))?;
    }
    // A copy, as the servers' user may not be able to reach the checkout.
    fs::copy(program, directory.join("initdb"))?;
    Ok(())
}

/// What the real `initdb` makes with these options.
fn template(programs: &Path, options: &[OsString]) -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    for option in options {
        let password_file = option.to_str().and_then(|option| option.strip_prefix("--pwfile="));
        (option, password_file.map(fs::read).transpose()?).hash(&mut hasher);
    }
    let template = programs.join(TEMPLATES).join(hasher.finish().to_string());
    let lock = File::create(template.with_extension("lock"))?;
    let _turn = Flock::lock(lock, FlockArg::LockExclusive).map_err(|(_, errno)| errno)?;
    if let Some(plain) = programs.parent().filter(|_| programs.ends_with(INSTALLED) && !template.exists()) {
        installed::make(plain, &template)?;
    } else if !template.exists() {
        let initdb = fs::read_link(programs.join("postgres"))?.with_file_name("initdb");
        let draft = template.with_extension(std::process::id().to_string());
        if !Command::new(initdb).arg("-D").arg(&draft).args(options).status()?.success() {
            return Err("the real initdb has failed".into());
        }
        fs::rename(draft, &template)?;
    }
    Ok(template)
}

fn copy_directory(from: &Path, to: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            copy_directory(&entry.path(), &to.join(entry.file_name()))?;
        } else {
            fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}
