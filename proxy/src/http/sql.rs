//! A handler's SQL session: an ordinary one, over a pair of sockets, so it has every check that a client's has.

use std::ops::{Deref, DerefMut};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::control;
use tokio::net::UnixStream;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config, NoTls};
use tokio_util::task::AbortOnDropHandle;

use super::Web;
use crate::session::startup;

/// Dropping it hangs up, which cancels a running statement and rolls back.
pub struct Sql {
    client: Client,
    _connection: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Web {
    /// Asks for no password: the caller has checked one, or does the node's own work.
    pub async fn connect(&self, role: &str) -> Result<Sql> {
        if self.stopping.is_cancelled() {
            return Err(Error::new(sqlstate::CANNOT_CONNECT_NOW, "the node is shutting down"));
        }
        let mut config = Config::new();
        config.user(role).dbname(self.node().home()?.endpoint().database());
        config.application_name("kintsugi http").ssl_mode(SslMode::Disable);
        let (ours, theirs) = UnixStream::pair()?;
        self.sessions.spawn(startup::serve_inside(self.door.clone(), theirs, self.stopping.child_token()));
        let (client, connection) = config.connect_raw(ours, NoTls).await.map_err(control::error)?;
        Ok(Sql { client, _connection: AbortOnDropHandle::new(tokio::spawn(connection)) })
    }
}

impl Deref for Sql {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Sql {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
