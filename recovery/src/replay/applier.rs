//! Writes changes to a server, in bulk and with no effect twice: triggers, rules and cascades are off.
//!
//! Rows are stored, not judged again: see `kintsugi.suspension` in `shards/sql/rows.sql`.
//!
//! Only [`Applier::commit`] says that anything has been written. A delete that finds no row is an error, as the
//! server then does not hold what the log says.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures::{SinkExt, Stream, TryFutureExt, TryStreamExt, stream};
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::digest::{Change, Row, Table, Value};
use kintsugi_shards::{Commits, Endpoint, control, schema};
use tokio_postgres::Client;

use super::generated::{Note, Widening};
use super::indexes;
use super::net::Net;
use super::statements::Statements;

/// Until a replay says otherwise.
const BATCH_BYTES: usize = 16 << 20;
/// What a value takes in memory besides its text.
const VALUE_BYTES: usize = 64;
const SETTINGS: &str = "reset session authorization; reset role; reset all;
    set session_replication_role = replica; set jit = off";

/// The orders that write a table's rows. A schema change looks after its indexes itself, as some cannot be made under
/// a savepoint.
const ROW_ORDERS: [&str; 3] =
    ["select kintsugi.insert_chunk(", "select kintsugi.delete_rows(", "select kintsugi.load_view("];

/// A table of a digest, with its name quoted once for all its changes.
pub struct Named {
    pub name: String,
    pub table: Arc<Table>,
}

impl Named {
    pub fn new(table: Arc<Table>) -> Self {
        Self { name: table.quoted(), table }
    }
}

pub struct Applier {
    client: Client,
    /// What begins each transaction.
    opening: &'static str,
    pending: HashMap<String, Net>,
    pending_bytes: usize,
    /// Changes are written once this many are pending.
    pub(super) batch_bytes: usize,
    statements: HashMap<String, (Arc<Table>, Arc<Statements>)>,
    widenings: HashMap<String, Widening>,
    in_transaction: bool,
    /// An order of the journal has run in this source transaction.
    ran_sql: bool,
    /// Such an order may have changed the settings since they were last set.
    settings_unknown: bool,
    /// It fills a server that must come back, even if that costs an index. A move can fail instead.
    is_restoring: bool,
}

impl Applier {
    /// Its commits do not wait for the log.
    pub async fn connect(endpoint: &Endpoint) -> Result<Self> {
        // If the reset after each order changed this, the server would drop all of its plans.
        let client = control::connect_with(endpoint, Commits::Local, "-c session_replication_role=replica").await?;
        Ok(Self { is_restoring: true, ..Self::new(client) })
    }

    /// On a connection that is its own from now on.
    pub fn new(client: Client) -> Self {
        Self {
            client,
            opening: "begin",
            pending: HashMap::new(),
            pending_bytes: 0,
            batch_bytes: BATCH_BYTES,
            statements: HashMap::new(),
            widenings: HashMap::new(),
            in_transaction: false,
            ran_sql: false,
            settings_unknown: true,
            is_restoring: false,
        }
    }

    /// The log will have all that it writes as a move's.
    pub fn moving(self) -> Self {
        Self { opening: "begin; select kintsugi.order_replay('move')", ..self }
    }

    pub(super) async fn apply(&mut self, change: Change, tables: &[Named]) -> Result<()> {
        match change {
            Change::Insert { table, new } => self.net(&tables[table as usize], &new).await?.insert(new),
            Change::Delete { table, old } => {
                let net = self.net(&tables[table as usize], &old).await?;
                net.delete(net.key_of(&old));
            }
            Change::Update { table, old, new } => self.update(&tables[table as usize], old, new).await?,
            Change::Truncate { tables: emptied } => {
                self.flush().await?;
                self.begin().await?;
                let names: Vec<String> =
                    emptied.iter().map(|index| format!("only {}", tables[*index as usize].name)).collect();
                // Whatever refers to them was emptied on the shard too, though it may not be in the log.
                let sql = format!("truncate {} cascade", names.join(", "));
                self.at_all_costs(true, || self.execute(&sql)).await?;
            }
            Change::Run(sql) => {
                self.flush().await?;
                if !(self.ran_sql && self.in_transaction) {
                    self.begin().await?;
                }
                self.forget_tables();
                (self.ran_sql, self.settings_unknown) = (true, true);
                let writes_rows = ROW_ORDERS.iter().any(|order| sql.starts_with(order));
                self.at_all_costs(writes_rows, || self.execute(&sql)).await?;
            }
            Change::Mute | Change::Unmute | Change::Generated(_) => {}
        }
        if self.pending_bytes >= self.batch_bytes { self.flush().await } else { Ok(()) }
    }

    /// A change with the generated values that `note` has for it, and its table with those columns.
    pub(super) async fn complete(
        &mut self,
        mut change: Change,
        tables: Arc<[Named]>,
        note: &str,
    ) -> Result<(Change, Arc<[Named]>)> {
        let (Change::Insert { table, .. } | Change::Update { table, .. } | Change::Delete { table, .. }) = change
        else {
            return Ok((change, tables));
        };
        let Named { name, table } = &tables[table as usize];
        if !self.widenings.get(name).is_some_and(|known| known.is_of(table)) {
            self.begin().await?;
            self.widenings.insert(name.clone(), Widening::read(&self.client, table).await?);
        }
        let wider = Note::parse(note).and_then(|note| self.widenings[name].complete(&mut change, note));
        Ok((change, wider.unwrap_or(tables)))
    }

    /// Executes and commits an order, as if the journal had it in a transaction of its own.
    pub(super) async fn run(&mut self, sql: String) -> Result<()> {
        self.apply(Change::Run(sql), &[]).await?;
        self.end_of_transaction();
        self.commit().await
    }

    /// Notes the end of a source transaction, and says whether to commit now. A new enum value is usable only once it
    /// is committed, and a long transaction keeps dead rows around.
    pub(super) fn end_of_transaction(&mut self) -> bool {
        std::mem::take(&mut self.ran_sql) || self.in_transaction
    }

    /// The connection, inside the transaction that the next commit ends.
    pub async fn transaction(&mut self) -> Result<&Client> {
        self.begin().await.map(|()| &self.client)
    }

    pub async fn commit(&mut self) -> Result<()> {
        self.flush().await?;
        if std::mem::take(&mut self.in_transaction) { self.execute("commit").await } else { Ok(()) }
    }

    /// For after a failure, so that the server is not left locked.
    pub(crate) async fn roll_back(&mut self) -> Result<()> {
        if std::mem::take(&mut self.in_transaction) { self.execute("rollback").await } else { Ok(()) }
    }

    /// Adds rows that are in the text format of COPY, whole ones in each chunk, and returns their number.
    pub async fn load(&mut self, table: &Arc<Table>, rows: impl Stream<Item = Result<Bytes>>) -> Result<u64> {
        let statements = self.suspend(table).await?;
        let count = self.insert(table, &statements, rows).await?;
        self.resume(&statements).await.map(|()| count)
    }

    /// The same for rows in the binary format, with its header and trailer. The table must have no code of its own.
    pub(super) async fn load_binary(
        &mut self,
        table: &Arc<Table>,
        rows: impl Stream<Item = Result<Bytes>>,
    ) -> Result<u64> {
        let statements = self.suspend(table).await?;
        let sql = format!("copy {} {} from stdin (format binary)", table.quoted(), quote::column_list(&table.columns));
        let count = self.copy_in(&sql, rows).await?;
        self.resume(&statements).await.map(|()| count)
    }

    /// For when something else has changed the catalog.
    pub(super) fn forget_tables(&mut self) {
        self.statements.clear();
        self.widenings.clear();
    }

    /// Runs `write`. If it `may_meet_index` that fails, a server that must come back goes without that.
    async fn at_all_costs<T, F>(&self, may_meet_index: bool, write: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        if may_meet_index && self.is_restoring { indexes::giving_up(&self.client, write).await } else { write().await }
    }

    async fn insert(
        &self,
        table: &Table,
        statements: &Statements,
        rows: impl Stream<Item = Result<Bytes>>,
    ) -> Result<u64> {
        if !statements.runs_owners_code {
            return self.copy_in(&statements.copy_in(), rows).await;
        }
        let (name, columns) = (table.quoted(), statements.copied_columns());
        let (mut rows, mut count) = (pin!(rows), 0);
        while let Some(chunk) = rows.try_next().await? {
            let insert = || schema::insert_copy_text(&self.client, &name, &columns, &chunk);
            count += self.at_all_costs(statements.has_fragile_index, insert).await?;
        }
        Ok(count)
    }

    async fn copy_in(&self, sql: &str, rows: impl Stream<Item = Result<Bytes>>) -> Result<u64> {
        let (mut rows, mut sink) = (pin!(rows), pin!(self.client.copy_in(sql).await.map_err(control::error)?));
        while let Some(chunk) = rows.try_next().await? {
            sink.feed(chunk).await.map_err(control::error)?;
        }
        sink.finish().await.map_err(control::error)
    }

    /// [`Applier::resume`] must follow, before anything else is done.
    async fn suspend(&mut self, table: &Arc<Table>) -> Result<Arc<Statements>> {
        let statements = self.statements(table).await?;
        if let Some([before, _]) = &statements.suspension {
            self.execute(before).await?;
        }
        Ok(statements)
    }

    async fn resume(&self, statements: &Statements) -> Result<()> {
        if let Some([_, after]) = &statements.suspension { self.execute(after).await } else { Ok(()) }
    }

    async fn update(&mut self, named: &Named, old: Option<Row>, mut new: Row) -> Result<()> {
        let net = self.net(named, &new).await?;
        let key = net.key_of(old.as_ref().unwrap_or(&new));
        let earlier = net.delete(key.clone());
        let unchanged: Vec<usize> = (0..new.len()).filter(|index| new[*index] == Value::Unchanged).collect();
        if !unchanged.is_empty() {
            let values = match earlier.or(old.filter(|_| named.table.key.is_none())) {
                Some(whole) => unchanged.iter().map(|index| whole[*index].clone()).collect(),
                None => self.fetch(named, &key, &unchanged).await?,
            };
            self.pending_bytes += size(&values);
            unchanged.into_iter().zip(values).for_each(|(index, value)| new[index] = value);
        }
        self.pending.get_mut(&named.name).expect("nothing has flushed it").insert(new);
        Ok(())
    }

    async fn fetch(&mut self, named: &Named, key: &Row, columns: &[usize]) -> Result<Row> {
        let key: Vec<Option<String>> = key.iter().map(text).collect();
        let statements = self.suspend(&named.table).await?;
        let (client, sql) = (&self.client, &statements.fetch(&key, columns));
        let fetch = || client.query_typed(sql, &[]).map_err(control::error);
        let rows = self.at_all_costs(statements.has_fragile_index, fetch).await?;
        self.resume(&statements).await?;
        let values = rows.first().and_then(|row| row.get::<_, Option<Vec<String>>>(0));
        let values = values.ok_or_else(|| mismatch(&named.name, 1, 0))?;
        Ok(values.into_iter().map(|value| Value::Text(value.into())).collect())
    }

    /// The pending changes of a table, which are about to grow by `row`.
    async fn net(&mut self, Named { name, table }: &Named, row: &Row) -> Result<&mut Net> {
        match self.pending.get_mut(name) {
            Some(net) if Arc::ptr_eq(&net.table, table) => {}
            Some(net) if net.table == *table => net.table = table.clone(),
            other => {
                if other.is_some() {
                    self.flush().await?;
                }
                self.pending.insert(name.clone(), Net::new(table.clone()));
            }
        }
        self.pending_bytes += size(row);
        Ok(self.pending.get_mut(name).expect("it was just put there"))
    }

    async fn flush(&mut self) -> Result<()> {
        self.pending_bytes = 0;
        for (name, net) in std::mem::take(&mut self.pending) {
            if self.statements(&net.table).await?.is_doubtful {
                continue;
            }
            let statements = self.suspend(&net.table).await?;
            if let Some(first) = net.deleted.first() {
                let column = |index| net.deleted.iter().map(|key: &Row| text(&key[index])).collect::<Vec<_>>();
                let arrays: Vec<_> = (0..first.len()).map(column).collect();
                // Planning a statement already calls the functions that have constant arguments.
                let delete = || statements.delete(&self.client, &arrays, net.deleted.len());
                let found = self.at_all_costs(statements.has_fragile_index, delete).await?;
                if found != net.deleted.len() as u64 {
                    return Err(mismatch(&name, net.deleted.len(), found));
                }
            }
            let rows = Bytes::from(net.copy_text(&statements.is_copied));
            if !rows.is_empty() {
                self.insert(&net.table, &statements, stream::iter([Ok(rows)])).await?;
            }
            self.resume(&statements).await?;
        }
        Ok(())
    }

    /// Also makes the connection ready to run them.
    async fn statements(&mut self, table: &Arc<Table>) -> Result<Arc<Statements>> {
        self.begin().await?;
        let name = table.quoted();
        if let Some((_, statements)) = self.statements.get(&name).filter(|(known, _)| known == table) {
            return Ok(statements.clone());
        }
        let statements = Arc::new(Statements::describe(&self.client, table).await?);
        self.statements.insert(name, (table.clone(), statements.clone()));
        Ok(statements)
    }

    async fn begin(&mut self) -> Result<()> {
        if std::mem::take(&mut self.settings_unknown) {
            self.execute(SETTINGS).await?;
        }
        if !std::mem::replace(&mut self.in_transaction, true) {
            self.execute(self.opening).await?;
        }
        Ok(())
    }

    async fn execute(&self, sql: &str) -> Result<()> {
        self.client.batch_execute(sql).await.map_err(control::error)
    }
}

fn size(row: &Row) -> usize {
    let bytes = |value: &Value| if let Value::Text(text) = value { text.len() } else { 0 };
    VALUE_BYTES + row.iter().map(|value| VALUE_BYTES + bytes(value)).sum::<usize>()
}

fn text(value: &Value) -> Option<String> {
    if let Value::Text(bytes) = value { Some(String::from_utf8_lossy(bytes).into_owned()) } else { None }
}

fn mismatch(table: &str, wanted: usize, found: u64) -> Error {
    Error::new(sqlstate::DATA_CORRUPTED, format!("the log changes {wanted} rows of {table}, but {found} match"))
}
