//! Uploads. Each commits whole together with its entry, whose name is what makes a retry count once.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::{Buf, Bytes};
use futures::StreamExt;
use futures::stream::BoxStream;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::failpoint;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use uuid::Uuid;

use super::definition::TAG_SETTING;
use super::tables::{self, Description};
use super::transactions::{self, Transaction, TransactionId};
use super::{Ingest, Session, UPLOADS_AT_ONCE, conflict, invalid, unless_busy};
use crate::field;

const NAME_BYTES: usize = 1000;
const CHUNK_BYTES: usize = 384 << 10;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// A chunk's shard may commit a moment after the entry's.
const CHUNK_ATTEMPTS: u32 = 100;
const CHUNK_PAUSE: Duration = Duration::from_millis(50);
const UPLOADS: &str = "select name, id, request, columns, rows, bytes, checksum, chunks from kintsugi_ingest.uploads where transaction = $1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
pub struct UploadId(Uuid);

/// What the bytes are, and where they go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upload {
    table: String,
    pub format: Option<Format>,
    /// Separated by commas, or as a JSON array.
    columns: Option<String>,
    #[serde(default)]
    header: Header,
    delimiter: Option<String>,
    null: Option<String>,
    /// It is the last, and commits the super-transaction with it. Its rows then need not wait anywhere.
    #[serde(default)]
    commit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Csv,
    /// The text format of COPY.
    Tsv,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Header {
    #[default]
    False,
    /// It must name the columns, in their order.
    True,
    Skip,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    name: String,
    pub rows: u64,
    bytes: u64,
    /// It had been counted before.
    #[serde(default)]
    pub repeated: bool,
}

#[derive(Deserialize)]
struct Entry {
    #[serde(flatten)]
    receipt: Receipt,
    id: UploadId,
    request: Upload,
    columns: Vec<String>,
    checksum: u32,
    chunks: u32,
}

impl Upload {
    fn columns(&self, table: &Description) -> Result<Vec<String>> {
        let columns: Vec<String> = match &self.columns {
            Some(array) if array.starts_with('[') => {
                serde_json::from_str(array).map_err(|error| invalid(format!("cannot read the columns: {error}")))?
            }
            Some(list) => list.split(',').map(str::to_owned).collect(),
            None => table.columns.iter().map(|column| column.name.clone()).collect(),
        };
        if let Some(unknown) = columns.iter().find(|name| table.columns.iter().all(|column| column.name != **name)) {
            return Err(Error::new(
                sqlstate::UNDEFINED_COLUMN,
                format!("the table has no column \"{unknown}\" to load"),
            ));
        }
        Ok(columns)
    }

    fn copy_statement(&self, into: &str, columns: &[String]) -> String {
        let mut options = vec![if self.format == Some(Format::Tsv) { "format text" } else { "format csv" }.to_owned()];
        match self.header {
            Header::False => {}
            Header::True => options.push("header match".to_owned()),
            Header::Skip => options.push("header".to_owned()),
        }
        options.extend(self.delimiter.iter().map(|text| format!("delimiter {}", quote::literal(text))));
        options.extend(self.null.iter().map(|text| format!("null {}", quote::literal(text))));
        format!("copy {into} ({}) from stdin ({})", quote::identifiers(columns), options.join(", "))
    }
}

/// An upload's bytes as they arrive.
struct Body<'a> {
    ingest: &'a Ingest,
    key: (TransactionId, UploadId),
    stream: BoxStream<'a, Result<Bytes>>,
    patience: Duration,
    bytes: u64,
    checksum: u32,
}

impl Body<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let is_first = self.bytes == 0;
        let Some(mut piece) = self.receive().await? else { return Ok(None) };
        while is_first && piece.len() < BYTE_ORDER_MARK.len() {
            let Some(more) = self.receive().await? else { break };
            piece = [piece, more].concat().into();
        }
        if is_first && piece.starts_with(BYTE_ORDER_MARK) {
            piece.advance(BYTE_ORDER_MARK.len());
        }
        Ok(Some(piece))
    }

    async fn receive(&mut self) -> Result<Option<Bytes>> {
        let silent = |_| Error::new(sqlstate::QUERY_CANCELED, "the upload sent nothing for as long as expiry_seconds");
        let piece = tokio::time::timeout(self.patience, self.stream.next()).await.map_err(silent)?.transpose()?;
        if let Some(piece) = &piece {
            self.bytes += piece.len() as u64;
            self.checksum = crc32c::crc32c_append(self.checksum, piece);
            self.ingest.receiving.lock().insert(self.key, self.bytes);
            metrics::counter!("kintsugi_ingest_bytes_total").increment(piece.len() as u64);
        }
        Ok(piece)
    }
}

impl Drop for Body<'_> {
    fn drop(&mut self) {
        self.ingest.receiving.lock().remove(&self.key);
    }
}

impl Ingest {
    /// `stream` must end in an error if the sender did not finish it.
    pub async fn upload(
        &self,
        role: &str,
        id: TransactionId,
        name: &str,
        upload: Upload,
        stream: BoxStream<'_, Result<Bytes>>,
    ) -> Result<Receipt> {
        if name.len() > NAME_BYTES {
            return Err(invalid(format!("an upload's name may have {NAME_BYTES} bytes")));
        }
        // It counts as received from now on, so that its super-transaction does not expire while it waits.
        let (key, stream) = ((id, UploadId(Uuid::new_v4())), stream.fuse().boxed());
        self.receiving.lock().insert(key, 0);
        let mut body = Body { ingest: self, key, stream, patience: Duration::ZERO, bytes: 0, checksum: 0 };
        let turns =
            self.turns.lock().entry(role.to_owned()).or_insert_with(|| Semaphore::new(UPLOADS_AT_ONCE).into()).clone();
        let _turn = turns.acquire().await;
        let mut sql = self.open(role, || transactions::missing(id)).await?;
        let received = async {
            let transaction = Transaction::lock(&mut sql, id, upload.commit).await?;
            body.patience = Duration::from_secs(transaction.expiry_seconds.into());
            self.receive(&mut sql, role, &transaction, name, upload, &mut body).await
        };
        let received = received.await;
        // A deferred constraint speaks only now.
        let receipt = sql.end(received).await.map_err(|error| tables::locate(error, None))?;
        if !receipt.repeated {
            metrics::counter!("kintsugi_ingest_rows_total").increment(receipt.rows);
        }
        failpoint::reach("ingest-uploaded").await;
        Ok(receipt)
    }

    async fn receive(
        &self,
        sql: &mut Session,
        role: &str,
        transaction: &Transaction,
        name: &str,
        mut upload: Upload,
        body: &mut Body<'_>,
    ) -> Result<Receipt> {
        let id = transaction.id.to_string();
        if transaction.state != super::State::Committed {
            transaction.check_started()?;
        }
        let table = match transaction.dataset_id {
            Some(_) if !transaction.tables.contains(&upload.table) => return Err(tables::missing(&upload.table)),
            Some(dataset) => Description::staged(sql, &dataset.schema(), &upload.table, None).await,
            None => Description::live(sql, &upload.table).await.inspect(|table| upload.table.clone_from(&table.name)),
        };
        if transaction.check_started().is_err() {
            return repeat(sql, transaction, name, &upload, body).await;
        }
        let table = table?;
        let Some(place) = transaction.tables.iter().rposition(|name| *name == upload.table) else {
            let message = format!("the super-transaction was not begun for the table {}", upload.table);
            return Err(conflict("table_not_in_transaction", message));
        };
        let (earlier, later) = transaction.tables.split_at(place + 1);
        let columns = upload.columns(&table)?;
        let copy = upload.copy_statement(&table.name, &columns);
        if upload.commit {
            self.apply_chunks(sql, role, transaction, earlier).await?;
        }
        let insert = "insert into kintsugi_ingest.uploads (transaction, name, owner, id, request, columns) \
            values ($1, $2, current_user, $3, $4, $5) on conflict do nothing";
        let request = serde_json::to_string(&upload).expect("plain data serializes");
        let busy = conflict("upload_busy", format!("an upload named \"{name}\" is running"));
        let parameters = [&id, name, &body.key.1.0.to_string(), &request, &quote::array(&columns)];
        if unless_busy(sql, insert, &parameters, busy.with_hint("Try again once it has ended.")).await? == 0 {
            // Had it been one that commits, the super-transaction would not be started.
            return if upload.commit {
                Err(differs(name))
            } else {
                repeat(sql, transaction, name, &upload, body).await
            };
        }
        let taken = async {
            if transaction.number.is_none() && !upload.commit {
                return self.keep_chunks(sql, role, &upload, &table, body).await;
            }
            if let Some(number) = transaction.number {
                sql.batch(&format!("set local {TAG_SETTING} = '{number}'")).await?;
            }
            sql.start_copy(&copy).await?;
            while let Some(piece) = body.next().await? {
                sql.copy(&piece).await?;
            }
            Ok((sql.end_copy().await?, 0))
        };
        let (rows, chunks) = taken.await.map_err(|error| at_upload(error, name, &table))?;
        let numbers = [rows, body.bytes, body.checksum.into(), chunks.into()].map(|number| number.to_string());
        let record = "update kintsugi_ingest.uploads set (rows, bytes, checksum, chunks) = ($3, $4, $5, $6) \
            where transaction = $1 and name = $2";
        sql.run(record, &[&id, name, &numbers[0], &numbers[1], &numbers[2], &numbers[3]]).await?;
        failpoint::reach("ingest-received").await;
        transaction.count(sql, rows, body.bytes).await?;
        if upload.commit {
            // A table that is named twice is filled once.
            let later = Vec::from_iter(later.iter().filter(|name| !earlier.contains(name)).cloned());
            self.apply_chunks(sql, role, transaction, &later).await?;
            transaction.mark_committed(sql).await?;
        }
        Ok(Receipt { name: name.to_owned(), rows, bytes: body.bytes, repeated: false })
    }

    /// Stores the bytes for the commit, and returns the numbers of rows and chunks. Meanwhile another session has them
    /// parsed into an empty table with the same types, so that a malformed row fails its upload.
    async fn keep_chunks(
        &self,
        sql: &mut Session,
        role: &str,
        upload: &Upload,
        table: &Description,
        body: &mut Body<'_>,
    ) -> Result<(u64, u32)> {
        let mut trial = self.session(role).await?;
        let has_trial = start_trial(&mut trial, upload, table).await?;
        let (mut pending, mut chunks, mut rows) = (Vec::new(), 0_u32, 0);
        let (transaction, id) = (body.key.0.to_string(), body.key.1.0.to_string());
        let insert = "insert into kintsugi_ingest.chunks values ($1, $2, $3, current_user, $4, $5)";
        loop {
            let piece = body.next().await?;
            pending.extend_from_slice(piece.as_deref().unwrap_or_default());
            if pending.len() >= CHUNK_BYTES || piece.is_none() && !pending.is_empty() {
                if has_trial {
                    trial.copy(&pending).await?;
                }
                sql.run(insert, &[&id, &chunks.to_string(), &transaction, &table.name, &STANDARD.encode(&pending)])
                    .await?;
                pending.clear();
                chunks += 1;
            }
            if piece.is_none() {
                if has_trial {
                    rows = trial.end_copy().await?;
                    trial.batch("rollback").await?;
                }
                return Ok((rows, chunks));
            }
        }
    }

    /// Copies the uploads that have waited into these live tables, in their order.
    pub(super) async fn apply_chunks(
        &self,
        sql: &mut Session,
        role: &str,
        transaction: &Transaction,
        tables: &[String],
    ) -> Result<()> {
        if transaction.number.is_some() || transaction.uploads == 0 || tables.is_empty() {
            return Ok(());
        }
        let (id, mut reader, mut rows, mut counted) = (transaction.id.to_string(), self.session(role).await?, 0, 0);
        let order = format!(
            "{UPLOADS} and request ->> 'table' = any ($2) order by array_position($2::text[], request ->> 'table'), began_at"
        );
        for entry in sql.rows::<Entry>(&order, &[&id, &quote::array(tables)]).await? {
            counted = entry.receipt.rows.saturating_add(counted);
            let table = Description::live(sql, &entry.request.table).await?;
            let copied = async {
                sql.start_copy(&entry.request.copy_statement(&table.name, &entry.columns)).await?;
                for number in 0..entry.chunks {
                    sql.copy(&read_chunk(&mut reader, entry.id, number).await?).await?;
                }
                sql.end_copy().await
            };
            rows += copied.await.map_err(|error| at_upload(error, &entry.receipt.name, &table))?;
        }
        let count = "update kintsugi_ingest.transactions set rows = rows + $2 - $3 where id = $1";
        sql.run(count, &[&id, &rows.to_string(), &counted.to_string()]).await.map(drop)
    }
}

/// False for a role that may not make temporary tables, whose rows are first parsed by the commit.
async fn start_trial(trial: &mut Session, upload: &Upload, table: &Description) -> Result<bool> {
    trial.batch("begin").await?;
    if trial.run("select kintsugi_ingest.make_trial($1::text::regclass)", &[&table.name]).await?.values != ["t"] {
        return Ok(false);
    }
    trial.start_copy(&upload.copy_statement("pg_temp.kintsugi_trial", &upload.columns(table)?)).await.map(|()| true)
}

async fn read_chunk(reader: &mut Session, upload: UploadId, number: u32) -> Result<Vec<u8>> {
    let read = "select data from kintsugi_ingest.chunks where upload = $1 and number = $2 and owner = current_user";
    for _ in 0..CHUNK_ATTEMPTS {
        if let Some(data) = reader.run(read, &[&upload.0.to_string(), &number.to_string()]).await?.values.pop() {
            return STANDARD.decode(data).map_err(|_| Error::new(sqlstate::DATA_CORRUPTED, "a chunk is damaged"));
        }
        tokio::time::sleep(CHUNK_PAUSE).await;
    }
    Err(conflict("upload_busy", "the upload has not yet committed on all shards").with_hint("Try again."))
}

/// Answers for an upload that has been counted, if this is the same one again.
async fn repeat(
    sql: &mut Session,
    transaction: &Transaction,
    name: &str,
    upload: &Upload,
    body: &mut Body<'_>,
) -> Result<Receipt> {
    let first =
        sql.rows::<Entry>(&format!("{UPLOADS} and name = $2"), &[&transaction.id.to_string(), name]).await?.pop();
    let Some(first) = first else { return transaction.check_started().and(Err(differs(name))) };
    while first.request == *upload && body.next().await?.is_some() {}
    if (&first.request, first.receipt.bytes, first.checksum) != (upload, body.bytes, body.checksum) {
        return Err(differs(name));
    }
    Ok(Receipt { repeated: true, ..first.receipt })
}

fn differs(name: &str) -> Error {
    conflict("upload_differs", format!("an upload named \"{name}\" was made with other data or options"))
        .with_hint("Give each upload a name of its own.")
}

fn at_upload(error: Error, name: &str, table: &Description) -> Error {
    tables::locate(error, Some(table)).with(field::UPLOAD, name)
}
