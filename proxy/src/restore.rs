//! The flags of `kintsugi restore`, as the settings of its source and of its target.

use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, Utc};
use kintsugi_cluster::Moment;
use kintsugi_conf::{LogUrl, Result, Settings};

#[derive(clap::Args)]
pub struct Options {
    /// The source: the directory of a node with an embedded log, or cassandra://HOST[:PORT][,HOST...]/KEYSPACE
    #[arg(long, value_name = "DIR|LOG_URL", required_unless_present = "config")]
    from: Option<String>,
    /// The instant, such as 2026-03-01T12:00:00Z
    #[arg(long, value_name = "RFC3339_TIME", value_parser = instant)]
    at: DateTime<Utc>,
    /// How far apart the shards' clocks may have been. The log is read this far past the instant
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = clap::value_parser!(u32).range(1..))]
    max_skew: u32,
    /// Directory for the new cluster; it must be empty or not exist
    #[arg(long, value_name = "NEW_DIR")]
    dir: PathBuf,
    /// The source's TOML file, for its log and the credentials of Cassandra and S3
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The new cluster's log: embedded, or a keyspace that holds no cluster
    #[arg(long, default_value = "embedded")]
    log: LogUrl,
    /// Use Cassandra servers that acknowledge writes before syncing them; a power cut may then lose commits
    #[arg(long)]
    accept_unsynced_log: bool,
}

/// RFC 3339, or a `timestamptz` as PostgreSQL prints it.
fn instant(text: &str) -> Result<DateTime<Utc>, String> {
    let parsed = DateTime::parse_from_rfc3339(text).or_else(|_| DateTime::parse_from_str(text, "%F %T%.f%#z"));
    parsed.map(|time| time.to_utc()).map_err(|_| "write a time with its zone, such as 2026-03-01T12:00:00Z".to_owned())
}

impl Options {
    pub async fn run(self) -> Result<()> {
        let directory = std::path::absolute(&self.dir)?;
        let mut source = match &self.config {
            Some(file) => kintsugi_conf::file::read(file)?.0,
            None => Settings::new(directory.clone(), LogUrl::Embedded),
        };
        match self.from {
            Some(url) if url.contains("://") => source.log = url.parse()?,
            Some(path) => (source.directory, source.log) = (std::path::absolute(path)?, LogUrl::Embedded),
            None => {}
        }
        let target = Settings {
            accept_unsynced_log: self.accept_unsynced_log || source.accept_unsynced_log,
            cassandra: source.cassandra.clone(),
            ..Settings::new(directory, self.log.clone())
        };
        // It is only read.
        source.accept_unsynced_log = true;
        let moment = Moment { instant: self.at, skew: Duration::from_secs(self.max_skew.into()) };
        kintsugi_cluster::restore(&source, moment, target).await?;
        let log = match self.log {
            LogUrl::Embedded => String::new(),
            LogUrl::Cassandra { hosts, keyspace } => format!(" --log cassandra://{}/{keyspace}", hosts.join(",")),
        };
        println!("Restored to {}. Run it with:\n\n    kintsugi dev --dir {}{log}", self.at, self.dir.display());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::instant;

    #[test]
    fn an_instant_needs_its_zone() {
        for text in ["2026-03-01T12:00:00.25Z", "2026-03-01T14:00:00.250+02:00", "2026-03-01 13:00:00.25+01"] {
            assert_eq!(instant(text).unwrap().timestamp_millis(), 1_772_366_400_250, "{text}");
        }
        assert!(instant("2026-03-01T12:00:00").is_err() && instant("yesterday").is_err());
    }
}
