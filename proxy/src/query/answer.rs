//! A result that the node puts together from a stream: OFFSET, LIMIT, hidden columns and the command tag.

use std::sync::Arc;

use bytes::BytesMut;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::{Action, Comparison, Plan, Query};
use kintsugi_shards::wire::Field;
use kintsugi_shards::{Encoding, ShardId};

use super::relay;
use super::render::Sql;
use super::statement::{Bound, Job};
use super::steps;
use super::stream::{Row, Stream};
use crate::sink::{DataRow, Sink};
use crate::transaction::{Block, Transaction};

/// Rows asked of each shard at a time when the client takes them in parts. It bounds what waits in the node.
const BATCH_ROWS: u64 = 1000;

/// Changes the values of each row on its way out.
pub trait Rewrite: Send + Sync {
    /// Appends those of the visible columns.
    fn put_values(&mut self, row: &Row, out: &mut BytesMut) -> Result<()>;
}

pub struct Answer {
    pub fields: Option<Vec<Field>>,
    stream: Stream,
    /// For the order of the merge and for the tag.
    plan: Option<Arc<Plan>>,
    formats: Vec<u16>,
    skip: u64,
    remaining: Option<u64>,
    /// The tag's count from other steps.
    counted: u64,
    rewrite: Option<Box<dyn Rewrite>>,
    /// The values of the last row that could not go out as it came.
    changed: BytesMut,
    is_done: bool,
    /// A `send` has failed, or is running.
    is_spoiled: bool,
    /// The source of the last row that was sent.
    last: Option<usize>,
    /// Shards are asked for one row at a time, so that each stands on the last row that it gave.
    pub is_stepwise: bool,
}

/// Whether the node can apply a query's order, OFFSET and LIMIT itself.
pub fn can_merge(job: Job<'_>, query: &Query) -> bool {
    // Text comes in the client's encoding, whose bytes may sort in another order.
    let merges = query.steps.iter().flat_map(|step| &step.pick).map(|pick| &pick.merge).chain([&query.merge]);
    if job.encoding != Encoding::Utf8
        && merges.flat_map(|merge| &merge.order).any(|key| key.comparison == Comparison::Bytes)
    {
        return false;
    }
    [&query.merge.offset, &query.merge.limit].into_iter().flatten().all(|value| job.count(value).is_some())
}

impl Answer {
    pub fn new(
        stream: Stream,
        fields: Option<Vec<Field>>,
        formats: Vec<u16>,
        rewrite: Option<Box<dyn Rewrite>>,
    ) -> Self {
        Self {
            fields,
            stream,
            plan: None,
            formats,
            skip: 0,
            remaining: None,
            counted: 0,
            rewrite,
            changed: BytesMut::new(),
            is_done: false,
            is_spoiled: false,
            last: None,
            is_stepwise: false,
        }
    }

    pub fn of_query(job: Job<'_>, query: &Query, stream: Stream, fields: Option<Vec<Field>>, counted: u64) -> Self {
        let [skip, remaining] = [&query.merge.offset, &query.merge.limit].map(|value| job.count(value.as_ref()?)?);
        let answer = Self::new(stream, fields, job.bound.result_formats.clone(), None);
        Self { plan: Some(job.planned.plan.clone()), skip: skip.unwrap_or(0), remaining, counted, ..answer }
    }

    /// The rows of a query with no parameters that one shard runs as it is, inside a transaction block.
    pub async fn of_one_shard(tx: &mut Transaction, shard: ShardId, bound: &Bound, writes: bool) -> Result<Self> {
        let fields = bound.statement.describe(tx).await?.fields.clone();
        let (types, portal) = (tx.type_map(shard).await?, tx.portal_name());
        tx.use_rows_of(shard)?;
        let mut sql = Sql::default();
        sql.text.push_str(&bound.statement.sql);
        sql.bind(tx.backend(shard).await?, &types.from_home, &portal, &bound.result_formats).await?;
        if writes {
            tx.wrote(shard);
        }
        steps::confirm(tx, &[shard]).await?;
        Ok(Self::new(Stream::new(portal, [(shard, types)]), fields, bound.result_formats.clone(), None))
    }

    /// For a cursor, whose every FETCH chooses its formats.
    pub fn use_formats(&mut self, formats: &[u16]) -> Result<()> {
        let visible = self.fields.as_ref().map_or(0, Vec::len);
        let hidden = query_of(self.plan.as_deref()).map_or(0, |query| query.merge.hidden);
        let wanted = steps::with_hidden(formats, visible, hidden);
        if wanted == steps::with_hidden(&self.formats, visible, hidden) {
            return Ok(());
        }
        if self.stream.has_buffered_rows() || self.rewrite.is_some() {
            let hint = "Fetch in one format, or declare the cursor with SCROLL.";
            return Err(Error::unsupported("a cursor across shards cannot change its format", hint));
        }
        self.formats = formats.to_vec();
        self.stream.fetch_formats = Some(wanted);
        Ok(())
    }

    /// Sends up to `max_rows` rows, and leaves the backends at rest. Gives the number sent.
    pub async fn send(&mut self, tx: &mut Transaction, sink: &mut dyn Sink, max_rows: Option<u64>) -> Result<u64> {
        if std::mem::replace(&mut self.is_spoiled, true) {
            return Err(Error::new(
                sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the cursor has failed and cannot be run",
            ));
        }
        let plan = self.plan.clone();
        let order = query_of(plan.as_deref()).map_or(&[][..], |query| &query.merge.order);
        let nested = relay::binary_types(self.fields.as_deref().unwrap_or_default(), &self.formats);
        let mut sent = 0;
        while !self.is_done && max_rows != Some(sent) {
            if self.remaining == Some(0) {
                self.finish(tx, sink).await?;
            } else if let Some(row) = self.stream.pop(order) {
                if self.skip > 0 {
                    self.skip -= 1;
                    continue;
                }
                self.put(&row, &nested, sink)?;
                (sent, self.last) = (sent + 1, Some(row.source));
                self.remaining = self.remaining.map(|rows| rows - 1);
            } else {
                let batch = max_rows.map_or(0, |max| (max - sent).saturating_add(self.skip).min(BATCH_ROWS));
                if !self.stream.fill(tx, sink, if self.is_stepwise { 1 } else { batch as u32 }).await? {
                    self.finish(tx, sink).await?;
                }
            }
        }
        self.stream.pause(tx, sink, true).await?;
        self.is_spoiled = false;
        Ok(sent)
    }

    async fn finish(&mut self, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<()> {
        self.stream.pause(tx, sink, false).await?;
        self.close(tx);
        if tx.block() == Block::Explicit {
            // An open portal keeps its snapshot, for which vacuums and concurrent index builds would wait.
            for backend in tx.joined(&tx.topology().active()) {
                backend.queue_close(b'P', "");
                backend.flush().await?;
            }
        }
        Ok(())
    }

    pub fn close(&mut self, tx: &mut Transaction) {
        if !std::mem::replace(&mut self.is_done, true) {
            self.stream.close(tx);
        }
    }

    /// The shard and the portal that stand on the last row that was sent.
    pub fn position(&self, cursor: &str) -> Result<(ShardId, String)> {
        let Some(source) = self.last.filter(|_| !self.is_done).map(|at| &self.stream.sources[at]) else {
            return Err(Error::new("24000", format!("cursor \"{cursor}\" is not positioned on a row")));
        };
        let reads_rows =
            query_of(self.plan.as_deref()).is_some_and(|query| query.steps[query.result].reads_sharded_rows());
        if !reads_rows || !source.is_on_last_row() {
            return Err(unpositioned(cursor));
        }
        Ok((source.shard, self.stream.portal.clone()))
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// The command tag, after the last `send` gave `sent` rows.
    pub fn tag(&self, sent: u64) -> String {
        match query_of(self.plan.as_deref()) {
            None => format!("SELECT {sent}"),
            Some(query) if query.counted.is_empty() => query.tag.with_count(sent),
            Some(query) => {
                let own = if query.counted.contains(&query.result) { self.stream.count() } else { 0 };
                query.tag.with_count(self.counted + own)
            }
        }
    }

    fn put(&mut self, row: &Row, nested: &[u32], sink: &mut dyn Sink) -> Result<()> {
        let Some(fields) = &self.fields else { return Ok(()) };
        let (count, visible) = (fields.len() as u16, &row.frame.body()[2..row.split]);
        self.changed.clear();
        match &mut self.rewrite {
            None if nested.is_empty() => return sink.row(DataRow { count, values: visible }),
            None => self.changed.extend_from_slice(visible),
            Some(rewrite) => rewrite.put_values(row, &mut self.changed)?,
        }
        if !nested.is_empty() {
            let types = &self.stream.sources[row.source].types;
            let theirs: Vec<u32> = nested.iter().map(|oid| types.from_home.oid(*oid)).collect();
            types.to_home.row(&mut self.changed, &theirs);
        }
        sink.row(DataRow { count, values: &self.changed })
    }
}

pub fn unpositioned(cursor: &str) -> Error {
    Error::unsupported(
        format!("no shard knows which row cursor \"{cursor}\" is on"),
        "Declare it FOR UPDATE with no LIMIT, sorted by numbers or times if at all, or name the row by its primary key.",
    )
}

fn query_of(plan: Option<&Plan>) -> Option<&Query> {
    match &plan?.action {
        Action::Query(query) => Some(query),
        _ => None,
    }
}
