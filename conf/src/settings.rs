//! How one node is set up.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::{Error, sqlstate};

const CASSANDRA_PORT: u16 = 9042;
const KEYSPACE_MAX_CHARS: usize = 48;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Holds `shards/NAME` for each local shard, and the embedded log.
    pub directory: PathBuf,
    pub log: LogUrl,
    /// Counts only when the cluster is created, as does `partitions`.
    pub shards: usize,
    pub partitions: u16,
    /// Accept a Cassandra server that acknowledges writes before it has synced them.
    pub accept_unsynced_log: bool,
    pub limits: Limits,
}

#[derive(Clone, Debug)]
pub struct Limits {
    /// How long a commit waits for the log before its client gets `08007`.
    pub commit_timeout: Duration,
    /// How long a statement waits for a shard that is not serving, or for a free backend.
    pub shard_wait: Duration,
    /// Backends for each role on each shard.
    pub pool_size: usize,
    pub message_bytes: usize,
    /// The rows that one step of a statement may hand to another.
    pub exchange_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            commit_timeout: Duration::from_secs(30),
            shard_wait: Duration::from_secs(60),
            pool_size: 100,
            message_bytes: 1 << 30,
            exchange_bytes: 1000 << 20,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LogUrl {
    Embedded,
    /// Each host is `HOST:PORT`.
    Cassandra {
        hosts: Vec<String>,
        keyspace: String,
    },
}

impl FromStr for LogUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text == "embedded" {
            return Ok(Self::Embedded);
        }
        let invalid = |why: &str| {
            Error::new(sqlstate::CONFIG_FILE_ERROR, format!("invalid log: {why}"))
                .with_hint("Write embedded or cassandra://HOST[:PORT][,HOST...]/KEYSPACE.")
        };
        let rest = text.strip_prefix("cassandra://").ok_or_else(|| invalid("unknown kind"))?;
        let (hosts, keyspace) = rest.split_once('/').ok_or_else(|| invalid("no keyspace"))?;
        let is_word = keyspace.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_word || !(1..=KEYSPACE_MAX_CHARS).contains(&keyspace.len()) {
            return Err(invalid("a keyspace is 1 to 48 letters, digits and underscores"));
        }
        let with_port = |host: &str| match host.rsplit_once(':').filter(|_| !host.ends_with(']')) {
            None if !host.is_empty() => Ok(format!("{host}:{CASSANDRA_PORT}")),
            Some((name, port)) if !name.is_empty() && port.parse::<u16>().is_ok() => Ok(host.to_owned()),
            _ => Err(invalid("bad host or port")),
        };
        let hosts = hosts.split(',').map(with_port).collect::<Result<_, _>>()?;
        Ok(Self::Cassandra { hosts, keyspace: keyspace.to_owned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn log_urls() {
        let hosts = vec!["a:9042".into(), "b:1".into(), "[::1]:9042".into()];
        assert_eq!("cassandra://a,b:1,[::1]/k".parse(), Ok(LogUrl::Cassandra { hosts, keyspace: "k".into() }));
        for bad in ["", "cassandra://a", "cassandra:///k", "cassandra://a:x/k", "cassandra://a/k;drop"] {
            assert_eq!(bad.parse::<LogUrl>().unwrap_err().code(), sqlstate::CONFIG_FILE_ERROR, "{bad}");
        }
    }
}
