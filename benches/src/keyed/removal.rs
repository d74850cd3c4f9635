//! Removing every key of a cache, in each order that a user might, beside filling it.
//!
//! No call holds the cache's lock from one key to the next. So the longest time that one key takes
//! is a bound on the longest hold.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::seq::SliceRandom;

use super::*;
use crate::table::{print_heading, print_row};

const SIZES: [u64; 2] = [100_000, 1_000_000];
/// Each figure is the least of this many, since any one run may have been preempted.
const RUNS: usize = 2;

/// The keys to invalidate, given the full cache. `None` is for `clear`.
type Order = fn(&Cache<u64, u64>) -> Option<Vec<u64>>;

const ORDERS: [(&str, Order); 4] = [
    ("clear", |_| None),
    ("invalidate, in the order of iter", |cache| Some(cache.iter().map(|(key, _)| key).collect())),
    ("invalidate, oldest first", |cache| Some((0..cache.len() as u64).collect())),
    ("invalidate, at random", |cache| {
        let mut keys = Vec::from_iter(0..cache.len() as u64);
        keys.shuffle(&mut SmallRng::seed_from_u64(1));
        Some(keys)
    }),
];

/// A stopwatch that is pressed once for each key.
#[derive(Default)]
struct Laps {
    first_and_last: Option<(Instant, Instant)>,
    longest: Duration,
}

impl Laps {
    fn press(&mut self) {
        let now = Instant::now();
        let (_, last) = self.first_and_last.get_or_insert((now, now));
        self.longest = self.longest.max(now - std::mem::replace(last, now));
    }

    /// Nanoseconds for each key, and microseconds for the slowest.
    fn figures(&self, keys: u64) -> [u128; 2] {
        let (first, last) = self.first_and_last.expect("there was a key");
        [(last - first).as_nanos() / u128::from(keys), self.longest.as_micros()]
    }
}

/// The figures for filling, and for removing.
fn measure(keys: u64, order: Order) -> [[u128; 2]; 2] {
    let (mut filling, removing) = (Laps::default(), Arc::new(Mutex::new(Laps::default())));
    let laps = Arc::clone(&removing);
    let cache = Cache::new(keys).on_evict(move |_, _, _| laps.lock().unwrap().press());
    for key in 0..keys {
        cache.get(&key, |_| Ok(Fetched::new(7, TTL))).unwrap();
        filling.press();
    }
    match order(&cache) {
        Some(keys) => keys.iter().for_each(|key| cache.invalidate(key)),
        None => cache.clear(),
    }
    assert!(cache.is_empty());
    [filling.figures(keys), removing.lock().unwrap().figures(keys)]
}

pub fn run() {
    let runs = SIZES.map(|keys| ORDERS.map(|(_, order)| [(); RUNS].map(|()| measure(keys, order))));
    for (figure, title) in ["ns for each key", "µs for the slowest key"].into_iter().enumerate() {
        print_heading(&format!("{title}, by keys"), &SIZES.map(|size| size.to_string()));
        let print = |name, order: usize, phase: usize| {
            let least =
                runs.map(|size| size[order].map(|run| run[phase][figure]).into_iter().min());
            print_row(name, least.map(|least| least.expect("there was a run").to_string()));
        };
        print("fill", 0, 0);
        for (order, (name, _)) in ORDERS.into_iter().enumerate() {
            print(name, order, 1);
        }
    }
}
