//! The real gate, between commits and readers that visit three shards in a seeded order, and that may give up while
//! they wait.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Context, Waker};

use futures::future::LocalBoxFuture;
use futures::{FutureExt, pending};
use kintsugi_shards::{Gate, Side};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const SESSIONS: usize = 12;
const STEPS: usize = 10_000;

/// Whether a reader saw a transaction on some shards only.
fn tears(seed: u64, has_gate: bool) -> bool {
    let (mut random, gate) = (StdRng::seed_from_u64(seed), Arc::new(Gate::default()));
    let (shards, is_torn, inside) = (RefCell::new([0; 3]), Cell::new(false), RefCell::new([false; SESSIONS]));
    let session = async |number: usize, side: Side| {
        let _inside = if has_gate { Some(gate.enter(side).await) } else { None };
        inside.borrow_mut()[number] = true;
        let mut seen = [0; 3];
        for shard in (0..3).map(|step| (step + number) % 3) {
            pending!();
            shards.borrow_mut()[shard] += i32::from(side == Side::Commit);
            seen[shard] = shards.borrow()[shard];
        }
        is_torn.set(is_torn.get() || (side == Side::Snapshot && seen != [seen[0]; 3]));
    };
    let side = |number: usize| if number.is_multiple_of(2) { Side::Commit } else { Side::Snapshot };
    let mut sessions: Vec<(usize, LocalBoxFuture<()>)> =
        (0..SESSIONS).map(|number| (number, session(number, side(number)).boxed_local())).collect();
    for _ in 0..STEPS {
        if sessions.is_empty() {
            return is_torn.get();
        }
        let index = random.random_range(0..sessions.len());
        let (number, work) = &mut sessions[index];
        let gives_up = !inside.borrow()[*number] && random.random_ratio(1, 30);
        if gives_up || work.poll_unpin(&mut Context::from_waker(Waker::noop())).is_ready() {
            drop(sessions.swap_remove(index));
        }
    }
    panic!("seed {seed}: a session waits for ever");
}

#[test]
fn no_reader_sees_part_of_a_transaction_and_without_the_gate_one_does() {
    assert_eq!((0..super::seeds()).find(|seed| tears(*seed, true)), None);
    assert!((0..100).any(|seed| tears(seed, false)));
}
