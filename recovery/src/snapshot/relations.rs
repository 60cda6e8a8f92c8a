//! The tables and materialized views that a snapshot has, and reading their rows as it has them.
//!
//! PostgreSQL reads a table by its present definition and from its present file, whatever the snapshot. So each read
//! ends by checking, while it still has the table's lock, that neither has changed.

use std::collections::HashSet;
use std::pin::pin;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use kintsugi_conf::{Error, Result, quote};
use kintsugi_log::shipping::is_shipped;
use kintsugi_shards::Shard;
use tokio_postgres::types::Type;

use super::{Snapshot, ask, one, read_error, spoilt};
use crate::image::Format;

/// Of the relation `c`: all that a read of it depends on.
const SHAPE: &str = "concat_ws(' ', c.relfilenode, c.relname,
    (select nspname from pg_namespace where oid = c.relnamespace),
    array(select concat_ws(' ', attname, atttypid, attgenerated) from pg_attribute
        where attrelid = c.oid and attnum > 0 order by attnum))";

/// Views come first and small tables next, as they are the ones most often refreshed or emptied. A type is portable if
/// it is PostgreSQL's own or an enum, and has a binary form that holds no OID of a user's and reads back for any value.
const LIST: &str = "
    with recursive portable (id) as (
        select t.oid from pg_type t left join pg_type e on e.typarray = t.oid
        where t.typtype = 'e' or t.oid < 10000 and coalesce(e.typtype, t.typtype) in ('b', 'r', 'm')
            and coalesce(e.typsend, t.typsend)::oid <> 0
            and t.typname !~ '^_?(reg|pg_|int2vector|oidvector|tsquery|xml)'
        union select t.oid from pg_type t join portable on id = t.typbasetype)
    select c.oid, n.nspname::text, c.relname::text, stored, @shape,
        case when c.relkind = 'm' then c.relispopulated end, coalesce(p.kind = 'r', false),
        not has_generated and not kintsugi.runs_owners_code(c.oid) and not exists (select from pg_attribute
            where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated = ''
                and atttypid not in (select id from portable)),
        array(select attname::text from pg_index join pg_attribute on attrelid = indrelid and attnum = any (indkey)
            where indrelid = c.oid and indisprimary order by attnum),
        has_generated
    from pg_class c join pg_namespace n on n.oid = c.relnamespace left join kintsugi.placements p on p.relation = c.oid,
        kintsugi.stored_columns(c.oid) stored, lateral (select exists (select from pg_attribute
            where attrelid = c.oid and attgenerated <> '' and attname = any (stored))) g (has_generated)
    where c.oid >= 16384 and c.relkind in ('r', 'm') and c.relpersistence = 'p'
    order by c.relkind, c.relpages, c.oid";

/// What the text or binary form of a value depends on besides its table: the labels of enums, the fields of row types,
/// and any name if some column holds names.
const TYPES: &str = r"select array(
    select concat_ws(' ', oid, enumlabel) from pg_enum
    union all
    select concat_ws(' ', typrelid, array(
        select atttypid from pg_attribute where attrelid = typrelid and attnum > 0 order by attnum))
    from pg_type t where typrelid <> 0 and t.oid >= 16384 and exists (select from pg_depend
        where refclassid = 'pg_type'::regclass and refobjid in (t.oid, t.typarray) and deptype = 'n'
            and classid in ('pg_class'::regclass, 'pg_type'::regclass))
    union all
    select coalesce(sum(transaction::text::numeric), 0)::text from kintsugi.alterations
    where exists (select from pg_type t where typname ~ '^_?reg' and t.oid < 10000 and (
            t.oid in (select typbasetype from pg_type) or t.oid in (
                select atttypid from pg_attribute join pg_class c on c.oid = attrelid
                where c.oid >= 16384 and relkind in ('r', 'm', 'c') and relnamespace <> 'kintsugi'::regnamespace)))
        and renames)";

#[derive(Clone, Debug)]
pub struct Relation {
    oid: u32,
    pub schema: String,
    pub name: String,
    /// Without the generated columns that are sure to come out the same.
    pub columns: Vec<String>,
    /// Whether that leaves any, which COPY would refuse to read.
    has_generated: bool,
    shape: String,
    /// Only a materialized view has it.
    pub is_populated: Option<bool>,
    pub is_reference: bool,
    /// The best that another server can read.
    pub format: Format,
    /// The columns of its primary key.
    pub key: Vec<String>,
}

impl Relation {
    pub fn quoted(&self) -> String {
        quote::qualified(&self.schema, &self.name)
    }
}

/// Takes a table's rows one by one as COPY gives them, or a view's in chunks.
#[async_trait]
pub trait Sink: Send {
    /// Whether it takes a view's rows one by one too.
    fn splits_chunks(&self) -> bool {
        false
    }

    /// Says whether to [`Sink::flush`] now.
    fn push(&mut self, bytes: &[u8]) -> bool;

    async fn flush(&mut self) -> Result<()> {
        Ok(())
    }
}

impl Snapshot {
    /// Those whose rows are logged.
    pub async fn relations(&self) -> Result<Vec<Relation>> {
        let rows = self.client.query_typed(&LIST.replace("@shape", SHAPE), &[]).await.map_err(read_error)?;
        let relation = |row: &tokio_postgres::Row| Relation {
            oid: row.get(0),
            schema: row.get(1),
            name: row.get(2),
            columns: row.get(3),
            shape: row.get(4),
            is_populated: row.get(5),
            is_reference: row.get(6),
            format: if row.get(7) { Format::Binary } else { Format::Text },
            key: row.get(8),
            has_generated: row.get(9),
        };
        Ok(rows.iter().map(relation).filter(|relation| is_shipped(&relation.schema, &relation.name)).collect())
    }

    /// `shard` is the one whose schema may change meanwhile, if this is a snapshot of one.
    pub async fn read(
        &self,
        shard: Option<&Shard>,
        relation: &Relation,
        format: Format,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        self.client.batch_execute("savepoint reading").await.map_err(read_error)?;
        match relation.is_populated {
            None if relation.has_generated => self.read_lines(relation, sink).await?,
            None => self.copy(relation, format, sink).await?,
            Some(true) => self.read_view(relation, sink).await?,
            Some(false) => {}
        }
        if let Some(shard) = shard.filter(|_| relation.is_populated != Some(false)) {
            let sql = format!("select exists (select from pg_class c where oid = $1 and {SHAPE} = $2)");
            if !ask(shard, &sql, &[(&relation.oid, Type::OID), (&relation.shape, Type::TEXT)]).await?.get::<_, bool>(0)
            {
                return Err(spoilt(format!("{} has changed", relation.quoted())));
            }
        }
        // That lets go of the lock.
        self.client.batch_execute("rollback to reading; release reading").await.map_err(read_error)?;
        sink.flush().await
    }

    /// To be called after the last read.
    pub async fn check_types(&self, shard: &Shard) -> Result<()> {
        let then: Vec<String> = one(&self.client, TYPES, &[]).await?.get(0);
        let now = HashSet::<String>::from_iter(ask(shard, TYPES, &[]).await?.get::<_, Vec<String>>(0));
        then.iter().all(|fact| now.contains(fact)).then_some(()).ok_or_else(|| spoilt("a type has changed"))
    }

    async fn copy(&self, relation: &Relation, format: Format, sink: &mut dyn Sink) -> Result<()> {
        let list = quote::column_list(&relation.columns);
        let sql = format!("copy {} {list} to stdout (format {})", relation.quoted(), format.name());
        let mut rows = pin!(self.client.copy_out(&sql).await.map_err(read_error)?);
        let (mut header, trailer) = (format.header(), format.trailer());
        // Each message is one row. The first also has the header, and the last has the trailer alone.
        while let Some(message) = rows.next().await {
            let message: Bytes = message.map_err(read_error)?;
            let row = message.strip_prefix(&std::mem::take(&mut header)[..]);
            let row = row.ok_or_else(|| Error::protocol("COPY gave an unknown header"))?;
            if row != trailer && sink.push(row) {
                sink.flush().await?;
            }
        }
        Ok(())
    }

    async fn read_view(&self, relation: &Relation, sink: &mut dyn Sink) -> Result<()> {
        let open = "select kintsugi.open_rows($1::regclass)::text";
        let cursor: String = one(&self.client, open, &[(&relation.quoted(), Type::TEXT)]).await?.get(0);
        self.drain(&cursor, sink.splits_chunks(), sink).await
    }

    async fn read_lines(&self, relation: &Relation, sink: &mut dyn Sink) -> Result<()> {
        let (open, name) = ("select kintsugi.open_lines($1::regclass, $2)::text", relation.quoted());
        let cursor = one(&self.client, open, &[(&name, Type::TEXT), (&relation.columns, Type::TEXT_ARRAY)]).await?;
        self.drain(cursor.get(0), true, sink).await
    }

    async fn drain(&self, cursor: &str, splits_chunks: bool, sink: &mut dyn Sink) -> Result<()> {
        let item = if splits_chunks { "unnest(chunk::text[])" } else { "chunk" };
        let next = format!("select {item} from kintsugi.next_chunks($1::refcursor)");
        loop {
            let items = self.client.query_typed(&next, &[(&cursor, Type::TEXT)]).await.map_err(read_error)?;
            if items.is_empty() {
                return Ok(());
            }
            items.iter().for_each(|item| _ = sink.push(item.get::<_, &str>(0).as_bytes()));
            sink.flush().await?;
        }
    }
}
