//! The commands' way to a node's HTTP port. A call goes to that address alone, once, on a connection of its own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::tls::{self, Trust};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Body, Method, Url, header, redirect};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{access, failure};

const CONNECT_PATIENCE: Duration = Duration::from_secs(20);
const ANSWER_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
#[group(id = "remote")]
pub struct Options {
    /// The HTTP address of any node
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8433")]
    node: String,
    /// The role to act as, by default PGUSER or postgres. Its password comes from KINTSUGI_PASSWORD or PGPASSWORD
    #[arg(long, value_name = "ROLE")]
    user: Option<String>,
    /// The certificates to trust for https://, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub struct Client {
    http: reqwest::Client,
    node: Url,
    /// The role and its password.
    login: Option<(String, Option<String>)>,
}

impl Options {
    pub fn client(&self) -> Result<Client> {
        // Not quoted back, as it may hold a password.
        let invalid = || {
            Error::new(sqlstate::INVALID_PARAMETER_VALUE, "--node is not a node's URL")
                .with_hint("Write http://HOST:PORT or https://HOST:PORT, and give the role with --user.")
        };
        let scheme = if self.node.contains("://") { "" } else { "http://" };
        let is_bare = |url: &Url| ["http", "https"].contains(&url.scheme()) && url.path() == "/";
        let node = Url::parse(&format!("{scheme}{}", self.node)).ok().filter(is_bare);
        let node = node.filter(|_| !self.node.contains('@')).ok_or_else(invalid)?;
        let is_tls = node.scheme() == "https";
        let tls = tls::client(self.ca.as_deref().filter(|_| is_tls).map_or(Trust::System, Trust::File))?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(Arc::unwrap_or_clone(tls))
            .http1_only()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .pool_max_idle_per_host(0)
            .connect_timeout(CONNECT_PATIENCE)
            // A node that waits for a shard may read nothing of an upload for a long time.
            .tcp_user_timeout(None)
            .build()
            .map_err(|error| Error::internal(error.to_string()))?;
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let user = self.user.clone().or_else(|| variable("PGUSER"));
        let password = variable("KINTSUGI_PASSWORD").or_else(|| variable("PGPASSWORD"));
        if password.is_some() && !is_tls && !node.host_str().is_some_and(access::is_loopback) {
            eprintln!("kintsugi: warning: http:// sends the password unencrypted");
        }
        let user = user.or_else(|| password.is_some().then(|| "postgres".to_owned()));
        Ok(Client { http, node, login: user.map(|user| (user, password)) })
    }
}

impl Client {
    pub async fn json<T: DeserializeOwned>(&self, method: Method, path: &str, body: Option<&Value>) -> Result<T> {
        self.send(method, path, "application/json", body.map(Value::to_string).unwrap_or_default().into()).await
    }

    /// Fails with the node's own error, or with `08006` if there was no answer.
    pub async fn send<T: DeserializeOwned>(&self, method: Method, path: &str, kind: &str, body: Body) -> Result<T> {
        // A URL takes `.` and `..` for steps to other routes, however they are escaped.
        let url = self.node.join(path).ok().filter(|url| path.split('?').next() == Some(url.path()));
        let url =
            url.ok_or_else(|| Error::new(sqlstate::INVALID_PARAMETER_VALUE, "a name cannot be \".\" or \"..\""))?;
        let mut request = self.http.request(method, url).header(header::CONTENT_TYPE, kind).body(body);
        if let Some((user, password)) = &self.login {
            request = request.basic_auth(user, password.as_ref());
        }
        let mut response = request.send().await.map_err(|error| self.lost(&error))?;
        let (status, mut body) = (response.status(), Vec::new());
        let strange =
            || Error::protocol(format!("{} answered {status}, and not as a node does", self.node.authority()));
        while let Some(piece) = response.chunk().await.map_err(|error| self.lost(&error))? {
            body.extend_from_slice(&piece);
            if body.len() > ANSWER_BYTES {
                return Err(strange());
            }
        }
        match failure::read(&body) {
            Some(error) if status == 401 => Err(error.with_hint("Give --user, and set KINTSUGI_PASSWORD.")),
            _ if status.is_success() => {
                serde_json::from_slice(if body.is_empty() { b"null" } else { &body }).map_err(|_| strange())
            }
            error => Err(error.unwrap_or_else(strange)),
        }
    }

    fn lost(&self, error: &dyn std::error::Error) -> Error {
        let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Error::new(
            sqlstate::CONNECTION_FAILURE,
            format!("no answer from the node at {}: {cause}", self.node.authority()),
        )
    }
}

/// `name` as one segment of a path, or one value of a query.
pub fn segment(name: &str) -> String {
    utf8_percent_encode(name, NON_ALPHANUMERIC).to_string()
}
