//! Claims tasks for this node, and keeps each claim alive while the task runs.
//!
//! An executor writes to its task every second. Any node may take a task that it has seen stay as it is for a while,
//! by its own clock; a leader takes those of earlier leaders at once.

use std::collections::HashMap;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::Term;
use kintsugi_log::retry::Backoff;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::table::{Claimed, Executor, Record, Report, Table};
use super::{Request, Tasks};

const POLL: Duration = Duration::from_millis(200);
const BEAT: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(5);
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

impl Tasks {
    /// Keeps this node's copy of the table fresh, for as long as it runs.
    pub async fn keep_reading(&self) {
        loop {
            if let Err(error) = self.store.refresh().await {
                tracing::warn!(%error, "could not read the tasks");
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// The leader's tasks if there is a term, and else those for any node. Each is claimed only when it is asked for,
    /// and only while `may_claim` holds.
    pub fn claims<'a>(
        &'a self,
        term: Option<Term>,
        may_claim: &'a (dyn Fn() -> bool + Sync),
    ) -> BoxStream<'a, Claimed> {
        let scout =
            Scout { tasks: self, may_claim, me: self.executor(term), beats: HashMap::new(), looked: Instant::now() };
        stream::unfold(scout, |mut scout| async move { Some((scout.next_claim().await, scout)) }).boxed()
    }

    /// Enters a supervisor's work as a task, which waits for no other.
    pub async fn attend(&self, request: Request) -> Result<Execution<'_>> {
        let claimed = self.store.update(|table| table.attend(&request, self.executor(None))).await?;
        Ok(Execution::new(self, claimed))
    }

    fn executor(&self, term: Option<Term>) -> Executor {
        Executor { node: self.node, directory: self.directory, term }
    }
}

struct Scout<'a> {
    tasks: &'a Tasks,
    may_claim: &'a (dyn Fn() -> bool + Sync),
    me: Executor,
    /// For each task, its last count of beats and since when it has had that.
    beats: HashMap<u64, (u64, Instant)>,
    looked: Instant,
}

impl Scout<'_> {
    async fn next_claim(&mut self) -> Claimed {
        let store = &self.tasks.store;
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
        if !(self.may_claim)() {
            return None;
        }
        let is_abandoned = |task: &Record| {
            // The lock on a node's directory shows that an earlier node from the same one is dead.
            let is_earlier = |it: Executor| it.directory == self.me.directory && it.node != self.me.node;
            let is_silent = self.beats.get(&task.id).is_some_and(|(_, since)| now - *since >= SILENCE);
            !self.tasks.running.lock().contains(&task.id) && (is_silent || task.course.executor.is_some_and(is_earlier))
        };
        table.claim(self.me, is_abandoned)
    }
}

/// This node's claim to one task.
pub struct Execution<'a> {
    tasks: &'a Tasks,
    claim: Record,
    run: Run,
}

impl<'a> Execution<'a> {
    pub fn new(tasks: &'a Tasks, Claimed { record, is_resumed }: Claimed) -> Self {
        let (cancelling, report) = (CancellationToken::new(), watch::Sender::new(record.course.report.clone()));
        if record.course.is_cancelling {
            cancelling.cancel();
        }
        tasks.running.lock().insert(record.id);
        Self { tasks, run: Run { id: record.id, is_resumed, cancelling, report }, claim: record }
    }

    pub fn request(&self) -> &Request {
        &self.claim.request
    }

    pub fn run(&self) -> &Run {
        &self.run
    }

    /// Does the work of a task from [`Tasks::attend`], and records how it ended.
    pub async fn carry_out<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.during(work).await;
        self.finish(&outcome.as_ref().map(drop).map_err(Clone::clone)).await;
        outcome
    }

    /// Shows that the task lives and how it fares. Returns if the claim no longer stands.
    pub async fn keep(&self) {
        let (mut report, mut seen) = (self.run.report.subscribe(), self.tasks.store.watch());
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
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        let keep = async {
            self.keep().await;
            std::future::pending().await
        };
        tokio::select! {
            outcome = work => outcome,
            never = keep => never,
        }
    }

    pub async fn finish(&self, outcome: &Result<()>) {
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
        self.tasks.store.update(write).await
    }
}

impl Drop for Execution<'_> {
    fn drop(&mut self) {
        self.tasks.running.lock().remove(&self.run.id);
    }
}
