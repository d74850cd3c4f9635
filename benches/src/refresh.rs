//! A refresh that nobody else waits for. The fetcher is free and the TTL zero, so each call is one.

use std::hint::black_box;
use std::time::Duration;

use freshslot::{Fetched, Slot};

use crate::allocator::usage;
use crate::harness::Bench;
use crate::reads::GET;
use crate::table::print_row;

const CALLS: usize = 1000;

pub fn run() {
    let slot = Slot::new();
    let refresh = || _ = black_box(*slot.get(|_| Ok(Fetched::new(7, Duration::ZERO))).unwrap());
    let mut bench = Bench::new().threads(&[1]);
    bench.add(GET, refresh);
    bench.print_times("an uncontended refresh");

    let ((), used) = usage(|| (0..CALLS).for_each(|_| refresh()));
    print_row("allocations", [format!("{:.1}", used.allocations as f64 / CALLS as f64)]);
}
