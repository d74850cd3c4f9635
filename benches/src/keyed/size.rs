//! How memory, the time to fill and the longest call grow with the number of entries.

use std::time::Duration;

use super::*;
use crate::allocator::usage;
use crate::harness::timed;
use crate::table::{print_heading, print_row};

const SIZES: [u64; 2] = [100_000, 1_000_000];

const FIGURES: [&str; 5] = [
    "heap bytes for each entry",
    "resident bytes for each entry",
    "ns for each entry, to fill",
    "ns for a miss that evicts",
    "µs for the longest call",
];

fn measure<C: Keyed<u64>>(entries: u64) -> [f64; FIGURES.len()] {
    // Half of the keys are evicted, so what an eviction order remembers of them counts too.
    let resident_before = resident_bytes();
    let (cache, heap) = usage(|| filled::<u64, C>(entries, 0..2 * entries));
    let resident = resident_bytes() - resident_before;
    drop(cache);

    let cache = C::with_capacity(entries);
    let read =
        |keys: std::ops::Range<u64>| timed(|| keys.for_each(|key| _ = cache.read(&key, || 0)));
    let [fill, misses] =
        [0..entries, entries..2 * entries].map(|keys| read(keys).as_nanos() as f64);
    drop(cache);

    // The least of three, since any one run may have been preempted.
    let longest = (0..3).map(|_| longest_call::<C>(entries)).min().unwrap();
    let [heap, resident, fill, misses] =
        [heap.bytes as f64, resident, fill, misses].map(|sum| sum / entries as f64);
    [heap, resident, fill, misses, longest.as_micros() as f64]
}

/// Fills the cache, hits every key, and then evicts, which is when an eviction order that puts its
/// work off has the most to do.
fn longest_call<C: Keyed<u64>>(entries: u64) -> Duration {
    let cache = C::with_capacity(entries);
    let keys = (0..entries).chain(0..entries + 1000);
    keys.map(|key| timed(|| _ = cache.read(&key, || 0))).max().unwrap()
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn resident_bytes() -> f64 {
    // SAFETY: neither call takes a pointer. The first gives free memory back to the system.
    let page = unsafe {
        libc::malloc_trim(0);
        libc::sysconf(libc::_SC_PAGESIZE)
    };
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
    statm.split(' ').nth(1).unwrap().parse::<f64>().unwrap() * page as f64
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn resident_bytes() -> f64 {
    f64::NAN
}

fn row<C: Keyed<u64>>() -> (&'static str, [[f64; FIGURES.len()]; SIZES.len()]) {
    (C::NAME, SIZES.map(measure::<C>))
}

pub fn run() {
    // moka is last, because it frees its memory some time after it is dropped.
    let rows = [row::<Recency>(), row::<Frequency>(), row::<Quick>(), row::<Moka>()];
    for (figure, title) in FIGURES.into_iter().enumerate() {
        print_heading(&format!("{title}, by entries"), &SIZES.map(|size| size.to_string()));
        for (name, row) in &rows {
            print_row(name, row.map(|figures| format!("{:.0}", figures[figure])));
        }
    }
}
