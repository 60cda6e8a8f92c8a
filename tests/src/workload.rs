//! Clients that go on working through any node, whatever breaks, and that keep a [`History`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio::task::JoinSet;

use crate::history::{ACCOUNTS, Event, History, Item, LIST_LENGTH, Outcome, Stored, Transfer};
use crate::{Cluster, Db, PATIENCE};

pub const TABLES: &str = "
    create table accounts (id int primary key, balance bigint not null)
    select kintsugi.shard_table('accounts', 'id')
    insert into accounts select g, 0 from generate_series(0, 39) g
    create table transfers (id bigint primary key, number bigserial, source int, target int, amount int)
    select kintsugi.shard_table('transfers', 'id')
    create table entries (id bigint primary key, list bigint not null)
    select kintsugi.shard_table('entries', 'id')
    create index on entries (list, id)
    create role teller login
    create role clerk login
    grant all on accounts, transfers, entries, transfers_number_seq to teller, clerk
";
/// Those of the clients that only read and write rows.
const ROLES: [&str; 3] = ["postgres", "teller", "clerk"];
/// Each can be run whatever has become of the others.
const MIGRATIONS: [&str; 5] = [
    "alter table accounts add if not exists note text default 'none'",
    "alter table accounts drop if exists note",
    "create index if not exists by_source on transfers (source)",
    "drop index if exists by_source",
    "do $$ begin alter table entries alter list set statistics 50; end $$",
];
const PAGE_ROWS: usize = 9;
/// How often a page is asked for before its scan is given up.
const PAGE_TRIES: usize = 100;
const AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// Changes two accounts and notes that, in one transaction.
    Transfer,
    /// Inserts one row, outside a transaction block.
    Append,
    /// Reads all accounts, in one statement or in one snapshot, and looks the latest writes up.
    Audit,
    /// Reads a list that is being appended to, each page through any node.
    Page,
    Move,
    /// Takes images and drops redo.
    Archive,
    /// Changes the schema of the tables that the others use.
    Migrate,
}

#[derive(Default)]
struct Shared {
    ports: Vec<u16>,
    history: Mutex<History>,
    transfers: AtomicUsize,
    next_entry: AtomicI64,
    is_over: AtomicBool,
    /// What clients wait between two pieces of the lightest work.
    pause: Duration,
}

impl Shared {
    fn now(&self) -> usize {
        self.history.lock().0.len()
    }

    fn record(&self, began: usize, event: Event) {
        self.history.lock().0.push((began, event));
    }
}

/// Its clients end when it is dropped.
pub struct Workload {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

impl Workload {
    /// One client for each of `works`, on the nodes at `ports`. The [`TABLES`] must exist.
    pub fn start(ports: &[u16], works: &[Work], pause_millis: u64, random: &mut StdRng) -> Self {
        let pause = Duration::from_millis(pause_millis);
        let shared = Arc::new(Shared { ports: ports.to_vec(), pause, ..Shared::default() });
        let client = |work: &Work| {
            Client { shared: shared.clone(), db: None, work: *work, random: StdRng::from_rng(random) }.work()
        };
        Self { clients: works.iter().map(client).collect(), shared }
    }

    /// Waits until this many more transfers have been acknowledged.
    pub async fn commits(&self, count: usize) -> Result<(), String> {
        let done = || self.shared.transfers.load(Ordering::Relaxed);
        let (goal, deadline) = (done() + count, Instant::now() + PATIENCE);
        while done() < goal {
            if Instant::now() > deadline {
                return Err(format!("{count} transfers took more than {PATIENCE:?}"));
            }
            tokio::time::sleep(AFTER_ERROR / 4).await;
        }
        Ok(())
    }

    /// Notes a failure that need not end the run, so that the history is still checked.
    pub fn fail(&self, how: String) {
        eprintln!("failed: {how}");
        self.shared.record(self.shared.now(), Event::Failed(how));
    }

    pub fn history(&self) -> History {
        self.shared.history.lock().clone()
    }

    pub async fn stop(mut self) -> History {
        self.shared.is_over.store(true, Ordering::Relaxed);
        while let Some(ended) = self.clients.join_next().await {
            ended.unwrap_or_else(|error| self.fail(format!("a client ended: {error}")));
        }
        self.history()
    }
}

pub async fn stored(cluster: &Cluster) -> Stored {
    let rows = async |sql| {
        let numbers = |line: &String| Vec::from_iter(line.split('|').map(number));
        let mut rows = Vec::from_iter(cluster.read(sql).await.iter().map(numbers));
        rows.sort();
        rows.into_iter()
    };
    let transfer = |row: Vec<i64>| {
        let [id, number, source, target, amount] = row.try_into().expect("five columns");
        Transfer { id, number, source: source as usize, target: target as usize, amount }
    };
    Stored {
        balances: rows("select id, balance from accounts").await.map(|row| row[1]).collect(),
        transfers: rows("select id, number, source, target, amount from transfers").await.map(transfer).collect(),
        entries: rows("select id from entries").await.map(|row| row[0]).collect(),
    }
}

fn number(text: &str) -> i64 {
    text.parse().expect("a number")
}

struct Client {
    shared: Arc<Shared>,
    db: Option<Db>,
    work: Work,
    random: StdRng,
}

impl Client {
    async fn work(mut self) {
        while !self.shared.is_over.load(Ordering::Relaxed) {
            let (outcome, pauses) = match self.work {
                Work::Transfer => (self.transfer().await, 1),
                Work::Append => (self.append().await, 1),
                Work::Audit => (self.audit().await, 2),
                Work::Page => (self.page().await, 1),
                Work::Move => (self.move_partitions().await, 20),
                Work::Archive => (self.archive().await, 100),
                Work::Migrate => (self.migrate().await, 40),
            };
            if self.random.random_ratio(1, 20) {
                self.db = None;
            }
            tokio::time::sleep(if outcome.is_ok() { self.shared.pause * pauses } else { AFTER_ERROR }).await;
        }
    }

    /// After an error the next statement goes to any node.
    async fn run(&mut self, sql: &str) -> Result<Vec<String>> {
        let mut db = match self.db.take() {
            Some(db) => db,
            None => self.connect().await?,
        };
        let lines = db.try_run(sql).await.inspect_err(|error| self.judge(sql, error))?.lines();
        self.db = Some(db);
        Ok(lines)
    }

    async fn connect(&mut self) -> Result<Db> {
        let roles = if matches!(self.work, Work::Move | Work::Archive | Work::Migrate) { &ROLES[..1] } else { &ROLES };
        let role = roles.choose(&mut self.random).expect("a role");
        Cluster::connect_to(*self.shared.ports.choose(&mut self.random).expect("a node"), role).await
    }

    /// No fault explains an error that blames the statement or the data.
    fn judge(&self, sql: &str, error: &Error) {
        if ["0A", "22", "23", "42", "XX"].iter().any(|class| error.code().starts_with(class)) {
            self.shared.record(self.shared.now(), Event::Failed(format!("{sql}: {error}")));
        }
    }

    async fn numbers(&mut self, sql: &str) -> Result<Vec<i64>> {
        Ok(self.run(sql).await?.iter().map(|line| number(line)).collect())
    }

    /// Runs the statement that commits `item`.
    async fn commit(&mut self, item: Item, sql: &str) -> Result<()> {
        if self.db.is_none() {
            self.db = Some(self.connect().await?);
        }
        let (began, answer) = (self.shared.now(), self.run(sql).await);
        let outcome = match &answer {
            Ok(_) => Outcome::Acknowledged,
            Err(error) if leaves_doubt(error) => Outcome::Unknown(error.to_string()),
            Err(error) => Outcome::Refused(error.to_string()),
        };
        self.shared.record(began, Event::Wrote(item, outcome));
        answer.map(drop)
    }

    async fn transfer(&mut self) -> Result<()> {
        let [source, target] = [0; 2].map(|_| self.random.random_range(0..ACCOUNTS));
        let (id, amount) = (self.random.random_range(0..i64::MAX), self.random.random_range(1..50));
        // In the order of their keys, so that writers cannot deadlock.
        let mut changes = [(source, -amount), (target, amount)];
        changes.sort();
        self.run("begin").await?;
        for (account, change) in changes {
            self.run(&format!("update accounts set balance = balance + {change} where id = {account}")).await?;
        }
        self.run(&format!("insert into transfers values ({id}, default, {source}, {target}, {amount})")).await?;
        self.commit(Item::Transfer(id), "commit").await?;
        self.shared.transfers.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    async fn append(&mut self) -> Result<()> {
        let id = self.shared.next_entry.fetch_add(1, Ordering::Relaxed);
        self.commit(Item::Entry(id), &format!("insert into entries values ({id}, {})", id / LIST_LENGTH)).await
    }

    async fn audit(&mut self) -> Result<()> {
        let (began, all) = (self.shared.now(), "select balance from accounts order by id");
        if self.random.random() {
            let balances = self.numbers(all).await?;
            self.shared.record(began, Event::Audited(balances));
        } else {
            self.run("begin isolation level repeatable read read only").await?;
            let mut balances = self.numbers("select balance from accounts where id = 0").await?;
            tokio::time::sleep(self.shared.pause).await;
            balances.extend(self.numbers("select balance from accounts where id > 0 order by id").await?);
            self.shared.record(began, Event::Audited(balances.clone()));
            let again = self.numbers(all).await?;
            self.shared.record(began, Event::Reread(balances, again));
            self.run("commit").await?;
        }
        let written = |(_, event): &(usize, Event)| if let Event::Wrote(item, _) = event { Some(*item) } else { None };
        let latest = self.shared.history.lock().0.iter().rev().find_map(written);
        let Some(item) = latest else { return Ok(()) };
        let (table, id) = match item {
            Item::Transfer(id) => ("transfers", id),
            Item::Entry(id) => ("entries", id),
        };
        let (began, rows) = (self.shared.now(), self.run(&format!("select id from {table} where id = {id}")).await?);
        self.shared.record(began, Event::LookedUp(item, rows.len()));
        Ok(())
    }

    async fn page(&mut self) -> Result<()> {
        let latest = self.shared.next_entry.load(Ordering::Relaxed) / LIST_LENGTH;
        let (list, is_sorted) = ((latest - self.random.random_range(0..2)).max(0), self.random.random());
        let order = if is_sorted { "order by id" } else { "" };
        let (began, mut key, mut ids, mut tries) = (self.shared.now(), "null".to_owned(), Vec::new(), 0);
        loop {
            self.db = None;
            tokio::time::sleep(AFTER_ERROR + self.shared.pause).await;
            let sql = format!(
                "select id, kintsugi.continuation({key}) from entries where list = {list} {order} limit {PAGE_ROWS}"
            );
            // A key outlives any fault, so a page that fails is asked for again.
            let page = match self.run(&sql).await {
                Ok(page) => page,
                Err(error) if tries == PAGE_TRIES => return Err(error),
                Err(_) => {
                    tries += 1;
                    continue;
                }
            };
            let rows = Vec::from_iter(page.iter().filter_map(|row| row.split_once('|')));
            ids.extend(rows.iter().map(|(id, _)| number(id)));
            let Some((_, next)) = rows.get(PAGE_ROWS - 1) else { break };
            key = format!("'{next}'");
        }
        self.shared.record(began, Event::Paged { list, is_sorted, ids });
        Ok(())
    }

    async fn move_partitions(&mut self) -> Result<()> {
        let began = self.shared.now();
        let shards = self.run("select name from kintsugi.shards order by name").await?;
        let partitions = self.numbers("select id from kintsugi.partitions order by id").await?;
        let ids = Vec::from_iter(partitions.choose_multiple(&mut self.random, 3));
        let shard = shards.choose(&mut self.random).expect("a shard");
        self.run(&format!("select kintsugi.move_partitions(array{ids:?}, '{shard}')")).await?;
        self.shared.record(began, Event::Moved);
        Ok(())
    }

    async fn migrate(&mut self) -> Result<()> {
        let (began, sql) = (self.shared.now(), MIGRATIONS.choose(&mut self.random).expect("a migration"));
        self.run(sql).await?;
        self.shared.record(began, Event::Migrated);
        Ok(())
    }

    async fn archive(&mut self) -> Result<()> {
        let began = self.shared.now();
        self.run("select kintsugi.archive()").await?;
        self.shared.record(began, Event::Archived);
        Ok(())
    }
}

/// `08007`, the end of the session, or the client's own error for a node that has gone.
fn leaves_doubt(error: &Error) -> bool {
    [sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "58030"].contains(&error.code())
        || error.is_fatal()
        || error.message() == "the server closed the connection"
}
