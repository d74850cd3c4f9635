//! `set` with a date that has passed, `set_if` and `reset`.

use freshslot::{Access, Fetched, Policy, Slot, Snapshot};

use crate::support::*;

#[test]
fn a_token_that_is_restored_after_its_date_is_not_sent_but_is_the_previous() {
    each(Policy::token(), |fixture| {
        fixture.set(Fetched::until(7, fixture.clock.now() - 24 * HOUR));
        fixture.script(|attempt, _| Ok(Fetched::new(attempt.previous().unwrap() + 1, HOUR)));
        assert_eq!(fixture.read(), Ok(8));
    });
}

#[test]
fn the_stale_limits_count_from_the_real_date() {
    each(Policy::token().stale_if_error(HOUR).min_interval(HOUR), |fixture| {
        fixture.set(Fetched::until(7, fixture.clock.now() - HOUR + SECOND));
        fixture.go_down();
        assert_eq!((fixture.read(), fixture.fetches()), (Ok(7), 1));
        fixture.clock.advance(SECOND);
        assert!(fixture.read().is_err());
    });
}

#[test]
fn an_unusable_value_that_is_set_during_a_fetch_answers_nobody() {
    each(Policy::token(), |fixture| {
        let (running, earlier) = (fixture.hold_fetch(), fixture.waiter(Access::new()));
        fixture.set(Fetched::until(7, fixture.clock.now() - HOUR));
        fixture.script(|attempt, _| Ok(Fetched::new(attempt.previous().unwrap() + 1, HOUR)));
        let later = fixture.waiter(Access::new());
        // Either value is unexpired, and which one they get depends on how soon they wake.
        assert!(matches!(running.end(Ok(Fetched::new(1, HOUR))), Ok(1 | 8)));
        assert!(matches!(earlier.join().unwrap(), Ok(1 | 8)));
        assert_eq!(later.join().unwrap().unwrap(), 8);
    });
}

#[test]
fn set_if_stores_only_over_the_value_that_was_seen() {
    each_slot(Policy::new(), |fixture| {
        let seen = fixture.get().unwrap();
        fixture.expire();
        fixture.set(Fetched::unchanged(HOUR));
        assert!(fixture.set_if(&seen, Fetched::forever(1)), "a renewal keeps the value");
        assert!(!fixture.set_if(&seen, Fetched::forever(7)), "an equal value is another");
        assert!(!fixture.set_if(&seen, Fetched::unchanged(HOUR)));
        let seen = fixture.get().unwrap();
        assert_eq!((*seen, Snapshot::remaining(&seen)), (1, None));
        assert!(fixture.reject(&seen) && !fixture.set_if(&seen, Fetched::forever(7)));
        assert_eq!(fixture.held(), None);
    });
}

#[test]
fn only_a_set_if_that_stores_overtakes_a_running_fetch() {
    each_slot(Policy::new(), |fixture| {
        fixture.set(Fetched::forever(6));
        let replaced = fixture.get().unwrap();
        fixture.set(Fetched::new(7, ZERO));
        let running = fixture.hold_fetch();
        assert!(!fixture.set_if(&replaced, Fetched::forever(8)));
        assert!(!running.ask(|attempt| attempt.is_cancelled()));
        assert!(fixture.set_if(&fixture.peek().unwrap(), Fetched::forever(9)));
        _ = running.end(Ok(Fetched::forever(1)));
        assert_eq!(fixture.held(), Some(9));
    });
}

#[test]
fn no_patch_is_lost() {
    let slot = Slot::new();
    slot.set(Fetched::forever(0));
    at_once(4, |_| {
        for _ in 0..500 {
            while !slot.peek().is_some_and(|seen| slot.set_if(&seen, Fetched::forever(*seen + 1))) {
            }
        }
    });
    assert_eq!(slot.peek().as_deref(), Some(&2000));
}

#[test]
fn after_reset_a_slot_passes_the_same_test_again() {
    each_with_fallback(Policy::token().min_interval(HOUR), |fixture| {
        let new = format!("{:?}", fixture.status());
        for _ in 0..2 {
            fixture.serve_for(HOUR);
            assert!(fixture.reject(&fixture.get().unwrap()) && fixture.read().is_ok());
            assert!(fixture.read_with(Access::new().max_age(ZERO)).is_ok());
            fixture.go_down();
            assert!(fixture.fetches_after(HOUR - SECOND));
            assert_eq!(fixture.read(), Ok(FALLBACK));
            fixture.reset();
            assert_eq!(format!("{:?}", fixture.status()), new);
        }
    });
}

#[test]
fn a_fetch_from_before_reset_leaves_no_trace() {
    for fails in [false, true] {
        each_with_fallback(Policy::new(), |fixture| {
            let (new, running) = (format!("{:?}", fixture.status()), fixture.hold_fetch());
            fixture.reset();
            running.ask(|attempt| attempt.retry_after(HOUR));
            _ = running.end(if fails { Err("429".into()) } else { Ok(Fetched::forever(7)) });
            assert_eq!(format!("{:?}", fixture.status()), new);
        });
    }
}
