//! Typed values in the log's registers, stored as JSON with a format number.
//!
//! Every call waits for as long as the log is away, and returns a settled outcome.

use std::sync::atomic::{AtomicU32, Ordering};

use bytes::Bytes;
use kintsugi_conf::{Error, Result, sqlstate};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::retry::until_answered;
use crate::store::{LogStore, Versioned};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    value: T,
}

/// A value, with the version that a write must name to replace it.
#[derive(Clone, Debug)]
pub struct Stored<T> {
    pub version: u64,
    pub value: T,
}

/// A key under which registers are listed in the order of their numbers.
pub fn numbered(number: impl Into<u64>) -> String {
    format!("{:020}", number.into())
}

pub async fn get<T: DeserializeOwned>(log: &dyn LogStore, kind: &str, key: &str) -> Result<Option<Stored<T>>> {
    until_answered(|| log.get(kind, key)).await?.map(|found| decode(kind, key, &found)).transpose()
}

pub async fn list<T: DeserializeOwned>(log: &dyn LogStore, kind: &str) -> Result<Vec<Stored<T>>> {
    list_from(log, kind, "").await
}

/// Those whose keys are `first` or later.
pub async fn list_from<T: DeserializeOwned>(log: &dyn LogStore, kind: &str, first: &str) -> Result<Vec<Stored<T>>> {
    until_answered(|| log.list_from(kind, first)).await?.iter().map(|(key, found)| decode(kind, key, found)).collect()
}

/// Writes the register if it is at `expected`, and returns its new version if it was.
pub async fn swap(
    log: &dyn LogStore,
    kind: &str,
    key: &str,
    expected: Option<u64>,
    value: &impl Serialize,
) -> Result<Option<u64>> {
    let value = Bytes::from(serde_json::to_vec(&Envelope { format: FORMAT, value }).expect("plain data serializes"));
    let version = expected.unwrap_or(0) + 1;
    let attempts = AtomicU32::new(0);
    let attempt = || {
        attempts.fetch_add(1, Ordering::Relaxed);
        log.compare_and_set(kind, key, expected, value.clone())
    };
    if until_answered(attempt).await? {
        return Ok(Some(version));
    }
    // An attempt whose answer was lost may be what the last one found in its way.
    let was_ours =
        attempts.into_inner() > 1 && until_answered(|| log.get(kind, key)).await? == Some(Versioned { version, value });
    Ok(was_ours.then_some(version))
}

/// Like [`swap`], for a register that no other node writes while this one has the cluster.
pub async fn write(
    log: &dyn LogStore,
    kind: &str,
    key: &str,
    expected: Option<u64>,
    value: &impl Serialize,
) -> Result<u64> {
    swap(log, kind, key, expected, value).await?.ok_or_else(|| {
        Error::new(sqlstate::SERIALIZATION_FAILURE, format!("another node has changed {kind} {key} in the log"))
    })
}

fn decode<T: DeserializeOwned>(kind: &str, key: &str, found: &Versioned) -> Result<Stored<T>> {
    let damaged = |why: String| Error::new(sqlstate::DATA_CORRUPTED, format!("cannot read {kind} {key}: {why}"));
    let Envelope::<IgnoredAny> { format, .. } =
        serde_json::from_slice(&found.value).map_err(|error| damaged(error.to_string()))?;
    if format != FORMAT {
        return Err(damaged(format!("unknown format {format}"))
            .with_hint("Run the version of Kintsugi that wrote it, or a newer one."));
    }
    let Envelope { value, .. } = serde_json::from_slice(&found.value).map_err(|error| damaged(error.to_string()))?;
    Ok(Stored { version: found.version, value })
}
