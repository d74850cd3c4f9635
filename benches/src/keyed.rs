//! Hits and misses of the keyed caches, each filled through its own `get`.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use freshslot::{Cache, Fetched};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::TTL;
use crate::harness::Bench;

const KEYS: u64 = 10_000;

/// A cache of `u64`s with a TTL.
pub trait Keyed: Sync {
    const NAME: &str;

    fn with_capacity(entries: u64) -> Self;
    fn read(&self, key: u64, fetch: impl FnOnce() -> u64) -> u64;
    /// Finishes any work that was put off.
    fn settle(&self) {}
}

pub type Ours = Cache<u64, u64>;
pub type Quick = quick_cache::sync::Cache<u64, (u64, Instant)>;
pub type Moka = moka::sync::Cache<u64, u64>;

impl Keyed for Ours {
    const NAME: &str = "Cache::get";

    fn with_capacity(entries: u64) -> Self {
        Self::new(entries)
    }

    #[inline]
    fn read(&self, key: u64, fetch: impl FnOnce() -> u64) -> u64 {
        *self.get(&key, |_| Ok(Fetched::new(fetch(), TTL))).unwrap()
    }
}

impl Keyed for Quick {
    const NAME: &str = "quick_cache + Instant";

    fn with_capacity(entries: u64) -> Self {
        Self::new(entries as usize)
    }

    #[inline]
    fn read(&self, key: u64, fetch: impl FnOnce() -> u64) -> u64 {
        // Its plain `get` is the faster way to a hit.
        if let Some((value, expires)) = self.get(&key)
            && Instant::now() < expires
        {
            return value;
        }
        let fetch = || Ok::<_, Infallible>((fetch(), Instant::now() + TTL));
        self.get_or_insert_with(&key, fetch).unwrap().0
    }
}

impl Keyed for Moka {
    const NAME: &str = "moka";

    fn with_capacity(entries: u64) -> Self {
        Self::builder().max_capacity(entries).time_to_live(TTL).build()
    }

    #[inline]
    fn read(&self, key: u64, fetch: impl FnOnce() -> u64) -> u64 {
        self.get_with(key, fetch)
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

pub fn filled<C: Keyed>(capacity: u64, keys: u64) -> C {
    let cache = C::with_capacity(capacity);
    (0..keys).for_each(|key| _ = cache.read(key, || key));
    cache.settle();
    cache
}

/// Adds hits on uniformly drawn keys below `keys`. There is room to spare, since a sharded
/// cache would otherwise evict some.
fn hits<C: Keyed + 'static>(bench: &mut Bench<'_>, keys: u64) {
    let cache: C = filled(2 * KEYS, KEYS);
    bench.add_loop(C::NAME, move |calls, thread| {
        let mut rng = SmallRng::seed_from_u64(thread as u64);
        for _ in 0..calls {
            let key = if keys == 1 { black_box(0) } else { rng.random_range(0..keys) };
            black_box(cache.read(key, || unreachable!("every key is held")));
        }
    });
}

/// Adds reads of new keys from a full cache.
fn misses<C: Keyed + 'static>(bench: &mut Bench<'_>) {
    let (cache, next) = (filled::<C>(KEYS, KEYS), AtomicU64::new(KEYS));
    bench.add_loop(C::NAME, move |calls, _| {
        let first = next.fetch_add(calls as u64, Relaxed);
        for key in (first..).take(calls) {
            black_box(cache.read(key, || key));
        }
    });
}

fn compare(bench: &Bench<'_>, title: &str) {
    bench.print_times(title);
    bench.print_speedup("speed-up over quick_cache", Ours::NAME, &[Quick::NAME]);
    bench.print_speedup("speed-up over moka", Ours::NAME, &[Moka::NAME]);
}

pub fn run() {
    for (title, keys) in [("hits over 10,000 keys", KEYS), ("hits on one hot key", 1)] {
        let mut bench = Bench::new().sample_time(Duration::from_millis(6));
        hits::<Ours>(&mut bench, keys);
        hits::<Quick>(&mut bench, keys);
        hits::<Moka>(&mut bench, keys);
        compare(&bench, title);
    }
    let mut bench = Bench::new();
    misses::<Ours>(&mut bench);
    misses::<Quick>(&mut bench);
    misses::<Moka>(&mut bench);
    compare(&bench, "misses that evict");
}
