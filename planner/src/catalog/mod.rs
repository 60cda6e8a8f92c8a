//! What the planner knows about the schema: an immutable picture of the home shard's catalog.
//!
//! It holds the users' permanent relations and functions. A name that is not here belongs to PostgreSQL, is
//! temporary or does not exist, and in each case the home shard deals with it.
//!
//! A catalog shares all that a schema change has left alone with the one before it, so an [`Update`] costs what it touches.

mod code;
mod judging;
mod rows;
mod settings;
mod touched;
mod traits;
pub(crate) mod types;
mod update;

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::sync::Arc;

use kintsugi_conf::quote;
use rpds::HashTrieMapSync;
use serde::Deserialize;

use self::judging::Dependencies;
use self::rows::{FunctionRow, Others};
pub use self::touched::Touched;
pub(crate) use self::traits::{ANY_SETTING, CLOCK_KEYWORDS, COMPUTED_SETTING, Flags, Traits};
use self::traits::{Names, builtin, judge_tokens};
pub use self::update::Update;
use crate::plan::{KeyKind, Scope};
use crate::scan::Token;

/// Gives the one text value that [`Catalog::from_json`] reads. Any role may run it, under any settings.
pub const QUERY: &str = "SELECT kintsugi.read_catalog()";

/// Cheap to clone.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    by_oid: HashTrieMapSync<u32, Arc<Table>>,
    by_name: HashTrieMapSync<String, BTreeSet<u32>>,
    functions: HashTrieMapSync<u32, Function>,
    overloads: HashTrieMapSync<String, BTreeSet<u32>>,
    /// What a call may do, by the name of a user's function or operator. Overloads and schemas are merged, to err on the
    /// safe side.
    routines: HashTrieMapSync<String, Traits>,
    builtins: Arc<HashMap<String, Traits>>,
    others: Arc<Others>,
    counts: Counts,
    dependencies: Dependencies,
}

#[derive(Clone, Debug)]
struct Function {
    row: Arc<FunctionRow>,
    traits: Traits,
}

/// How many tables have each thing.
#[derive(Clone, Debug, Default, PartialEq)]
struct Counts {
    collations: i64,
    deferrable: i64,
    deferred_code: i64,
    drawing_triggers: i64,
    lookups: i64,
}

impl Counts {
    fn add(&mut self, table: &Table, times: i64) {
        let count = |has: bool| times * i64::from(has);
        self.collations += count(table.columns.iter().any(|column| column.own_collation));
        self.deferrable += count(table.has_deferrable);
        self.deferred_code += count(table.has_deferred_code);
        self.drawing_triggers += count(table.triggers.iter().any(|trigger| trigger.traits.has(Flags::SEQUENCE)));
        self.lookups += count(!table.lookups.is_empty());
    }
}

/// The same on every shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct LookupId(pub u64);

/// A table, view or sequence.
#[derive(Clone, Debug, PartialEq)]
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
    /// What its defaults and checks write that the log does not carry: large objects and system catalogs.
    unlogged_work: Flags,
    is_foreign: bool,
    has_deferrable: bool,
    has_deferred_code: bool,
    /// Its parents and children, each with 0, and each foreign key from or to it with the table at the other end.
    links: BTreeSet<(u32, u32)>,
    uses: Vec<Use>,
    /// The built-in functions that its policies call.
    policy_builtins: BTreeSet<String>,
    /// The settings that they read.
    policy_settings: BTreeSet<String>,
}

/// An object of a user's that a part of a relation depends on.
#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Use {
    part: Part,
    class: Class,
    object: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Part {
    Policy,
    Check,
    /// Any other that PostgreSQL may evaluate for a read: a column, a view's query, an index, a partition key.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
enum Class {
    #[serde(rename = "pg_proc")]
    Function,
    #[serde(rename = "pg_class")]
    Relation,
    #[serde(rename = "pg_type")]
    Type,
}

/// The shard key is an index into [`Table::columns`].
pub type Placement = kintsugi_conf::Placement<usize>;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
    /// Qualified, with its modifier.
    pub type_name: String,
    pub not_null: bool,
    pub generated: bool,
    pub identity: bool,
    /// It is GENERATED ALWAYS AS IDENTITY.
    pub(crate) always_identity: bool,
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
    pub(crate) own_collation: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct View {
    pub definition: String,
    pub materialized: bool,
    pub invoker: bool,
    pub checked: bool,
    /// What reading it does.
    pub traits: Traits,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub(crate) struct Trigger {
    pub name: String,
    /// `pg_trigger.tgtype`.
    pub bits: u16,
    function: u32,
    #[serde(skip)]
    pub traits: Traits,
}

/// A foreign key that points at a table.
#[derive(Clone, Debug, PartialEq)]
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

    /// Whether PostgreSQL may have made triggers of its own for it, as for a foreign key.
    pub(crate) fn may_have_system_triggers(&self) -> bool {
        self.has_deferrable || self.is_partitioned || self.links.iter().any(|(constraint, _)| *constraint != 0)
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

    /// Some constraint or trigger can wait until the commit.
    pub fn has_deferrable(&self) -> bool {
        self.counts.deferrable > 0
    }

    /// Some of those are a user's triggers.
    pub fn has_deferred_code(&self) -> bool {
        self.counts.deferred_code > 0
    }

    /// Some column or domain has a collation of its own.
    pub(crate) fn has_collations(&self) -> bool {
        self.counts.collations > 0 || self.others.has_collations
    }

    /// Some trigger may draw from a sequence.
    pub(crate) fn has_drawing_triggers(&self) -> bool {
        self.counts.drawing_triggers > 0
    }

    pub(crate) fn has_lookups(&self) -> bool {
        self.counts.lookups > 0
    }

    /// Those of the touched relations whose names lead to other shards in `later`, as after a swap of two tables.
    pub fn rerouted_in(&self, later: &Self, touched: &Touched) -> Vec<u32> {
        let route = |table: &Table| {
            let key = table.key().map(|(column, _)| column.name.clone());
            (table.oid, key, table.view.as_ref().map(|view| view.definition.clone()))
        };
        let is_rerouted = |old: &&Arc<Table>| {
            let new = later.resolve(Some(&old.schema), &old.name, &Scope::default());
            new.is_some_and(|new| (old.is_distributed() || new.is_distributed()) && route(old) != route(new))
        };
        let oids = match touched {
            Touched::Everything => BTreeSet::from_iter(self.by_oid.keys()),
            Touched::Objects { relations, .. } => BTreeSet::from_iter(relations),
        };
        oids.into_iter().filter_map(|oid| self.table(*oid)).filter(is_rerouted).map(|table| table.oid).collect()
    }

    /// Whether `later` has one of these relations on several shards, under a name that this catalog does not know.
    pub fn lacks_routes_of(&self, later: &Self, relations: &[u32]) -> bool {
        let is_new = |table: &Table| self.resolve(Some(&table.schema), &table.name, &Scope::default()).is_none();
        relations.iter().filter_map(|oid| later.table(*oid)).any(|table| table.is_distributed() && is_new(table))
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
        let within =
            |schema: &str| candidates.iter().filter_map(|oid| self.table(*oid)).find(|table| table.schema == schema);
        match schema {
            Some(schema) => within(schema),
            None if scope.temporary.iter().any(|hiding| hiding == name) => None,
            None => scope.search_path.iter().find_map(|schema| within(schema)),
        }
    }

    /// What the function or operator of that name may do.
    pub(crate) fn call(&self, name: &str) -> Traits {
        self.routine(name).cloned().unwrap_or_else(|| Traits::of(builtin(name)))
    }

    /// What a piece of SQL or PL/pgSQL may do.
    pub(crate) fn judge(&self, code: &[Token]) -> Traits {
        judge_tokens(code, self)
    }

    /// `None` removes it.
    fn put_table(&mut self, oid: u32, table: Option<Table>) {
        self.by_oid.get(&oid).into_iter().for_each(|old| self.counts.add(old, -1));
        table.iter().for_each(|new| self.counts.add(new, 1));
        put(&mut self.by_oid, oid, table.map(Arc::new));
    }
}

impl Names for Catalog {
    fn routine(&self, name: &str) -> Option<&Traits> {
        self.routines.get(name).or_else(|| self.builtins.get(name))
    }

    fn relations(&self, name: &str) -> Vec<&Table> {
        self.by_name.get(name).into_iter().flatten().filter_map(|oid| self.table(*oid)).map(Arc::as_ref).collect()
    }
}

fn put<K: Eq + Hash, V>(map: &mut HashTrieMapSync<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert_mut(key, value),
        None => _ = map.remove_mut(&key),
    }
}

/// Adds an object to those of its name, or takes it out.
fn list(names: &mut HashTrieMapSync<String, BTreeSet<u32>>, name: &str, oid: u32, is_added: bool) {
    let mut oids = names.get(name).cloned().unwrap_or_default();
    _ = if is_added { oids.insert(oid) } else { oids.remove(&oid) };
    put(names, name.to_owned(), Some(oids).filter(|oids| !oids.is_empty()));
}
