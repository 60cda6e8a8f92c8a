//! A template that has Kintsugi's schema already, and as little else as will do, for tests that make thousands of servers.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use kintsugi_shards::local::{LocalServer, Stop};
use kintsugi_shards::{Commits, control, schema};
use kintsugi_tests::INSTALLED_PARTITIONS;

use crate::Result;

/// Each makes the server smaller to copy or quicker to start.
const SLIMMING: [&str; 10] = [
    "update pg_database set datistemplate = false",
    "drop database template0",
    "drop database template1",
    // The catalog's statistics stay those of a new server.
    "vacuum (freeze)",
    "alter system set max_connections = 60",
    "alter system set max_prepared_transactions = 60",
    "alter system set shared_buffers = '16MB'",
    "alter system set max_logical_replication_workers = 0",
    "alter system set wal_recycle = off",
    "alter system set wal_init_zero = off",
];

/// Replaces the link to `postgres` by a script that knows its version. The node asks for that twice for each server, and
/// the real one loads all its libraries to answer.
pub fn answer_version(programs: &Path) -> Result<()> {
    let link = programs.join("postgres");
    let real = fs::read_link(&link)?;
    let version = String::from_utf8(Command::new(&real).arg("--version").output()?.stdout)?;
    let (version, real) = (version.trim(), real.display());
    fs::remove_file(&link)?;
    fs::write(&link, format!("#!/bin/sh\n[ \"$1\" = --version ] || exec '{real}' \"$@\"\necho '{version}'\n"))?;
    Ok(fs::set_permissions(link, Permissions::from_mode(0o755))?)
}

/// Makes it at `template`, from a server of the `programs`.
pub fn make(programs: &Path, template: &Path) -> Result<()> {
    // SAFETY: there is no other thread yet.
    unsafe { env::set_var("PG_BIN", programs) };
    let server = LocalServer::new(&template.with_extension(std::process::id().to_string()), "draft")?;
    tokio::runtime::Runtime::new()?.block_on(async {
        server.create().await?;
        server.start().await?;
        let furnished = async {
            let client = control::connect(&server.endpoint(), Commits::Local).await?;
            schema::upgrade(&client, INSTALLED_PARTITIONS).await?;
            for statement in SLIMMING {
                client.batch_execute(statement).await.map_err(control::error)?;
            }
            Ok(())
        };
        let furnished: kintsugi_conf::Result<()> = furnished.await;
        furnished.and(server.stop(Stop::Fast).await)
    })?;
    Ok(fs::rename(server.data_directory(), template)?)
}
