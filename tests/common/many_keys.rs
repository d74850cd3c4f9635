//! The stress run's part for eviction: many keys, in a cache that is too small for them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use freshslot::{Cache, Eviction, Policy};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

const KEYS: usize = 600;
const CAPACITY: u64 = 400;

fn hammer(cache: &Cache<Arc<usize>, Value>, keys: &[(Arc<usize>, Arc<Tally>)], until: Instant) {
    let mut rng = SmallRng::seed_from_u64(keys[0].1.calls.fetch_add(1, Relaxed));
    let mut last_fetch = [0; KEYS];
    while Instant::now() < until {
        let (key, tally) = &keys[(KEYS as f64).powf(rng.random()) as usize - 1];
        tally.calls.fetch_add(1, Relaxed);
        match rng.random_range(0..2000) {
            0 if rng.random_ratio(1, 10) => cache.clear(),
            1 => cache.set_capacity(rng.random_range(CAPACITY / 4..=CAPACITY)),
            2 => _ = cache.purge(),
            3 => assert!(
                cache
                    .iter()
                    .all(|(key, it)| Arc::ptr_eq(it.tally.as_ref().unwrap(), &keys[*key].1))
            ),
            4..40 => cache.invalidate(key),
            40..60 => _ = cache.peek(key).map(|held| cache.reject(key, &held)),
            60..200 => cache.set(Arc::clone(key), value(tally, 0, 0, Duration::from_secs(1))),
            _ => {
                let read = AssertUnwindSafe(|| cache.get(key, |attempt| fetch(tally, attempt)));
                match catch_unwind(read) {
                    Ok(Ok(seen)) => {
                        assert!(
                            Arc::ptr_eq(seen.tally.as_ref().unwrap(), tally),
                            "another key's value"
                        );
                        assert!(seen.fetch >= last_fetch[**key] || seen.fetch == 0, "went back");
                        last_fetch[**key] = last_fetch[**key].max(seen.fetch);
                    }
                    Ok(Err(_)) => {}
                    Err(panic) => assert!(panic.is::<()>(), "a panic that was not the fetcher's"),
                }
            }
        }
    }
}

pub fn stress(eviction: Eviction, length: Duration) {
    let keys: Vec<_> = (0..KEYS).map(|key| (Arc::new(key), Arc::<Tally>::default())).collect();
    let weigh = |value: &Value| value.id % 4;
    let (left, limit) = (Arc::new(Mutex::new(0)), Duration::from_millis(20));
    let counter = Arc::clone(&left);
    let cache = Cache::new(CAPACITY)
        .with_policy(Policy::new().stale_while_refreshing(limit).stale_if_error(limit))
        .with_eviction(eviction)
        .keep_unusable(limit)
        .with_weigher(move |_, value| weigh(value))
        .on_evict(move |_, _, _| *counter.lock().unwrap() += 1);

    let until = Instant::now() + length;
    thread::scope(|scope| {
        (0..THREADS).for_each(|_| _ = scope.spawn(|| hammer(&cache, &keys, until)))
    });

    // A rejected value is counted, but not shown.
    let shown: u64 = cache.iter().map(|(_, value)| weigh(&value)).sum();
    let alive: usize = keys.iter().map(|(_, tally)| tally.alive.lock().unwrap().len()).sum();
    assert!(shown <= cache.weight() && cache.weight() <= CAPACITY);
    assert_eq!(alive, cache.len(), "a value outlived its place in the cache");
    cache.clear();
    assert_eq!((cache.purge(), cache.len(), cache.weight()), (0, 0, 0));
    for (key, tally) in &keys {
        assert_eq!(*tally.faults.lock().unwrap(), HashSet::new());
        assert!(tally.alive.lock().unwrap().is_empty(), "a value was never dropped");
        assert_eq!(Arc::strong_count(key), 1, "a key was never dropped");
    }
    let calls: u64 = keys.iter().map(|(_, tally)| tally.calls.load(Relaxed)).sum();
    println!("{eviction:?}: {calls} calls, {} values left", left.lock().unwrap());
}
