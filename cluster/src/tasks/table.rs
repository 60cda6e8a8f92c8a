//! The task table, and the rules for entering, claiming and cancelling a task in it. No I/O.
//!
//! All unfinished tasks are in one register, so one compare-and-set both finds that a scope is free and takes it.

use std::cmp::Reverse;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::clock::unix_millis;
use kintsugi_log::history::{NodeId, Term};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::request::{Request, Where};

const QUEUED_TASKS: usize = 64;
/// Well below a register's size, which leaves room for notes and outputs.
const QUEUED_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Queued,
    Running,
    Done,
    Failed { code: String, message: String },
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Executor {
    pub node: NodeId,
    pub directory: Uuid,
    /// If it runs the task as the leader.
    pub term: Option<Term>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub id: u64,
    pub request: Request,
    pub state: State,
    pub submitted_millis: u64,
    pub finished_millis: Option<u64>,
    /// Absent from the records of the first version.
    #[serde(default)]
    pub course: Course,
}

/// How a task has fared.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Course {
    /// Tells a submission that is repeated after a lost answer from a new one.
    pub ticket: Uuid,
    /// No user asked for it.
    pub is_automatic: bool,
    pub is_cancelling: bool,
    pub executor: Option<Executor>,
    /// How often it has been claimed. Only the last claim may write to it.
    pub attempts: u32,
    pub started_millis: Option<u64>,
    /// Raised by its executor, to show that it lives.
    pub beats: u64,
    pub report: Report,
    /// Of the error that it failed with.
    pub detail: Option<String>,
    pub hint: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The last few, of `note_count`.
    pub notes: Vec<String>,
    pub note_count: u64,
    pub output: serde_json::Value,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub last_id: u64,
    /// Of the latest leader that has looked for tasks. An earlier one gets none.
    pub term: Option<Term>,
    /// By id. A finished one stays until it is in the history.
    pub tasks: Vec<Record>,
}

/// A task that a node has just made its own.
pub struct Claimed {
    pub record: Record,
    /// Another executor had begun it.
    pub is_resumed: bool,
}

impl Record {
    pub fn is_finished(&self) -> bool {
        self.finished_millis.is_some()
    }

    pub fn finish(&mut self, outcome: &Result<()>) {
        self.finished_millis = Some(unix_millis());
        self.state = match outcome {
            Ok(()) => State::Done,
            Err(error) if *error == cancelled() => State::Cancelled,
            Err(error) => {
                [self.course.detail, self.course.hint] = [b'D', b'H'].map(|field| error.field(field).map(Into::into));
                State::Failed { code: error.code().to_owned(), message: error.message().to_owned() }
            }
        };
    }

    pub fn outcome(&self) -> Option<Result<()>> {
        match &self.state {
            State::Queued | State::Running => None,
            State::Done => Some(Ok(())),
            State::Cancelled => Some(Err(cancelled())),
            State::Failed { code, message } => {
                let fields = [(b'D', &self.course.detail), (b'H', &self.course.hint)].into_iter();
                let fields = fields.filter_map(|(field, text)| Some((field, text.as_ref()?)));
                Some(Err(fields.fold(Error::new(code, message), |error, (field, text)| error.with(field, text))))
            }
        }
    }

    fn give_to(&mut self, executor: Executor) -> Claimed {
        let is_resumed = std::mem::replace(&mut self.state, State::Running) == State::Running;
        self.course.executor = Some(executor);
        self.course.attempts += 1;
        self.course.beats += 1;
        self.course.started_millis.get_or_insert_with(unix_millis);
        Claimed { record: self.clone(), is_resumed }
    }
}

impl Table {
    pub fn get(&self, id: u64) -> Option<&Record> {
        self.tasks.iter().find(|task| task.id == id)
    }

    /// Queues a task and returns its id. An automatic one is not queued beside an equal one that is unfinished.
    pub fn submit(&mut self, request: &Request, ticket: Uuid, is_automatic: bool) -> Result<u64> {
        let is_twin = |task: &&Record| is_automatic && task.request == *request && !task.is_finished();
        if let Some(known) = self.tasks.iter().find(|task| task.course.ticket == ticket || is_twin(task)) {
            return Ok(known.id);
        }
        let queued = self.tasks.iter().filter(|task| task.state == State::Queued);
        let queued: Vec<&Request> =
            queued.filter(|task| task.course.is_automatic == is_automatic).map(|task| &task.request).collect();
        let bytes = serde_json::to_vec(&(&queued, request)).map_or(0, |json| json.len());
        if queued.len() >= QUEUED_TASKS || bytes > QUEUED_BYTES {
            return Err(Error::new(sqlstate::CONFIGURATION_LIMIT_EXCEEDED, "too many tasks are waiting")
                .with_hint("See kintsugi.tasks, and try again when some have finished."));
        }
        Ok(self.push(request, Course { ticket, is_automatic, ..Course::default() }).id)
    }

    /// Enters what a supervisor is about to do, in the place of any earlier attempt that was cut short.
    pub fn attend(&mut self, request: &Request, executor: Executor) -> Claimed {
        match self.tasks.iter_mut().find(|task| task.request == *request && !task.is_finished()) {
            Some(task) => task.give_to(executor),
            None => self.push(request, Course { is_automatic: true, ..Course::default() }).give_to(executor),
        }
    }

    fn push(&mut self, request: &Request, course: Course) -> &mut Record {
        self.last_id += 1;
        let (id, request, submitted_millis) = (self.last_id, request.clone(), unix_millis());
        self.tasks.push(Record { id, request, state: State::Queued, submitted_millis, finished_millis: None, course });
        self.tasks.last_mut().expect("it was just put there")
    }

    /// Gives `executor` the most urgent task that it can run: a leader's if it has a term, and else any node's. A
    /// task waits for those that run, and for more urgent ones that wait, if their scopes conflict.
    pub fn claim(&mut self, executor: Executor, is_abandoned: impl Fn(&Record) -> bool) -> Option<Claimed> {
        if executor.term.is_some() && executor.term < self.term {
            return None;
        }
        self.term = self.term.max(executor.term);
        let is_orphan = |task: &Record| match task.request.traits().runs {
            Where::Leader => task.course.executor.and_then(|earlier| earlier.term) < executor.term,
            Where::Supervisor | Where::AnyNode => is_abandoned(task),
        };
        for task in &mut self.tasks {
            if task.state == State::Running && task.request.traits().runs == Where::Supervisor && is_orphan(task) {
                task.finish(&Err(Error::new(sqlstate::ADMIN_SHUTDOWN, "its node no longer supervises the shard")));
            }
        }
        let wanted = if executor.term.is_some() { Where::Leader } else { Where::AnyNode };
        let mut ranked: Vec<&Record> = self.tasks.iter().filter(|task| !task.is_finished()).collect();
        ranked.sort_by_key(|task| (task.state != State::Running, Reverse(task.request.traits().priority), task.id));
        let is_ready = |(rank, task): &(usize, &&Record)| match task.state {
            _ if task.request.traits().runs != wanted => false,
            State::Running => is_orphan(task),
            _ => !ranked[..*rank].iter().any(|before| before.request.conflicts_with(&task.request)),
        };
        let id = ranked.iter().enumerate().find(is_ready)?.1.id;
        Some(self.tasks.iter_mut().find(|task| task.id == id)?.give_to(executor))
    }

    /// The task, if that claim to it still stands.
    pub fn held(&mut self, claim: &Record) -> Option<&mut Record> {
        let task = self.tasks.iter_mut().find(|task| task.id == claim.id)?;
        (task.state == State::Running && task.course.attempts == claim.course.attempts).then_some(task)
    }

    /// A task that waits ends at once, and one that runs is asked to.
    pub fn cancel(&mut self, id: u64) -> Result<()> {
        let refusal = |why| Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, format!("task {id} {why}"));
        let Some(task) = self.tasks.iter_mut().find(|task| task.id == id) else {
            let unknown = Error::new(sqlstate::UNDEFINED_OBJECT, format!("task {id} does not exist"));
            let has_been = (1..=self.last_id).contains(&id);
            return Err(if has_been { refusal("has finished") } else { unknown.with_hint("See kintsugi.tasks.") });
        };
        match task.state {
            State::Cancelled => {}
            State::Done | State::Failed { .. } => return Err(refusal("has finished")),
            _ if task.request.traits().runs == Where::Supervisor => {
                return Err(refusal("cannot be cancelled").with_detail("The shard cannot serve until it is rebuilt."));
            }
            State::Queued => task.finish(&Err(cancelled())),
            State::Running => task.course.is_cancelling = true,
        }
        Ok(())
    }
}

pub fn cancelled() -> Error {
    Error::new(sqlstate::QUERY_CANCELED, "the task was cancelled")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn executor(term: Option<u64>) -> Executor {
        Executor { node: NodeId(Uuid::new_v4()), directory: Uuid::new_v4(), term: term.map(Term) }
    }

    fn submit(table: &mut Table, request: Request) -> u64 {
        table.submit(&request, Uuid::new_v4(), false).unwrap()
    }

    fn claim(table: &mut Table, executor: Executor) -> Option<(u64, bool)> {
        table.claim(executor, |_| false).map(|claimed| (claimed.record.id, claimed.is_resumed))
    }

    fn standby(shard: &str) -> Request {
        Request::AddStandby { shard: shard.into(), url: None }
    }

    #[test]
    fn a_task_waits_only_for_conflicting_ones_and_is_not_overtaken_by_them() {
        let (mut table, leader) = (Table::default(), executor(Some(1)));
        let requests = [Request::Rebalance, Request::Drain { shard: "s1".into() }, standby("s1"), standby("s2")];
        let [rebalance, drain, _, other] = requests.map(|request| submit(&mut table, request));
        assert_eq!(claim(&mut table, executor(None)), None);
        assert_eq!(claim(&mut table, leader), Some((rebalance, false)));
        assert_eq!(claim(&mut table, leader), Some((other, false)));
        assert_eq!(claim(&mut table, leader), None);
        table.tasks[0].finish(&Ok(()));
        assert_eq!(claim(&mut table, leader), Some((drain, false)));
        assert_eq!(claim(&mut table, leader), None);
    }

    #[test]
    fn a_later_leader_takes_over_and_the_earlier_one_can_do_nothing() {
        let (mut table, old, new) = (Table::default(), executor(Some(1)), executor(Some(2)));
        let id = submit(&mut table, Request::Rebalance);
        let first = table.claim(old, |_| false).unwrap().record;
        assert_eq!(claim(&mut table, new), Some((id, true)));
        assert!(table.held(&first).is_none());
        submit(&mut table, standby("s1"));
        assert_eq!(claim(&mut table, old), None);
    }

    #[test]
    fn a_rebuild_goes_on_under_its_id_and_fails_if_nobody_takes_it_up() {
        let (mut table, rebuild) = (Table::default(), Request::Rebuild { shard: "s1".into() });
        let id = table.attend(&rebuild, executor(None)).record.id;
        assert_eq!(table.cancel(id).unwrap_err().code(), "55000");
        assert_eq!(table.attend(&rebuild, executor(None)).record.id, id);
        assert!(table.claim(executor(None), |_| true).is_none());
        assert_eq!(table.tasks[0].outcome().unwrap().unwrap_err().code(), "57P01");
    }

    #[test]
    fn the_queue_is_bounded_and_a_repeated_submission_counts_once() {
        let (mut table, ticket) = (Table::default(), Uuid::new_v4());
        assert_eq!([(); 2].map(|()| table.submit(&Request::Rebalance, ticket, false)), [Ok(1), Ok(1)]);
        (1..QUEUED_TASKS).for_each(|_| _ = submit(&mut table, Request::Rebalance));
        assert_eq!(table.submit(&Request::Rebalance, Uuid::new_v4(), false).unwrap_err().code(), "53400");
        table.cancel(1).unwrap();
        assert_eq!(table.tasks[0].state, State::Cancelled);
        assert_eq!(submit(&mut table, Request::Rebalance), 65);
        assert_eq!(table.cancel(66).unwrap_err().code(), "42704");
    }
}
