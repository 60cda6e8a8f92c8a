//! Resolves names as PostgreSQL does: tables through the search path, CTEs and views, and columns through the
//! nested levels of FROM lists.
//!
//! Where the columns of a relation are not known, a reference is bound to everything that it may mean. Nothing
//! is reported as missing or ambiguous, which is for the home shard to say.

mod from;
mod names;
mod object_names;
mod probes;
mod simplify;
mod view;

use std::collections::BTreeSet;
use std::sync::Arc;

use kintsugi_conf::{Error, Result};

use crate::analysis::Usage;
use crate::catalog::{Catalog, Flags, Table};
use crate::plan::Scope;
use crate::scan::whole_number;
use crate::syntax::*;
use from::Entry;
pub(crate) use names::may_be_record;
pub(crate) use object_names::keep_at_home;
pub(crate) use simplify::simplify;

pub(crate) struct Binder<'a> {
    pub catalog: &'a Catalog,
    scope: &'a Scope,
    levels: Vec<Level>,
    ctes: Vec<VisibleCte>,
    rels: usize,
    depth: usize,
    /// A view that is written is always replaced, down to its table.
    is_in_target: bool,
    /// The views that were replaced by their definitions, each with the relation that named it.
    pub views: Vec<(RelId, Arc<Table>)>,
    /// Whether one was temporary, so that the client's text can run only on the home shard.
    pub has_temporary_view: bool,
    /// The client's literals whose values shaped the plan.
    pub pinned: BTreeSet<usize>,
    error: Option<Error>,
}

#[derive(Default)]
struct Level {
    entries: Vec<Entry>,
    tangled: bool,
}

struct VisibleCte {
    name: String,
    id: RelId,
    columns: Vec<String>,
    fields: Fields,
}

impl<'a> Binder<'a> {
    pub fn new(catalog: &'a Catalog, scope: &'a Scope) -> Self {
        let (levels, ctes, views, pinned) = Default::default();
        Self {
            catalog,
            scope,
            levels,
            ctes,
            rels: 0,
            depth: 0,
            is_in_target: false,
            views,
            has_temporary_view: false,
            pinned,
            error: None,
        }
    }

    pub fn bind(&mut self, query: &mut Query) -> Result<()> {
        self.query(query);
        self.error.take().map_or(Ok(()), Err)
    }

    /// Reads an expression from the catalog that names no column.
    pub fn constant(&mut self, definition: &str) -> Result<Expr> {
        let mut expr = Cursor::definition(definition).expression()?;
        self.expr(&mut expr);
        Ok(expr)
    }

    pub fn next_id(&mut self) -> RelId {
        self.rels += 1;
        RelId(self.rels)
    }

    fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    fn query(&mut self, query: &mut Query) {
        // Views nest their definitions, so the parser's bound is not enough.
        const MAX_DEPTH: usize = 300;
        const MAX_RELS: usize = 20_000;
        if self.depth > MAX_DEPTH || self.rels > MAX_RELS {
            return self.fail(too_deep());
        }
        self.depth += 1;
        let outer_ctes = self.ctes.len();
        self.with(query);
        self.levels.push(Level::default());
        query.fields = match &mut query.body {
            Body::Select(select) => self.select(select, &mut query.order),
            Body::Write(write) => self.write(write),
            Body::Values(rows, _) => {
                rows.iter_mut().flatten().for_each(|value| self.expr(value));
                let field = |at: usize| {
                    let record = rows.iter().any(|row| row.get(at).is_some_and(|value| may_be_record(value)));
                    Field {
                        name: Some(format!("column{}", at + 1)),
                        ty: if record { Type::Record } else { Type::Unknown },
                    }
                };
                Fields { list: (0..rows.first().map_or(0, Vec::len)).map(field).collect(), open: false }
            }
            Body::Combined(operands) => {
                operands.iter_mut().for_each(|(_, operand)| self.query(operand));
                names::combined_fields(operands)
            }
        };
        if query.select().is_none() {
            for order in &mut query.order {
                match as_column(&order.expr) {
                    Some(column) => order.expr = vec![Node::Opaque(column.text.clone())],
                    None => self.expr(&mut order.expr),
                }
            }
        }
        query.limit.iter_mut().chain(&mut query.offset).for_each(|count| self.expr(count));
        for lock in std::mem::take(&mut query.locks) {
            apply_lock(query, &lock, &lock.of);
        }
        self.levels.pop();
        self.ctes.truncate(outer_ctes);
        self.depth -= 1;
    }

    fn with(&mut self, query: &mut Query) {
        let first = self.ctes.len();
        let visible = |cte: &Cte, mut fields: Fields| {
            fields.open |= !cte.suffix.is_empty();
            VisibleCte { name: cte.name.clone(), id: cte.id, columns: cte.columns.clone(), fields }
        };
        for cte in &mut query.with {
            cte.id = self.next_id();
            if query.recursive {
                self.ctes.push(visible(cte, Fields { list: Vec::new(), open: true }));
            }
        }
        for (at, cte) in query.with.iter_mut().enumerate() {
            self.query(&mut cte.query);
            let bound = visible(cte, cte.query.fields.clone());
            if query.recursive { self.ctes[first + at] = bound } else { self.ctes.push(bound) }
        }
    }

    fn select(&mut self, select: &mut Select, order: &mut [Order]) -> Fields {
        self.enter(&mut select.from);
        select.filter.iter_mut().for_each(|conjunct| self.expr(conjunct));
        let fields = self.items(&mut select.items);
        for leaf in select.group.iter_mut() {
            self.grouping(leaf, &select.items);
        }
        for expr in select.distinct.iter_mut().flatten().chain(order.iter_mut().map(|order| &mut order.expr)) {
            self.output_or_expr(expr, &select.items, false);
        }
        select
            .having
            .iter_mut()
            .chain(select.windows.iter_mut().map(|(_, window)| window))
            .for_each(|expr| self.expr(expr));
        select.tangled = self.levels.last().is_some_and(|level| level.tangled);
        fields
    }

    /// Binds a select list, and spells out each star whose columns are known.
    fn items(&mut self, items: &mut Vec<Item>) -> Fields {
        let mut fields = Fields::default();
        for mut item in std::mem::take(items) {
            if let Some(columns) = as_column(&item.expr).filter(|column| column.star).and_then(|star| self.expand(star))
            {
                items.extend(columns);
                continue;
            }
            self.expr(&mut item.expr);
            if !item.is_star() {
                item.name = item.name.or_else(|| names::output_name(&item.expr));
            }
            items.push(item);
        }
        for item in items.iter() {
            fields.open |= item.is_star();
            let ty = match as_column(&item.expr) {
                Some(column) if column.star => self.type_under_star(column),
                Some(column) => column.ty.clone(),
                None if may_be_record(&item.expr) => Type::Record,
                None => Type::Unknown,
            };
            fields.list.push(Field { name: item.name.clone(), ty });
        }
        fields
    }

    fn grouping(&mut self, expr: &mut Expr, items: &[Item]) {
        match grouping_list(expr) {
            None => self.output_or_expr(expr, items, true),
            Some(list) => {
                let mut leaves: Vec<Expr> = members(list).map(<[Node]>::to_vec).collect();
                leaves.iter_mut().for_each(|leaf| self.grouping(leaf, items));
                *list = leaves.join(&Node::token(","));
            }
        }
    }

    /// An ordinal or the name of an output, or else an expression. GROUP BY prefers an input's name.
    fn output_or_expr(&mut self, expr: &mut Expr, items: &[Item], inputs_first: bool) {
        if let [Node::Literal(literal)] = bare(expr)
            && let Some(at) = whole_number(&literal.text).and_then(|ordinal| ordinal.checked_sub(1))
        {
            self.pinned.extend(literal.index);
            *expr = vec![Node::Output(at)];
            return;
        }
        if let Some(column) =
            as_column(as_table_oid(expr).map_or(expr, |(column, _)| column)).filter(|column| !column.star)
            && let [name] = column.parts.as_slice()
            && let Some(at) = items.iter().position(|item| item.name.as_ref() == Some(name))
            && !(inputs_first && self.may_be_input(name))
        {
            let certain = !items.iter().any(Item::is_star);
            *expr = vec![if certain { Node::Output(at) } else { Node::Opaque(column.text.clone()) }];
            return;
        }
        self.expr(expr);
    }

    fn write(&mut self, write: &mut Write) -> Fields {
        if let Some(insertion) = &mut write.insertion {
            self.query(&mut insertion.source);
        }
        self.enter(&mut write.from);
        for when in write.whens.iter_mut().filter(|when| when.rows == Match::SourceAlone) {
            self.any(when);
        }
        self.target(write);
        self.any(&mut write.filter);
        self.any(&mut write.assignments);
        for when in write.whens.iter_mut().filter(|when| when.rows != Match::SourceAlone) {
            self.any(when);
        }
        self.show_returned(write);
        let fields = self.items(&mut write.returning);
        // What WHERE says about a row as it was does not hold for the row as written.
        let steady = write.target.key().filter(|key| write.verb != Verb::Insert && !write.assigns(&key.name));
        let target = write.target.id;
        let mut loosen = |visit: VisitMut| {
            if let VisitMut::Node(Node::Column(column)) = visit
                && column.slot().is_some_and(|slot| slot.rel == target && Some(slot) != steady.as_ref())
            {
                column.binding = Binding::Vague(column.candidates());
            }
            true
        };
        write.returning.walk_mut(&mut loosen);
        if write.verb == Verb::Insert {
            write.filter.walk_mut(&mut loosen);
            write.assignments.walk_mut(&mut loosen);
        }
        fields
    }

    fn expr(&mut self, expr: &mut Expr) {
        self.any(expr);
    }

    fn any(&mut self, tree: &mut impl Walk) {
        tree.walk_mut(&mut |visit| match visit {
            VisitMut::Query(query) => {
                self.query(query);
                false
            }
            VisitMut::Node(node) => self.node(node),
            VisitMut::Rel(_) => false,
        });
    }

    /// Returns whether its parts are still to be bound.
    fn node(&mut self, node: &mut Node) -> bool {
        if let Some(([Node::Column(column)], flags)) = as_table_oid(std::slice::from_ref(node)) {
            let mut column = column.clone();
            self.column(&mut column);
            let is_system = column.candidates().iter().any(|(rel, _)| self.has_system_columns(*rel));
            *node = if is_system { table_oid(Node::Column(column), flags) } else { Node::Column(column) };
            return false;
        }
        match node {
            Node::Column(column) => {
                self.column(column);
                if let Some(row_id) = self.row_id(column) {
                    *node = row_id;
                    return false;
                }
            }
            Node::Token(text) if !text.starts_with(|first: char| first.is_alphabetic()) => {
                let flags = self.catalog.call(text).flags.without(Flags::USER | Flags::STABLE | Flags::CODE);
                if flags != Flags::NONE {
                    *node = Node::Operator(std::mem::take(text), flags);
                }
            }
            Node::Call(call) => {
                let is_temporary = call.text.to_lowercase().contains("pg_temp");
                call.flags = if is_temporary { Flags::DYNAMIC } else { self.catalog.call(&call.name).flags };
                [&mut call.arguments, &mut call.suffix]
                    .into_iter()
                    .chain(&mut call.over)
                    .for_each(|part| self.expr(part));
                if call.name == "set_config" && !call.flags.has(Flags::USER) && computes_first(&call.arguments) {
                    (call.text, call.flags) = ("kintsugi.set_config".into(), call.flags | Flags::REWRITTEN);
                }
                if call.is_aggregate() {
                    self.place_aggregate(&call.arguments);
                }
                return false;
            }
            _ => {}
        }
        true
    }

    /// An aggregate belongs to the innermost level that its arguments refer to.
    fn place_aggregate(&mut self, arguments: &Expr) {
        let free = Usage::of(arguments).free;
        let refers = |level: &Level| level.entries.iter().flat_map(|entry| &entry.rels).any(|rel| free.contains(rel));
        if let Some(at) = self.levels.iter().rposition(refers).filter(|at| at + 1 < self.levels.len()) {
            self.levels[at].tangled = true;
        }
    }
}

fn computes_first(arguments: &[Node]) -> bool {
    !matches!(members(arguments).next(), Some([Node::Literal(_) | Node::Hole(_)] | [Node::Literal(_), Node::Cast(_)]))
}

fn apply_lock(query: &mut Query, lock: &Lock, of: &[String]) {
    let rels = query.select_mut().into_iter().flat_map(|select| &mut select.from).flat_map(From::rels_mut);
    for rel in rels.filter(|rel| of.is_empty() || of.contains(&rel.alias)) {
        match &mut rel.source {
            Source::Query(inner) => apply_lock(inner, lock, &[]),
            Source::Table { .. } if rel.lock.as_ref().is_none_or(|held| held.strength != "for update") => {
                rel.lock = Some(lock.clone());
            }
            _ => {}
        }
    }
}
