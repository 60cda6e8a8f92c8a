//! How one node is set up.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::{Archiving, Error, S3, sqlstate};

const CASSANDRA_PORT: u16 = 9042;
const KEYSPACE_MAX_CHARS: usize = 48;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Holds `shards/NAME` for each local shard, and the embedded log.
    pub directory: PathBuf,
    pub log: LogUrl,
    /// Local shards. It counts only when the cluster is created, as does `partitions`.
    pub shards: usize,
    /// Names and URLs. They are the first shards of a new cluster; in an old one they replace the stored URLs.
    pub external_shards: Vec<(String, Secret)>,
    /// The names of the shards that this node wants to own, wherever their servers are.
    pub preferred_shards: Vec<String>,
    pub partitions: u16,
    /// Accept a Cassandra server that acknowledges writes before it has synced them.
    pub accept_unsynced_log: bool,
    /// The loss of commits that an operator has accepted, by the name that the node gave it.
    pub accept_loss: Option<String>,
    pub cassandra: Cassandra,
    /// Where this node listens for other nodes, and what they dial. Port 0 takes any that is free.
    pub peer_address: SocketAddr,
    pub archive: Archiving,
    pub limits: Limits,
}

impl Settings {
    /// With the defaults of `kintsugi dev`.
    pub fn new(directory: PathBuf, log: LogUrl) -> Self {
        let (external_shards, cassandra, limits) = Default::default();
        Self {
            directory,
            log,
            shards: 2,
            external_shards,
            preferred_shards: Vec::new(),
            partitions: 1024,
            accept_unsynced_log: false,
            accept_loss: None,
            cassandra,
            peer_address: (Ipv4Addr::LOCALHOST, 0).into(),
            archive: Archiving { s3: S3::from_environment(), ..Archiving::default() },
            limits,
        }
    }
}

/// Text that must reach no log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("<secret>")
    }
}

#[derive(Clone, Debug, Default)]
pub struct Cassandra {
    /// User and password.
    pub login: Option<(String, Secret)>,
    /// Turns TLS on, trusting the certificates in this file.
    pub ca: Option<PathBuf>,
    /// A quorum is of the copies in this datacenter alone.
    pub datacenter: Option<String>,
    /// Copies of a new keyspace in each datacenter. Empty leaves the choice to the node.
    pub replication: BTreeMap<String, u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub connections: usize,
    /// For each session.
    pub prepared_statements: usize,
    /// How long a client may take to log in.
    pub startup: Duration,
    /// How long running transactions may take to finish once the node is told to stop.
    pub shutdown: Duration,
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
            connections: 10_000,
            prepared_statements: 100_000,
            startup: Duration::from_secs(60),
            shutdown: Duration::from_secs(10),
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
