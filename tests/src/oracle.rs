//! One plain PostgreSQL server: the source of expected answers.

use kintsugi_conf::Result;
use kintsugi_shards::local::{LocalServer, Stop};
use tempfile::TempDir;

use crate::{Answer, Case, Db, clean_up};

pub struct Oracle {
    /// The session that [`Oracle::compare`] uses.
    pub db: Db,
    server: Running,
}

struct Running(LocalServer, #[expect(dead_code, reason = "deleted on drop")] TempDir);

impl Drop for Running {
    fn drop(&mut self) {
        clean_up(async { drop(self.0.stop(Stop::Immediate).await) });
    }
}

/// A session straight on a server, whose commits do not wait for any log.
pub(crate) async fn connect_directly(server: &LocalServer) -> Result<Db> {
    let stream = server.endpoint().connect().await?;
    Db::log_in(stream, &[("user", "postgres"), ("synchronous_commit", "off")]).await
}

impl Oracle {
    pub async fn start() -> Self {
        let directory = TempDir::with_prefix("kintsugi-oracle-").expect("a temporary directory");
        let server = Running(LocalServer::new(directory.path(), "oracle").expect("a name"), directory);
        server.0.create().await.expect("initdb");
        server.0.start().await.expect("a running oracle");
        Self { db: connect_directly(&server.0).await.expect("a connection to the oracle"), server }
    }

    pub async fn connect(&self) -> Db {
        connect_directly(&self.server.0).await.expect("a connection to the oracle")
    }

    /// Runs each line on `db`, and here too unless it calls `kintsugi.`. Every line must succeed.
    pub async fn script(&mut self, db: &mut Db, lines: &str) {
        for line in lines.lines() {
            db.script(line).await;
            if !line.contains("kintsugi.") {
                self.db.script(line).await;
            }
        }
    }

    /// Runs a [`Case`] on both, and panics unless they agree with it and with each other. Returns the answer from `db`.
    pub async fn compare(&mut self, db: &mut Db, case: &str) -> Answer {
        let case = Case::new(case);
        let sql = &case.sql;
        let (expected, found) = tokio::join!(self.db.answer(sql), db.answer(sql));
        if let Some(difference) = case.slip(&expected).or_else(|| Self::difference(sql, &expected, &found)) {
            panic!("{sql}\n{difference}");
        }
        found
    }

    /// How two answers differ in SQLSTATE, transaction status, columns, rows or tags. The order of rows counts if
    /// `sql` has an ORDER BY outside all parentheses.
    pub fn difference(sql: &str, expected: &Answer, found: &Answer) -> Option<String> {
        if expected.code() != found.code() {
            return Some(format!("expected error {:?}, found {:?}", expected.error, found.error));
        }
        if expected.status != found.status {
            return Some(format!("expected status {}, found {}", expected.status, found.status));
        }
        if expected.error.is_some() {
            return None;
        }
        if expected.columns != found.columns {
            return Some(format!("expected columns {:?}, found {:?}", expected.columns, found.columns));
        }
        let (mut wanted, mut got) = (expected.rows.clone(), found.rows.clone());
        if !is_ordered(sql) {
            wanted.sort();
            got.sort();
        }
        if let Some(at) = (0..wanted.len().max(got.len())).find(|at| wanted.get(*at) != got.get(*at)) {
            let counts = format!("expected {} rows, found {}", wanted.len(), got.len());
            return Some(format!("{counts}; row {at} should be {:?}, and is {:?}", wanted.get(at), got.get(at)));
        }
        (expected.tags != found.tags).then(|| format!("expected tags {:?}, found {:?}", expected.tags, found.tags))
    }
}

fn is_ordered(sql: &str) -> bool {
    let sql = sql.to_lowercase();
    sql.match_indices("order by").any(|(at, _)| sql[..at].matches('(').count() == sql[..at].matches(')').count())
}
