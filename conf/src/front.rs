//! How a node meets its clients.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

use crate::Secret;

#[derive(Clone, Debug)]
pub struct Front {
    pub sql: SocketAddr,
    pub http: SocketAddr,
    pub authentication: Authentication,
    /// Counts while the superuser has no password of its own.
    pub superuser_password: Option<Secret>,
    pub tls: Option<Tls>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum Authentication {
    #[default]
    #[serde(rename = "scram-sha-256")]
    Scram,
    #[serde(rename = "trust")]
    Trust,
}

#[derive(Clone, Debug)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Refuse clients that do not use it.
    pub required: bool,
}
