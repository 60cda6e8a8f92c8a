//! `kintsugi restore`: makes a new cluster that is an old one as it was at an instant.
//!
//! [`kintsugi_recovery::restore`] writes the new log, and an ordinary node then rebuilds the shards from it. The source
//! is only read, and a copy that fails leaves the target's directory as it was.

use std::fs;
use std::path::Path;
use std::time::Duration;

use kintsugi_conf::{Error, LogUrl, Result, Settings, sqlstate};
use kintsugi_log::identity;
use kintsugi_recovery::restore::{Moment, copy};

use crate::cluster::Cluster;
use crate::directory;

const POLL: Duration = Duration::from_millis(50);

/// The target's directory must be empty or not exist, and its log must hold no cluster. Its shards are all local, and
/// are stopped when this returns.
pub async fn restore(source: &Settings, moment: Moment, target: Settings) -> Result<()> {
    let existed = require_vacant(source, &target.directory)?;
    let lock = directory::lock(&target.directory)?;
    let scratch = target.directory.join("scratch/restore");
    let copied = copy(source, moment, &target, &scratch).await;
    drop(lock);
    if copied.is_err() {
        // It was empty, so all that is there is ours.
        for path in fs::read_dir(&target.directory)?.flatten().map(|entry| entry.path()) {
            let _ = fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path));
        }
        let _ = (!existed).then(|| fs::remove_dir(&target.directory));
    }
    let locale = copied?;
    fs::remove_dir_all(scratch)?;
    rebuild(target, locale).await
}

/// Returns whether the directory exists.
fn require_vacant(source: &Settings, directory: &Path) -> Result<bool> {
    let refusal = |why: &str| {
        Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("{} {why}", directory.display()))
            .with_hint("Name a new directory for the restored cluster.")
    };
    let existing = directory.ancestors().find_map(|ancestor| ancestor.canonicalize().ok());
    let own = source.directory.canonicalize().ok().filter(|_| source.log == LogUrl::Embedded);
    if existing.zip(own).is_some_and(|(existing, own)| existing.starts_with(own)) {
        return Err(refusal("is within the source"));
    }
    match fs::read_dir(directory).map(|mut entries| entries.next()) {
        Ok(Some(_)) => Err(refusal("is not empty")),
        found => Ok(found.is_ok()),
    }
}

/// Runs a node until the shards serve and have no strays.
async fn rebuild(target: Settings, old_locale: Option<String>) -> Result<()> {
    let cluster = Cluster::open(target).await?;
    let tidy = async {
        while cluster.traffic().topology().members.iter().any(|member| member.strays) {
            tokio::time::sleep(POLL).await;
        }
        identity::locale(&*cluster.node.log).await
    };
    let locale = tokio::select! {
        locale = tidy => locale,
        error = cluster.halted() => Err(error),
    };
    cluster.shutdown().await;
    if let Some((old, new)) = old_locale.zip(locale?).filter(|(old, new)| old != new) {
        tracing::warn!("the source has {old}, but the restored cluster has {new}");
    }
    Ok(())
}
