//! Pieces as the objects `PREFIX/IMAGE/NUMBER` of a bucket that speaks S3.
//!
//! The keys, or a program that prints them, must be given. The node asks no metadata service for any,
//! and so talks to nothing but the endpoint.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use kintsugi_conf::{Error, Result, S3, sqlstate};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};

use super::Medium;
use super::keys::Keys;
use crate::image::{ImageId, PieceId};

const REQUEST_WAIT: Duration = Duration::from_secs(120);

pub struct Bucket {
    client: AmazonS3,
    prefix: String,
    keys: Option<Arc<Keys>>,
}

impl Bucket {
    pub fn open(bucket: &str, prefix: &str, s3: &S3) -> Result<Self> {
        let keys = s3.keys_command.clone().map(Keys::new).map(Arc::new);
        let builder = match (&keys, &s3.keys) {
            (Some(keys), _) => AmazonS3Builder::new().with_credentials(keys.clone()),
            (None, Some((id, secret))) => {
                AmazonS3Builder::new().with_access_key_id(&id.0).with_secret_access_key(&secret.0)
            }
            (None, None) => {
                let message = format!("there are no keys for the bucket {bucket}");
                return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message)
                    .with_hint("Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the keys under [archive.s3]."));
            }
        };
        // The HTTP client takes the process's provider. It fails only if there is one already.
        let _ = Arc::unwrap_or_clone(kintsugi_shards::tls::provider()).install_default();
        let is_plain = s3.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
        let mut builder = builder
            .with_bucket_name(bucket)
            .with_region(&s3.region)
            // Not every service has that call.
            .with_disable_bulk_delete(true)
            .with_client_options(ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_WAIT))
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        if let Some(endpoint) = &s3.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        if let Some(token) = &s3.session_token {
            builder = builder.with_token(&token.0);
        }
        let client = builder.build().map_err(|error| {
            Error::new(sqlstate::CONFIG_FILE_ERROR, format!("cannot use the bucket {bucket}: {error}"))
        })?;
        Ok(Self { client, prefix: prefix.to_owned(), keys })
    }

    /// Repeats a request that has failed if there are other keys by then, as services name an expired one in many ways.
    async fn request<T, F: Future<Output = object_store::Result<T>>>(&self, send: impl Fn() -> F) -> Result<T> {
        let Some(keys) = &self.keys else { return send().await.map_err(failed) };
        let used = keys.current().await?;
        let error = match send().await {
            Ok(answer) => return Ok(answer),
            Err(error) => failed(error),
        };
        if keys.replace(&used).await? { send().await.map_err(failed) } else { Err(error) }
    }

    fn path(&self, piece: PieceId) -> Path {
        format!("{}/{}/{}", self.prefix, piece.image, piece.number).into()
    }
}

#[async_trait]
impl Medium for Bucket {
    async fn put(&self, piece: PieceId, stored: Bytes) -> Result<()> {
        let path = self.path(piece);
        self.request(|| self.client.put(&path, stored.clone().into())).await.map(drop)
    }

    async fn get(&self, piece: PieceId) -> Result<Option<Bytes>> {
        let get = || async {
            match self.client.get(&self.path(piece)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                found => found?.bytes().await.map(Some),
            }
        };
        self.request(get).await
    }

    async fn delete(&self, image: ImageId) -> Result<()> {
        let delete = || {
            let objects = self.client.list(Some(&format!("{}/{image}", self.prefix).into()));
            self.client.delete_stream(objects.map_ok(|object| object.location).boxed()).map_ok(drop).try_collect()
        };
        self.request(delete).await
    }
}

fn failed(error: object_store::Error) -> Error {
    use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
    // The server's answer to a refused request may quote the keys' id and token.
    let refusal = |why| Error::new(sqlstate::CONFIG_FILE_ERROR, why).with_hint("Check the settings under [archive].");
    match error {
        NotFound { .. } => refusal("the archive's bucket does not exist"),
        PermissionDenied { .. } | Unauthenticated { .. } => refusal("the archive's bucket refuses this node's keys"),
        error => {
            let cause = error.to_string();
            Error::new(sqlstate::CONNECTION_FAILURE, "a request to the archive's bucket failed")
                .with_detail(cause.split('<').next().unwrap_or_default())
        }
    }
}
