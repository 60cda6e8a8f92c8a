//! The flags of `kintsugi dev`, as the settings of a node on loopback with no passwords.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use kintsugi_conf::{Archiving, Authentication, BucketUrl, Front, Limits, LogUrl, Result, S3, Settings};

#[derive(clap::Args)]
pub struct Options {
    /// Shards of a new cluster
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(..=256))]
    shards: u16,
    /// Port for PostgreSQL clients
    #[arg(long, default_value_t = 5433)]
    port: u16,
    /// Port for the dashboard, the HTTP API, probes and metrics
    #[arg(long, default_value_t = 8433)]
    http_port: u16,
    /// Directory for the shards and the embedded log
    #[arg(long, default_value = ".kintsugi")]
    dir: PathBuf,
    /// Where commits are logged: embedded, or cassandra://HOST[:PORT][,HOST...]/KEYSPACE
    #[arg(long, default_value = "embedded")]
    log: LogUrl,
    /// Partitions of a new cluster
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=16384))]
    partitions: u16,
    /// A shard whose commits this node ships whenever it is up; may be repeated
    #[arg(long, value_name = "SHARD")]
    prefer: Vec<String>,
    /// How long a commit waits for the log before its client gets 08007
    #[arg(long, value_name = "SECONDS", default_value_t = Limits::default().commit_timeout.as_secs(),
          value_parser = clap::value_parser!(u64).range(1..=86_400))]
    commit_timeout: u64,
    /// The most that one step of a statement may hand to another
    #[arg(long, value_name = "MB", default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..=1000))]
    exchange_limit: u16,
    /// How far back a restore can go; older redo and images are deleted
    #[arg(long, value_name = "SECONDS", default_value_t = Archiving::default().retention.as_secs() as u32)]
    retention: u32,
    /// The redo after which a shard gets a new image
    #[arg(long, value_name = "MB", default_value_t = (Archiving::default().redo_bytes >> 20) as u32,
          value_parser = clap::value_parser!(u32).range(1..))]
    archive_redo: u32,
    /// How often the cluster runs kintsugi.verify() by itself; 0 is never
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    verify_every: u32,
    /// Keep images in s3://BUCKET[/PREFIX] and not with the log; the AWS_* variables say how to reach it
    #[arg(long, value_name = "URL")]
    archive: Option<BucketUrl>,
    /// Use Cassandra servers that acknowledge writes before syncing them; a power cut may then lose commits
    #[arg(long)]
    accept_unsynced_log: bool,
}

impl Options {
    pub fn settings(self) -> Result<(Settings, Front)> {
        let limits = Limits {
            commit_timeout: Duration::from_secs(self.commit_timeout),
            exchange_bytes: usize::from(self.exchange_limit) << 20,
            ..Limits::default()
        };
        let archive = Archiving {
            retention: Duration::from_secs(self.retention.into()),
            redo_bytes: u64::from(self.archive_redo) << 20,
            verify_every: Archiving::period(self.verify_every),
            bucket: self.archive,
            s3: S3::from_environment(),
            ..Archiving::default()
        };
        let settings = Settings {
            archive: archive.checked()?,
            shards: self.shards.into(),
            partitions: self.partitions,
            preferred_shards: self.prefer,
            accept_unsynced_log: self.accept_unsynced_log,
            limits,
            ..Settings::new(std::path::absolute(&self.dir)?, self.log)
        };
        let front = Front {
            sql: (Ipv4Addr::LOCALHOST, self.port).into(),
            http: (Ipv4Addr::LOCALHOST, self.http_port).into(),
            authentication: Authentication::Trust,
            superuser_password: None,
            tls: None,
        };
        Ok((settings, front))
    }
}
