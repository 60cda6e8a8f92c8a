//! The node's own superuser connections to a shard, for everything but clients' statements.

use kintsugi_conf::{Error, Result, sqlstate};
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, NoTls};

use crate::endpoint::Endpoint;

/// Settings that `ALTER ROLE` or `ALTER DATABASE` must not change for the node, and that make values' text
/// forms exact. Also right for a replication connection's `options`.
pub const OPTIONS: &str = "-c search_path=pg_catalog,pg_temp -c datestyle=ISO,MDY -c intervalstyle=postgres \
    -c timezone=UTC -c extra_float_digits=3 -c bytea_output=hex -c standard_conforming_strings=on -c lc_monetary=C \
    -c xmloption=content -c array_nulls=on -c statement_timeout=0 -c lock_timeout=0 -c idle_session_timeout=0 \
    -c idle_in_transaction_session_timeout=0 -c default_transaction_read_only=off -c row_security=off \
    -c default_transaction_isolation=read\\ committed -c client_min_messages=warning";

/// Those of a query that is not prepared first.
pub type Parameters<'a> = &'a [(&'a (dyn ToSql + Sync), Type)];

/// Whether a connection's commits wait until they are in the log. They reach it either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commits {
    AwaitLog,
    Local,
}

/// A connection of the caller's own, whose settings it may change.
pub async fn connect(endpoint: &Endpoint, commits: Commits) -> Result<Client> {
    connect_with(endpoint, commits, "").await
}

/// The same with more options, which `RESET ALL` leaves as they are.
pub async fn connect_with(endpoint: &Endpoint, commits: Commits, options: &str) -> Result<Client> {
    let socket = endpoint.connect().await.map_err(unreachable)?;
    let level = if commits == Commits::AwaitLog { "on" } else { "local" };
    let mut config = Config::new();
    config.user(endpoint.user()).dbname(endpoint.database()).application_name("kintsugi control");
    // The socket has its TLS already.
    config.ssl_mode(SslMode::Disable);
    if let Some(password) = endpoint.password() {
        config.password(password);
    }
    config.options(format!("{OPTIONS} -c synchronous_commit={level} {options}"));
    let (client, connection) = config.connect_raw(socket, NoTls).await.map_err(error)?;
    let later_options = later_options(connection.parameter("server_version"));
    tokio::spawn(connection);
    if let Some(sql) = later_options {
        client.batch_execute(sql).await.map_err(error)?;
    }
    Ok(client)
}

/// What a connection with [`OPTIONS`] must run first on a server of this version. Older ones would refuse it as an option.
pub fn later_options(server_version: Option<&str>) -> Option<&'static str> {
    let major = server_version?.split(|letter: char| !letter.is_ascii_digit()).next()?.parse::<u32>().ok()?;
    (major >= 17).then_some("SET transaction_timeout = 0")
}

pub(crate) fn unreachable(cause: impl std::fmt::Display) -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "lost the connection to a shard").with_detail(format!("{cause}."))
}

/// The server's error with its SQLSTATE, or `08006` if there was no answer.
pub fn error(error: tokio_postgres::Error) -> Error {
    let Some(server) = error.as_db_error() else {
        return match std::error::Error::source(&error) {
            Some(cause) => unreachable(format!("{error}: {cause}")),
            None => unreachable(error),
        };
    };
    let optional = [(b'D', server.detail()), (b'H', server.hint()), (b'W', server.where_())];
    let fields = optional.into_iter().filter_map(|(field, text)| Some((field, text?)));
    fields.fold(Error::new(server.code().code(), server.message()), |error, (field, text)| error.with(field, text))
}
