//! Puts the values of generated columns into a row change, which before PostgreSQL 18 comes without them.
//!
//! `shards/sql/generated.sql` logs them in a note that follows the change. Any role can log such a note, so one counts
//! only if it has exactly the columns that the table's trigger notes. The first one counts, and that trigger
//! comes before the table's others.

use std::sync::Arc;

use kintsugi_conf::Result;
use kintsugi_log::digest::{Change, Row, Table, Value};
use kintsugi_shards::control;
use serde::Deserialize;
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::applier::Named;

type Texts = Option<Vec<Option<String>>>;

#[derive(Deserialize)]
pub struct Note {
    columns: Vec<String>,
    old: Texts,
    new: Texts,
}

impl Note {
    pub fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }
}

/// A table as it is logged, and as it is with the columns that are noted.
pub struct Widening {
    narrow: Arc<Table>,
    noted: Vec<String>,
    wide: Arc<[Named]>,
}

impl Widening {
    pub async fn read(client: &Client, narrow: &Arc<Table>) -> Result<Self> {
        let (sql, name) = ("select kintsugi.unreliable_columns($1::regclass)", narrow.quoted());
        let rows = client.query_typed(sql, &[(&name, Type::TEXT)]).await.map_err(control::error)?;
        let mut noted: Vec<String> = rows.first().map(|row| row.get(0)).unwrap_or_default();
        // They are logged with the row while `kintsugi.suspension` has made them ordinary.
        noted.retain(|column| !narrow.columns.contains(column));
        let wide = Table { columns: [&narrow.columns[..], &noted].concat(), ..Table::clone(narrow) };
        Ok(Self { narrow: narrow.clone(), noted, wide: Arc::new([Named::new(Arc::new(wide))]) })
    }

    pub fn is_of(&self, table: &Arc<Table>) -> bool {
        self.narrow == *table
    }

    /// Returns the tables that `change` then refers to, or leaves it alone if the note does not fit.
    pub fn complete(&self, change: &mut Change, note: Note) -> Option<Arc<[Named]>> {
        let values = |texts: Texts| {
            let texts = texts.filter(|texts| note.columns == self.noted && texts.len() == self.noted.len())?;
            Some(Row::from_iter(texts.into_iter().map(|text| text.map_or(Value::Null, |it| Value::Text(it.into())))))
        };
        let table = match (change, values(note.old), values(note.new)) {
            (Change::Insert { table, new: row }, None, Some(values))
            | (Change::Delete { table, old: row }, Some(values), None) => {
                row.extend(values);
                table
            }
            (Change::Update { table, old, new }, Some(before), Some(after)) => {
                if let Some(old) = old {
                    old.extend(before);
                }
                new.extend(after);
                table
            }
            _ => return None,
        };
        *table = 0;
        Some(self.wide.clone())
    }
}
