//! Readers against each other.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use freshslot_loom::{Access, Fetched, Policy, Slot};

use crate::fixture::{Fixture, HOUR, check, race};

#[test]
fn a_cold_slot_has_one_fetcher() {
    check(3, || {
        let fixture = Fixture::cold();
        assert_eq!(race(&fixture, Fixture::get, Fixture::get), (1, 1));
        assert_eq!(fixture.origin.fetches(), 1);
    });
}

/// The loser may have seen the old value at any time up to the publish.
#[test]
fn a_stale_slot_has_one_fetcher() {
    check(3, || {
        let fixture = Fixture::stale();
        let (left, right) = race(&fixture, Fixture::get, Fixture::get);
        assert_eq!((left.max(right), fixture.origin.fetches()), (1, 1));
    });
}

#[test]
fn only_the_refresher_takes_the_lock() {
    fn read(fixture: &Fixture, fails: bool) {
        let (before, mut fetched) = (Slot::locks_taken(), false);
        let value = fixture.slot.get(|_| {
            fetched = true;
            if fails { Err("down".into()) } else { fixture.origin.fetch(HOUR) }
        });
        assert!(value.is_ok());
        assert_eq!(Slot::locks_taken() > before, fetched);
    }
    for fails in [false, true] {
        check(3, move || {
            race(
                &Fixture::stale(),
                |fixture| read(fixture, fails),
                move |fixture| read(fixture, fails),
            );
        });
    }
}

#[test]
fn a_reader_of_a_fresh_value_takes_no_lock_as_another_call_forces_a_refresh() {
    check(3, || {
        let fixture = Fixture::cold();
        fixture.slot.set(Fetched::new(0, HOUR));
        let force = |fixture: &Fixture| {
            let forced = Access::new().max_age(Duration::ZERO);
            assert!(fixture.slot.get_with(forced, |_| fixture.origin.fetch(HOUR)).is_ok());
        };
        let read = |fixture: &Fixture| (fixture.get() <= 1, Slot::locks_taken());
        assert_eq!(race(&fixture, force, read).1, (true, 0));
    });
}

#[test]
fn a_reader_finishes_while_the_fetcher_is_held() {
    check(4, || {
        let reader = |fixture: &Fixture| {
            fixture.started.wait();
            let seen = fixture.get();
            fixture.resume.open();
            seen
        };
        let refresher = |fixture: &Fixture| fixture.get_held(Ok(Fetched::forever(9)));
        assert_eq!(race(&Fixture::stale(), refresher, reader), (Some(9), 0));
    });
}

/// A lost wake-up is a deadlock, which loom reports.
#[test]
fn every_waiter_wakes() {
    check(1, || {
        let (fixture, mut waiters) = (Fixture::cold(), Vec::new());
        let value = fixture.slot.get(|_| {
            for fixture in [Arc::clone(&fixture), Arc::clone(&fixture)] {
                waiters.push(loom::thread::spawn(move || fixture.get()));
            }
            loom::thread::yield_now();
            fixture.origin.fetch(HOUR)
        });
        assert!(value.is_ok() && waiters.into_iter().all(|waiter| waiter.join().unwrap() == 1));
    });
}

#[test]
fn a_waiter_takes_a_value_that_expires_at_once() {
    fn read(fixture: &Fixture) {
        let value = fixture.slot.get(|_| {
            assert!(!Slot::has_slept());
            fixture.origin.fetch(Duration::ZERO)
        });
        assert!(value.is_ok());
    }
    let policy = Policy::new().stale_while_refreshing(Duration::ZERO);
    check(3, move || _ = race(&Fixture::new(policy), read, read));
}

#[test]
fn waiters_share_a_failure() {
    fn read(fixture: &Fixture) {
        let result = fixture.slot.get(|_| {
            assert!(!Slot::has_slept());
            _ = fixture.origin.fetch(HOUR);
            Err("down".into())
        });
        assert_eq!(result.unwrap_err().to_string(), "fetch failed: down");
    }
    check(3, || _ = race(&Fixture::cold(), read, read));
}

#[test]
fn a_panic_hands_over_to_a_waiter() {
    check(3, || {
        let panicker = |fixture: &Fixture| {
            catch_unwind(AssertUnwindSafe(|| {
                fixture.slot.get(|_| {
                    fixture.started.open();
                    // loom's threads share one panic flag, which would poison a lock that the
                    // other holds just now. Having taken the lock, this thread knows it is free.
                    assert!(fixture.slot.status().refreshing);
                    resume_unwind(Box::new(()))
                })
            }))
            .is_err()
        };
        let waiter = |fixture: &Fixture| {
            fixture.started.wait();
            fixture.get()
        };
        assert_eq!(race(&Fixture::cold(), panicker, waiter), (true, 1));
    });
}

#[test]
fn each_fetch_sees_the_effects_of_the_one_before() {
    fn read(fixture: &Fixture) {
        let value = fixture.slot.get(|attempt| {
            assert_eq!(attempt.previous(), Some(&fixture.origin.fetches()));
            fixture.origin.fetch(Duration::ZERO)
        });
        assert!(value.is_ok());
    }
    check(3, || _ = race(&Fixture::stale(), read, read));
}

#[test]
fn values_never_go_back() {
    check(3, || {
        let fixture = Fixture::cold();
        fixture.slot.set(Fetched::forever(1));
        let writer = |fixture: &Fixture| fixture.slot.set(Fetched::forever(2));
        let reader = |fixture: &Fixture| {
            let mut reader = fixture.slot.reader();
            let first = *reader.peek().unwrap();
            let seen = [first, fixture.get(), *reader.get(|_| unreachable!()).unwrap()];
            assert!(seen.is_sorted(), "{seen:?}");
        };
        race(&fixture, writer, reader);
    });
}

/// The waiter's result may be older than what the slot holds by the time it reads that.
#[test]
fn values_never_go_back_for_a_waiter() {
    check(2, || {
        let writer = |fixture: &Fixture| {
            fixture.get_announced();
            fixture.slot.set(Fetched::forever(9));
        };
        let reader = |fixture: &Fixture| {
            fixture.started.wait();
            let seen = [fixture.peek().unwrap_or(0), fixture.get(), fixture.get()];
            assert!(seen.is_sorted(), "{seen:?}");
        };
        race(&Fixture::cold(), writer, reader);
    });
}
