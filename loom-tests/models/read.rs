//! Readers against each other.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use freshslot_loom::{Fetched, Policy, Slot};

use crate::stage::{HOUR, Stage, check, race};

#[test]
fn a_cold_slot_has_one_fetcher() {
    check(3, || {
        let stage = Stage::cold();
        assert_eq!(race(&stage, Stage::get, Stage::get), (1, 1));
        assert_eq!(stage.origin.fetches(), 1);
    });
}

/// The loser may have seen the old value at any time up to the publish.
#[test]
fn a_stale_slot_has_one_fetcher() {
    check(3, || {
        let stage = Stage::stale();
        let (left, right) = race(&stage, Stage::get, Stage::get);
        assert_eq!((left.max(right), stage.origin.fetches()), (1, 1));
    });
}

#[test]
fn only_the_refresher_takes_the_lock() {
    fn read(stage: &Stage, fails: bool) {
        let (before, mut fetched) = (Slot::locks_taken(), false);
        let value = stage.slot.get(|_| {
            fetched = true;
            if fails { Err("down".into()) } else { stage.origin.fetch(HOUR) }
        });
        assert!(value.is_ok());
        assert_eq!(Slot::locks_taken() > before, fetched);
    }
    for fails in [false, true] {
        check(3, move || {
            race(&Stage::stale(), |stage| read(stage, fails), move |stage| read(stage, fails));
        });
    }
}

#[test]
fn a_reader_finishes_while_the_fetcher_is_held() {
    check(4, || {
        let reader = |stage: &Stage| {
            stage.started.wait();
            let seen = stage.get();
            stage.resume.open();
            seen
        };
        let refresher = |stage: &Stage| stage.get_held(Ok(Fetched::forever(9)));
        assert_eq!(race(&Stage::stale(), refresher, reader), (Some(9), 0));
    });
}

/// A lost wake-up is a deadlock, which loom reports.
#[test]
fn every_waiter_wakes() {
    check(1, || {
        let (stage, mut waiters) = (Stage::cold(), Vec::new());
        let value = stage.slot.get(|_| {
            for stage in [Arc::clone(&stage), Arc::clone(&stage)] {
                waiters.push(loom::thread::spawn(move || stage.get()));
            }
            loom::thread::yield_now();
            stage.origin.fetch(HOUR)
        });
        assert!(value.is_ok() && waiters.into_iter().all(|waiter| waiter.join().unwrap() == 1));
    });
}

#[test]
fn a_waiter_takes_a_value_that_expires_at_once() {
    fn read(stage: &Stage) {
        let value = stage.slot.get(|_| {
            assert!(!Slot::has_slept());
            stage.origin.fetch(Duration::ZERO)
        });
        assert!(value.is_ok());
    }
    let policy = Policy::new().stale_while_refreshing(Duration::ZERO);
    check(3, move || _ = race(&Stage::new(policy), read, read));
}

#[test]
fn waiters_share_a_failure() {
    fn read(stage: &Stage) {
        let result = stage.slot.get(|_| {
            assert!(!Slot::has_slept());
            _ = stage.origin.fetch(HOUR);
            Err("down".into())
        });
        assert_eq!(result.unwrap_err().to_string(), "fetch failed: down");
    }
    check(3, || _ = race(&Stage::cold(), read, read));
}

#[test]
fn a_panic_hands_over_to_a_waiter() {
    check(3, || {
        let panicker = |stage: &Stage| {
            catch_unwind(AssertUnwindSafe(|| {
                stage.slot.get(|_| {
                    stage.started.open();
                    // loom's threads share one panic flag, which would poison a lock that the
                    // other holds just now. Having taken the lock, this thread knows it is free.
                    assert!(stage.slot.status().refreshing);
                    resume_unwind(Box::new(()))
                })
            }))
            .is_err()
        };
        let waiter = |stage: &Stage| {
            stage.started.wait();
            stage.get()
        };
        assert_eq!(race(&Stage::cold(), panicker, waiter), (true, 1));
    });
}

#[test]
fn each_fetch_sees_the_effects_of_the_one_before() {
    fn read(stage: &Stage) {
        let value = stage.slot.get(|attempt| {
            assert_eq!(attempt.previous(), Some(&stage.origin.fetches()));
            stage.origin.fetch(Duration::ZERO)
        });
        assert!(value.is_ok());
    }
    check(3, || _ = race(&Stage::stale(), read, read));
}

#[test]
fn values_never_go_back() {
    check(3, || {
        let stage = Stage::cold();
        stage.slot.set(Fetched::forever(1));
        let writer = |stage: &Stage| stage.slot.set(Fetched::forever(2));
        let reader = |stage: &Stage| {
            let mut reader = stage.slot.reader();
            let first = *reader.peek().unwrap();
            let seen = [first, stage.get(), *reader.get(|_| unreachable!()).unwrap()];
            assert!(seen.is_sorted(), "{seen:?}");
        };
        race(&stage, writer, reader);
    });
}

/// The waiter's mail may be older than what the slot holds by the time it reads that.
#[test]
fn values_never_go_back_for_a_waiter() {
    check(2, || {
        let writer = |stage: &Stage| {
            stage.get_announced();
            stage.slot.set(Fetched::forever(9));
        };
        let reader = |stage: &Stage| {
            stage.started.wait();
            let seen = [stage.peek().unwrap_or(0), stage.get(), stage.get()];
            assert!(seen.is_sorted(), "{seen:?}");
        };
        race(&Stage::cold(), writer, reader);
    });
}
