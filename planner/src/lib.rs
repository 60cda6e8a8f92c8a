//! SQL text and a catalog in, a plan out. There is no I/O here and no topology: a plan names keys or all partitions.
//!
//! No other crate searches a statement's text: whatever the node must know of one is in its [`Plan`].
//!
//! A statement passes through these modules in order, and leaves as soon as one of them can place it.
//!
//! | Module | Job |
//! | --- | --- |
//! | `scan`, `cache` | Lift out the literals, and look the rest up |
//! | `lists` | If it is too large for that, keep only samples of its long lists |
//! | `command`, `utility` | Tell its kind, and plan whatever is no query |
//! | `survey` | What it may do, from its tokens. With no sharded or reference table, it goes home unparsed |
//! | `syntax`, `bind` | Cut it into clauses, and resolve its names |
//! | `analysis`, `route` | Which rows can matter, and whether one shard has them all |
//! | `steps`, `write`, `page` | What each shard runs otherwise |
//!
//! A plan gives PostgreSQL's answer, or planning fails with `0A000`. A statement that PostgreSQL would reject may
//! get any plan, so the caller has the home shard check the client's text before it runs steps.

mod analysis;
mod bind;
mod cache;
pub mod catalog;
mod command;
pub mod dump;
mod effects;
mod lists;
mod mentions;
mod page;
mod plan;
mod route;
mod scan;
mod statement;
mod steps;
mod survey;
mod syntax;
mod utility;
mod write;

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use kintsugi_conf::Result;

pub use catalog::{Catalog, Touched};
pub use command::{Command, is_dated};
pub use effects::{Effects, SideEffect};
pub use kintsugi_conf::KeyKind;
pub use lists::{Listing, Lists};
pub use plan::*;
pub use scan::{is_number, literal_value, parameter_index, parameters, split};

/// Plans under one catalog. A schema change makes a new planner, and so empties the cache.
pub struct Planner {
    catalog: Catalog,
    cache: cache::Cache,
    custom_settings: OnceLock<BTreeSet<String>>,
}

impl Planner {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog, cache: cache::Cache::default(), custom_settings: OnceLock::new() }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Those that policies, views, defaults and routines read.
    pub fn custom_settings(&self) -> &BTreeSet<String> {
        self.custom_settings.get_or_init(|| self.catalog.custom_settings())
    }

    /// The plan, if the cache has it. That takes no longer than one scan of the text.
    pub fn cached(&self, statement: &str, scope: &Scope, strategy: Strategy) -> Option<Planned> {
        let (key, literals) = self.cache.lift(statement, scope, strategy)?;
        Some(Planned { plan: self.cache.get(&key, scope, statement, &literals)?, literals })
    }

    /// Plans one statement. The deepest that it accepts needs a stack of a few megabytes.
    pub fn plan(&self, statement: &str, scope: &Scope, strategy: Strategy) -> Result<Planned> {
        let context = statement::Context { catalog: &self.catalog, scope, strategy };
        let finish =
            |action, effects, lists| Arc::new(Plan { command: Command::of(statement), action, effects, lists });
        let Some((key, literals)) = self.cache.lift(statement, scope, strategy) else {
            let (mut cursor, lists) = lists::abridge(statement, scope.backslash_escapes);
            let draft = utility::plan(&mut cursor, context)?;
            let plan = finish(draft.action, draft.effects, if cursor.is_abridged { lists } else { Lists::default() });
            let literals = cursor.tokens.iter().filter(|token| token.is_literal());
            return Ok(Planned { plan, literals: literals.map(|token| token.start..token.end()).collect() });
        };
        if let Some(plan) = self.cache.get(&key, scope, statement, &literals) {
            return Ok(Planned { plan, literals });
        }
        let draft = utility::plan(&mut syntax::Cursor::new(statement, scope.backslash_escapes), context)?;
        let plan = finish(draft.action, draft.effects, Lists::default());
        // SELECT INTO begins like a query, but its plan holds its text.
        if !matches!(plan.action, Action::SchemaChange(_)) {
            let pinned = draft
                .pinned
                .iter()
                .filter_map(|index| Some((*index, statement[literals.get(*index)?.clone()].to_owned())));
            self.cache.insert(key, scope, pinned.collect(), plan.clone());
        }
        Ok(Planned { plan, literals })
    }
}
