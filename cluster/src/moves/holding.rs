//! The order of a transfer's steps, and the two moments in which writes to its batch are held.

use std::time::Duration;

use kintsugi_conf::Result;
use kintsugi_log::failpoint;
use tokio::time::Instant;

use super::{Batch, Carrier, Mover, unless_in_the_way};
use crate::messages::{Held, Order};
use crate::resolver::{self, Ledger};

/// A hold that has not drained by then is let go, as a writer may be waiting for one that it holds. Each attempt
/// waits twice as long as the last, so that the move gets through among long transactions too.
const FIRST_HOLD: Duration = Duration::from_millis(100);
const LONGEST_HOLD: Duration = Duration::from_secs(5);
/// The target is close enough for the last hold once a round of catching up is this short.
const SHORT_ROUND: Duration = Duration::from_millis(50);
const CATCH_UP_ROUNDS: usize = 20;
const POLL: Duration = Duration::from_millis(2);

pub struct Holding<'a, M: Mover> {
    pub leader: &'a M,
    pub batch: &'a Batch,
    pub from: &'a M::Stream,
    pub to: &'a M::Stream,
}

impl<M: Mover> Holding<'_, M> {
    /// Returns with writes to the batch held and all of it in the target's log. The number is of the rows copied.
    pub async fn transfer(&self) -> Result<(Held, u64)> {
        let mut carrier = self.leader.carrier(self.batch, self.from, self.to).await?;
        let hold = self.hold(None).await?;
        carrier.take_snapshot().await?;
        let position = self.from.barrier().await?;
        drop(hold);
        failpoint::reach("move-snapshot-taken").await;
        let mut rows = carrier.copy_snapshot(position).await?;
        failpoint::reach("move-copied").await;

        let hold = self.hold(Some(&mut carrier)).await?;
        failpoint::reach("move-held").await;
        carrier.advance(self.from.barrier().await?).await?;
        rows += carrier.copy_rest().await?;
        self.to.barrier().await?;
        Ok((hold, rows))
    }

    /// Returns when nothing writes to the batch on the source, and all that did has ended there.
    async fn hold(&self, mut carrier: Option<&mut M::Carrier>) -> Result<Held> {
        let claim = self.batch.claim();
        let mut patience = FIRST_HOLD;
        loop {
            unless_in_the_way(self.leader, Order::Outlast(claim.clone())).await?;
            if let Some(carrier) = &mut carrier {
                self.catch_up(carrier).await?;
            }
            let quiet = async {
                let (_, hold) = self.leader.everywhere(Order::Hold(claim.clone())).await;
                self.outlast_unclaimed().await.map(|()| hold)
            };
            if let Ok(quiet) = tokio::time::timeout(patience, quiet).await {
                return quiet;
            }
            tokio::time::sleep(patience).await;
            patience = LONGEST_HOLD.min(patience * 2);
        }
    }

    async fn catch_up(&self, carrier: &mut M::Carrier) -> Result<()> {
        for _ in 0..CATCH_UP_ROUNDS {
            let began = Instant::now();
            carrier.advance(self.from.barrier().await?).await?;
            self.to.barrier().await?;
            if began.elapsed() <= SHORT_ROUND {
                break;
            }
        }
        Ok(())
    }

    /// Waits for commits that may have outlived their sessions' claims: those in doubt, and those that a client
    /// stopped waiting for. A snapshot would miss them, though they are in the log before its position.
    async fn outlast_unclaimed(&self) -> Result<()> {
        let mut awaited = self.unfinished_commits().await?;
        let running = resolver::running(self.leader).await;
        awaited.retain(|name| running.get(name) != Some(&true));
        while !awaited.is_empty() {
            tokio::time::sleep(POLL).await;
            let unfinished = self.unfinished_commits().await?;
            awaited.retain(|name| unfinished.contains(name));
        }
        Ok(())
    }

    async fn unfinished_commits(&self) -> Result<Vec<String>> {
        Ok([self.leader.waiting_commits(self.from).await?, self.from.prepared().await?].concat())
    }
}
