//! The TOML file of `kintsugi serve`. `kintsugi.example.toml` explains each key.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use crate::archive::ArchiveKeys;
use crate::{Authentication, Cassandra, Error, Front, Limits, Result, Secret, Settings, Tls, sqlstate};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    directory: PathBuf,
    log: Option<String>,
    #[serde(default)]
    listen: Listen,
    #[serde(default)]
    auth: Auth,
    tls: Option<TlsFiles>,
    #[serde(default)]
    shards: Shards,
    #[serde(default)]
    cassandra: CassandraKeys,
    #[serde(default)]
    archive: ArchiveKeys,
    #[serde(default)]
    limits: LimitKeys,
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a string or { env = \"NAME\" }")]
pub(crate) enum Source {
    Text(String),
    Environment { env: String },
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listen {
    sql: Option<SocketAddr>,
    http: Option<SocketAddr>,
    nodes: Option<SocketAddr>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Auth {
    #[serde(default)]
    method: Authentication,
    superuser_password: Option<Source>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TlsFiles {
    certificate: PathBuf,
    key: PathBuf,
    required: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Shards {
    local: Option<u8>,
    partitions: Option<u16>,
    #[serde(default)]
    external: Vec<External>,
    #[serde(default)]
    prefer: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct External {
    name: String,
    url: Source,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct CassandraKeys {
    user: Option<String>,
    password: Option<Source>,
    ca: Option<PathBuf>,
    datacenter: Option<String>,
    #[serde(default)]
    replication: BTreeMap<String, u8>,
    #[serde(default)]
    accept_unsynced_log: bool,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LimitKeys {
    connections: Option<u32>,
    pool_size: Option<u32>,
    prepared_statements: Option<u32>,
    message_mb: Option<u32>,
    exchange_mb: Option<u32>,
    commit_timeout_seconds: Option<u32>,
    shard_wait_seconds: Option<u32>,
    startup_seconds: Option<u32>,
    shutdown_seconds: Option<u32>,
}

pub fn read(path: &Path) -> Result<(Settings, Front)> {
    let in_file = |error: Error| {
        let message = format!("{}: {}", path.display(), error.message());
        error.with(b'M', message)
    };
    let text = std::fs::read_to_string(path).map_err(|error| in_file(invalid(error.to_string())))?;
    let absolute = std::path::absolute(path)?;
    parse(&text, absolute.parent().unwrap_or(&absolute), &|name| std::env::var(name).ok()).map_err(in_file)
}

/// Paths are relative to `base`.
fn parse(text: &str, base: &Path, environment: &dyn Fn(&str) -> Option<String>) -> Result<(Settings, Front)> {
    // The parser's own rendering quotes the line, which may hold a secret.
    let file: File = toml::from_str(text).map_err(|error| {
        let line = text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|byte| *byte == b'\n').count();
        invalid(format!("line {}: {}", line + 1, error.message().trim_end()))
    })?;
    let secret = |source: Source| match source {
        Source::Text(text) => Ok(Secret(text)),
        Source::Environment { env } => {
            environment(&env).map(Secret).ok_or_else(|| invalid(format!("the environment variable {env} is not set")))
        }
    };
    let password = file.cassandra.password.map(secret).transpose()?;
    if file.cassandra.user.is_some() != password.is_some() {
        return Err(invalid("cassandra.user and cassandra.password go together"));
    }
    let external = file.shards.external.into_iter().map(|shard| Ok((shard.name, secret(shard.url)?)));
    let external_shards: Vec<(String, Secret)> = external.collect::<Result<_>>()?;
    let settings = Settings {
        directory: base.join(file.directory),
        log: file.log.as_deref().unwrap_or("embedded").parse()?,
        shards: file.shards.local.unwrap_or(if external_shards.is_empty() { 2 } else { 0 }).into(),
        external_shards,
        preferred_shards: file.shards.prefer,
        partitions: within("shards.partitions", file.shards.partitions.map(u32::from), 1024, 16_384)? as u16,
        accept_unsynced_log: file.cassandra.accept_unsynced_log,
        accept_loss: None,
        cassandra: Cassandra {
            login: file.cassandra.user.zip(password),
            ca: file.cassandra.ca.map(|path| base.join(path)),
            datacenter: file.cassandra.datacenter,
            replication: file.cassandra.replication,
        },
        peer_address: file.listen.nodes.unwrap_or((Ipv4Addr::LOCALHOST, 0).into()),
        archive: file.archive.read(base, environment, &secret)?,
        limits: file.limits.read()?,
    };
    let front = Front {
        sql: file.listen.sql.unwrap_or((Ipv4Addr::LOCALHOST, 5433).into()),
        http: file.listen.http.unwrap_or((Ipv4Addr::LOCALHOST, 8433).into()),
        authentication: file.auth.method,
        superuser_password: file.auth.superuser_password.map(secret).transpose()?,
        tls: file.tls.map(|tls| Tls {
            certificate: base.join(tls.certificate),
            key: base.join(tls.key),
            required: tls.required.unwrap_or(true),
        }),
    };
    if front.superuser_password.as_ref().is_some_and(|password| password.0.is_empty()) {
        return Err(invalid("auth.superuser_password is empty"));
    }
    let is_open = |address: &&SocketAddr| !address.ip().is_loopback();
    match [front.sql, front.http].iter().find(is_open) {
        Some(address) if front.authentication == Authentication::Trust => {
            Err(invalid(format!("refusing to listen on {address} without passwords"))
                .with_hint("Set auth.method to scram-sha-256, or listen on 127.0.0.1."))
        }
        _ => Ok((settings, front)),
    }
}

impl LimitKeys {
    fn read(&self) -> Result<Limits> {
        const DAY_SECONDS: usize = 86_400;
        let usual = Limits::default();
        let time = |key: &str, value: Option<u32>, usual: Duration| {
            within(key, value, usual.as_secs() as usize, DAY_SECONDS).map(|seconds| Duration::from_secs(seconds as u64))
        };
        let size =
            |key: &str, value: Option<u32>, most: usize| within(key, value, most >> 20, most >> 20).map(|mb| mb << 20);
        Ok(Limits {
            connections: within("limits.connections", self.connections, usual.connections, 1_000_000)?,
            pool_size: within("limits.pool_size", self.pool_size, usual.pool_size, 10_000)?,
            prepared_statements: within(
                "limits.prepared_statements",
                self.prepared_statements,
                usual.prepared_statements,
                10_000_000,
            )?,
            message_bytes: size("limits.message_mb", self.message_mb, usual.message_bytes)?,
            exchange_bytes: size("limits.exchange_mb", self.exchange_mb, usual.exchange_bytes)?,
            commit_timeout: time("limits.commit_timeout_seconds", self.commit_timeout_seconds, usual.commit_timeout)?,
            shard_wait: time("limits.shard_wait_seconds", self.shard_wait_seconds, usual.shard_wait)?,
            startup: time("limits.startup_seconds", self.startup_seconds, usual.startup)?,
            shutdown: time("limits.shutdown_seconds", self.shutdown_seconds, usual.shutdown)?,
        })
    }
}

fn within(key: &str, value: Option<u32>, usual: usize, most: usize) -> Result<usize> {
    let value = value.map_or(usual, |value| value as usize);
    if (1..=most).contains(&value) { Ok(value) } else { Err(invalid(format!("{key} must be from 1 to {most}"))) }
}

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(sqlstate::CONFIG_FILE_ERROR, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn try_parse(text: &str) -> Result<(Settings, Front)> {
        parse(text, Path::new("/etc"), &|name| (name == "KINTSUGI_PASSWORD").then(|| "hunter2".to_owned()))
    }

    #[test]
    fn the_example_gives_the_usual_limits_and_prints_no_secret() {
        let (settings, front) = try_parse(include_str!("../kintsugi.example.toml")).unwrap();
        assert_eq!((settings.directory.to_str(), settings.shards), (Some("/etc/data"), 2));
        assert_eq!(settings.limits, Limits::default());
        assert_eq!(settings.archive, crate::Archiving::default());
        assert_eq!(front.superuser_password.as_ref().unwrap().0, "hunter2");
        assert!(!format!("{front:?}").contains("hunter2"));
    }

    #[test]
    fn mistakes_are_named() {
        let cases = [
            ("[auth]\nsuperuser_pasword = 'hunter2'", "line 3: unknown field `superuser_pasword`"),
            ("[auth]\nsuperuser_password = { env = 'UNSET' }", "the environment variable UNSET is not set"),
            ("[limits]\npool_size = 0", "limits.pool_size must be from 1 to 10000"),
            ("[auth]\nmethod = 'trust'\n[listen]\nsql = '192.0.2.1:1'", "refusing to listen on 192.0.2.1:1"),
        ];
        for (text, wanted) in cases {
            let error = try_parse(&format!("directory = 'd'\n{text}")).unwrap_err().to_string();
            assert!(error.starts_with(wanted) && !error.contains("hunter2"), "{error}");
        }
    }
}
