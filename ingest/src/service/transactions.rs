//! Super-transactions: started, and then committed, aborted or expired.
//!
//! The locks on a super-transaction's row order the calls. An upload holds `KEY SHARE` throughout, which keeps a
//! commit and expiry away but lets an abort in, and looks at the state again as its last step.

use std::fmt;

use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::failpoint;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::datasets::DatasetId;
use super::{Dataset, Description, Ingest, Session, check_owner, conflict, invalid, is_installed, unless_busy};

const EXPIRY_SECONDS: u32 = 3600;
const EXPIRY_SECONDS_MAX: u32 = 7 * 86_400;
const LISTED: usize = 100;
/// One parses while another waits for its network.
const LOADERS_PER_SHARD: usize = 2;
const SELECT: &str = "select t.id, t.owner, t.owner = current_user as is_own, d.name as dataset, d.id as dataset_id, \
    t.number, t.tables, t.state, t.uploads, t.rows, t.bytes, t.expiry_seconds, t.began_at, t.expires_at, t.ended_at \
    from kintsugi_ingest.transactions t left join kintsugi_ingest.datasets d on d.id = t.dataset";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TransactionId(pub Uuid);

impl fmt::Display for TransactionId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Started,
    Committed,
    Aborted,
    Expired,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Begin {
    pub dataset: Option<String>,
    /// Live ones, in the order in which the commit fills them.
    #[serde(default)]
    pub tables: Vec<String>,
    pub expiry_seconds: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Transaction {
    pub id: TransactionId,
    owner: String,
    #[serde(default, skip_serializing)]
    is_own: bool,
    dataset: Option<String>,
    #[serde(default, skip_serializing)]
    pub(super) dataset_id: Option<DatasetId>,
    #[serde(default, skip_serializing)]
    pub(super) number: Option<u32>,
    pub(super) tables: Vec<String>,
    pub state: State,
    pub(super) uploads: u64,
    pub rows: u64,
    bytes: u64,
    /// Of the uploads that this node is still reading.
    #[serde(default)]
    receiving_bytes: u64,
    pub(super) expiry_seconds: u32,
    began_at: String,
    expires_at: String,
    ended_at: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Begun {
    #[serde(flatten)]
    pub transaction: Transaction,
    pub hints: Hints,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Hints {
    /// How many uploads to run at once, over all nodes.
    pub loaders: usize,
    loaders_per_node: usize,
    nodes: usize,
    shards: usize,
}

impl Transaction {
    async fn read(sql: &mut Session, id: TransactionId) -> Result<Self> {
        sql.rows(&format!("{SELECT} where t.id = $1"), &[&id.to_string()]).await?.pop().ok_or_else(|| missing(id))
    }

    /// If it is started, it stays so until this session ends, or at worst is aborted.
    pub(super) async fn lock(sql: &mut Session, id: TransactionId, to_commit: bool) -> Result<Self> {
        let mode = if to_commit { "update" } else { "key share" };
        let lock = format!("select from kintsugi_ingest.transactions where id = $1 and state = 'started' for {mode}");
        let busy =
            conflict("transaction_busy", format!("an upload or a commit of the super-transaction {id} is running"));
        unless_busy(sql, &lock, &[&id.to_string()], busy.with_hint("Try again once it has ended.")).await?;
        let transaction = Self::read(sql, id).await?;
        check_owner(transaction.is_own, &transaction.owner).map(|()| transaction)
    }

    pub(super) fn check_started(&self) -> Result<()> {
        let (cause, what) = match self.state {
            State::Started => return Ok(()),
            State::Committed => ("transaction_committed", "is committed"),
            State::Aborted => ("transaction_aborted", "was aborted"),
            State::Expired => ("transaction_expired", "has expired"),
        };
        Err(conflict(cause, format!("the super-transaction {} {what}", self.id)))
    }

    /// Counts an upload, and puts off the expiry.
    pub(super) async fn count(&self, sql: &mut Session, rows: u64, bytes: u64) -> Result<()> {
        let count = "update kintsugi_ingest.transactions set uploads = uploads + 1, rows = rows + $2, \
            bytes = bytes + $3, expires_at = clock_timestamp() + make_interval(secs => expiry_seconds) \
            where id = $1 and state = 'started'";
        match sql.run(count, &[&self.id.to_string(), &rows.to_string(), &bytes.to_string()]).await?.count {
            0 => Self::read(sql, self.id).await?.check_started(),
            _ => Ok(()),
        }
    }

    /// The last step of a commit, under its lock.
    pub(super) async fn mark_committed(&self, sql: &mut Session) -> Result<Self> {
        let committed = Self::end(sql, self.id, "committed").await?;
        failpoint::reach("ingest-before-commit").await;
        Ok(committed)
    }

    async fn end(sql: &mut Session, id: TransactionId, state: &str) -> Result<Self> {
        let end = "update kintsugi_ingest.transactions set state = $2, ended_at = clock_timestamp() \
            where id = $1 and state = 'started'";
        let count = sql.run(end, &[&id.to_string(), state]).await?.count;
        let transaction = Self::read(sql, id).await?;
        if count == 0 {
            transaction.check_started()?;
        }
        Ok(transaction)
    }
}

impl Ingest {
    /// The newest.
    pub async fn transactions(&self, role: &str) -> Result<Vec<Transaction>> {
        let mut sql = self.session(role).await?;
        if !is_installed(&mut sql).await? {
            return Ok(Vec::new());
        }
        let newest = format!("{SELECT} order by t.state = 'started' desc, t.began_at desc limit {LISTED}");
        Ok(sql.sound_rows(&newest, &[]).await?.into_iter().map(|found| self.with_progress(found)).collect())
    }

    pub async fn transaction(&self, role: &str, id: TransactionId) -> Result<Transaction> {
        Ok(self.with_progress(Transaction::read(&mut self.open(role, || missing(id)).await?, id).await?))
    }

    fn with_progress(&self, transaction: Transaction) -> Transaction {
        let receiving = self.receiving.lock();
        let own = receiving.iter().filter(|((id, _), _)| *id == transaction.id);
        Transaction { receiving_bytes: own.map(|(_, bytes)| bytes).sum(), ..transaction }
    }

    pub async fn begin(&self, role: &str, begin: &Begin) -> Result<Begun> {
        if begin.dataset.is_some() != begin.tables.is_empty() {
            return Err(invalid("a super-transaction needs either a dataset or live tables"));
        }
        let expiry_seconds = begin.expiry_seconds.unwrap_or(EXPIRY_SECONDS);
        if !(1..=EXPIRY_SECONDS_MAX).contains(&expiry_seconds) {
            return Err(invalid(format!("expiry_seconds must be from 1 to {EXPIRY_SECONDS_MAX}")));
        }
        let mut sql = self.open_to_create(role).await?;
        let begun = start(&mut sql, begin, expiry_seconds).await;
        sql.end(begun).await
    }

    /// If it fails, the super-transaction is still started.
    pub async fn commit(&self, role: &str, id: TransactionId) -> Result<Transaction> {
        let mut sql = self.open(role, || missing(id)).await?;
        let committed = async {
            let transaction = Transaction::lock(&mut sql, id, true).await?;
            transaction.check_started()?;
            self.apply_chunks(&mut sql, role, &transaction, &transaction.tables).await?;
            transaction.mark_committed(&mut sql).await
        };
        let committed = committed.await;
        sql.end(committed).await.map_err(|error| super::tables::locate(error, None))
    }

    /// It waits for a commit that is running or in doubt, so its answer is final either way.
    pub async fn abort(&self, role: &str, id: TransactionId) -> Result<Transaction> {
        let mut sql = self.open(role, || missing(id)).await?;
        let aborted = Transaction::end(&mut sql, id, "aborted").await;
        sql.end(aborted).await
    }
}

async fn start(sql: &mut Session, begin: &Begin, expiry_seconds: u32) -> Result<Begun> {
    let (mut tables, mut dataset_id, mut number) = (Vec::new(), String::new(), String::new());
    if let Some(name) = &begin.dataset {
        let dataset = Dataset::lock(sql, name).await?;
        dataset.check_owner()?;
        dataset_id = dataset.id.0.to_string();
        tables.extend(dataset.tables.into_iter().map(|table| table.name));
        let next = "update kintsugi_ingest.datasets set transactions = transactions + 1 where id = $1 \
            returning transactions";
        number = sql.run(next, &[&dataset_id]).await?.values.concat();
    }
    for name in &begin.tables {
        let table = Description::live(sql, name).await?;
        if !table.may_insert {
            return Err(Error::new(sqlstate::INSUFFICIENT_PRIVILEGE, format!("permission denied for table {name}")));
        }
        tables.push(table.name);
    }
    let id = TransactionId(Uuid::new_v4());
    let insert = "insert into kintsugi_ingest.transactions (id, owner, dataset, number, tables, expiry_seconds, expires_at) \
        values ($1, current_user, nullif($2, '')::uuid, nullif($3, '')::int, $4, $5::int, \
            clock_timestamp() + make_interval(secs => $5::int))";
    sql.run(insert, &[&id.to_string(), &dataset_id, &number, &quote::array(&tables), &expiry_seconds.to_string()])
        .await?;
    let hints = format!(
        "select nodes, shards, shards * {LOADERS_PER_SHARD} as loaders, \
            least((shards * {LOADERS_PER_SHARD} + nodes - 1) / nodes, {}) as loaders_per_node \
        from (select greatest(count(*), 1) as nodes from kintsugi.nodes) n, \
            (select count(distinct shard) as shards from kintsugi.partitions) s",
        super::UPLOADS_AT_ONCE
    );
    let hints = sql.rows(&hints, &[]).await?.pop().ok_or_else(|| Error::internal("the cluster has no size"))?;
    Ok(Begun { transaction: Transaction::read(sql, id).await?, hints })
}

pub fn missing(id: TransactionId) -> Error {
    Error::new(sqlstate::UNDEFINED_OBJECT, format!("super-transaction {id} does not exist"))
}
