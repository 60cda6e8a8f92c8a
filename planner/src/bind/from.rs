//! Binds FROM lists, and looks columns up in what they make visible.

use kintsugi_conf::{Error, quote};

use super::Binder;
use crate::catalog::{Flags, Placement};
use crate::syntax::*;

const SYSTEM_COLUMNS: [&str; 6] = ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"];
/// Functions whose one column takes the name of the alias.
const SCALAR_SETS: [&str; 4] = ["generate_series", "generate_subscripts", "regexp_split_to_table", "string_to_table"];

/// A name in FROM and the columns under it.
#[derive(Clone, Default)]
pub(super) struct Entry {
    name: Option<String>,
    /// A table's schema, and the name that it is printed under.
    table: Option<(String, String)>,
    columns: Vec<(String, ColumnRef)>,
    pub rels: Vec<RelId>,
    /// Those of `rels` that may have further columns.
    open: Vec<RelId>,
    has_records: bool,
    /// A sharded table's key.
    key: Option<String>,
    /// Its columns are reached through its name only, since a join above it shows them.
    qualified_only: bool,
    version: Option<Version>,
}

impl Entry {
    fn of(rel: &Rel) -> Self {
        let named = rel.fields.list.iter().filter_map(|field| Some((field.name.as_ref()?, &field.ty)));
        let columns: Vec<_> =
            named.map(|(name, ty)| (name.clone(), known(&rel.alias, rel.id, name, ty.clone()))).collect();
        let open = rel.fields.open || columns.len() < rel.fields.list.len();
        Self {
            name: Some(rel.alias.clone()),
            table: rel
                .placement()
                .map(|_| (rel.table().map_or("pg_temp", |table| &table.schema).into(), rel.alias.clone())),
            columns,
            rels: vec![rel.id],
            open: if open { vec![rel.id] } else { Vec::new() },
            has_records: rel.fields.has_records(),
            key: rel.key().map(|key| key.name),
            qualified_only: false,
            version: None,
        }
    }

    fn find(&self, name: &str) -> Option<ColumnRef> {
        let own = self.columns.iter().find(|(own, _)| own == name).map(|(_, column)| column.clone());
        let system = self.table.is_some() && SYSTEM_COLUMNS.contains(&name);
        own.or_else(|| system.then(|| known("", self.rels[0], name, Type::Unknown)))
    }

    fn whole(&self) -> Vec<(RelId, Option<String>)> {
        self.rels.iter().map(|rel| (*rel, None)).collect()
    }

    /// What a name that is not among the known columns may be.
    fn guesses(&self, name: &str) -> Vec<(RelId, Option<String>)> {
        self.open.iter().map(|rel| (*rel, Some(name.to_owned()))).collect()
    }
}

fn known(qualifier: &str, rel: RelId, name: &str, ty: Type) -> ColumnRef {
    ColumnRef::new(qualifier, name, Binding::Known(Slot { rel, name: name.to_owned() }), ty)
}

impl Binder<'_> {
    fn entries(&mut self) -> &mut Vec<Entry> {
        let last = self.levels.len() - 1;
        &mut self.levels[last].entries
    }

    /// Binds a FROM list into the current level.
    pub(super) fn enter(&mut self, list: &mut [From]) {
        for from in list {
            self.from(from);
        }
    }

    /// Returns where its entries begin. The last of them shows all of its columns.
    fn from(&mut self, from: &mut From) -> usize {
        let start = self.entries().len();
        match from {
            From::Rel(rel) => {
                self.rel(rel);
                // Tables of two schemas may share a name, which the rows that stand in for them could not.
                let name = Some(rel.alias.clone());
                if self.entries().iter().any(|entry| entry.name == name) {
                    rel.alias = format!("kintsugi_namesake_{}", rel.id.0);
                }
                self.entries().push(Entry { name, ..Entry::of(rel) });
            }
            From::Join(join) => {
                self.from(&mut join.left);
                let middle = self.from(&mut join.right);
                // ON sees the two sides and outer levels, but not the rest of this one.
                let before: Vec<Entry> = self.entries().drain(..start).collect();
                self.any(&mut join.on);
                self.entries().splice(..0, before);
                self.join(join, start, middle);
            }
        }
        start
    }

    fn join(&mut self, join: &mut Join, start: usize, middle: usize) {
        let entries = self.entries();
        let (left, right) = (entries[middle - 1].clone(), entries[entries.len() - 1].clone());
        entries[start..].iter_mut().for_each(|entry| entry.qualified_only = true);
        let mut both = Entry {
            rels: [&left.rels[..], &right.rels].concat(),
            open: [&left.open[..], &right.open].concat(),
            has_records: left.has_records || right.has_records,
            ..Entry::default()
        };
        if join.natural && both.open.is_empty() {
            let names = left.columns.iter().map(|(name, _)| name.clone());
            (join.natural, join.using) = (false, names.filter(|name| right.find(name).is_some()).collect());
        }
        for name in &join.using {
            let side = |entry: &Entry| {
                entry
                    .find(name)
                    .unwrap_or_else(|| ColumnRef::new("", name, Binding::Vague(entry.guesses(name)), Type::Unknown))
            };
            let (one, other) = (side(&left), side(&right));
            both.columns.push((name.clone(), merged(name, join.kind, &one, &other)));
            join.on.push(vec![Node::Column(Box::new(one)), Node::token("="), Node::Column(Box::new(other))]);
        }
        if let Some(alias) = &join.using_alias {
            entries.push(Entry { name: Some(alias.clone()), qualified_only: true, ..both.clone() });
        }
        let others = left.columns.into_iter().chain(right.columns).filter(|(name, _)| !join.using.contains(name));
        both.columns.extend(others);
        if join.natural || join.alias.as_ref().is_some_and(|(_, columns)| !columns.is_empty()) {
            // Which columns are merged or renamed is not tracked, so any name may mean any of them.
            (both.columns, both.open) = (Vec::new(), [&both.rels[..], &both.rels].concat());
        }
        if let Some((alias, _)) = &join.alias {
            entries.truncate(start);
            both.name = Some(alias.clone());
            for (name, column) in &mut both.columns {
                *column = ColumnRef::new(alias, name, column.binding.clone(), column.ty.clone());
            }
        }
        entries.push(both);
    }

    pub(super) fn target(&mut self, write: &mut Write) {
        // A CTE does not hide the table that is written.
        let ctes = std::mem::take(&mut self.ctes);
        self.is_in_target = true;
        self.rel(&mut write.target);
        self.is_in_target = false;
        self.ctes = ctes;
        let entry = Entry::of(&write.target);
        if write.conflict.is_some() {
            self.entries().push(Entry { name: Some("excluded".into()), qualified_only: true, ..entry.clone() });
        }
        self.entries().insert(0, entry);
    }

    /// Makes the current level what RETURNING sees.
    pub(super) fn show_returned(&mut self, write: &Write) {
        let entries = self.entries();
        if write.verb == Verb::Merge {
            // Its star gives the source's columns first.
            entries.rotate_left(1);
        }
        for (version, own, given) in
            [(Version::Old, "old", &write.versions.old), (Version::New, "new", &write.versions.new)]
        {
            let alias = given.clone().unwrap_or_else(|| own.to_owned());
            let is_taken =
                given.is_none() && [&write.versions.old, &write.versions.new].contains(&&Some(alias.clone()));
            if !write.returning.is_empty()
                && !is_taken
                && entries.iter().all(|entry| entry.name.as_ref() != Some(&alias))
            {
                let mut entry = Entry::of(&Rel { alias, ..write.target.clone() });
                entry.columns.iter_mut().for_each(|(_, column)| column.version = Some(version));
                entries.push(Entry { qualified_only: true, version: Some(version), ..entry });
            }
        }
    }

    pub(super) fn has_system_columns(&self, rel: RelId) -> bool {
        self.levels.iter().flat_map(|level| &level.entries).any(|entry| entry.rels == [rel] && entry.table.is_some())
    }

    fn rel(&mut self, rel: &mut Rel) {
        rel.id = self.next_id();
        rel.fields = match &mut rel.source {
            Source::Table { .. } => self.table(rel),
            Source::Query(query) => {
                let hidden = if rel.lateral { Vec::new() } else { std::mem::take(self.entries()) };
                self.query(query);
                self.entries().extend(hidden);
                query.fields.clone()
            }
            Source::Function { call, definitions } => {
                self.expr(call);
                function_fields(call, &rel.alias, if definitions.is_empty() { 0 } else { rel.columns.len() })
            }
            Source::Cte(_) | Source::Input { .. } => rel.fields.clone(),
        };
        if rel.fields.open && !rel.columns.is_empty() {
            let ty = if rel.fields.has_records() { Type::Record } else { Type::Unknown };
            rel.fields.list = vec![Field { name: None, ty }; rel.columns.len()];
        }
        for (field, name) in rel.fields.list.iter_mut().zip(&rel.columns) {
            field.name = Some(name.clone());
        }
    }

    fn table(&mut self, rel: &mut Rel) -> Fields {
        let unknown = Fields { list: Vec::new(), open: true };
        let Source::Table { name, sample, table, .. } = &mut rel.source else { return unknown };
        self.expr(sample);
        let (schema, own) = (name.len().checked_sub(2).map(|at| name[at].as_str()), &name[name.len() - 1]);
        if let Some(cte) = self.ctes.iter().rev().find(|cte| schema.is_none() && cte.name == *own) {
            rel.columns.extend(cte.columns.iter().skip(rel.columns.len()).cloned());
            rel.source = Source::Cte(cte.id);
            return cte.fields.clone();
        }
        let temporary = self.scope.temporary_views.iter().find(|(view, _)| view == own);
        if let Some((_, definition)) = temporary.filter(|_| schema.is_none_or(|schema| schema.starts_with("pg_temp"))) {
            return self.temporary_view(rel, definition).unwrap_or(unknown);
        }
        *table = self.catalog.resolve(schema, own, self.scope).cloned();
        let Some(table) = table.clone().filter(|table| !table.columns.is_empty()) else { return unknown };
        if table.placement != Placement::Plain && table.policies.has(Flags::UNSAFE | Flags::HOME | Flags::LOCAL) {
            self.fail(Error::unsupported(
                format!("a row security policy of {} reads a plain or sharded table", table.name),
                "Let it use only the row, settings and reference tables.",
            ));
        }
        if table.view.is_some()
            && table.is_distributed()
            && let Some(fields) = self.view(rel, &table)
        {
            return fields;
        }
        let field = |at: usize| Field { name: Some(table.columns[at].name.clone()), ty: Type::Of(table.clone(), at) };
        Fields { list: (0..table.columns.len()).map(field).collect(), open: false }
    }

    fn named(&self, name: &str) -> Option<&Entry> {
        self.levels.iter().rev().flat_map(|level| &level.entries).find(|entry| entry.name.as_deref() == Some(name))
    }

    fn qualifier(&self, column: &ColumnRef) -> Option<&Entry> {
        let name = column.parts.first()?;
        let is_meant = |entry: &&Entry| {
            let schemas = entry.table.as_ref().zip(column.schema.as_ref());
            entry.name.as_ref() == Some(name) && schemas.is_some_and(|((own, _), schema)| own == schema)
        };
        self.levels.iter().rev().flat_map(|level| &level.entries).find(is_meant).or_else(|| self.named(name))
    }

    /// What stands for the `ctid` of a sharded table, which by itself would name a row on every shard.
    pub(super) fn row_id(&self, column: &ColumnRef) -> Option<Node> {
        let slot = column.slot().filter(|slot| slot.name == "ctid")?;
        let entry = self.levels.iter().flat_map(|level| &level.entries).find(|entry| entry.rels == [slot.rel])?;
        let key = entry.find(entry.key.as_ref()?)?;
        let partition = Call::to("kintsugi", "partition_of", vec![Node::Column(Box::new(key))]).into_node();
        let arguments = vec![Node::Column(Box::new(column.clone())), Node::token(","), partition];
        Some(
            Call { name: "ctid".into(), flags: Flags::REWRITTEN, ..Call::to("kintsugi", "row_id", arguments) }
                .into_node(),
        )
    }

    fn under_star(&self, star: &ColumnRef) -> Vec<&Entry> {
        match star.parts.first() {
            Some(_) => self.qualifier(star).into_iter().collect(),
            None => self
                .levels
                .last()
                .into_iter()
                .flat_map(|level| &level.entries)
                .filter(|entry| !entry.qualified_only)
                .collect(),
        }
    }

    /// The items that a star stands for, if each can be named without doubt.
    pub(super) fn expand(&self, star: &ColumnRef) -> Option<Vec<Item>> {
        let entries = self.under_star(star);
        let columns: Vec<_> = entries.iter().flat_map(|entry| &entry.columns).collect();
        let mut texts: Vec<&String> = columns.iter().map(|(_, column)| &column.text).collect();
        texts.sort();
        let ambiguous = |(name, column): &&(String, ColumnRef)| {
            column.parts.len() == 1 && columns.iter().filter(|(other, _)| other == name).count() > 1
        };
        if entries.is_empty()
            || entries.iter().any(|entry| !entry.open.is_empty())
            || texts.windows(2).any(|pair| pair[0] == pair[1])
            || columns.iter().any(ambiguous)
        {
            return None;
        }
        Some(
            columns
                .iter()
                .map(|(name, column)| Item::new(vec![Node::Column(Box::new(column.clone()))], name))
                .collect(),
        )
    }

    pub(super) fn type_under_star(&self, star: &ColumnRef) -> Type {
        if self.under_star(star).iter().any(|entry| entry.has_records) { Type::Record } else { Type::Unknown }
    }

    pub(super) fn may_be_input(&self, name: &str) -> bool {
        let mut entries = self.levels.last().into_iter().flat_map(|level| &level.entries);
        entries.any(|entry| entry.find(name).is_some() || !entry.open.is_empty())
    }

    pub(super) fn column(&mut self, column: &mut ColumnRef) {
        let qualified = (column.parts.len() + usize::from(column.star) == 2).then(|| self.qualifier(column)).flatten();
        if let Some((_, alias)) = qualified.and_then(|entry| entry.table.as_ref()).filter(|_| column.schema.is_some()) {
            let name = column.parts.get(1).map_or("*".into(), |name| quote::identifier(name));
            column.text = format!("{}.{name}", quote::identifier(alias));
        }
        let mut version = qualified.and_then(|entry| entry.version);
        let (mut candidates, mut ty) = (Vec::new(), Type::Unknown);
        let mut found = None;
        match column.parts.as_slice() {
            _ if column.star => {
                candidates = self.under_star(column).into_iter().flat_map(Entry::whole).collect();
                ty = Type::Record;
            }
            [qualifier, name] => {
                let Some(entry) = self.qualifier(column) else { return };
                found = entry.find(name);
                if found.is_none() {
                    // If it is no column, it is a function of the whole row.
                    let is_function = self.catalog.call(name).has(Flags::USER);
                    candidates = if entry.open.is_empty() || is_function { entry.whole() } else { entry.guesses(name) };
                    ty = if entry.has_records { Type::Record } else { Type::Unknown };
                    if entry.open.is_empty() && self.catalog.call(name).has(Flags::UNSAFE | Flags::HOME | Flags::LOCAL)
                    {
                        let hint = format!("Write it as {name}({qualifier}).");
                        self.fail(Error::unsupported(format!("cannot call {name} as if it were a column"), hint));
                    }
                }
            }
            [name] => {
                for level in self.levels.iter().rev() {
                    let shown = || level.entries.iter().filter(|entry| !entry.qualified_only);
                    found = shown().find_map(|entry| entry.find(name));
                    if found.is_some() {
                        break;
                    }
                    candidates.extend(shown().flat_map(|entry| entry.guesses(name)));
                    if shown().any(|entry| entry.has_records && !entry.open.is_empty()) {
                        ty = Type::Record;
                    }
                }
                if let Some(entry) = self.named(name).filter(|_| found.is_none()) {
                    candidates.extend(entry.whole());
                    (ty, version) = (Type::Record, entry.version);
                }
            }
            _ => {}
        }
        column.version = version;
        (column.binding, column.ty) = match (found, candidates.as_slice()) {
            (Some(found), []) => (found.binding, found.ty),
            (None, [(rel, Some(name))]) => (Binding::Known(Slot { rel: *rel, name: name.clone() }), ty),
            (found, _) => {
                candidates.extend(found.iter().flat_map(ColumnRef::candidates));
                (Binding::Vague(candidates), ty)
            }
        };
    }
}

/// The one column that USING makes of two.
fn merged(name: &str, kind: JoinKind, left: &ColumnRef, right: &ColumnRef) -> ColumnRef {
    let same_type =
        left.ty.column().zip(right.ty.column()).is_some_and(|(left, right)| left.type_name == right.type_name);
    match kind {
        JoinKind::Inner | JoinKind::Left if same_type => left.clone(),
        JoinKind::Right if same_type => right.clone(),
        _ => {
            let binding = Binding::Vague([left.candidates(), right.candidates()].concat());
            ColumnRef {
                text: quote::identifier(name),
                schema: None,
                parts: vec![name.to_owned()],
                star: false,
                binding,
                ty: Type::Unknown,
                version: None,
            }
        }
    }
}

fn function_fields(call: &[Node], alias: &str, defined: usize) -> Fields {
    let field = |name: &str| Field { name: Some(name.to_owned()), ty: Type::Unknown };
    let ordinality = call.last().is_some_and(|last| last.is("with ordinality")).then(|| field("ordinality"));
    let list = match call {
        _ if defined > 0 => vec![field(""); defined],
        [Node::Call(call), ..] if SCALAR_SETS.contains(&call.name.as_str()) && !call.flags.has(Flags::USER) => {
            vec![field(alias)]
        }
        _ => return Fields { list: Vec::new(), open: true },
    };
    Fields { list: list.into_iter().chain(ordinality).collect(), open: false }
}
