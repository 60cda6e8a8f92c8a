//! Queries with `kintsugi.continuation(key)`: one page, and the key for the next.
//!
//! Each shard gives its first rows after the resume key, and the home shard merges them, so any type and
//! collation can be a sort key. Nothing is kept between pages.

mod key;
mod scan;

use std::fmt::Write;

use bytes::{BufMut, Bytes, BytesMut};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::{Page, PageOrder, Part, Target, Template};
use kintsugi_shards::wire::{self, Reader};
use ring::digest;

use self::key::Seal;
use self::scan::{Batch, Position, Read};
use crate::query::answer::{Answer, Rewrite};
use crate::query::output;
use crate::query::render::{self, Carrier, Columns, Filling, Input, Sql};
use crate::query::spool::Spool;
use crate::query::statement::{Datum, Job};
use crate::query::stream::{self, Row, Stream};
use crate::query::{route, steps};
use crate::sink::Sink;
use crate::transaction::GATE_PATIENCE;
use crate::transaction::Transaction;

/// Puts the key on the last row of a full page.
struct PageEnd {
    seal: Seal,
    base: u64,
    key_column: usize,
    rows_left: Option<u64>,
}

impl Rewrite for PageEnd {
    /// `row` has the client's columns, and hidden after them the resume key and the number of its part.
    fn put_values(&mut self, row: &Row, out: &mut BytesMut) -> Result<()> {
        self.rows_left = self.rows_left.map(|rows| rows.saturating_sub(1));
        let key = if self.rows_left == Some(0) { Some(self.key_after(row)?) } else { None };
        let start = stream::end_of_columns(&row.frame, self.key_column)?;
        let end = stream::end_of_columns(&row.frame, self.key_column + 1)?;
        out.put_slice(&row.frame.body()[2..start]);
        wire::put_value(out, key.as_ref().map(String::as_bytes));
        out.put_slice(&row.frame.body()[end..row.split]);
        Ok(())
    }
}

impl PageEnd {
    fn key_after(&self, row: &Row) -> Result<String> {
        let (mut reader, mut after) = (Reader(row.hidden()), Vec::new());
        while !reader.0.is_empty() {
            after.push(reader.value()?.map(<[u8]>::to_vec));
        }
        let part = Reader(&after.pop().flatten().unwrap_or_default()).u32()? as u16;
        self.seal.close(&Position { base: self.base, part, after })
    }
}

/// A page in the making.
struct Pager<'a> {
    page: &'a Page,
    filling: Filling<'a>,
    /// Of the client's columns, the resume key's and the part's.
    carriers: &'a [Carrier],
    visible: usize,
}

/// For a statement that has been admitted, inside a transaction block.
pub async fn open(tx: &mut Transaction, sink: &mut dyn Sink, job: Job<'_>, page: &Page) -> Result<Answer> {
    let description = job.bound.statement.describe(tx).await?;
    let limit = job.count(&page.limit).ok_or_else(|| {
        Error::new(sqlstate::INVALID_PARAMETER_VALUE, "the LIMIT of a page must be a whole number of 0 or more")
    })?;
    let now = if page.sql.contains(&Part::Now) { Some(tx.now().await?) } else { None };
    let filling =
        Filling { job, types: &description.parameters, now: now.as_deref(), cursor: None, inputs: &[], only: None };
    let shape: Template =
        [&[Part::Text("SELECT *, 0 FROM (".into())], &page.sql[..], &[Part::Text(") page".into())]].concat();
    let columns = Columns::of(tx, job, Sql::of(&shape, filling)?).await?;
    let carriers = &columns.carriers;
    let pager = Pager { page, filling, carriers, visible: description.fields.as_ref().map_or(0, Vec::len) };

    let seal = Seal::new(&tx.node().cluster.secret(), pager.fingerprint(tx.settings.foreign_encoding())?.as_ref());
    let position = match job.datum(&page.key) {
        Some(Datum::Null) => Position { base: tx.topology().version, part: 0, after: Vec::new() },
        Some(Datum::Text(text, _)) => seal.open(&text)?,
        Some(Datum::Binary(text, _)) => seal.open(text)?,
        None => seal.open(b"")?,
    };
    let rows = pager.gather(tx, sink, &position, limit).await?;

    let mut sql = Sql::default();
    sql.text.push_str("SELECT * FROM ");
    sql.push_input(0, Input { columns: &columns, rows: &rows });
    let _ = write!(sql.text, " page ORDER BY {}, {}", carriers.len(), pager.order_and_limit(limit));
    let mut formats = steps::with_hidden(&job.bound.result_formats, pager.visible, 0);
    formats.extend(carriers[pager.visible..].iter().map(Carrier::format));
    let (home, portal) = (tx.topology().home, tx.portal_name());
    let types = tx.type_map(home).await?;
    sql.bind(tx.home().await?, &types.from_home, &portal, &formats).await?;
    steps::confirm(tx, &[home]).await?;
    let mut stream = Stream::new(portal, [(home, types)]);
    stream.visible = Some(pager.visible);
    let end = PageEnd { seal, base: position.base, key_column: page.key_column, rows_left: limit };
    Ok(Answer::new(stream, description.fields.clone(), job.bound.result_formats.clone(), Some(Box::new(end))))
}

impl<'a> Pager<'a> {
    fn key_carriers(&self) -> &[Carrier] {
        self.carriers.get(self.visible..self.carriers.len() - 1).unwrap_or_default()
    }

    /// Of the query, its values but for the key and the limit, and the form of its resume keys.
    fn fingerprint(&self, encoding: Option<&str>) -> Result<digest::Digest> {
        let sql = Sql::of(&self.page.identity, self.filling)?;
        let mut bytes = BytesMut::new();
        wire::put_text(&mut bytes, &sql.text);
        wire::put_text(&mut bytes, &self.order_and_limit(None));
        bytes.put_u8(self.page.sorted.into());
        wire::put_text(&mut bytes, encoding.unwrap_or_default());
        sql.values().for_each(|value| wire::put_value(&mut bytes, value));
        for carrier in self.key_carriers() {
            bytes.put_u32(if let Carrier::Binary(oid) = carrier { *oid } else { 0 });
        }
        Ok(digest::digest(&digest::SHA256, &bytes))
    }

    fn order_and_limit(&self, limit: Option<u64>) -> String {
        let key = |(index, order): (usize, &PageOrder)| {
            let direction = if order.descending { "DESC" } else { "ASC" };
            format!(
                "{} {direction} NULLS {}",
                self.visible + index + 1,
                if order.nulls_first { "FIRST" } else { "LAST" }
            )
        };
        let keys: Vec<String> = self.page.order.iter().enumerate().map(key).collect();
        format!("{} LIMIT {}", keys.join(", "), limit.map_or("ALL".to_owned(), |rows| rows.to_string()))
    }

    /// Reads part after part until there are rows enough for the page.
    async fn gather(
        &self,
        tx: &mut Transaction,
        sink: &mut dyn Sink,
        position: &Position,
        limit: Option<u64>,
    ) -> Result<Spool> {
        let (mut rows, mut bytes) = (output::new_spool(tx, self.carriers.len()), 0);
        for mut stream in self.bind_parts(tx, position, limit).await? {
            let is_needed = limit.is_none_or(|limit| rows.rows() < limit);
            while is_needed && stream.fill(tx, sink, 0).await? {
                while let Some(row) = stream.pop(&[]) {
                    bytes += row.frame.body().len();
                    rows.push(row.frame.body())?;
                }
                output::check_exchange(tx, bytes)?;
            }
            stream.close(tx);
        }
        Ok(rows)
    }

    /// A stream for each part that is left, all under one snapshot.
    async fn bind_parts(&self, tx: &mut Transaction, position: &Position, limit: Option<u64>) -> Result<Vec<Stream>> {
        let base = tx.waiter().topology_at(position.base).await?;
        let mut patience = GATE_PATIENCE;
        loop {
            let present = tx.topology().clone();
            let batches: Vec<Batch<'_>> = if let Target::AllPartitions = self.page.target {
                scan::batches(position, &base, &present, self.page.sorted).collect()
            } else {
                let read = |shard| Read { shard, only: render::owned_if_strays(&present, shard) };
                let reads = route::shards(tx, self.filling.job, &self.page.target).into_iter().map(read).collect();
                vec![Batch { part: 0, after: &position.after, reads }]
            };
            let shards = batches.iter().flat_map(|batch| &batch.reads).map(|read| read.shard).collect();
            let Some((shards, inside)) = steps::enter_gate_for(tx, shards).await? else { continue };
            let mut streams = Vec::new();
            for batch in &batches {
                streams.push(self.bind_part(tx, batch, limit).await?);
            }
            if steps::confirm_inside(tx, &shards, inside, patience).await? {
                return Ok(streams);
            }
            streams.iter_mut().for_each(|stream| stream.close(tx));
            patience *= 2;
        }
    }

    async fn bind_part(&self, tx: &mut Transaction, batch: &Batch<'_>, limit: Option<u64>) -> Result<Stream> {
        let formats: Vec<u16> = self.carriers.iter().map(Carrier::format).collect();
        let (portal, mut sources) = (tx.portal_name(), Vec::new());
        for read in &batch.reads {
            tx.use_rows_of(read.shard)?;
            let types = tx.type_map(read.shard).await?;
            let only = read.only.as_ref().map(|only| (only, tx.topology().partitions()));
            let sql = self.read_sql(batch, Filling { only, ..self.filling }, limit)?;
            sql.bind(tx.backend(read.shard).await?, &types.from_home, &portal, &formats).await?;
            sources.push((read.shard, types));
        }
        Ok(Stream::new(portal, sources))
    }

    /// The rows after a resume key, as a union of ranges that an index can each find directly; one condition
    /// with ORs would make a page's cost grow with its depth.
    fn read_sql<'b>(&self, batch: &Batch<'_>, filling: Filling<'b>, limit: Option<u64>) -> Result<Sql<'b>> {
        let mut sql = Sql::default();
        let mut value = |(value, carrier): (&Option<Vec<u8>>, &Carrier)| {
            value.as_ref().map(|bytes| sql.argument(carrier, Bytes::copy_from_slice(bytes)))
        };
        let values: Vec<Option<String>> = batch.after.iter().zip(self.key_carriers()).map(&mut value).collect();
        let ending = format!(" ORDER BY {}", self.order_and_limit(limit));
        let _ = write!(sql.text, "SELECT *, {} FROM (", batch.part);
        for (number, range) in ranges_after(&self.page.order, &values).iter().enumerate() {
            sql.text.push_str(if number == 0 { "(" } else { " UNION ALL (" });
            sql.push(&self.page.sql, filling)?;
            for (order, test) in self.page.order.iter().zip(range) {
                sql.text.push_str(" AND ");
                sql.push(&order.expression, filling)?;
                sql.text.push_str(test);
            }
            let _ = write!(sql.text, "{ending})");
        }
        let _ = write!(sql.text, ") page{ending}");
        Ok(sql)
    }
}

/// Disjoint ranges, each a test for the first few keys: equal to the resume key up to one that lies beyond it.
fn ranges_after(order: &[PageOrder], values: &[Option<String>]) -> Vec<Vec<String>> {
    let (mut ranges, mut equal) = (Vec::new(), Vec::new());
    for (key, value) in order.iter().zip(values) {
        let beyond = match value {
            Some(value) => {
                let nulls = (!key.not_null && !key.nulls_first).then(|| " IS NOT DISTINCT FROM NULL".to_owned());
                [Some(format!(" {} {value}", if key.descending { "<" } else { ">" })), nulls]
            }
            None => [key.nulls_first.then(|| " IS DISTINCT FROM NULL".to_owned()), None],
        };
        ranges.extend(beyond.into_iter().flatten().map(|test| [&equal[..], &[test]].concat()));
        equal.push(value.as_ref().map_or(" IS NOT DISTINCT FROM NULL".to_owned(), |value| format!(" = {value}")));
    }
    if values.is_empty() {
        ranges.push(Vec::new());
    }
    ranges
}
