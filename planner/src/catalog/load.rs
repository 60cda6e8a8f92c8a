//! Builds a [`Catalog`] from the result of its query, and works out what each function and view may do.

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_conf::{Error, Result};
use serde::Deserialize;

use super::traits::{Flags, Names, Traits, builtin, judge, judge_tokens, routine};
use super::{Catalog, Column, LookupId, Placement, Referrer, Table, Trigger, View, types};
use crate::plan::KeyKind;
use crate::scan::{Token, scan};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Rows {
    has_collations: bool,
    #[serde(default)]
    has_deferrable: bool,
    has_deferred_code: bool,
    tables: Vec<TableRow>,
    constraints: Vec<ConstraintRow>,
    inheritance: Vec<(u32, u32)>,
    /// With the table and the number of the column.
    lookups: Vec<(LookupId, u32, i16)>,
    rules: Vec<u32>,
    triggers: Vec<TriggerRow>,
    uses: Vec<UseRow>,
    functions: Vec<FunctionRow>,
    operators: Vec<(String, u32)>,
    /// Name, whether it is an aggregate, whether it returns a set, whether a record, and volatility.
    builtins: Vec<(String, bool, bool, bool, char)>,
}

#[derive(Deserialize)]
struct TableRow {
    oid: u32,
    schema: String,
    name: String,
    kind: char,
    rows: f64,
    row_security: bool,
    placed: Option<char>,
    key_number: Option<i16>,
    columns: Vec<Column>,
    invoker: bool,
    checked: bool,
    definition: Option<String>,
}

#[derive(Deserialize)]
struct ConstraintRow {
    table: u32,
    kind: char,
    columns: Vec<i16>,
    parent: u32,
    parent_columns: Option<Vec<i16>>,
    on_delete: char,
    on_update: char,
}

#[derive(Deserialize)]
struct TriggerRow {
    table: u32,
    name: String,
    function: u32,
    bits: u16,
}

/// A function or relation that a policy or a check constraint depends on.
#[derive(Deserialize)]
struct UseRow {
    table: u32,
    is_policy: bool,
    object: u32,
    is_function: bool,
}

#[derive(Deserialize)]
struct FunctionRow {
    oid: u32,
    schema: String,
    name: String,
    kind: char,
    volatility: char,
    returns_set: bool,
    returns_record: bool,
    first_type: Option<u32>,
    settings: Vec<String>,
    language: String,
    body: String,
    /// An aggregate's functions.
    parts: Vec<u32>,
}

/// The catalog while its traits still grow.
struct Draft {
    tables: Vec<Table>,
    by_name: HashMap<String, Vec<usize>>,
    by_oid: HashMap<u32, usize>,
    routines: HashMap<String, Traits>,
    functions: HashMap<u32, Traits>,
}

impl Names for Draft {
    fn routine(&self, name: &str) -> Option<&Traits> {
        self.routines.get(name)
    }

    fn relations(&self, name: &str) -> Vec<&Table> {
        self.by_name.get(name).into_iter().flatten().map(|at| &self.tables[*at]).collect()
    }
}

impl Names for Catalog {
    fn routine(&self, name: &str) -> Option<&Traits> {
        self.routines.get(name)
    }

    fn relations(&self, name: &str) -> Vec<&Table> {
        self.by_name.get(name).into_iter().flatten().map(Arc::as_ref).collect()
    }
}

impl Catalog {
    pub fn from_json(json: &str) -> Result<Self> {
        let mut rows: Rows =
            serde_json::from_str(json).map_err(|error| Error::internal(format!("unreadable catalog: {error}")))?;
        let tables = std::mem::take(&mut rows.tables).into_iter().map(table).collect::<Result<_>>()?;
        let mut draft = Draft::new(tables, &rows);
        while draft.propagate(&rows) {}
        draft.attach(&rows);
        let mut catalog = Self {
            routines: draft.routines,
            has_collations: rows.has_collations,
            has_deferrable: rows.has_deferrable,
            has_deferred_code: rows.has_deferred_code,
            has_lookups: !rows.lookups.is_empty(),
            ..Self::default()
        };
        for table in draft.tables.into_iter().map(Arc::new) {
            let draws = |trigger: &Trigger| trigger.traits.has(Flags::SEQUENCE);
            catalog.has_drawing_triggers |= table.triggers.iter().any(draws);
            catalog.by_name.entry(table.name.clone()).or_default().push(table.clone());
            catalog.by_oid.insert(table.oid, table);
        }
        Ok(catalog)
    }

    /// What the function or operator of that name may do.
    pub(crate) fn call(&self, name: &str) -> Traits {
        routine(&self.routines, name)
    }

    /// What a piece of SQL or PL/pgSQL may do.
    pub(crate) fn judge(&self, code: &[Token]) -> Traits {
        judge_tokens(code, self)
    }
}

fn table(row: TableRow) -> Result<Table> {
    let placement = match row.placed {
        None => Placement::Plain,
        Some('r') => Placement::Reference,
        Some(_) => {
            let column = row.columns.iter().position(|column| Some(column.number) == row.key_number);
            let key = column.and_then(|column| Some((column, types::key_kind(row.columns[column].base_type_oid)?)));
            let (column, kind) = key.ok_or_else(|| Error::internal(format!("{} has no usable shard key", row.name)))?;
            Placement::Sharded { column, kind }
        }
    };
    let view = row.definition.map(|definition| View {
        definition,
        materialized: row.kind == 'm',
        invoker: row.invoker,
        checked: row.checked,
        traits: Traits::default(),
    });
    Ok(Table {
        oid: row.oid,
        schema: row.schema,
        name: row.name,
        placement,
        columns: row.columns,
        primary_key: Vec::new(),
        rows: row.rows,
        view,
        row_security: row.row_security,
        children: Vec::new(),
        is_partitioned: row.kind == 'p',
        has_rules: false,
        triggers: Vec::new(),
        referrers: Vec::new(),
        lookups: Vec::new(),
        policies: Traits::default(),
        checks: Traits::default(),
    })
}

fn flag(condition: bool, flags: Flags) -> Flags {
    if condition { flags } else { Flags::NONE }
}

fn positions(table: &Table, numbers: &[i16]) -> Vec<usize> {
    numbers.iter().filter_map(|number| table.columns.iter().position(|column| column.number == *number)).collect()
}

fn names(table: &Table, numbers: &[i16]) -> Vec<String> {
    positions(table, numbers).into_iter().map(|at| table.columns[at].name.clone()).collect()
}

impl Draft {
    fn new(tables: Vec<Table>, rows: &Rows) -> Self {
        let mut by_name: HashMap<String, Vec<usize>> = HashMap::new();
        for (at, table) in tables.iter().enumerate() {
            by_name.entry(table.name.clone()).or_default().push(at);
        }
        let routines = rows.builtins.iter().map(|(name, aggregate, set, record, volatility)| {
            let kind = flag(*aggregate, Flags::AGGREGATE)
                | flag(*set, Flags::RETURNS_SET)
                | flag(*record, Flags::RETURNS_RECORD);
            (name.clone(), Traits::of(builtin(name) | kind | flag(*volatility == 'v', Flags::VOLATILE)))
        });
        let by_oid = tables.iter().enumerate().map(|(at, table)| (table.oid, at)).collect();
        Self { tables, by_name, by_oid, routines: routines.collect(), functions: HashMap::new() }
    }

    fn function(&self, row: &FunctionRow) -> Traits {
        if row.schema == "kintsugi" {
            return Traits::of(builtin(&row.name));
        }
        let mut traits = judge(&row.body, self);
        row.parts.iter().filter_map(|part| self.functions.get(part)).for_each(|part| traits.call(part));
        let compiled = ["c", "internal"].contains(&row.language.as_str());
        let readable = ["sql", "plpgsql"].contains(&row.language.as_str());
        traits.set(flag(!compiled && !readable, Flags::DYNAMIC | Flags::WRITES | Flags::VOLATILE));
        // Few authors declare volatility, so where the body can be read, it decides.
        traits.set(flag(compiled && row.volatility == 'v', Flags::VOLATILE));
        traits.set(flag(traits.has(Flags::WRITES), Flags::VOLATILE) | flag(row.volatility != 'i', Flags::STABLE));
        traits.set(flag(row.kind == 'a', Flags::AGGREGATE) | flag(row.returns_set, Flags::RETURNS_SET) | Flags::USER);
        traits.set(flag(compiled, builtin(&row.name)));
        traits.set(flag(row.returns_record, Flags::RETURNS_RECORD));
        let mut promises = row.settings.iter().filter_map(|setting| setting.strip_prefix("kintsugi.local="));
        if promises.any(|value| ["on", "true", "yes", "1"].contains(&value.to_lowercase().as_str()))
            && let Some(kind) = row.first_type.and_then(types::key_kind)
        {
            traits.flags = traits.flags.without(Flags::SHARDED | Flags::INSERTS_SHARDED | Flags::DYNAMIC);
            traits.set(match kind {
                KeyKind::Integer => Flags::LOCAL_INTEGER,
                KeyKind::Text => Flags::LOCAL_TEXT,
                KeyKind::Uuid => Flags::LOCAL_UUID,
            });
        }
        traits
    }

    /// One round of passing traits from callees to callers. Traits only grow, so the rounds end.
    fn propagate(&mut self, rows: &Rows) -> bool {
        let mut changed = false;
        let mut grow = |known: &mut Traits, found: &Traits| {
            let before = known.clone();
            known.merge(found);
            changed |= *known != before;
        };
        for row in &rows.functions {
            let found = self.function(row);
            grow(self.functions.entry(row.oid).or_default(), &found);
            grow(self.routines.entry(row.name.clone()).or_default(), &found);
        }
        for (operator, function) in &rows.operators {
            let found = self.functions.get(function).cloned().unwrap_or_default();
            grow(self.routines.entry(operator.clone()).or_default(), &found);
        }
        for row in &rows.triggers {
            let found = self.functions.get(&row.function).cloned().unwrap_or_default();
            let Some(table) = self.by_oid.get(&row.table).map(|at| &mut self.tables[*at]) else { continue };
            match table.triggers.iter_mut().find(|trigger| trigger.name == row.name) {
                Some(trigger) => grow(&mut trigger.traits, &found),
                None => {
                    grow(&mut Traits::default(), &found);
                    table.triggers.push(Trigger { name: row.name.clone(), bits: row.bits, traits: found });
                }
            }
        }
        for at in 0..self.tables.len() {
            let found = self.tables[at].view.as_ref().map(|view| judge(&view.definition, self));
            if let (Some(view), Some(found)) = (&mut self.tables[at].view, found) {
                grow(&mut view.traits, &found);
            }
        }
        for row in &rows.uses {
            let found = match self.by_oid.get(&row.object).filter(|_| !row.is_function) {
                Some(at) => judge(&self.tables[*at].qualified_name(), self),
                None => self.functions.get(&row.object).cloned().unwrap_or_default(),
            };
            if let Some(table) = self.by_oid.get(&row.table).map(|at| &mut self.tables[*at]) {
                match row.is_policy {
                    true if table.row_security => grow(&mut table.policies, &found),
                    true => {}
                    false => grow(&mut table.checks, &found),
                }
            }
        }
        changed
    }

    fn table(&mut self, oid: u32) -> Option<&mut Table> {
        self.by_oid.get(&oid).map(|at| &mut self.tables[*at])
    }

    fn attach(&mut self, rows: &Rows) {
        for row in &rows.constraints {
            let Some(table) = self.table(row.table) else { continue };
            if row.kind == 'p' {
                table.primary_key = positions(table, &row.columns);
                continue;
            }
            let own = names(table, &row.columns);
            let Some(parent) = self.table(row.parent) else { continue };
            let columns =
                own.into_iter().zip(names(parent, row.parent_columns.as_deref().unwrap_or_default())).collect();
            parent.referrers.push(Referrer {
                table: row.table,
                columns,
                on_delete: row.on_delete,
                on_update: row.on_update,
            });
        }
        for (parent, child) in &rows.inheritance {
            self.table(*parent).into_iter().for_each(|parent| parent.children.push(*child));
        }
        for (id, oid, number) in &rows.lookups {
            let Some(table) = self.table(*oid) else { continue };
            let column = names(table, &[*number]);
            table.lookups.extend(column.into_iter().map(|name| (*id, name)));
        }
        for oid in &rows.rules {
            self.table(*oid).into_iter().for_each(|table| table.has_rules = true);
        }
        for at in 0..self.tables.len() {
            if let Some(view) = self.tables[at].view.as_ref().filter(|view| !view.materialized) {
                let named = scan(&view.definition, false).filter_map(|token| token.name());
                let rows = named.flat_map(|name| self.relations(&name)).map(|table| table.rows).fold(-1.0, f64::max);
                self.tables[at].rows = rows;
            }
            for column in 0..self.tables[at].columns.len() {
                let varies = self.tables[at].columns[column].default.as_deref().is_some_and(|sql| self.varies(sql));
                self.tables[at].columns[column].default_varies = varies;
            }
        }
    }

    fn varies(&self, default: &str) -> bool {
        let varying = Flags::VOLATILE | Flags::CLOCK | Flags::HOME | Flags::STABLE | Flags::UNSAFE;
        judge(default, self).has(varying) || scan(default, false).any(|token| token.is("'now'"))
    }
}
