//! Fills a template in for one shard, and binds it there.

use std::collections::HashMap;
use std::fmt::Write;

use bytes::{BufMut, Bytes};
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_planner::{Part, Step, Template};
use kintsugi_shards::{Backend, PartitionSet, ShardId, Topology, wire};

use super::spool::Spool;
use super::statement::{Bound, Description, Job, Statement};
use super::types::{self, Translation, oid};
use crate::transaction::Transaction;

/// How one column's values travel between shards.
#[derive(Clone)]
pub enum Carrier {
    /// In the binary format of this type, which no setting affects.
    Binary(u32),
    /// As text, to be cast to the type of this name.
    Text(String),
}

impl Carrier {
    pub fn format(&self) -> u16 {
        if matches!(self, Self::Binary(_)) { wire::BINARY } else { wire::TEXT }
    }

    fn element(&self) -> u32 {
        if let Self::Binary(oid) = self { *oid } else { oid::TEXT }
    }

    fn cast(&self) -> String {
        if let Self::Text(name) = self { format!("::{name}") } else { String::new() }
    }

    /// For the columns of `shape`, as the home shard describes them.
    pub async fn of_columns(tx: &mut Transaction, shape: &Sql<'_>) -> Result<Vec<Self>> {
        let home = tx.home().await?;
        home.queue_parse(&shape.text, &shape.types(&Translation::default()));
        let fields = Description::ask(home, b'S', "").await.map_err(|error| error.without(b'P'))?.fields;
        let oids: Vec<u32> = fields.iter().flatten().map(|field| field.type_oid).collect();
        if oids.contains(&oid::RECORD) || oids.contains(&oid::RECORD_ARRAY) {
            let hint = "Cast the row to a composite type or to jsonb.";
            return Err(Error::unsupported("anonymous rows cannot travel between shards", hint));
        }
        let is_portable = |oid: &u32| types::portable_array_of(*oid).is_some();
        if oids.iter().all(is_portable) {
            return Ok(oids.into_iter().map(Self::Binary).collect());
        }
        let sql = "SELECT pg_catalog.format_type(o, -1) FROM pg_catalog.unnest($1::pg_catalog.oid[]) o";
        let names = home.query(sql, &[Some(&quote::array(oids.iter().map(u32::to_string)))]).await?.rows.concat();
        let carrier = |(oid, name): (u32, Option<String>)| {
            if is_portable(&oid) { Self::Binary(oid) } else { Self::Text(name.unwrap_or_default()) }
        };
        Ok(oids.into_iter().zip(names).map(carrier).collect())
    }
}

/// The rows of an earlier step, as one shard gets them.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub carriers: &'a [Carrier],
    pub rows: &'a Spool,
}

enum Argument<'a> {
    Value { type_oid: u32, format: u16, value: Option<Bytes> },
    Column { rows: &'a Spool, column: usize, element: u32 },
}

/// What templates are filled in from.
#[derive(Clone, Copy)]
pub struct Filling<'a> {
    pub job: Job<'a>,
    /// The types of the client's parameters on the home shard.
    pub types: &'a [u32],
    pub steps: &'a [Step],
    pub now: Option<&'a str>,
    /// By step. One that is missing is replaced by its shape.
    pub inputs: &'a [Option<Input<'a>>],
    /// The partitions to keep to, and how many there are in all; `None` if every row counts.
    pub only: Option<(&'a PartitionSet, u16)>,
}

/// The partitions that a statement must keep to on `shard`, if it has rows of others.
pub fn owned_if_strays(topology: &Topology, shard: ShardId) -> Option<PartitionSet> {
    topology.has_strays(shard).then(|| topology.owned_by(shard))
}

pub fn shape_of(step: &Step) -> &Template {
    step.shape.as_ref().unwrap_or(&step.sql)
}

/// SQL with its own numbering of parameters.
#[derive(Default)]
pub struct Sql<'a> {
    pub text: String,
    arguments: Vec<Argument<'a>>,
    /// Our numbers of the client's parameters, and the text of the inputs, that are in use already.
    parameters: HashMap<usize, usize>,
    unnested: HashMap<usize, String>,
}

impl<'a> Sql<'a> {
    pub fn of(template: &Template, filling: Filling<'a>) -> Result<Self> {
        let mut sql = Self::default();
        sql.push(template, filling)?;
        Ok(sql)
    }

    pub fn push(&mut self, template: &Template, filling: Filling<'a>) -> Result<()> {
        let missing = |what: &str| Error::internal(format!("the plan names {what} that it does not have"));
        for part in template {
            match part {
                Part::Text(text) => self.text.push_str(text),
                Part::Literal(index) => {
                    self.text.push_str(filling.job.literal(*index).ok_or_else(|| missing("a literal"))?)
                }
                Part::Parameter(index) => self.push_parameter(*index, filling)?,
                Part::Now => match filling.now {
                    Some(time) => drop(write!(self.text, "({}::pg_catalog.timestamptz)", quote::literal(time))),
                    None => self.text.push_str("pg_catalog.now()"),
                },
                Part::Owned(key) => match filling.only {
                    Some((set, partitions)) => self.text.push_str(&set.condition(key, partitions)),
                    None => self.text.push_str("true"),
                },
                Part::Input(step) => {
                    let shape = shape_of(filling.steps.get(*step).ok_or_else(|| missing("a step"))?);
                    self.push_input(*step, shape, filling)?;
                }
            }
        }
        Ok(())
    }

    fn push_parameter(&mut self, index: usize, filling: Filling<'a>) -> Result<()> {
        let bound = filling.job.bound;
        let (Some(value), Some(type_oid)) = (bound.values.get(index), filling.types.get(index)) else {
            return Err(Error::new("42P02", format!("there is no parameter ${}", index + 1)));
        };
        let number = *self.parameters.entry(index).or_insert_with(|| {
            let format = wire::format_of(&bound.formats, index);
            self.arguments.push(Argument::Value { type_oid: *type_oid, format, value: value.clone() });
            self.arguments.len()
        });
        let _ = write!(self.text, "${number}");
        Ok(())
    }

    /// The arm that gives no rows lends its column names and collations to the one that does.
    pub fn push_input(&mut self, step: usize, shape: &Template, filling: Filling<'a>) -> Result<()> {
        let input = filling.inputs.get(step).copied().flatten();
        self.text.push_str(if input.is_some() { "(SELECT * FROM (" } else { "(" });
        self.push(shape, Filling { inputs: &[], only: None, ..filling })?;
        let Some(input) = input else {
            self.text.push(')');
            return Ok(());
        };
        let rows = self.unnested.entry(step).or_insert_with(|| {
            let unnest = |(column, carrier): (usize, &Carrier)| {
                self.arguments.push(Argument::Column { rows: input.rows, column, element: carrier.element() });
                format!("pg_catalog.unnest(${}){}", self.arguments.len(), carrier.cast())
            };
            match input.carriers {
                [] => format!("FROM pg_catalog.generate_series(1, {})", input.rows.rows()),
                carriers => carriers.iter().enumerate().map(unnest).collect::<Vec<_>>().join(", "),
            }
        });
        let _ = write!(self.text, ") kintsugi_shape WHERE false UNION ALL SELECT {rows})");
        Ok(())
    }

    /// Adds a value of the node's own, and gives the expression that stands for it.
    pub fn argument(&mut self, carrier: &Carrier, value: Bytes) -> String {
        self.arguments.push(Argument::Value { type_oid: carrier.element(), format: wire::BINARY, value: Some(value) });
        format!("(${}{})", self.arguments.len(), carrier.cast())
    }

    /// The client's values that it uses, in order.
    pub fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.arguments.iter().filter_map(|argument| match argument {
            Argument::Value { value, .. } => Some(value.as_deref()),
            Argument::Column { .. } => None,
        })
    }

    /// As a statement of the client's own, if it has no inputs.
    pub fn into_bound(self, result_formats: &[u16]) -> Bound {
        let statement = Statement::new(&self.text, self.types(&Translation::default()), false);
        let value = |argument| match argument {
            Argument::Value { format, value, .. } => (format, value),
            Argument::Column { .. } => (wire::TEXT, None),
        };
        let (formats, values) = self.arguments.into_iter().map(value).unzip();
        Bound { statement, formats, values, result_formats: result_formats.to_vec() }
    }

    fn types(&self, from_home: &Translation) -> Vec<u32> {
        let type_of = |argument: &Argument<'_>| match argument {
            Argument::Value { type_oid, .. } => from_home.oid(*type_oid),
            Argument::Column { element, .. } => types::portable_array_of(*element).unwrap_or(0),
        };
        self.arguments.iter().map(type_of).collect()
    }

    /// Queues the Parse and the Bind. It may not be dropped, as half of the Bind may have been sent.
    pub async fn bind(
        &self,
        backend: &mut Backend,
        from_home: &Translation,
        portal: &str,
        results: &[u16],
    ) -> Result<()> {
        const BIND_MAX_BYTES: usize = (1 << 30) - 2;
        let size = |argument: &Argument<'_>| match argument {
            Argument::Value { value, .. } => value.as_ref().map_or(0, Bytes::len),
            Argument::Column { rows, column, .. } => rows.array_bytes(*column),
        };
        let values: usize = self.arguments.iter().map(|argument| 2 + 4 + size(argument)).sum();
        let length = 4 + portal.len() + 2 + 2 + 2 + values + 2 + 2 * results.len();
        if length > BIND_MAX_BYTES || self.arguments.len() > usize::from(u16::MAX) {
            let message = "a step of the statement needs more than 1 GB or 65,535 parameters";
            return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
        }
        let format = |argument: &Argument<'_>| match argument {
            Argument::Value { format, .. } => *format,
            Argument::Column { .. } => wire::BINARY,
        };
        backend.queue_parse(&self.text, &self.types(from_home));
        backend.out.put_u8(b'B');
        backend.out.put_u32(length as u32);
        wire::put_text(&mut backend.out, portal);
        wire::put_text(&mut backend.out, "");
        wire::put_u16s(&mut backend.out, &self.arguments.iter().map(format).collect::<Vec<_>>());
        backend.out.put_u16(self.arguments.len() as u16);
        for argument in &self.arguments {
            match argument {
                Argument::Value { type_oid, format, value } => {
                    let start = backend.out.len() + 4;
                    wire::put_value(&mut backend.out, value.as_deref());
                    if *format == wire::BINARY {
                        from_home.value(&mut backend.out[start..], *type_oid);
                    }
                }
                Argument::Column { rows, column, element } => {
                    backend.out.put_u32(size(argument) as u32);
                    rows.send_array(*column, *element, backend).await.inspect_err(|_| backend.discard())?;
                }
            }
        }
        wire::put_u16s(&mut backend.out, results);
        Ok(())
    }
}
