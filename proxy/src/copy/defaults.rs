//! Values, from the home shard, for omitted columns that the shards must not fill in themselves: the shard key,
//! and any whose default would differ from shard to shard. They go in front of the client's fields.

use bytes::{BufMut, Bytes, BytesMut};
use kintsugi_conf::{Error, Result, quote};
use kintsugi_planner::CopyIn;
use kintsugi_planner::catalog::Column;
use kintsugi_shards::Backend;
use kintsugi_shards::wire::{self, Reader};

use super::dialect::{Dialect, Format};
use crate::transaction::Transaction;

pub struct Defaults {
    pub columns: Vec<String>,
    /// Their defaults, as a select list.
    expressions: String,
}

impl Defaults {
    /// `None` if no column needs one.
    pub async fn of(tx: &mut Transaction, copy: &CopyIn) -> Result<Option<Self>> {
        let (mut columns, mut expressions) = (Vec::new(), Vec::new());
        for column in copy.drawn.iter().map(|at| &copy.table.columns[*at]) {
            // An explicit cast would cut short a string that COPY must reject.
            let type_name = if column.max_chars.is_some() { "pg_catalog.text" } else { &column.type_name };
            expressions.push(format!("({})::{type_name}", expression(tx, copy.table.oid, column).await?));
            columns.push(column.name.clone());
        }
        Ok((!columns.is_empty()).then(|| Self { columns, expressions: expressions.join(", ") }))
    }

    /// The bodies of `count` DataRows. The home backend must not be in a COPY.
    pub async fn draw(&self, home: &mut Backend, count: usize, format: Format) -> Result<Vec<Bytes>> {
        home.queue_parse(&format!("SELECT {} FROM pg_catalog.generate_series(1, {count})", self.expressions), &[]);
        let result_formats = &[if format == Format::Binary { wire::BINARY } else { wire::TEXT }];
        wire::Bind { result_formats, ..wire::Bind::default() }.put(&mut home.out);
        home.queue_execute("", 0);
        home.queue_sync();
        let mut rows = Vec::with_capacity(count);
        loop {
            let frame = home.next().await?;
            match frame.tag() {
                b'D' => rows.push(frame.into_body()),
                b'E' => return Err(Error::from_wire(frame.body())),
                b'Z' => return Ok(rows),
                _ => {}
            }
        }
    }

    /// The header that names these columns too.
    pub fn header(&self, dialect: &Dialect, header: &[u8], out: &mut BytesMut) {
        for name in self.columns.iter().filter(|_| dialect.format != Format::Binary) {
            dialect.put_field(out, Some(name.as_bytes()), false);
            out.put_u8(dialect.delimiter);
        }
        out.put_slice(header);
    }

    /// The row with the values of one DataRow from [`Defaults::draw`].
    pub fn row(&self, dialect: &Dialect, values: &[u8], row: &[u8], out: &mut BytesMut) -> Result<()> {
        let mut values = Reader(values);
        let count = values.u16()?;
        if dialect.format == Format::Binary {
            let mut fields = Reader(row);
            out.put_u16(fields.u16()?.saturating_add(count));
            out.put_slice(values.0);
            out.put_slice(fields.0);
            return Ok(());
        }
        for name in &self.columns {
            let value = values.value()?;
            let looks_null = dialect.format == Format::Text && value == Some(&dialect.null);
            match value {
                Some(value) if dialect.encoding.is_some() && !value.is_ascii() => return Err(unwritable(name)),
                Some([first, rest @ ..]) if looks_null => {
                    out.put_slice(format!("\\{first:03o}").as_bytes());
                    dialect.put_field(out, Some(rest), false);
                }
                Some([]) if looks_null => return Err(unwritable(name)),
                _ => dialect.put_field(out, value, false),
            }
            out.put_u8(dialect.delimiter);
        }
        out.put_slice(row);
        Ok(())
    }
}

async fn expression(tx: &mut Transaction, table_oid: u32, column: &Column) -> Result<String> {
    const IS_IDENTITY: &str = "SELECT FROM pg_catalog.pg_attribute WHERE attrelid OPERATOR(pg_catalog.=) $1 \
        AND attname OPERATOR(pg_catalog.=) $2 AND attidentity OPERATOR(pg_catalog.<>) ''";
    if let [sequence] = column.sequences.as_slice() {
        let found = tx.home().await?.query(IS_IDENTITY, &[Some(&table_oid.to_string()), Some(&column.name)]).await?;
        if !found.rows.is_empty() {
            return Ok(format!("kintsugi.next_identity({})", quote::literal(sequence)));
        }
    }
    if column.defaults_to_now() && !tx.take_clock_of(tx.topology().home) {
        return Ok(format!("{}::pg_catalog.timestamptz", quote::literal(&tx.now().await?)));
    }
    Ok(column.default.as_deref().unwrap_or("NULL").to_owned())
}

fn unwritable(column: &str) -> Error {
    let message = format!("cannot write the default of column \"{column}\" under these COPY options");
    Error::unsupported(message, "Give the column in the data, or use the CSV format and UTF8.")
}
