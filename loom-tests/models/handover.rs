//! Which waiter gets which result, and the hand-overs inside a cache.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use freshslot_loom::{BackgroundCache, Cache, Fetched};

use crate::fixture::{Fixture, HOUR, Origin, check, clock, race};

fn cache(capacity: u64) -> Cache<u8, u32> {
    Cache::new(capacity).with_clock(clock())
}

/// The call starts between the two, so it is the first that must bar it from the result.
#[test]
fn a_second_invalidate_does_not_undo_the_first() {
    check(2, || {
        let (fixture, mut later) = (Fixture::cold(), None);
        let first = fixture.slot.get(|_| {
            fixture.slot.invalidate();
            let theirs = Arc::clone(&fixture);
            later = Some(loom::thread::spawn(move || theirs.get()));
            loom::thread::yield_now();
            fixture.slot.invalidate();
            fixture.origin.fetch(HOUR)
        });
        assert!(first.is_ok());
        assert_eq!(later.unwrap().join().unwrap(), 2);
    });
}

#[test]
fn no_call_after_invalidate_gets_the_running_fetchs_error() {
    check(4, || {
        let fixture = Fixture::cold();
        fixture.resume.open();
        let fail = |fixture: &Fixture| fixture.get_held(Err("down".into()));
        let (_, later) = race(&fixture, fail, |fixture| {
            fixture.started.wait();
            fixture.slot.invalidate();
            fixture.get()
        });
        assert_eq!((later, fixture.slot.status().consecutive_failures), (1, 0));
    });
}

#[test]
fn no_call_after_a_rejection_gets_the_renewed_value() {
    check(4, || {
        let fixture = Fixture::stale();
        let old = fixture.slot.peek().unwrap();
        fixture.resume.open();
        let renew = |fixture: &Fixture| fixture.get_held(Ok(Fetched::unchanged(HOUR)));
        let (_, later) = race(&fixture, renew, move |fixture| {
            fixture.started.wait();
            (fixture.slot.reject(&old), fixture.get())
        });
        assert_eq!((later, fixture.peek()), ((true, 1), Some(1)));
    });
}

/// The failure may come before or after the `set`, which ends the run of failures either way.
#[test]
fn a_failure_leaves_no_backoff_on_a_set_value() {
    check(4, || {
        let fixture = Fixture::stale();
        fixture.resume.open();
        let fail = |fixture: &Fixture| fixture.get_held(Err("down".into()));
        let (got, ()) = race(&fixture, fail, |fixture| {
            fixture.started.wait();
            fixture.slot.set(Fetched::new(9, Duration::ZERO));
        });
        assert!(got.is_some());
        assert_eq!((fixture.peek(), fixture.get()), (Some(9), 1));
    });
}

#[test]
fn a_value_that_is_renewed_while_it_is_evicted_leaves_once() {
    check(3, || {
        let left = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&left);
        let cache = Arc::new(cache(1).on_evict(move |_, &v, _| log.lock().unwrap().push(v)));
        cache.set(1, Fetched::new(10, Duration::ZERO));
        let renew = |cache: &Cache<u8, u32>| _ = cache.get(&1, |_| Ok(Fetched::unchanged(HOUR)));
        race(&cache, renew, |cache| cache.set(2, Fetched::forever(20)));
        assert_eq!(cache.len(), 1);
        cache.clear();
        let mut left = left.lock().unwrap();
        left.sort_unstable();
        assert_eq!(*left, [10, 20]);
    });
}

/// The second load may be queued just as the only thread finds its queue empty. `Origin` fails
/// the model if two threads fetch at once.
#[test]
fn a_load_is_not_stranded_by_a_thread_that_is_ending() {
    check(2, || {
        let origin = Origin::new();
        let cache = cache(2).in_background(move |_, _| origin.fetch(HOUR)).max_loads(1);
        assert_eq!([1, 2].map(|key| *cache.get(&key).unwrap()), [1, 2]);
    });
}

/// The fetch is in two queues, and the thread of either may come to it first.
#[test]
fn a_refresh_that_becomes_a_load_runs_once() {
    check(2, || {
        let origin = Origin::new();
        let cache: BackgroundCache<u8, u32> =
            cache(1).in_background(move |_, _| origin.fetch(HOUR));
        cache.set(1, Fetched::new(0, Duration::ZERO));
        let old = cache.get(&1).unwrap();
        cache.reject(&1, &old);
        assert_eq!((*old, *cache.get(&1).unwrap()), (0, 1));
        assert_eq!(cache.status(&1).fetches, 1);
    });
}
