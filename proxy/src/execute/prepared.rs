//! A session's prepared statements. Those of PREPARE share their names with those of the protocol, as in PostgreSQL.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_planner::Action;
use kintsugi_shards::{Claim, statement_body};

use super::admission::takes_coded_values;
use super::planning;
use crate::query::statement::{Bound, Statement};
use crate::transaction::{Block, Transaction};

pub struct Prepared {
    by_name: HashMap<String, Arc<Statement>>,
    most: usize,
}

impl Prepared {
    pub fn new(most: usize) -> Self {
        Self { by_name: HashMap::new(), most }
    }

    pub fn keep(&mut self, name: &str, statement: Arc<Statement>) -> Result<()> {
        if self.by_name.contains_key(name) {
            let message = format!("prepared statement \"{name}\" already exists");
            return Err(Error::new(sqlstate::DUPLICATE_PREPARED_STATEMENT, message));
        }
        let most = self.most;
        if self.by_name.len() >= most && !name.is_empty() {
            let message = format!("a session can have at most {most} prepared statements (limits.prepared_statements)");
            return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
        }
        self.by_name.insert(name.to_owned(), statement);
        Ok(())
    }

    pub fn get(&self, name: &str) -> Result<Arc<Statement>> {
        self.by_name.get(name).cloned().ok_or_else(|| {
            Error::new(sqlstate::INVALID_SQL_STATEMENT_NAME, format!("prepared statement \"{name}\" does not exist"))
        })
    }

    pub fn forget(&mut self, name: &str) {
        self.by_name.remove(name);
    }

    pub async fn prepare(
        &mut self,
        tx: &mut Transaction,
        name: &str,
        type_names: &[String],
        sql: &str,
    ) -> Result<String> {
        tx.ensure_snapshot().await?;
        tx.claim(&Claim::default(), &[]).await?;
        let lookup = "SELECT t::pg_catalog.regtype::pg_catalog.oid FROM pg_catalog.unnest($1::pg_catalog.text[]) t";
        let oids = tx.home().await?.query(lookup, &[Some(&quote::array(type_names))]).await?.rows.concat();
        let statement = Statement::new(sql, oids.iter().filter_map(|oid| oid.as_ref()?.parse().ok()).collect(), true);
        if !matches!(
            planning::plan(tx, &statement, None).await?.planned.plan.action,
            Action::Query(_) | Action::Page(_)
        ) {
            return Err(Error::new(
                sqlstate::SYNTAX_ERROR,
                "only SELECT, INSERT, UPDATE, DELETE, MERGE or VALUES can be prepared",
            ));
        }
        planning::describe_at_home(tx, &statement).await.map_err(|error| error.without(b'P'))?;
        self.keep(name, statement)?;
        Ok("PREPARE".to_owned())
    }

    /// For EXECUTE: has the home shard evaluate the arguments, by executing a statement that returns its parameters.
    pub async fn bind(
        &self,
        tx: &mut Transaction,
        name: &str,
        arguments: &[String],
        result_formats: &[u16],
    ) -> Result<Bound> {
        let statement = self.get(name)?;
        if matches!(planning::plan(tx, &statement, None).await?.planned.plan.action, Action::Execute { .. }) {
            return Err(Error::unsupported(
                "a prepared statement cannot execute another",
                "Execute that one directly.",
            ));
        }
        let types = planning::describe_at_home(tx, &statement).await?.parameters.clone();
        let mut values = Vec::new();
        if !types.is_empty() {
            let parameters: Vec<String> = (1..=types.len()).map(|number| format!("${number}")).collect();
            let body = statement_body(&format!("SELECT {}", parameters.join(", ")), &types);
            let list = if arguments.is_empty() { String::new() } else { format!("({})", arguments.join("\n, ")) };
            let (context, scope) = (tx.settings.context, &tx.settings.scope);
            if scope.has_temporary_schema
                || takes_coded_values(tx, &types)
                || tx.schema().planner.catalog().may_run_code(&list, scope.backslash_escapes)
            {
                // What the arguments write commits with the statement.
                tx.open(Block::Implicit);
                tx.may_run_code();
                tx.ensure_snapshot().await?;
            }
            let home = tx.home().await?;
            let echo = home.queue_cached(&body, context);
            let outcome =
                home.query(&format!("EXECUTE {echo}{list}"), &[]).await.map_err(|error| error.without(b'P'))?;
            values = outcome.rows.concat().into_iter().map(|value| value.map(Bytes::from)).collect();
        }
        Ok(Bound { statement, formats: Vec::new(), values, result_formats: result_formats.to_vec() })
    }

    /// `None` is ALL.
    pub fn deallocate(&mut self, name: Option<&str>) -> Result<String> {
        let Some(name) = name else {
            self.by_name.retain(|name, _| name.is_empty());
            return Ok("DEALLOCATE ALL".to_owned());
        };
        self.get(name)?;
        self.by_name.remove(name);
        Ok("DEALLOCATE".to_owned())
    }
}
