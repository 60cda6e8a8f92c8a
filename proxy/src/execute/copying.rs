//! COPY that needs several shards: its admission and its duties. The rows are the work of [`copy`].

use kintsugi_conf::{Error, Manner, Result, TableUse};
use kintsugi_planner::catalog::Placement;
use kintsugi_planner::{CopyIn, CopyOptions};
use kintsugi_shards::{Claim, wire};

use super::admission::{Admitted, admit_inner};
use super::planning::{self, Dated};
use super::{duties, queries};
use crate::copy::{self, Encoder};
use crate::query::answer::Answer;
use crate::query::route::{Need, Route};
use crate::query::statement::Bound;
use crate::sink::{Sink, divert};
use crate::telemetry::Way;
use crate::transaction::{Block, Transaction};

/// `None` if the catalog changed while it waited, and it must be planned again.
pub async fn copy_in(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    bound: &Bound,
    copy: &CopyIn,
    dated: &Dated,
) -> Result<Option<u64>> {
    let effects = &dated.planned.plan.effects;
    tx.open(Block::Implicit);
    tx.ensure_snapshot().await?;
    let reference = copy.table.placement == Placement::Reference;
    let all_partitions = !reference || effects.writes_any_partition;
    tx.claim(
        &Claim { all_partitions, home: effects.draws(), reference, ..Claim::default() },
        &[TableUse { table: copy.table.oid, manner: Manner::Writes }],
    )
    .await?;
    if tx.schema().generation != dated.generation {
        return Ok(None);
    }
    let duties = duties::begin(tx, sink, bound, &dated.planned).await?;
    for shard in tx.topology().active() {
        tx.use_rows_of(shard)?;
    }
    tx.count(Way::Copy);
    let copy = CopyIn { options: with_client_encoding(tx, &copy.options)?, ..copy.clone() };
    let rows = copy::copy_in(tx, sink.client()?, &copy).await?;
    duties.after_statement(tx, sink, false).await?;
    Ok(Some(rows))
}

/// Data is in the client's encoding unless the statement names another.
fn with_client_encoding(tx: &Transaction, options: &CopyOptions) -> Result<CopyOptions> {
    let mut options = options.clone();
    if let Some(encoding) = tx.settings.foreign_encoding() {
        if options.iter().any(|(name, values)| name == "format" && values == &["binary"]) {
            return Err(not_in_this_encoding());
        }
        if options.iter().all(|(name, _)| name != "encoding") {
            options.push(("encoding".to_owned(), vec![encoding.to_owned()]));
        }
    }
    Ok(options)
}

pub async fn copy_out(tx: &mut Transaction, sink: &mut dyn Sink, query: &str, options: &CopyOptions) -> Result<String> {
    let mut bound = Bound::plain(query);
    let fields =
        planning::describe_at_home(tx, &bound.statement).await.map_err(|error| error.without(b'P'))?.fields.clone();
    let no_rows = || Error::unsupported("COPY query must have a RETURNING clause", "Add one.");
    let names: Vec<String> =
        fields.ok_or_else(no_rows)?.into_iter().map(|field| String::from_utf8_lossy(&field.name).into()).collect();
    let is_writable = tx.settings.encoding.is_ascii_safe() && names.iter().all(|name| name.is_ascii());
    if tx.settings.foreign_encoding().is_some() && !is_writable {
        return Err(not_in_this_encoding());
    }
    let mut encoder = Encoder::new(options, &names)?;
    bound.result_formats = vec![if encoder.is_binary() { wire::BINARY } else { wire::TEXT }];
    let Admitted { planned, route, .. } = admit_inner(tx, &bound, None, Need::ClientText).await?;
    let duties = duties::begin(tx, sink, &bound, &planned).await?;
    let mut answer = match route {
        Route::Direct(shard) => {
            tx.open(Block::Implicit);
            Answer::of_one_shard(tx, shard, &bound, planned.plan.effects.writes).await?
        }
        _ => queries::answer(tx, sink, &bound, &planned).await?,
    };
    encoder.start(&mut sink.client()?.out);
    let mut encoding = divert(sink, |row, sink| sink.client().map(|client| encoder.row(row, &mut client.out)));
    let rows = answer.send(tx, &mut encoding, None).await?;
    drop(encoding);
    duties.after_statement(tx, sink, false).await?;
    encoder.finish(&mut sink.client()?.out);
    Ok(format!("COPY {rows}"))
}

fn not_in_this_encoding() -> Error {
    Error::unsupported(
        "this COPY across shards is not supported in the client's encoding",
        "Set client_encoding to UTF8.",
    )
}
