//! How images are taken and kept: the section `[archive]`, and the flags of `kintsugi dev` that stand for it.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

use crate::file::{Source, invalid};
use crate::{Error, Result, Secret};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Archiving {
    /// How far back a restore can go.
    pub retention: Duration,
    /// A shard gets a new image after this much redo, or half its last image's size if that is more.
    pub redo_bytes: u64,
    /// How often the cluster runs `kintsugi.verify()` by itself.
    pub verify_every: Option<Duration>,
    /// For new images. `None` keeps them with the log.
    pub bucket: Option<BucketUrl>,
    pub s3: S3,
    pub memory_cache_bytes: u64,
    pub disk_cache_bytes: u64,
}

impl Default for Archiving {
    fn default() -> Self {
        Self {
            retention: Duration::from_secs(86_400),
            redo_bytes: 256 << 20,
            verify_every: None,
            bucket: None,
            s3: S3::from_variables(&|_| None),
            memory_cache_bytes: 32 << 20,
            disk_cache_bytes: 1024 << 20,
        }
    }
}

impl Archiving {
    /// 0 is never.
    pub fn period(seconds: u32) -> Option<Duration> {
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }

    /// Fails if new images could not be stored.
    pub fn checked(self) -> Result<Self> {
        if self.bucket.is_some() && self.s3.keys.is_none() && self.s3.keys_command.is_none() {
            return Err(invalid("the archive's bucket needs keys")
                .with_hint("Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the keys under [archive.s3]."));
        }
        let is_url = |endpoint: &str| ["http://", "https://"].iter().any(|scheme| endpoint.starts_with(scheme));
        if self.bucket.is_some() && !self.s3.endpoint.as_deref().is_none_or(is_url) {
            return Err(invalid("the endpoint of the archive's bucket must begin with https:// or http://"));
        }
        Ok(self)
    }
}

/// How to reach buckets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct S3 {
    /// `None` is Amazon's own.
    pub endpoint: Option<String>,
    pub region: String,
    /// The access key's id and its secret.
    pub keys: Option<(Secret, Secret)>,
    pub session_token: Option<Secret>,
    /// It goes before `keys`.
    pub keys_command: Option<KeysCommand>,
}

/// A program that prints keys, for those that expire. No shell reads its arguments.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeysCommand {
    pub program: String,
    pub arguments: Vec<Secret>,
    /// To run it in.
    pub directory: PathBuf,
}

impl S3 {
    /// From the variables that other S3 clients read.
    pub fn from_environment() -> Self {
        Self::from_variables(&|name| std::env::var(name).ok())
    }

    fn from_variables(environment: &dyn Fn(&str) -> Option<String>) -> Self {
        let secret = |name| environment(name).map(Secret);
        Self {
            endpoint: environment("AWS_ENDPOINT_URL"),
            region: environment("AWS_REGION").unwrap_or_else(|| "us-east-1".to_owned()),
            keys: secret("AWS_ACCESS_KEY_ID").zip(secret("AWS_SECRET_ACCESS_KEY")),
            session_token: secret("AWS_SESSION_TOKEN"),
            keys_command: None,
        }
    }
}

/// `s3://BUCKET[/PREFIX]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketUrl {
    pub bucket: String,
    /// With no slash at either end.
    pub prefix: String,
}

impl FromStr for BucketUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let rest = text.strip_prefix("s3://").unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_plain = rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._/".contains(&byte));
        if bucket.is_empty() || !is_plain || rest.split('/').any(|part| part.starts_with('.')) {
            return Err(invalid("invalid place for the archive")
                .with_hint("Write s3://BUCKET[/PREFIX], with letters, digits, dots, hyphens and underscores."));
        }
        Ok(Self { bucket: bucket.to_owned(), prefix: prefix.trim_matches('/').to_owned() })
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ArchiveKeys {
    retention_seconds: Option<u32>,
    redo_mb: Option<std::num::NonZeroU32>,
    verify_every_seconds: Option<u32>,
    store: Option<String>,
    memory_cache_mb: Option<u32>,
    disk_cache_mb: Option<u32>,
    #[serde(default)]
    s3: S3Keys,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct S3Keys {
    endpoint: Option<String>,
    region: Option<String>,
    access_key_id: Option<Source>,
    secret_access_key: Option<Source>,
    keys_command: Option<Vec<String>>,
}

impl ArchiveKeys {
    pub(crate) fn read(
        self,
        base: &Path,
        environment: &dyn Fn(&str) -> Option<String>,
        secret: &dyn Fn(Source) -> Result<Secret>,
    ) -> Result<Archiving> {
        let (usual, mut s3) = (Archiving::default(), S3::from_variables(environment));
        if let Some(words) = self.s3.keys_command {
            let Some((program, arguments)) = words.split_first().filter(|_| self.s3.access_key_id.is_none()) else {
                return Err(invalid("archive.s3.keys_command must name a program, in place of the keys"));
            };
            let arguments = arguments.iter().cloned().map(Secret).collect();
            s3.keys_command = Some(KeysCommand { program: program.clone(), arguments, directory: base.to_owned() });
        }
        match (self.s3.access_key_id, self.s3.secret_access_key) {
            (Some(id), Some(key)) => (s3.keys, s3.session_token) = (Some((secret(id)?, secret(key)?)), None),
            (None, None) => {}
            _ => return Err(invalid("archive.s3.access_key_id and archive.s3.secret_access_key go together")),
        }
        let bytes = |mb: Option<u32>, usual| mb.map_or(usual, |mb| u64::from(mb) << 20);
        let archiving = Archiving {
            retention: self.retention_seconds.map_or(usual.retention, |seconds| Duration::from_secs(seconds.into())),
            redo_bytes: bytes(self.redo_mb.map(Into::into), usual.redo_bytes),
            verify_every: self.verify_every_seconds.and_then(Archiving::period),
            bucket: self.store.filter(|store| store != "log").map(|store| store.parse()).transpose()?,
            s3: S3 { endpoint: self.s3.endpoint.or(s3.endpoint), region: self.s3.region.unwrap_or(s3.region), ..s3 },
            memory_cache_bytes: bytes(self.memory_cache_mb, usual.memory_cache_bytes),
            disk_cache_bytes: bytes(self.disk_cache_mb, usual.disk_cache_bytes),
        };
        archiving.checked()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Archiving> {
        let environment = |name: &str| (name == "AWS_REGION").then(|| "north".to_owned());
        toml::from_str::<ArchiveKeys>(text)
            .unwrap()
            .read(Path::new("/etc"), &environment, &|_| Ok(Secret("hunter2".into())))
    }

    #[test]
    fn a_bucket_needs_a_plain_name_and_keys_which_are_never_printed() {
        let keys = "[s3]\naccess_key_id = 'a'\nsecret_access_key = 'b'";
        let settings = read(&format!("store = 's3://old/shop/eu/'\n{keys}")).unwrap();
        assert_eq!(settings.bucket, Some(BucketUrl { bucket: "old".into(), prefix: "shop/eu".into() }));
        assert_eq!(settings.s3.region, "north");
        assert!(!format!("{settings:?}").contains("hunter2"));
        assert_eq!(read("store = 's3://old'").unwrap_err().message(), "the archive's bucket needs keys");
        assert!(read("store = 's3://old'\n[s3]\nkeys_command = ['keys', 'hunter2']").is_ok());
        for bad in ["[s3]\nkeys_command = []".to_owned(), format!("{keys}\nkeys_command = ['keys']")] {
            assert!(read(&bad).unwrap_err().message().contains("must name a program"), "{bad}");
        }
        for bad in ["", "old", "s3://", "s3:///a", "s3://a?b", "s3://a/../b", "s3://user:key@a"] {
            assert_eq!(read(&format!("store = '{bad}'\n{keys}")).unwrap_err().code(), "F0000", "{bad}");
        }
    }
}
