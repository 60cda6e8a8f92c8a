//! Tells the further copies of reference tables from a shard's other tables. The home shard has the first copy.
//!
//! Both facts are rows on the server, so decoding shows each change to them in its place. The server is asked only for
//! what the stream has not shown: a table is placed once, and the home role passes on while no copy is written.

use std::collections::HashMap;
use std::time::Duration;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{Commits, Endpoint, control};

use crate::digest::Origin;

/// Whatever keeps the server from answering may itself be waiting for the shipper.
const ANSWER_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Copies {
    pub is_home: Option<bool>,
    /// By the table's OID.
    pub is_reference: HashMap<u32, bool>,
}

impl Copies {
    /// Of a client's change to a user's table.
    pub fn origin(&self, table: u32) -> Origin {
        if self.is_home == Some(true) {
            return Origin::Client;
        }
        match (self.is_home, self.is_reference.get(&table)) {
            (_, Some(false)) => Origin::Client,
            (Some(_), Some(true)) => Origin::Copy,
            _ => Origin::Unknown,
        }
    }

    /// Takes from the server's answer what the stream has not shown.
    pub fn complete(&mut self, answer: Self) {
        self.is_home = self.is_home.or(answer.is_home);
        for (table, is_reference) in answer.is_reference {
            self.is_reference.entry(table).or_insert(is_reference);
        }
    }

    /// On a connection of its own, as the users of pooled ones may be waiting for the shipper.
    pub async fn ask(endpoint: &Endpoint, table: u32) -> Result<Self> {
        let sql = "select is_home is not false, relation, kind = 'r'
            from kintsugi.installation left join kintsugi.placements on true";
        let ask = async {
            control::connect(endpoint, Commits::Local).await?.query_typed(sql, &[]).await.map_err(control::error)
        };
        let silent = |_| Error::new(sqlstate::CONNECTION_FAILURE, "the server does not answer");
        let rows = tokio::time::timeout(ANSWER_WAIT, ask).await.map_err(silent)??;
        let placed = rows.iter().filter_map(|row| Option::zip(row.get(1), row.get(2)));
        let is_reference = [(table, false)].into_iter().chain(placed).collect();
        Ok(Self { is_home: rows.first().map(|row| row.get(0)), is_reference })
    }
}
