//! Claims tasks and executes them: the leader those that need it, and every node the others.
//!
//! An executor writes to its task every second. Any node may take a task that it has seen stay as it is for a while,
//! by its own clock; a leader takes those of earlier leaders at once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, stream};
use kintsugi_conf::{Error, Result, sqlstate};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::table::{Claimed, Executor, Record, Report, Table, cancelled};
use super::{Request, reshape};
use crate::history::Term;
use crate::leader::Leader;
use crate::retry::Backoff;
use crate::{Cluster, archive, failpoint};

const POLL: Duration = Duration::from_millis(200);
const BEAT: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(5);
const TASKS_AT_ONCE: usize = 4;
const KEPT_NOTES: usize = 16;
const OUTPUT_BYTES: usize = 256 << 10;

/// What a task's work sees of the task.
pub struct Run {
    pub id: u64,
    /// Another executor had begun it.
    pub is_resumed: bool,
    pub cancelling: CancellationToken,
    report: watch::Sender<Report>,
}

impl Run {
    /// Shown as the task's progress, and sent as a notice to the client that waits for it.
    pub fn note(&self, text: String) {
        tracing::info!(task = self.id, "{text}");
        self.report.send_modify(|report| {
            report.notes.drain(..report.notes.len().saturating_sub(KEPT_NOTES - 1));
            report.notes.push(text);
            report.note_count += 1;
        });
    }

    pub fn set_output(&self, output: serde_json::Value) -> Result<()> {
        if output.to_string().len() > OUTPUT_BYTES {
            return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, "the task's result is too large"));
        }
        self.report.send_modify(|report| report.output = output);
        Ok(())
    }
}

/// The work of a task that any node can run. It is dropped if the task is cancelled or taken over.
async fn work(cluster: &Arc<Cluster>, request: &Request, run: &Run) -> Result<()> {
    let note = |text| run.note(text);
    match request {
        Request::Archive { shard } => Box::pin(archive::run(cluster, shard.as_deref(), &note)).await,
        Request::Collect => archive::collect(cluster, &note).await,
        Request::Verify => run.set_output(Box::pin(archive::verify(cluster, &note)).await?),
        _ => Err(Error::internal(format!("{} is not a task for any node", request.traits().kind))),
    }
}

/// This node's part in the tasks, for as long as it runs.
pub async fn serve(cluster: Arc<Cluster>) {
    let cluster = &cluster;
    let refresh = async {
        loop {
            if let Err(error) = cluster.tasks.store.refresh().await {
                tracing::warn!(%error, "could not read the tasks");
            }
            tokio::time::sleep(POLL).await;
        }
    };
    let perform = |claimed: Claimed| async move {
        let (request, hold) = (claimed.record.request.clone(), Hold::new(cluster, claimed));
        let work = hold.run.cancelling.run_until_cancelled(work(cluster, &request, &hold.run));
        tokio::select! {
            biased;
            () = hold.keep() => tracing::warn!(task = hold.run.id, "another node has taken a task over"),
            outcome = work => hold.finish(&outcome.unwrap_or_else(|| Err(cancelled()))).await,
        }
    };
    futures::join!(refresh, claims(cluster, None).for_each_concurrent(TASKS_AT_ONCE, perform).boxed());
}

/// The leader's part, for as long as the term lasts.
pub async fn lead(leader: &Arc<Leader>) {
    let perform = |claimed: Claimed| async move {
        let (request, hold) = (claimed.record.request.clone(), Hold::new(leader, claimed));
        let outcome = hold.during(reshape::perform(leader, &request, &hold.run)).await;
        // Otherwise it may have failed for that reason alone, and the next leader goes on with it.
        if !leader.ending.is_cancelled() {
            failpoint::reach("task-before-done").await;
            hold.finish(&outcome).await;
        }
    };
    claims(leader, Some(leader.term)).for_each_concurrent(TASKS_AT_ONCE, perform).boxed().await;
}

/// Enters a supervisor's work as a task, which waits for no other.
pub async fn attend(cluster: &Cluster, request: Request) -> Result<Hold<'_>> {
    let claimed = cluster.tasks.store.update(|table| table.attend(&request, executor(cluster, None))).await?;
    Ok(Hold::new(cluster, claimed))
}

fn executor(cluster: &Cluster, term: Option<Term>) -> Executor {
    Executor { node: cluster.node.id, directory: cluster.node.directory, term }
}

/// Each is claimed only when it is asked for.
fn claims(cluster: &Cluster, term: Option<Term>) -> BoxStream<'_, Claimed> {
    let scout = Scout { cluster, me: executor(cluster, term), beats: HashMap::new(), looked: Instant::now() };
    stream::unfold(scout, |mut scout| async move { Some((scout.next_claim().await, scout)) }).boxed()
}

struct Scout<'a> {
    cluster: &'a Cluster,
    me: Executor,
    /// For each task, its last count of beats and since when it has had that.
    beats: HashMap<u64, (u64, Instant)>,
    looked: Instant,
}

impl Scout<'_> {
    async fn next_claim(&mut self) -> Claimed {
        let store = &self.cluster.tasks.store;
        let mut seen = store.watch();
        loop {
            // Tried on what is known first, so that looking costs the log nothing.
            let mut known = seen.borrow_and_update().clone();
            let before = known.clone();
            self.claim(&mut known);
            if known != before {
                match store.update(|table| self.claim(table)).await {
                    Ok(Some(claimed)) => return claimed,
                    Ok(None) => {}
                    Err(error) => tracing::warn!(%error, "could not claim a task"),
                }
            }
            let _ = tokio::time::timeout(POLL, seen.changed()).await;
        }
    }

    fn claim(&mut self, table: &mut Table) -> Option<Claimed> {
        let (now, before) = (Instant::now(), std::mem::take(&mut self.beats));
        // Time in which this node did not run, or could not reach the log, says nothing of the others.
        let was_away = now - std::mem::replace(&mut self.looked, now) > BEAT * 2;
        for Record { id, course, .. } in &table.tasks {
            let unchanged = before.get(id).filter(|(beats, _)| *beats == course.beats && !was_away);
            self.beats.insert(*id, unchanged.copied().unwrap_or((course.beats, now)));
        }
        if self.cluster.role().is_err() || !*self.cluster.has_joined.borrow() {
            return None;
        }
        let is_abandoned = |task: &Record| {
            // The lock on a node's directory shows that an earlier node from the same one is dead.
            let is_earlier = |it: Executor| it.directory == self.me.directory && it.node != self.me.node;
            let is_silent = self.beats.get(&task.id).is_some_and(|(_, since)| now - *since >= SILENCE);
            !self.cluster.tasks.running.lock().contains(&task.id)
                && (is_silent || task.course.executor.is_some_and(is_earlier))
        };
        table.claim(self.me, is_abandoned)
    }
}

/// This node's claim to one task.
pub struct Hold<'a> {
    cluster: &'a Cluster,
    claim: Record,
    run: Run,
}

impl<'a> Hold<'a> {
    fn new(cluster: &'a Cluster, Claimed { record, is_resumed }: Claimed) -> Self {
        let (cancelling, report) = (CancellationToken::new(), watch::Sender::new(record.course.report.clone()));
        if record.course.is_cancelling {
            cancelling.cancel();
        }
        cluster.tasks.running.lock().insert(record.id);
        Self { cluster, run: Run { id: record.id, is_resumed, cancelling, report }, claim: record }
    }

    pub fn run(&self) -> &Run {
        &self.run
    }

    /// Does the work of a task from [`attend`], and records how it ended.
    pub async fn carry_out<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.during(work).await;
        self.finish(&outcome.as_ref().map(drop).map_err(Clone::clone)).await;
        outcome
    }

    /// Shows that the task lives and how it fares. Returns if the claim no longer stands.
    async fn keep(&self) {
        let (mut report, mut seen) = (self.run.report.subscribe(), self.cluster.tasks.store.watch());
        let beat = async {
            loop {
                let _ = tokio::time::timeout(BEAT, report.changed()).await;
                if self.write(|task| task.course.beats += 1).await == Ok(false) {
                    break;
                }
            }
        };
        let obey = async {
            let _ = seen.wait_for(|table| table.get(self.run.id).is_some_and(|task| task.course.is_cancelling)).await;
            self.run.cancelling.cancel();
            std::future::pending().await
        };
        tokio::select! {
            () = beat => {}
            () = obey => {}
        }
    }

    /// For work that must not be dropped, and that a lease fences.
    async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        let keep = async {
            self.keep().await;
            std::future::pending().await
        };
        tokio::select! {
            outcome = work => outcome,
            never = keep => never,
        }
    }

    async fn finish(&self, outcome: &Result<()>) {
        let mut backoff = Backoff::default();
        while let Err(error) = self.write(|task| task.finish(outcome)).await {
            tracing::warn!(task = self.run.id, %error, "could not record the end of a task");
            backoff.pause().await;
        }
        let (kind, outcome) = (self.claim.request.traits().kind, if outcome.is_ok() { "done" } else { "stopped" });
        metrics::counter!("kintsugi_tasks_total", "kind" => kind, "outcome" => outcome).increment(1);
    }

    /// False if the claim no longer stands.
    async fn write(&self, change: impl Fn(&mut Record)) -> Result<bool> {
        let write = |table: &mut Table| {
            let Some(task) = table.held(&self.claim) else { return false };
            task.course.report = self.run.report.borrow().clone();
            change(task);
            true
        };
        self.cluster.tasks.store.update(write).await
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.cluster.tasks.running.lock().remove(&self.run.id);
    }
}
