//! How memory and the cost of an eviction grow with the number of entries.

use std::time::Instant;

use crate::allocator::usage;
use crate::keyed::{Keyed, Moka, Ours, Quick, filled};
use crate::table::{print_heading, print_row};

const SIZES: [u64; 3] = [100_000, 300_000, 1_000_000];

/// Bytes for each entry of a full cache, and nanoseconds for each miss that then evicts.
fn measure<C: Keyed>(entries: u64) -> [f64; 2] {
    let (cache, used) = usage(|| filled::<C>(entries, entries));
    let start = Instant::now();
    (entries..2 * entries).for_each(|key| _ = cache.read(key, || key));
    [used.bytes as f64, start.elapsed().as_nanos() as f64].map(|sum| sum / entries as f64)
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
