//! Fills a template in for one shard, and binds it there.

use std::collections::HashMap;
use std::fmt::Write;

use bytes::{BufMut, Bytes};
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_planner::{Listing, Part, Step, Template};
use kintsugi_shards::{Backend, PartitionSet, ShardId, Topology, wire};

use super::spool::Spool;
use super::statement::{Bound, Description, Job, Statement};
use crate::lengthy::lengthy;
use crate::transaction::Transaction;
use crate::types::{self, Translation, oid};

/// The portable types that have a collation: name, text, char and varchar.
const STRINGS: [u32; 4] = [19, oid::TEXT, 1042, oid::VARCHAR];
/// Each type's name, and its collation if it has one.
const TYPE_NAMES: &str = "SELECT pg_catalog.format_type(o, -1), \
    (SELECT typcollation FROM pg_catalog.pg_type WHERE oid = o AND typcollation <> 0) \
    FROM pg_catalog.unnest($1::pg_catalog.oid[]) o";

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
        match self {
            Self::Binary(_) => String::new(),
            // Its own cast from text takes only names, and a table that is gone is printed as a number.
            Self::Text(name) if name == "regclass" => "::pg_catalog.bpchar::pg_catalog.regclass".to_owned(),
            Self::Text(name) => format!("::{name}"),
        }
    }
}

/// The columns of rows that travel.
pub struct Columns {
    pub carriers: Vec<Carrier>,
    /// What gives each its collation and its name again.
    labels: Vec<String>,
}

impl Columns {
    /// Those of `shape`, as the home shard describes them. No other shard needs the tables that it names.
    pub async fn of(tx: &mut Transaction, job: Job<'_>, shape: Sql<'_>) -> Result<Self> {
        let errand = tx.begin_errand().await?;
        let (home, map) = tx.errand_backend(&errand).await?;
        home.queue_parse(&shape.text, &shape.types(&map.from_home));
        let fields =
            Description::ask(home, b'S', "").await.map_err(|error| error.without(b'P'))?.fields.unwrap_or_default();
        let oids: Vec<u32> = fields.iter().map(|field| field.type_oid).collect();
        if oids.contains(&oid::RECORD) || oids.contains(&oid::RECORD_ARRAY) {
            let hint = "Cast the row to a composite type or to jsonb.";
            return Err(Error::unsupported("anonymous rows cannot travel between shards", hint));
        }
        let mut carriers: Vec<Carrier> = oids.iter().copied().map(Carrier::Binary).collect();
        let mut collatable: Vec<bool> = oids.iter().map(|oid| STRINGS.contains(oid)).collect();
        if oids.iter().any(|oid| types::portable_array_of(*oid).is_none()) {
            let rows = home.query(TYPE_NAMES, &[Some(&quote::array(oids.iter().map(u32::to_string)))]).await?.rows;
            for (at, row) in
                rows.into_iter().enumerate().filter(|(at, _)| types::portable_array_of(oids[*at]).is_none())
            {
                collatable[at] = row.get(1).is_some_and(Option::is_some);
                carriers[at] = Carrier::Text(row.into_iter().flatten().next().unwrap_or_default());
            }
        }
        let may_differ = job.planned.plan.effects.collations && collatable.contains(&true);
        let collations = if may_differ {
            collations(home, &map.from_home, shape, &collatable).await?
        } else {
            vec![None; oids.len()]
        };
        tx.end_errand(errand);
        let label = |(field, collation): (&wire::Field, Option<String>)| {
            let collate = collation.map_or(String::new(), |name| format!(" COLLATE {name}"));
            format!("{collate} AS {}", quote::identifier(&job.encoding.decode_lossy(&field.name)))
        };
        Ok(Self { carriers, labels: fields.iter().zip(collations).map(label).collect() })
    }
}

async fn collations(
    home: &mut Backend,
    types: &Translation,
    mut shape: Sql<'_>,
    collatable: &[bool],
) -> Result<Vec<Option<String>>> {
    let ask = |(at, collatable): (usize, &bool)| match collatable {
        true => format!("nullif(pg_catalog.pg_collation_for(c{at}), '\"default\"')"),
        false => "NULL".to_owned(),
    };
    let asked: Vec<String> = collatable.iter().enumerate().map(ask).collect();
    let names: Vec<String> = (0..collatable.len()).map(|at| format!("c{at}")).collect();
    let (asked, names) = (asked.join(", "), names.join(", "));
    shape.text = format!("SELECT {asked} FROM (SELECT) one LEFT JOIN ({}) shape ({names}) ON false", shape.text);
    shape.bind(home, types, "", &[]).await?;
    home.queue_execute("", 0);
    home.queue_sync();
    Ok(home.outcome().await.map_err(|error| error.without(b'P'))?.rows.concat())
}

/// The rows of an earlier step, as one shard gets them.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub columns: &'a Columns,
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
    pub now: Option<&'a str>,
    pub cursor: Option<&'a str>,
    /// By step.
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
        lengthy(filling.job.bound.statement.sql.len(), || self.push_parts(template, filling))
    }

    fn push_parts(&mut self, template: &[Part], filling: Filling<'a>) -> Result<()> {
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
                Part::Cursor => {
                    let name = filling.cursor.or(filling.job.planned.plan.effects.cursor.as_deref());
                    self.text.push_str(&quote::identifier(name.ok_or_else(|| missing("a cursor"))?));
                }
                Part::List(listing) => self.push_list(listing, filling)?,
                Part::Input(step) => self
                    .push_input(*step, filling.inputs.get(*step).copied().flatten().ok_or_else(|| missing("a step"))?),
            }
        }
        Ok(())
    }

    fn push_list(&mut self, listing: &Listing, filling: Filling<'a>) -> Result<()> {
        let (Job { bound, planned, .. }, mut text) = (filling.job, std::mem::take(&mut self.text));
        planned.plan.lists.expand(listing, &bound.statement.sql, &mut text, &mut |hole, out| {
            self.push_parts(std::slice::from_ref(hole), filling)?;
            out.push_str(&self.text);
            self.text.clear();
            Ok(())
        })?;
        self.text = text;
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

    pub fn push_input(&mut self, step: usize, Input { columns, rows }: Input<'a>) {
        let select = self.unnested.entry(step).or_insert_with(|| {
            let unnest = |(column, (carrier, label)): (usize, (&Carrier, &String))| {
                self.arguments.push(Argument::Column { rows, column, element: carrier.element() });
                format!("pg_catalog.unnest(${}){}{label}", self.arguments.len(), carrier.cast())
            };
            match columns.carriers.as_slice() {
                [] => format!("FROM pg_catalog.generate_series(1, {})", rows.rows()),
                carriers => carriers.iter().zip(&columns.labels).enumerate().map(unnest).collect::<Vec<_>>().join(", "),
            }
        });
        let _ = write!(self.text, "(SELECT {select})");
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
        let format = |argument: &Argument<'_>| match argument {
            Argument::Value { format, .. } => *format,
            Argument::Column { .. } => wire::BINARY,
        };
        let formats = Vec::from_iter(self.arguments.iter().map(format));
        let bind = wire::Bind { portal, statement: "", formats: &formats, result_formats: results };
        let (count, value_bytes) = (self.arguments.len(), self.arguments.iter().map(size).sum());
        if bind.length(count, value_bytes) > BIND_MAX_BYTES || count > usize::from(u16::MAX) {
            let message = "a step of the statement needs more than 1 GB or 65,535 parameters";
            return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
        }
        backend.queue_parse(&self.text, &self.types(from_home));
        bind.put_head(&mut backend.out, count, value_bytes);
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
        bind.put_tail(&mut backend.out);
        Ok(())
    }
}
