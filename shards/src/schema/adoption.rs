//! Makes an existing database the home shard of a new cluster.

use std::process::Stdio;

use kintsugi_conf::{Error, Result, sqlstate};
use tokio::process::Command;
use tokio_postgres::Client;

use super::run;
use crate::Endpoint;
use crate::control::error;
use crate::local::Programs;

/// Puts the roles, schema, rows and sequences that the database already has into the log, in one transaction. It
/// does nothing if there are none, or once the shard has had a schema change. Nothing else may write meanwhile.
pub async fn adopt(client: &Client, endpoint: &Endpoint) -> Result<()> {
    let facts = "select kintsugi.awaits_adoption(), current_setting('server_version_num')::int / 10000";
    let facts = client.query_one(facts, &[]).await.map_err(error)?;
    if !facts.get::<_, bool>(0) {
        return Ok(());
    }
    let dump = dump_schema(endpoint, facts.get::<_, i32>(1).unsigned_abs()).await?;
    run(client, "select kintsugi.adopt($1)", &[&for_replay(&dump)]).await
}

async fn dump_schema(endpoint: &Endpoint, major: u32) -> Result<String> {
    let failed = |cause: String| {
        Error::new(sqlstate::SYSTEM_ERROR, "could not read the schema of the database to adopt")
            .with_detail(cause)
            .with_hint(format!("The node needs pg_dump {major} or later on its PATH."))
    };
    let mut command = Command::new(Programs::find(Some(major)).map_or("pg_dump".into(), |found| found.path("pg_dump")));
    command.args(["--schema-only", "--no-tablespaces", "--no-password", "--encoding=UTF8"]);
    endpoint.configure(&mut command);
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output().await;
    let output = output.map_err(|cause| failed(format!("pg_dump: {cause}.")))?;
    if !output.status.success() {
        return Err(failed(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
    }
    String::from_utf8(output.stdout).map_err(|cause| failed(cause.to_string()))
}

/// Leaves out psql's own commands, and a setting that older servers lack. They stand before the first object and
/// on the last line, where they cannot be part of a function's body.
fn for_replay(dump: &str) -> String {
    let (head, objects) = dump.split_at(dump.find("\n-- Name: ").unwrap_or(dump.len()));
    let is_foreign = |line: &str| line.starts_with('\\') || line.starts_with("SET transaction_timeout");
    let head: String = head.split_inclusive('\n').filter(|line| !is_foreign(line)).collect();
    let last_line = objects.trim_end().rsplit_once('\n').filter(|(_, last)| is_foreign(last));
    head + last_line.map_or(objects, |(rest, _)| rest)
}
