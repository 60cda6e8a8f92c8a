//! An index over an earlier step's rows. They are put in one `jsonb` object by their keys, in which PostgreSQL finds a key
//! by halving. It builds that once, as its subquery depends on no row.

use kintsugi_conf::quote::identifier;

use super::{Probe, Sql, sql};
use crate::catalog::{Column, types};
use crate::plan::Part;

/// The most arguments that a function takes.
const MOST_COLUMNS: usize = 100;

impl Probe {
    /// Whether the values of these columns come back from text as they were.
    pub fn can_hold(columns: &[Column]) -> bool {
        let is_plain = |column: &Column| column.type_oid == column.base_type_oid && !column.own_collation;
        columns.len() <= MOST_COLUMNS && columns.iter().all(is_plain)
    }

    pub(super) fn search(&self, step: usize) -> Sql {
        let stored = self.columns.iter().map(|column| match column.type_oid {
            // JSON spells these in one way under any settings, and keeps the padding.
            types::DATE | types::TIMESTAMP | types::TIMESTAMPTZ | types::BPCHAR => identifier(&column.name),
            _ => format!("{}::pg_catalog.text", identifier(&column.name)),
        });
        let restored = self.columns.iter().enumerate().map(|(at, column)| {
            format!("(kintsugi_row ->> {at})::{} AS {}", column.type_name, identifier(&column.name))
        });
        let key = identifier(&self.key);
        let rows = sql!["pg_catalog.jsonb_agg(pg_catalog.jsonb_build_array(", Sql::list(stored, ", "), "))"];
        let groups = sql![
            "SELECT ",
            key,
            ", ",
            rows,
            " FROM ",
            Part::Input(step),
            " AS sent WHERE ",
            key,
            " IS NOT NULL GROUP BY 1"
        ];
        let index =
            sql!["SELECT pg_catalog.jsonb_object_agg(_1::pg_catalog.text, _2) FROM (", groups, ") AS groups (_1, _2)"];
        let found = sql!["pg_catalog.jsonb_array_elements((", index, ") -> (", self.value, ")::pg_catalog.text)"];
        sql!["(SELECT ", Sql::list(restored, ", "), " FROM ", found, " AS kintsugi_found (kintsugi_row))"]
    }
}
