//! Shares out among a node's roles the connections that one server has room for. No I/O.
//!
//! A transaction that holds a backend elsewhere may be what those here are waiting for. So it is served first, is not
//! bound by the limit of its role, and has a part of the room to itself.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// One seat in so many is only for [`Need::Further`].
const RESERVED_PART: usize = 4;

/// Which of its transaction's backends is wanted. In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Further,
    First,
}

pub struct Room(Mutex<State>);

struct State {
    capacity: usize,
    per_role: usize,
    taken: usize,
    by_role: HashMap<Arc<str>, usize>,
    /// Each queue is in order of arrival, and none is empty.
    queues: BTreeMap<(Need, Arc<str>), BTreeMap<u64, oneshot::Sender<()>>>,
    arrivals: u64,
}

/// The right to one backend, or a place in the queue for it. Given up when dropped.
pub struct Seat {
    room: Arc<Room>,
    role: Arc<str>,
    queued: Option<(Need, u64, oneshot::Receiver<()>)>,
}

impl Room {
    pub fn new(per_role: usize) -> Arc<Self> {
        let (taken, by_role, queues, arrivals) = Default::default();
        Arc::new(Self(Mutex::new(State { capacity: usize::MAX, per_role, taken, by_role, queues, arrivals })))
    }

    pub fn ask(self: &Arc<Self>, role: &Arc<str>, need: Need) -> Seat {
        let mut state = self.0.lock();
        // Whoever waits could not have this seat, or it would have been given to them.
        let queued = if state.has_seat(need, role) {
            state.take(role);
            None
        } else {
            let (sender, turn) = oneshot::channel();
            state.arrivals += 1;
            let arrival = state.arrivals;
            state.queues.entry((need, role.clone())).or_default().insert(arrival, sender);
            Some((need, arrival, turn))
        };
        Seat { room: self.clone(), role: role.clone(), queued }
    }

    pub fn capacity(&self) -> usize {
        self.0.lock().capacity
    }

    pub fn set_capacity(&self, capacity: usize) {
        let mut state = self.0.lock();
        state.capacity = capacity;
        state.serve();
    }

    pub fn waiting(&self) -> usize {
        self.0.lock().queues.values().map(BTreeMap::len).sum()
    }

    /// Whether more capacity would end anyone's wait.
    pub fn is_crowded(&self) -> bool {
        let state = self.0.lock();
        state.queues.keys().any(|(need, role)| state.is_within_limit(*need, role))
    }
}

impl State {
    fn taken_by(&self, role: &str) -> usize {
        self.by_role.get(role).copied().unwrap_or_default()
    }

    fn is_within_limit(&self, need: Need, role: &str) -> bool {
        need == Need::Further || self.taken_by(role) < self.per_role
    }

    fn has_seat(&self, need: Need, role: &str) -> bool {
        let reserved = if need == Need::First { self.capacity / RESERVED_PART } else { 0 };
        self.taken < self.capacity - reserved && self.is_within_limit(need, role)
    }

    fn take(&mut self, role: &Arc<str>) {
        self.taken += 1;
        *self.by_role.entry(role.clone()).or_default() += 1;
    }

    /// Gives each free seat to the role that has the fewest.
    fn serve(&mut self) {
        loop {
            let eligible = self.queues.iter().filter(|((need, role), _)| self.has_seat(*need, role));
            let next = eligible.min_by_key(|((need, role), queue)| (*need, self.taken_by(role), queue.keys().next()));
            let Some((key, arrival)) = next.and_then(|(key, queue)| Some((key.clone(), *queue.keys().next()?))) else {
                return;
            };
            self.take(&key.1);
            let _ = self.dequeue(&key, arrival).expect("it was just seen").send(());
        }
    }

    fn dequeue(&mut self, key: &(Need, Arc<str>), arrival: u64) -> Option<oneshot::Sender<()>> {
        let queue = self.queues.get_mut(key)?;
        let turn = queue.remove(&arrival);
        if queue.is_empty() {
            self.queues.remove(key);
        }
        turn
    }
}

impl Seat {
    pub fn is_queued(&self) -> bool {
        self.queued.is_some()
    }

    /// Returns when it is no longer queued. May be dropped.
    pub async fn turn(&mut self) {
        if let Some((_, _, turn)) = &mut self.queued {
            turn.await.expect("the room keeps every sender until its turn");
            self.queued = None;
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.room.0.lock();
        if let Some((need, arrival, _)) = &self.queued
            && state.dequeue(&(*need, self.role.clone()), *arrival).is_some()
        {
            return;
        }
        state.taken -= 1;
        *state.by_role.get_mut(&self.role).expect("its role has a seat") -= 1;
        state.serve();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn is_seated(seat: &mut Seat) -> bool {
        seat.turn().now_or_never().is_some()
    }

    #[test]
    fn a_further_backend_is_not_bound_by_its_role_and_has_a_reserve() {
        let (room, ann, bob) = (Room::new(2), Arc::from("ann"), Arc::from("bob"));
        room.set_capacity(4);
        let mut seats = [&ann, &ann, &ann, &bob, &bob].map(|role| room.ask(role, Need::First));
        assert_eq!(seats.each_mut().map(is_seated), [true, true, false, true, false]);
        let mut further = [&ann, &ann].map(|role| room.ask(role, Need::Further));
        assert_eq!(further.each_mut().map(is_seated), [true, false]);
        assert_eq!((room.waiting(), room.is_crowded()), (3, true));
        drop((further, seats));
        assert_eq!((room.waiting(), room.0.lock().taken), (0, 0));
    }

    #[test]
    fn a_free_seat_goes_to_the_role_that_has_the_fewest() {
        let (room, ann, bob) = (Room::new(10), Arc::from("ann"), Arc::from("bob"));
        room.set_capacity(2);
        let [first, _second, mut third, mut late] = [&ann, &ann, &ann, &bob].map(|role| room.ask(role, Need::First));
        drop(first);
        assert_eq!([is_seated(&mut third), is_seated(&mut late)], [false, true]);
    }
}
