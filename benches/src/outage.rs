//! What an outage leaves behind: the cost of unrelated writes, before and after the origin of many
//! `keep_fresh` slots has hung and recovered.
//!
//! Each write of an `ArcSwap` visits a record for every thread that has used one at the same time
//! as the others, and each hung slot has a thread.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Barrier};
use std::thread::sleep;
use std::time::Duration;

use freshslot::{Cache, Fetched, Slot};

use crate::TTL;
use crate::harness::Bench;
use crate::table::{print_heading, print_row};

const SLOTS: usize = 1000;

pub fn run() {
    let (slot, cache, next) = (Slot::new(), Cache::<u64, u64>::new(1000), AtomicU64::new(0));
    let mut bench = Bench::new().threads(&[1]);
    bench.add("Slot::set", || slot.set(Fetched::new(7, TTL)));
    bench.add("a cache's miss", || {
        cache.get(&next.fetch_add(1, Relaxed), |_| Ok(Fetched::new(7, TTL))).unwrap();
    });

    let before = bench.print_times("before the outage");
    hang_and_recover();
    let after = bench.print_times(&format!("after {SLOTS} slots have hung"));
    print_heading("cost after the outage", &["against before".into()]);
    for ((name, before), (_, after)) in before.iter().zip(&after) {
        print_row(name, [format!("{:.2}x", after[0].median / before[0].median)]);
    }
}

/// Every fetch hangs until the last has begun, and then all are answered at once.
fn hang_and_recover() {
    let origin = Arc::new(Barrier::new(SLOTS));
    let make = |_| {
        let (slot, origin) = (Slot::new(), Arc::clone(&origin));
        slot.set(Fetched::new(false, Duration::from_millis(200)));
        let fetch = move |_: &freshslot::Attempt<'_, bool>| {
            origin.wait();
            Ok(Fetched::new(true, TTL))
        };
        slot.in_background(fetch).keep_fresh()
    };
    let slots: Vec<_> = (0..SLOTS).map(make).collect();
    while !slots.iter().all(|slot| slot.peek().is_some_and(|has_recovered| *has_recovered)) {
        sleep(Duration::from_millis(100));
    }
}
