//! A session's settings, which follow it to every backend that it borrows.
//!
//! SET runs on the home shard, or on another while that is out, and the node reads the values back from there, also after anything that may
//! have undone it. So PostgreSQL alone decides what SET LOCAL, RESET and a rollback mean.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_planner::{Isolation, Modes, Scope, Strategy};
use kintsugi_shards::{Backend, Claim, Encoding, ShardId};

use super::{Block, Keeping, Transaction};

type Values = Arc<[(String, String)]>;

/// Applied last and in this order, as they may take away the right to apply the others.
const IDENTITY: [&str; 2] = ["session_authorization", "role"];
const MODES: [&str; 3] = ["transaction_isolation", "transaction_read_only", "transaction_deferrable"];
const IDLE_LIMIT: &str = "idle_in_transaction_session_timeout";
/// A backend is idle while its transaction works on another shard, so the node keeps that time instead.
pub(super) const NO_IDLE_LIMIT: &str = "SET LOCAL idle_in_transaction_session_timeout = 0";
/// These decide what a constant means, which a prepared statement settles when it is parsed.
const READ_BY_THE_PARSER: [&str; 8] = [
    "timezone",
    "datestyle",
    "intervalstyle",
    "timezone_abbreviations",
    "lc_monetary",
    "array_nulls",
    "transform_null_equals",
    "xmloption",
];
/// A row for each schema, of which `pg_catalog` is always one.
const SCOPE_QUERY: &str = "SELECT pg_catalog.unnest(pg_catalog.current_schemas(true)), \
    pg_catalog.current_setting('default_transaction_isolation'), \
    pg_catalog.current_setting('idle_in_transaction_session_timeout'), \
    pg_catalog.current_setting('statement_timeout'), pg_catalog.current_setting('lock_timeout')";
const TEMPORARY_QUERY: &str = "SELECT relname, CASE WHEN relkind = 'v' THEN pg_catalog.pg_get_viewdef(oid) END \
    FROM pg_catalog.pg_class WHERE relnamespace = pg_catalog.pg_my_temp_schema()";

#[derive(Default)]
pub struct Settings {
    startup: Vec<(String, String)>,
    values: Values,
    /// The values when the transaction began, if it may have changed them.
    before: Option<Values>,
    /// The shard on which it last did: home, unless that was out.
    source: Option<ShardId>,
    is_source_home: bool,
    /// Whether the transaction made or dropped relations, which its end may undo.
    changed_relations: bool,
    pub default_isolation: Isolation,
    /// How long the session may be idle inside a transaction.
    pub idle_limit: Option<Duration>,
    pub statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub scope: Scope,
    pub encoding: Encoding,
    /// The catalog generation that `scope` was read under.
    scope_generation: Option<u64>,
    /// Changes whenever the same text may mean something else.
    pub context: u64,
    refreshes: u64,
    /// The home backend's ParameterStatus values, and those that the client has yet to hear.
    reported: HashMap<String, String>,
    pub unreported: Vec<(String, String)>,
}

impl Settings {
    pub fn new(mut startup: Vec<(String, String)>) -> Self {
        startup.retain(|(name, _)| name != "synchronous_commit");
        sort(&mut startup);
        Self { values: startup.as_slice().into(), startup, ..Self::default() }
    }

    pub fn value(&self, name: &str) -> Option<&str> {
        self.values.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    /// `SET kintsugi.strategy = gather` turns push-downs off, to check them against the catch-all.
    pub fn strategy(&self) -> Strategy {
        if self.value("kintsugi.strategy") == Some("gather") { Strategy::GatherAll } else { Strategy::Cheapest }
    }

    /// PostgreSQL's name for the client's encoding, unless that is UTF-8.
    pub fn foreign_encoding(&self) -> Option<&str> {
        self.reported.get("client_encoding").filter(|_| self.encoding != Encoding::Utf8).map(String::as_str)
    }

    pub fn is_scope_for(&self, generation: u64) -> bool {
        self.scope_generation == Some(generation)
    }

    pub fn changed_relations(&mut self) {
        self.changed_relations = true;
        self.scope_generation = None;
    }

    pub(super) fn are_on(&self, backend: &Backend) -> bool {
        backend.settings.as_ref().is_some_and(|theirs| Arc::ptr_eq(theirs, &self.values) || *theirs == self.values)
    }

    pub(super) async fn apply(&self, backend: &mut Backend) -> Result<()> {
        backend.settings = None;
        let reset = "SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL";
        if backend.encoding() != Encoding::Utf8 {
            // The last client's encoding may lack letters of these values.
            backend.batch("RESET client_encoding").await?;
        }
        backend.batch(&format!("{reset}; {}", assignments(self.values.iter()))).await?;
        encoding_of(backend)?;
        backend.settings = Some(self.values.clone());
        Ok(())
    }

    /// Takes the values of `names`, and of all that are known already, from the home backend.
    async fn read_back(&mut self, home: &mut Backend, names: &[String]) -> Result<()> {
        let known = self.values.iter().map(|(name, _)| name);
        let mut names: Vec<&String> = known.chain(names).filter(|name| *name != "seed").collect();
        names.sort();
        names.dedup();
        home.settings = None;
        // SHOW takes no snapshot, so SET TRANSACTION may still follow.
        let shows: String = names.iter().map(|name| format!("SHOW {};", quote::identifier(name))).collect();
        let rows = home.batch(&shows).await?.rows.into_iter().map(|row| row.into_iter().flatten().collect());
        let mut values: Vec<(String, String)> = names.into_iter().cloned().zip(rows).collect();
        sort(&mut values);
        self.values = values.into();
        self.scope_generation = None;
        if let Some(level) = self.value("default_transaction_isolation") {
            self.default_isolation = isolation(level);
        }
        self.statement_timeout = self.value("statement_timeout").map_or(self.statement_timeout, duration);
        self.lock_timeout = self.value("lock_timeout").map_or(self.lock_timeout, duration);
        home.settings = Some(self.values.clone());
        self.report(home);
        Ok(())
    }

    fn report(&mut self, home: &Backend) {
        for (name, value) in &home.parameters {
            if self.reported.get(name) != Some(value) {
                self.reported.insert(name.clone(), value.clone());
                self.unreported.push((name.clone(), value.clone()));
            }
        }
        self.encoding = home.encoding();
        let conforming = self.reported.get("standard_conforming_strings");
        self.scope.backslash_escapes = conforming.is_some_and(|value| value == "off");
    }
}

impl Transaction {
    /// Reads what names mean to this session: its search path and its temporary relations.
    pub async fn refresh_scope(&mut self) -> Result<()> {
        let generation = self.schema().generation;
        self.claim(&Claim::default(), &[]).await?;
        self.ensure_snapshot().await?;
        let errand = self.begin_errand().await?;
        let home = self.joined_one(errand.shard)?;
        let rows = home.query(SCOPE_QUERY, &[]).await?.rows;
        let setting = |column: usize| rows.first().and_then(|row| row[column].as_deref()).unwrap_or_default();
        let (own, search_path): (Vec<_>, _) =
            rows.iter().filter_map(|row| row[0].clone()).partition(|name| name.starts_with("pg_temp_"));
        let temporary = if own.is_empty() { Vec::new() } else { home.query(TEMPORARY_QUERY, &[]).await?.rows };
        let settings = &mut self.settings;
        settings.scope.search_path = search_path;
        settings.scope.has_temporary_schema = !own.is_empty();
        settings.scope.temporary = temporary.iter().filter_map(|row| row[0].clone()).collect();
        settings.scope.temporary_views =
            temporary.iter().filter_map(|row| row[0].clone().zip(row[1].clone())).collect();
        settings.default_isolation = isolation(setting(1));
        if self.state.block == Block::None {
            settings.idle_limit = duration(setting(2));
        }
        settings.statement_timeout = duration(setting(3));
        settings.lock_timeout = duration(setting(4));
        settings.scope_generation = Some(generation);
        settings.refreshes += 1;
        let mut hasher = DefaultHasher::new();
        // A temporary table may have been made again with other columns.
        let private = (!settings.scope.temporary.is_empty()).then_some(settings.refreshes);
        (generation, &settings.scope, settings.strategy(), private).hash(&mut hasher);
        READ_BY_THE_PARSER.map(|name| settings.value(name)).hash(&mut hasher);
        settings.context = hasher.finish();
        if private.is_some() {
            self.keep_home(Keeping::Always);
        }
        let asked = self.participants.iter().filter(|one| one.shard == errand.shard);
        asked.for_each(|one| self.settings.report(&one.backend));
        self.end_errand(errand);
        Ok(())
    }

    /// The shard that is to run a SET.
    pub async fn setter(&self) -> Result<ShardId> {
        match self.settings.source.filter(|_| !self.settings.is_source_home) {
            Some(stand_in) => Ok(stand_in),
            None => self.adviser().await,
        }
    }

    /// Before a statement on `shard` that may change settings.
    pub async fn before_setting(&mut self, shard: ShardId) -> Result<()> {
        self.backend(shard).await?;
        let settings = &mut self.settings;
        if !settings.is_source_home && settings.source.is_some_and(|source| source != shard) {
            // Only that shard knows which of its values were set LOCAL.
            let message = "the transaction changed settings while the home shard was down";
            return Err(Error::new(sqlstate::SERIALIZATION_FAILURE, message).with_hint("Try it again."));
        }
        settings.before.get_or_insert_with(|| settings.values.clone());
        (settings.source, settings.is_source_home) = (Some(shard), shard == self.topology.home);
        self.participants.iter_mut().filter(|one| one.shard == shard).for_each(|one| one.settings_unsure = true);
        Ok(())
    }

    /// After a statement on the home shard has set or reset `names`; RESET ALL has none.
    pub async fn after_setting(&mut self, names: &[String], reset: bool) -> Result<()> {
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        let is_reset = |name: &str| reset && (has(name) || (names.is_empty() && !IDENTITY.contains(&name)));
        let mut repairs = assignments(self.settings.startup.iter().filter(|(name, _)| is_reset(name)));
        if !repairs.is_empty() {
            // They are queries, and would take the home shard's snapshot alone.
            self.ensure_snapshot().await?;
        }
        if has("synchronous_commit") {
            // Any other value would let a commit be acknowledged before it is logged.
            repairs.push_str("SET synchronous_commit = on");
        }
        let home = self.joined_one(self.settings.source.unwrap_or(self.topology.home))?;
        if !repairs.is_empty() {
            home.batch(&repairs).await?;
        }
        encoding_of(home)?;
        if MODES.into_iter().any(has) {
            let shown = home.batch(&MODES.map(|name| format!("SHOW {name};")).concat()).await?.rows.concat();
            let is_on = |index: usize| Some(shown[index].as_deref() == Some("on"));
            let level = shown[0].as_deref().map(isolation);
            let deferrable = is_on(2).filter(|_| has(MODES[2]));
            self.set_modes(Modes { isolation: level, read_only: is_on(1), deferrable }).await?;
        }
        let mut names: Vec<String> = names.iter().filter(|name| !MODES.contains(&name.as_str())).cloned().collect();
        if has(IDENTITY[0]) {
            names.push(IDENTITY[1].to_owned());
        }
        self.with_home(async |settings, home| settings.read_back(home, &names).await).await?;
        if has(IDLE_LIMIT) || is_reset(IDLE_LIMIT) {
            self.settings.idle_limit = self.settings.value(IDLE_LIMIT).map_or(self.settings.idle_limit, duration);
            self.on_begun(NO_IDLE_LIMIT).await?;
        }
        if self.participants.iter().any(|one| one.begun && !self.settings.are_on(&one.backend)) {
            self.ensure_snapshot().await?;
        }
        Ok(())
    }

    /// After a statement on the home shard that may or may not have reached its `set_config` of `names`, or with
    /// `any` of other names too.
    pub async fn after_set_config(&mut self, names: &[String], any: bool) -> Result<()> {
        let mut sql = "SELECT n FROM pg_catalog.unnest($1::pg_catalog.text[]) n \
                       WHERE pg_catalog.current_setting(n, true) IS NOT NULL"
            .to_owned();
        if any {
            sql.push_str(" UNION SELECT pg_catalog.lower(name) FROM pg_catalog.pg_settings");
            sql.push_str(" WHERE source = 'session' AND name !~ '^(idle_in_)?transaction_' UNION SELECT 'role'");
            sql.push_str(" UNION SELECT pg_catalog.string_to_table(");
            sql.push_str("pg_catalog.current_setting('kintsugi.set_names', true), ' ') EXCEPT SELECT ''");
        }
        let home = self.joined_one(self.topology.home)?;
        let defined = home.query(&sql, &[Some(&quote::array(names))]).await?.rows.concat();
        self.after_setting(&defined.into_iter().flatten().collect::<Vec<_>>(), false).await
    }

    /// After a statement that may have changed settings on other shards, which the session does not follow.
    pub fn distrust_settings(&mut self) {
        let others = self.participants.iter_mut().filter(|one| Some(one.shard) != self.settings.source);
        others.for_each(|participant| participant.backend.settings = None);
    }

    /// Has the backends reset before their next use, unless the session keeps its own.
    pub fn spoil_backend_settings(&mut self) {
        if self.keeping != Keeping::Always {
            self.participants.iter_mut().for_each(|participant| participant.backend.settings = None);
        }
    }

    /// After ROLLBACK TO.
    pub(super) async fn settings_may_have_reverted(&mut self) -> Result<()> {
        for participant in self.participants.iter_mut().filter(|participant| participant.settings_unsure) {
            participant.backend.settings = None;
        }
        if self.settings.changed_relations {
            self.settings.scope_generation = None;
        }
        if self.settings.before.is_none() {
            return Ok(());
        }
        self.with_home(async |settings, home| settings.read_back(home, &[]).await).await
    }

    /// After the transaction has ended on the shards, and before its backends go.
    pub(super) async fn settle_settings(&mut self) {
        if self.settings_may_have_reverted().await.is_err()
            && let Some(before) = self.settings.before.take()
        {
            self.settings.values = before;
            self.settings.scope_generation = None;
        }
        if let (Some(_), Some(limit)) = (&self.settings.before, self.settings.value(IDLE_LIMIT)) {
            self.settings.idle_limit = duration(limit);
        }
        (self.settings.before, self.settings.source) = (None, None);
        self.settings.changed_relations = false;
    }

    /// DISCARD ALL: the settings that the session started with.
    pub fn reset_settings(&mut self) {
        let reported = std::mem::take(&mut self.settings.reported);
        self.settings = Settings { reported, ..Settings::new(std::mem::take(&mut self.settings.startup)) };
        self.sequence_epoch = self.sequence_epoch.wrapping_add(1);
    }

    async fn with_home(&mut self, work: impl AsyncFnOnce(&mut Settings, &mut Backend) -> Result<()>) -> Result<()> {
        let source = self.settings.source.unwrap_or(self.topology.home);
        let home = self.participants.iter_mut().find(|participant| participant.shard == source);
        let home = home.ok_or_else(|| Error::internal("the home shard has moved"))?;
        work(&mut self.settings, &mut home.backend).await
    }
}

fn encoding_of(backend: &Backend) -> Result<Encoding> {
    backend.parameters.get("client_encoding").map_or(Ok(Encoding::Utf8), |name| Encoding::named(name))
}

fn sort(values: &mut [(String, String)]) {
    values.sort_by_key(|(name, _)| IDENTITY.iter().position(|last| last == name));
}

fn assignments<'a>(values: impl Iterator<Item = &'a (String, String)>) -> String {
    let assign = |(name, value): &(String, String)| {
        format!("SELECT pg_catalog.set_config({}, {}, false);", quote::literal(name), quote::literal(value))
    };
    values.map(assign).collect()
}

/// As SHOW prints a setting in milliseconds; `None` for 0.
fn duration(text: &str) -> Option<Duration> {
    let (number, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit())?);
    let units = [("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    Some(Duration::from_millis(number.parse::<u64>().ok()? * units.iter().find(|(name, _)| *name == unit)?.1))
}

fn isolation(level: &str) -> Isolation {
    match level {
        "serializable" => Isolation::Serializable,
        "repeatable read" => Isolation::RepeatableRead,
        "read uncommitted" => Isolation::ReadUncommitted,
        _ => Isolation::ReadCommitted,
    }
}
