//! One statement on one shard: the request goes in one write, and the answer's frames pass through unread.

use std::sync::Arc;

use kintsugi_conf::{Error, Result};
use kintsugi_shards::wire::{self, Field, Frame};
use kintsugi_shards::{Backend, ShardId, statement_body};

use super::probe::Probe;
use super::statement::Bound;
use crate::copy;
use crate::sink::{DataRow, Sink};
use crate::transaction::{Transaction, Wrote};
use crate::types::{TypeMap, oid};

/// What the caller wants of one execution. The default is all rows and no description.
#[derive(Clone, Copy, Default)]
pub struct Ask {
    /// It came in a Query message.
    pub simple: bool,
    /// It wants a RowDescription, or by the extended protocol a NoData.
    pub describe: bool,
    /// 0 for all.
    pub max_rows: u32,
    /// Nothing follows it before the implicit transaction ends.
    pub is_last: bool,
}

impl Ask {
    /// Answers the wish for a description, for a statement that is not relayed.
    pub fn put_description(self, sink: &mut dyn Sink, fields: Option<&[Field]>, formats: &[u16]) {
        match fields {
            Some(fields) if self.describe => sink.columns(Some(&Field::describe(fields, formats))),
            None if self.describe && !self.simple => sink.columns(None),
            _ => {}
        }
    }
}

pub enum Ending {
    Complete(String),
    Suspended,
    Empty,
}

/// A portal on one shard.
pub struct Relay {
    pub shard: ShardId,
    portal: String,
    types: Arc<TypeMap>,
    formats: Vec<u16>,
    /// The shard's type of each binary column, if any of them has OIDs inside.
    nested: Vec<u32>,
    /// For a statement that commits by itself, once it has been answered.
    pub wrote: Wrote,
    /// In a Query message, PostgreSQL describes the rows of a write only once it has succeeded.
    pub describes_late: bool,
}

impl Relay {
    /// Queues the statement. `portal` is empty unless the client may come back for more rows.
    pub async fn start(tx: &mut Transaction, shard: ShardId, bound: &Bound, ask: Ask, portal: String) -> Result<Self> {
        let relay = Self::new(tx, shard, bound, portal).await?;
        let backend = tx.backend(shard).await?;
        if ask.simple && bound.values.is_empty() {
            backend.queue_query(&bound.statement.sql);
        } else {
            relay.bind(tx, bound)?;
            relay.queue_execute(tx, ask)?.queue_sync();
        }
        Ok(relay)
    }

    /// The same for one that may write, outside a transaction block. The shard is asked for its transaction's id before the
    /// Sync that commits it, which only the extended protocol allows.
    pub async fn start_committing(tx: &mut Transaction, shard: ShardId, bound: &Bound, ask: Ask) -> Result<Self> {
        let relay = Self { wrote: Wrote::Unknown, ..Self::new(tx, shard, bound, String::new()).await? };
        tx.backend(shard).await?;
        relay.bind(tx, bound)?;
        let question = tx.question();
        relay.queue_execute(tx, ask)?.queue_standing(question);
        Ok(relay)
    }

    /// The same for a COPY. A Sync that is sent ahead of its data may or may not be answered, so it has none.
    pub async fn start_copy(tx: &mut Transaction, shard: ShardId, bound: &Bound) -> Result<Self> {
        let relay = Self::new(tx, shard, bound, String::new()).await?;
        tx.backend(shard).await?.queue_query(&bound.statement.sql);
        Ok(relay)
    }

    /// The same for a read that a lookup has routed. `None` if its rows may not be on that shard after all.
    pub async fn start_checked(
        tx: &mut Transaction,
        shard: ShardId,
        bound: &Bound,
        ask: Ask,
        probe: &Probe,
    ) -> Result<Option<Self>> {
        let portal = tx.portal_name();
        let relay = Self::new(tx, shard, bound, portal).await?;
        if probe.bind_checked(tx, shard, |tx| relay.bind(tx, bound)).await? {
            relay.queue_execute(tx, ask)?.queue_sync();
            return Ok(Some(relay));
        }
        relay.close(tx);
        Ok(None)
    }

    async fn new(tx: &mut Transaction, shard: ShardId, bound: &Bound, portal: String) -> Result<Self> {
        let types = tx.type_map(shard).await?;
        let statement = &bound.statement;
        let is_untyped = |index: usize| statement.types.get(index).is_none_or(|oid| *oid == 0);
        if shard != tx.topology().home && is_binary(&bound.formats) && (0..bound.values.len()).any(is_untyped) {
            statement.describe(tx).await?;
        }
        Ok(Self {
            shard,
            portal,
            types,
            formats: bound.result_formats.clone(),
            nested: Vec::new(),
            wrote: Wrote::Unasked,
            describes_late: false,
        })
    }

    fn bind(&self, tx: &mut Transaction, bound: &Bound) -> Result<()> {
        let (statement, context, from_home) = (&bound.statement, tx.settings.context, &self.types.from_home);
        let backend = tx.joined_one(self.shard)?;
        let declared = || statement.types.iter().map(|oid| from_home.oid(*oid)).collect::<Vec<_>>();
        let name = match &statement.body {
            Some(_) if statement.types.iter().any(|oid| *oid >= oid::FIRST_USER) => {
                backend.queue_cached(&statement_body(&statement.sql, &declared()), context)
            }
            Some(body) => backend.queue_cached(body, context),
            None => {
                backend.queue_parse(&statement.sql, &declared());
                String::new()
            }
        };
        let described = is_binary(&bound.formats).then(|| statement.description()).flatten();
        let parameter_types = described.as_ref().map_or(&statement.types, |known| &known.parameters);
        let (formats, result_formats) = (&bound.formats[..], &bound.result_formats[..]);
        let bind = wire::Bind { portal: &self.portal, statement: &name, formats, result_formats };
        bind.put_with(&mut backend.out, &bound.values, |index, value| {
            if let (wire::BINARY, Some(oid)) = (wire::format_of(formats, index), parameter_types.get(index)) {
                from_home.value(value, *oid);
            }
        });
        Ok(())
    }

    fn queue_execute<'t>(&self, tx: &'t mut Transaction, ask: Ask) -> Result<&'t mut Backend> {
        let backend = tx.joined_one(self.shard)?;
        if ask.describe || is_binary(&self.formats) {
            backend.queue_describe(b'P', &self.portal);
        }
        backend.queue_execute(&self.portal, ask.max_rows);
        Ok(backend)
    }

    /// Asks a suspended portal for more.
    pub async fn resume(&self, tx: &mut Transaction, max_rows: u32) -> Result<()> {
        let backend = tx.backend(self.shard).await?;
        backend.queue_execute(&self.portal, max_rows);
        backend.queue_sync();
        Ok(())
    }

    pub fn close(&self, tx: &mut Transaction) {
        if let (false, Ok(backend)) = (self.portal.is_empty(), tx.joined_one(self.shard)) {
            backend.queue_close(b'P', &self.portal);
        }
    }

    /// Passes the answer on, but for its ending: the caller sends that once it is known to hold.
    pub async fn answer(&mut self, tx: &mut Transaction, sink: &mut dyn Sink, ask: Ask) -> Result<Ending> {
        let mut ending = Ok(Ending::Empty);
        let (mut has_notice, mut has_rows, mut description) = (false, false, None);
        loop {
            while let Some(frame) = tx.joined_one(self.shard)?.buffered()? {
                let has_ended = matches!(ending, Ok(Ending::Complete(_) | Ending::Suspended));
                has_rows |= matches!(frame.tag(), b'D' | b'd');
                if let Some(description) = description.take_if(|_| matches!(frame.tag(), b'D' | b'C')) {
                    self.put_fields(sink, &description, ask.describe)?;
                }
                match frame.tag() {
                    // What follows the statement's ending answers the question.
                    b'D' if has_ended => self.wrote = Wrote::read(&DataRow::of(&frame)?.texts(tx.settings.encoding)?),
                    b'C' if has_ended => {}
                    b'D' => self.put_row(sink, &frame)?,
                    b'T' if self.describes_late => description = Some(frame),
                    b'T' => self.put_fields(sink, &frame, ask.describe)?,
                    b'n' if ask.simple || !ask.describe => {}
                    b'n' => sink.columns(None),
                    b'2' => {}
                    b'C' => ending = Ok(Ending::Complete(frame.command_tag().to_owned())),
                    b's' => ending = Ok(Ending::Suspended),
                    b'I' => {}
                    b'E' => ending = Err(Error::from_wire(frame.body())),
                    b'Z' => return ending,
                    b'G' => {
                        let client = sink.client()?;
                        client.forward(&frame);
                        if let Some(error) = Box::pin(copy::relay_in(tx, self.shard, client)).await? {
                            ending = Err(error);
                        }
                    }
                    b'N' => {
                        has_notice = true;
                        sink.notice(&frame);
                    }
                    // What is left belongs to a COPY TO.
                    _ => sink.client()?.forward(&frame),
                }
            }
            if sink.is_full() {
                if has_rows {
                    // The snapshot is taken, so a slow reader need not delay a move.
                    tx.unpin();
                }
                sink.flush().await?;
            } else if std::mem::take(&mut has_notice) {
                sink.flush().await?;
            }
            tx.joined_one(self.shard)?.receive().await?;
        }
    }

    fn put_row(&self, sink: &mut dyn Sink, frame: &Frame) -> Result<()> {
        let row = DataRow::of(frame)?;
        if self.nested.is_empty() {
            return sink.row(row);
        }
        let mut values = row.values.to_vec();
        self.types.to_home.row(&mut values, &self.nested);
        sink.row(DataRow { values: &values, ..row })
    }

    fn put_fields(&mut self, sink: &mut dyn Sink, frame: &Frame, describe: bool) -> Result<()> {
        let to_home = &self.types.to_home;
        let (mut reader, mut has_user_type) = (frame.reader(), false);
        for _ in 0..reader.u16()? {
            reader.string()?;
            reader.take(6)?;
            let type_oid = reader.u32()?;
            has_user_type |= to_home.oid(type_oid) != type_oid || to_home.nests(type_oid);
            reader.take(8)?;
        }
        if has_user_type {
            let mut fields = Field::read_all(frame)?;
            self.nested = binary_types(&fields, &self.formats);
            fields.iter_mut().for_each(|field| field.type_oid = to_home.oid(field.type_oid));
            if describe {
                sink.columns(Some(&Field::describe(&fields, &self.formats)));
            }
        } else if describe {
            sink.columns(Some(frame));
        }
        Ok(())
    }
}

fn is_binary(formats: &[u16]) -> bool {
    formats.contains(&wire::BINARY)
}

/// The type of each binary column and 0 for the others, or nothing if none can have a user's type inside.
pub fn binary_types(fields: &[Field], formats: &[u16]) -> Vec<u32> {
    let is_binary = |index: usize| wire::format_of(formats, index) == wire::BINARY;
    let types = fields.iter().enumerate().map(|(index, field)| if is_binary(index) { field.type_oid } else { 0 });
    let may_nest = |oid: u32| oid >= oid::FIRST_USER || oid == oid::RECORD || oid == oid::RECORD_ARRAY;
    if types.clone().any(may_nest) { types.collect() } else { Vec::new() }
}
