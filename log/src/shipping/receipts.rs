//! Positive proof that a commit is in the log. No I/O.
//!
//! A server's answer to COMMIT is no such proof: a cancel ends its wait for the log, and any code in the transaction can
//! turn that wait off. So the session learns its transaction's id along with the commit, and looks for it among the ids
//! that the shipper has appended. The shipper notes those before it lets the server answer, so a commit that did wait is
//! always found, unless the shipper has changed or the commit had nothing for the log. Then a barrier is the proof.

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Position;
use crate::digest::{Lsn, Mark, Xid};

/// A receipt is asked for within moments. One that has been forgotten costs a barrier.
const RECEIPTS_MAX: usize = 1 << 14;

/// One unbroken run of a shard's server under one leader, named by the lease under which shipping from it began.
/// Ids of transactions mean nothing outside it: a crash or a rebuild gives them out again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run(pub u64);

/// A commit or a prepare that a server has answered.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Written {
    /// That of the shard before the transaction's end was sent.
    pub run: Run,
    /// Its id, and a position in the WAL before its end, which tells it from an earlier use of the same 32 bits. `None`
    /// for whatever has committed so far.
    pub transaction: Option<(Xid, Lsn)>,
}

/// Only a receipt or a barrier gives one, on this node or on the one that sent it.
#[must_use]
#[derive(Debug, Serialize, Deserialize)]
pub struct Logged(());

impl Logged {
    /// `_past` is what a barrier gave that began after the server had answered, in the same run.
    pub fn by_barrier(_past: Position) -> Self {
        Self(())
    }
}

/// The latest transactions that one shipper has appended, and has then found its lease to hold.
pub struct Receipts {
    run: Run,
    latest: Mutex<Latest>,
}

#[derive(Default)]
struct Latest {
    ends: HashMap<Xid, Lsn>,
    order: VecDeque<Xid>,
}

impl Receipts {
    pub fn new(run: Run) -> Self {
        Self { run, latest: Mutex::default() }
    }

    /// Must come before the server is told that these are logged.
    pub fn note(&self, marks: &[Mark]) {
        let Latest { ends, order } = &mut *self.latest.lock();
        for mark in marks {
            if ends.insert(mark.xid, mark.end).is_none() {
                order.push_back(mark.xid);
            }
        }
        for oldest in order.drain(..order.len().saturating_sub(RECEIPTS_MAX)) {
            ends.remove(&oldest);
        }
    }

    pub fn find(&self, written: Written) -> Option<Logged> {
        let (xid, before) = written.transaction.filter(|_| written.run == self.run)?;
        self.latest.lock().ends.get(&xid).is_some_and(|end| *end > before).then_some(Logged(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receipt_is_for_one_transaction_of_one_run_and_only_the_latest_are_kept() {
        let receipts = Receipts::new(Run(3));
        let mark = |xid: u32| Mark { end: Lsn(1000 + u64::from(xid)), xid: Xid(xid), time_micros: 0 };
        let has = |run, xid, before| {
            receipts.find(Written { run: Run(run), transaction: Some((Xid(xid), Lsn(before))) }).is_some()
        };
        receipts.note(&[mark(7)]);
        assert_eq!([has(3, 7, 900), has(3, 8, 900), has(4, 7, 900), has(3, 7, 1007)], [true, false, false, false]);
        assert!(receipts.find(Written { run: Run(3), transaction: None }).is_none());
        receipts.note(&Vec::from_iter((8..).map(mark).take(RECEIPTS_MAX)));
        assert_eq!([has(3, 7, 900), has(3, 8, 900)], [false, true]);
    }
}
