//! Datasets, super-transactions and uploads.
//!
//! Each call is one SQL transaction of its caller, which changes the rows and the state in `state.sql` together. So
//! the node remembers nothing, any node can serve any call, and a role can do nothing here that it could not in SQL.
//! A call may be dropped at any point.
//!
//! A dataset's rows go straight into its tables, in a schema under another name, tagged with their super-transaction.
//! Rows for a live table wait as chunks of their upload, and the commit copies them in.

mod datasets;
mod definition;
mod session;
mod sweeper;
mod tables;
mod transactions;
mod uploads;

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use tokio::net::UnixStream;
use tokio::sync::Semaphore;

pub use self::datasets::Dataset;
pub use self::definition::Definition;
use self::session::Session;
pub use self::tables::{Description, Location};
pub use self::transactions::{Begin, Begun, State, Transaction, TransactionId};
pub use self::uploads::{Format, Receipt, Upload};
use crate::field;

/// For each role. More wait their turn, unread.
const UPLOADS_AT_ONCE: usize = 32;
const FORMAT_COMMENT: &str = "The state of bulk loads, format 1";

/// The node that the service runs in.
pub trait Host: Send + Sync {
    /// A connection to its SQL port that asks for no password.
    fn connect(&self) -> Result<UnixStream>;
    /// Its own superuser, and the database.
    fn login(&self) -> Result<(String, String)>;
    /// Without asking a shard.
    fn has_schema(&self, name: &str) -> bool;
}

pub struct Ingest {
    host: Box<dyn Host>,
    turns: Mutex<HashMap<String, Arc<Semaphore>>>,
    /// The uploads that this node is reading, each with its bytes so far.
    receiving: Mutex<HashMap<(TransactionId, uploads::UploadId), u64>>,
}

impl Ingest {
    /// Also starts to expire abandoned super-transactions.
    pub fn start(host: impl Host + 'static) -> Arc<Self> {
        let ingest = Arc::new(Self { host: Box::new(host), turns: Mutex::default(), receiving: Mutex::default() });
        tokio::spawn(ingest.clone().sweep_forever());
        ingest
    }

    async fn session(&self, role: &str) -> Result<Session> {
        Session::log_in(self.host.connect()?, role, &self.host.login()?.1).await
    }

    async fn own_session(&self) -> Result<Session> {
        let mut sql = self.session(&self.host.login()?.0).await?;
        sql.batch("set search_path = pg_catalog, pg_temp").await.map(|_| sql)
    }

    /// A session in a transaction, for a call about something that must exist.
    async fn open(&self, role: &str, missing: impl FnOnce() -> Error) -> Result<Session> {
        let mut sql = self.session(role).await?;
        if !is_installed(&mut sql).await? {
            return Err(missing());
        }
        sql.batch("begin").await.map(|_| sql)
    }

    /// The same for a call that makes something. The first one makes the state's tables.
    async fn open_to_create(&self, role: &str) -> Result<Session> {
        let mut sql = self.session(role).await?;
        if !is_installed(&mut sql).await?
            && let Err(error) = self.own_session().await?.batch(include_str!("state.sql")).await
            // Another call may have been first.
            && !is_installed(&mut sql).await?
        {
            return Err(error);
        }
        sql.batch("begin").await.map(|_| sql)
    }
}

async fn is_installed(sql: &mut Session) -> Result<bool> {
    const FORMAT: &str = "select case when r.rolsuper then coalesce(pg_catalog.obj_description(n.oid, 'pg_namespace'), '') \
        else '' end from pg_catalog.pg_namespace n join pg_catalog.pg_roles r on r.oid = n.nspowner \
        where n.nspname = 'kintsugi_ingest'";
    match &sql.run(FORMAT, &[]).await?.values[..] {
        [] => Ok(false),
        [comment] if comment == FORMAT_COMMENT => Ok(true),
        other => Err(conflict("unknown_format", "the schema kintsugi_ingest is not one that this node knows")
            .with_detail(format!("It should be a superuser's and say \"{FORMAT_COMMENT}\"; it says {other:?}."))
            .with_hint("Run the version of Kintsugi that made it, or rename it if it is a schema of your own.")),
    }
}

/// A call in the wrong state.
fn conflict(cause: &str, message: impl Into<String>) -> Error {
    Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message).with(field::CAUSE, cause)
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(sqlstate::INVALID_PARAMETER_VALUE, message)
}

/// A superuser sees every role's loads, but would run the owner's code and trust the owner's entries.
fn check_owner(is_own: bool, owner: &str) -> Result<()> {
    let refused = || Error::new(sqlstate::INSUFFICIENT_PRIVILEGE, format!("only its owner, {owner}, can do that"));
    is_own.then_some(()).ok_or_else(refused)
}

/// Runs a statement that waits only briefly for the locks of calls that are running.
async fn unless_busy(sql: &mut Session, statement: &str, parameters: &[&str], busy: Error) -> Result<u64> {
    sql.batch("set local lock_timeout = '2s'").await?;
    let answer = sql.run(statement, parameters).await;
    let count = answer.map_err(|error| if error.code() == sqlstate::LOCK_NOT_AVAILABLE { busy } else { error })?.count;
    sql.batch("set local lock_timeout to default").await.map(|_| count)
}
