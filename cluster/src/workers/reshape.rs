//! The leader's tasks: those that change the topology or give a shard a standby, step by step.

use std::sync::Arc;

use kintsugi_conf::{Result, sqlstate};
use kintsugi_log::retry::Backoff;

use super::steps::{self, Step};
use crate::moves::{self, InFlight};
use crate::supervisor::Supervision;
use crate::tasks::{Request, Run, cancelled};

/// Failures of one step after which a task gives up: of those that a restart or a quieter moment can cure, and of
/// any other kind.
const PASSING_FAILURES: u32 = 100;
const OTHER_FAILURES: u32 = 3;

/// Only the end of the term may drop it.
pub async fn perform(supervision: &Arc<Supervision>, in_flight: &InFlight, request: &Request, run: &Run) -> Result<()> {
    let node = &supervision.leader.node;
    if !run.is_resumed {
        // Again, as the tasks before it may have changed what it names.
        steps::check(request, &node.settings, &node.roster.topology())?;
    }
    let note = |text| run.note(text);
    let (mut failures, mut backoff) = (0, Backoff::default());
    while let Some(step) = steps::next_step(request, &node.roster.topology())? {
        let outcome = match &step {
            Step::AddStandby { shard, url } => {
                return supervision.of(*shard)?.add_standby(url.clone(), run).await;
            }
            _ if run.cancelling.is_cancelled() => Err(cancelled()),
            Step::Enlist { name, url } => moves::enlist(supervision, name, url.clone()).await,
            Step::Move(batch) => {
                let _redo = node.archive.pin_newest(batch.source, "move").await?;
                moves::carry(supervision, in_flight, batch.clone(), &note).await
            }
            Step::Dismiss(shard) => moves::dismiss(supervision, *shard).await,
        };
        let Err(error) = outcome else {
            (failures, backoff) = (0, Backoff::default());
            continue;
        };
        // A batch that has made way for a client has not failed.
        failures += u32::from(error.code() != sqlstate::DEADLOCK_DETECTED);
        let may_pass = matches!(error.code().get(..2), Some("08" | "40" | "57"));
        let joining = match step {
            Step::Move(moves::Batch { cargo: moves::Cargo::Reference, target, .. }) => Some(target),
            _ => None,
        };
        // A new shard that has never served is more likely a wrong URL than a passing fault.
        let never_served =
            joining.is_some_and(|shard| supervision.of(shard).is_ok_and(|supervisor| supervisor.has_given_up()));
        let most_failures = if may_pass { PASSING_FAILURES } else { OTHER_FAILURES };
        if error == cancelled() || never_served || failures >= most_failures {
            if let Some(shard) = joining {
                moves::withdraw(supervision, shard).await?;
            }
            return Err(error);
        }
        note(format!("trying again: {}", error.message()));
        backoff.pause().await;
    }
    Ok(())
}
