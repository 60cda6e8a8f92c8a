//! Registers in Cassandra's tables.
//!
//! A kind is spread over a few partitions, so that one query lists it while writers of different keys seldom meet
//! in Paxos. A register remembers who wrote its last versions: that is how a writer whose answer was lost learns
//! whether it won, even when a rival wrote the same value or others have written since.

use std::collections::HashMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use kintsugi_conf::{Error, Result, sqlstate};
use scylla::client::session::Session;
use scylla::response::PagingState;
use scylla::statement::prepared::PreparedStatement;
use scylla::value::{CqlValue, Row};
use uuid::Uuid;

use super::{Quorum, TRIES, failed, pause, prepare, retry, rows, run};
use crate::store::Versioned;

/// Part of the stored format, as is the hash.
const STRIPES: u32 = 16;
const REMEMBERED_WRITERS: u64 = 32;
const PAGE_ROWS: i32 = 100;

pub(super) struct Registers {
    get: PreparedStatement,
    list: PreparedStatement,
    swap: PreparedStatement,
    settle: PreparedStatement,
    remove: PreparedStatement,
}

impl Registers {
    pub(super) async fn prepare(session: &Session, keyspace: &str, quorum: &Quorum) -> Result<Self> {
        let cql = |text: &str| prepare(session, text.replace('@', keyspace));
        let one = "WHERE kind = ? AND stripe = ? AND key = ?";
        let swap = format!("UPDATE @.registers SET version = ?, value = ?, writers[?] = ? {one} IF version = ?");
        let mut registers = Self {
            get: cql(&format!("SELECT version, value FROM @.registers {one}")).await?,
            list: cql("SELECT key, version, value FROM @.registers WHERE kind = ? AND stripe IN ? AND key >= ?")
                .await?,
            swap: cql(&swap).await?,
            settle: cql(&format!("SELECT version, writers FROM @.registers {one}")).await?,
            remove: cql(&format!("DELETE FROM @.registers {one} IF EXISTS")).await?,
        };
        registers.list.set_page_size(PAGE_ROWS);
        // A repeat by the driver would report our own write as a rival's.
        registers.swap.set_is_idempotent(false);
        registers.settle.set_consistency(quorum.serial());
        Ok(registers)
    }

    pub(super) async fn get(&self, session: &Session, kind: &str, key: &str) -> Result<Option<Versioned>> {
        let found = rows(run(session, &self.get, (kind, stripe_of(key), key)).await?)?.pop();
        Ok(found.map(|(version, value)| versioned(version, value)))
    }

    pub(super) async fn remove(&self, session: &Session, kind: &str, key: &str) -> Result<()> {
        run(session, &self.remove, (kind, stripe_of(key), key)).await.map(drop)
    }

    pub(super) async fn list(&self, session: &Session, kind: &str, first: &str) -> Result<Vec<(String, Versioned)>> {
        let values = (kind, Vec::from_iter(0..STRIPES as i32), first);
        let (mut found, mut place) = (Vec::<(String, Versioned)>::new(), PagingState::start());
        loop {
            let (page, next) = retry(|| session.execute_single_page(&self.list, &values, place.clone())).await?;
            found.extend(rows(page)?.into_iter().map(|(key, version, value)| (key, versioned(version, value))));
            match next.into_paging_control_flow() {
                ControlFlow::Continue(next) => place = next,
                ControlFlow::Break(()) => break,
            }
        }
        found.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(found)
    }

    pub(super) async fn compare_and_set(
        &self,
        session: &Session,
        kind: &str,
        key: &str,
        expected: Option<u64>,
        value: Bytes,
    ) -> Result<bool> {
        let (writer, version) = (Uuid::new_v4(), expected.unwrap_or(0).saturating_add(1));
        let slot = (version % REMEMBERED_WRITERS) as i32;
        let (stripe, condition) = (stripe_of(key), expected.map(u64::cast_signed));
        let values = (version.cast_signed(), value, slot, writer, kind, stripe, key, condition);
        let mut doubt = None;
        for tried in 0..TRIES {
            let was_refused = match session.execute_unpaged(&self.swap, &values).await.map_err(failed) {
                Ok(answer) => {
                    let applied = rows::<Row>(answer)?.pop().and_then(|row| row.columns.into_iter().next()).flatten();
                    let is_applied = applied == Some(CqlValue::Boolean(true));
                    if is_applied || doubt.is_none() {
                        return Ok(is_applied);
                    }
                    true
                }
                Err(error) => {
                    doubt = Some(error);
                    pause(tried).await;
                    false
                }
            };
            // A serial read finishes any write that Paxos has accepted. One still on its way may yet arrive, so a
            // register that has not moved settles nothing: only taking the version, or losing it, does.
            let found = run(session, &self.settle, (kind, stripe, key)).await?;
            let (current, writers) = rows::<(i64, HashMap<i32, Uuid>)>(found)?.pop().unwrap_or_default();
            match current.cast_unsigned().checked_sub(version) {
                Some(..REMEMBERED_WRITERS) => return Ok(writers.get(&slot) == Some(&writer)),
                Some(_) => break,
                None if was_refused => return Ok(false),
                None => {}
            }
        }
        let message = format!("could not learn whether {kind} {key} was written to the log");
        let cause = doubt.as_ref().and_then(|error| error.field(b'D')).unwrap_or_default();
        Err(Error::new(sqlstate::CONNECTION_FAILURE, message).with_detail(cause))
    }
}

fn stripe_of(key: &str) -> i32 {
    (crc32c::crc32c(key.as_bytes()) % STRIPES) as i32
}

fn versioned(version: i64, value: Bytes) -> Versioned {
    Versioned { version: version.cast_unsigned(), value }
}
