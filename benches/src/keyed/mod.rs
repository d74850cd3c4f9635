//! The keyed caches side by side, each filled through its own `get`.

pub mod hit_ratio;
pub mod removal;
pub mod size;
pub mod speed;
pub mod states;

use std::convert::Infallible;
use std::hash::Hash;
use std::time::Instant;

use freshslot::{Cache, Eviction, Fetched};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::TTL;

trait Key: Clone + Hash + Eq + Send + Sync + 'static {}

impl<K: Clone + Hash + Eq + Send + Sync + 'static> Key for K {}

/// A cache of `u64`s with a TTL.
trait Keyed<K>: Sync + 'static {
    const NAME: &str;

    fn with_capacity(entries: u64) -> Self;
    fn read(&self, key: &K, fetch: impl FnOnce() -> u64) -> u64;
    /// Finishes any work that was put off.
    fn settle(&self) {}
}

struct Ours<K, const BY_FREQUENCY: bool>(Cache<K, u64>);

type Recency<K = u64> = Ours<K, false>;
type Frequency<K = u64> = Ours<K, true>;
type Quick<K = u64> = quick_cache::sync::Cache<K, (u64, Instant)>;
type Moka<K = u64> = moka::sync::Cache<K, u64>;

const RECENCY: &str = "Recency";
const FREQUENCY: &str = "Frequency";
const QUICK: &str = "quick_cache + Instant";
const MOKA: &str = "moka";

impl<K: Key, const BY_FREQUENCY: bool> Keyed<K> for Ours<K, BY_FREQUENCY> {
    const NAME: &str = if BY_FREQUENCY { FREQUENCY } else { RECENCY };

    fn with_capacity(entries: u64) -> Self {
        let eviction = if BY_FREQUENCY { Eviction::Frequency } else { Eviction::Recency };
        Self(Cache::new(entries).with_eviction(eviction))
    }

    #[inline(always)]
    fn read(&self, key: &K, fetch: impl FnOnce() -> u64) -> u64 {
        *self.0.get(key, |_| Ok(Fetched::new(fetch(), TTL))).unwrap()
    }
}

impl<K: Key> Keyed<K> for Quick<K> {
    const NAME: &str = QUICK;

    fn with_capacity(entries: u64) -> Self {
        Self::new(entries as usize)
    }

    #[inline(always)]
    fn read(&self, key: &K, fetch: impl FnOnce() -> u64) -> u64 {
        // Its plain `get` is the faster way to a hit.
        if let Some((value, _)) = self.get(key).filter(|(_, expires)| Instant::now() < *expires) {
            return value;
        }
        let fetch = || Ok::<_, Infallible>((fetch(), Instant::now() + TTL));
        self.get_or_insert_with(key, fetch).unwrap().0
    }
}

impl<K: Key> Keyed<K> for Moka<K> {
    const NAME: &str = MOKA;

    fn with_capacity(entries: u64) -> Self {
        Self::builder().max_capacity(entries).time_to_live(TTL).build()
    }

    #[inline(always)]
    fn read(&self, key: &K, fetch: impl FnOnce() -> u64) -> u64 {
        self.get_with_by_ref(key, fetch)
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

fn filled<K, C: Keyed<K>>(capacity: u64, keys: impl IntoIterator<Item = K>) -> C {
    let cache = C::with_capacity(capacity);
    keys.into_iter().for_each(|key| _ = cache.read(&key, || 0));
    cache.settle();
    cache
}

/// A million reads of 100,000 keys. Key `n` is drawn in proportion to `1 / (n + 1)`.
fn zipf() -> Vec<u64> {
    let mut total = 0.0;
    let mut sums = Vec::new();
    for rank in 1..=100_000 {
        total += 1.0 / f64::from(rank);
        sums.push(total);
    }
    let mut rng = SmallRng::seed_from_u64(1);
    let draws = (0..1_000_000).map(|_| rng.random_range(0.0..total));
    draws.map(|draw| sums.partition_point(|&sum| sum < draw) as u64).collect()
}
