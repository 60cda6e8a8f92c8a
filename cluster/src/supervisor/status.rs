//! What a supervisor lets others see of its shard. No I/O.

use std::time::SystemTime;

use kintsugi_conf::{Error, sqlstate};
use kintsugi_log::history::{ServerId, Slot};
use kintsugi_log::places::Place;
use kintsugi_log::shipping::Stream;

/// After this many attempts in a row, those who wait for the shard get its error. The attempts go on.
pub const ATTEMPTS_BEFORE_REPORT: u32 = 8;

/// How far a shard is on its way to serving.
#[derive(Clone, Default)]
pub enum Phase {
    #[default]
    Down,
    Rebuilding,
    /// Its server has exactly the committed transactions of the sealed log, and takes no writes.
    Replayed,
    /// Its server has nothing visible that the log lacks.
    Shipping(Stream),
}

#[derive(Clone, Default)]
pub enum Standby {
    #[default]
    Absent,
    Filling,
    Following,
    /// With the number of attempts in a row that have failed.
    Down(u32, Error),
}

#[derive(Clone, Default)]
pub struct Status {
    pub phase: Phase,
    pub primary: Option<(Place, Slot)>,
    /// The primary, and the process id and start of the leader's backend there, as of the last stream.
    pub shipped_from: Option<(ServerId, (i32, SystemTime))>,
    pub standby: Standby,
    /// Attempts that have failed since it last served.
    pub failures: u32,
    pub last_error: Option<Error>,
    pub rebuilds: u32,
    /// How often it has begun to serve.
    pub starts: u32,
}

impl Status {
    /// Whether waiting for it is no longer worth while. A server that is set up wrongly does not mend by itself.
    pub fn is_failing(&self) -> bool {
        let is_refused = self.starts == 0 && self.last_error.as_ref().is_some_and(is_refusal);
        self.failures >= ATTEMPTS_BEFORE_REPORT || is_refused
    }

    /// Whether nothing is known to be wrong with it but that its server cannot be reached, or is not ready.
    pub fn is_merely_away(&self) -> bool {
        self.last_error.as_ref().is_none_or(|error| matches!(&error.code()[..2], "08" | "57"))
    }
}

/// Wrong settings, a database that is not empty, or a login that was turned down.
pub fn is_refusal(error: &Error) -> bool {
    error.code() == sqlstate::CONFIG_FILE_ERROR || error.code().starts_with("28")
}
