//! A refresh that nobody else waits for. The fetcher is free and the TTL zero, so each call is one.

use std::hint::black_box;
use std::time::Duration;

use crate::allocator::usage;
use crate::harness::Bench;
use crate::has_release;
use crate::table::{print_heading, print_row};

const TODAY: &str = "Slot::get";
const RELEASED: &str = "released Slot::get";

/// A closure that refreshes a slot of this crate.
macro_rules! refresher {
    ($krate:ident) => {{
        let slot = $krate::Slot::new();
        move || _ = black_box(*slot.get(|_| Ok($krate::Fetched::new(7, Duration::ZERO))).unwrap())
    }};
}

pub fn run() {
    let (today, released) = (refresher!(freshslot), refresher!(released));
    let mut bench = Bench::new().threads(&[1]);
    bench.add(TODAY, &today);
    if has_release() {
        bench.add(RELEASED, &released);
    }
    bench.print_times("an uncontended refresh");
    if has_release() {
        bench.print_cost("cost against the release", TODAY, RELEASED);
    }

    print_heading("an uncontended refresh", &["allocations".into()]);
    print_allocations(TODAY, &today);
    if has_release() {
        print_allocations(RELEASED, &released);
    }
}

fn print_allocations(name: &str, refresh: impl Fn()) {
    const CALLS: usize = 1000;
    let ((), used) = usage(|| (0..CALLS).for_each(|_| refresh()));
    print_row(name, [format!("{:.1}", used.allocations as f64 / CALLS as f64)]);
}
