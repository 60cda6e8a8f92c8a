//! Makes the catalog after a schema change from the one before it, by reading what the change touched.
//!
//! What is read may show that more has changed: the other end of a foreign key or of an inheritance, the children of a
//! table with a new placement or trigger, or the text of the views over one whose columns are new. Those are read in a further round.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kintsugi_conf::{Result, quote};

use super::judging::Subject;
use super::rows::{BuiltinRow, FunctionRow, Others, Rows};
use super::traits::{Flags, Traits, builtin, flag};
use super::{Catalog, Function, QUERY, Table, Touched};

/// The caller runs each [`Update::query`] on the home shard, and gives its one value to [`Update::take`].
pub struct Update {
    catalog: Catalog,
    wanted: Touched,
    /// The relations whose views are wanted too.
    reshaped: Vec<u32>,
    read: Touched,
    changed: BTreeSet<Subject>,
}

impl Update {
    pub fn new(before: &Catalog, touched: Touched) -> Self {
        let (reshaped, read, changed) = Default::default();
        Self { catalog: before.clone(), wanted: touched, reshaped, read, changed }
    }

    /// `None` once all has been read. Any role may run it, under any settings.
    pub fn query(&self) -> Option<String> {
        let Touched::Objects { relations, functions, others } = &self.wanted else { return Some(QUERY.to_owned()) };
        let is_done = self.wanted == Touched::default() && self.reshaped.is_empty();
        let [relations, functions, reshaped] =
            [relations, functions, &self.reshaped].map(|oids| quote::array(oids.iter().map(u32::to_string)));
        (!is_done)
            .then(|| format!("SELECT kintsugi.read_catalog('{relations}', '{functions}', {others}, '{reshaped}')"))
    }

    pub fn take(&mut self, json: &str) -> Result<()> {
        let (rows, asked) = (Rows::parse(json)?, std::mem::take(&mut self.wanted));
        self.reshaped.clear();
        self.read.add(&asked);
        let (mut tables, mut functions) = (BTreeMap::new(), BTreeMap::new());
        match asked {
            Touched::Everything => self.catalog = Catalog::default(),
            // Its objects are not listed.
            _ if rows.others.as_ref().is_some_and(|others| others.extensions != self.catalog.others.extensions) => {
                self.wanted = Touched::Everything;
                return Ok(());
            }
            Touched::Objects { relations, functions: routines, .. } => {
                // What was asked for and is not in the answer has been dropped.
                tables.extend(relations.into_iter().map(|oid| (oid, None)));
                functions.extend(routines.into_iter().map(|oid| (oid, None)));
            }
        }
        for row in rows.tables {
            let table = row.into_table()?;
            tables.insert(table.oid, Some(table));
        }
        functions.extend(rows.functions.into_iter().map(|row| (row.oid, Some(row))));
        if let Some(builtins) = rows.builtins {
            self.catalog.builtins = Arc::new(builtins.into_iter().map(builtin_traits).collect());
        }
        // Dropping a function drops the checks, casts and operators that run it.
        let known = &self.catalog.others;
        let mut implicit = known.routines_of_types.iter().chain(&known.routines_of_operators);
        let others = rows.others.is_none() && implicit.any(|oid| matches!(functions.get(oid), Some(None)));
        rows.others.into_iter().for_each(|others| self.replace_others(others));
        functions.into_iter().for_each(|(oid, row)| self.replace_function(oid, row));
        let (fresh, mut linked) = (Vec::from_iter(tables.keys().copied()), Vec::new());
        tables.into_iter().for_each(|(oid, table)| linked.extend(self.replace_table(oid, table)));
        if self.read != Touched::Everything {
            linked.retain(|oid| fresh.binary_search(oid).is_err());
            self.wanted = Touched::Objects { relations: linked, functions: Vec::new(), others };
            self.read.add(&Touched::relations(fresh));
        }
        Ok(())
    }

    /// Gives the new catalog, and all that was read for it.
    pub fn finish(mut self) -> (Catalog, Touched) {
        assert!(self.query().is_none(), "a catalog is finished only when all has been read");
        self.catalog.judge_again(self.changed);
        (self.catalog, self.read)
    }

    /// Returns the relations that may have changed with it.
    fn replace_table(&mut self, oid: u32, new: Option<Table>) -> Vec<u32> {
        let old = self.catalog.table(oid).map(|table| table.unjudged());
        if old == new {
            return Vec::new();
        }
        let names = |table: &Table| Vec::from_iter(table.columns.iter().map(|column| column.name.clone()));
        let [before, after] = [&old, &new].map(|table| table.as_ref().map(|one| one.links.clone()).unwrap_or_default());
        let mut linked = Vec::from_iter(before.symmetric_difference(&after).map(|(_, other)| *other));
        if let Some((old, new)) = old.as_ref().zip(new.as_ref()) {
            self.reshaped.extend((names(old) != names(new)).then_some(oid));
            if (old.placement, &old.triggers) != (new.placement, &new.triggers) {
                linked.extend(&new.children);
            }
        }
        self.changed.insert(Subject::Relation(oid));
        for (table, is_added) in [(&old, false), (&new, true)] {
            let Some(table) = table else { continue };
            super::list(&mut self.catalog.by_name, &table.name, oid, is_added);
            self.changed.insert(Subject::Relations(table.name.clone()));
        }
        self.catalog.put_table(oid, new);
        linked
    }

    fn replace_function(&mut self, oid: u32, new: Option<FunctionRow>) {
        let (old, new) = (self.catalog.functions.get(&oid).map(|function| function.row.clone()), new.map(Arc::new));
        if old == new {
            return;
        }
        self.changed.insert(Subject::Function(oid));
        for (row, is_added) in [(&old, false), (&new, true)] {
            let Some(row) = row else { continue };
            super::list(&mut self.catalog.overloads, &row.name, oid, is_added);
            self.changed.insert(Subject::Routines(row.name.clone()));
        }
        super::put(&mut self.catalog.functions, oid, new.map(|row| Function { row, traits: Traits::default() }));
    }

    fn replace_others(&mut self, new: Others) {
        let [before, after] = [&*self.catalog.others, &new].map(|others| BTreeSet::from_iter(&others.operators));
        self.changed.extend(before.symmetric_difference(&after).map(|(name, _)| Subject::Routines(name.clone())));
        self.catalog.others = Arc::new(new);
    }
}

fn builtin_traits((name, aggregate, set, record, volatility): BuiltinRow) -> (String, Traits) {
    let kind = flag(aggregate, Flags::AGGREGATE) | flag(set, Flags::RETURNS_SET) | flag(record, Flags::RETURNS_RECORD);
    let traits = Traits::of(builtin(&name) | kind | flag(volatility == 'v', Flags::VOLATILE));
    (name, traits)
}

impl Catalog {
    /// From the value of [`QUERY`].
    pub fn from_json(json: &str) -> Result<Self> {
        let mut update = Update::new(&Self::default(), Touched::Everything);
        update.take(json)?;
        Ok(update.finish().0)
    }

    /// Names something in which the two would plan differently. Estimates of rows, which change by themselves, do not count.
    pub fn difference(&self, other: &Self) -> Option<String> {
        fn unequal<T: PartialEq + std::fmt::Debug>(
            what: impl std::fmt::Display,
            [one, other]: [T; 2],
        ) -> Option<String> {
            (one != other).then(|| format!("{what}: {one:?} and {other:?}"))
        }
        let both = [self, other];
        let table = |oid: &u32| {
            let without_rows = |table: &Arc<Table>| Table { rows: 0.0, ..Table::clone(table) };
            unequal(format_args!("relation {oid}"), both.map(|catalog| catalog.table(*oid).map(without_rows)))
        };
        let function = |oid: &u32| {
            let traits = both.map(|catalog| catalog.functions.get(oid).map(|function| &function.traits));
            unequal(format_args!("function {oid}"), traits)
        };
        let routine = |name: &String| unequal(name, both.map(|catalog| catalog.routines.get(name)));
        let by_name = |name: &String| unequal(name, both.map(|catalog| catalog.by_name.get(name)));
        let within = |catalog: &Self| {
            (catalog.by_oid.keys().find_map(table))
                .or_else(|| catalog.functions.keys().find_map(function))
                .or_else(|| catalog.routines.keys().find_map(routine))
                .or_else(|| catalog.by_name.keys().find_map(by_name))
        };
        (both.into_iter().find_map(within))
            .or_else(|| unequal("others", both.map(|catalog| &catalog.others)))
            .or_else(|| unequal("counts", both.map(|catalog| &catalog.counts)))
    }
}
