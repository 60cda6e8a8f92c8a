//! What only a superuser may see of the cluster's views.
//!
//! A server's errors and its log quote statements and values, whoever they belong to. The node takes them out, since
//! any role can read the setting from which a view gets its rows.

use serde_json::Value;

/// As `pg_stat_activity` has it for another role's statement.
const HIDDEN: &str = "<insufficient privilege>";

/// Each view's columns that may quote a server.
const QUOTING: [(&str, &[&str]); 3] = [
    ("shards", &["last_error", "standby_error"]),
    ("tasks", &["error", "progress"]),
    ("rehearsals", &["verify_problem", "image_problem"]),
];

/// Leaves it plain to see whether a column has a value, which is all that an alert needs.
pub fn hide_quotes(view: &str, rows: &mut Value) {
    let Some((_, columns)) = QUOTING.iter().find(|(name, _)| *name == view) else { return };
    for row in rows.as_array_mut().into_iter().flatten() {
        for column in *columns {
            if let Some(value) = row.get_mut(column).filter(|value| !value.is_null()) {
                *value = HIDDEN.into();
            }
        }
    }
}
