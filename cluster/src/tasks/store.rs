//! Keeps the task table and the history of finished tasks in the log's registers.

use std::collections::BTreeMap;
use std::sync::Arc;

use kintsugi_conf::Result;
use kintsugi_log::registers::{self, Stored};
use kintsugi_log::store::LogStore;
use tokio::sync::{Mutex, watch};

use super::table::{Record, Table};

const TABLE: (&str, &str) = ("cluster", "tasks");
/// Users' tasks, by id. The first version kept the unfinished ones here too.
const HISTORY: &str = "task";
/// The other tasks, in a fixed number of places for each kind.
const RECENT: &str = "recent task";
const RECENT_PER_KIND: u64 = 31;

pub struct Store {
    log: Arc<dyn LogStore>,
    /// Keeps this node's writers from racing each other, and what they have seen in order.
    turn: Mutex<()>,
    seen: watch::Sender<Table>,
}

impl Store {
    pub fn new(log: Arc<dyn LogStore>) -> Self {
        Self { log, turn: Mutex::default(), seen: watch::Sender::default() }
    }

    /// The table as this node last read or wrote it.
    pub fn watch(&self) -> watch::Receiver<Table> {
        self.seen.subscribe()
    }

    /// Reads the table, and writes it back if `change` has changed it. That may be called again even after its change
    /// took effect. It may be dropped, and then the change may or may not take effect.
    pub async fn update<T>(&self, mut change: impl FnMut(&mut Table) -> T) -> Result<T> {
        let _turn = self.turn.lock().await;
        loop {
            let (version, before) = match registers::get::<Table>(&*self.log, TABLE.0, TABLE.1).await? {
                Some(Stored { version, value }) => (Some(version), value),
                None => (None, self.first_table().await?),
            };
            let mut table = before.clone();
            let result = change(&mut table);
            if (version.is_some() && table == before)
                || registers::swap(&*self.log, TABLE.0, TABLE.1, version, &table).await?.is_some()
            {
                self.seen.send_if_modified(|seen| std::mem::replace(seen, table) != *seen);
                return Ok(result);
            }
        }
    }

    /// With whatever the first version left unfinished.
    async fn first_table(&self) -> Result<Table> {
        let records = registers::list::<Record>(&*self.log, HISTORY).await?;
        let last_id = records.last().map_or(0, |record| record.value.id);
        let tasks = records.into_iter().map(|record| record.value).filter(|record| !record.is_finished()).collect();
        Ok(Table { last_id, term: None, tasks })
    }

    /// Reads the table, and moves the finished tasks from there to the history.
    pub async fn refresh(&self) -> Result<()> {
        let finished = |table: &mut Table| table.tasks.iter().filter(|task| task.is_finished()).cloned().collect();
        for record in self.update::<Vec<Record>>(finished).await? {
            let (kind, key) = address(&record);
            loop {
                let found = registers::get::<Record>(&*self.log, kind, &key).await?;
                let is_there = |found: &Stored<Record>| found.value.is_finished() && found.value.id >= record.id;
                if found.as_ref().is_some_and(is_there)
                    || registers::swap(&*self.log, kind, &key, found.map(|it| it.version), &record).await?.is_some()
                {
                    break;
                }
            }
            self.update(|table| table.tasks.retain(|task| task.id != record.id)).await?;
        }
        Ok(())
    }

    /// A user's task that has left the table.
    pub async fn finished(&self, id: u64) -> Result<Option<Record>> {
        Ok(registers::get(&*self.log, HISTORY, &registers::numbered(id)).await?.map(|found| found.value))
    }

    /// Every task that is remembered, by id.
    pub async fn list(&self) -> Result<Vec<Record>> {
        // The table first, since a task leaves it only once it is in the history.
        let present = self.update(|table| table.tasks.clone()).await?;
        let mut records: BTreeMap<u64, Record> = present.into_iter().map(|record| (record.id, record)).collect();
        for kind in [HISTORY, RECENT] {
            let past = registers::list::<Record>(&*self.log, kind).await?.into_iter().map(|found| found.value);
            records.extend(past.filter(Record::is_finished).map(|record| (record.id, record)));
        }
        Ok(records.into_values().collect())
    }
}

fn address(record: &Record) -> (&'static str, String) {
    match record.course.is_automatic {
        true => (RECENT, format!("{}/{}", record.request.traits().kind, record.id % RECENT_PER_KIND)),
        false => (HISTORY, registers::numbered(record.id)),
    }
}

#[cfg(test)]
mod tests {
    use kintsugi_conf::{LogUrl, Settings};
    use uuid::Uuid;

    use super::*;
    use crate::tasks::Request;
    use crate::tasks::table::State;

    #[tokio::test]
    async fn tasks_of_the_first_version_are_listed_and_resumed() {
        let directory = tempfile::tempdir().unwrap();
        let log =
            kintsugi_log::store::open(&Settings::new(directory.path().to_owned(), LogUrl::Embedded)).await.unwrap();
        let stored = [
            r#""request":"Rebalance","state":{"Failed":{"code":"55000","message":"m"}},"finished_millis":2"#,
            r#""request":{"Move":{"partitions":[7],"shard":"s2"}},"state":"Running","finished_millis":null"#,
            r#""request":{"AddStandby":{"shard":"s1","url":null}},"state":"Queued","finished_millis":null"#,
        ];
        for (id, fields) in (1_u64..).zip(stored) {
            let value = format!(r#"{{"format":1,"value":{{"id":{id},"submitted_millis":1,{fields}}}}}"#);
            assert!(log.compare_and_set("task", &registers::numbered(id), None, value.into()).await.unwrap());
        }
        let store = Store::new(log);
        assert_eq!(store.update(|table| table.submit(&Request::Rebalance, Uuid::new_v4(), false)).await, Ok(Ok(4)));
        store.update(|table| table.cancel(3)).await.unwrap().unwrap();
        store.refresh().await.unwrap();
        let states: Vec<State> = store.list().await.unwrap().into_iter().map(|record| record.state).collect();
        let failed = State::Failed { code: "55000".into(), message: "m".into() };
        assert_eq!(states, [failed, State::Running, State::Cancelled, State::Queued]);
        assert_eq!(Vec::from_iter(store.watch().borrow().tasks.iter().map(|task| task.id)), [2, 4]);
    }
}
