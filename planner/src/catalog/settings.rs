//! The custom settings that the schema's own code reads. PostgreSQL lists none, so when code sets one under a computed
//! name, these are the ones to look for.

use std::collections::BTreeSet;

use super::Catalog;
use crate::scan::{Token, literal_value, scan};

impl Catalog {
    /// It reads all the code, so the caller keeps the result.
    pub(crate) fn custom_settings(&self) -> BTreeSet<String> {
        let bodies = self.functions.values().map(|function| &function.row.body);
        let of_tables = self.tables().flat_map(|table| {
            let defaults = table.columns.iter().flat_map(|column| &column.default);
            table.view.iter().map(|view| &view.definition).chain(defaults)
        });
        let mut names = BTreeSet::from_iter(self.tables().flat_map(|table| &table.policy_settings).cloned());
        for code in bodies.chain(of_tables) {
            let tokens: Vec<Token> = scan(code, false).collect();
            let calls = tokens.windows(3).filter(|call| call[0].is("current_setting") && call[1].is("("));
            names.extend(calls.filter_map(|call| Some(literal_value(call[2].text, false)?.to_ascii_lowercase())));
        }
        names.retain(|name| name.contains('.'));
        names
    }
}
