//! Proves that a statement runs no code of a user's, and so writes only what its own text shows.
//!
//! What a routine is declared or seems to do counts for nothing here, as any can call another that writes. Only compiled
//! routines that are not volatile are trusted, as PostgreSQL's own are. A routine is reached in one of these ways:
//!
//! | Way | Statements that may take it |
//! | --- | --- |
//! | Its name, also written as a column | Those with that name, or that of an aggregate or a default argument's function |
//! | A view, policy, index, check, partition key or statistics object | Those that name the relation or one that leads to it |
//! | A type, as by a domain's check | Those that name a user's type or routine, or a relation that has such a type |
//! | A cast, an operator or an operator class | All, since PostgreSQL applies these unasked |

use std::collections::BTreeSet;

use super::traits::{Flags, Names, builtin};
use super::{Catalog, Class, Table, Use};
use crate::scan::{Token, scan};

const RUNS_CODE: Flags = Flags::CODE.with(Flags::DYNAMIC);

impl Catalog {
    /// Whether these expressions may run a user's code.
    pub fn may_run_code(&self, sql: &str, backslash_escapes: bool) -> bool {
        self.reaches_code(&Vec::from_iter(scan(sql, backslash_escapes)))
    }

    /// Whether taking in a value of a user's type may.
    pub fn has_code_in_types(&self) -> bool {
        self.others.routines_of_types.iter().any(|function| self.is_code(*function))
    }

    /// Whether building an index or gathering statistics may.
    pub fn has_code_in_tables(&self) -> bool {
        let stores_rows = |table: &Table| table.view.as_ref().is_none_or(|view| view.materialized);
        let calls = |used: &Use| used.class == Class::Function && self.is_code(used.object);
        self.has_code_anywhere() || self.tables().any(|table| stores_rows(table) && table.uses.iter().any(calls))
    }

    pub(crate) fn reaches_code(&self, tokens: &[Token]) -> bool {
        if self.has_code_anywhere() {
            return true;
        }
        let (by_types, mut relations) = (self.has_code_in_types(), Vec::new());
        let calls = if by_types { RUNS_CODE | Flags::USER } else { RUNS_CODE };
        for (at, token) in tokens.iter().enumerate() {
            let Some(name) = token.name() else { continue };
            let is_call = tokens.get(at + 1).is_some_and(|next| next.is("(")) || (at > 0 && tokens[at - 1].is("."));
            if is_call && self.call(&name).has(calls) {
                return true;
            }
            // An array's type is named after its element's, with underscores before it.
            let underscores = name.len() - name.trim_start_matches('_').len();
            for name in (0..=underscores).map(|skipped| &name[skipped..]) {
                if by_types && self.others.types.contains(name) {
                    return true;
                }
                relations.extend(self.relations(name).into_iter().map(|table| table.oid));
            }
        }
        self.relations_reach_code(relations, by_types)
    }

    fn relations_reach_code(&self, mut waiting: Vec<u32>, by_types: bool) -> bool {
        let mut seen = BTreeSet::new();
        while let Some(oid) = waiting.pop() {
            let Some(table) = self.table(oid).filter(|_| seen.insert(oid)) else { continue };
            let runs_code = |used: &Use| match used.class {
                Class::Function => by_types || self.is_code(used.object),
                Class::Type => by_types,
                Class::Relation => false,
            };
            if table.is_foreign
                || table.uses.iter().any(runs_code)
                || table.view.as_ref().is_some_and(|view| !view.materialized && view.traits.has(RUNS_CODE))
                || table.policy_builtins.iter().any(|name| builtin(name).has(RUNS_CODE))
            {
                return true;
            }
            let used = table.uses.iter().filter(|used| used.class == Class::Relation);
            waiting.extend(used.map(|used| used.object).chain(table.children.iter().copied()));
        }
        false
    }

    fn has_code_anywhere(&self) -> bool {
        self.others.routines_of_operators.iter().any(|function| self.is_code(*function))
            || self.others.implicit_builtins.iter().any(|name| builtin(name).has(RUNS_CODE))
    }

    /// One that is not in the catalog may be temporary.
    fn is_code(&self, function: u32) -> bool {
        self.functions.get(&function).is_none_or(|function| function.traits.has(RUNS_CODE))
    }
}
