//! The log in a Cassandra keyspace, which any number of nodes may share.
//!
//! Redo is written and read at a [`quorum`], with no Paxos; read repair makes what one reader has seen visible to all
//! later ones. Registers are written only conditionally. Every call gives up after a few tries, and the driver
//! reconnects by itself when the servers return.

mod quorum;
mod redo;
mod registers;
mod schema;

use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use kintsugi_conf::{Error, Result, Settings, quote, sqlstate};
use kintsugi_shards::tls::{self, Trust};
use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;
use scylla::deserialize::row::DeserializeRow;
use scylla::response::query_result::QueryResult;
use scylla::serialize::row::SerializeRow;
use scylla::statement::prepared::PreparedStatement;

use self::quorum::Quorum;
use self::redo::Redo;
use self::registers::Registers;
use super::{LogStore, SegmentId, Versioned, check_register};

const REQUEST_WAIT: Duration = Duration::from_secs(10);
const KEEPALIVE: Duration = Duration::from_secs(5);
const TRIES: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Cassandra {
    session: Session,
    redo: Redo,
    registers: Registers,
}

impl Cassandra {
    pub(super) async fn open(hosts: &[String], keyspace: &str, settings: &Settings, writes: bool) -> Result<Self> {
        let wanted = Quorum(settings.cassandra.datacenter.clone());
        let mut profile = wanted.profile().into_handle();
        // As in CQL, a name with no quotes is folded.
        let name = keyspace.to_ascii_lowercase();
        let encryption = settings.cassandra.ca.as_deref().map(|ca| tls::client(Trust::File(ca))).transpose()?;
        let mut builder = SessionBuilder::new()
            .known_nodes(hosts)
            .default_execution_profile_handle(profile.clone())
            .keyspaces_to_fetch([&name])
            .fetch_full_schema_metadata(false)
            .keepalive_interval(KEEPALIVE)
            .keepalive_timeout(REQUEST_WAIT)
            .tls_context(encryption);
        if let Some((user, password)) = &settings.cassandra.login {
            builder = builder.user(user, &password.0);
        }
        let session = builder.build().await.map_err(|error| {
            Error::new(sqlstate::CONNECTION_FAILURE, format!("could not connect to Cassandra at {}", hosts.join(", ")))
                .with_detail(error.to_string())
        })?;
        wanted.check_servers(&session)?;
        if writes && !settings.accept_unsynced_log {
            schema::require_synced_writes(&session).await?;
        }
        let quorum = schema::install(&session, &name, writes.then_some(&settings.cassandra)).await?;
        if writes && quorum != wanted {
            return Err(wanted.refusal(&quorum, &name));
        }
        // A reader that counted in another way could miss the last rows.
        profile.map_to_another_profile(quorum.profile());
        let keyspace = quote::identifier(&name);
        if writes {
            schema::check_keyspace(&session, &name, settings.accept_unsynced_log).await?;
        }
        let (redo, registers) =
            tokio::try_join!(Redo::prepare(&session, &keyspace), Registers::prepare(&session, &keyspace, &quorum))?;
        Ok(Self { session, redo, registers })
    }
}

#[async_trait]
impl LogStore for Cassandra {
    async fn append(&self, segment: SegmentId, counter: u64, row: Bytes) -> Result<()> {
        self.redo.append(&self.session, segment, counter, row).await
    }

    async fn read(&self, segment: SegmentId, from: u64, max_rows: usize) -> Result<Vec<(u64, Bytes)>> {
        self.redo.read(&self.session, segment, from, max_rows).await
    }

    async fn last_counter(&self, segment: SegmentId) -> Result<Option<u64>> {
        self.redo.last_counter(&self.session, segment).await
    }

    async fn bytes(&self, segment: SegmentId, counters: Range<u64>) -> Result<u64> {
        self.redo.bytes(&self.session, segment, counters).await
    }

    async fn drop_rows(&self, segment: SegmentId, before: u64) -> Result<()> {
        self.redo.drop_rows(&self.session, segment, before).await
    }

    async fn get(&self, kind: &str, key: &str) -> Result<Option<Versioned>> {
        check_register(kind, key, &[])?;
        self.registers.get(&self.session, kind, key).await
    }

    async fn list(&self, kind: &str) -> Result<Vec<(String, Versioned)>> {
        self.list_from(kind, "").await
    }

    async fn list_from(&self, kind: &str, first: &str) -> Result<Vec<(String, Versioned)>> {
        check_register(kind, first, &[])?;
        self.registers.list(&self.session, kind, first).await
    }

    async fn remove(&self, kind: &str, key: &str) -> Result<()> {
        check_register(kind, key, &[])?;
        self.registers.remove(&self.session, kind, key).await
    }

    async fn compare_and_set(&self, kind: &str, key: &str, expected: Option<u64>, value: Bytes) -> Result<bool> {
        check_register(kind, key, &value)?;
        self.registers.compare_and_set(&self.session, kind, key, expected, value).await
    }
}

/// Prepares a statement that may be repeated.
async fn prepare(session: &Session, text: String) -> Result<PreparedStatement> {
    let mut statement = retry(|| session.prepare(text.as_str())).await?;
    statement.set_is_idempotent(true);
    Ok(statement)
}

async fn run(session: &Session, statement: &PreparedStatement, values: impl SerializeRow) -> Result<QueryResult> {
    retry(|| session.execute_unpaged(statement, &values)).await
}

async fn retry<T, E: Display, F: Future<Output = Result<T, E>>>(attempt: impl Fn() -> F) -> Result<T> {
    for tried in 0..TRIES - 1 {
        match attempt().await.map_err(failed) {
            Ok(answer) => return Ok(answer),
            Err(error) => tracing::debug!(%error, "trying Cassandra again"),
        }
        pause(tried).await;
    }
    attempt().await.map_err(failed)
}

/// Grows with each try, and is random so that rivals for a register fall out of step.
async fn pause(tried: u32) {
    tokio::time::sleep((FIRST_PAUSE * (1 << tried)).mul_f64(rand::random_range(0.5..1.5))).await;
}

fn rows<R: for<'a> DeserializeRow<'a, 'a>>(answer: QueryResult) -> Result<Vec<R>> {
    let answer = answer.into_rows_result().map_err(malformed)?;
    answer.rows().map_err(malformed)?.map(|row| row.map_err(malformed)).collect()
}

fn failed(error: impl Display) -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "a request to the log in Cassandra failed").with_detail(error.to_string())
}

fn malformed(error: impl Display) -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, "the log in Cassandra is malformed").with_detail(error.to_string())
}
