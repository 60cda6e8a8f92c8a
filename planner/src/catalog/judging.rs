//! Works out what each function, view, trigger and default may do, and again when something that it uses has changed.
//!
//! A judgement records what it looked up. After a change, whatever looked that up, directly or not, starts afresh with no
//! traits, and they are passed from callees to callers until none grows. That gives the least traits that are consistent,
//! in whatever order the objects came.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use rpds::{HashTrieMapSync, HashTrieSetSync};

use super::rows::FunctionRow;
use super::traits::{Flags, Names, Traits, builtin, flag, judge};
use super::{Catalog, Class, Function, Part, Table, types};
use crate::plan::KeyKind;
use crate::scan::scan;

/// Something that is judged, or that a judgement looks up.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Subject {
    Relation(u32),
    Function(u32),
    /// All relations of this name.
    Relations(String),
    /// All functions and operators of this name.
    Routines(String),
}

/// Which judgement has looked up what.
#[derive(Clone, Debug, Default)]
pub(super) struct Dependencies {
    sources: HashTrieMapSync<Subject, BTreeSet<Subject>>,
    dependants: HashTrieMapSync<Subject, HashTrieSetSync<Subject>>,
}

impl Dependencies {
    fn on(&self, source: &Subject) -> impl Iterator<Item = Subject> {
        self.dependants.get(source).into_iter().flatten().cloned()
    }

    fn set(&mut self, dependant: &Subject, sources: BTreeSet<Subject>) {
        let before = self.sources.get(dependant).cloned().unwrap_or_default();
        if before == sources {
            return;
        }
        for source in before.symmetric_difference(&sources) {
            let mut dependants = self.dependants.get(source).cloned().unwrap_or_default();
            if !dependants.remove_mut(dependant) {
                dependants.insert_mut(dependant.clone());
            }
            super::put(&mut self.dependants, source.clone(), Some(dependants).filter(|all| !all.is_empty()));
        }
        super::put(&mut self.sources, dependant.clone(), Some(sources).filter(|all| !all.is_empty()));
    }
}

impl Catalog {
    /// Brings the traits up to date after these subjects were added, replaced or removed.
    pub(super) fn judge_again(&mut self, changed: BTreeSet<Subject>) {
        let (mut waiting, mut queue) = (changed.clone(), VecDeque::from_iter(changed));
        let mut next = 0;
        while let Some(subject) = queue.get(next) {
            let dependants = self.dependants(subject);
            queue.extend(dependants.into_iter().filter(|dependant| waiting.insert(dependant.clone())));
            next += 1;
        }
        queue.iter().for_each(|subject| self.forget(subject));
        while let Some(subject) = queue.pop_front() {
            waiting.remove(&subject);
            if self.judge_once(&subject) {
                queue.extend(
                    self.dependants(&subject).into_iter().filter(|dependant| waiting.insert(dependant.clone())),
                );
            }
        }
    }

    fn dependants(&self, subject: &Subject) -> Vec<Subject> {
        let by_name = match subject {
            Subject::Relation(oid) => self.table(*oid).map(|table| Subject::Relations(table.name.clone())),
            _ => None,
        };
        [subject].into_iter().chain(&by_name).flat_map(|source| self.dependencies.on(source)).collect()
    }

    fn forget(&mut self, subject: &Subject) {
        match subject {
            Subject::Relation(oid) => self.put_table(*oid, self.table(*oid).map(|table| table.unjudged())),
            Subject::Function(oid) => {
                self.functions.get_mut(oid).into_iter().for_each(|function| function.traits = Traits::default());
            }
            Subject::Routines(name) => {
                let exists = self.functions_named(name).next().is_some();
                super::put(&mut self.routines, name.clone(), exists.then(Traits::default));
            }
            Subject::Relations(_) => {}
        }
    }

    /// Returns whether its traits have grown.
    fn judge_once(&mut self, subject: &Subject) -> bool {
        let judge = Judge { catalog: self, sources: RefCell::default(), most_rows: Cell::new(-1.0) };
        let (sources, has_grown) = match subject {
            Subject::Relation(oid) => {
                let found =
                    self.table(*oid).and_then(|table| Some(judge.table(table)).filter(|found| found != &**table));
                (judge.sources, found.map(|table| self.put_table(*oid, Some(table))))
            }
            Subject::Function(oid) => {
                let grown = |known: &Function| {
                    let traits = judge.function(&known.row);
                    (traits != known.traits).then(|| Function { row: Arc::clone(&known.row), traits })
                };
                let found = self.functions.get(oid).and_then(grown);
                (judge.sources, found.map(|function| self.functions.insert_mut(*oid, function)))
            }
            Subject::Routines(name) => {
                let grown = |known: &Traits| Some(judge.routines(name)).filter(|found| found != known);
                let found = self.routines.get(name).and_then(grown);
                (judge.sources, found.map(|traits| self.routines.insert_mut(name.clone(), traits)))
            }
            Subject::Relations(_) => return false,
        };
        self.dependencies.set(subject, sources.into_inner());
        has_grown.is_some()
    }

    /// With the functions of the operators of that name.
    fn functions_named(&self, name: &str) -> impl Iterator<Item = u32> {
        let operators = self.others.operators.iter().filter(move |(operator, _)| operator == name);
        self.overloads.get(name).into_iter().flatten().copied().chain(operators.map(|(_, function)| *function))
    }
}

impl Table {
    /// As it was read.
    pub(super) fn unjudged(&self) -> Self {
        let mut table = Self { policies: Traits::default(), checks: Traits::default(), ..self.clone() };
        table.unlogged_work = Flags::NONE;
        table.columns.iter_mut().for_each(|column| column.default_varies = false);
        table.triggers.iter_mut().for_each(|trigger| trigger.traits = Traits::default());
        if let Some(view) = &mut table.view {
            view.traits = Traits::default();
            table.rows = if view.materialized { table.rows } else { -1.0 };
        }
        table
    }
}

/// Makes one judgement.
struct Judge<'a> {
    catalog: &'a Catalog,
    sources: RefCell<BTreeSet<Subject>>,
    /// Those of the largest relation that has been looked up.
    most_rows: Cell<f64>,
}

impl Names for Judge<'_> {
    fn routine(&self, name: &str) -> Option<&Traits> {
        self.sources.borrow_mut().insert(Subject::Routines(name.to_owned()));
        self.catalog.routine(name)
    }

    fn relations(&self, name: &str) -> Vec<&Table> {
        self.sources.borrow_mut().insert(Subject::Relations(name.to_owned()));
        let tables = self.catalog.relations(name);
        self.most_rows.set(tables.iter().map(|table| table.rows).fold(self.most_rows.get(), f64::max));
        tables
    }
}

impl Judge<'_> {
    fn call_of(&self, function: u32) -> Traits {
        self.sources.borrow_mut().insert(Subject::Function(function));
        self.catalog.functions.get(&function).map(|function| function.traits.clone()).unwrap_or_default()
    }

    fn read_of(&self, relation: u32) -> Traits {
        self.sources.borrow_mut().insert(Subject::Relation(relation));
        self.catalog.table(relation).map(|table| judge(&table.qualified_name(), self)).unwrap_or_default()
    }

    fn routines(&self, name: &str) -> Traits {
        let mut traits = self.catalog.builtins.get(name).cloned().unwrap_or_default();
        self.catalog.functions_named(name).for_each(|function| traits.merge(&self.call_of(function)));
        traits
    }

    fn function(&self, row: &FunctionRow) -> Traits {
        if row.schema == "kintsugi" {
            return Traits::of(builtin(&row.name));
        }
        let mut traits = judge(&row.body, self);
        row.parts.iter().for_each(|part| traits.call(&self.call_of(*part)));
        let compiled = ["c", "internal"].contains(&row.language.as_str());
        let readable = ["sql", "plpgsql"].contains(&row.language.as_str());
        traits.set(flag(!compiled && !readable, Flags::DYNAMIC | Flags::WRITES | Flags::VOLATILE));
        // Few authors declare volatility, so where the body can be read, it decides.
        traits.set(flag(compiled && row.volatility == 'v', Flags::VOLATILE));
        traits.set(flag(!compiled || row.volatility == 'v', Flags::CODE));
        traits.set(flag(traits.has(Flags::WRITES), Flags::VOLATILE) | flag(row.volatility != 'i', Flags::STABLE));
        traits.set(flag(row.kind == 'a', Flags::AGGREGATE) | flag(row.returns_set, Flags::RETURNS_SET) | Flags::USER);
        traits.set(flag(compiled, builtin(&row.name)));
        // An extension's way to change a setting, such as pg_trgm's `set_limit`.
        if compiled && row.volatility == 'v' && (row.name.starts_with("set_") || row.name == "isn_weak") {
            traits.set(Flags::HOME);
            traits.settings.insert(super::ANY_SETTING.to_owned());
        }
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

    fn table(&self, known: &Table) -> Table {
        let mut table = known.unjudged();
        if let Some(view) = &mut table.view {
            view.traits = judge(&view.definition, self);
            table.rows = if view.materialized { table.rows } else { self.most_rows.get() };
        }
        table.triggers.iter_mut().for_each(|trigger| trigger.traits = self.call_of(trigger.function));
        for used in &known.uses {
            let traits = match used.part {
                Part::Policy if known.row_security => &mut table.policies,
                Part::Check => &mut table.checks,
                Part::Policy | Part::Other => continue,
            };
            match used.class {
                Class::Function => traits.merge(&self.call_of(used.object)),
                Class::Relation => traits.merge(&self.read_of(used.object)),
                Class::Type => {}
            }
        }
        let varying = Flags::VOLATILE | Flags::CLOCK | Flags::HOME | Flags::STABLE | Flags::UNSAFE;
        let mut evaluated = table.checks.flags;
        for column in &mut table.columns {
            let Some(default) = &column.default else { continue };
            let flags = judge(default, self).flags;
            column.default_varies = flags.has(varying) || scan(default, false).any(|token| token.is("'now'"));
            evaluated = evaluated | flags;
        }
        let kept = |kind| flag(evaluated.has(kind), kind);
        table.unlogged_work = kept(Flags::LARGE_OBJECT) | kept(Flags::WRITES_CATALOG);
        table
    }
}
