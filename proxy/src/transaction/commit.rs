//! Ending a transaction. With several writers this is two-phase commit, as ARCHITECTURE.md describes it.
//!
//! When an outcome is unknown, the transaction's claims outlive the session's interest in it: a move must not
//! copy a partition while a commit to it may still appear.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_recovery::{Commit, Held, News, failpoint};
use kintsugi_shards::{Backend, Commits, Outcome, Service, Shard, ShardId, Side, control};
use tokio::task::JoinHandle;

use super::{Block, Keeping, State, Transaction};
use crate::activity::Phase;
use crate::node::Node;
use crate::schema::privileged::Caller;

/// A function may have turned the wait off until the end of the transaction.
const COMMIT: &str = "SET LOCAL synchronous_commit = on; COMMIT";
/// The body of a Parse message with no declared types.
const DECIDE: Bytes = Bytes::from_static(b"SELECT kintsugi.decide($1, $2)\0\0\0");
const CHECK_DEFERRED: &str = "SET CONSTRAINTS ALL IMMEDIATE";
const RETRY_PAUSE: Duration = Duration::from_millis(200);

impl Transaction {
    /// Commits whatever is open. After an error nothing has committed, unless its code is `08007`.
    pub async fn commit(&mut self) -> Result<()> {
        if self.state.block != Block::None
            && let Err(error) = Box::pin(self.commit_block()).await
        {
            self.rollback().await;
            return Err(error);
        }
        self.end().await;
        Ok(())
    }

    pub async fn rollback(&mut self) {
        self.drain().await;
        self.end_others("ROLLBACK").await;
        self.end().await;
    }

    /// Makes sure that what `shard` has just committed is in the log, given the answer to that commit.
    pub async fn confirm<T>(&mut self, shard: ShardId, answer: Result<T>) -> Result<T> {
        let backend = self.joined_one(shard)?;
        let failure = match answer {
            Err(error) if backend.is_broken() => error,
            Ok(value) if backend.may_have_skipped_log_wait() => match self.node.cluster.barrier(shard).await {
                Ok(()) => return Ok(value),
                Err(error) => error,
            },
            known => return known,
        };
        let node = self.node.clone();
        self.linger(async move {
            let exists = || node.cluster.shard(shard).is_ok_and(|shard| shard.service() != Service::Retired);
            while exists() && node.cluster.barrier(shard).await.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            // A backend that the log has released needs a moment to make its commit visible.
            tokio::time::sleep(RETRY_PAUSE).await;
        });
        Err(unknown(failure))
    }

    async fn commit_block(&mut self) -> Result<()> {
        let node = self.node.clone();
        let sequences = std::mem::take(&mut self.state.sequences);
        if self.state.watched && self.schema().planner.catalog().has_deferrable {
            let deferred = "SELECT kintsugi.watch(); SET CONSTRAINTS ALL IMMEDIATE; SELECT kintsugi.check_watch()";
            let outcome = self.home().await?.batch(deferred).await?;
            self.notices.extend(outcome.notices);
        } else if self.state.any_sequence && self.schema().planner.catalog().has_deferrable {
            // Deferred triggers must have drawn their values before the marks are raised.
            let outcome = self.home().await?.batch(CHECK_DEFERRED).await?;
            self.notices.extend(outcome.notices);
        }
        if self.state.changed_schema {
            self.evict_misrouted().await?;
            node.marks.mark_in_transaction(self).await?;
        } else if self.state.any_sequence || !sequences.is_empty() {
            let any = self.state.any_sequence;
            node.marks.cover(self, &sequences, any).await?;
        }
        let home = self.topology.home;
        // A transaction that used temporary tables, LISTEN or NOTIFY cannot prepare, so home decides if it can.
        let is_writer = |one: &&super::Participant| one.begun && one.wrote;
        let mut writers: Vec<ShardId> = self.participants.iter().filter(is_writer).map(|one| one.shard).collect();
        writers.sort_by_key(|shard| *shard == home);
        match writers.pop() {
            None => {}
            Some(writer) if writers.is_empty() => {
                self.activity.set_phase(Phase::Committing);
                let answer = self.commit_on(writer).await;
                self.confirm(writer, answer).await?;
                metrics::counter!("kintsugi_commits_total", "phases" => "1").increment(1);
            }
            Some(decider) => {
                self.commit_in_two_phases(decider, &writers).await?;
                metrics::counter!("kintsugi_commits_total", "phases" => "2").increment(1);
            }
        }
        if self.state.changed_schema {
            node.spread(News::SchemaChanged).await;
        }
        // Even a read-only SERIALIZABLE transaction may be refused at its commit.
        if let Some(shard) = self.state.serial_shard
            && self.joined_one(shard).is_ok_and(|backend| backend.status() == b'T')
        {
            self.commit_on(shard).await?;
        }
        self.end_others("COMMIT").await;
        Ok(())
    }

    async fn commit_on(&mut self, shard: ShardId) -> Result<()> {
        if std::mem::take(&mut self.state.may_rewrite) {
            self.node.rewrites.fetch_add(1, Ordering::SeqCst);
            self.node.cluster.tell_others(News::Rewriting).await?;
        }
        let outcome = self.joined_one(shard)?.batch(COMMIT).await?;
        self.notices.extend(outcome.notices);
        Ok(())
    }

    async fn commit_in_two_phases(&mut self, decider: ShardId, others: &[ShardId]) -> Result<()> {
        let node = self.node.clone();
        let commit = node.cluster.begin_commit(decider, others);
        self.activity.set_phase(Phase::Preparing);
        let inside = match self.prepare_to_decide(&commit, decider, others).await {
            Ok(inside) => inside,
            Err(error) => return Err(self.abort_prepared(commit, error).await),
        };
        let mut decision = self.commit_on(decider).await;
        if decision.is_ok() && self.joined_one(decider)?.may_have_skipped_log_wait() {
            decision = node.cluster.barrier(decider).await;
        }
        if decision.is_ok() {
            self.activity.set_phase(Phase::Decided);
            failpoint::reach("commit-decided").await;
            let finishes = others.iter().map(|shard| commit_prepared(&node, *shard, commit.gid()));
            if join_all(finishes).await.iter().all(Result::is_ok) {
                commit.finished();
                return Ok(());
            }
        }
        let settled = self.linger(async move {
            let _inside = inside;
            commit.settle().await
        });
        match decision {
            // A participant that still serves must show it before the client is told. One that is down will.
            Ok(()) => match tokio::time::timeout(node.limits().commit_timeout, settled).await {
                Ok(Ok(Ok(_))) => Ok(()),
                _ => Err(unknown(Error::new(sqlstate::CONNECTION_FAILURE, "a shard has not answered"))),
            },
            Err(error) if error.code() == sqlstate::TRANSACTION_RESOLUTION_UNKNOWN => Err(error),
            Err(error) => match tokio::time::timeout(node.limits().commit_timeout, settled).await {
                Ok(Ok(Ok(true))) => Ok(()),
                Ok(Ok(Ok(false))) => Err(error),
                _ => Err(unknown(error)),
            },
        }
    }

    /// Returns inside the gate.
    async fn prepare_to_decide(&mut self, commit: &Commit, decider: ShardId, others: &[ShardId]) -> Result<Held> {
        let cluster = self.node.cluster.clone();
        self.prepare(commit, decider, others).await?;
        failpoint::reach("commit-prepared").await;
        self.activity.set_phase(Phase::Committing);
        if self.state.changed_schema {
            self.pass.fence_all();
            self.pass.attach(cluster.fence_others(None).await?);
        }
        cluster.enter_gate(Side::Commit).await
    }

    /// Returns the error for the client.
    async fn abort_prepared(&mut self, commit: Commit, error: Error) -> Error {
        let error = commit.refusal().unwrap_or(error);
        // The resolver's abort would wait for the decider's own row.
        self.drain().await;
        self.end_others("ROLLBACK").await;
        let settled = self.linger(commit.settle());
        if &error.code()[..2] != "08" {
            // The client's next statement should not meet the locks of the prepared parts.
            let _ = tokio::time::timeout(self.node.limits().commit_timeout, settled).await;
        }
        error
    }

    /// Everything that can fail, on all writers at once.
    async fn prepare(&mut self, commit: &Commit, decider: ShardId, others: &[ShardId]) -> Result<()> {
        let node = self.node.clone();
        let writers = [others, &[decider]].concat();
        // A deferred check may wait for a lock. It must not do so inside the gate, nor once a part is prepared:
        // a prepared part's locks belong to no session that the deadlock detector could find.
        if self.schema().planner.catalog().has_deferrable {
            for outcome in join_all(self.joined(&writers).into_iter().map(|one| one.batch(CHECK_DEFERRED))).await {
                self.notices.extend(outcome?.notices);
            }
        }
        let prepare =
            format!("SET LOCAL synchronous_commit = on; PREPARE TRANSACTION {}", quote::literal(commit.gid()));
        self.joined(others).into_iter().for_each(|backend| backend.queue_query(&prepare));
        let backend = self.joined_one(decider)?;
        let statement = backend.queue_cached(&DECIDE, 0);
        backend.queue_bind("", &statement, &[Some(node.cluster.token()), Some(commit.gid())]);
        backend.queue_execute("", 0);
        backend.queue_sync();
        let outcomes = join_all(self.joined(&writers).into_iter().map(Backend::outcome)).await;
        let outcomes: Vec<Outcome> = outcomes.into_iter().collect::<Result<_>>().map_err(Caller::hide)?;
        self.notices.extend(outcomes.into_iter().flat_map(|outcome| outcome.notices).filter(Caller::may_forward));
        for shard in others {
            if self.joined_one(*shard)?.may_have_skipped_log_wait() {
                node.cluster.barrier(*shard).await?;
            }
        }
        Ok(())
    }

    /// Ends the transaction where it is still open. A backend that fails to is closed, which rolls it back.
    async fn end_others(&mut self, sql: &str) {
        let is_open = |backend: &Backend| backend.status() != b'I' || !backend.out.is_empty();
        let open = self.participants.iter_mut().filter(|one| is_open(&one.backend) && !one.backend.is_broken());
        join_all(open.map(|participant| participant.backend.batch(sql))).await;
    }

    /// Runs `work` apart from the session, with the transaction's claims and fences held until it is done.
    fn linger<T: Send + 'static>(&mut self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        let pass = std::mem::replace(&mut self.pass, self.node.cluster.traffic().pass());
        pass.unpin();
        let reloading = self.state.changed_schema.then(|| self.node.clone());
        tokio::spawn(async move {
            let result = work.await;
            if let Some(node) = reloading {
                node.spread(News::SchemaChanged).await;
            }
            drop(pass);
            result
        })
    }

    async fn end(&mut self) {
        self.settle_settings().await;
        self.activity.end_transaction();
        let home = self.participants.iter().position(|participant| participant.shard == self.topology.home);
        if let Some(index) = home.filter(|_| self.keeping != Keeping::No) {
            let participant = self.participants.swap_remove(index);
            self.kept = Some((participant.shard, participant.backend));
            let is_short = |shard: Arc<Shard>| shard.borrowed() * 2 > self.node.limits().pool_size;
            if self.keeping == Keeping::Briefly && self.node.cluster.shard(participant.shard).map_or(true, is_short) {
                self.stop_keeping();
            }
        }
        self.participants.clear();
        if self.state.changed_roles {
            self.node.spread(News::RolesChanged).await;
        }
        self.pass.end_transaction();
        self.state = State::default();
    }
}

/// On a connection that does not wait for the log: the decision is there already.
async fn commit_prepared(node: &Node, shard: ShardId, gid: &str) -> Result<()> {
    let client = node.cluster.shard(shard)?.control(Commits::Local).await?;
    client.batch_execute(&format!("COMMIT PREPARED {}", quote::literal(gid))).await.map_err(control::error)
}

fn unknown(cause: Error) -> Error {
    if cause.code() == sqlstate::TRANSACTION_RESOLUTION_UNKNOWN {
        return cause;
    }
    Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "it is not known whether the transaction has committed")
        .with_detail(format!("While it was committing: {}.", cause.message()))
}
