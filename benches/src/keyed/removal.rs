//! Removing every key of a cache, in each order that a user might, beside filling it.

use std::thread;
use std::time::Duration;

use rand::seq::SliceRandom;

use super::*;
use crate::harness::timed;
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

/// Nanoseconds of `work` for each key, and the most microseconds that another thread, which asks
/// for the cache's lock several times in each millisecond, waits for it meanwhile.
fn watch(cache: &Cache<u64, u64>, keys: u64, work: impl FnOnce() + Send) -> [u128; 2] {
    thread::scope(|scope| {
        let (worker, mut longest) = (scope.spawn(|| timed(work)), Duration::ZERO);
        while !worker.is_finished() {
            longest = longest.max(timed(|| _ = cache.len()));
            thread::sleep(Duration::from_micros(100));
        }
        [worker.join().unwrap().as_nanos() / u128::from(keys), longest.as_micros()]
    })
}

/// The figures for filling, and for removing.
fn measure(keys: u64, order: Order) -> [[u128; 2]; 2] {
    let cache = Cache::new(keys);
    let load = |key| _ = cache.get(&key, |_| Ok(Fetched::new(7, TTL)));
    let filling = watch(&cache, keys, || (0..keys).for_each(load));
    let order = order(&cache);
    let removing = watch(&cache, keys, || match &order {
        Some(keys) => keys.iter().for_each(|key| cache.invalidate(key)),
        None => cache.clear(),
    });
    assert!(cache.is_empty());
    [filling, removing]
}

pub fn run() {
    let runs = SIZES.map(|keys| ORDERS.map(|(_, order)| [(); RUNS].map(|()| measure(keys, order))));
    for (figure, title) in
        ["ns for each key", "µs of the longest wait for the lock"].into_iter().enumerate()
    {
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
