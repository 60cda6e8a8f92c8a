//! A bucket's keys from a program of the operator's, which is run again before they expire.
//!
//! The program prints what AWS's tools take from a `credential_process`. Its output reaches no message.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use chrono::DateTime;
use kintsugi_conf::{Error, KeysCommand, Result, sqlstate};
use kintsugi_log::clock;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use serde::Deserialize;
use tokio::process::Command;
use tokio::sync::Mutex;
use tokio::time::Instant;

const PROGRAM_WAIT: Duration = Duration::from_secs(20);
/// Keys are used for half the time that they have left, within these bounds.
const SHORTEST_USE: Duration = Duration::from_secs(1);
const LONGEST_USE: Duration = Duration::from_secs(900);

#[derive(Debug)]
pub struct Keys {
    command: KeysCommand,
    /// With the time at which to get the next.
    held: Mutex<Option<(Arc<AwsCredential>, Instant)>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl Keys {
    pub fn new(command: KeysCommand) -> Self {
        Self { command, held: Mutex::default() }
    }

    pub async fn current(&self) -> Result<Arc<AwsCredential>> {
        let mut held = self.held.lock().await;
        if let Some((keys, _)) = held.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(keys.clone());
        }
        let (keys, life) = self.run().await?;
        Ok(held.insert((Arc::new(keys), Instant::now() + (life / 2).clamp(SHORTEST_USE, LONGEST_USE))).0.clone())
    }

    /// After a request with `used` has failed: whether the program now gives other keys.
    pub async fn replace(&self, used: &Arc<AwsCredential>) -> Result<bool> {
        self.held.lock().await.take_if(|(keys, _)| Arc::ptr_eq(keys, used));
        Ok(self.current().await? != *used)
    }

    async fn run(&self) -> Result<(AwsCredential, Duration)> {
        // It may depend on a service that is away for a moment, so the store tries again.
        let failed = |how: String| Error::new(sqlstate::CONNECTION_FAILURE, format!("archive.s3.keys_command {how}"));
        let KeysCommand { program, arguments, directory } = &self.command;
        let mut command = Command::new(program);
        command.args(arguments.iter().map(|argument| &argument.0)).current_dir(directory).stdin(Stdio::null());
        let output = tokio::time::timeout(PROGRAM_WAIT, command.kill_on_drop(true).output()).await;
        let output = output.map_err(|_| failed("does not end".into()))?;
        let output = output.map_err(|error| failed(format!("cannot be run: {error}")))?;
        if !output.status.success() {
            return Err(failed(format!("failed with {}", output.status)));
        }
        let unreadable = || {
            Error::new(sqlstate::CONFIG_FILE_ERROR, "archive.s3.keys_command printed no keys")
                .with_hint("It must print JSON with AccessKeyId and SecretAccessKey, and any Expiration in RFC 3339.")
        };
        let Printed { access_key_id: key_id, secret_access_key: secret_key, session_token: token, expiration } =
            serde_json::from_slice(&output.stdout).map_err(|_| unreadable())?;
        // The client panics on text that cannot go in a header.
        if !key_id.bytes().chain(token.iter().flat_map(|token| token.bytes())).all(|byte| byte.is_ascii_graphic()) {
            return Err(unreadable());
        }
        let end = expiration.map(|end| DateTime::parse_from_rfc3339(&end)).transpose().map_err(|_| unreadable())?;
        let left =
            |end: DateTime<_>| (end.to_utc() - clock::at_millis(clock::unix_millis())).to_std().unwrap_or_default();
        Ok((AwsCredential { key_id, secret_key, token }, end.map_or(Duration::MAX, left)))
    }
}

#[async_trait]
impl CredentialProvider for Keys {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        self.current()
            .await
            .map_err(|error| object_store::Error::Generic { store: "S3", source: error.to_string().into() })
    }
}
