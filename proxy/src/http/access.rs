//! Who may ask: not a page of another origin, and only a role that could log in to the SQL port.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::header::{self, HeaderMap, HeaderValue};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::Service;

use super::listener::Transport;
use super::{Failure, Web};
use crate::role::Role;

/// The page runs its own script and nothing else, and cannot turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

/// The role that a request has proved itself to be.
#[derive(Clone)]
pub struct Caller {
    pub role: String,
    pub is_superuser: bool,
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        Ok(parts.extensions.get().cloned().ok_or_else(|| Error::internal("the route has no login"))?)
    }
}

/// Browsers say where a request comes from. Other clients send neither header.
pub async fn same_origin(request: Request, next: Next) -> Response {
    let mut response = if is_foreign(request.method(), request.uri().path(), request.headers()) {
        forbidden("requests from other origins are refused", "Open the node's own address.").into_response()
    } else {
        next.run(request).await
    };
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "no-referrer"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn is_foreign(method: &Method, path: &str, headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    // The scheme may differ, behind a proxy that ends TLS.
    let is_own = |origin: &str| {
        let pair = origin.split_once("://").zip(text("host"));
        pair.is_some_and(|((_, authority), host)| authority.eq_ignore_ascii_case(host))
    };
    let follows_link = method == Method::GET && path == "/" && text("sec-fetch-dest") == Some("document");
    let is_elsewhere = !matches!(text("sec-fetch-site"), None | Some("same-origin" | "none"));
    text("origin").is_some_and(|origin| !is_own(origin)) || (is_elsewhere && !follows_link)
}

pub async fn admit(State(web): State<Arc<Web>>, request: Request, next: Next) -> Result<Response, Failure> {
    Ok(next.run(log_in(web, request, false).await?).await)
}

/// For routes that only show the cluster's state, which matters most while the home shard, and so the roles, are out
/// of reach. A role that logged in before then gets in as it did.
pub async fn admit_watcher(State(web): State<Arc<Web>>, request: Request, next: Next) -> Result<Response, Failure> {
    let from_memory = web.node().home()?.service() != Service::Serving;
    Ok(next.run(log_in(web, request, from_memory).await?).await)
}

async fn log_in(web: Arc<Web>, mut request: Request, from_memory: bool) -> Result<Request, Failure> {
    let (node, passwords) = (web.node(), web.door.passwords.as_ref());
    if web.door.needs_tls && request.extensions().get() != Some(&Transport::Tls) {
        return Err(forbidden("this node accepts only TLS connections", "Use https://."));
    }
    // Any site can point a name of its own at 127.0.0.1, and is then of the same origin.
    let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    if passwords.is_none() && !host.is_some_and(|host| is_loopback(host.host())) {
        return Err(forbidden("a node without passwords answers only to a loopback name", "Use 127.0.0.1."));
    }
    let (name, password) = match credentials(request.headers())? {
        Some(given) => given,
        None if passwords.is_none() => (node.endpoint()?.user().to_owned(), String::new()),
        None => return Err(unauthorized("a role and its password are required").into()),
    };
    let known = |role: Role| Caller { role: role.name, is_superuser: role.is_superuser };
    let caller = match passwords {
        Some(passwords) => known(passwords.check_plain(node, &name, password, from_memory).await?),
        None if from_memory => Caller { is_superuser: name == node.endpoint()?.user(), role: name },
        None => {
            let role = Role::read(node, &name).await?;
            role.admit()?;
            known(role)
        }
    };
    request.extensions_mut().insert(caller);
    Ok(request)
}

pub fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}

fn credentials(headers: &HeaderMap) -> Result<Option<(String, String)>> {
    let Some(value) = headers.get(header::AUTHORIZATION) else { return Ok(None) };
    let read = || {
        let (_, encoded) =
            value.to_str().ok()?.split_once(' ').filter(|(kind, _)| kind.eq_ignore_ascii_case("basic"))?;
        let text = String::from_utf8(STANDARD.decode(encoded.trim()).ok()?).ok().filter(|text| !text.contains('\0'))?;
        text.split_once(':').map(|(name, password)| (name.to_owned(), password.to_owned()))
    };
    read().map(Some).ok_or_else(|| unauthorized("the Authorization header is malformed"))
}

fn unauthorized(message: &str) -> Error {
    Error::new(sqlstate::INVALID_AUTHORIZATION_SPECIFICATION, message).with_hint("Use HTTP Basic authentication.")
}

fn forbidden(message: &str, hint: &str) -> Failure {
    Failure(StatusCode::FORBIDDEN, Error::new(sqlstate::INVALID_AUTHORIZATION_SPECIFICATION, message).with_hint(hint))
}
