//! What has been tried of each shard's recovery, and how that went: loading an image's schema, and a verification.
//!
//! A register for each shard keeps it, so every node knows it and no restart forgets it. It also lists the schemas that
//! have loaded, by their hash, and those need no server again.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use futures::TryStreamExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::registers;
use kintsugi_shards::{ShardId, schema};
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::Archive;
use crate::image::Image;

const KIND: &str = "rehearsal";
/// More than the images that a shard keeps.
const REMEMBERED_SCHEMAS: usize = 16;

/// Where a schema is tried.
#[async_trait]
pub trait Stage: Sync {
    /// Loads the image's schema, and none of its rows, on an empty server.
    async fn load_schema(&self, image: &Image) -> Result<Loaded>;
}

/// How a schema that has loaded compares with its shard's.
#[derive(PartialEq, Eq)]
pub enum Loaded {
    Alike,
    Unlike {
        object: String,
    },
    /// The shard is away, has another major version, or may have changed its schema since.
    NotCompared,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rehearsals {
    shard: Option<ShardId>,
    /// The hashes of those that have loaded, the latest last.
    schemas: Vec<String>,
    /// Of those that have come out unlike the shard's. Loading is not enough for these.
    #[serde(default)]
    unlike: Vec<String>,
    /// Its times are those at which the images were taken.
    pub image: Trials,
    /// Its times are those at which they began.
    pub verification: Trials,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trials {
    pub last_millis: Option<u64>,
    /// Of the last.
    pub problem: Option<String>,
    pub passed_millis: Option<u64>,
}

impl Trials {
    fn add(&mut self, millis: u64, problem: Option<&str>) {
        self.passed_millis = self.passed_millis.max(problem.is_none().then_some(millis));
        if Some(millis) >= self.last_millis {
            (self.last_millis, self.problem) = (Some(millis), problem.map(str::to_owned));
        }
    }
}

impl Archive {
    /// Of the shards that have had any.
    pub async fn rehearsals(&self) -> Result<BTreeMap<ShardId, Rehearsals>> {
        let stored = registers::list::<Rehearsals>(&*self.log, KIND).await?;
        Ok(stored.into_iter().filter_map(|it| Some((it.value.shard?, it.value))).collect())
    }

    /// Returns once the image's schema, or one that is the same byte for byte, has loaded on a server.
    pub async fn rehearse(self: &Arc<Self>, image: &Image, stage: &dyn Stage) -> Result<()> {
        // Shards mostly have the same schema, and get their images at about the same time.
        let _turn = self.rehearsing.lock().await;
        let mut unlike = None;
        let loaded = async {
            let hash = self.hash_schema(image).await?;
            let known = self.rehearsals().await?;
            if known.values().any(|shard| shard.schemas.contains(&hash)) {
                return Ok(hash);
            }
            let what = match stage.load_schema(image).await? {
                Loaded::Unlike { object } => object,
                Loaded::NotCompared if known.values().any(|shard| shard.unlike.contains(&hash)) => {
                    "an object".to_owned()
                }
                Loaded::Alike | Loaded::NotCompared => {
                    metrics::counter!("kintsugi_rehearsed_schemas_total").increment(1);
                    return Ok(hash);
                }
            };
            unlike = Some(hash);
            Err(Error::new(sqlstate::DATA_CORRUPTED, format!("{what} does not come out as it is on the shard")))
        };
        let loaded = loaded.await.map_err(|error: Error| {
            let message = format!("could not load the schema of image {}: {}", image.id, error.message());
            error.with(b'M', message)
        });
        let note = |shard: &mut Rehearsals| {
            shard.image.add(image.taken_millis, loaded.as_ref().err().map(Error::message));
            remember(&mut shard.schemas, loaded.as_ref().ok());
            remember(&mut shard.unlike, unlike.as_ref());
        };
        self.update_rehearsals(image.shard, note).await?;
        loaded.map(drop)
    }

    pub(crate) async fn note_verification(
        &self,
        shard: ShardId,
        began_millis: u64,
        problem: Option<&str>,
    ) -> Result<()> {
        self.update_rehearsals(shard, |shard| shard.verification.add(began_millis, problem)).await
    }

    /// It covers the version of the SQL that loads it too.
    async fn hash_schema(self: &Arc<Self>, image: &Image) -> Result<String> {
        let (manifest, mut hash) = (self.manifest(image).await?, Context::new(&SHA256));
        hash.update(&schema::VERSION.to_be_bytes());
        let mut pieces = pin!(self.read(image, manifest.schema));
        while let Some(piece) = pieces.try_next().await? {
            hash.update(&piece);
        }
        Ok(hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
    }

    async fn update_rehearsals(&self, shard: ShardId, change: impl Fn(&mut Rehearsals)) -> Result<()> {
        let key = shard.to_string();
        loop {
            let stored = registers::get::<Rehearsals>(&*self.log, KIND, &key).await?;
            let (version, before) = stored.map(|it| (it.version, it.value)).unzip();
            let mut after = Rehearsals { shard: Some(shard), ..before.clone().unwrap_or_default() };
            change(&mut after);
            if before.as_ref() == Some(&after)
                || registers::swap(&*self.log, KIND, &key, version, &after).await?.is_some()
            {
                return Ok(());
            }
        }
    }
}

fn remember(hashes: &mut Vec<String>, hash: Option<&String>) {
    hashes.retain(|known| Some(known) != hash);
    hashes.extend(hash.cloned());
    hashes.drain(..hashes.len().saturating_sub(REMEMBERED_SCHEMAS));
}
