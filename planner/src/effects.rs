//! What a statement may do besides its answer. Each finding errs toward "it may".

use std::collections::BTreeSet;

use kintsugi_conf::TableUse;

/// The fields decide where and when a statement runs. The side effects are work for the node around it.
#[derive(Clone, Debug, Default)]
pub struct Effects {
    /// The tables that it names, also through views, and those that its writes reach.
    pub tables: Vec<TableUse>,
    /// It may write, lock rows or draw from a sequence.
    pub writes: bool,
    /// It may run a user's code, which can write even if nothing shows that.
    pub runs_code: bool,
    /// That code has DDL, or SQL that cannot be seen.
    pub may_change_schema: bool,
    /// It is a SHOW, or a SELECT of no table, that any shard answers alike: a pool's check of its connection, say.
    pub needs_no_shard: bool,
    /// A trigger or a changed key may write to partitions that the statement does not name.
    pub writes_any_partition: bool,
    /// It deletes or changes keys of a reference table that other tables refer to.
    pub cascades: bool,
    /// It reads the transaction's time, in its text or through a default.
    pub reads_clock: bool,
    /// The same for `statement_timestamp()`.
    pub reads_statement_clock: bool,
    /// Some text in it may have another collation than the database's.
    pub collations: bool,
    /// The one of its WHERE CURRENT OF, if it runs in steps.
    pub cursor: Option<String>,
    pub side_effects: BTreeSet<SideEffect>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SideEffect {
    /// It leaves state in its home backend: LISTEN or a session advisory lock.
    LeavesState,
    /// It calls `currval` or `lastval`.
    ReadsCurrval,
    /// It advances the sequence of this quoted, qualified name.
    Draws(String),
    /// It advances sequences that cannot be named.
    DrawsFromAny,
    /// It changes this setting through `set_config`, or a function that calls it.
    Sets(String),
    /// It changes the setting that this parameter names. `$1` is 0.
    SetsByParameter(usize),
    /// It changes a setting whose name it computes.
    SetsAny,
    /// It reads this view of the schema `kintsugi`.
    ReadsView(String),
    /// It calls a function of the schema `kintsugi` that asks the node to do something.
    MakesRequests,
    /// It adds or removes values of a column that has a lookup.
    ChangesLookups,
    /// It has an ON CONFLICT with no target on a table that has a lookup.
    SkipsAnyConflict,
    /// It runs code that may touch sharded or reference tables, so the home shard must watch that it does not.
    Watched,
}

impl Effects {
    pub fn has(&self, effect: &SideEffect) -> bool {
        self.side_effects.contains(effect)
    }

    pub fn draws(&self) -> bool {
        self.side_effects.iter().any(SideEffect::is_draw)
    }

    pub(crate) fn add_if(&mut self, holds: bool, effect: SideEffect) {
        self.side_effects.extend(holds.then_some(effect));
    }

    pub(crate) fn rule_out(&mut self, effect: &SideEffect) {
        self.side_effects.remove(effect);
    }
}

impl SideEffect {
    pub(crate) fn is_draw(&self) -> bool {
        matches!(self, Self::Draws(_) | Self::DrawsFromAny)
    }
}
