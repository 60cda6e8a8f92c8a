//! Plans a SELECT, INSERT, UPDATE, DELETE or MERGE, by the cheapest way that is certainly right.

use std::collections::BTreeSet;

use kintsugi_conf::{Error, Result, sqlstate};

use crate::analysis::{Facts, Usage, key};
use crate::bind::{Binder, keep_at_home, simplify};
use crate::catalog::{Catalog, Flags, Placement, Table};
use crate::effects::{Effects, SideEffect};
use crate::plan::{self, Action, Merge, Scope, Strategy, Tag, Target};
use crate::steps::{Fragment, Steps};
use crate::survey::Survey;
use crate::syntax::*;
use crate::write::{Reach, changes_key, spell_out_defaults, writes};
use crate::{lists, page, route};

/// The tree of so many takes about a gigabyte. Of a long list only the samples count.
const MAX_TOKENS: usize = 2_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub catalog: &'a Catalog,
    pub scope: &'a Scope,
    pub strategy: Strategy,
}

/// A plan, and the literals that a statement must share with this one in order to share it.
pub(crate) struct Draft {
    pub action: Action,
    pub effects: Effects,
    pub pinned: BTreeSet<usize>,
}

/// For one shard to run as it is.
pub(crate) fn relayed(target: Target) -> plan::Query {
    let (clocked, refusal, steps, merge, counted) = Default::default();
    plan::Query { direct: Some(target), clocked, refusal, steps, result: 0, merge, tag: Tag::Select, counted }
}

pub(crate) fn at_home(survey: Survey) -> Draft {
    Draft { action: Action::Query(relayed(Target::Home)), effects: survey.effects, pinned: survey.pinned }
}

pub(crate) fn plan(cursor: &mut Cursor, context: Context) -> Result<Draft> {
    let survey = Survey::of(&cursor.tokens, context.catalog, context.scope)?;
    let is_page = cursor
        .tokens
        .windows(2)
        .any(|pair| pair[0].name().is_some_and(|name| name == "continuation") && pair[1].is("("));
    let is_for_home = !survey.names_distributed && !is_page;
    let computes_setting = survey.effects.has(&SideEffect::SetsAny) && !cursor.sees("call");
    if is_for_home && !survey.traits.has(Flags::SHARDED) && !computes_setting {
        return Ok(at_home(survey));
    }
    let is_call = cursor.eat("call");
    let parsed = if cursor.tokens.len() > MAX_TOKENS {
        let message = format!("cannot plan a statement of more than {MAX_TOKENS} tokens across shards");
        Err(Error::new(sqlstate::STATEMENT_TOO_COMPLEX, message)
            .with_hint("Put the values in VALUES, IN or ARRAY, with no column or subquery among them."))
    } else if is_call {
        cursor.expression().map(|call| Query::of(Select { items: vec![Item::new(call, "call")], ..Select::default() }))
    } else {
        cursor.statement()
    };
    let mut query = match parsed {
        Err(_) if is_for_home => return Ok(at_home(survey)),
        parsed => parsed?,
    };
    let mut binder = Binder::new(context.catalog, context.scope);
    binder.bind(&mut query)?;
    // A page's key is bound to every token.
    if cursor.is_abridged && (is_page || !cursor.lists.is_empty() || !lists::are_intact(&query)) {
        *cursor = Cursor::new(cursor.text, context.scope.backslash_escapes);
        return plan(cursor, context);
    }
    for write in query.with.iter_mut().map(|cte| &mut cte.query.body).chain([&mut query.body]) {
        if let Body::Write(write) = write {
            crate::write::through_view(write, &mut binder)?;
        }
    }
    keep_at_home(&mut query);
    spell_out_defaults(&mut query, &mut binder)?;
    let Survey { mut effects, mut pinned, .. } = survey;
    let action = if is_page && page::is_page(&query) {
        effects.rule_out(&SideEffect::Watched);
        Action::Page(page::plan(query, page::identity(cursor), &mut binder)?)
    } else {
        Action::Query(choose(query, is_call, &mut binder, &mut effects, context.strategy)?)
    };
    pinned.append(&mut binder.pinned);
    Ok(Draft { action, effects, pinned })
}

fn choose(
    mut query: Query,
    is_call: bool,
    binder: &mut Binder,
    effects: &mut Effects,
    strategy: Strategy,
) -> Result<plan::Query> {
    let mut usage = Usage::of(&query);
    if binder.has_temporary_view {
        usage.flags = usage.flags | Flags::HOME;
    }
    let (mut writes_copies, mut unseen) = (false, usage.flags.has(Flags::UNSAFE));
    for write in writes(&query) {
        let reach = Reach::of(write, binder.catalog);
        reach.check()?;
        let placement = write.target.placement();
        writes_copies |= placement == Some(Placement::Reference);
        unseen |= placement == Some(Placement::Plain) && reach.traits.has(Flags::UNSAFE);
        if let Some(name) = &write.cursor
            && effects.cursor.replace(name.clone()).is_some_and(|other| other != *name)
        {
            return Err(Error::unsupported("cannot write through two cursors at once", "Use two statements."));
        }
        effects.cascades |= reach.cascades;
        effects.writes_any_partition |=
            reach.strays() || write.target.key().is_some_and(|key| changes_key(write, &key));
        effects.tables.extend(reach.uses());
        effects.add_if(reach.changes_lookups, SideEffect::ChangesLookups);
        effects.add_if(skips_any_conflict(write)?, SideEffect::SkipsAnyConflict);
    }
    let is_rewritten = usage.flags.has(Flags::REWRITTEN) && !effects.has(&SideEffect::Watched);
    if usage.sharded.is_empty() && !writes_copies && !usage.flags.has(Flags::LOCAL) && !is_rewritten {
        effects.cursor = None;
        let is_for_home =
            unseen || !usage.has_tables || usage.flags.has(Flags::HOME | Flags::WRITES) || effects.reads_clock;
        if !is_for_home {
            effects.rule_out(&SideEffect::Watched);
        }
        return Ok(relayed(if is_for_home { Target::Home } else { Target::Anywhere }));
    }
    if unseen {
        return Err(Error::unsupported(
            "a function, trigger or policy here may use sharded tables, of which each shard has only a part",
            "Write its query into the statement. If it uses only the rows of the key that is its first argument, \
             say so with ALTER FUNCTION ... SET kintsugi.local = on.",
        ));
    }
    effects.rule_out(&SideEffect::Watched);
    let writes_locally = usage.flags.has(Flags::LOCAL) && effects.writes;
    effects.add_if(writes_locally && binder.catalog.has_lookups(), SideEffect::ChangesLookups);
    if !usage.has_tables && usage.flags.has(Flags::LOCAL) {
        return local_call(query, is_call, binder);
    }
    // The home shard does not check this text, and spelling out defaults hides a value that a column must not get.
    let guards_columns = |write: &&Write| {
        write.target.table().is_some_and(|table| table.columns.iter().any(|column| column.identity || column.generated))
    };
    let is_faithful = binder.views.is_empty() && !writes(&query).iter().any(guards_columns);
    let clocked = (effects.reads_clock && is_faithful).then(|| sql![query].parts);
    simplify(&mut query);
    let facts = Facts::collect(&mut query);
    let direct = route::direct(&query, &facts)
        .filter(|_| strategy == Strategy::Cheapest && !usage.flags.has(Flags::HOME | Flags::REWRITTEN));
    let mut steps = Steps::new(binder, facts, strategy);
    steps.check_views(&query);
    steps.settle_ctes(&mut query);
    let (result, merge, tag, counted) = match query.write().map(|write| (write.verb, write.returning.is_empty())) {
        None => {
            let (fragment, merge) = steps.answer(query);
            (steps.push(fragment), merge, Tag::Select, Vec::new())
        }
        Some((verb, is_silent)) => {
            let written = steps.write(query);
            let ends_elsewhere =
                strategy == Strategy::EndAtHome && !is_silent && !matches!(steps.target(written.rows), Target::Home);
            let rows = if ends_elsewhere { steps.concatenate(&[written.rows]) } else { written.rows };
            let tag = match verb {
                Verb::Insert => Tag::Insert,
                Verb::Update => Tag::Update,
                Verb::Delete => Tag::Delete,
                Verb::Merge => Tag::Merge,
            };
            (rows, Merge::default(), tag, written.counted)
        }
    };
    let clocked = clocked.filter(|_| direct.is_some());
    let (steps, refusal) = match steps.finish() {
        Ok(steps) => (steps, None),
        Err(refusal) if direct.is_some() => (Vec::new(), Some(refusal)),
        Err(refusal) => return Err(refusal),
    };
    Ok(plan::Query { direct, clocked, refusal, steps, result, merge, tag, counted })
}

/// A lookup finds a duplicate only once the statement has run, which is too late for ON CONFLICT.
fn skips_any_conflict(write: &Write) -> Result<bool> {
    let (Some(arbiter), Some(table)) = (&write.conflict, write.target.table()) else { return Ok(false) };
    let is_named = |column: &str| match &sql![arbiter].parts[..] {
        [plan::Part::Text(text)] => text.trim_matches(['(', ')', ' ', '"']) == column,
        _ => false,
    };
    match table.lookups.iter().find(|(_, column)| is_named(column)) {
        Some((_, column)) => Err(Error::unsupported(
            format!("ON CONFLICT cannot use the lookup on {column}"),
            "Use MERGE, or an UPDATE and then an INSERT if it finds no row.",
        )),
        None => Ok(arbiter.is_empty() && !table.lookups.is_empty()),
    }
}

/// A statement with no table that calls a local function runs on the shard of that function's first argument.
fn local_call(query: Query, is_call: bool, binder: &mut Binder) -> Result<plan::Query> {
    let refusal = |why: &str| {
        Error::unsupported(
            format!("cannot call a local function {why}"),
            "Call one at a time, with the shard key first.",
        )
    };
    let [call] = route::local_calls(&query)[..] else { return Err(refusal("beside another")) };
    let argument =
        members(&call.arguments).next().filter(|argument| !argument.iter().any(|node| node.is("=>") || node.is(":=")));
    let (Some(argument), Some(kind)) = (argument, call.flags.local_kind()) else {
        return Err(refusal("without its key"));
    };
    let usage = Usage::of(argument);
    if usage.may_differ() || !usage.free.is_empty() {
        return Err(refusal("with a key that may change"));
    }
    if Usage::of(&query).flags.has(Flags::HOME) {
        return Err(refusal("that uses plain tables, sequences or the session's state"));
    }
    let type_name = match kind {
        plan::KeyKind::Integer => "bigint",
        plan::KeyKind::Text => "text",
        plan::KeyKind::Uuid => "uuid",
    };
    let mut steps = Steps::new(binder, Facts::default(), Strategy::Cheapest);
    let partition =
        steps.push(Fragment::anywhere(sql!["SELECT kintsugi.partition_of(CAST(", argument, " AS ", type_name, "))"]));
    let mut sql = if is_call { sql!["CALL ", call] } else { sql![query] };
    sql.flags = sql.flags.without(Flags::LOCAL);
    let result = steps.push(Fragment { sql, target: Target::Split(vec![partition]) });
    let direct = key(argument, kind).map(|key| Target::Keys(vec![key]));
    Ok(plan::Query {
        direct,
        steps: steps.finish()?,
        result,
        tag: if is_call { Tag::Call } else { Tag::Select },
        ..relayed(Target::Home)
    })
}

impl Steps<'_, '_> {
    /// Steps read a view's tables as the client, so the view's own privileges are checked apart.
    fn check_views(&mut self, query: &Query) {
        let views = Vec::from_iter(self.binder.views.iter().map(|(_, view)| view.clone()));
        let mut has_policies = false;
        query.walk(&mut |visit| {
            has_policies |= matches!(visit, Visit::Rel(rel) if rel.table().is_some_and(|table| table.row_security));
            true
        });
        let as_owner = |table: &&std::sync::Arc<Table>| table.view.as_ref().is_some_and(|view| !view.invoker);
        if let Some(view) = views.iter().find(as_owner).filter(|_| has_policies) {
            self.refuse(
                format!("cannot apply row security as the owner of view {} across shards", view.name),
                "Set security_invoker on the view.",
            );
        }
        if !views.is_empty() {
            let each = views.iter().enumerate().map(|(at, view)| format!("{} AS view_{at}", view.qualified_name()));
            self.push(Fragment::anywhere(sql!["SELECT FROM ", Sql::list(each, ", "), " WHERE false"]));
        }
    }
}
