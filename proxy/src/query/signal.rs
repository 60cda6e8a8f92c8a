//! Lets a write that reads rows on several shards take its snapshots together, inside the gate.
//!
//! UPDATE and DELETE take their snapshot when they begin to run, not at their Bind, and may then run for long or wait
//! for a row of a commit that needs the gate. So the step first calls a function that sends a notice, and the gate is
//! left when every shard has sent that.

use std::time::Duration;

use kintsugi_conf::Error;
use kintsugi_planner::{Isolation, Part, Step, Template};
use kintsugi_shards::Shard;
use kintsugi_shards::wire::Frame;

use super::observe::until_seen;
use crate::transaction::Transaction;

/// After this long with no notice, the shard is asked whether the step runs.
const PATIENCE: Duration = Duration::from_millis(200);
/// A subquery with no columns of the statement's runs once, before the first row is read.
const CALL: &str = " AND (SELECT kintsugi.signal_snapshot()))";
const CODE: &str = "00K01";

/// Whether a step on this many shards must be bound inside the gate.
pub fn needs_gate(tx: &Transaction, step: &Step, shards: usize) -> bool {
    let has_own_snapshot = matches!(tx.isolation(), Isolation::ReadCommitted | Isolation::ReadUncommitted);
    step.access.writes() && shards > 1 && step.reads_sharded_rows() && has_own_snapshot
}

/// The text of a step that changes rows, with the call in it.
pub fn signalling(step: &Step) -> Template {
    let with_call = |part: &Part| match part {
        Part::Owned(_) => vec![Part::Text("(".into()), part.clone(), Part::Text(CALL.into())],
        _ => vec![part.clone()],
    };
    step.sql.iter().flat_map(with_call).collect()
}

pub fn is_signal(notice: &Frame) -> bool {
    Error::from_wire(notice.body()).code() == CODE
}

/// Returns when the backend is seen to run the step. It then has its snapshot, though a lock or a slow subquery may be
/// keeping it from the call.
pub async fn seen_running(shard: &Shard, pid: i32) {
    let sql = "SELECT FROM pg_stat_activity WHERE pid = $1 AND state <> 'idle in transaction'";
    until_seen(shard, pid, sql, PATIENCE).await;
}
