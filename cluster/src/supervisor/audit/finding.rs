//! What the log, the node's directory and the servers say of one shard, and what follows from that. No I/O.

use kintsugi_log::clock;
use kintsugi_log::digest::{Lsn, Mark};
use kintsugi_log::history::{Position, Reach, ServerId, Watermark};
use kintsugi_recovery::server::watermark::Reading;
use kintsugi_shards::Topology;

/// A server that has answered, and has something of the shard.
#[derive(Clone)]
pub struct Sighting {
    pub id: ServerId,
    pub reading: Reading,
    /// Where its WAL ends.
    pub written: Lsn,
}

#[derive(Clone, Default)]
pub struct Finding {
    pub logged: Reach,
    /// By the nodes of this directory.
    pub shipped: Option<Reach>,
    pub servers: Vec<Sighting>,
}

impl Finding {
    /// The furthest that the chain is known to have reached, if the log ends before that.
    pub fn beyond_log(&self) -> Option<Watermark> {
        let on_servers = self.servers.iter().map(|server| server.reading.watermark);
        on_servers.chain(self.shipped.map(|reach| reach.watermark)).max().filter(|it| *it > self.logged.watermark)
    }

    /// The server that has every commit that is known of, and the last of those if that is known.
    pub fn intact(&self) -> Option<(ServerId, Option<Mark>)> {
        let server = self.last_primary()?;
        let own = server.reading.watermark;
        let mut records = Vec::from_iter([Some(self.logged), self.shipped].into_iter().flatten());
        records.sort_by_key(|reach| reach.watermark);
        // Its own watermark is a moment behind, so a later one counts against it only if it lacks that commit.
        let is_its = |reach: &&Reach| reach.server == Some(server.id);
        let has = |reach: &Reach| is_its(&reach) && reach.tail.is_none_or(|tail| tail.end <= server.written);
        let has_all = records.iter().all(|reach| reach.watermark < own || has(reach));
        // A standby that is in a later segment may have followed a later primary.
        let segment = |watermark: Watermark| (watermark.timeline, watermark.position.segment);
        let last = records.iter().map(|reach| reach.watermark).fold(own, Watermark::max);
        let is_last = self.servers.iter().all(|other| segment(other.reading.watermark) <= segment(last));
        (has_all && is_last).then(|| (server.id, records.iter().rfind(is_its).and_then(|reach| reach.tail)))
    }

    /// The last that its primary heard of, unless the log has left that timeline since.
    pub fn topology(&self) -> Option<&Topology> {
        let Reading { watermark, topology, .. } = &self.last_primary()?.reading;
        topology.as_ref().filter(|_| watermark.timeline >= self.logged.watermark.timeline)
    }

    fn last_primary(&self) -> Option<&Sighting> {
        self.servers.iter().filter(|server| server.reading.is_primary).max_by_key(|server| server.reading.watermark)
    }

    /// A sentence for the operator.
    pub fn describe(&self, name: &str) -> String {
        let place = |Position { segment, counter }| format!("redo row {counter} of segment {segment}");
        let time = |reach: Reach| {
            let millis = reach.tail.map(|tail| clock::unix_micros(tail.time_micros) as u64 / 1000);
            millis.map(|millis| format!(" ({})", clock::timestamp(millis))).unwrap_or_default()
        };
        let reached = match self.beyond_log() {
            Some(beyond) => {
                let time = self.shipped.filter(|shipped| shipped.watermark == beyond).map(time).unwrap_or_default();
                format!("had reached {}{time}", place(beyond.position))
            }
            None => "may have gone further".to_owned(),
        };
        let server = match (self.intact(), self.last_primary()) {
            (Some(_), _) => "its server is intact",
            (None, Some(_)) => "its server is an old copy",
            (None, None) => "its server is missing or does not answer",
        };
        let (end, time) = (place(self.logged.watermark.position), time(self.logged));
        format!("The log of shard \"{name}\" ends at {end}{time}; it {reached}, and {server}.")
    }
}

#[cfg(test)]
mod tests {
    use kintsugi_log::digest::Xid;
    use kintsugi_log::history::{Slot, Timeline};

    use super::*;

    fn at(timeline: u32, segment: u32, counter: u64) -> Watermark {
        Watermark { timeline: Timeline(timeline), position: Position { segment, counter } }
    }

    fn id(system: i64) -> ServerId {
        ServerId { system, database: 5, slot: Slot::Main }
    }

    fn reach(watermark: Watermark, system: i64, wal: u64) -> Reach {
        let tail = Some(Mark { end: Lsn(wal), xid: Xid(1), time_micros: 0 });
        Reach { watermark, server: Some(id(system)), tail }
    }

    fn server(watermark: Watermark, system: i64, wal: u64, is_primary: bool) -> Sighting {
        Sighting { id: id(system), reading: Reading { watermark, is_primary, topology: None }, written: Lsn(wal) }
    }

    /// Whether the log is behind and which server is intact, if the log ends at row 10 of segment 3 on timeline 1.
    fn judge(shipped: Option<Reach>, servers: &[Sighting]) -> (bool, Option<i64>) {
        let finding = Finding { logged: reach(at(1, 3, 10), 1, 100), shipped, servers: servers.to_vec() };
        (finding.beyond_log().is_some(), finding.intact().map(|(id, _)| id.system))
    }

    #[test]
    fn only_a_watermark_past_the_logs_end_shows_a_loss() {
        assert_eq!(judge(None, &[]), (false, None));
        assert_eq!(judge(Some(reach(at(1, 3, 10), 1, 100)), &[server(at(1, 3, 2), 1, 900, true)]), (false, Some(1)));
        // From a timeline that was given up.
        assert_eq!(judge(Some(reach(at(0, 9, 0), 2, 500)), &[server(at(0, 9, 0), 2, 500, true)]), (false, None));
        assert_eq!(judge(None, &[server(at(1, 3, 11), 7, 1, false)]), (true, None));
        assert_eq!(judge(None, &[server(at(2, 0, 0), 1, 900, true)]), (true, Some(1)));
    }

    #[test]
    fn a_server_is_intact_only_if_nothing_is_known_that_it_lacks() {
        let shipped = Some(reach(at(1, 5, 9), 1, 500));
        assert_eq!(judge(shipped, &[server(at(1, 5, 2), 1, 500, true)]), (true, Some(1)));
        assert_eq!(judge(shipped, &[server(at(1, 5, 2), 1, 499, true)]), (true, None));
        assert_eq!(judge(shipped, &[server(at(1, 5, 2), 2, 900, true)]), (true, None));
        // Its standby has taken over since, which the log does not know.
        let (old, new) = (server(at(1, 5, 2), 1, 500, true), server(at(1, 7, 0), 2, 1, true));
        assert_eq!(judge(shipped, &[old.clone(), new]), (true, Some(2)));
        assert_eq!(judge(None, &[old.clone(), server(at(1, 5, 4), 2, 1, false)]), (true, Some(1)));
        assert_eq!(judge(None, &[old, server(at(1, 7, 4), 2, 1, false)]), (true, None));
    }
}
