//! PREPARE, EXECUTE and DEALLOCATE. They share their names with the protocol's statements, as in PostgreSQL.

use bytes::Bytes;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_planner::Action;
use kintsugi_shards::{Claim, statement_body};

use super::Session;
use crate::execute::statement::{Bound, Statement};

impl Session {
    pub(super) async fn prepare(&mut self, name: &str, type_names: &[String], sql: &str) -> Result<String> {
        self.tx.ensure_snapshot().await?;
        self.tx.claim(&Claim::default(), &[]).await?;
        let lookup = "SELECT t::pg_catalog.regtype::pg_catalog.oid FROM pg_catalog.unnest($1::pg_catalog.text[]) t";
        let oids = self.tx.home().await?.query(lookup, &[Some(&quote::array(type_names))]).await?.rows.concat();
        let statement = Statement::new(sql, oids.iter().filter_map(|oid| oid.as_ref()?.parse().ok()).collect(), true);
        if !matches!(self.plan(&statement, None).await?.planned.plan.action, Action::Query(_) | Action::Page(_)) {
            return Err(Error::new(
                sqlstate::SYNTAX_ERROR,
                "only SELECT, INSERT, UPDATE, DELETE, MERGE or VALUES can be prepared",
            ));
        }
        self.description_of(&statement).await.map_err(|error| error.without(b'P'))?;
        self.keep_statement(name, statement)?;
        Ok("PREPARE".to_owned())
    }

    /// Has the home shard evaluate the arguments, by executing a statement that returns its parameters.
    pub(super) async fn bind_arguments(
        &mut self,
        name: &str,
        arguments: &[String],
        result_formats: &[u16],
    ) -> Result<Bound> {
        let statement = self.statement(name)?;
        if matches!(self.plan(&statement, None).await?.planned.plan.action, Action::Execute { .. }) {
            return Err(Error::unsupported(
                "a prepared statement cannot execute another",
                "Execute that one directly.",
            ));
        }
        let types = self.describe_at_home(&statement).await?.parameters.clone();
        let mut values = Vec::new();
        if !types.is_empty() {
            let parameters: Vec<String> = (1..=types.len()).map(|number| format!("${number}")).collect();
            let body = statement_body(&format!("SELECT {}", parameters.join(", ")), &types);
            let list = if arguments.is_empty() { String::new() } else { format!("({})", arguments.join("\n, ")) };
            let context = self.tx.settings.context;
            let home = self.tx.home().await?;
            let echo = home.queue_cached(&body, context);
            let outcome =
                home.query(&format!("EXECUTE {echo}{list}"), &[]).await.map_err(|error| error.without(b'P'))?;
            values = outcome.rows.concat().into_iter().map(|value| value.map(Bytes::from)).collect();
        }
        Ok(Bound { statement, formats: Vec::new(), values, result_formats: result_formats.to_vec() })
    }

    /// `None` is ALL.
    pub(super) fn deallocate(&mut self, name: Option<&str>) -> Result<String> {
        let Some(name) = name else {
            self.statements.retain(|name, _| name.is_empty());
            return Ok("DEALLOCATE ALL".to_owned());
        };
        self.statement(name)?;
        self.statements.remove(name);
        Ok("DEALLOCATE".to_owned())
    }
}
