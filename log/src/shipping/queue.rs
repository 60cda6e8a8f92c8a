//! Decides what goes in the next redo row, and how far the server may be told that its WAL is logged. No I/O.
//!
//! A slot sends again whatever it does not remember as confirmed, so the log's tail decides what is new. That also
//! proves the server: one that passes the tail without sending that very record is not the one that wrote the log.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::digest::{Digest, Ending, Freeze, Lsn, Mark};

const ROW_BYTES: usize = 1 << 20;
/// Past this the shipper stops reading, and the server keeps the rest in its WAL.
const QUEUE_BYTES: usize = 4 << 20;

/// The server's WAL lacks something that the log has.
#[derive(Debug, PartialEq, Eq)]
pub struct Diverged;

/// What to append, and what may be confirmed afterwards.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Group {
    pub digests: Vec<Bytes>,
    /// Of the commits and prepares among them.
    pub ended: Vec<Mark>,
    pub tail: Option<Mark>,
    pub confirms: Lsn,
}

pub struct Queue {
    /// The log's tail, until the server has sent it again.
    awaited: Option<Mark>,
    /// Each with whether it commits or prepares its transaction.
    digests: VecDeque<(Bytes, Option<Mark>, bool)>,
    bytes: usize,
    /// Everything before this is queued, or has been.
    received: Lsn,
}

impl Queue {
    /// `confirmed` is where the slot starts.
    pub fn new(tail: Option<Mark>, confirmed: Lsn) -> Self {
        let awaited = tail.filter(|tail| tail.end > confirmed);
        Self { awaited, digests: VecDeque::new(), bytes: 0, received: Lsn::default() }
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= QUEUE_BYTES
    }

    /// The WAL up to `position` holds nothing more for the log.
    pub fn reach(&mut self, position: Lsn) -> Result<(), Diverged> {
        match self.awaited {
            Some(tail) if position >= tail.end => return Err(Diverged),
            Some(_) => {}
            None => self.received = self.received.max(position),
        }
        Ok(())
    }

    pub fn push(&mut self, digest: Digest<impl Freeze>) -> Result<(), Diverged> {
        let Some((mark, tail)) = digest.mark.zip(self.awaited) else {
            self.enqueue(&digest);
            return Ok(());
        };
        if mark == tail {
            self.awaited = None;
        }
        if digest.part > 0 {
            self.enqueue(&Digest::without_changes(digest.xid, Ending::Abort, None));
        }
        self.reach(mark.end)
    }

    fn enqueue(&mut self, digest: &Digest<impl Freeze>) {
        let frozen = digest.freeze();
        self.bytes += frozen.len();
        self.digests.push_back((frozen, digest.mark, matches!(digest.ending, Ending::Commit | Ending::Prepare(_))));
        self.received = digest.mark.map_or(self.received, |mark| mark.end.max(self.received));
    }

    /// Call it only when every earlier group is logged. A group may have no digests and still confirm more.
    pub fn next_group(&mut self) -> Group {
        let (mut group, mut bytes) = (Group::default(), 0);
        while bytes < ROW_BYTES
            && let Some((frozen, mark, is_end)) = self.digests.pop_front()
        {
            bytes += frozen.len();
            group.digests.push(frozen);
            group.ended.extend(mark.filter(|_| is_end));
            group.tail = mark.or(group.tail);
        }
        self.bytes -= bytes;
        let last = group.tail.map(|tail| tail.end).unwrap_or_default();
        group.confirms = if self.digests.is_empty() { self.received } else { last };
        group
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest::{Change, Xid};

    fn mark(end: u64) -> Mark {
        Mark { end: Lsn(end), xid: Xid(end as u32), time_micros: 0 }
    }

    fn commit(end: u64) -> Digest {
        Digest::without_changes(mark(end).xid, Ending::Commit, Some(mark(end)))
    }

    #[test]
    fn what_the_slot_sends_again_is_logged_once() {
        let mut queue = Queue::new(Some(mark(20)), Lsn(5));
        queue.push(commit(10)).unwrap();
        queue.reach(Lsn(15)).unwrap();
        assert_eq!(queue.next_group(), Group::default(), "nothing is confirmed to a server that is not proved");
        queue.push(Digest { part: 2, ..commit(20) }).unwrap();
        queue.push(commit(30)).unwrap();
        let digests = vec![Digest::without_changes(Xid(20), Ending::Abort, None).freeze(), commit(30).freeze()];
        assert_eq!(
            queue.next_group(),
            Group { digests, ended: vec![mark(30)], tail: Some(mark(30)), confirms: Lsn(30) }
        );
    }

    #[test]
    fn a_server_that_passes_the_tail_without_it_has_diverged() {
        let other = Digest { mark: Some(Mark { time_micros: 1, ..mark(20) }), ..commit(20) };
        for digest in [commit(21), other] {
            assert_eq!(Queue::new(Some(mark(20)), Lsn(5)).push(digest), Err(Diverged));
        }
        assert_eq!(Queue::new(Some(mark(20)), Lsn(5)).reach(Lsn(20)), Err(Diverged));
        assert_eq!(Queue::new(Some(mark(20)), Lsn(20)).push(commit(21)), Ok(()));
    }

    #[test]
    fn a_keepalive_is_not_confirmed_past_what_is_still_queued() {
        let mut queue = Queue::new(None, Lsn(0));
        let large = Digest { changes: vec![(Xid(1), Change::Run("x".repeat(ROW_BYTES)))], ..commit(10) };
        queue.push(large).unwrap();
        queue.push(commit(20)).unwrap();
        queue.reach(Lsn(30)).unwrap();
        assert_eq!(queue.next_group().confirms, Lsn(10));
        assert_eq!(queue.next_group().confirms, Lsn(30));
    }
}
