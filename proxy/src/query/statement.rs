//! A client's statement, with its parameters and what PostgreSQL says of its types.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Planned, Value, is_dated, is_number, literal_value, parameter_index};
use kintsugi_shards::wire::{self, Field, Reader};
use kintsugi_shards::{Backend, Encoding, statement_body};
use parking_lot::Mutex;

use crate::lengthy::lengthy;
use crate::transaction::Transaction;
use crate::types::{TypeMap, oid};

pub struct Statement {
    pub sql: String,
    /// As declared; 0 where the client left it to the server.
    pub types: Vec<u32>,
    /// For one that will run again: its Parse body, under which backends keep it prepared.
    pub body: Option<Bytes>,
    /// Each with the context that it holds for.
    pub planned: Mutex<Option<(u64, Planned)>>,
    description: Mutex<Option<(u64, Arc<Description>)>>,
}

#[derive(Debug, Default)]
pub struct Description {
    pub parameters: Vec<u32>,
    /// `None` if it returns no rows.
    pub fields: Option<Vec<Field>>,
}

impl Statement {
    pub fn new(sql: &str, types: Vec<u32>, is_named: bool) -> Arc<Self> {
        // Another client's copy of a dated statement would be out of date.
        let (body, sql) =
            lengthy(sql.len(), || ((is_named && !is_dated(sql)).then(|| statement_body(sql, &types)), sql.to_owned()));
        Arc::new(Self { sql, types, body, planned: Mutex::default(), description: Mutex::default() })
    }

    /// Has a shard check the statement, and give its types.
    pub async fn describe(&self, tx: &mut Transaction) -> Result<Arc<Description>> {
        let known = self.description.lock().clone();
        let context = tx.settings.context;
        if let Some((_, description)) = known.as_ref().filter(|(then, _)| *then == context) {
            return Ok(description.clone());
        }
        // The client goes on encoding its values for the types that it was first told.
        let types = known.as_ref().map_or(&self.types, |(_, old)| &old.parameters);
        let is_stable = |oid: &u32| *oid < oid::FIRST_USER;
        let types: Vec<u32> =
            types.iter().map(|oid| if known.is_none() || is_stable(oid) { *oid } else { 0 }).collect();
        let errand = tx.begin_errand().await?;
        let (backend, map) = tx.errand_backend(&errand).await?;
        let description = Arc::new(Description::of(backend, &map, &self.sql, &types).await?);
        tx.end_errand(errand);
        if known.is_some_and(|(_, old)| old.column_types() != description.column_types()) {
            // Drivers know this error by its routine, and prepare again.
            let error = Error::unsupported("cached plan must not change result type", "Prepare it again.");
            return Err(error.with(b'R', "RevalidateCachedQuery"));
        }
        *self.description.lock() = Some((context, description.clone()));
        Ok(description)
    }

    /// Takes the locks of its tables on one shard, without which no schema change commits. That is the home shard, where
    /// they begin, if the transaction has it.
    pub async fn lock_tables(&self, tx: &mut Transaction) -> Result<()> {
        let home = tx.topology().home;
        let shard = if tx.has_joined(home) { home } else { tx.any_shard() };
        if shard == home && (self.description().is_none() || self.is_outdated(tx.settings.context)) {
            tx.home().await?;
            return self.describe(tx).await.map(drop);
        }
        let map = tx.type_map(shard).await?;
        let backend = tx.backend(shard).await?;
        backend.queue_parse(&self.sql, &Vec::from_iter(self.types.iter().map(|oid| map.from_home.oid(*oid))));
        backend.queue_sync();
        backend.outcome().await.map(drop)
    }

    pub fn description(&self) -> Option<Arc<Description>> {
        self.description.lock().as_ref().map(|(_, description)| description.clone())
    }

    /// Whether it was described under a catalog or search path that has since changed.
    pub fn is_outdated(&self, context: u64) -> bool {
        self.description.lock().as_ref().is_some_and(|(then, _)| *then != context)
    }
}

impl Description {
    /// Parses `sql` on a backend whose types differ by `map` from the home shard's, which `types` and the result have.
    pub async fn of(backend: &mut Backend, map: &TypeMap, sql: &str, types: &[u32]) -> Result<Self> {
        backend.queue_parse(sql, &Vec::from_iter(types.iter().map(|oid| map.from_home.oid(*oid))));
        let mut description = Self::ask(backend, b'S', "").await?;
        let columns = description.fields.iter_mut().flatten().map(|field| &mut field.type_oid);
        columns.chain(&mut description.parameters).for_each(|oid| *oid = map.to_home.oid(*oid));
        Ok(description)
    }

    /// Describes a statement (`S`) or a portal (`P`) of `backend`.
    pub async fn ask(backend: &mut Backend, kind: u8, name: &str) -> Result<Self> {
        backend.queue_describe(kind, name);
        backend.queue_sync();
        let (mut description, mut failure) = (Self::default(), None);
        loop {
            let frame = backend.next().await?;
            match frame.tag() {
                b't' => description.parameters = frame.reader().list(Reader::u32)?,
                b'T' => description.fields = Some(Field::read_all(&frame)?),
                b'E' => failure = Some(Error::from_wire(frame.body())),
                b'Z' => return failure.map_or(Ok(description), Err),
                _ => {}
            }
        }
    }

    /// The OIDs of user types change when the home shard does, so they count as one.
    fn column_types(&self) -> Vec<(u32, i32)> {
        self.fields.iter().flatten().map(|field| (field.type_oid.min(oid::FIRST_USER), field.modifier)).collect()
    }
}

/// A statement with values for its parameters.
#[derive(Clone)]
pub struct Bound {
    pub statement: Arc<Statement>,
    pub formats: Vec<u16>,
    pub values: Vec<Option<Bytes>>,
    pub result_formats: Vec<u16>,
}

impl Bound {
    pub fn plain(sql: &str) -> Self {
        let statement = Statement::new(sql, Vec::new(), false);
        Self { statement, formats: Vec::new(), values: Vec::new(), result_formats: Vec::new() }
    }

    /// A part of this statement, such as the query of a DECLARE, with the same parameters.
    pub async fn inner(&self, tx: &mut Transaction, sql: &str) -> Result<Self> {
        let types = self.statement.describe(tx).await?.parameters.clone();
        Ok(Self { statement: Statement::new(sql, types, false), result_formats: Vec::new(), ..self.clone() })
    }
}

/// A bound statement and its plan.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub bound: &'a Bound,
    pub planned: &'a Planned,
    pub backslash_escapes: bool,
    pub encoding: Encoding,
}

/// A value that the node has to read itself: a key, or a limit.
pub enum Datum<'a> {
    Null,
    /// With its type, or 0 if the context decides.
    Text(Cow<'a, [u8]>, u32),
    Binary(&'a [u8], u32),
}

impl<'a> Job<'a> {
    pub fn new(tx: &Transaction, bound: &'a Bound, planned: &'a Planned) -> Self {
        Self { bound, planned, backslash_escapes: tx.settings.scope.backslash_escapes, encoding: tx.settings.encoding }
    }

    pub fn literal(&self, index: usize) -> Option<&'a str> {
        self.bound.statement.sql.get(self.planned.literals.get(index)?.clone())
    }

    /// `None` unless the node is certain of the value.
    pub fn datum(&self, value: &'a Value) -> Option<Datum<'a>> {
        match value {
            Value::Null => Some(Datum::Null),
            Value::Constant(text) => Some(Datum::Text(text.as_bytes().into(), 0)),
            Value::Literal { index, negated } => self.read(self.literal(*index)?, *negated),
            Value::Parameter(index) => self.parameter(*index),
        }
    }

    /// The same for all that a value stands for, which is more than itself in a long list.
    pub fn data(self, value: &'a Value) -> impl Iterator<Item = Option<Datum<'a>>> {
        let listed = match value {
            Value::Literal { index, negated } => self.planned.plan.lists.each(*index).zip(Some(*negated)),
            _ => None,
        };
        let alone = listed.is_none().then(|| self.datum(value));
        let read = move |(spans, negated): (_, bool)| {
            Iterator::map(spans, move |span: Range<usize>| self.read(self.bound.statement.sql.get(span)?, negated))
        };
        alone.into_iter().chain(listed.into_iter().flat_map(read))
    }

    /// In a long list a parameter counts as a literal.
    fn read(&self, source: &'a str, negated: bool) -> Option<Datum<'a>> {
        if let Some(index) = parameter_index(source) {
            return self.parameter(index).filter(|_| !negated);
        }
        let is_number = is_number(source);
        let text = match (literal_value(source, self.backslash_escapes)?, negated) {
            (Cow::Borrowed(text), false) => text.as_bytes().into(),
            (Cow::Owned(text), false) => text.into_bytes().into(),
            (text, true) if is_number => format!("-{text}").into_bytes().into(),
            (_, true) => return None,
        };
        Some(Datum::Text(text, if is_number { oid::NUMERIC } else { 0 }))
    }

    fn parameter(&self, index: usize) -> Option<Datum<'a>> {
        let Some(bytes) = self.bound.values.get(index)? else { return Some(Datum::Null) };
        let statement = &self.bound.statement;
        let type_oid = match statement.types.get(index).filter(|oid| **oid != 0) {
            Some(declared) => *declared,
            None => statement.description().and_then(|known| known.parameters.get(index).copied()).unwrap_or(0),
        };
        Some(match wire::format_of(&self.bound.formats, index) {
            wire::TEXT => Datum::Text(bytes[..].into(), type_oid),
            _ => Datum::Binary(bytes, type_oid),
        })
    }

    /// A LIMIT or OFFSET: `Some(None)` for NULL, and `None` unless it is certainly a whole number of 0 or more.
    pub fn count(&self, value: &'a Value) -> Option<Option<u64>> {
        let number: i64 = match self.datum(value)? {
            Datum::Null => return Some(None),
            Datum::Text(text, _) => std::str::from_utf8(text.trim_ascii()).ok()?.parse().ok()?,
            Datum::Binary(bytes, oid::INT2) => i16::from_be_bytes(bytes.try_into().ok()?).into(),
            Datum::Binary(bytes, oid::INT4) => i32::from_be_bytes(bytes.try_into().ok()?).into(),
            Datum::Binary(bytes, oid::INT8) => i64::from_be_bytes(bytes.try_into().ok()?),
            Datum::Binary(..) => return None,
        };
        u64::try_from(number).ok().map(Some)
    }
}
