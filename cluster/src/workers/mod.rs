//! Does the work of tasks: the leader that of those which change the topology, and every node that of the others.
//!
//! Each kind works out what is left to do from the state of the cluster, so it may be run again at any point.

mod archiving;
mod reshape;
mod steps;

use std::sync::Arc;

use futures::{FutureExt, StreamExt};
use kintsugi_conf::{Error, Result};
use kintsugi_log::failpoint;

pub use self::archiving::keep_schedule;
pub use self::steps::check;
use crate::moves::InFlight;
use crate::node::Node;
use crate::supervisor::Supervision;
use crate::tasks::{Claimed, Execution, Request, Run, cancelled};

const TASKS_AT_ONCE: usize = 4;

/// This node's part in the tasks, for as long as it runs.
pub async fn serve(node: Arc<Node>) {
    let node = &*node;
    let perform = |claimed: Claimed| async move {
        let task = Execution::new(&node.tasks, claimed);
        let work = task.run().cancelling.run_until_cancelled(work(node, task.request(), task.run()));
        tokio::select! {
            biased;
            () = task.keep() => tracing::warn!(task = task.run().id, "another node has taken a task over"),
            outcome = work => task.finish(&outcome.unwrap_or_else(|| Err(cancelled()))).await,
        }
    };
    let may_claim = || is_in_touch(node);
    let working = node.tasks.claims(None, &may_claim).for_each_concurrent(TASKS_AT_ONCE, perform).boxed();
    futures::join!(node.tasks.keep_reading(), working, archiving::keep_gauges(node));
}

/// The leader's part, for as long as the term lasts.
pub async fn lead(supervision: &Arc<Supervision>, in_flight: &InFlight) {
    let (leader, node) = (&*supervision.leader, &*supervision.leader.node);
    let perform = |claimed: Claimed| async move {
        let task = Execution::new(&node.tasks, claimed);
        let outcome = task.during(reshape::perform(supervision, in_flight, task.request(), task.run())).await;
        // Otherwise it may have failed for that reason alone, and the next leader goes on with it.
        if !leader.ending.is_cancelled() {
            failpoint::reach("task-before-done").await;
            task.finish(&outcome).await;
        }
    };
    let may_claim = || is_in_touch(node);
    node.tasks.claims(Some(leader.term), &may_claim).for_each_concurrent(TASKS_AT_ONCE, perform).boxed().await;
}

fn is_in_touch(node: &Node) -> bool {
    node.uplink.leader().is_ok() && *node.has_joined.borrow()
}

/// The work of a task that any node can run. It is dropped if the task is cancelled or taken over.
async fn work(node: &Node, request: &Request, run: &Run) -> Result<()> {
    match request {
        Request::Archive { shard } => Box::pin(archiving::take_images(node, shard.as_deref(), run)).await,
        Request::Collect => Box::pin(archiving::collect(node, run)).await,
        Request::Verify => Box::pin(archiving::verify(node, run)).await,
        _ => Err(Error::internal(format!("{} is not a task for any node", request.traits().kind))),
    }
}
