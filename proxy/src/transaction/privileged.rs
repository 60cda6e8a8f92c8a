//! Calls, through a client's backend, of the functions that only the node may call.
//!
//! The token is always `$1`. A client can have PostgreSQL repeat parameters in notices and in an error's context,
//! so neither reaches it. A table's own code could read that context too, so a call first turns it off.

use kintsugi_conf::{Error, Result};
use kintsugi_shards::wire::Frame;
use kintsugi_shards::{Backend, Outcome};

use super::Transaction;

pub struct Caller {
    token: String,
}

impl Caller {
    pub fn of(tx: &Transaction) -> Self {
        Self { token: tx.node().cluster.token().to_owned() }
    }

    /// `parameters` are `$2` and on.
    pub async fn call(&self, backend: &mut Backend, sql: &str, parameters: &[Option<&str>]) -> Result<Outcome> {
        self.send(backend, sql, parameters).await?;
        Self::answer(backend).await
    }

    /// For a call that runs no table's code.
    pub async fn ask(&self, backend: &mut Backend, sql: &str, parameters: &[Option<&str>]) -> Result<Outcome> {
        self.queue(backend, sql, parameters);
        Self::answer(backend).await
    }

    /// The same call on several shards at once.
    pub async fn call_all(
        &self,
        mut backends: Vec<&mut Backend>,
        sql: &str,
        parameters: &[Option<&str>],
    ) -> Result<()> {
        for backend in &mut backends {
            self.send(backend, sql, parameters).await?;
        }
        for backend in backends {
            Self::answer(backend).await?;
        }
        Ok(())
    }

    pub async fn send(&self, backend: &mut Backend, sql: &str, parameters: &[Option<&str>]) -> Result<()> {
        backend.queue_prelude("SET LOCAL log_parameter_max_length_on_error = 0");
        self.queue(backend, sql, parameters);
        backend.flush().await
    }

    /// [`Caller::ask`], for a caller that reads the answer later.
    pub fn queue(&self, backend: &mut Backend, sql: &str, parameters: &[Option<&str>]) {
        backend.queue_statement(sql, &[&[Some(self.token.as_str())], parameters].concat());
    }

    pub async fn answer(backend: &mut Backend) -> Result<Outcome> {
        backend.outcome().await.map(|outcome| Outcome { notices: Vec::new(), ..outcome }).map_err(Self::censor)
    }

    /// For an error that may come from such a call, or from the client's own code in the same batch.
    pub fn hide(error: Error) -> Error {
        // The client chooses how much of a parameter is shown.
        let shows_token = error.field(b'W').is_some_and(|context| context.contains("$1 = "));
        if shows_token { Self::censor(error) } else { error }
    }

    /// Likewise for a notice. Plans and parameters come only at the levels that are meant for the server's log.
    pub fn may_forward(notice: &Frame) -> bool {
        !matches!(Error::from_wire(notice.body()).field(b'V'), Some("LOG" | "DEBUG"))
    }

    fn censor(error: Error) -> Error {
        [b'W', b'q', b'p', b'P'].into_iter().fold(error, Error::without)
    }
}
