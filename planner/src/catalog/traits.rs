//! What running a piece of code may do, judged from the names in its text.
//!
//! A name counts wherever a table or function could stand, whatever its schema, so the judgement errs toward "it may".

use std::collections::BTreeSet;
use std::ops::BitOr;

use super::{Placement, Table};
use crate::plan::KeyKind;
use crate::scan::{Kind, Token, literal_value, scan};

/// A set of things that code may do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Traits {
    pub flags: Flags,
    pub settings: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags(u32);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const AGGREGATE: Self = Self(1);
    pub const RETURNS_SET: Self = Self(1 << 1);
    /// Two calls may give different results.
    pub const VOLATILE: Self = Self(1 << 2);
    /// It reads the transaction's time.
    pub const CLOCK: Self = Self(1 << 3);
    /// It needs what only the home shard has: plain tables, sequences, OIDs, the session's state.
    pub const HOME: Self = Self(1 << 4);
    pub const WRITES: Self = Self(1 << 5);
    pub const SEQUENCE: Self = Self(1 << 6);
    pub const KEEPS_BACKEND: Self = Self(1 << 7);
    pub const ADMIN: Self = Self(1 << 8);
    pub const READS_REFERENCE: Self = Self(1 << 9);
    pub const WRITES_REFERENCE: Self = Self(1 << 10);
    /// It uses a sharded table other than as the target of a plain INSERT.
    pub const SHARDED: Self = Self(1 << 11);
    pub const INSERTS_SHARDED: Self = Self(1 << 12);
    /// It runs SQL that cannot be seen.
    pub const DYNAMIC: Self = Self(1 << 13);
    pub const CHANGES_SCHEMA: Self = Self(1 << 14);
    pub const LARGE_OBJECT: Self = Self(1 << 15);
    /// Its owner has promised that it touches only the rows of the key that is its first argument, of this kind.
    pub const LOCAL_INTEGER: Self = Self(1 << 16);
    pub const LOCAL_TEXT: Self = Self(1 << 19);
    pub const LOCAL_UUID: Self = Self(1 << 20);
    pub const LOCAL: Self = Self(Self::LOCAL_INTEGER.0 | Self::LOCAL_TEXT.0 | Self::LOCAL_UUID.0);
    pub const CURRVAL: Self = Self(1 << 22);
    /// The planner put it in place of something that the client wrote, so the client's text will not do.
    pub const REWRITTEN: Self = Self(1 << 23);
    /// Of printed SQL: it has an INSERT, UPDATE, DELETE or MERGE.
    pub const CHANGES_ROWS: Self = Self(1 << 24);
    /// It reads or changes the WAL, slots or backups of the one server that runs it.
    pub const ONE_SERVER: Self = Self(1 << 28);
    pub const WRITES_CATALOG: Self = Self(1 << 31);
    pub const RETURNS_RECORD: Self = Self(1 << 21);
    /// It is not PostgreSQL's own, whatever its name.
    pub const USER: Self = Self(1 << 17);
    /// Its result may depend on more than its arguments.
    pub const STABLE: Self = Self(1 << 18);
    /// It may run a user's routine, whatever that seems to do.
    pub const CODE: Self = Self(1 << 25);
    /// It reads the statement's time.
    pub const STATEMENT_CLOCK: Self = Self(1 << 26);
    /// It names a system catalog, or a table with [`Table::unlogged_work`]. A write to a view of it has to be watched.
    pub const NAMES_UNLOGGED: Self = Self(1 << 27);
    /// One shard would give it only a part of what it needs.
    pub const UNSAFE: Self = Self(
        Self::WRITES_REFERENCE.0 | Self::SHARDED.0 | Self::INSERTS_SHARDED.0 | Self::DYNAMIC.0 | Self::CHANGES_SCHEMA.0,
    );

    /// Whether any of `other` is in this set.
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The kind of key that a local function takes first, if all of its name agree.
    pub fn local_kind(self) -> Option<KeyKind> {
        match Self(self.0 & Self::LOCAL.0) {
            Self::LOCAL_INTEGER => Some(KeyKind::Integer),
            Self::LOCAL_TEXT => Some(KeyKind::Text),
            Self::LOCAL_UUID => Some(KeyKind::Uuid),
            _ => None,
        }
    }

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.with(other)
    }
}

pub(super) fn flag(condition: bool, flags: Flags) -> Flags {
    if condition { flags } else { Flags::NONE }
}

impl Traits {
    pub fn of(flags: Flags) -> Self {
        Self { flags, ..Self::default() }
    }

    pub fn has(&self, flags: Flags) -> bool {
        self.flags.has(flags)
    }

    pub fn set(&mut self, flags: Flags) {
        self.flags = self.flags | flags;
    }

    pub fn merge(&mut self, other: &Self) {
        self.set(other.flags);
        self.settings.extend(other.settings.iter().cloned());
    }

    /// Takes on what a callee does, but not what it is.
    pub fn call(&mut self, callee: &Self) {
        let nature = Flags::AGGREGATE | Flags::RETURNS_SET | Flags::RETURNS_RECORD | Flags::USER | Flags::LOCAL;
        // A promise about the callee's argument says nothing about the caller's.
        let reach = if callee.has(Flags::LOCAL) { Flags::SHARDED } else { Flags::NONE };
        let flags = self.flags | callee.flags.without(nature) | reach;
        self.merge(callee);
        if callee.settings.contains(COMPUTED_SETTING) {
            self.settings.insert(ANY_SETTING.to_owned());
        }
        self.flags = flags;
    }
}

pub(crate) const CLOCK_KEYWORDS: [&str; 5] =
    ["current_timestamp", "current_date", "current_time", "localtimestamp", "localtime"];

const CHANGING_SCHEMA: [&str; 11] =
    ["create", "alter", "drop", "grant", "revoke", "refresh", "comment", "security", "import", "reassign", "cluster"];

/// What stands before a name wherever that name reads or writes a relation.
const BEFORE_RELATION: [&str; 12] =
    ["from", "join", "into", "update", "using", "only", "table", "truncate", "lock", "copy", ",", "("];

/// What PostgreSQL's own functions and ours do, beyond what `pg_proc` says.
pub(super) fn builtin(name: &str) -> Flags {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    match name {
        "now" | "transaction_timestamp" => Flags::CLOCK,
        _ if CLOCK_KEYWORDS.contains(&name) => Flags::CLOCK,
        "statement_timestamp" => Flags::HOME | Flags::STATEMENT_CLOCK,
        "nextval" | "setval" | "next_identity" => Flags::HOME | Flags::WRITES | Flags::SEQUENCE | Flags::VOLATILE,
        "currval" | "lastval" => Flags::HOME | Flags::CURRVAL,
        "set_config" | "setseed" | "format_type" | "obj_description" | "col_description" | "shobj_description" => {
            Flags::HOME
        }
        // These are keywords, and have no row in `pg_proc`.
        "json_arrayagg" | "json_objectagg" => Flags::AGGREGATE,
        "json_table" | "xmltable" => Flags::RETURNS_SET,
        "pg_notify" => Flags::HOME | Flags::WRITES,
        "shard_table" | "reference_table" | "add_shard" | "add_standby" | "move_partitions" | "rebalance"
        | "drain_shard" | "cancel_task" | "archive" | "add_lookup" | "drop_lookup" => Flags::HOME | Flags::ADMIN,
        // These are told a type or an index, and run its code.
        "domain_in" | "record_in" | "array_in" | "range_in" | "multirange_in" | "pg_input_is_valid" => Flags::CODE,
        "pg_input_error_info" => Flags::HOME | Flags::CODE,
        "brin_summarize_new_values" | "brin_summarize_range" => Flags::CODE,
        "ts_stat" | "ts_rewrite" => Flags::DYNAMIC,
        "lo_creat" | "lo_create" | "lo_import" | "lo_from_bytea" | "lo_put" | "lo_unlink" | "lo_truncate"
        | "lo_truncate64" | "lowrite" => Flags::LARGE_OBJECT,
        "pg_import_system_collations" => Flags::WRITES_CATALOG,
        "pg_typeof"
        | "pg_column_size"
        | "pg_column_compression"
        | "pg_size_pretty"
        | "pg_size_bytes"
        | "pg_collation_for"
        | "pg_sleep"
        | "pg_sleep_for"
        | "pg_trigger_depth" => Flags::NONE,
        _ if starts(&["query_to_xml", "table_to_xml", "cursor_to_xml", "schema_to_xml", "database_to_xml"]) => {
            Flags::DYNAMIC
        }
        "pg_backup_start"
        | "pg_backup_stop"
        | "pg_create_restore_point"
        | "pg_promote"
        | "pg_replication_slot_advance" => Flags::ONE_SERVER,
        _ if starts(&["pg_logical_slot_"]) || (starts(&["pg_"]) && name.ends_with("_replication_slot")) => {
            Flags::ONE_SERVER
        }
        _ if starts(&["crosstab", "connectby"]) => Flags::DYNAMIC,
        _ if starts(&["pg_advisory_lock", "pg_try_advisory_lock"]) => Flags::HOME | Flags::KEEPS_BACKEND,
        _ if starts(&["pg_", "txid_", "to_reg", "inet_server", "inet_client", "lo_"]) => Flags::HOME,
        _ if name.starts_with("has_") && name.ends_with("_privilege") => Flags::HOME,
        _ => Flags::NONE,
    }
}

/// What the names in a piece of code stand for.
pub(crate) trait Names {
    fn routine(&self, name: &str) -> Option<&Traits>;
    /// The relations of that name, in any schema.
    fn relations(&self, name: &str) -> Vec<&Table>;
}

/// Among [`Traits::settings`]: one that cannot be named.
pub(crate) const ANY_SETTING: &str = "*";
/// The same, unless the call of `set_config` is in the statement itself, whose parameters may name it.
pub(crate) const COMPUTED_SETTING: &str = "?";

/// The setting of a SET or RESET, from the words after that.
fn setting_named(tokens: &[Token]) -> String {
    let words = tokens.iter().skip_while(|word| word.is_any(&["local", "session"]));
    let words = words.take_while(|word| !word.is_any(&["=", "to", ";"]));
    let words: Vec<String> = words.map(|word| word.name().as_deref().unwrap_or(word.text).to_lowercase()).collect();
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        ["role", ..] => "role".to_owned(),
        ["authorization", ..] => "session_authorization".to_owned(),
        ["time", "zone", ..] => "timezone".to_owned(),
        ["schema", ..] => "search_path".to_owned(),
        ["constraints" | "transaction", ..] => "transaction_read_only".to_owned(),
        ["all"] => ANY_SETTING.to_owned(),
        [_] | [_, ".", ..] => words.concat(),
        _ => ANY_SETTING.to_owned(),
    }
}

/// Judges SQL or PL/pgSQL.
pub(crate) fn judge(code: &str, names: &impl Names) -> Traits {
    judge_tokens(&scan(code, false).collect::<Vec<_>>(), names)
}

pub(crate) fn judge_tokens(tokens: &[Token], names: &impl Names) -> Traits {
    let mut traits = Traits::default();
    let is = |at: usize, words: &[&str]| tokens.get(at).is_some_and(|token| token.is_any(words));
    let (mut names_reference, mut changes_rows, mut on_write) = (false, false, Traits::default());
    for (at, token) in tokens.iter().enumerate() {
        if token.kind == Kind::Operator {
            names.routine(token.text).inspect(|operator| traits.call(operator));
        }
        let Some(name) = token.name() else { continue };
        let before = at.wrapping_sub(1);
        let begins = at == 0 || is(before, &[";", "begin", "then", "else", "loop", "atomic"]);
        // A held cursor's query runs when its caller has long returned.
        let holds_cursor = token.is("cursor") && is(at + 1, &["with"]) && is(at + 2, &["hold"]);
        // The catalog does not hold a session's temporary functions.
        if token.is("execute") || holds_cursor || (name == "pg_temp" && is(at + 3, &["("])) {
            traits.set(Flags::DYNAMIC | Flags::WRITES | Flags::SEQUENCE | flag(holds_cursor, Flags::HOME));
        } else if token.is_any(&CLOCK_KEYWORDS) {
            traits.set(Flags::CLOCK);
        } else if token.is_any(&["insert", "update", "delete", "merge", "truncate"]) {
            changes_rows = true;
        } else if begins && token.is_any(&CHANGING_SCHEMA) && !is(at + 1, &[":=", "=", ".", "["]) {
            traits.set(Flags::CHANGES_SCHEMA | Flags::WRITES | Flags::HOME);
        } else if begins && token.is_any(&["listen", "notify"]) {
            traits.set(Flags::HOME | if token.is("listen") { Flags::KEEPS_BACKEND } else { Flags::WRITES });
        } else if begins && token.is_any(&["set", "reset"]) {
            traits.settings.insert(setting_named(&tokens[at + 1..]));
            traits.set(Flags::HOME);
        }
        if is(at + 1, &["("]) {
            traits.call(&names.routine(&name).cloned().unwrap_or_else(|| Traits::of(builtin(&name))));
            let first = tokens.get(at + 2).and_then(|argument| literal_value(argument.text, false));
            if name == "set_config" {
                let constant = first.filter(|_| is(at + 3, &[",", "::"]));
                traits.settings.insert(constant.map_or(COMPUTED_SETTING.to_owned(), |setting| setting.to_lowercase()));
            }
        } else if name == "pg_settings" && changes_rows {
            traits.settings.insert(ANY_SETTING.to_owned());
        }
        // `new.orders` is a field, and `orders.id` or `orders%rowtype` reads nothing by itself.
        if is(at + 1, &[".", "%"]) || (is(before, &["."]) && is(at.wrapping_sub(2), &["new", "old"])) {
            continue;
        }
        let start = if is(before, &["."]) { at.saturating_sub(2) } else { at };
        if start > 0 && !is(start - 1, &BEFORE_RELATION) {
            continue;
        }
        let inserted = is(start.wrapping_sub(1), &["into"]) && is(start.wrapping_sub(2), &["insert"]);
        let written = is(start.wrapping_sub(1), &["into", "update", "only", "truncate", "table", ","])
            || is(start.wrapping_sub(2), &["delete"]);
        let is_target = is(start.wrapping_sub(1), &["update"])
            || is(start.wrapping_sub(2), &["insert", "delete", "merge", "update"]) && !is(start - 1, &[",", "("]);
        let relations = names.relations(&name);
        if relations.is_empty() && name.starts_with("pg_") && !is(at + 1, &["("]) {
            traits.set(Flags::HOME);
            let is_catalog = name != "pg_settings" && (start == at || is(start, &["pg_catalog"]));
            traits.set(flag(is_catalog, if is_target { Flags::WRITES_CATALOG } else { Flags::NAMES_UNLOGGED }));
        }
        for table in relations.into_iter().filter(|table| table.schema != "kintsugi" || start < at) {
            traits.call(&table.policies);
            if written {
                table.triggers.iter().for_each(|trigger| on_write.call(&trigger.traits));
                on_write.set(if table.has_rules { Flags::DYNAMIC } else { Flags::NONE });
            }
            if table.unlogged_work != Flags::NONE {
                let has = |words: &[&str]| tokens.iter().any(|token| token.is_any(words));
                let is_copied = is(start.wrapping_sub(1), &["copy"]) && has(&["from"]);
                let takes_defaults = is_copied || is_target && has(&["insert", "default"]);
                traits.set(flag(takes_defaults, table.unlogged_work) | Flags::NAMES_UNLOGGED);
            }
            let hides_unlogged = table.view.as_ref().is_some_and(|view| view.traits.has(Flags::NAMES_UNLOGGED));
            on_write.set(flag(is_target && hides_unlogged, Flags::DYNAMIC));
            if inserted {
                // Defaults are evaluated where the code runs.
                let draws = table.columns.iter().any(|column| !column.sequences.is_empty());
                on_write.set(if draws { Flags::HOME | Flags::SEQUENCE } else { Flags::NONE });
            }
            match (table.placement, table.view.as_ref().filter(|view| !view.materialized).map(|view| &view.traits)) {
                (_, Some(view)) => {
                    traits.call(view);
                    names_reference |= written && view.has(Flags::READS_REFERENCE);
                }
                (Placement::Plain, _) => traits.set(Flags::HOME),
                (Placement::Reference, _) => {
                    traits.set(Flags::READS_REFERENCE);
                    names_reference |= written;
                }
                (Placement::Sharded { .. }, _) if inserted => traits.set(Flags::INSERTS_SHARDED),
                (Placement::Sharded { .. }, _) => traits.set(Flags::SHARDED),
            }
        }
    }
    if changes_rows {
        traits.call(&on_write);
        traits.set(if names_reference { Flags::WRITES | Flags::WRITES_REFERENCE } else { Flags::WRITES });
    }
    // ON CONFLICT looks at rows that may be on another shard.
    if traits.has(Flags::INSERTS_SHARDED) && tokens.iter().any(|token| token.is("conflict")) {
        traits.set(Flags::SHARDED);
    }
    traits
}
