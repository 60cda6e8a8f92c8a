//! What the planner knows about the schema: an immutable picture of the home shard's catalog.
//!
//! It holds the users' permanent relations and functions. A name that is not here belongs to PostgreSQL, is
//! temporary or does not exist, and in each case the home shard deals with it.

mod load;
mod touched;
mod traits;
pub(crate) mod types;

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_conf::quote;
use serde::Deserialize;

use crate::plan::{KeyKind, Scope};
pub use touched::Touched;
pub(crate) use traits::{ANY_SETTING, CLOCK_KEYWORDS, COMPUTED_SETTING, Flags, Traits};

/// Gives the one text value that [`Catalog::from_json`] reads. Any role may run it, under any settings.
pub const QUERY: &str = include_str!("query.sql");

#[derive(Debug, Default)]
pub struct Catalog {
    by_name: HashMap<String, Vec<Arc<Table>>>,
    by_oid: HashMap<u32, Arc<Table>>,
    /// What a call may do, by function or operator name. Overloads and schemas are merged, to err on the safe side.
    routines: HashMap<String, Traits>,
    /// Whether any column or domain has a collation of its own.
    pub(crate) has_collations: bool,
    /// Some constraint or trigger can wait until the commit.
    pub has_deferrable: bool,
    /// Some of those are a user's triggers.
    pub has_deferred_code: bool,
    /// Whether any trigger may draw from a sequence.
    pub(crate) has_drawing_triggers: bool,
    pub(crate) has_lookups: bool,
}

/// The same on every shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct LookupId(pub u64);

/// A table, view or sequence.
#[derive(Debug)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub placement: Placement,
    pub columns: Vec<Column>,
    /// Indexes into `columns`; empty if there is none.
    pub primary_key: Vec<usize>,
    /// PostgreSQL's estimate of the rows on the home shard, negative if it has none. A view has that of its largest table.
    pub(crate) rows: f64,
    pub(crate) view: Option<View>,
    pub(crate) row_security: bool,
    /// Native partitions and children.
    pub(crate) children: Vec<u32>,
    pub(crate) is_partitioned: bool,
    pub(crate) has_rules: bool,
    pub(crate) triggers: Vec<Trigger>,
    pub(crate) referrers: Vec<Referrer>,
    /// Each with the name of its column.
    pub(crate) lookups: Vec<(LookupId, String)>,
    /// What its row security policies do.
    pub(crate) policies: Traits,
    /// What its check constraints do.
    pub(crate) checks: Traits,
}

/// The shard key is an index into [`Table::columns`].
pub type Placement = kintsugi_conf::Placement<usize>;

#[derive(Debug, Deserialize)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
    /// Qualified, with its modifier.
    pub type_name: String,
    pub not_null: bool,
    pub generated: bool,
    pub identity: bool,
    pub max_chars: Option<usize>,
    /// As SQL. An identity column's is a call of `nextval`.
    pub default: Option<String>,
    /// The default may differ between shards or between rows.
    #[serde(default)]
    pub default_varies: bool,
    /// Those that the default draws from, quoted and qualified.
    pub sequences: Vec<String>,
    pub(crate) number: i16,
    /// The type under any domains, and its name without a modifier.
    pub(crate) base_type_oid: u32,
    pub(crate) bare_type_name: String,
    pub(crate) is_enum: bool,
    /// It has no collation, or one that sorts by code point.
    pub(crate) bytewise: bool,
    pub(crate) deterministic: bool,
}

#[derive(Debug)]
pub(crate) struct View {
    pub definition: String,
    pub materialized: bool,
    pub invoker: bool,
    pub checked: bool,
    /// What reading it does.
    pub traits: Traits,
}

#[derive(Debug)]
pub(crate) struct Trigger {
    pub name: String,
    /// `pg_trigger.tgtype`.
    pub bits: u16,
    pub traits: Traits,
}

/// A foreign key that points at a table.
#[derive(Debug)]
pub(crate) struct Referrer {
    pub table: u32,
    /// Each referring column's name, and the name of the column that it points at.
    pub columns: Vec<(String, String)>,
    /// As in `pg_constraint`: `c` cascades, `n` and `d` update, `a` and `r` only check.
    pub on_delete: char,
    pub on_update: char,
}

impl Column {
    /// Whether its default is the transaction's time, and nothing more.
    pub fn defaults_to_now(&self) -> bool {
        matches!(self.default.as_deref(), Some("now()" | "CURRENT_TIMESTAMP" | "transaction_timestamp()"))
    }

    /// How equal values hash, if they do so as a shard key would.
    pub(crate) fn key_kind(&self) -> Option<KeyKind> {
        types::key_kind(self.base_type_oid).filter(|_| self.deterministic)
    }
}

impl Table {
    /// Whether it is sharded, is a reference table, or is a view that may read one.
    pub(crate) fn is_distributed(&self) -> bool {
        let reaches = |view: &View| !view.materialized && view.traits.has(Flags::UNSAFE | Flags::READS_REFERENCE);
        self.placement != Placement::Plain || self.view.as_ref().is_some_and(reaches)
    }

    pub fn qualified_name(&self) -> String {
        quote::qualified(&self.schema, &self.name)
    }

    pub fn key(&self) -> Option<(&Column, KeyKind)> {
        match self.placement {
            Placement::Sharded { column, kind } => Some((&self.columns[column], kind)),
            _ => None,
        }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }
}

impl Catalog {
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.by_oid.values()
    }

    /// The relations whose names lead to other shards in `later`, as after a swap of two tables.
    pub fn rerouted_in(&self, later: &Self) -> Vec<u32> {
        let route = |table: &Table| {
            let key = table.key().map(|(column, _)| column.name.clone());
            (table.oid, key, table.view.as_ref().map(|view| view.definition.clone()))
        };
        let is_rerouted = |old: &&Arc<Table>| {
            let new = later.resolve(Some(&old.schema), &old.name, &Scope::default());
            new.is_some_and(|new| (old.is_distributed() || new.is_distributed()) && route(old) != route(new))
        };
        self.tables().filter(is_rerouted).map(|table| table.oid).collect()
    }

    pub fn table(&self, oid: u32) -> Option<&Arc<Table>> {
        self.by_oid.get(&oid)
    }

    /// [`Catalog::resolve`] for the parts of a name with dots.
    pub(crate) fn resolve_dotted(&self, name: &[String], scope: &Scope) -> Option<&Arc<Table>> {
        let (relation, qualifiers) = name.split_last()?;
        self.resolve(qualifiers.last().map(String::as_str), relation, scope)
    }

    /// The relation that a name means in a session, if it is one of ours.
    pub fn resolve(&self, schema: Option<&str>, name: &str, scope: &Scope) -> Option<&Arc<Table>> {
        let candidates = self.by_name.get(name)?;
        let within = |schema: &str| candidates.iter().find(|table| table.schema == schema);
        match schema {
            Some(schema) => within(schema),
            None if scope.temporary.iter().any(|hiding| hiding == name) => None,
            None => scope.search_path.iter().find_map(|schema| within(schema)),
        }
    }
}
