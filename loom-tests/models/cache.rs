//! A key's fetch against whatever may remove the key.

use std::sync::Arc;
use std::time::Duration;

use freshslot_loom::{Cache, Fetched, ManualClock};

use crate::stage::{HOUR, Origin, check, race};

const KEY: u8 = 1;

struct Stage {
    cache: Cache<u8, u32>,
    origin: Origin,
}

impl Stage {
    /// A cache with room for one value.
    fn new() -> Arc<Self> {
        let cache = Cache::new(5).with_weigher(|_, _| 3).with_clock(ManualClock::new());
        Arc::new(Self { cache, origin: Origin::new() })
    }

    fn stale() -> Arc<Self> {
        let stage = Self::new();
        stage.cache.set(KEY, Fetched::new(0, Duration::ZERO));
        stage
    }

    fn get(&self) -> u32 {
        *self.cache.get(&KEY, |_| self.origin.fetch(HOUR)).unwrap()
    }

    /// The books agree with the contents, and no empty node is left behind.
    fn audit(&self) -> usize {
        let held = self.cache.iter().count();
        assert_eq!((self.cache.len(), self.cache.weight()), (held, 3 * held as u64));
        assert_eq!(self.cache.nodes_in_map(), held);
        held
    }
}

/// `Origin` fails the model if the two reads' fetchers overlap.
fn remove_during_a_fetch(remove: fn(&Cache<u8, u32>)) {
    for stage in [Stage::new, Stage::stale] {
        check(2, move || {
            let stage = stage();
            race(&stage, Stage::get, move |stage| {
                remove(&stage.cache);
                stage.get()
            });
            assert_eq!(stage.audit(), 1);
        });
    }
}

#[test]
fn a_missing_key_has_one_fetcher() {
    check(3, || {
        let stage = Stage::new();
        assert_eq!(race(&stage, Stage::get, Stage::get), (1, 1));
        assert_eq!(stage.audit(), 1);
    });
}

#[test]
fn eviction_starts_no_second_fetcher() {
    remove_during_a_fetch(|cache| cache.set(KEY + 1, Fetched::forever(9)));
}

#[test]
fn invalidate_starts_no_second_fetcher() {
    remove_during_a_fetch(|cache| cache.invalidate(&KEY));
}

#[test]
fn clear_starts_no_second_fetcher() {
    remove_during_a_fetch(Cache::clear);
}

#[test]
fn removal_leaks_neither_weight_nor_a_node() {
    check(3, || {
        let stage = Stage::stale();
        race(&stage, Stage::get, |stage| stage.cache.invalidate(&KEY));
        assert!(stage.audit() <= 1);
    });
}

#[test]
fn a_set_is_not_lost_in_a_node_that_is_leaving() {
    check(4, || {
        let stage = Stage::stale();
        let set = |stage: &Stage| {
            let gone = stage.cache.peek(&KEY).is_none();
            stage.cache.set(KEY, Fetched::forever(9));
            gone
        };
        let (after, ()) = race(&stage, set, |stage| stage.cache.invalidate(&KEY));
        assert!(stage.audit() == 1 || !after);
    });
}

#[test]
fn a_queued_load_survives_a_clear() {
    check(2, || {
        let origin = Origin::new();
        let cache = Cache::<u8, u32>::new(1).with_clock(ManualClock::new());
        let cache = Arc::new(cache.in_background(move |_, _| origin.fetch(HOUR)));
        let (got, ()) = race(&cache, |cache| *cache.get(&KEY).unwrap(), |cache| cache.clear());
        assert_eq!(got, 1);
    });
}
