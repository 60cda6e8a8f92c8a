//! The commands' way to a node's HTTP port. Each call has a connection of its own, so calls may run side by side.

use std::path::PathBuf;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::http::uri::Authority;
use axum::http::{Method, Request, Uri, header};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper_util::rt::TokioIo;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::socket::{self, Socket};
use kintsugi_shards::tls::{self, Trust};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_util::task::AbortOnDropHandle;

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

#[derive(Clone)]
pub struct Client {
    authority: Authority,
    tls: Option<TlsConnector>,
    authorization: Option<String>,
}

impl Options {
    pub fn client(&self) -> Result<Client> {
        // Not quoted back, as it may hold a password.
        let invalid = || {
            Error::new(sqlstate::INVALID_PARAMETER_VALUE, "--node is not a node's URL")
                .with_hint("Write http://HOST:PORT or https://HOST:PORT, and give the role with --user.")
        };
        let url: Uri = self.node.parse().map_err(|_| invalid())?;
        let is_bare = |authority: &&Authority| !authority.as_str().contains('@') && ["", "/"].contains(&url.path());
        let authority = url.authority().filter(is_bare).ok_or_else(invalid)?.clone();
        let tls = match url.scheme_str() {
            Some("https") => Some(tls::client(self.ca.as_deref().map_or(Trust::System, Trust::File))?.into()),
            Some("http") | None => None,
            Some(_) => return Err(invalid()),
        };
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let user = self.user.clone().or_else(|| variable("PGUSER"));
        let password = variable("KINTSUGI_PASSWORD").or_else(|| variable("PGPASSWORD"));
        if password.is_some() && tls.is_none() && !access::is_loopback(authority.host()) {
            eprintln!("kintsugi: warning: http:// sends the password unencrypted");
        }
        let authorization = (user.is_some() || password.is_some()).then(|| {
            let pair = format!("{}:{}", user.as_deref().unwrap_or("postgres"), password.unwrap_or_default());
            format!("Basic {}", STANDARD.encode(pair))
        });
        Ok(Client { authority, tls, authorization })
    }
}

impl Client {
    pub async fn json<T: DeserializeOwned>(&self, method: Method, path: &str, body: Option<&Value>) -> Result<T> {
        self.send(method, path, "application/json", body.map_or_else(Body::empty, |body| body.to_string().into())).await
    }

    /// Fails with the node's own error, or with `08006` if there was no answer.
    pub async fn send<T: DeserializeOwned>(&self, method: Method, path: &str, kind: &str, body: Body) -> Result<T> {
        let mut request = Request::builder().method(method).uri(path);
        request = request.header(header::HOST, self.authority.as_str()).header(header::CONTENT_TYPE, kind);
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(body).map_err(|error| Error::internal(error.to_string()))?;
        let connected = tokio::time::timeout(CONNECT_PATIENCE, self.connect()).await;
        let stream = connected.map_err(|error| self.lost(&error))?.map_err(|error| self.lost(&error))?;
        let greeted = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await;
        let (mut sender, connection) = greeted.map_err(|error| self.lost(&error))?;
        let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
        let (head, body) = sender.send_request(request).await.map_err(|error| self.lost(&error))?.into_parts();
        let body = to_bytes(Body::new(body), ANSWER_BYTES).await.map_err(|error| self.lost(&error))?;
        let strange =
            || Error::protocol(format!("{} answered {}, and not as a node does", self.authority, head.status));
        match failure::read(&body) {
            Some(error) if head.status == 401 => Err(error.with_hint("Give --user, and set KINTSUGI_PASSWORD.")),
            _ if head.status.is_success() => {
                serde_json::from_slice(if body.is_empty() { b"null" } else { &body }).map_err(|_| strange())
            }
            error => Err(error.unwrap_or_else(strange)),
        }
    }

    async fn connect(&self) -> std::io::Result<Socket> {
        let host = self.authority.host().trim_matches(['[', ']']);
        let port = self.authority.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = TcpStream::connect((host, port)).await?;
        socket::tune(&stream)?;
        let Some(tls) = &self.tls else { return Ok(Socket::Tcp(stream)) };
        let name = ServerName::try_from(host.to_owned()).map_err(std::io::Error::other)?;
        Ok(Socket::Tls(Box::new(tls.connect(name, stream).await?)))
    }

    fn lost(&self, error: &dyn std::error::Error) -> Error {
        let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Error::new(sqlstate::CONNECTION_FAILURE, format!("no answer from the node at {}: {cause}", self.authority))
    }
}

/// `name` as one segment of a path, or one value of a query.
pub fn segment(name: &str) -> String {
    utf8_percent_encode(name, NON_ALPHANUMERIC).to_string()
}
