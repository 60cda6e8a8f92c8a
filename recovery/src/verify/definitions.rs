//! Compares the schemas of two servers, object by object.
//!
//! PostgreSQL prints a definition from its present catalog, whatever the snapshot. So a schema is read before and after
//! the instant that counts, and a difference is believed only if it stayed the same.

use std::collections::{BTreeMap, BTreeSet};

use kintsugi_conf::{Result, sqlstate};
use kintsugi_shards::{Commits, Endpoint, control};

use super::compare::{Difference, shown};
use crate::snapshot::{one, read_error, spoilt};

/// Of two long definitions, this much is shown before the place where they part.
const CONTEXT_BYTES: usize = 60;

#[derive(PartialEq, Eq)]
pub struct Definitions {
    major: i32,
    by_object: BTreeMap<String, String>,
}

impl Definitions {
    /// Fails with `40001` if a schema change is in the way.
    pub async fn read(endpoint: &Endpoint) -> Result<Self> {
        let client = control::connect(endpoint, Commits::Local).await?;
        // Shorter than deadlock_timeout, so that it is never a client's transaction that has to give way.
        let begin =
            "select current_setting('server_version_num')::int / 10000, set_config('lock_timeout', '500ms', false)";
        let major = one(&client, begin, &[]).await?.get(0);
        let sql = "select object, string_agg(definition, '; ' order by definition collate \"C\")
            from kintsugi.definitions() group by object";
        // An object that is dropped meanwhile can give an internal error.
        let rows =
            client.query_typed(sql, &[]).await.map_err(read_error).map_err(|error| {
                if error.code() == sqlstate::INTERNAL_ERROR { spoilt(error.message()) } else { error }
            })?;
        let pairs = rows.iter().map(|row| (row.get(0), row.get::<_, Option<String>>(1).unwrap_or_default()));
        Ok(Self { major, by_object: pairs.collect() })
    }

    /// `None` between two major versions, which print the same definition in different ways.
    pub fn differences(&self, found: &Self) -> Option<Vec<Difference>> {
        let objects = BTreeSet::from_iter(self.by_object.keys().chain(found.by_object.keys()));
        let differing =
            objects.into_iter().filter(|object| self.by_object.get(*object) != found.by_object.get(*object));
        let differences = differing.map(|object| {
            let sides = [self, found].map(|side| side.by_object.get(object).map(String::as_bytes));
            let [ours, theirs] = sides.map(Option::unwrap_or_default);
            let skipped =
                ours.iter().zip(theirs).take_while(|(one, other)| one == other).count().saturating_sub(CONTEXT_BYTES);
            let dots = if skipped > 0 { "..." } else { "" };
            let [expected, found] = sides.map(|side| side.map(|text| format!("{dots}{}", shown(&text[skipped..]))));
            Difference { relation: Some(object.clone()), key: None, problem: "definition differs", expected, found }
        });
        (self.major == found.major).then(|| differences.collect())
    }

    /// The differences that are sure. `is_steady` says that neither schema has changed since before it counted.
    pub fn sure_differences(&self, found: &Self, is_steady: bool) -> Result<Vec<Difference>> {
        let differences = self.differences(found).unwrap_or_default();
        if is_steady || differences.is_empty() { Ok(differences) } else { Err(spoilt("the schema has changed")) }
    }
}
