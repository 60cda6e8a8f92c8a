//! Durable tasks that change the topology. They run one at a time, in the order of their submission.
//!
//! A task's record holds only its request and its state. Each step is worked out afresh from the request and the
//! published topology, so a task resumes after a crash simply by running again.

mod steps;

use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, mpsc, oneshot};

pub use self::steps::Request;
use self::steps::Step;
use crate::history::lease_lost;
use crate::leader::Leader;
use crate::log::LogStore;
use crate::registers::{self, Stored};
use crate::retry::Backoff;
use crate::{failpoint, moves};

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

#[derive(Clone, Serialize, Deserialize)]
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
    /// With the ends that feed it. The outcome must be sent before the last sender of notes is dropped.
    pub(crate) fn new() -> (Self, mpsc::Sender<String>, oneshot::Sender<Result<()>>) {
        let ((notes, unread), (outcome, awaited)) = (mpsc::channel(UNREAD_NOTES), oneshot::channel());
        (Self { notes: unread, outcome: Some(awaited) }, notes, outcome)
    }

    /// May be dropped. Notes are lost if many go unread.
    pub async fn next(&mut self) -> Progress {
        if let Some(note) = self.notes.recv().await {
            return Progress::Note(note);
        }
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
        let (handle, notes, outcome) = TaskHandle::new();
        (Self { record, outcome, notes }, handle)
    }

    fn note(&self, leader: &Leader, text: String) {
        tracing::info!(task = self.record.value.id, "{text}");
        *leader.tasks.last_note.lock() = Some((self.record.value.id, text.clone()));
        let _ = self.notes.try_send(text);
    }

    async fn enter(&mut self, leader: &Leader, state: State) -> Result<()> {
        let Stored { version, value: record } = &mut self.record;
        record.finished_millis = (state != State::Running).then(registers::unix_millis);
        record.state = state;
        let key = registers::numbered(record.id);
        *version = registers::swap(&*leader.log, KIND, &key, Some(*version), record).await?.ok_or_else(lease_lost)?;
        Ok(())
    }
}

pub type Queue = mpsc::Receiver<Task>;

pub struct Tasks {
    queue: mpsc::Sender<Task>,
    last_id: Mutex<u64>,
    /// Of the task that is running, with its id.
    pub last_note: parking_lot::Mutex<Option<(u64, String)>>,
}

impl Tasks {
    /// Also gives the queue for [`run`].
    pub fn new() -> (Self, Queue) {
        // One more, for the task that was running when a full queue's leader went.
        let (queue, receiver) = mpsc::channel(QUEUED_TASKS + 1);
        (Self { queue, last_id: Mutex::new(0), last_note: Default::default() }, receiver)
    }

    /// Queues what earlier leaders left unfinished. It comes before any submission.
    pub async fn resume(&self, log: &dyn LogStore) -> Result<()> {
        let records = list(log).await?;
        *self.last_id.lock().await = records.last().map_or(0, |record| record.value.id);
        for record in records.into_iter().filter(|record| record.value.finished_millis.is_none()) {
            self.queue.try_send(Task::new(record).0).map_err(|_| Error::internal("too many tasks are unfinished"))?;
        }
        Ok(())
    }

    async fn submit(&self, leader: &Leader, request: Request) -> Result<TaskHandle> {
        request.check(leader.settings(), &leader.traffic().topology())?;
        let place = self.queue.try_reserve().ok().filter(|_| self.queue.capacity() > 0).ok_or_else(|| {
            Error::new(sqlstate::CONFIGURATION_LIMIT_EXCEEDED, "too many tasks are waiting")
                .with_hint("See kintsugi.tasks, and try again when some have finished.")
        })?;
        let mut id = self.last_id.lock().await;
        let submitted_millis = registers::unix_millis();
        *id += 1;
        let value = Record { id: *id, request, state: State::Queued, submitted_millis, finished_millis: None };
        let version = registers::write(&*leader.log, KIND, &registers::numbered(*id), None, &value).await?;
        let (task, handle) = Task::new(Stored { version, value });
        place.send(task);
        Ok(handle)
    }
}

impl Leader {
    pub async fn submit(self: &Arc<Self>, request: Request) -> Result<TaskHandle> {
        // Spawned, so that a task which reaches the log also reaches the queue.
        let submitted = self.spawn(|leader| async move { leader.tasks.submit(&leader, request).await });
        let answer = async { submitted.await.ok().flatten().unwrap_or_else(|| Err(interrupted())) };
        self.within_timeout(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, answer).await
    }
}

pub async fn list(log: &dyn LogStore) -> Result<Vec<Stored<Record>>> {
    registers::list(log, KIND).await
}

pub fn interrupted() -> Error {
    Error::new(sqlstate::ADMIN_SHUTDOWN, "the node that ran the task no longer leads")
        .with_detail("If kintsugi.tasks shows the task, it goes on under the next leader.")
}

/// Runs tasks for as long as the term lasts.
pub async fn run(leader: &Arc<Leader>, mut queue: Queue) -> Result<()> {
    while let Some(mut task) = queue.recv().await {
        let outcome = perform(leader, &mut task).await;
        if leader.ending.is_cancelled() {
            // It may have failed for that reason alone, and the next leader goes on with it.
            break;
        }
        let state = match &outcome {
            Ok(()) => State::Done,
            Err(error) => State::Failed { code: error.code().to_owned(), message: error.message().to_owned() },
        };
        failpoint::reach("task-before-done").await;
        task.enter(leader, state).await?;
        let _ = task.outcome.send(outcome);
    }
    Ok(())
}

async fn perform(leader: &Arc<Leader>, task: &mut Task) -> Result<()> {
    let is_resumed = task.record.value.state == State::Running;
    if !is_resumed {
        // Again, as the tasks before it may have changed what it names.
        task.record.value.request.check(leader.settings(), &leader.traffic().topology())?;
        task.enter(leader, State::Running).await.inspect_err(|error| leader.resign(error))?;
    }
    let task = &*task;
    let note = |text| task.note(leader, text);
    let (mut failures, mut backoff) = (0, Backoff::default());
    while let Some(step) = task.record.value.request.next_step(&leader.traffic().topology())? {
        let outcome = match &step {
            Step::AddStandby { shard, url } => {
                return leader.owner(*shard)?.add_standby(leader, url.clone(), is_resumed).await;
            }
            Step::Enlist { name, url } => moves::enlist(leader, name, url.clone()).await,
            Step::Move(batch) => moves::carry(leader, batch.clone(), &note).await,
            Step::Dismiss(shard) => moves::dismiss(leader, *shard).await,
        };
        let Err(error) = outcome else {
            (failures, backoff) = (0, Backoff::default());
            continue;
        };
        failures += 1;
        let may_pass = matches!(error.code().get(..2), Some("08" | "40" | "57"));
        let joining = match step {
            Step::Move(moves::Batch { cargo: moves::Cargo::Reference, target, .. }) => Some(target),
            _ => None,
        };
        // A new shard that has never served is more likely a wrong URL than a passing fault.
        let never_served = joining.is_some_and(|shard| leader.owner(shard).is_ok_and(|owner| owner.has_given_up()));
        if never_served || failures >= if may_pass { PASSING_FAILURES } else { OTHER_FAILURES } {
            if let Some(shard) = joining {
                moves::withdraw(leader, shard).await?;
            }
            return Err(error);
        }
        note(format!("trying again: {}", error.message()));
        backoff.pause().await;
    }
    Ok(())
}
