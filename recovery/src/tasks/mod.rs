//! Durable tasks that change the topology. They run one at a time, in the order of their submission.
//!
//! A task's record holds only its request and its state. Each step is worked out afresh from the request and the
//! published topology, so a task resumes after a crash simply by running again.

mod steps;

use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedRwLockWriteGuard, mpsc, oneshot};

pub use self::steps::Request;
use self::steps::Step;
use crate::log::LogStore;
use crate::registers::{self, Stored};
use crate::retry::Backoff;
use crate::{Cluster, failpoint, moves};

const KIND: &str = "task";
const QUEUED_TASKS: usize = 64;
const UNREAD_NOTES: usize = 64;
/// Failures of one step after which a task gives up: of those that a restart or a quieter moment can cure, and of
/// any other kind.
const PASSING_FAILURES: u32 = 100;
const OTHER_FAILURES: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Queued,
    Running,
    Done,
    Failed { code: String, message: String },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub id: u64,
    pub request: Request,
    pub state: State,
    pub submitted_millis: u64,
    pub finished_millis: Option<u64>,
}

#[derive(Debug)]
pub enum Progress {
    Note(String),
    Done(Result<()>),
}

pub struct TaskHandle {
    notes: mpsc::Receiver<String>,
    outcome: Option<oneshot::Receiver<Result<()>>>,
}

impl TaskHandle {
    /// May be dropped. Notes are lost if many go unread.
    pub async fn next(&mut self) -> Progress {
        if let Some(note) = self.notes.recv().await {
            return Progress::Note(note);
        }
        // The outcome is sent before the notes are closed.
        let outcome = self.outcome.take().and_then(|mut outcome| outcome.try_recv().ok());
        Progress::Done(outcome.unwrap_or_else(|| Err(interrupted())))
    }
}

pub struct Task {
    record: Stored<Record>,
    outcome: oneshot::Sender<Result<()>>,
    notes: mpsc::Sender<String>,
}

impl Task {
    fn new(record: Stored<Record>) -> (Self, TaskHandle) {
        let ((notes, unread), (outcome, awaited)) = (mpsc::channel(UNREAD_NOTES), oneshot::channel());
        (Self { record, outcome, notes }, TaskHandle { notes: unread, outcome: Some(awaited) })
    }

    fn note(&self, cluster: &Cluster, text: String) {
        tracing::info!(task = self.record.value.id, "{text}");
        *cluster.tasks.last_note.lock() = Some((self.record.value.id, text.clone()));
        let _ = self.notes.try_send(text);
    }

    async fn enter(&mut self, cluster: &Cluster, state: State) -> Result<()> {
        let Stored { version, value: record } = &mut self.record;
        record.finished_millis = (state != State::Running).then(registers::unix_millis);
        record.state = state;
        let key = registers::numbered(record.id);
        *version = registers::write(&*cluster.log, KIND, &key, Some(*version), record).await?;
        Ok(())
    }
}

pub struct Tasks {
    queue: mpsc::Sender<Task>,
    last_id: Mutex<u64>,
    /// Of the task that is running, with its id.
    pub last_note: parking_lot::Mutex<Option<(u64, String)>>,
}

impl Tasks {
    /// Also gives the queue for [`run`], which starts with the tasks that an earlier node left unfinished.
    pub async fn open(log: &dyn LogStore) -> Result<(Self, mpsc::Receiver<Task>)> {
        let mut records = list(log).await?;
        let last_id = records.last().map_or(0, |record| record.value.id);
        records.retain(|record| record.value.finished_millis.is_none());
        let (queue, receiver) = mpsc::channel(QUEUED_TASKS.max(records.len()));
        for record in records {
            assert!(queue.try_send(Task::new(record).0).is_ok(), "the queue was made large enough");
        }
        Ok((Self { queue, last_id: Mutex::new(last_id), last_note: Default::default() }, receiver))
    }

    pub async fn submit(&self, cluster: &Cluster, request: Request) -> Result<TaskHandle> {
        request.check(cluster.settings(), &cluster.traffic().topology())?;
        let place = self.queue.try_reserve().map_err(|_| {
            Error::new(sqlstate::CONFIGURATION_LIMIT_EXCEEDED, "too many tasks are waiting")
                .with_hint("See kintsugi.tasks, and try again when some have finished.")
        })?;
        let mut id = self.last_id.lock().await;
        let submitted_millis = registers::unix_millis();
        *id += 1;
        let value = Record { id: *id, request, state: State::Queued, submitted_millis, finished_millis: None };
        let version = registers::write(&*cluster.log, KIND, &registers::numbered(*id), None, &value).await?;
        let (task, handle) = Task::new(Stored { version, value });
        place.send(task);
        Ok(handle)
    }
}

pub async fn list(log: &dyn LogStore) -> Result<Vec<Stored<Record>>> {
    registers::list(log, KIND).await
}

pub fn interrupted() -> Error {
    Error::new(sqlstate::ADMIN_SHUTDOWN, "the node is stopping").with_detail("A task goes on when a node starts again.")
}

/// Runs the node's tasks for as long as it lives.
pub async fn run(cluster: &Arc<Cluster>, mut queue: mpsc::Receiver<Task>, reshaping: OwnedRwLockWriteGuard<()>) {
    moves::delete_strays(cluster).await;
    drop(reshaping);
    while let Some(mut task) = queue.recv().await {
        let outcome = perform(cluster, &mut task).await;
        let state = match &outcome {
            Ok(()) => State::Done,
            Err(error) => State::Failed { code: error.code().to_owned(), message: error.message().to_owned() },
        };
        failpoint::reach("task-before-done").await;
        if let Err(error) = task.enter(cluster, state).await {
            return cluster.halt(error);
        }
        let _ = task.outcome.send(outcome);
    }
}

async fn perform(cluster: &Arc<Cluster>, task: &mut Task) -> Result<()> {
    if task.record.value.state == State::Queued {
        // Again, as the tasks before it may have changed what it names.
        task.record.value.request.check(cluster.settings(), &cluster.traffic().topology())?;
        task.enter(cluster, State::Running).await?;
    }
    let task = &*task;
    let note = |text| task.note(cluster, text);
    let (mut failures, mut backoff) = (0, Backoff::default());
    while let Some(step) = task.record.value.request.next_step(&cluster.traffic().topology())? {
        let outcome = match &step {
            Step::Enlist { name } => moves::enlist(cluster, name).await,
            Step::Move(batch) => moves::carry(cluster, batch.clone(), &note).await,
            Step::Dismiss(shard) => moves::dismiss(cluster, *shard).await,
        };
        let Err(error) = outcome else {
            (failures, backoff) = (0, Backoff::default());
            continue;
        };
        failures += 1;
        let may_pass = matches!(error.code().get(..2), Some("08" | "40" | "57"));
        if failures >= if may_pass { PASSING_FAILURES } else { OTHER_FAILURES } {
            if let Step::Move(moves::Batch { cargo: moves::Cargo::Reference, target, .. }) = step {
                moves::dismiss(cluster, target).await?;
            }
            return Err(error);
        }
        note(format!("trying again: {}", error.message()));
        backoff.pause().await;
    }
    Ok(())
}
