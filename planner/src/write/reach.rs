//! What a write sets off: cascades and triggers.
//!
//! Shards watch at run time that a trigger reads no sharded table and writes no row that belongs elsewhere. What
//! they cannot see is judged here: a trigger that fires on several shards where PostgreSQL would fire it once.

use std::collections::BTreeSet;

use kintsugi_conf::{Error, Manner, Result, TableUse};

use crate::catalog::{Catalog, Flags, Placement, Table, Traits, Trigger};
use crate::syntax::*;

/// The bits of `pg_trigger.tgtype`.
const FOR_EACH_ROW: u16 = 1;
const ON_INSERT: u16 = 4;
const ON_DELETE: u16 = 8;
const ON_UPDATE: u16 = 16;

#[derive(Default)]
pub(crate) struct Reach {
    /// The tables whose rows it may change, triggers aside.
    pub tables: BTreeSet<u32>,
    /// What its triggers and check constraints do.
    pub traits: Traits,
    /// A trigger or rule may write to any table.
    pub runs_code: bool,
    /// It deletes or changes rows of a reference table that others refer to.
    pub cascades: bool,
    /// It may add or remove values of a column that has a lookup.
    pub changes_lookups: bool,
    /// Those of the tables that are partitions or children of others.
    children: BTreeSet<u32>,
    seen: BTreeSet<(u32, u16)>,
    refusal: Option<Error>,
}

impl Reach {
    pub fn of(write: &Write, catalog: &Catalog) -> Self {
        let mut events = if write.all_assignments().next().is_some() { ON_UPDATE } else { 0 };
        let does =
            |verb: Verb, then: fn(&Then) -> bool| write.verb == verb || write.whens.iter().any(|when| then(&when.then));
        events |= if does(Verb::Insert, |then| matches!(then, Then::Insert(_))) { ON_INSERT } else { 0 };
        events |= if does(Verb::Delete, |then| matches!(then, Then::Delete)) { ON_DELETE } else { 0 };
        let mut reach = Self::default();
        if let Some(table) = write.target.table() {
            reach.follow(table, events, &|column| write.assigns(column), catalog);
        }
        reach
    }

    /// For COPY FROM.
    pub fn of_insert(table: &Table, catalog: &Catalog) -> Self {
        let mut reach = Self::default();
        reach.follow(table, ON_INSERT, &|_| false, catalog);
        reach
    }

    pub fn uses(&self) -> impl Iterator<Item = TableUse> {
        let manner = |table| if self.children.contains(table) { Manner::MayReach } else { Manner::Writes };
        self.tables.iter().map(move |table| TableUse { table: *table, manner: manner(table) })
    }

    pub fn check(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    /// Whether it may write rows with keys that the statement does not name.
    pub fn strays(&self) -> bool {
        self.traits.has(Flags::WRITES) && self.traits.has(Flags::UNSAFE)
    }

    fn follow(&mut self, table: &Table, events: u16, assigns: &dyn Fn(&str) -> bool, catalog: &Catalog) {
        let may_change = |name: &str| assigns(name) || table.column(name).is_some_and(|column| column.generated);
        let moves_rows = events & (ON_INSERT | ON_DELETE) != 0
            || !table.triggers.is_empty()
            || table.key().is_some_and(|(key, _)| assigns(&key.name));
        self.changes_lookups |= table.lookups.iter().any(|(_, column)| moves_rows || may_change(column));
        if !self.seen.insert((table.oid, events)) {
            return;
        }
        self.tables.insert(table.oid);
        self.runs_code |= table.has_rules;
        let is_distributed = table.placement != Placement::Plain;
        if is_distributed && (table.has_rules || table.checks.has(Flags::UNSAFE | Flags::HOME | Flags::LOCAL)) {
            let message =
                format!("cannot write to {}, as a rule or check constraint of it uses other tables", table.name);
            self.refusal.get_or_insert(Error::unsupported(message, "Drop it, and do that work in the statement."));
        }
        self.traits.call(&table.checks);
        for trigger in table.triggers.iter().filter(|trigger| trigger.bits & events != 0) {
            self.traits.call(&trigger.traits);
            self.runs_code |= trigger.traits.has(Flags::WRITES);
            self.changes_lookups |= self.runs_code && catalog.has_lookups();
            self.refusal = self.refusal.take().or_else(|| refusal(table, trigger));
        }
        for child in table.children.iter().filter_map(|oid| catalog.table(*oid)) {
            self.children.insert(child.oid);
            // A row that changes its native partition is deleted and inserted.
            self.follow(
                child,
                if events & ON_UPDATE != 0 { events | ON_INSERT | ON_DELETE } else { events },
                assigns,
                catalog,
            );
        }
        for referrer in &table.referrers {
            let deleted = events & ON_DELETE != 0;
            let updated = events & ON_UPDATE != 0 && referrer.columns.iter().any(|(_, theirs)| assigns(theirs));
            self.cascades |= table.placement == Placement::Reference && (deleted || updated);
            let mut caused = if deleted && referrer.on_delete == 'c' { ON_DELETE } else { 0 };
            if (deleted && "nd".contains(referrer.on_delete)) || (updated && "cnd".contains(referrer.on_update)) {
                caused |= ON_UPDATE;
            }
            if let Some(child) = catalog.table(referrer.table).filter(|_| caused != 0) {
                self.follow(child, caused, &|_| true, catalog);
            }
        }
    }
}

fn refusal(table: &Table, trigger: &Trigger) -> Option<Error> {
    let refuse = |why: &str, hint: &str| {
        Some(Error::unsupported(format!("trigger {} on {} {why}", trigger.name, table.name), hint))
    };
    let has_effects = trigger.traits.has(Flags::WRITES | Flags::HOME);
    match table.placement {
        Placement::Plain => None,
        Placement::Reference if has_effects || trigger.traits.has(Flags::VOLATILE | Flags::CLOCK) => refuse(
            "would run on every copy, and not do the same on each",
            "Set such values in the statement or by a column default.",
        ),
        _ if has_effects && trigger.bits & FOR_EACH_ROW == 0 => {
            refuse("would run once on each shard, not once for the statement", "Make it FOR EACH ROW.")
        }
        _ => None,
    }
}
