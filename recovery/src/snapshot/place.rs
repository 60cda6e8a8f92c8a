//! Works out, from the digests up to a marker, where in its chain a snapshot stands. No I/O.
//!
//! A commit is logged in the order of the WAL, but becomes visible only when its backend next runs, and one that does
//! not wait for the log overtakes those that do. So a snapshot sees a prefix of the chain and a few commits after it.
//! Those were made while the ones that they overtook still had their locks, so either order gives the same rows.

use std::collections::{HashMap, HashSet};

use kintsugi_conf::Result;
use kintsugi_log::digest::{Change, Changes, Digest, Ending, Xid};
use kintsugi_log::history::{Cut, Position, ServerId};

use super::spoilt;

const MOST_AHEAD: usize = 512;

/// Which transactions a snapshot sees.
pub struct Visibility {
    /// The system identifier and the database.
    pub server: (i64, u32),
    /// It sees none from this one on.
    pub xmax: Xid,
    pub running: HashSet<Xid>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Place {
    /// At the first commit that the snapshot does not see.
    pub applied: Cut,
    /// The later commits that it sees.
    pub ahead: Vec<Cut>,
    /// Those from `applied` on that it does not.
    pub behind: Vec<Cut>,
    pub resume: Position,
    /// After the marker's row.
    pub position: Position,
}

#[derive(Clone, Copy)]
struct Open {
    /// `None` if that was before the survey began.
    began: Option<Position>,
    runs_sql: bool,
}

pub struct Survey {
    pub from: Position,
    /// What is logged before this had begun before the snapshot.
    recent: Position,
    visibility: Visibility,
    marker: Xid,
    unfinished: HashMap<Xid, Open>,
    prepared: HashMap<String, Open>,
    place: Option<Place>,
}

impl Survey {
    pub fn new(visibility: Visibility, marker: Xid, from: Position, recent: Position) -> Self {
        Self { from, recent, visibility, marker, unfinished: HashMap::new(), prepared: HashMap::new(), place: None }
    }

    /// Takes the next redo row, and gives the answer if that has the marker. Fails with `40001` if another snapshot
    /// would do better.
    pub fn take<R>(
        &mut self,
        row: Position,
        begins_stream: bool,
        server: Option<ServerId>,
        digests: impl Iterator<Item = Result<Digest<Changes<R>>>>,
    ) -> Result<Option<Place>> {
        if begins_stream {
            self.unfinished.clear();
        }
        let is_ours = server.is_some_and(|server| (server.system, server.database) == self.visibility.server);
        if !is_ours && row >= self.recent && (self.place.is_some() || row.segment > self.recent.segment) {
            return Err(spoilt("the shard has got another server"));
        }
        let mut has_marker = false;
        for (index, digest) in digests.enumerate() {
            let (digest, at) = (digest?, Cut { row, index });
            let is_commit = matches!(digest.ending, Ending::Commit | Ending::CommitPrepared(_));
            let is_seen = !is_ours || self.sees(digest.xid, row);
            has_marker |= is_ours && is_commit && row >= self.recent && digest.xid == self.marker;
            if is_commit && !is_seen && self.place.is_none() {
                let open = self.unfinished.values().chain(self.prepared.values());
                let resume = open.filter_map(|open| open.began).fold(row, Position::min);
                self.place = Some(Place { applied: at, ahead: vec![], behind: vec![], resume, position: row });
            }
            let open = self.follow(digest, row);
            let Some(place) = &mut self.place else { continue };
            if open.is_some_and(|open| open.began.is_none()) {
                return Err(spoilt("a transaction began too long ago"));
            } else if is_commit && !is_seen {
                place.behind.push(at);
            } else if is_commit {
                // A rename needs no lock on the tables whose names it changes.
                if open.is_some_and(|open| open.runs_sql) || place.ahead.len() >= MOST_AHEAD {
                    return Err(spoilt("it sees commits too far out of order"));
                }
                place.ahead.push(at);
            }
        }
        let position = Position { counter: row.counter + 1, ..row };
        Ok(self.place.take_if(|_| has_marker).map(|place| Place { position, ..place }))
    }

    fn sees(&self, xid: Xid, row: Position) -> bool {
        let Visibility { xmax, running, .. } = &self.visibility;
        // Numbers wrap around, so only those of about the same time compare.
        let is_later = xid.0.wrapping_sub(xmax.0) < if row < self.recent { 1 << 24 } else { 1 << 31 };
        !is_later && !running.contains(&xid)
    }

    /// Keeps track of what is open, and returns the transaction that the digest goes on with or commits.
    fn follow<R>(&mut self, digest: Digest<Changes<R>>, row: Position) -> Option<Open> {
        let Digest { xid, part, changes, ending, .. } = digest;
        match &ending {
            Ending::CommitPrepared(gid) => return self.prepared.remove(gid),
            Ending::RollbackPrepared(gid) => return self.prepared.remove(gid).and(None),
            Ending::Abort => return self.unfinished.remove(&xid).and(None),
            _ => {}
        }
        let first = Open { began: (part == 0).then_some(row), runs_sql: false };
        let mut open = self.unfinished.remove(&xid).filter(|_| part > 0).unwrap_or(first);
        open.runs_sql |= changes.iter().any(|(_, change)| matches!(change, Change::Run(_)));
        match ending {
            Ending::More => self.unfinished.insert(xid, open),
            Ending::Prepare(gid) => self.prepared.insert(gid, open),
            _ => None,
        };
        Some(open)
    }
}

#[cfg(test)]
mod tests {
    use kintsugi_log::history::Slot;

    use super::*;

    const SERVER: ServerId = ServerId { system: 1, database: 5, slot: Slot::Main };

    fn row(counter: u64) -> Position {
        Position { segment: 0, counter }
    }

    fn cut(counter: u64) -> Cut {
        Cut { row: row(counter), index: 0 }
    }

    fn digest(xid: u32, part: u32, ending: Ending) -> Digest {
        Digest { part, ..Digest::without_changes(Xid(xid), ending, None) }
    }

    /// Each digest is a row. The snapshot sees what is below 20 and not running, and the marker is 21.
    fn survey(running: &[u32], digests: Vec<Digest>) -> Result<Place> {
        let running = running.iter().map(|xid| Xid(*xid)).collect();
        let mut survey = Survey::new(Visibility { server: (1, 5), xmax: Xid(20), running }, Xid(21), row(0), row(0));
        let digests = (0..).zip(digests.into_iter().chain([digest(21, 0, Ending::Commit)]));
        let places = digests.map(|(at, digest)| survey.take(row(at), false, Some(SERVER), [Ok(digest)].into_iter()));
        places.filter_map(Result::transpose).next().unwrap()
    }

    #[test]
    fn replay_resumes_at_the_oldest_open_part_and_skips_what_overtook() {
        let digests = vec![
            digest(10, 0, Ending::More),
            digest(11, 0, Ending::Prepare("a".into())),
            digest(12, 0, Ending::More),
            digest(10, 1, Ending::Commit),
            digest(13, 0, Ending::Commit),
            digest(11, 0, Ending::CommitPrepared("a".into())),
            digest(20, 0, Ending::Commit),
        ];
        let (ahead, behind) = (vec![cut(5)], vec![cut(4), cut(6), cut(7)]);
        let expected = Place { applied: cut(4), ahead, behind, resume: row(1), position: row(8) };
        assert_eq!(survey(&[12, 13], digests), Ok(expected));
    }

    #[test]
    fn what_replay_could_not_follow_calls_for_another_snapshot() {
        let rename = Digest { changes: vec![(Xid(11), Change::Run("rename".into()))], ..digest(11, 0, Ending::Commit) };
        for later in [rename, digest(11, 3, Ending::More)] {
            assert_eq!(survey(&[10], vec![digest(10, 0, Ending::Commit), later]).unwrap_err().code(), "40001");
        }
    }
}
