//! What a statement may do besides its answer, judged from its tokens alone, so that it need not be parsed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kintsugi_conf::{Error, Result, TableUse};

use crate::catalog::{ANY_SETTING, COMPUTED_SETTING, Catalog, Flags, Placement, Table, Traits};
use crate::effects::{Effects, SideEffect};
use crate::mentions::manners;
use crate::plan::Scope;
use crate::scan::{Kind, Token, literal_value, scan};

/// The functions whose first argument names what they change.
pub(crate) const NAMING_CALLS: [&str; 4] = ["nextval", "setval", "next_identity", "set_config"];

pub(crate) struct Survey {
    pub effects: Effects,
    pub traits: Traits,
    /// It names a sharded or reference table, or a view of one.
    pub names_distributed: bool,
    /// The literals whose values went into `effects`.
    pub pinned: BTreeSet<usize>,
}

impl Survey {
    pub fn of(tokens: &[Token], catalog: &Catalog, scope: &Scope) -> Result<Self> {
        let mut traits = catalog.judge(tokens);
        let inner = temporary_definitions(tokens, scope);
        traits.merge(&catalog.judge(&inner));
        if traits.has(Flags::LARGE_OBJECT) {
            return Err(Error::unsupported(
                "large objects cannot be written, as the log does not carry them",
                "Use a bytea column.",
            ));
        }
        if traits.has(Flags::ONE_SERVER) {
            return Err(Error::unsupported(
                "a replication slot or a base backup would have only one shard's part of the data",
                "Use pg_dump, or kintsugi.archive().",
            ));
        }
        if traits.has(Flags::WRITES_CATALOG) {
            return Err(Error::unsupported(
                "system catalogs cannot be written directly, as the log does not carry them",
                "Make the change with DDL.",
            ));
        }
        let tables = named_tables([tokens, &inner], catalog, scope);
        let has = |words: &[&str]| tokens.iter().any(|token| token.is_any(words));
        let locks = tokens.windows(2).any(|pair| pair[0].is_any(&["for", "key"]) && pair[1].is("share"));
        let names_temporary =
            tokens.iter().filter_map(Token::name).any(|name| scope.temporary.iter().any(|own| *own == name));
        let mut effects = Effects {
            tables: used_tables([tokens, &inner], catalog, scope),
            writes: traits.has(Flags::WRITES) || locks,
            // The catalog does not hold temporary objects.
            runs_code: scope.has_temporary_schema || catalog.reaches_code(tokens),
            may_change_schema: traits.has(Flags::CHANGES_SCHEMA | Flags::DYNAMIC),
            reads_clock: traits.has(Flags::CLOCK),
            reads_statement_clock: traits.has(Flags::STATEMENT_CLOCK),
            collations: catalog.has_collations()
                || has(&["collate"])
                || traits.has(Flags::HOME)
                || !scope.temporary.is_empty(),
            ..Effects::default()
        };
        effects.add_if(traits.has(Flags::CURRVAL), SideEffect::ReadsCurrval);
        effects.add_if(traits.has(Flags::KEEPS_BACKEND), SideEffect::LeavesState);
        effects.add_if(traits.has(Flags::ADMIN), SideEffect::MakesRequests);
        // The catalog does not hold the triggers of temporary tables.
        let is_unseen = traits.has(Flags::UNSAFE) || (names_temporary && traits.has(Flags::WRITES));
        effects.add_if(is_unseen, SideEffect::Watched);
        effects.side_effects.extend(traits.settings.iter().filter_map(|name| match name.as_str() {
            ANY_SETTING => Some(SideEffect::SetsAny),
            COMPUTED_SETTING => None,
            _ => Some(SideEffect::Sets(name.clone())),
        }));
        let views = tables.iter().filter(|table| table.schema == "kintsugi");
        effects.side_effects.extend(views.map(|view| SideEffect::ReadsView(view.name.clone())));
        let names_distributed = tables.iter().any(|table| table.is_distributed());
        let mut survey = Self { effects, traits, names_distributed, pinned: BTreeSet::new() };
        if has(&["insert", "default", "copy"]) && (survey.effects.writes || has(&["copy"])) {
            tables.iter().for_each(|table| survey.defaults(table, catalog));
        }
        survey.arguments(tokens, catalog, scope);
        let draws_unseen = reaches_sequences(tokens, &tables, survey.effects.writes, catalog);
        survey.effects.add_if(draws_unseen, SideEffect::DrawsFromAny);
        survey.effects.needs_no_shard = survey.needs_no_shard(tokens);
        Ok(survey)
    }

    fn needs_no_shard(&self, tokens: &[Token]) -> bool {
        let effects = &self.effects;
        // OIDs are the home shard's.
        let needs_one = |token: &Token| {
            token.is_any(&["from", "table"]) || token.name().is_some_and(|name| name.starts_with("reg"))
        };
        tokens.first().is_some_and(|first| first.is_any(&["select", "show"]))
            && !(effects.writes || effects.runs_code || self.traits.has(Flags::HOME))
            && effects.side_effects.is_empty()
            && !tokens.iter().any(needs_one)
    }

    fn defaults(&mut self, table: &Table, catalog: &Catalog) {
        for column in table.columns.iter().filter(|column| column.default_varies) {
            self.effects.side_effects.extend(column.sequences.iter().cloned().map(SideEffect::Draws));
            let traits = catalog.judge(&scan(column.default.as_deref().unwrap_or_default(), false).collect::<Vec<_>>());
            self.effects.reads_clock |= traits.has(Flags::CLOCK);
            self.effects.reads_statement_clock |= traits.has(Flags::STATEMENT_CLOCK);
            self.effects.add_if(traits.has(Flags::SEQUENCE) && column.sequences.is_empty(), SideEffect::DrawsFromAny);
            self.effects.add_if(traits.has(Flags::UNSAFE) && table.placement == Placement::Plain, SideEffect::Watched);
        }
    }

    /// Of the [`NAMING_CALLS`].
    fn arguments(&mut self, tokens: &[Token], catalog: &Catalog, scope: &Scope) {
        let mut literals = 0;
        for (at, token) in tokens.iter().enumerate() {
            literals += usize::from(token.is_literal());
            let Some(name) = token.name().filter(|_| tokens.get(at + 1).is_some_and(|next| next.is("("))) else {
                continue;
            };
            if !NAMING_CALLS.contains(&&*name) {
                continue;
            }
            let is_alone = tokens.get(at + 3).is_some_and(|next| next.is_any(&[",", ")", "::"]));
            let argument = tokens.get(at + 2).filter(|_| is_alone);
            let value = argument
                .filter(|token| token.kind == Kind::String)
                .and_then(|token| literal_value(token.text, scope.backslash_escapes));
            self.pinned.extend(value.is_some().then_some(literals));
            if name != "set_config" {
                let name: Vec<Token> = scan(value.as_deref().unwrap_or_default(), false).collect();
                let sequence = relation_at(&name, name.len().saturating_sub(1), catalog, scope);
                let draw = sequence.map_or(SideEffect::DrawsFromAny, |known| SideEffect::Draws(known.qualified_name()));
                self.effects.side_effects.insert(draw);
            } else if value.is_none() {
                let parameter =
                    argument.and_then(|token| token.text.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1));
                self.effects.side_effects.insert(parameter.map_or(SideEffect::SetsAny, SideEffect::SetsByParameter));
            }
        }
    }
}

/// Whether code that the statement runs, but does not show, may draw from a sequence.
fn reaches_sequences(tokens: &[Token], tables: &[&Arc<Table>], writes: bool, catalog: &Catalog) -> bool {
    let mut called = tokens.windows(2).filter(|pair| pair[1].is("(")).filter_map(|pair| pair[0].name());
    let draws = |flags: Flags| flags.has(Flags::SEQUENCE | Flags::DYNAMIC);
    let through = |table: &&Arc<Table>| {
        // Rows that are routed to a child, or written through a view or a cascade, meet code of other tables.
        let indirect =
            table.has_rules || table.view.is_some() || !table.children.is_empty() || !table.referrers.is_empty();
        table.view.as_ref().is_some_and(|view| draws(view.traits.flags))
            || (writes && table.triggers.iter().any(|trigger| draws(trigger.traits.flags)))
            || (writes && indirect && (table.has_rules || table.view.is_some() || catalog.has_drawing_triggers()))
    };
    called.any(|name| {
        let flags = catalog.call(&name).flags;
        flags.has(Flags::USER) && draws(flags)
    }) || tables.iter().any(through)
}

/// The definitions of the temporary views that the statement may read, directly or not.
fn temporary_definitions<'a>(tokens: &[Token], scope: &'a Scope) -> Vec<Token<'a>> {
    let (mut found, mut unread) = (Vec::new(), Vec::from_iter(&scope.temporary_views));
    let names = |tokens: &[Token], view: &str| tokens.iter().any(|token| token.name().is_some_and(|name| name == view));
    while let Some(at) = unread.iter().position(|(view, _)| names(tokens, view) || names(&found, view)) {
        found.extend(scan(&unread.swap_remove(at).1, false));
    }
    found
}

fn relation_at<'a>(tokens: &[Token], at: usize, catalog: &'a Catalog, scope: &Scope) -> Option<&'a Arc<Table>> {
    let name = tokens.get(at)?.name()?;
    let schema = if at >= 2 && tokens[at - 1].is(".") { Some(tokens[at - 2].name()?) } else { None };
    catalog.resolve(schema.as_deref(), &name, scope)
}

/// Every relation that some name in the text could mean, and those that these read if they are views.
fn named_tables<'a>(texts: [&[Token]; 2], catalog: &'a Catalog, scope: &Scope) -> Vec<&'a Arc<Table>> {
    let (mut tables, mut seen, mut next) = (Vec::<&Arc<Table>>::new(), BTreeSet::new(), 0);
    let mut add = |tables: &mut Vec<&'a Arc<Table>>, tokens: &[Token]| {
        let found = (0..tokens.len()).filter_map(|at| relation_at(tokens, at, catalog, scope));
        tables.extend(found.filter(|table| seen.insert(table.oid)));
    };
    texts.into_iter().for_each(|tokens| add(&mut tables, tokens));
    while let Some(table) = tables.get(next) {
        if let Some(view) = table.view.as_ref().filter(|view| !view.materialized) {
            add(&mut tables, &scan(&view.definition, false).collect::<Vec<_>>());
        }
        next += 1;
    }
    tables
}

/// Those of the [`named_tables`] whose names stand where a table's can.
fn used_tables(texts: [&[Token]; 2], catalog: &Catalog, scope: &Scope) -> Vec<TableUse> {
    let mentioned = |tokens: &[Token]| {
        let placed = manners(tokens).into_iter().enumerate();
        Vec::from_iter(placed.filter_map(|(at, manner)| Some((manner?, relation_at(tokens, at, catalog, scope)?))))
    };
    let mut waiting = texts.map(mentioned).concat();
    let mut found = BTreeMap::new();
    while let Some((manner, table)) = waiting.pop() {
        if found.get(&table.oid).is_some_and(|known| *known >= manner) {
            continue;
        }
        found.insert(table.oid, manner);
        if let Some(view) = table.view.as_ref().filter(|view| !view.materialized) {
            let mut inner = mentioned(&Vec::from_iter(scan(&view.definition, false)));
            // Whatever is done to a view is done to one of its tables, and the others may only be read.
            if let [(own, _)] = &mut inner[..] {
                *own = manner.max(*own);
            }
            waiting.append(&mut inner);
        }
    }
    found.into_iter().map(|(table, manner)| TableUse { table, manner }).collect()
}
