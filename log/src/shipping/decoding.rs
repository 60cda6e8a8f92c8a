//! Opens the connection on which a server decodes its WAL, and opens another to get past a row that it cannot print.
//!
//! A message holds 1 GB. A trigger refuses a row that is too large for that, but the row is in the WAL by then, and a
//! large transaction is streamed before the server knows its fate. With streaming off it decodes only what committed.

use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Backend, Endpoint, control};

use super::SLOT;
use super::staging::PROTOCOL_VERSION;
use crate::digest::Lsn;

/// The server sends a large transaction in bursts of this size, and other commits wait for each.
const SMALL_BURSTS: &str = "SELECT set_config('logical_decoding_work_mem', '256kB', false) \
    WHERE pg_size_bytes(current_setting('logical_decoding_work_mem')) > 262144";
const SLOT_POLL: Duration = Duration::from_millis(5);
const SLOT_POLLS: u32 = 2000;

pub struct Decoding {
    /// When the server started. Another run of it is the supervisor's to examine.
    started: Option<String>,
    /// While streaming is off: where the WAL ended when it was turned off.
    unstreamed_until: Option<Lsn>,
    has_failed: bool,
}

impl Decoding {
    pub async fn start(endpoint: &Endpoint) -> Result<(Self, Backend)> {
        let (mut backend, started) = connect(endpoint).await?;
        let decoding = Self { started, unstreamed_until: None, has_failed: false };
        decoding.request(&mut backend, Lsn::default());
        Ok((decoding, backend))
    }

    /// Whether the server's error says that a row is too large to print.
    pub fn is_too_large(error: &Error) -> bool {
        error.code() == sqlstate::PROGRAM_LIMIT_EXCEEDED || error.message().starts_with("invalid memory alloc request")
    }

    /// Notes such an error, and says whether starting again may get past it. If not, that row has committed.
    pub fn may_pass(&mut self) -> bool {
        self.has_failed = true;
        self.unstreamed_until.is_none()
    }

    pub fn must_restart(&self, confirmed: Lsn) -> bool {
        self.has_failed || self.unstreamed_until.is_some_and(|until| confirmed >= until)
    }

    /// Replaces `backend`. All that it has sent must be in the log, which has the WAL up to `confirmed`.
    pub async fn restart(&mut self, endpoint: &Endpoint, backend: &mut Backend, confirmed: Lsn) -> Result<()> {
        let started;
        (*backend, started) = connect(endpoint).await?;
        if started != self.started {
            return Err(Error::new(sqlstate::CONNECTION_FAILURE, "the server has restarted"));
        }
        let is_held = format!("SELECT 1 FROM pg_replication_slots WHERE slot_name = '{SLOT}' AND active");
        for _ in 0..SLOT_POLLS {
            if backend.batch(&is_held).await?.rows.is_empty() {
                break;
            }
            tokio::time::sleep(SLOT_POLL).await;
        }
        let end = backend.batch("SELECT pg_current_wal_flush_lsn() - '0/0'").await?;
        let end = end.value().and_then(|end| end.parse().ok()).ok_or_else(|| Error::protocol("no end of the WAL"))?;
        self.unstreamed_until = std::mem::take(&mut self.has_failed).then_some(Lsn(end));
        self.request(backend, confirmed);
        Ok(())
    }

    /// The server starts at its slot's position if that is later.
    fn request(&self, backend: &mut Backend, Lsn(from): Lsn) {
        let (high, low, streams) = (from >> 32, from as u32, self.unstreamed_until.is_none());
        backend.queue_query(&format!(
            "START_REPLICATION SLOT {SLOT} LOGICAL {high:X}/{low:X} \
             (proto_version '{PROTOCOL_VERSION}', publication_names '{SLOT}', streaming '{streams}', two_phase 'on')"
        ));
    }
}

async fn connect(endpoint: &Endpoint) -> Result<(Backend, Option<String>)> {
    let parameters = [
        ("replication", "database"),
        ("application_name", SLOT),
        ("client_encoding", "UTF8"),
        ("synchronous_commit", "on"),
        // Never, in effect. With 0 the server would look for a reply after each row that it sends.
        ("wal_sender_timeout", "20d"),
        ("options", control::OPTIONS),
    ];
    let mut backend = Backend::connect(endpoint, endpoint.user(), &parameters).await?;
    if let Some(sql) = control::later_options(backend.parameters.get("server_version").map(String::as_str)) {
        backend.batch(sql).await?;
    }
    backend.batch(SMALL_BURSTS).await?;
    let started = backend.batch("SELECT pg_postmaster_start_time()").await?.value().map(str::to_owned);
    Ok((backend, started))
}
