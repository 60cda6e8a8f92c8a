//! Where a shard's server listens, and as whom the node logs in there.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Config;
use tokio_postgres::config::Host;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::socket::{self, Socket};
use crate::tls::{self, Trust};

/// Those of a local shard.
pub const SUPERUSER: &str = "postgres";
pub const DATABASE: &str = "postgres";
const SOCKET: &str = ".s.PGSQL.5432";
const SOCKET_PATH_MAX_BYTES: usize = 100;
const SYSTEM_CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";
const PORT: u16 = 5432;
const SSL_REQUEST: [u32; 2] = [8, 80_877_103];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// It prints without its password.
#[derive(Clone)]
pub struct Endpoint(Arc<Server>);

struct Server {
    address: Address,
    user: String,
    password: Option<Vec<u8>>,
    database: String,
}

enum Address {
    /// A local server listens on a socket in its data directory, which only its own user and root can reach. A
    /// server whose directory was taken away can therefore not be mistaken for its successor.
    Directory(PathBuf),
    Network {
        host: String,
        port: u16,
        tls: Option<TlsConnector>,
        needs_tls: bool,
        /// As libpq's `sslmode` and `sslrootcert`.
        mode: String,
        root: Option<PathBuf>,
    },
}

impl Endpoint {
    pub fn local(data_directory: impl Into<PathBuf>) -> Self {
        let address = Address::Directory(data_directory.into());
        Self(Arc::new(Server { address, user: SUPERUSER.into(), password: None, database: DATABASE.into() }))
    }

    /// From `postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=MODE&sslrootcert=FILE`. With no `sslmode`, a server
    /// that is not on loopback must show a valid certificate. No error quotes the URL.
    pub fn external(url: &str) -> Result<Self> {
        let invalid = |why: &str| {
            Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("invalid shard URL: {why}"))
                .with_hint("Write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with sslmode and sslrootcert if needed.")
        };
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let config = Some(base).filter(|base| base.contains("://")).and_then(|base| base.parse::<Config>().ok());
        let config = config.ok_or_else(|| invalid("it cannot be read"))?;
        let [Host::Tcp(host)] = config.get_hosts() else { return Err(invalid("it must name one host")) };
        let is_loopback = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
        let (mut mode, mut root) = (if is_loopback { "prefer" } else { "verify-full" }, None);
        for option in query.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("sslmode", value)) => mode = value,
                Some(("sslrootcert", path)) => root = Some(Path::new(path)),
                _ => return Err(invalid("only sslmode and sslrootcert may follow the question mark")),
            }
        }
        let trust = match (mode, root) {
            ("disable", _) => None,
            ("prefer" | "require", None) => Some(Trust::Anyone),
            ("prefer" | "require" | "verify-ca", Some(path)) => Some(Trust::FileForAnyName(path)),
            ("verify-full", Some(path)) => Some(Trust::File(path)),
            // Anybody can get a certificate for some name from the system's authorities.
            ("verify-ca" | "verify-full", None) => Some(Trust::System),
            _ => return Err(invalid("unknown sslmode")),
        };
        let address = Address::Network {
            host: host.clone(),
            port: config.get_ports().first().copied().unwrap_or(PORT),
            tls: trust.map(tls::client).transpose()?.map(TlsConnector::from),
            needs_tls: mode != "prefer",
            mode: mode.to_owned(),
            root: root.map(Path::to_owned),
        };
        let user = config.get_user().unwrap_or(SUPERUSER).to_owned();
        let database = config.get_dbname().unwrap_or(&user).to_owned();
        Ok(Self(Arc::new(Server { address, user, password: config.get_password().map(Into::into), database })))
    }

    pub fn is_local(&self) -> bool {
        matches!(self.0.address, Address::Directory(_))
    }

    /// The superuser that the node's own work runs as.
    pub fn user(&self) -> &str {
        &self.0.user
    }

    pub fn database(&self) -> &str {
        &self.0.database
    }

    pub(crate) fn password(&self) -> Option<&[u8]> {
        self.0.password.as_deref()
    }

    /// Points one of PostgreSQL's client programs at this server, with no secret in its arguments.
    pub(crate) fn configure(&self, program: &mut tokio::process::Command) {
        program.env_clear().envs(std::env::vars_os().filter(|(name, _)| !name.as_bytes().starts_with(b"PG")));
        program.env("PGUSER", self.user()).env("PGDATABASE", self.database());
        program.envs(self.password().map(|password| ("PGPASSWORD", OsStr::from_bytes(password))));
        match &self.0.address {
            // The socket's own path may be too long.
            Address::Directory(directory) => program.current_dir(directory).env("PGHOST", "/proc/self/cwd"),
            Address::Network { host, port, mode, root, .. } => {
                let system = mode.starts_with("verify").then_some(Path::new(SYSTEM_CERTIFICATES));
                program.envs(root.as_deref().or(system).map(|root| ("PGSSLROOTCERT", root)));
                program.env("PGHOST", host).env("PGPORT", port.to_string()).env("PGSSLMODE", mode)
            }
        };
    }

    pub async fn connect(&self) -> io::Result<Socket> {
        match &self.0.address {
            Address::Directory(directory) => connect_in(directory).await.and_then(socket::Local::new).map(Socket::Unix),
            Address::Network { host, port, tls, needs_tls, .. } => {
                tokio::time::timeout(CONNECT_TIMEOUT, connect_to(host, *port, tls.as_ref(), *needs_tls)).await?
            }
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.address {
            Address::Directory(directory) => write!(out, "{}", directory.display()),
            Address::Network { host, port, .. } => write!(out, "{host}:{port}/{}", self.0.database),
        }
    }
}

async fn connect_in(directory: &Path) -> io::Result<UnixStream> {
    let path = directory.join(SOCKET);
    if path.as_os_str().len() <= SOCKET_PATH_MAX_BYTES {
        return UnixStream::connect(path).await;
    }
    let directory = File::open(directory)?;
    UnixStream::connect(format!("/proc/self/fd/{}/{SOCKET}", directory.as_raw_fd())).await
}

async fn connect_to(host: &str, port: u16, tls: Option<&TlsConnector>, needs_tls: bool) -> io::Result<Socket> {
    let mut stream = TcpStream::connect((host, port)).await?;
    socket::tune(&stream)?;
    let Some(connector) = tls else { return Ok(Socket::Tcp(stream)) };
    stream.write_all(SSL_REQUEST.map(u32::to_be_bytes).as_flattened()).await?;
    match stream.read_u8().await? {
        b'S' => {
            let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
            Ok(Socket::Tls(Box::new(connector.connect(name, stream).await?)))
        }
        b'N' if !needs_tls => Ok(Socket::Tcp(stream)),
        _ => Err(io::Error::other("The server does not offer TLS, which sslmode requires")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_read_and_its_password_never_shown() {
        let endpoint = Endpoint::external("postgres://admin:s%40cret@127.0.0.1:6000/shop?sslmode=disable").unwrap();
        assert_eq!((endpoint.user(), endpoint.password()), ("admin", Some(&b"s@cret"[..])));
        assert_eq!(format!("{endpoint:?}"), "127.0.0.1:6000/shop");
        for bad in [
            "secret",
            "postgres://u:secret@a,b/d",
            "postgres://u:secret@a/d?password=secret",
            "postgres://u:secret@a:x",
        ] {
            let error = Endpoint::external(bad).unwrap_err();
            assert!(error.code() == "22023" && !error.to_string().contains("secret"), "{error}");
        }
    }
}
