//! Proves that a commit is in the log before its client is told: by the shipper's receipt, or else by a barrier.

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::shipping::{Logged, Written};

use super::Ledger;

/// `stream` is that of the shard's present run, and `receipt` what its shipper has for the commit.
pub async fn prove(stream: &impl Ledger, written: Written, receipt: Option<Logged>) -> Result<Logged> {
    match receipt {
        Some(logged) => Ok(logged),
        // A barrier on a later run shows nothing of a commit that may have been lost with the earlier one.
        None if stream.run() != written.run => {
            Err(Error::new(sqlstate::CONNECTION_FAILURE, "the shard has been down since the commit"))
        }
        None => {
            metrics::counter!("kintsugi_commit_barriers_total").increment(1);
            stream.barrier().await.map(Logged::by_barrier)
        }
    }
}
