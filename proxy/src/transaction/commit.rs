//! Ending a transaction. With several writers this is the session's side of [`Commit::run`](kintsugi_cluster::Commit::run).

use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use kintsugi_cluster::{Held, Logged, News, Writers, Written};
use kintsugi_conf::{Result, quote};
use kintsugi_shards::{Backend, Commits, Entrant, Outcome, ShardId, control};
use tokio::task::JoinHandle;

use super::privileged::Caller;
use super::proof::Wrote;
use super::{Block, Queue, State, Transaction};
use crate::activity::{Phase, Reason};

/// The body of a Parse message with no declared types.
const DECIDE: Bytes = Bytes::from_static(b"SELECT kintsugi.decide($1, $2)\0\0\0");
/// A commit of a schema change that is not settled after this is taken to be waiting for a shard.
const DOUBT_PATIENCE: Duration = Duration::from_millis(250);
pub const CHECK_DEFERRED: &str = "SET CONSTRAINTS ALL IMMEDIATE";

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
        self.roll_back_open().await;
        self.end().await;
    }

    /// Runs `sql`, which fires the deferred triggers, on the home shard, unless the schema has none.
    pub async fn run_deferred_at_home(&mut self, sql: &str) -> Result<()> {
        if self.schema().planner.catalog().has_deferrable() {
            let outcome = self.home().await?.batch(sql).await?;
            self.notices.extend(outcome.notices);
        }
        Ok(())
    }

    async fn commit_block(&mut self) -> Result<()> {
        let node = self.node.clone();
        self.do_duties_before_commit().await?;
        self.check_serial_shard().await?;
        if self.has_run_code() && !self.writers().is_empty() {
            self.find_unseen_writers().await?;
        }
        let home = self.topology.home;
        // A transaction that used temporary tables, LISTEN or NOTIFY cannot prepare, so home decides if it can.
        let mut writers = self.writers();
        writers.sort_by_key(|shard| *shard == home);
        match writers.pop() {
            None if self.has_run_code() => self.commit_readers().await?,
            None => {}
            Some(writer) if writers.is_empty() => {
                self.activity.set_phase(Phase::Committing);
                let answer = self.commit_on(writer).await;
                self.confirm(writer, answer).await?;
                metrics::counter!("kintsugi_commits_total", "phases" => "1").increment(1);
            }
            Some(decider) => {
                node.cluster.begin_commit(decider, &writers).run(self, node.limits().commit_timeout).await?;
                metrics::counter!("kintsugi_commits_total", "phases" => "2").increment(1);
            }
        }
        if self.has_changed_schema() {
            self.spread_schema().await;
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

    /// For a transaction with no known writer, in which a user's code may have written all the same.
    async fn commit_readers(&mut self) -> Result<()> {
        self.activity.set_phase(Phase::Committing);
        let (readers, commit) = (self.readers(), self.with_question("COMMIT"));
        let outcomes = join_all(self.joined(&readers).into_iter().map(|backend| backend.batch(&commit))).await;
        let mut result = Ok(());
        for (shard, outcome) in readers.into_iter().zip(outcomes) {
            let answer = outcome.map(|outcome| self.take_answer(outcome));
            result = result.and(self.confirm(shard, answer).await);
        }
        result
    }

    async fn commit_on(&mut self, shard: ShardId) -> Result<Wrote> {
        if std::mem::take(&mut self.state.may_rewrite) {
            self.node.rewrites.fetch_add(1, Ordering::SeqCst);
            self.waiter().wait(Reason::Leader, self.node.cluster.tell_others(News::Rewriting)).await??;
        }
        let commit = self.with_question("COMMIT");
        let outcome = self.joined_one(shard)?.batch(&commit).await?;
        Ok(self.take_answer(outcome))
    }

    fn take_answer(&mut self, outcome: Outcome) -> Wrote {
        let wrote = Wrote::of(&outcome);
        self.notices.extend(outcome.notices);
        wrote
    }

    /// Ends the transaction where it is still open. A backend that fails to is closed, which rolls it back.
    async fn end_others(&mut self, sql: &str) {
        let is_open = |backend: &Backend| backend.status() != b'I' || !backend.out.is_empty();
        let open = self.participants.iter_mut().filter(|one| is_open(&one.backend) && !one.backend.is_broken());
        join_all(open.map(|participant| participant.backend.batch(sql))).await;
    }

    /// Runs `work` apart from the session, with the transaction's claims and fences held until it is done.
    pub(super) fn linger<T: Send + 'static>(
        &mut self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let pass = std::mem::replace(&mut self.pass, self.node.cluster.traffic().pass());
        pass.unpin();
        if !self.has_changed_schema() {
            return tokio::spawn(work.map(move |result| (result, pass).0));
        }
        let (node, touched, locks) = (self.node.clone(), self.state.touched.clone(), self.locks_in_doubt());
        let (mut stop_elsewhere, mut queues) =
            (self.state.stop_elsewhere.take(), std::mem::take(&mut self.state.queues));
        tokio::spawn(async move {
            // The deciding shard may be down for long, and only those who use the changed tables need wait for it.
            let narrow = async {
                tokio::time::sleep(DOUBT_PATIENCE).await;
                if let Some(locks) = locks {
                    queues.push(Queue::open(&node, &locks, pass.id(), DOUBT_PATIENCE * 4).await);
                    if queues.last().is_some_and(Queue::is_on_every_node) {
                        pass.lift_fence_on_all();
                        stop_elsewhere = None;
                    }
                }
                std::future::pending().await
            };
            let result = tokio::select! {
                result = work => result,
                never = narrow => never,
            };
            node.spread_schema(&touched, None).await;
            drop((pass, queues, stop_elsewhere));
            result
        })
    }

    async fn end(&mut self) {
        self.settle_settings().await;
        self.do_duties_at_end().await;
        self.activity.end_transaction();
        self.keep_if_wanted();
        self.participants.clear();
        self.pass.end_transaction();
        self.state = State::default();
    }
}

#[async_trait]
impl Writers for Transaction {
    async fn prepare(&mut self, gid: &str, decider: ShardId, others: &[ShardId]) -> Result<Vec<Written>> {
        let node = self.node.clone();
        let writers = [others, &[decider]].concat();
        // A deferred check may wait for a lock. It must not do so inside the gate, nor once a part is prepared:
        // a prepared part's locks belong to no session that the deadlock detector could find.
        if self.schema().planner.catalog().has_deferrable() {
            for outcome in join_all(self.joined(&writers).into_iter().map(|one| one.batch(CHECK_DEFERRED))).await {
                self.notices.extend(outcome?.notices);
            }
        }
        self.activity.set_phase(Phase::Preparing);
        let prepare = self.with_question(&format!("PREPARE TRANSACTION {}", quote::literal(gid)));
        self.joined(others).into_iter().for_each(|backend| backend.queue_query(&prepare));
        self.read_schema_beside(others).await?;
        let backend = self.joined_one(decider)?;
        let statement = backend.queue_cached(&DECIDE, 0);
        backend.queue_bind("", &statement, &[Some(node.cluster.token()), Some(gid)]);
        backend.queue_execute("", 0);
        backend.queue_sync();
        let outcomes = join_all(self.joined(&writers).into_iter().map(Backend::outcome)).await;
        let outcomes: Vec<Outcome> = outcomes.into_iter().collect::<Result<_>>().map_err(Caller::hide)?;
        let written = |(shard, outcome): (&ShardId, &Outcome)| self.written(*shard, Wrote::of(outcome));
        let prepared = others.iter().zip(&outcomes).map(written).collect();
        self.notices.extend(outcomes.into_iter().flat_map(|outcome| outcome.notices).filter(Caller::may_forward));
        prepared
    }

    async fn prove(&mut self, shard: ShardId, written: Written) -> Result<Logged> {
        self.prove_logged(shard, written).await
    }

    async fn enter_commit_gate(&mut self, entrant: Entrant) -> Result<Held> {
        let waiter = self.waiter();
        self.activity.set_phase(Phase::Committing);
        if self.has_changed_schema() {
            self.pass.fence_all();
            self.state.stop_elsewhere = Some(waiter.fence_on_other_nodes().await?);
        }
        waiter.gate(entrant).await
    }

    async fn decide(&mut self, decider: ShardId) -> Result<Written> {
        let wrote = self.commit_on(decider).await?;
        self.written(decider, wrote)
    }

    async fn commit_prepared(&mut self, gid: &str, others: &[ShardId], _: &Logged) -> Result<()> {
        self.activity.set_phase(Phase::Decided);
        let (cluster, sql) = (&self.node.cluster, &format!("COMMIT PREPARED {}", quote::literal(gid)));
        let finish = async |shard: &ShardId| {
            let shard = cluster.shard(*shard)?;
            // On a connection that does not wait for the log: the decision is there already.
            let commit =
                async { shard.control(Commits::Local).await?.batch_execute(sql).await.map_err(control::error) };
            shard.unless_down(commit).await
        };
        join_all(others.iter().map(finish)).await.into_iter().collect()
    }

    async fn roll_back_open(&mut self) {
        self.drain().await;
        self.end_others("ROLLBACK").await;
    }

    fn settle_apart(&mut self, settling: BoxFuture<'static, Result<bool>>) -> BoxFuture<'static, Option<bool>> {
        let (waiter, settled) = (self.waiter(), self.linger(settling));
        async move { waiter.wait(Reason::Log, settled).await.ok()?.ok()?.ok() }.boxed()
    }
}
