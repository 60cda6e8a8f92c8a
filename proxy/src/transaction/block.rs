//! Transaction blocks: their modes, their savepoints, and what an error does to them.

use std::time::Duration;

use futures::future::join_all;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_planner::{Isolation, Modes};
use kintsugi_shards::{Backend, wire};

use super::Transaction;
use crate::catalogs::OwnSchema;

/// How long the rest of a failed statement may run on other shards before it is cancelled.
const DRAIN_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Block {
    #[default]
    None,
    /// Opened by the node. It ends with the Query message, or at the next Sync.
    Implicit,
    Explicit,
}

pub(super) struct Savepoint {
    name: String,
    /// Where it stands in the script.
    position: usize,
    schema: Option<OwnSchema>,
    modes: Modes,
    /// How many queues the transaction had.
    queues: usize,
}

impl Transaction {
    pub fn block(&self) -> Block {
        self.state.block
    }

    pub fn is_failed(&self) -> bool {
        self.state.failed
    }

    pub fn check_not_failed(&self) -> Result<()> {
        if !self.state.failed {
            return Ok(());
        }
        let message = "current transaction is aborted, commands ignored until end of transaction block";
        Err(Error::new(sqlstate::IN_FAILED_SQL_TRANSACTION, message))
    }

    /// As in ReadyForQuery.
    pub fn status(&self) -> u8 {
        match (self.state.block, self.state.failed) {
            (Block::Explicit, true) => b'E',
            (Block::Explicit, false) => b'T',
            _ => b'I',
        }
    }

    pub fn modes(&self) -> Modes {
        self.state.modes
    }

    pub fn isolation(&self) -> Isolation {
        self.state.modes.isolation.unwrap_or(self.settings.default_isolation)
    }

    /// Opens a block, or makes an implicit one explicit.
    pub fn open(&mut self, block: Block) {
        if self.state.block != Block::Explicit {
            self.state.block = block;
            self.state.modes.isolation = Some(self.isolation());
        }
    }

    pub async fn set_modes(&mut self, modes: Modes) -> Result<()> {
        if modes == Modes::default() {
            return Ok(());
        }
        let sql = format!("SET TRANSACTION {}", modes_sql(modes));
        if !self.state.savepoints.is_empty() {
            // What a subtransaction may change is the server's to judge.
            self.home().await?;
        }
        self.on_begun(&sql).await?;
        let ours = &mut self.state.modes;
        ours.isolation = modes.isolation.or(ours.isolation);
        ours.read_only = modes.read_only.or(ours.read_only);
        ours.deferrable = modes.deferrable.or(ours.deferrable);
        Ok(())
    }

    /// Runs `sql` on every shard of the transaction, now or when it joins.
    pub async fn on_all(&mut self, sql: &str) -> Result<()> {
        self.on_begun(sql).await?;
        self.state.script.push(sql.to_owned());
        Ok(())
    }

    pub(super) async fn on_begun(&mut self, sql: &str) -> Result<()> {
        let begun = self.participants.iter_mut().filter(|participant| participant.begun);
        let outcomes = join_all(begun.map(|participant| participant.backend.batch(sql))).await;
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    /// How many savepoints are open.
    pub fn depth(&self) -> usize {
        self.state.savepoints.len()
    }

    pub async fn savepoint(&mut self, name: &str) -> Result<()> {
        let (position, schema, modes) = (self.state.script.len(), self.state.schema.clone(), self.state.modes);
        self.on_all(&format!("SAVEPOINT {}", quote::identifier(name))).await?;
        let queues = self.state.queues.len();
        self.state.savepoints.push(Savepoint { name: name.to_owned(), position, schema, modes, queues });
        Ok(())
    }

    pub async fn release(&mut self, name: &str) -> Result<()> {
        let index = self.find_savepoint(name)?;
        self.on_begun(&format!("RELEASE {}", quote::identifier(name))).await?;
        // A subtransaction's READ ONLY ends with it.
        self.state.modes = self.state.savepoints[index].modes;
        for savepoint in self.state.savepoints.drain(index..).rev() {
            self.state.script.remove(savepoint.position);
        }
        Ok(())
    }

    pub async fn rollback_to(&mut self, name: &str) -> Result<()> {
        let index = self.find_savepoint(name)?;
        self.on_begun(&format!("ROLLBACK TO {}", quote::identifier(name))).await?;
        self.state.savepoints.truncate(index + 1);
        let savepoint = &self.state.savepoints[index];
        self.state.script.truncate(savepoint.position + 1);
        self.state.schema = savepoint.schema.clone();
        self.state.modes = savepoint.modes;
        self.state.failed = false;
        self.drop_queues(savepoint.queues);
        self.settings_may_have_reverted().await
    }

    fn find_savepoint(&self, name: &str) -> Result<usize> {
        let missing =
            || Error::new(sqlstate::INVALID_SAVEPOINT_SPECIFICATION, format!("savepoint \"{name}\" does not exist"));
        self.state.savepoints.iter().rposition(|savepoint| savepoint.name == name).ok_or_else(missing)
    }

    /// After an error. As in PostgreSQL, the locks of the innermost subtransaction are freed at once.
    pub async fn fail(&mut self) {
        if self.state.block != Block::Explicit {
            return self.rollback().await;
        }
        self.unpin();
        if std::mem::replace(&mut self.state.failed, true) {
            return;
        }
        match self.state.savepoints.last() {
            Some(savepoint) => {
                let (sql, queues) = (format!("ROLLBACK TO {}", quote::identifier(&savepoint.name)), savepoint.queues);
                self.drain().await;
                // A backend that cannot do this is broken, and fails the client's own ROLLBACK TO.
                let _ = self.on_begun(&sql).await;
                self.drop_queues(queues);
            }
            None => {
                let modes = self.state.modes;
                self.rollback().await;
                (self.state.block, self.state.failed, self.state.modes) = (Block::Explicit, true, modes);
            }
        }
    }

    /// Brings every backend to rest, whatever a failed statement left it doing.
    pub(super) async fn drain(&mut self) {
        join_all(self.participants.iter_mut().map(|participant| drain(&mut participant.backend))).await;
    }
}

async fn drain(backend: &mut Backend) {
    if backend.is_broken() || (!backend.is_busy() && backend.out.is_empty()) {
        return;
    }
    // CopyFail ends a COPY, and is ignored outside one.
    wire::put(&mut backend.out, b'f', |out| wire::put_text(out, "the statement has failed"));
    backend.queue_sync();
    async fn to_rest(backend: &mut Backend) {
        while backend.is_busy() && backend.next().await.is_ok() {}
    }
    while tokio::time::timeout(DRAIN_PATIENCE, to_rest(backend)).await.is_err() {
        backend.handle().cancel(false).await;
    }
}

pub(super) fn modes_sql(modes: Modes) -> String {
    let isolation = modes.isolation.map(|isolation| match isolation {
        Isolation::ReadUncommitted => "ISOLATION LEVEL READ UNCOMMITTED",
        Isolation::ReadCommitted => "ISOLATION LEVEL READ COMMITTED",
        Isolation::RepeatableRead => "ISOLATION LEVEL REPEATABLE READ",
        Isolation::Serializable => "ISOLATION LEVEL SERIALIZABLE",
    });
    let access = modes.read_only.map(|only| if only { "READ ONLY" } else { "READ WRITE" });
    let deferrable = modes.deferrable.map(|defer| if defer { "DEFERRABLE" } else { "NOT DEFERRABLE" });
    [isolation, access, deferrable].into_iter().flatten().collect::<Vec<_>>().join(", ")
}
