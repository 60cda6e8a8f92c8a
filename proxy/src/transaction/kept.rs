//! The home backend that a session keeps between transactions, because it has state of that session's.

use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Borrowed, ShardId};

use super::listening::{self, Listening};
use super::{Block, Transaction};

/// How long an idle session keeps its home backend for the sake of `currval` or LISTEN.
pub(super) const BRIEF_KEEPING: Duration = Duration::from_secs(2);

/// Why the home backend stays with the session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keeping {
    #[default]
    No,
    /// For `currval`, until the session falls idle or the pool runs short.
    Briefly,
    /// For temporary tables, LISTEN, advisory locks or held cursors.
    Always,
}

impl Transaction {
    pub fn keep_home(&mut self, keeping: Keeping) {
        self.listening.has_other_state |= keeping == Keeping::Always;
        if keeping > self.keeping {
            (self.keeping, self.kept_on) = (keeping, self.topology.home);
        }
    }

    /// Whether the session cannot do without its backend on this shard.
    pub(super) fn is_kept_on(&self, shard: ShardId) -> bool {
        self.keeping == Keeping::Always && shard == self.kept_on
    }

    /// Whether the session has a kept backend or a subscription, and no transaction, so that [`Transaction::tend_kept`] has work.
    pub fn is_keeping_idly(&self) -> bool {
        (self.kept.is_some() || self.listening.shared.is_some()) && self.state.block == Block::None
    }

    /// Waits until the kept backend has been sent something, or has been kept for long enough. May be dropped.
    pub async fn tend_kept(&mut self) -> Result<()> {
        if let Some(shared) = &mut self.listening.shared {
            return listening::next(shared).await.map(|frame| self.listening.heard.push(frame));
        }
        if let (Keeping::Always, Some((_, backend))) = (self.keeping, &mut self.kept) {
            return match self.listening.due {
                Some(due) => tokio::time::timeout_at(due, backend.receive()).await.unwrap_or(Ok(())),
                None => backend.receive().await,
            };
        }
        tokio::time::sleep(BRIEF_KEEPING).await;
        self.stop_keeping();
        Ok(())
    }

    /// Gives the kept backend up. One with lasting state is closed, so that no other client meets that state.
    pub fn stop_keeping(&mut self) {
        self.activity.set_kept_backend(None);
        if let Some((_, mut backend)) = self.kept.take()
            && self.keeping == Keeping::Always
        {
            backend.discard();
        }
        (self.keeping, self.listening) = (Keeping::No, Listening::default());
    }

    /// A session cannot go on without the state of its kept backend, which stays behind when home moves.
    pub(super) fn check_kept(&mut self) -> Result<()> {
        if let Some(shared) = &self.listening.shared
            && (shared.has_ended() || shared.shard() != self.topology.home)
        {
            return Err(listening::why_ended(shared));
        }
        let usable = |(home, backend): &mut (ShardId, Borrowed)| *home == self.topology.home && backend.check_open();
        let has_moved = self.keeping == Keeping::Always && self.kept_on != self.topology.home;
        if !has_moved && self.kept.as_mut().is_none_or(usable) {
            return Ok(());
        }
        if self.keeping == Keeping::Briefly {
            self.stop_keeping();
            return Ok(());
        }
        Err(state_lost())
    }

    /// At the end of a transaction, before its backends go back to their pools.
    pub(super) fn keep_if_wanted(&mut self) {
        let home = self.participants.iter().position(|participant| participant.shard == self.topology.home);
        let Some(index) = home.filter(|_| self.keeping != Keeping::No) else { return };
        let participant = self.participants.swap_remove(index);
        if self.listening.shared.is_some() {
            // It has not taken the session's channels over, so it has no state of the session's at all.
            return;
        }
        self.activity.set_kept_backend(Some((participant.shard, participant.backend.handle().pid)));
        self.kept = Some((participant.shard, participant.backend));
        let is_short = self.node.cluster.shard(participant.shard).map_or(true, |shard| shard.is_short_of_backends());
        if self.keeping == Keeping::Briefly && is_short {
            self.stop_keeping();
        }
        self.plan_sharing(is_short);
    }

    /// Makes `currval` and `lastval` on the home backend this session's own, or undefined.
    pub async fn own_sequence_state(&mut self) -> Result<()> {
        self.keep_home(Keeping::Briefly);
        let (id, epoch) = (self.activity.id, self.sequence_epoch);
        let home = self.home().await?;
        if home.sequence_user != Some((id, epoch)) {
            home.sequence_user = Some((id, epoch.wrapping_add(1)));
            home.batch("DISCARD SEQUENCES").await?;
            self.sequence_epoch = epoch.wrapping_add(1);
        }
        Ok(())
    }
}

pub(super) fn state_lost() -> Error {
    let message = "terminating connection because its home shard has restarted or moved";
    let detail = "Temporary tables, LISTEN, session advisory locks and held cursors do not survive that.";
    Error::new(sqlstate::ADMIN_SHUTDOWN, message).with_detail(detail).with_severity("FATAL")
}
