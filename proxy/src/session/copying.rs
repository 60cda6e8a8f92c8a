//! COPY that needs several shards: its admission, and its place in the session.

use kintsugi_conf::{Error, Result};
use kintsugi_planner::catalog::Placement;
use kintsugi_planner::{CopyIn, CopyOptions};
use kintsugi_shards::{Claim, wire};

use super::Session;
use super::dispatch::Dated;
use super::query::Admitted;
use crate::copy::{self, Encoder};
use crate::execute::answer::{Answer, Sink};
use crate::execute::route::{Need, Route};
use crate::execute::statement::Bound;
use crate::telemetry::Way;
use crate::transaction::Block;

impl Session {
    /// `None` if the catalog changed while it waited, and it must be planned again.
    pub(super) async fn copy_in(&mut self, copy: &CopyIn, dated: &Dated) -> Result<Option<u64>> {
        let effects = &dated.planned.plan.effects;
        self.tx.open(Block::Implicit);
        self.tx.ensure_snapshot().await?;
        let reference = matches!(copy.table.placement, Placement::Reference);
        let sequences: Vec<String> = copy.table.columns.iter().flat_map(|column| column.sequences.clone()).collect();
        let home = effects.any_sequence || !sequences.is_empty();
        let all_partitions = !reference || effects.writes_any_partition;
        self.tx.claim(&Claim { all_partitions, home, reference, ..Claim::default() }, &[copy.table.oid]).await?;
        if self.tx.schema().generation != dated.generation {
            return Ok(None);
        }
        if home {
            self.tx.own_sequence_state().await?;
            self.tx.may_draw(&sequences, effects.any_sequence);
        }
        for shard in self.tx.topology().active() {
            self.tx.use_rows_of(shard)?;
        }
        self.count(Way::Copy);
        let options = self.with_client_encoding(&copy.options)?;
        let copy = CopyIn {
            table: copy.table.clone(),
            columns: copy.columns.clone(),
            options,
            condition: copy.condition.clone(),
        };
        let rows = copy::copy_in(&mut self.tx, &mut self.client, &copy).await?;
        self.keep_lookups(effects).await?;
        Ok(Some(rows))
    }

    /// Data is in the client's encoding unless the statement names another.
    fn with_client_encoding(&self, options: &CopyOptions) -> Result<CopyOptions> {
        let mut options = options.clone();
        if let Some(encoding) = self.tx.settings.foreign_encoding() {
            if options.iter().any(|(name, values)| name == "format" && values == &["binary"]) {
                return Err(not_in_this_encoding());
            }
            if options.iter().all(|(name, _)| name != "encoding") {
                options.push(("encoding".to_owned(), vec![encoding.to_owned()]));
            }
        }
        Ok(options)
    }

    pub(super) async fn copy_out(&mut self, query: &str, options: &CopyOptions) -> Result<String> {
        let mut bound = Bound::plain(query);
        let fields = self.describe_at_home(&bound.statement).await.map_err(|error| error.without(b'P'))?.fields.clone();
        let no_rows = || Error::unsupported("COPY query must have a RETURNING clause", "Add one.");
        let names: Vec<String> =
            fields.ok_or_else(no_rows)?.into_iter().map(|field| String::from_utf8_lossy(&field.name).into()).collect();
        let is_writable = self.tx.settings.encoding.is_ascii_safe() && names.iter().all(|name| name.is_ascii());
        if self.tx.settings.foreign_encoding().is_some() && !is_writable {
            return Err(not_in_this_encoding());
        }
        let mut encoder = Encoder::new(options, &names)?;
        bound.result_formats = vec![if encoder.is_binary() { wire::BINARY } else { wire::TEXT }];
        let Admitted { planned, route, .. } = self.admit_inner(&bound, None, Need::ClientText).await?;
        self.before(&bound, &planned).await?;
        let mut answer = match route {
            Route::Direct(shard) => {
                self.tx.open(Block::Implicit);
                Answer::of_one_shard(&mut self.tx, shard, &bound, planned.plan.effects.writes).await?
            }
            _ => self.answer(&bound, &planned).await?,
        };
        encoder.start(&mut self.client.out);
        let rows = answer.send(&mut self.tx, &mut self.client, Sink::Copy(&mut encoder), None).await?;
        self.after(&planned.plan.effects, false).await?;
        encoder.finish(&mut self.client.out);
        Ok(format!("COPY {rows}"))
    }
}

fn not_in_this_encoding() -> Error {
    Error::unsupported(
        "this COPY across shards is not supported in the client's encoding",
        "Set client_encoding to UTF8.",
    )
}
