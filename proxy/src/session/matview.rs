//! CREATE and REFRESH MATERIALIZED VIEW. The rows are kept on the home shard.
//!
//! If that shard cannot run the view's query alone, the node runs it as a cursor that ends there, and the
//! client's own REFRESH reads from that cursor.

use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Action, Query, SchemaChange, Target};

use super::Session;
use crate::execute::relay::Ask;
use crate::execute::statement::Bound;
use crate::schema::privileged::Caller;

/// The name that `kintsugi.cursor_rows` reads.
const CURSOR: &str = "kintsugi_view";

impl Session {
    pub(super) async fn populate_view(&mut self, change: &SchemaChange, view: &str) -> Result<String> {
        let Some(refresh) = &change.fill else { return self.refresh_view(change, view).await };
        let created = crate::schema::change(&mut self.tx, &mut self.client, change).await?;
        if created.skipped {
            return Ok(created.tag);
        }
        self.tx.changed_schema(false).await?;
        self.execute(&Bound::plain(refresh), Ask::default()).await?;
        let counted = self.tx.home().await?.query(&format!("SELECT pg_catalog.count(*) FROM {view}"), &[]).await?;
        Ok(format!("SELECT {}", counted.value().unwrap_or("0")))
    }

    async fn refresh_view(&mut self, change: &SchemaChange, view: &str) -> Result<String> {
        let has_cursor = self.open_source(view).await?;
        let refreshed = crate::schema::change(&mut self.tx, &mut self.client, change).await?;
        if has_cursor {
            self.execute(&Bound::plain(&format!("CLOSE {CURSOR}")), Ask::default()).await?;
        }
        // An older snapshot would see the new rows.
        self.tx.may_rewrite();
        Ok(refreshed.tag)
    }

    /// Returns whether the view needs a cursor, and now has one.
    async fn open_source(&mut self, view: &str) -> Result<bool> {
        let found = self.tx.home().await?.query("SELECT * FROM kintsugi.view_source($1)", &[Some(view)]).await?;
        let Some([Some(oid), Some(query), Some(is_owner)]) = found.rows.first().map(Vec::as_slice) else {
            return Ok(false);
        };
        let plan = self.plan(&Bound::plain(query).statement, None).await?.planned.plan;
        if matches!(plan.action, Action::Query(Query { direct: Some(Target::Home | Target::Anywhere), .. })) {
            return Ok(false);
        }
        // PostgreSQL runs the query with the owner's rights, and the node has only the session's.
        if is_owner != "t" {
            let message = "only its owner can refresh a materialized view that reads sharded tables";
            return Err(Error::unsupported(message, "Use SET ROLE to become the owner first."));
        }
        // First, so that of two refreshes the later one also reads later.
        let redirect = "SELECT kintsugi.redirect_to_cursor($1, $2)";
        Caller::of(&self.tx).call(self.tx.home().await?, redirect, &[Some(oid)]).await?;
        self.execute(&Bound::plain(&format!("DECLARE {CURSOR} SCROLL CURSOR FOR {query}")), Ask::default()).await?;
        Ok(true)
    }
}
