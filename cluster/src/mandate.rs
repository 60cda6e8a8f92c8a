//! How long a node may admit statements without new proof that it is still in the present term.
//!
//! A node that is frozen or cut off can commit nothing once it is replaced, and its backends are ended. But nobody
//! can end those on a primary that is itself out of reach, and it could go on reading there. So each statement needs
//! a mandate, which lasts [`MANDATE`] from the last proof, and a server is replaced only after every mandate that may
//! not know of that has run out. This alone rests on clocks: on their rates, not on their agreement.
//!
//! The leader's proof is that the seat is still its own. Reads must go on while the log is away, and then the proof is
//! that no other leader has been at the servers. A follower gets what is left of the leader's mandate.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result};
use kintsugi_log::history::{self, Term};
use kintsugi_shards::Traffic;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::messages::{Answer, Ask};
use crate::node::{Node, ToLeader};
use crate::peers::Peer;
use crate::seat;

pub const MANDATE: Duration = Duration::from_secs(3);
const RENEWAL: Duration = Duration::from_millis(400);
/// With less than this left, the leader asks the servers as well as the log.
const RESERVE: Duration = Duration::from_secs(2);
/// How soon a follower asks again when the leader has had nothing to give.
const RETRY: Duration = Duration::from_millis(20);

/// The leader's.
#[derive(Default)]
pub struct Mandate(Mutex<Times>);

#[derive(Default)]
struct Times {
    until: Option<Instant>,
    shared_until: Option<Instant>,
}

impl Mandate {
    /// What is left, for a follower.
    pub fn share(&self) -> Duration {
        let mut times = self.0.lock();
        times.shared_until = times.until;
        times.left()
    }

    /// By then every follower has stopped, or has heard all that it has been told so far.
    pub fn shared_until(&self) -> Option<Instant> {
        self.0.lock().shared_until
    }
}

impl Times {
    fn left(&self) -> Duration {
        self.until.map(|until| until.saturating_duration_since(Instant::now())).unwrap_or_default()
    }
}

/// The leader's side. `ask_servers` says whether they show that no other leader has been at them. Returns only if the
/// seat is lost.
pub async fn keep<F>(mandate: &Mandate, node: &Node, term: Term, ask_servers: impl Fn() -> F) -> Error
where
    F: Future<Output = Result<bool>>,
{
    // From when the question was put, since the node may be frozen before it reads the answer.
    let renew = |asked: Instant| {
        let mut times = mandate.0.lock();
        let until = times.until.unwrap_or(asked).max(asked + MANDATE);
        node.roster.traffic.admit_until(*times.until.insert(until));
    };
    let by_log = async {
        loop {
            let asked = Instant::now();
            match seat::read(&*node.log).await {
                Ok(Some(seat)) if seat.value.term == term => renew(asked),
                Ok(Some(seat)) if seat.value.term > term => return history::lease_lost(),
                Ok(_) => return history::went_back(),
                Err(error) => return error,
            }
            sleep(RENEWAL).await;
        }
    };
    let by_servers = async {
        loop {
            sleep(RENEWAL).await;
            if mandate.0.lock().left() >= RESERVE {
                continue;
            }
            let asked = Instant::now();
            match timeout(RESERVE, ask_servers()).await {
                Ok(Ok(true)) => renew(asked),
                Ok(Err(error)) => tracing::debug!(%error, "cannot tell whether this node still leads"),
                _ => {}
            }
        }
    };
    tokio::select! {
        error = by_log => error,
        never = by_servers => never,
    }
}

/// A follower's side. Returns only if the link fails.
pub async fn borrow(traffic: &Traffic, leader: &Arc<Peer>) -> Result<Infallible> {
    loop {
        let asked = Instant::now();
        let Answer::Time(left) = leader.clone().ask(Ask::Mandate).await?.0 else {
            return Err(Error::protocol("the leader gave no mandate"));
        };
        traffic.admit_until(asked + left);
        sleep((left / 4).clamp(RETRY, RENEWAL)).await;
    }
}
