//! The leader's tasks: those that change the topology or give a shard a standby, step by step.

use std::sync::Arc;

use kintsugi_conf::Result;

use super::steps::Step;
use super::{Request, Run, cancelled};
use crate::leader::Leader;
use crate::moves;
use crate::retry::Backoff;

/// Failures of one step after which a task gives up: of those that a restart or a quieter moment can cure, and of
/// any other kind.
const PASSING_FAILURES: u32 = 100;
const OTHER_FAILURES: u32 = 3;

/// Only the end of the term may drop it.
pub async fn perform(leader: &Arc<Leader>, request: &Request, run: &Run) -> Result<()> {
    if !run.is_resumed {
        // Again, as the tasks before it may have changed what it names.
        request.check(leader.settings(), &leader.traffic().topology())?;
    }
    let note = |text| run.note(text);
    let (mut failures, mut backoff) = (0, Backoff::default());
    while let Some(step) = request.next_step(&leader.traffic().topology())? {
        let outcome = match &step {
            Step::AddStandby { shard, url } => {
                return leader.owner(*shard)?.add_standby(leader, url.clone(), run).await;
            }
            _ if run.cancelling.is_cancelled() => Err(cancelled()),
            Step::Enlist { name, url } => moves::enlist(leader, name, url.clone()).await,
            Step::Move(batch) => {
                let _redo = leader.archive.pin_newest(batch.source, "move").await?;
                moves::carry(leader, batch.clone(), &note).await
            }
            Step::Dismiss(shard) => moves::dismiss(leader, *shard).await,
        };
        let Err(error) = outcome else {
            (failures, backoff) = (0, Backoff::default());
            continue;
        };
        failures += 1;
        let may_pass = matches!(error.code().get(..2), Some("08" | "40" | "57"));
        let joining = match step {
            Step::Move(moves::Batch { cargo: moves::Cargo::Reference, target, .. }) => Some(target),
            _ => None,
        };
        // A new shard that has never served is more likely a wrong URL than a passing fault.
        let never_served = joining.is_some_and(|shard| leader.owner(shard).is_ok_and(|owner| owner.has_given_up()));
        let most_failures = if may_pass { PASSING_FAILURES } else { OTHER_FAILURES };
        if error == cancelled() || never_served || failures >= most_failures {
            if let Some(shard) = joining {
                moves::withdraw(leader, shard).await?;
            }
            return Err(error);
        }
        note(format!("trying again: {}", error.message()));
        backoff.pause().await;
    }
    Ok(())
}
