//! Compares the log with all that remembers it, before a node's first term: the servers' watermarks, and its own.
//!
//! If the log is behind any of them, it is not trusted for any shard, since it may also have lost topologies and the
//! other halves of transactions. The cluster then goes on as a whole, from one of two states:
//!
//! - that of the shards, if all are intact. They give the topology back, each chain gets a gap, and each supervisor
//!   takes an image before its shard serves;
//! - that of the log, if the operator accepts the loss. Every shard is rebuilt.
//!
//! Either ends by starting a new timeline. Until then the watermarks stay ahead, so a crash only makes the next node
//! do it all again.

mod examination;
mod finding;

use std::collections::BTreeMap;

use futures::future::try_join_all;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::failpoint;
use kintsugi_log::history::{Frontier, Position, Timeline};
use kintsugi_shards::{Member, Membership, ShardId, Topology};

use self::examination::Examined;
use self::finding::Finding;
use super::Supervision;
use crate::loss;
use crate::node::Node;

/// In the node's directory: the servers that accepted losses have put aside.
const ASIDE: &str = "lost";

struct Audit<'a> {
    supervision: &'a Supervision,
    node: &'a Node,
    /// The log's last, or with version 0 the one that it would begin with.
    logged: Topology,
    /// Where the chains had been by the log's last hand-over.
    handed_over: Frontier,
    shards: BTreeMap<ShardId, (Member, Examined)>,
}

impl Supervision {
    /// Returns when the log may be trusted. It adds supervisors, but starts none.
    pub async fn audit(&self) -> Result<()> {
        let node = &*self.leader.node;
        let mut history = node.topologies.history().await?;
        let handed_over = history.iter().rev().find_map(|published| published.frontier.clone()).unwrap_or_default();
        let first = || Topology { version: 0, ..node.identity.first_topology() };
        let logged = history.pop().map_or_else(first, |last| Topology::clone(&last.topology));
        let mut audit = Audit { supervision: self, node, logged: logged.clone(), handed_over, shards: BTreeMap::new() };
        audit.examine(&logged).await?;

        let unreadable = |error: &Error| tracing::error!(%error, "the archive's catalog is damaged");
        let has_catalog = node.archive.catalog().await.inspect_err(unreadable).is_ok();
        if has_catalog && !audit.is_log_behind().await? {
            let checks = Vec::from_iter(audit.examined().map(Examined::check_chain));
            return try_join_all(checks).await.map(drop);
        }
        while let Some(told) = audit.told().cloned()
            && audit.examine(&told).await?
        {}
        match audit.told().filter(|told| told.active().into_iter().all(|shard| audit.is_intact(shard))) {
            Some(told) => audit.go_on_from_shards(told.clone()).await?,
            None => audit.go_on_from_log().await?,
        }
        if !has_catalog {
            node.archive.abandon_catalog().await?;
        }
        failpoint::reach("audit-before-timeline").await;
        node.log.forget_damage()?;
        audit.last_timeline().leave(&*node.log).await
    }
}

impl Audit<'_> {
    fn examined(&self) -> impl Iterator<Item = &Examined> {
        self.shards.values().map(|(_, examined)| examined)
    }

    fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.examined().map(|examined| &examined.finding)
    }

    /// Returns whether the topology had a shard that had not been examined.
    async fn examine(&mut self, topology: &Topology) -> Result<bool> {
        let is_new =
            |member: &&Member| member.membership != Membership::Retired && !self.shards.contains_key(&member.id);
        let members: Vec<&Member> = topology.members.iter().filter(is_new).collect();
        let examined = try_join_all(members.iter().map(|member| Examined::new(self.supervision.add(member)))).await?;
        self.shards.extend(members.iter().zip(examined).map(|(member, it)| (member.id, ((*member).clone(), it))));
        Ok(!members.is_empty())
    }

    async fn is_log_behind(&self) -> Result<bool> {
        let (timeline, shipped) = (Timeline::read(&*self.node.log).await?, self.node.shipped());
        let is_unknown = |shard: &ShardId| self.logged.member(*shard).is_none();
        Ok(self.node.log.damage().is_some()
            || self.findings().any(|finding| finding.beyond_log().is_some())
            || self.told().is_some_and(|told| told.version > self.logged.version)
            || shipped.iter().any(|(shard, reach)| is_unknown(shard) && reach.watermark.timeline >= timeline))
    }

    /// The last topology that any primary has heard of. Each hears of one before it acts on it.
    fn told(&self) -> Option<&Topology> {
        self.findings().filter_map(Finding::topology).max_by_key(|topology| topology.version)
    }

    fn is_intact(&self, shard: ShardId) -> bool {
        self.shards.get(&shard).is_some_and(|(_, examined)| examined.finding.intact().is_some())
    }

    fn last_timeline(&self) -> Timeline {
        let on_servers = self.findings().flat_map(|finding| &finding.servers).map(|server| server.reading.watermark);
        let shipped = self.node.shipped().into_values().map(|reach| reach.watermark);
        on_servers.chain(shipped).map(|watermark| watermark.timeline).max().unwrap_or_default()
    }

    fn describe(&self) -> String {
        let shards = self.shards.values().map(|(member, examined)| examined.finding.describe(&member.name));
        self.node.log.damage().into_iter().chain(shards).collect::<Vec<_>>().join(" ")
    }

    async fn go_on_from_shards(&self, mut topology: Topology) -> Result<()> {
        tracing::error!("the log has lost writes, and is made whole from the shards. {}", self.describe());
        for member in &mut topology.members {
            if member.membership == Membership::Joining || !self.is_intact(member.id) {
                member.membership = Membership::Retired;
            }
        }
        // It keeps its version if it can, as continuation keys name that.
        topology.version = topology.version.max(self.logged.version + 1);
        // It holds only past the gaps, so no loss that is accepted meanwhile can put the log's own rows under it.
        let past_gap = |shard| {
            let last = self.shards[&shard].1.finding.logged.watermark.position.segment;
            (shard, Position { segment: last + 2, counter: 0 })
        };
        let frontier = Frontier(topology.active().into_iter().map(past_gap).collect());
        let topology = self.resume_under(topology, "the log is made whole from the shards", Some(frontier)).await?;
        for (member, examined) in self.shards.values() {
            if let Some(intact) = examined.finding.intact().filter(|_| !has_retired(&topology, member.id)) {
                examined.leave_gap(intact).await?;
            }
        }
        Ok(())
    }

    async fn go_on_from_log(&self) -> Result<()> {
        let refusal =
            Error::new(sqlstate::DATA_CORRUPTED, "the log has lost commits, and the shards cannot make it whole")
                .with_detail(self.describe());
        if let Err(error) = self.check_log().await {
            let hint = format!(
                "The rest of the log cannot be served either: {}. Bring back what is missing, or get an earlier instant \
                 with kintsugi restore.",
                error.message()
            );
            return Err(refusal.with_hint(hint));
        }
        let ends = Vec::from_iter(self.findings().map(|finding| (finding.logged.watermark, finding.beyond_log())));
        let facts = (self.node.identity.id, ends, self.node.shipped(), self.node.log.damage());
        let effect = "rebuilds every shard from the log as it is";
        let name = loss::require_acceptance(&self.node.settings, &facts, refusal, effect)?;

        let aside = self.node.path.join(ASIDE).join(&name);
        for examined in self.examined() {
            examined.give_up_servers(&aside).await?;
        }
        let version = self.told().map_or(0, |told| told.version).max(self.logged.version) + 1;
        self.resume_under(Topology { version, ..self.logged.clone() }, &format!("accept the loss {name}"), None)
            .await
            .map(drop)
    }

    /// Fails unless the log is one that a crash could have left.
    async fn check_log(&self) -> Result<()> {
        for (member, examined) in self.shards.values().filter(|(member, _)| !has_retired(&self.logged, member.id)) {
            let end = examined.finding.logged.watermark.position;
            // A frontier may count one row that was never acknowledged.
            if self.handed_over.0.get(&member.id) > Some(&Position { counter: end.counter + 1, ..end }) {
                let message = format!("its topology is newer than the redo of shard \"{}\"", member.name);
                return Err(Error::new(sqlstate::DATA_CORRUPTED, message));
            }
            self.node.archive.check_rebuild(member.id, end).await?;
        }
        Ok(())
    }

    /// Publishes the topology that the cluster goes on under, and lets go of the shards that it does not have.
    async fn resume_under(&self, mut topology: Topology, reason: &str, frontier: Option<Frontier>) -> Result<Topology> {
        // The id of a shard that it has not heard of may have a chain, and is not to be used again.
        let known = self.logged.members.iter().chain(self.told().into_iter().flat_map(|told| &told.members));
        for member in known {
            if topology.member(member.id).is_none() {
                topology.members.push(Member { membership: Membership::Retired, ..member.clone() });
            }
        }
        // A move may have been under way.
        for member in &mut topology.members {
            member.strays = matches!(member.membership, Membership::Active | Membership::Joining);
        }
        self.node.topologies.resume_at(topology.clone(), reason, frontier).await?;
        for (member, examined) in self.shards.values() {
            if has_retired(&topology, member.id) {
                examined.supervisor.stop_servers().await;
                self.supervision.remove(member.id);
            }
        }
        Ok(topology)
    }
}

/// Or is not in it at all.
fn has_retired(topology: &Topology, shard: ShardId) -> bool {
    topology.member(shard).is_none_or(|member| member.membership == Membership::Retired)
}
