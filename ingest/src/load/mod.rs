//! `kintsugi load`: files into one table, in one super-transaction.
//!
//! Into a live table the files stream as one upload that also commits, so each row is written once. Into a dataset
//! they are uploaded side by side. Whatever goes wrong, it learns how the super-transaction ended before it says so.

mod feed;
mod progress;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use kintsugi_conf::{Error, Result, sqlstate};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use uuid::Uuid;

use self::feed::{Feed, Job, Source};
use self::progress::{Progress, printable};
use crate::field;
use crate::files::Overrides;
use crate::service::{Begun, Description, Receipt, Transaction, TransactionId};

const RETRY_PAUSE: Duration = Duration::from_millis(250);
const ATTEMPTS_MAX: u32 = 5;

#[derive(clap::Args)]
#[group(id = "load")]
pub struct Options {
    /// As SQL names it. DATASET.TABLE may be in a dataset that is not yet published
    table: String,
    /// CSV, TSV or alike, also in gzip. With none, or -, it reads standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Publish the table's dataset afterwards
    #[arg(long, conflicts_with = "transaction")]
    publish: bool,
    /// Upload each file under its name into this super-transaction, and leave that open
    #[arg(long, value_name = "ID")]
    transaction: Option<Uuid>,
    /// How many files to upload to a dataset at once, by default as the node advises
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// How long to wait for a node that stops answering
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    wait: u32,
    /// Say nothing but errors
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    overrides: Overrides,
}

/// A node's HTTP port. A call fails with the node's error, or with `08006` if there was no answer.
#[async_trait]
pub trait Remote: Sync {
    async fn get(&self, path: &str) -> Result<Value>;
    async fn post(&self, path: &str, body: Option<Value>) -> Result<Value>;
    async fn put(&self, path: &str, rows: BoxStream<'static, Result<Bytes>>) -> Result<Value>;
    /// For a path or a query.
    fn escape(&self, text: &str) -> String;
}

struct Load<'a> {
    remote: &'a dyn Remote,
    options: &'a Options,
    table: Description,
    job: Arc<Job>,
    id: TransactionId,
    /// Each with its name.
    uploads: Vec<(String, Arc<Feed>)>,
}

pub async fn run(remote: &dyn Remote, options: Options) -> Result<()> {
    load(remote, &options)
        .await
        .map_err(|error| error.fields().fold(error.clone(), |shown, (field, text)| shown.with(field, printable(text))))
}

async fn load(remote: &dyn Remote, options: &Options) -> Result<()> {
    let table: Description = read(remote.get(&format!("/v1/tables/{}", remote.escape(&options.table))).await?)?;
    let paths = if options.files.is_empty() { vec!["-".into()] } else { options.files.clone() };
    let invalid = |message| Err(Error::new(sqlstate::INVALID_PARAMETER_VALUE, message));
    if options.publish && table.dataset.is_none() {
        return invalid("--publish needs a table of a dataset that is not yet published");
    } else if paths.iter().filter(|path| path.as_os_str() == "-").count() > 1 {
        return invalid("standard input can be read only once");
    }
    let size = |path: &PathBuf| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let progress = Arc::new(Progress::new(paths.iter().map(size).sum(), options.quiet));
    let job = Job { table: table.columns.clone(), overrides: options.overrides.clone(), progress: progress.clone() };
    let sources = paths.into_iter().map(|path| Source::inspect(path, &job).map(Arc::new)).collect::<Result<Vec<_>>>();
    let uploads = plan(sources.map_err(nothing_loaded)?, table.dataset.is_some(), options.transaction.is_some());

    let (id, advised) = match options.transaction {
        Some(id) => (TransactionId(id), 1),
        None => {
            let begin = table.dataset.as_ref().map_or(json!({"tables": [table.name]}), |name| json!({"dataset": name}));
            let begun: Begun = read(remote.post("/v1/transactions", Some(begin)).await.map_err(nothing_loaded)?)?;
            (begun.transaction.id, if table.dataset.is_some() { begun.hints.loaders } else { 1 })
        }
    };
    let load = Load { remote, options, table, job: Arc::new(job), id, uploads };
    let sent = tokio::select! {
        sent = progress.during(load.send_all(advised)) => sent,
        _ = tokio::signal::ctrl_c() => Err(Error::new(sqlstate::QUERY_CANCELED, "interrupted")),
    };
    let rows = match sent {
        Err(error) if options.transaction.is_none() => load.settle(error).await?,
        Err(error) if passes(&error) && load.uploads.iter().any(|(_, feed)| !feed.can_be_repeated()) => {
            let hint = "Abort the super-transaction, as the same input again would count as another upload.";
            let message = format!("it is not known whether the upload was counted: {}", error.message());
            return Err(Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, message).with_hint(hint));
        }
        sent => sent?,
    };
    let verb = if options.transaction.is_some() { "Uploaded" } else { "Loaded" };
    let (plural, seconds) = (if rows == 1 { "" } else { "s" }, progress.elapsed().as_secs_f64());
    load.report(&format!("{verb} {rows} row{plural} into {} in {seconds:.1} s.", options.table));
    if let Some(dataset) = load.table.dataset.as_ref().filter(|_| options.publish) {
        let path = format!("/v1/datasets/{}/publish", remote.escape(dataset));
        match load.patiently(true, async || remote.post(&path, None).await).await {
            Err(error) if error.field(field::CAUSE) != Some("dataset_published") => return Err(error),
            _ => load.report(&format!("Published {dataset}.")),
        }
    }
    Ok(())
}

fn plan(sources: Vec<Arc<Source>>, is_dataset: bool, is_shared: bool) -> Vec<(String, Arc<Feed>)> {
    let groups = sources.chunk_by(|one, next| !is_dataset && !is_shared && one.columns == next.columns);
    let name = |index: usize, source: &Source| match is_shared {
        true if source.can_be_read_again() => source.name.clone(),
        true => Uuid::new_v4().to_string(),
        false => (index + 1).to_string(),
    };
    groups.enumerate().map(|(index, group)| (name(index, &group[0]), Feed::new(group.to_vec()))).collect()
}

impl Load<'_> {
    /// Returns the number of rows.
    async fn send_all(&self, advised: usize) -> Result<u64> {
        let is_own = self.options.transaction.is_none();
        let is_direct = is_own && self.table.dataset.is_none();
        let jobs = self.options.jobs.filter(|_| !is_direct).map_or(advised, usize::from);
        let sends = futures::stream::iter(self.uploads.iter().enumerate())
            .map(|(index, (name, feed))| self.send(name, feed, is_direct && index + 1 == self.uploads.len()));
        let rows = sends.buffer_unordered(jobs.max(1)).try_fold(0, async |sum, rows| Ok(sum + rows)).await?;
        if is_own && !is_direct {
            self.end("commit").await?;
        }
        Ok(rows)
    }

    async fn send(&self, name: &str, feed: &Arc<Feed>, commits: bool) -> Result<u64> {
        let columns = json!(feed.sources[0].columns).to_string();
        let [name, table, columns] = [name, &self.table.name, &columns].map(|text| self.remote.escape(text));
        let query = format!("table={table}&format=tsv&columns={columns}&commit={commits}");
        let path = format!("/v1/transactions/{}/uploads/{name}?{query}", self.id);
        let (can_repeat, mut is_repeat) = (feed.can_be_repeated(), false);
        let sent = self.patiently(can_repeat, async || {
            if std::mem::replace(&mut is_repeat, true) {
                feed.sources.iter().for_each(|source| source.take_back_progress(&self.job));
            }
            let answer = self.remote.put(&path, feed.start(&self.job)).await;
            feed.failure.lock().take().map_or(answer, Err)
        });
        let receipt: Receipt = read(sent.await.map_err(|error| {
            // A commit may fail on a row of an earlier upload.
            let named = self.uploads.iter().find(|(name, _)| error.field(field::UPLOAD) == Some(name));
            named.map_or(feed, |(_, feed)| feed).blame(&self.job, error)
        })?)?;
        Ok(receipt.rows)
    }

    async fn end(&self, how: &str) -> Result<Value> {
        let path = format!("/v1/transactions/{}/{how}", self.id);
        self.patiently(true, async || self.remote.post(&path, None).await).await
    }

    /// After a failure: aborts, or finds that the commit went through after all and returns its rows.
    async fn settle(&self, failure: Error) -> Result<u64> {
        let aborted = tokio::select! {
            aborted = self.end("abort") => aborted,
            _ = tokio::signal::ctrl_c() => Err(failure.clone()),
        };
        let path = format!("/v1/transactions/{}", self.id);
        match aborted.as_ref().map_err(|error| error.field(field::CAUSE)) {
            Ok(_) | Err(Some("transaction_aborted" | "transaction_expired")) => Err(nothing_loaded(failure)),
            Err(Some("transaction_committed")) => {
                Ok(read::<Transaction>(self.patiently(true, async || self.remote.get(&path).await).await?)?.rows)
            }
            Err(_) => Err(Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, failure.message())
                .with_detail("Either all rows were loaded or none.")
                .with_hint(format!("Once a node answers, {path} tells which."))),
        }
    }

    /// Repeats a call that failed for a passing reason, each time after waiting until the node serves again.
    async fn patiently(&self, can_repeat: bool, mut call: impl AsyncFnMut() -> Result<Value>) -> Result<Value> {
        let (patience, mut attempts) = (Duration::from_secs(self.options.wait.into()), 0);
        let probe = format!("/v1/transactions/{}", self.id);
        let mut deadline = Instant::now() + patience;
        loop {
            let error = match call().await {
                Err(error) if can_repeat && passes(&error) => error,
                answer => return answer,
            };
            // An attempt that is refused at once costs nothing, but one that breaks off may have taken hours.
            if error.field(field::CAUSE).is_none() {
                (attempts, deadline) = (attempts + 1, Instant::now() + patience);
                self.job.progress.say(&format!("waiting to try again: {}", error.message()));
            }
            loop {
                if attempts == ATTEMPTS_MAX || Instant::now() >= deadline {
                    return Err(error);
                }
                tokio::time::sleep(RETRY_PAUSE).await;
                if !self.remote.get(&probe).await.is_err_and(|error| passes(&error)) {
                    break;
                }
            }
        }
    }

    fn report(&self, text: &str) {
        if !self.options.quiet {
            println!("{}", printable(text));
        }
    }
}

/// A lost connection, a restart, a deadlock, or an earlier attempt that is still ending.
fn passes(error: &Error) -> bool {
    ["08003", "08006", "08007", "57P", "40"].iter().any(|code| error.code().starts_with(code))
        || error.field(field::CAUSE).is_some_and(|cause| cause.ends_with("_busy"))
}

fn nothing_loaded(error: Error) -> Error {
    let hint = error.field(b'H').map(|hint| format!("{hint} ")).unwrap_or_default();
    error.with_hint(format!("{hint}Nothing was loaded."))
}

fn read<T: DeserializeOwned>(answer: Value) -> Result<T> {
    serde_json::from_value(answer).map_err(|error| Error::protocol(format!("cannot read the node's answer: {error}")))
}
