//! A log in memory whose every call waits for the scheduler, which also decides its fate.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::store::{LogStore, SegmentId, Versioned};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

#[derive(Default)]
pub struct Data {
    rows: BTreeMap<(SegmentId, u64), Bytes>,
    registers: BTreeMap<(String, String), Versioned>,
    /// Writes that their callers have given up on, and that may still land, even twice.
    pub in_flight: Vec<Write>,
}

#[derive(Clone)]
pub enum Write {
    Row(SegmentId, u64, Bytes),
    Register((String, String), Option<u64>, Bytes),
}

impl Data {
    pub fn apply(&mut self, write: Write) -> bool {
        match write {
            Write::Row(segment, counter, row) => drop(self.rows.insert((segment, counter), row)),
            Write::Register(name, expected, value) => {
                if self.registers.get(&name).map(|found| found.version) != expected {
                    return false;
                }
                self.registers.insert(name, Versioned { version: expected.unwrap_or(0) + 1, value });
            }
        }
        true
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Answered,
    RequestLost,
    AnswerLost,
    /// The caller gets an error now, and a write lands later or never.
    Late,
    /// The same, but the caller has crashed.
    Crash,
}

/// One node's way to the log.
pub struct Store {
    pub data: Arc<Mutex<Data>>,
    /// `None` for a caller that the scheduler leaves alone.
    /// A node asks for one turn at a time, and sends `None` when it has ended.
    pub turns: Option<tokio::sync::Mutex<mpsc::Sender<Option<oneshot::Sender<Fate>>>>>,
    /// If set, the node never learns that its lease has gone, as if it did not check.
    pub own_leases: Option<Mutex<HashMap<String, Versioned>>>,
}

impl Store {
    async fn call<T>(&self, write: Option<Write>, answer: impl FnOnce(&Data, bool) -> T) -> Result<T> {
        let mut fate = Fate::Answered;
        if let Some(turns) = &self.turns {
            let (turns, (turn, granted)) = (turns.lock().await, oneshot::channel());
            turns.send(Some(turn)).await.expect("a scheduler");
            fate = granted.await.expect("a turn");
        }
        let answer = {
            let mut data = self.data.lock();
            let is_applied = match fate {
                Fate::Answered | Fate::AnswerLost => write.is_some_and(|write| data.apply(write)),
                Fate::Late | Fate::Crash => {
                    data.in_flight.extend(write);
                    false
                }
                Fate::RequestLost => false,
            };
            answer(&data, is_applied)
        };
        match fate {
            Fate::Answered => Ok(answer),
            // An error that nothing repeats, and so the end of the node.
            Fate::Crash => Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, "crashed")),
            _ => Err(Error::new(sqlstate::CONNECTION_FAILURE, "timed out")),
        }
    }
}

#[async_trait]
impl LogStore for Store {
    async fn append(&self, segment: SegmentId, counter: u64, row: Bytes) -> Result<()> {
        self.call(Some(Write::Row(segment, counter, row)), |_, _| ()).await
    }

    async fn read(&self, segment: SegmentId, from: u64, max_rows: usize) -> Result<Vec<(u64, Bytes)>> {
        self.call(None, |data, _| {
            let rows = data.rows.range((segment, from)..=(segment, u64::MAX)).take(max_rows);
            rows.map(|((_, counter), row)| (*counter, row.clone())).collect()
        })
        .await
    }

    async fn last_counter(&self, segment: SegmentId) -> Result<Option<u64>> {
        self.call(None, |data, _| data.rows.range((segment, 0)..=(segment, u64::MAX)).last().map(|(key, _)| key.1))
            .await
    }

    async fn drop_rows(&self, segment: SegmentId, before: u64) -> Result<()> {
        self.call(None, |_, _| ()).await?;
        self.data.lock().rows.retain(|key, _| key.0 != segment || key.1 >= before);
        Ok(())
    }

    async fn remove(&self, kind: &str, key: &str) -> Result<()> {
        self.call(None, |_, _| ()).await?;
        self.data.lock().registers.remove(&(kind.into(), key.into()));
        Ok(())
    }

    async fn get(&self, kind: &str, key: &str) -> Result<Option<Versioned>> {
        let found = self.call(None, |data, _| data.registers.get(&(kind.into(), key.into())).cloned()).await?;
        let own = self.own_leases.as_ref().filter(|_| kind == "lease").and_then(|own| own.lock().get(key).cloned());
        Ok(own.or(found))
    }

    async fn list(&self, kind: &str) -> Result<Vec<(String, Versioned)>> {
        self.call(None, |data, _| {
            let of_kind = data.registers.iter().filter(|(name, _)| name.0 == kind);
            of_kind.map(|(name, found)| (name.1.clone(), found.clone())).collect()
        })
        .await
    }

    async fn compare_and_set(&self, kind: &str, key: &str, expected: Option<u64>, value: Bytes) -> Result<bool> {
        let write = Write::Register((kind.into(), key.into()), expected, value.clone());
        let is_applied = self.call(Some(write), |_, is_applied| is_applied).await?;
        if let Some(own) = self.own_leases.as_ref().filter(|_| is_applied && kind == "lease") {
            own.lock().insert(key.to_owned(), Versioned { version: expected.unwrap_or(0) + 1, value });
        }
        Ok(is_applied)
    }
}
