//! The JSON of `shards/sql/catalog.sql`.

use std::collections::BTreeSet;

use kintsugi_conf::{Error, Result};
use serde::{Deserialize, Deserializer};

use super::{Column, LookupId, Placement, Referrer, Table, Traits, Trigger, Use, View, types};

#[derive(Deserialize)]
pub(super) struct Rows {
    #[serde(deserialize_with = "or_default")]
    pub tables: Vec<TableRow>,
    #[serde(deserialize_with = "or_default")]
    pub functions: Vec<FunctionRow>,
    pub others: Option<Others>,
    pub builtins: Option<Vec<BuiltinRow>>,
}

/// Name, whether it is an aggregate, whether it returns a set, whether a record, and volatility.
pub(super) type BuiltinRow = (String, bool, bool, bool, char);

#[derive(Deserialize)]
pub(super) struct TableRow {
    oid: u32,
    schema: String,
    name: String,
    kind: char,
    rows: f64,
    row_security: bool,
    placed: Option<char>,
    key_number: Option<i16>,
    #[serde(deserialize_with = "or_default")]
    columns: Vec<Column>,
    #[serde(deserialize_with = "or_default")]
    invoker: bool,
    #[serde(deserialize_with = "or_default")]
    checked: bool,
    definition: Option<String>,
    #[serde(deserialize_with = "or_default")]
    primary_key: Vec<i16>,
    foreign_keys: Vec<(u32, u32)>,
    referrers: Vec<ReferrerRow>,
    parents: Vec<u32>,
    children: Vec<u32>,
    /// With the number of the column.
    lookups: Vec<(LookupId, i16)>,
    has_rules: bool,
    triggers: Vec<Trigger>,
    defers_code: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    uses: Vec<Use>,
    policy_builtins: BTreeSet<String>,
    policy_settings: BTreeSet<String>,
}

#[derive(Deserialize)]
struct ReferrerRow {
    constraint: u32,
    table: u32,
    columns: Vec<String>,
    targets: Vec<String>,
    on_delete: char,
    on_update: char,
}

#[derive(Debug, PartialEq, Deserialize)]
pub(super) struct FunctionRow {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub kind: char,
    pub volatility: char,
    pub returns_set: bool,
    pub returns_record: bool,
    pub first_type: Option<u32>,
    pub settings: Vec<String>,
    pub language: String,
    pub body: String,
    /// The functions that it depends on: those of an aggregate, or of a default argument.
    pub parts: Vec<u32>,
}

/// All that belongs to no one relation or function. It is small, and is read as a whole.
#[derive(Debug, Default, PartialEq, Deserialize)]
pub(super) struct Others {
    pub extensions: Vec<u32>,
    /// Some type has a collation of its own.
    pub has_collations: bool,
    /// Each name with its function.
    pub operators: Vec<(String, u32)>,
    /// Those that a value of a user's type may bring in, as by a domain's check.
    pub routines_of_types: Vec<u32>,
    /// Those of casts, operators and operator classes.
    pub routines_of_operators: Vec<u32>,
    /// The built-in functions that are used in any of those ways.
    pub implicit_builtins: Vec<String>,
    /// The users' types, but for arrays and the row types of relations.
    pub types: BTreeSet<String>,
}

fn or_default<'de, D: Deserializer<'de>, T: Default + Deserialize<'de>>(json: D) -> Result<T, D::Error> {
    Option::deserialize(json).map(Option::unwrap_or_default)
}

impl Rows {
    pub fn parse(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(|error| Error::internal(format!("unreadable catalog: {error}")))
    }
}

impl TableRow {
    /// With nothing judged yet.
    pub fn into_table(self) -> Result<Table> {
        let position = |number: i16| self.columns.iter().position(|column| column.number == number);
        let placement = match self.placed {
            None => Placement::Plain,
            Some('r') => Placement::Reference,
            Some(_) => {
                let column = self.key_number.and_then(position);
                let key = column.and_then(|at| Some((at, types::key_kind(self.columns[at].base_type_oid)?)));
                let (column, kind) =
                    key.ok_or_else(|| Error::internal(format!("{} has no usable shard key", self.name)))?;
                Placement::Sharded { column, kind }
            }
        };
        let view = self.definition.map(|definition| View {
            definition,
            materialized: self.kind == 'm',
            invoker: self.invoker,
            checked: self.checked,
            traits: Traits::default(),
        });
        let lookup = |(id, number): (LookupId, i16)| Some((id, self.columns[position(number)?].name.clone()));
        let family = self.parents.iter().chain(&self.children).map(|table| (0, *table));
        let referring = self.referrers.iter().map(|row| (row.constraint, row.table));
        let links = family.chain(referring).chain(self.foreign_keys).collect();
        let referrer = |row: ReferrerRow| Referrer {
            table: row.table,
            columns: row.columns.into_iter().zip(row.targets).collect(),
            on_delete: row.on_delete,
            on_update: row.on_update,
        };
        Ok(Table {
            oid: self.oid,
            schema: self.schema,
            name: self.name,
            placement,
            primary_key: self.primary_key.into_iter().filter_map(position).collect(),
            lookups: self.lookups.into_iter().filter_map(lookup).collect(),
            columns: self.columns,
            rows: self.rows,
            view,
            row_security: self.row_security,
            children: self.children,
            is_partitioned: self.kind == 'p',
            is_foreign: self.kind == 'f',
            has_rules: self.has_rules,
            has_deferrable: self.defers_code.is_some(),
            has_deferred_code: self.defers_code == Some(true),
            triggers: self.triggers,
            referrers: self.referrers.into_iter().map(referrer).collect(),
            links,
            uses: self.uses,
            policy_builtins: self.policy_builtins,
            policy_settings: self.policy_settings,
            policies: Traits::default(),
            checks: Traits::default(),
            unlogged_work: super::Flags::NONE,
        })
    }
}
