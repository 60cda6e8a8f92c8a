//! The step that reads one table for others: the columns that are used, of the rows that can matter.

use kintsugi_conf::quote::qualified;

use super::{Fragment, Steps};
use crate::analysis::Scan;
use crate::catalog::Placement;
use crate::plan::{Part, Strategy, Target};
use crate::syntax::*;

/// For a relation that PostgreSQL has not measured.
const ASSUMED_ROWS: f64 = 1000.0;
const ASSUMED_INPUT_ROWS: f64 = 100.0;

impl Steps<'_, '_> {
    pub(super) fn gather(&mut self, id: RelId) -> usize {
        self.gathered.get(&id).copied().flatten().unwrap_or_else(|| self.gather_among(id, None))
    }

    /// `among` is a condition on the rows of a step, and that step, which says where they are.
    pub(super) fn gather_among(&mut self, id: RelId, among: Option<(Sql, usize)>) -> usize {
        self.gathered.insert(id, None);
        let scan = self.facts.scans[&id].clone();
        let columns = self.columns(&scan);
        let mut conditions: Vec<Sql> = scan.filters.iter().map(|filter| sql![filter]).collect();
        for (column, by) in self.reducers(id).into_iter().filter(|_| among.is_none()) {
            let values = self.values(&column, &by);
            conditions
                .extend(values.map(|values| sql![qualified(&scan.rel.alias, &column.name), " IN (", values, ")"]));
        }
        let mut target = Target::Anywhere;
        if let Some(key) = scan.rel.key() {
            conditions.push(sql![Part::Owned(qualified(&scan.rel.alias, &key.name))]);
            target = self.target_of(&[key]);
        }
        if let Some((condition, step)) = among {
            conditions.push(condition);
            target = Target::Split(vec![step]);
        }
        let select = |filter: Vec<Sql>, rel: Rel| {
            let items = vec![Item { expr: vec![columns.clone().into_node()], name: None }];
            let filter = filter.into_iter().map(|condition| vec![condition.into_node()]).collect();
            sql![Query::of(Select { items, from: vec![From::Rel(Box::new(rel))], filter, ..Select::default() })]
        };
        let shape = select(Vec::new(), Rel { lock: None, ..scan.rel.clone() });
        let step = self.push_shaped(Fragment { sql: select(conditions, scan.rel), target }, Some(shape));
        self.gathered.insert(id, Some(step));
        step
    }

    fn columns(&mut self, scan: &Scan) -> Sql {
        let alias = &scan.rel.alias;
        let column = |name: &String| match name.as_str() {
            TABLE_OID => format!("{}::regclass AS {name}", qualified(alias, name)),
            _ => qualified(alias, name),
        };
        if !scan.whole_row {
            let columns = Sql::list(scan.columns.iter().map(column), ", ");
            return if scan.columns.is_empty() { sql!["true AS kintsugi_row"] } else { columns };
        }
        if !scan.rel.fields.open && !scan.columns.iter().all(|name| scan.has_column(name)) {
            self.refuse(
                format!("cannot send both whole rows and system columns of {alias} between shards"),
                "List the columns that you need.",
            );
        }
        sql![kintsugi_conf::quote::identifier(alias), ".*"]
    }

    /// The shards that hold the rows that matter of the tables with these keys.
    pub fn target_of(&self, keys: &[Slot]) -> Target {
        let values = keys.iter().map(|key| self.facts.keys(key).filter(|_| self.strategy != Strategy::GatherAll));
        values.collect::<Option<Vec<_>>>().map_or(Target::AllPartitions, |values| Target::Keys(values.concat()))
    }

    /// The columns of a table that much smaller relations narrow, each with the best such column.
    fn reducers(&self, id: RelId) -> Vec<(Slot, Slot)> {
        let Some(scan) = self.facts.scans.get(&id).filter(|_| self.strategy != Strategy::GatherAll) else {
            return Vec::new();
        };
        let rows = filtered_rows(scan);
        let mut pairs = self.facts.narrowers_of(id);
        pairs.retain(|(_, by)| {
            self.facts.scans.get(&by.rel).is_some_and(|by| {
                let is_exact = !matches!(&by.rel.source, Source::Table { sample, .. } if !sample.is_empty());
                let is_selective =
                    matches!(by.rel.placement(), None | Some(Placement::Plain)) || !by.filters.is_empty();
                // Reading a table early would lock rows that the statement might not.
                is_exact && is_selective && by.rel.lock.is_none() && filtered_rows(by) * 2.0 < rows
            })
        });
        let size = |slot: &Slot| filtered_rows(&self.facts.scans[&slot.rel]);
        pairs.sort_by(|one, other| one.0.cmp(&other.0).then(size(&one.1).total_cmp(&size(&other.1))));
        pairs.dedup_by(|later, first| later.0 == first.0);
        pairs
    }

    /// A query for the values of `by`, to run beside the scan of `column`.
    fn values(&mut self, column: &Slot, by: &Slot) -> Option<Sql> {
        let scan = self.facts.scans[&by.rel].clone();
        let head = sql!["SELECT ", qualified(&scan.rel.alias, &by.name), " FROM "];
        let is_key = |slot: &Slot| self.facts.scans[&slot.rel].rel.key().as_ref() == Some(slot);
        let colocated = is_key(column) && is_key(by) && self.facts.exact_narrowers(column, |_| true).contains(by);
        let is_everywhere = matches!(scan.rel.placement(), None | Some(Placement::Reference));
        match self.gathered.get(&by.rel) {
            Some(None) => None,
            None if colocated || is_everywhere => {
                let mut values = sql![head, scan.rel];
                values.conditions(" WHERE ", &scan.filters);
                Some(values)
            }
            _ if scan.whole_row || scan.columns.contains(&by.name) => {
                let source = Source::Input { step: self.gather(by.rel), rescanned: false };
                Some(sql![head, Rel::new(source, scan.rel.alias)])
            }
            _ => None,
        }
    }

    /// About how many rows of a table one shard would send.
    pub(super) fn estimate(&self, id: RelId) -> f64 {
        let Some(scan) = self.facts.scans.get(&id) else { return ASSUMED_INPUT_ROWS };
        let share = |(_, by): (Slot, Slot)| self.facts.scans.get(&by.rel).map_or(1.0, |by| selectivity(by).min(0.5));
        filtered_rows(scan) * self.reducers(id).into_iter().map(share).fold(1.0, f64::min)
    }
}

fn filtered_rows(scan: &Scan) -> f64 {
    let measured = |rows: f64| if rows > 0.0 { rows } else { ASSUMED_ROWS };
    scan.rel.table().map_or(ASSUMED_INPUT_ROWS, |table| measured(table.rows)) * selectivity(scan)
}

/// A guess from the operators alone, since a plan serves all values.
fn selectivity(scan: &Scan) -> f64 {
    let key = scan.rel.key();
    let of = |filter: &Expr| {
        let has = |text: &str| filter.iter().any(|node| node.is(text));
        let on_key = key.is_some()
            && filter.iter().any(|node| matches!(node, Node::Column(column) if column.slot() == key.as_ref()));
        match () {
            () if has("not") || has("<>") || has("!=") => 0.9,
            () if has("or") => 0.2,
            () if on_key && (has("=") || has("in")) => 0.001,
            () if has("=") || has("in") || has("like") => 0.1,
            () => 0.3,
        }
    };
    scan.filters.iter().map(of).product()
}
