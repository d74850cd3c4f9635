//! Hit ratios on a skewed trace.

use std::collections::{BTreeMap, HashMap};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::keyed::{Keyed, Moka, Ours, Quick};
use crate::table::{print_heading, print_row};

const KEYS: u32 = 100_000;
const READS: usize = 1_000_000;
const CAPACITIES: [u64; 3] = [100, 1_000, 10_000];

/// Key `n` is drawn in proportion to `1 / (n + 1)`.
fn trace() -> Vec<u64> {
    let mut total = 0.0;
    let mut sums = Vec::new();
    for rank in 1..=KEYS {
        total += 1.0 / f64::from(rank);
        sums.push(total);
    }
    let mut rng = SmallRng::seed_from_u64(1);
    let draws = (0..READS).map(|_| rng.random_range(0.0..total));
    draws.map(|draw| sums.partition_point(|&sum| sum < draw) as u64).collect()
}

fn misses<C: Keyed>(trace: &[u64], capacity: u64) -> usize {
    let (cache, mut misses) = (C::with_capacity(capacity), 0);
    for &key in trace {
        cache.read(key, || {
            misses += 1;
            key
        });
    }
    misses
}

fn misses_of_exact_lru(trace: &[u64], capacity: u64) -> usize {
    let (mut last_use, mut by_use, mut misses) = (HashMap::new(), BTreeMap::new(), 0);
    for (time, &key) in trace.iter().enumerate() {
        match last_use.insert(key, time) {
            Some(before) => _ = by_use.remove(&before),
            None => misses += 1,
        }
        by_use.insert(time, key);
        if by_use.len() as u64 > capacity {
            last_use.remove(&by_use.pop_first().unwrap().1);
        }
    }
    misses
}

pub fn run() {
    let trace = trace();
    let row = |name, misses: fn(&[u64], u64) -> usize| {
        let ratio = |capacity| 100.0 - 100.0 * misses(&trace, capacity) as f64 / READS as f64;
        print_row(name, CAPACITIES.map(|capacity| format!("{:.2}%", ratio(capacity))));
    };
    print_heading("hit ratio on a Zipf trace, by capacity", &CAPACITIES.map(|n| n.to_string()));
    row(Ours::NAME, misses::<Ours>);
    row("exact LRU", misses_of_exact_lru);
    row(Quick::NAME, misses::<Quick>);
    row(Moka::NAME, misses::<Moka>);
}
