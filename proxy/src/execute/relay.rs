//! One statement on one shard: the request goes in one write, and the answer's frames pass through unread.

use std::sync::Arc;

use bytes::BufMut;
use kintsugi_conf::{Error, Result};
use kintsugi_shards::wire::{self, Field, Frame};
use kintsugi_shards::{ShardId, statement_body};

use super::probe::Probe;
use super::statement::Bound;
use super::types::{TypeMap, oid};
use crate::client::Client;
use crate::copy::Pace;
use crate::transaction::Transaction;

/// What the client wants of one execution.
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
    pub fn put_description(self, client: &mut Client, fields: Option<&[Field]>, formats: &[u16]) {
        match fields {
            Some(fields) if self.describe => Field::put_all(&mut client.out, fields, formats),
            None if self.describe && !self.simple => client.signal(b'n'),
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
}

impl Relay {
    /// Queues the statement. `portal` is empty unless the client may come back for more rows.
    pub async fn start(tx: &mut Transaction, shard: ShardId, bound: &Bound, ask: Ask, portal: String) -> Result<Self> {
        let relay = Self::new(tx, shard, bound, portal).await?;
        let backend = tx.backend(shard).await?;
        // A Sync that is sent ahead of COPY's data may or may not be answered, so COPY has none.
        if (ask.simple && bound.values.is_empty()) || bound.statement.starts_with("copy") {
            backend.queue_query(&bound.statement.sql);
        } else {
            relay.bind(tx, bound)?;
            relay.run(tx, ask)?;
        }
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
            relay.run(tx, ask)?;
            return Ok(Some(relay));
        }
        relay.close(tx);
        Ok(None)
    }

    async fn new(tx: &mut Transaction, shard: ShardId, bound: &Bound, portal: String) -> Result<Self> {
        let types = TypeMap::of(tx, shard).await?;
        let statement = &bound.statement;
        let is_untyped = |index: usize| statement.types.get(index).is_none_or(|oid| *oid == 0);
        if shard != tx.topology().home && is_binary(&bound.formats) && (0..bound.values.len()).any(is_untyped) {
            statement.describe(tx).await?;
        }
        Ok(Self { shard, portal, types, formats: bound.result_formats.clone(), nested: Vec::new() })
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
        wire::put(&mut backend.out, b'B', |out| {
            wire::put_text(out, &self.portal);
            wire::put_text(out, &name);
            wire::put_u16s(out, &bound.formats);
            out.put_u16(bound.values.len() as u16);
            for (index, value) in bound.values.iter().enumerate() {
                let start = out.len() + 4;
                wire::put_value(out, value.as_deref());
                if let (wire::BINARY, Some(oid)) = (wire::format_of(&bound.formats, index), parameter_types.get(index))
                {
                    from_home.value(&mut out[start..], *oid);
                }
            }
            wire::put_u16s(out, &bound.result_formats);
        });
        Ok(())
    }

    fn run(&self, tx: &mut Transaction, ask: Ask) -> Result<()> {
        let backend = tx.joined_one(self.shard)?;
        if ask.describe || is_binary(&self.formats) {
            backend.queue_describe(b'P', &self.portal);
        }
        backend.queue_execute(&self.portal, ask.max_rows);
        backend.queue_sync();
        Ok(())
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
    pub async fn answer(&mut self, tx: &mut Transaction, client: &mut Client, ask: Ask) -> Result<Ending> {
        let mut ending = Ok(Ending::Empty);
        let (mut has_notice, mut has_rows) = (false, false);
        loop {
            while let Some(frame) = tx.joined_one(self.shard)?.buffered()? {
                has_rows |= matches!(frame.tag(), b'D' | b'd');
                match frame.tag() {
                    b'D' => self.put_row(client, &frame),
                    b'T' => self.put_fields(client, &frame, ask.describe)?,
                    b'n' if ask.simple || !ask.describe => {}
                    b'2' => {}
                    b'C' => ending = Ok(Ending::Complete(frame.command_tag().to_owned())),
                    b's' => ending = Ok(Ending::Suspended),
                    b'I' => {}
                    b'E' => ending = Err(Error::from_wire(frame.body())),
                    b'Z' => return ending,
                    b'G' => {
                        client.forward(&frame);
                        if let Some(error) = Box::pin(copy_in(tx, self.shard, client)).await? {
                            ending = Err(error);
                        }
                    }
                    tag => {
                        has_notice |= tag == b'N';
                        client.forward(&frame);
                    }
                }
            }
            if client.is_full() {
                if has_rows {
                    // The snapshot is taken, so a slow reader need not delay a move.
                    tx.unpin();
                }
                client.flush().await?;
            } else if std::mem::take(&mut has_notice) {
                client.flush().await?;
            }
            tx.joined_one(self.shard)?.receive().await?;
        }
    }

    fn put_row(&self, client: &mut Client, row: &Frame) {
        client.forward(row);
        if !self.nested.is_empty() {
            let start = client.out.len() - row.body().len();
            self.types.to_home.row(&mut client.out[start..], &self.nested);
        }
    }

    fn put_fields(&mut self, client: &mut Client, frame: &Frame, describe: bool) -> Result<()> {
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
                Field::put_all(&mut client.out, &fields, &self.formats);
            }
        } else if describe {
            client.forward(frame);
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

/// Passes the client's data on until it ends, or until the shard refuses it.
async fn copy_in(tx: &mut Transaction, shard: ShardId, client: &mut Client) -> Result<Option<Error>> {
    client.flush().await?;
    let mut pace = Pace::default();
    loop {
        let backend = tx.joined_one(shard)?;
        while let Some(frame) = client.buffered()? {
            match frame.tag() {
                b'd' => backend.out.put_slice(frame.bytes()),
                b'c' | b'f' => {
                    backend.out.put_slice(frame.bytes());
                    return Ok(None);
                }
                b'H' | b'S' => {}
                tag => {
                    return Err(Error::protocol(format!("unexpected message type 0x{tag:02X} during COPY from stdin")));
                }
            }
        }
        let bytes = backend.out.len();
        tokio::select! {
            biased;
            frame = backend.next() => match frame? {
                frame if frame.tag() == b'E' => return Ok(Some(Error::from_wire(frame.body()))),
                notice => {
                    client.forward(&notice);
                    client.flush_if_full().await?;
                }
            },
            more = client.receive() => more?,
        }
        backend.flush().await?;
        pace.after(tx, shard, bytes).await;
    }
}
