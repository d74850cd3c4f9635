//! A key's fetch against whatever may remove the key.

use std::sync::Arc;
use std::time::Duration;

use freshslot_loom::{Cache, Fetched, ManualClock};

use crate::fixture::{HOUR, Origin, check, race};

const KEY: u8 = 1;

struct Fixture {
    cache: Cache<u8, u32>,
    origin: Origin,
}

impl Fixture {
    /// A cache with room for one value.
    fn new() -> Arc<Self> {
        let cache = Cache::new(5).with_weigher(|_, _| 3).with_clock(ManualClock::new());
        Arc::new(Self { cache, origin: Origin::new() })
    }

    fn stale() -> Arc<Self> {
        let fixture = Self::new();
        fixture.cache.set(KEY, Fetched::new(0, Duration::ZERO));
        fixture
    }

    fn get(&self) -> u32 {
        *self.cache.get(&KEY, |_| self.origin.fetch(HOUR)).unwrap()
    }

    /// The totals agree with the contents, and no empty node is left behind.
    fn audit(&self) -> usize {
        let held = self.cache.iter().count();
        assert_eq!((self.cache.len(), self.cache.weight()), (held, 3 * held as u64));
        assert_eq!(self.cache.nodes_in_map(), held);
        held
    }
}

/// `Origin` fails the model if the two reads' fetchers overlap.
fn remove_during_a_fetch(remove: fn(&Cache<u8, u32>)) {
    for fixture in [Fixture::new, Fixture::stale] {
        check(2, move || {
            let fixture = fixture();
            race(&fixture, Fixture::get, move |fixture| {
                remove(&fixture.cache);
                fixture.get()
            });
            assert_eq!(fixture.audit(), 1);
        });
    }
}

#[test]
fn a_missing_key_has_one_fetcher() {
    check(3, || {
        let fixture = Fixture::new();
        assert_eq!(race(&fixture, Fixture::get, Fixture::get), (1, 1));
        assert_eq!(fixture.audit(), 1);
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
        let fixture = Fixture::stale();
        race(&fixture, Fixture::get, |fixture| fixture.cache.invalidate(&KEY));
        assert!(fixture.audit() <= 1);
    });
}

#[test]
fn a_set_is_not_lost_in_a_node_that_is_leaving() {
    check(4, || {
        let fixture = Fixture::stale();
        let set = |fixture: &Fixture| {
            let gone = fixture.cache.peek(&KEY).is_none();
            fixture.cache.set(KEY, Fetched::forever(9));
            gone
        };
        let (after, ()) = race(&fixture, set, |fixture| fixture.cache.invalidate(&KEY));
        assert!(fixture.audit() == 1 || !after);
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
