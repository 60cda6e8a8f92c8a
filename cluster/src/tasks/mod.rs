//! Durable tasks: whatever long work the cluster does, in one table that every node reads and writes.
//!
//! A task's record holds its request and how it has fared, and no plan. Each kind works out what is left to do from
//! the state of the cluster, so a task resumes after a crash simply by running again. Scopes keep tasks out of each
//! other's way, but safety does not rest on them: an executor that was taken for dead may go on for a moment, so
//! whatever a task publishes goes by compare-and-set.
//!
//! This module keeps the table and the claims to its tasks. What a task does is in `workers`.

mod claims;
mod request;
mod store;
mod table;

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::clock::timestamp;
use kintsugi_log::history::NodeId;
use kintsugi_log::store::LogStore;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

pub use self::claims::{Execution, Run};
pub use self::request::Request;
use self::store::Store;
pub use self::table::{Claimed, cancelled};
use self::table::{Record, State, Table};

pub struct Tasks {
    store: Arc<Store>,
    node: NodeId,
    directory: Uuid,
    /// The ids of those that this node is executing.
    running: parking_lot::Mutex<HashSet<u64>>,
}

#[derive(Debug)]
pub enum Progress {
    Note(String),
    Done(Result<()>),
}

/// Follows a task, wherever it runs and however often it is taken over.
pub struct TaskHandle {
    id: u64,
    store: Arc<Store>,
    table: watch::Receiver<Table>,
    stopping: CancellationToken,
    notes_read: u64,
    unread: VecDeque<String>,
    finished: Option<Record>,
}

impl Tasks {
    pub fn new(log: Arc<dyn LogStore>, node: NodeId, directory: Uuid) -> Self {
        Self { store: Arc::new(Store::new(log)), node, directory, running: Default::default() }
    }

    /// Queues a user's task. The handle fails once `stopping` is cancelled.
    pub async fn submit(&self, request: &Request, stopping: CancellationToken) -> Result<TaskHandle> {
        let (store, ticket) = (self.store.clone(), Uuid::new_v4());
        let id = store.update(|table| table.submit(request, ticket, false)).await??;
        let table = store.watch();
        Ok(TaskHandle { id, store, table, stopping, notes_read: 0, unread: VecDeque::new(), finished: None })
    }

    pub async fn cancel(&self, id: u64) -> Result<()> {
        self.store.update(|table| table.cancel(id)).await?
    }

    /// Queues a task that no user has asked for, unless an equal one is unfinished.
    pub async fn ensure(&self, request: Request) -> Result<()> {
        let ticket = Uuid::new_v4();
        self.store.update(|table| table.submit(&request, ticket, true)).await?.map(drop)
    }

    /// Of `kintsugi.tasks`.
    pub async fn rows(&self) -> Result<Vec<Value>> {
        Ok(self.store.list().await?.iter().map(row).collect())
    }
}

impl TaskHandle {
    /// May be dropped. Notes are lost if many go unread.
    pub async fn next(&mut self) -> Progress {
        loop {
            if let Some(note) = self.unread.pop_front() {
                return Progress::Note(note);
            }
            if let Some(outcome) = self.finished.as_ref().and_then(Record::outcome) {
                return Progress::Done(outcome);
            }
            let news = self.stopping.clone().run_until_cancelled_owned(self.read_news()).await;
            if let Err(error) = news.unwrap_or_else(|| Err(interrupted())) {
                return Progress::Done(Err(error));
            }
        }
    }

    /// What the task gave to [`Run::set_output`], once it is done.
    pub fn output(&self) -> &Value {
        self.finished.as_ref().map_or(&Value::Null, |record| &record.course.report.output)
    }

    async fn read_news(&mut self) -> Result<()> {
        let (id, read) = (self.id, self.notes_read);
        let is_quiet = |task: &Record| !task.is_finished() && task.course.report.note_count <= read;
        let changed = self.table.wait_for(|table| !table.get(id).is_some_and(is_quiet)).await;
        let present = changed.map(|table| table.get(id).cloned()).map_err(|_| interrupted())?;
        let record = match present {
            Some(record) => record,
            None => self.store.finished(id).await?.filter(Record::is_finished).ok_or_else(interrupted)?,
        };
        let report = &record.course.report;
        let known = report.notes.len().saturating_sub(report.note_count.saturating_sub(read) as usize);
        self.unread.extend(report.notes[known..].iter().cloned());
        self.notes_read = report.note_count;
        self.finished = record.is_finished().then_some(record);
        Ok(())
    }
}

fn interrupted() -> Error {
    Error::new(sqlstate::ADMIN_SHUTDOWN, "this node can no longer follow the task")
        .with_detail("The task goes on; kintsugi.tasks shows it.")
}

fn row(record: &Record) -> Value {
    let Record { request, course, .. } = record;
    let traits = request.traits();
    let (state, error) = match &record.state {
        State::Queued => ("queued", None),
        State::Running if course.is_cancelling => ("cancelling", None),
        State::Running => ("running", None),
        State::Done => ("done", None),
        State::Cancelled => ("cancelled", None),
        State::Failed { code, message } => ("failed", Some(format!("{message} ({code})"))),
    };
    json!({
        "id": record.id,
        "kind": traits.kind,
        "shard": request.shard(),
        "partitions": if let Request::Move { partitions, .. } = request { Some(partitions) } else { None },
        "state": state,
        "progress": course.report.notes.last(),
        "error": error,
        "submitted_at": timestamp(record.submitted_millis),
        "finished_at": record.finished_millis.map(timestamp),
        "started_at": course.started_millis.map(timestamp),
        "scope": traits.scopes.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "priority": traits.priority,
        "executor": course.executor.map(|executor| executor.node.0),
        "attempts": course.attempts,
    })
}
