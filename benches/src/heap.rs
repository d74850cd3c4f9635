//! How memory and the cost of an eviction grow with the number of entries.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};
use std::time::Instant;

use crate::keyed::{Keyed, Moka, Ours, Quick, filled};
use crate::race::{print_heading, print_row};

const SIZES: [u64; 3] = [100_000, 300_000, 1_000_000];

/// Off while anything is timed.
static COUNTING: AtomicBool = AtomicBool::new(false);
static BYTES: AtomicIsize = AtomicIsize::new(0);

struct Counter;

#[global_allocator]
static ALLOCATOR: Counter = Counter;

fn count(bytes: isize) {
    if COUNTING.load(Relaxed) {
        BYTES.fetch_add(bytes, Relaxed);
    }
}

// SAFETY: both methods hand their arguments on to `System` as they are.
unsafe impl GlobalAlloc for Counter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Bytes for each entry of a full cache, and nanoseconds for each miss that then evicts.
fn measure<C: Keyed>(entries: u64) -> [f64; 2] {
    BYTES.store(0, Relaxed);
    COUNTING.store(true, Relaxed);
    let cache: C = filled(entries, entries);
    COUNTING.store(false, Relaxed);
    let start = Instant::now();
    (entries..2 * entries).for_each(|key| _ = cache.read(key, || key));
    [BYTES.load(Relaxed) as f64, start.elapsed().as_nanos() as f64].map(|sum| sum / entries as f64)
}

pub fn run() {
    let rows = [
        (Ours::NAME, SIZES.map(measure::<Ours>)),
        (Quick::NAME, SIZES.map(measure::<Quick>)),
        (Moka::NAME, SIZES.map(measure::<Moka>)),
    ];
    let titles = ["heap bytes for each entry, by entries", "ns for a miss that evicts, by entries"];
    for (figure, title) in titles.into_iter().enumerate() {
        print_heading(title, &SIZES.map(|size| size.to_string()));
        for (name, row) in rows {
            print_row(name, row.map(|figures| format!("{:.0}", figures[figure])));
        }
    }
}
