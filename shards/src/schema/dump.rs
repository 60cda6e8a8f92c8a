//! Runs pg_dump on a shard's server.

use std::process::Stdio;

use kintsugi_conf::{Error, Result, sqlstate};
use tokio::process::Command;

use crate::Endpoint;
use crate::local::Programs;

/// Whatever the database's own defaults are, the dump must read as `kintsugi.define` expects.
const SETTINGS: &str = "-c lc_messages=C -c lc_monetary=C -c timezone=UTC -c standard_conforming_strings=on \
    -c quote_all_identifiers=off -c role=none -c jit=off";
/// Shorter than deadlock_timeout, so that it is never a client's transaction that has to give way.
const LOCK_WAIT: &str = "--lock-wait-timeout=500";

/// The users' objects, as SQL, under a snapshot that a transaction on that server has exported. Fails with `55P03` if a
/// table stays locked.
pub async fn dump(endpoint: &Endpoint, major: u32, snapshot: &str) -> Result<String> {
    let failed =
        |cause: String| Error::new(sqlstate::SYSTEM_ERROR, "could not read a shard's schema").with_detail(cause);
    let programs = Programs::find(Some(major)).or_else(|_| Programs::find(None));
    let mut command = Command::new(programs.map_or("pg_dump".into(), |found| found.path("pg_dump")));
    command.args(["--schema-only", "--no-tablespaces", "--no-password", "--encoding=UTF8", LOCK_WAIT]);
    endpoint.configure(command.arg(format!("--snapshot={snapshot}")));
    let output = command.env("PGOPTIONS", SETTINGS).stdin(Stdio::null()).kill_on_drop(true).output().await;
    let hint = format!("The node needs pg_dump {major} or later, in PG_BIN or on its PATH.");
    let output = output.map_err(|cause| failed(format!("pg_dump: {cause}.")).with_hint(&hint))?;
    let complaint = String::from_utf8_lossy(&output.stderr).trim().to_owned();
    if output.status.success() {
        String::from_utf8(output.stdout).map_err(|cause| failed(cause.to_string()))
    } else if complaint.contains("due to statement timeout") {
        Err(Error::new(sqlstate::LOCK_NOT_AVAILABLE, "a table stays locked"))
    } else {
        Err(failed(complaint).with_hint(hint))
    }
}
