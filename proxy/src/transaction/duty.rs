//! Duties: work that the node owes around a statement, or before a commit, for a feature that PostgreSQL cannot keep
//! across shards by itself.
//!
//! A statement brings a list of them, made from its plan. One that leaves work for the commit adds itself to its
//! transaction's list, which has each kind once. An empty list costs nothing, and neither this module nor the commit
//! knows what any duty is for.

use std::any::Any;
use std::collections::BTreeMap;

use async_trait::async_trait;
use kintsugi_conf::Result;

use super::Transaction;
use crate::sink::Sink;

/// A duty's place in a list. Duties nest: before a statement they run in this order, and after it and before the
/// commit in the reverse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    Roles,
    /// Last after a statement, as it may commit.
    Requests,
    Keeping,
    /// Marks all sequences at the commit, once no code is left that could draw from one.
    Schema,
    Marks,
    Settings,
    Views,
    Lookups,
    /// Innermost, so that it sees the client's code alone.
    Watch,
}

/// An error from any of these fails the statement or the commit.
#[async_trait]
pub trait Duty: Any + Send + Sync {
    /// No two types have the same.
    fn turn() -> Turn
    where
        Self: Sized;

    /// Once the statement is admitted.
    async fn before_statement(&self, _: &mut Transaction, _: &mut dyn Sink) -> Result<()> {
        Ok(())
    }

    /// Before the client hears that it is done. `is_last`: nothing follows it in its implicit transaction.
    async fn after_statement(&self, _: &mut Transaction, _: &mut dyn Sink, _is_last: bool) -> Result<()> {
        Ok(())
    }

    /// Before any shard prepares or commits. It may not add a duty of a later turn, which has been passed.
    async fn before_commit(&self, _: &mut Transaction) -> Result<()> {
        Ok(())
    }

    /// After the commit or the rollback, while the transaction still has its backends.
    async fn at_end(&self, _: &mut Transaction) {}
}

#[derive(Default)]
pub struct Duties(BTreeMap<Turn, Box<dyn Duty>>);

impl Duties {
    /// The list's duty of this kind, which is new if it had none.
    pub fn add<D: Duty + Default>(&mut self) -> &mut D {
        let duty: &mut dyn Any = &mut **self.0.entry(D::turn()).or_insert_with(|| Box::new(D::default()));
        duty.downcast_mut().expect("each kind of duty has a turn of its own")
    }

    pub fn has<D: Duty>(&self) -> bool {
        self.0.contains_key(&D::turn())
    }

    pub async fn before_statement(&self, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<()> {
        for duty in self.0.values() {
            duty.before_statement(tx, sink).await?;
        }
        Ok(())
    }

    pub async fn after_statement(&self, tx: &mut Transaction, sink: &mut dyn Sink, is_last: bool) -> Result<()> {
        for duty in self.0.values().rev() {
            duty.after_statement(tx, sink, is_last).await?;
        }
        Ok(())
    }
}

impl Transaction {
    /// What the transaction owes at its commit and its end. A rollback to a savepoint takes none away.
    pub fn duties(&mut self) -> &mut Duties {
        &mut self.state.duties
    }

    pub(super) async fn do_duties_before_commit(&mut self) -> Result<()> {
        let mut next = self.state.duties.0.keys().next_back().copied();
        // Each is out of the list only while it runs, so that it can see the others.
        while let Some((turn, duty)) = next.and_then(|turn| self.state.duties.0.remove_entry(&turn)) {
            let done = duty.before_commit(self).await;
            self.state.duties.0.entry(turn).or_insert(duty);
            done?;
            next = self.state.duties.0.range(..turn).next_back().map(|(turn, _)| *turn);
        }
        Ok(())
    }

    pub(super) async fn do_duties_at_end(&mut self) {
        while let Some((_, duty)) = self.state.duties.0.pop_last() {
            duty.at_end(self).await;
        }
    }
}
