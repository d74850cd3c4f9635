//! The time of a hit, of a miss, and of the two mixed.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::harness::Bench;
use crate::table::print_row;

const KEYS: u64 = 10_000;
/// It holds enough of the Zipf load's keys for about nine reads in ten to hit.
const MIXED_CAPACITY: u64 = 40_000;

/// Calls a generic function once for each cache.
macro_rules! for_each_cache {
    ($function:ident::<$key:ty>($($argument:expr),*)) => {{
        $function::<$key, Recency<$key>>($($argument),*);
        $function::<$key, Frequency<$key>>($($argument),*);
        $function::<$key, Quick<$key>>($($argument),*);
        $function::<$key, Moka<$key>>($($argument),*);
    }};
}

fn compare(bench: &Bench<'_>, title: &str) {
    bench.print_times(title);
    for peer in [QUICK, MOKA] {
        bench.print_speedup(&format!("{RECENCY} over {peer}"), RECENCY, &[peer]);
    }
}

/// Hits on uniformly drawn keys, among the first `hot` of `held`. There is room to spare, since a
/// sharded cache would otherwise evict some.
fn add_hits<'a, K: Key, C: Keyed<K>>(
    bench: &mut Bench<'a>,
    [held, hot]: [u64; 2],
    key: impl Fn(u64) -> K + Sync + 'a,
) {
    let (cache, runs) = (filled::<K, C>(2 * held, (0..held).map(&key)), AtomicU64::new(0));
    bench.add_loop(C::NAME, move |calls, _| {
        let mut rng = SmallRng::seed_from_u64(runs.fetch_add(1, Relaxed));
        for _ in 0..calls {
            let key = key(if hot == 1 { black_box(0) } else { rng.random_range(0..hot) });
            black_box(cache.read(&key, || unreachable!("every key is held")));
        }
    });
}

fn add_string_hits<'a, K: Key, C: Keyed<K>>(bench: &mut Bench<'a>, keys: &'a [K]) {
    let cache = filled::<K, C>(2 * keys.len() as u64, keys.iter().cloned());
    bench.add_loop(C::NAME, move |calls, thread| {
        let mut rng = SmallRng::seed_from_u64(thread as u64);
        for _ in 0..calls {
            let key = &keys[rng.random_range(0..keys.len())];
            black_box(cache.read(key, || unreachable!("every key is held")));
        }
    });
}

fn bench<'a>() -> Bench<'a> {
    Bench::new().sample_time(Duration::from_millis(6)).rounds(21)
}

pub fn hits() {
    for (title, keys) in [
        ("hits over 10,000 keys", [KEYS, KEYS]),
        ("hits on one hot key", [KEYS, 1]),
        ("hits on one hot key of 100,000", [100_000, 1]),
    ] {
        let mut bench = bench();
        for_each_cache!(add_hits::<u64>(&mut bench, keys, |key| key));
        compare(&bench, title);
    }
}

pub fn string_hits() {
    let keys: Vec<_> = (0..KEYS).map(|key| format!("tenant/{key:08}/settings")).collect();
    let mut bench = bench();
    for_each_cache!(add_string_hits::<String>(&mut bench, &keys));
    compare(&bench, "hits over 10,000 `String` keys");
}

pub fn large_hits() {
    let mut bench = bench();
    for_each_cache!(add_hits::<u64>(&mut bench, [1_000_000; 2], |key| key));
    compare(&bench, "hits over a million keys");
}

/// Reads of new keys from a full cache.
fn add_misses<K: Key, C: Keyed<K>>(bench: &mut Bench<'_>, key: fn(u64) -> K) {
    let (cache, next) = (filled::<K, C>(KEYS, (0..KEYS).map(key)), AtomicU64::new(KEYS));
    bench.add_loop(C::NAME, move |calls, _| {
        let first = next.fetch_add(calls as u64, Relaxed);
        for number in (first..).take(calls) {
            black_box(cache.read(&key(number), || number));
        }
    });
}

/// Has this many threads alive at once, each of which reads a slot.
fn reach_peak(threads: usize) {
    let (slot, all_alive) = (freshslot::Slot::<()>::new(), Barrier::new(threads));
    let read = || (slot.peek().is_none(), all_alive.wait());
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(read)));
}

/// A peak slows each later `ArcSwap` write in its process.
pub fn misses() {
    for peak in [1, 64, 512] {
        reach_peak(peak);
        let (mut integers, mut strings) = (bench(), bench().threads(&[1]));
        for_each_cache!(add_misses::<u64>(&mut integers, |key| key));
        compare(&integers, &format!("misses that evict, after a peak of {peak}"));
        for_each_cache!(add_misses::<String>(&mut strings, |key| key.to_string()));
        compare(&strings, "the same with `String` keys");
    }
}

/// The threads take stretches of `trace` in turn. Notes the hit ratio of a pass once it is warm.
fn add_mixed<'a, K: Key, C: Keyed<K>>(bench: &mut Bench<'a>, trace: &'a [K], hits: &mut Vec<f64>) {
    let (cache, mut misses) = (filled::<K, C>(MIXED_CAPACITY, trace.iter().cloned()), 0);
    for key in trace {
        cache.read(key, || {
            misses += 1;
            0
        });
    }
    hits.push(100.0 - 100.0 * f64::from(misses) / trace.len() as f64);
    let next = AtomicUsize::new(0);
    bench.add_loop(C::NAME, move |calls, _| {
        let (before, after) = trace.split_at(next.fetch_add(calls, Relaxed) % trace.len());
        for key in after.iter().chain(before).cycle().take(calls) {
            black_box(cache.read(key, || 0));
        }
    });
}

pub fn mixed() {
    let (trace, mut hits) = (zipf(), Vec::new());
    let mut bench = bench();
    for_each_cache!(add_mixed::<u64>(&mut bench, &trace, &mut hits));
    let rows = bench.print_times("a Zipf load with a free fetcher");
    bench.print_heading("the same, million reads a second for each thread");
    for ((name, row), hits) in rows.into_iter().zip(hits) {
        let rates = row.iter().map(|nanos| format!("{:.1}", 1000.0 / nanos.median));
        print_row(&format!("{name}, {hits:.1}% hits"), rates);
    }
}
