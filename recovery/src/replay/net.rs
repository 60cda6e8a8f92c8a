//! The net effect of many changes to one table: keys to delete, and then rows to insert. No I/O.
//!
//! An update is a delete and an insert, and a delete cancels the insert of its row. So a row that changed a thousand
//! times is written once, and any number of changes takes two statements. The table passed through the resulting
//! state on the shard, so its unique constraints hold.

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_log::digest::{Row, Table, Value};

pub struct Net {
    pub table: Arc<Table>,
    /// Keys of rows that are on the server. Without a key, each stands for one of the rows that equal it.
    pub deleted: Vec<Row>,
    inserted: Vec<Option<Row>>,
    /// Where the first `indexed` of those are. It is built late, as loads never need it.
    by_key: HashMap<Row, Vec<usize>>,
    indexed: usize,
}

impl Net {
    pub fn new(table: Arc<Table>) -> Self {
        Self { table, deleted: Vec::new(), inserted: Vec::new(), by_key: HashMap::new(), indexed: 0 }
    }

    pub fn key_of(&self, row: &Row) -> Row {
        match &self.table.key {
            Some(key) => key.iter().map(|column| row[usize::from(*column)].clone()).collect(),
            None => row.clone(),
        }
    }

    pub fn insert(&mut self, row: Row) {
        self.inserted.push(Some(row));
    }

    /// Returns the row, if it had not reached the server yet.
    pub fn delete(&mut self, key: Row) -> Option<Row> {
        for index in self.indexed..self.inserted.len() {
            if let Some(row) = &self.inserted[index] {
                let key = self.key_of(row);
                self.by_key.entry(key).or_default().push(index);
            }
        }
        self.indexed = self.inserted.len();
        match self.by_key.get_mut(&key).and_then(Vec::pop) {
            Some(index) => self.inserted[index].take(),
            None => {
                self.deleted.push(key);
                None
            }
        }
    }

    /// The rows to insert, in the text format of COPY, with the columns for which `is_copied` holds.
    pub fn copy_text(&self, is_copied: &[bool]) -> Vec<u8> {
        let mut text = Vec::new();
        for row in self.inserted.iter().flatten() {
            for (index, (value, _)) in row.iter().zip(is_copied).filter(|(_, is_copied)| **is_copied).enumerate() {
                if index > 0 {
                    text.push(b'\t');
                }
                match value {
                    Value::Null => text.extend(b"\\N"),
                    Value::Text(bytes) => escape(bytes, &mut text),
                    Value::Unchanged => unreachable!("the applier fills in unchanged values"),
                }
            }
            text.push(b'\n');
        }
        text
    }
}

fn escape(value: &[u8], text: &mut Vec<u8>) {
    for byte in value {
        match byte {
            b'\\' => text.extend(b"\\\\"),
            b'\t' => text.extend(b"\\t"),
            b'\n' => text.extend(b"\\n"),
            b'\r' => text.extend(b"\\r"),
            _ => text.push(*byte),
        }
    }
}
