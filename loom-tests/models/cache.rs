//! A key's fetch against whatever may remove the key.

use std::sync::Arc;
use std::time::Duration;

use freshslot_loom::{Cache, Eviction, Fetched, Policy, Slot, Snapshot};

use crate::fixture::{HOUR, Origin, check, clock, most_drift, race};

const KEY: u8 = 1;

struct Fixture {
    cache: Cache<u8, u32>,
    origin: Origin,
}

impl Fixture {
    /// A cache with room for one value.
    fn new(eviction: Eviction) -> Arc<Self> {
        let cache = Cache::new(5).with_weigher(|_, _| 3).with_eviction(eviction);
        let cache = cache.with_clock(clock());
        Arc::new(Self { cache, origin: Origin::new() })
    }

    fn stale(eviction: Eviction) -> Arc<Self> {
        let fixture = Self::new(eviction);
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
        assert_eq!(self.cache.nodes_in_table(), held);
        held
    }
}

fn check_each_order(preemptions: usize, model: impl Fn(Eviction) + Copy + Send + Sync + 'static) {
    for eviction in [Eviction::Recency, Eviction::Frequency] {
        check(preemptions, move || model(eviction));
    }
}

/// `Origin` fails the model if the two reads' fetchers overlap.
fn remove_during_a_fetch(remove: fn(&Cache<u8, u32>)) {
    for fixture in [Fixture::new, Fixture::stale] {
        check_each_order(2, move |eviction| {
            let fixture = fixture(eviction);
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
    check_each_order(3, |eviction| {
        let fixture = Fixture::new(eviction);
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
    check_each_order(3, |eviction| {
        let fixture = Fixture::stale(eviction);
        race(&fixture, Fixture::get, |fixture| fixture.cache.invalidate(&KEY));
        assert!(fixture.audit() <= 1);
    });
}

#[test]
fn a_set_is_not_lost_in_a_node_that_is_leaving() {
    check_each_order(4, |eviction| {
        let fixture = Fixture::stale(eviction);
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
fn clear_meets_a_key_that_is_leaving() {
    check_each_order(3, |eviction| {
        let fixture = Fixture::stale(eviction);
        race(&fixture, |fixture| fixture.cache.clear(), |fixture| fixture.cache.invalidate(&KEY));
        assert_eq!(fixture.audit(), 0);
    });
}

#[test]
fn a_queued_load_survives_a_clear() {
    check(2, || {
        let origin = Origin::new();
        let cache = Cache::<u8, u32>::new(1).with_clock(clock());
        let cache = Arc::new(cache.in_background(move |_, _| origin.fetch(HOUR)));
        let (got, ()) = race(&cache, |cache| *cache.get(&KEY).unwrap(), |cache| cache.clear());
        assert_eq!(got, 1);
    });
}

#[test]
fn two_insertions_at_once_evict_no_more_than_they_must() {
    check_each_order(2, |eviction| {
        let fixture = Fixture::stale(eviction);
        let set = |key| move |fixture: &Fixture| fixture.cache.set(key, Fetched::forever(9));
        race(&fixture, set(KEY + 1), set(KEY + 2));
        assert_eq!(fixture.audit(), 1);
        assert!(fixture.cache.peek(&(KEY + 1)).or(fixture.cache.peek(&(KEY + 2))).is_some());
    });
}

#[test]
fn a_value_that_is_evicted_while_its_key_is_in_use_leaves_once() {
    check_each_order(3, |eviction| {
        let fixture = Fixture::stale(eviction);
        let evict = |fixture: &Fixture| fixture.cache.set(KEY + 1, Fetched::forever(9));
        race(&fixture, evict, |fixture| fixture.cache.status(&KEY));
        assert_eq!(fixture.audit(), 1);
        assert!(fixture.cache.peek(&KEY).is_none());
    });
}

#[test]
fn a_hit_takes_no_lock_while_its_key_is_evicted() {
    check_each_order(3, |eviction| {
        let fixture = Fixture::new(eviction);
        fixture.cache.set(KEY, Fetched::forever(0));
        let evict = |fixture: &Fixture| fixture.cache.set(KEY + 1, Fetched::forever(9));
        let ((), (got, locks)) =
            race(&fixture, evict, |fixture| (fixture.get(), Slot::locks_taken()));
        // It may also have seen the value go, and then it fetches.
        assert_eq!(locks == 0, got == 0);
        assert_eq!(fixture.audit(), 1);
    });
}

#[test]
fn purge_takes_no_value_that_has_replaced_a_dead_one() {
    check_each_order(3, |eviction| {
        let (clock, origin) = (clock(), Origin::new());
        let cache = Cache::new(5)
            .with_weigher(|_, _| 3)
            .with_eviction(eviction)
            .with_policy(Policy::token())
            .with_clock(clock.clone())
            .keep_unusable(Duration::ZERO);
        cache.set(KEY, Fetched::new(0, HOUR));
        clock.advance(HOUR);
        let fixture = Arc::new(Fixture { cache, origin });
        let set = |fixture: &Fixture| fixture.cache.set(KEY, Fetched::forever(9));
        race(&fixture, set, |fixture| fixture.cache.purge());
        assert_eq!((fixture.audit(), fixture.get()), (1, 9));
    });
}

#[test]
fn a_hit_finds_no_evicted_value_in_a_cell_that_is_used_again() {
    check(2, || {
        let fixture = Fixture::new(Eviction::Recency);
        fixture.cache.set(KEY, Fetched::forever(0));
        let evict = |fixture: &Fixture| fixture.cache.set(KEY + 1, Fetched::forever(9));
        race(&fixture, evict, |fixture| {
            fixture.cache.invalidate(&KEY);
            let fetched = fixture.cache.get(&KEY, |_| {
                assert!(fixture.cache.peek(&KEY).is_none());
                fixture.origin.fetch(HOUR)
            });
            assert_eq!(*fetched.unwrap(), 1);
        });
        assert_eq!(fixture.audit(), 1);
    });
}

#[test]
fn a_first_value_that_has_been_seen_can_be_renewed() {
    check(3, || {
        let fixture = Fixture::new(Eviction::Recency);
        let first = |fixture: &Fixture| fixture.cache.set(KEY, Fetched::forever(0));
        race(&fixture, first, |fixture| {
            if fixture.cache.peek(&KEY).is_some() {
                fixture.cache.set(KEY, Fetched::unchanged(HOUR));
                let left = Snapshot::remaining(&fixture.cache.peek(&KEY).unwrap()).unwrap();
                assert!((HOUR - most_drift()..=HOUR).contains(&left), "{left:?}");
            }
        });
    });
}

/// Under loom the first table has room for 10 keys, the second for 15, and the third is large.
fn with_keys(keys: u8) -> Arc<Fixture> {
    let fixture = Fixture::new(Eviction::Frequency);
    fixture.cache.set_capacity(100);
    (0..keys).for_each(|key| fixture.cache.set(key, Fetched::forever(0)));
    fixture
}

#[test]
fn no_key_is_missed_or_doubled_while_the_table_grows() {
    for keys in [10, 15] {
        check(1, move || {
            let grow = move |fixture: &Fixture| fixture.cache.set(keys, Fetched::forever(0));
            race(&with_keys(keys), grow, move |fixture| {
                assert!(fixture.cache.peek(&0).is_some());
                assert_eq!(
                    fixture.cache.iter().filter(|(key, _)| *key < keys).count(),
                    keys.into()
                );
            });
        });
    }
}

#[test]
fn no_key_is_lost_by_joining_a_table_that_shrinks() {
    check(1, || {
        let fixture = with_keys(16);
        let set = |fixture: &Fixture| fixture.cache.set(50, Fetched::forever(0));
        race(&fixture, |fixture| fixture.cache.set_capacity(6), set);
        assert_eq!(fixture.audit(), 2);
    });
}

#[test]
fn an_iterator_gives_no_key_twice_while_ids_change_hands() {
    check(2, || {
        let replace = |fixture: &Fixture| {
            fixture.cache.invalidate(&0);
            fixture.cache.invalidate(&1);
            // The second of these gets the id of key 0, and the place of key 1 in the bucket.
            fixture.cache.set(2, Fetched::forever(0));
            fixture.cache.set(3, Fetched::forever(0));
        };
        let keys = |fixture: &Fixture| Vec::from_iter(fixture.cache.iter().map(|(key, _)| key));
        let ((), keys) = race(&with_keys(2), replace, keys);
        assert!(keys.len() < 2 || keys[0] != keys[1]);
    });
}
