//! Lets a step that waits for other steps' rows read under the snapshot that its statement began with.
//!
//! In READ COMMITTED each Bind takes a new snapshot, and such a step cannot be bound until its rows are there. So an
//! anchor is bound in its place: a call of a stable function, which reads under its caller's snapshot. Once the rows
//! are there, the step's text goes into a setting with its values written out, and the anchor opens a cursor on it.

use kintsugi_conf::{Result, quote};
use kintsugi_shards::{Backend, ShardId};

use super::render::Sql;
use super::steps::confirm;
use crate::transaction::Transaction;
use crate::types::Translation;

/// The cursor that an anchor opens.
pub fn cursor(anchor: &str) -> String {
    format!("{anchor}_rows")
}

/// Queues the Bind that takes the snapshot.
pub async fn bind(backend: &mut Backend, anchor: &str) -> Result<()> {
    let mut sql = Sql::default();
    sql.text = format!("SELECT kintsugi.open_step({})", quote::literal(&cursor(anchor)));
    sql.bind(backend, &Translation::default(), anchor, &[]).await
}

/// Queues what opens the cursor. [`opened`] waits for it.
pub async fn open(
    backend: &mut Backend,
    anchor: &str,
    mut step: Sql<'_>,
    from_home: &Translation,
    backslash_escapes: bool,
) -> Result<()> {
    let (mut pieces, mut copied) = (Vec::new(), 0);
    for parameter in kintsugi_planner::parameters(&step.text, backslash_escapes) {
        pieces.push(quote::literal(&step.text[copied..parameter.start]));
        copied = parameter.end;
        pieces.push(format!("kintsugi.constant({})", &step.text[parameter]));
    }
    pieces.push(quote::literal(&step.text[copied..]));
    let text = format!("pg_catalog.array_to_string(ARRAY[{}], '')", pieces.join(", "));
    step.text = format!("SELECT FROM pg_catalog.set_config('kintsugi.step', {text}, true)");
    step.bind(backend, from_home, "", &[]).await?;
    backend.queue_execute("", 0);
    backend.queue_execute(anchor, 0);
    backend.queue_close(b'P', anchor);
    Ok(())
}

pub async fn opened(tx: &mut Transaction, shards: &[ShardId]) -> Result<()> {
    // The context and the inner query would show text that the client has never seen.
    confirm(tx, shards).await.map_err(|error| error.without(b'W').without(b'q').without(b'p'))
}
