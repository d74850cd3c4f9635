//! Changes from outside against a running fetch.

use freshslot_loom::{Fetched, Policy, Snapshot};

use crate::fixture::{Fixture, HOUR, check, race};

#[test]
fn a_set_value_outlives_the_fetch() {
    for fixture in [Fixture::cold, Fixture::stale] {
        check(4, move || {
            let fixture = fixture();
            race(&fixture, Fixture::get, |fixture| fixture.slot.set(Fetched::forever(9)));
            assert_eq!(fixture.peek(), Some(9));
        });
    }
}

#[test]
fn a_set_answers_a_waiter_while_the_fetch_is_held() {
    check(4, || {
        let fixture = Fixture::cold();
        let fetcher = std::sync::Arc::clone(&fixture);
        let fetcher = loom::thread::spawn(move || fetcher.get_held(Ok(Fetched::forever(1))));
        fixture.started.wait();
        let (waited, ()) =
            race(&fixture, Fixture::get, |fixture| fixture.slot.set(Fetched::forever(9)));
        fixture.resume.open();
        assert_eq!((waited, fetcher.join().unwrap()), (9, Some(9)));
    });
}

#[test]
fn expire_leaves_the_result_of_a_started_fetch_stale() {
    check(4, || {
        let fixture = Fixture::stale();
        let (got, ()) = race(&fixture, Fixture::get_announced, |fixture| {
            fixture.started.wait();
            fixture.slot.expire();
        });
        assert_eq!((got, fixture.peek()), (1, Some(1)));
        assert!(Snapshot::is_stale(&fixture.slot.peek().unwrap()));
    });
}

#[test]
fn a_rejection_never_takes_the_new_value() {
    check(4, || {
        let fixture = Fixture::stale();
        let old = fixture.slot.peek().unwrap();
        let (got, _) = race(&fixture, Fixture::get_announced, move |fixture| {
            fixture.started.wait();
            fixture.slot.reject(&old)
        });
        assert_eq!((got, fixture.peek()), (1, Some(1)));
    });
}

#[test]
fn unchanged_does_not_bring_back_a_rejected_value() {
    check(4, || {
        let fixture = Fixture::stale();
        let old = fixture.slot.peek().unwrap();
        fixture.resume.open();
        let renew = |fixture: &Fixture| fixture.get_held(Ok(Fetched::unchanged(HOUR)));
        let (_, rejected) = race(&fixture, renew, move |fixture| {
            fixture.started.wait();
            fixture.slot.reject(&old)
        });
        assert_eq!((rejected, fixture.peek()), (true, None));
    });
}

#[test]
fn two_reports_of_one_value_cause_one_fetch() {
    check(3, || {
        let fixture = Fixture::cold();
        fixture.slot.set(Fetched::forever(0));
        let report = || {
            let seen = fixture.slot.peek().unwrap();
            move |fixture: &Fixture| (fixture.slot.reject(&seen), fixture.get())
        };
        let (left, right) = race(&fixture, report(), report());
        assert_eq!((left.0 ^ right.0, left.1, right.1), (true, 1, 1));
    });
}

#[test]
fn no_call_after_invalidate_gets_the_running_fetch() {
    for fixture in [Fixture::cold, Fixture::stale] {
        check(4, move || {
            let fixture = fixture();
            let (_, later) = race(&fixture, Fixture::get_announced, |fixture| {
                fixture.started.wait();
                fixture.slot.invalidate();
                fixture.get()
            });
            assert_eq!((later, fixture.peek()), (2, Some(2)));
        });
    }
}

#[test]
fn a_late_result_is_dropped() {
    check(4, || {
        let fixture = Fixture::new(Policy::new().abandon_after(HOUR));
        let late = |fixture: &Fixture| fixture.get_held(Ok(Fetched::forever(9)));
        let (late, next) = race(&fixture, late, |fixture| {
            fixture.started.wait();
            fixture.clock.advance(HOUR);
            fixture.resume.open();
            fixture.get()
        });
        assert_ne!(late, Some(9));
        assert_eq!((next, fixture.peek(), fixture.slot.status().failed_fetches), (1, Some(1), 1));
    });
}

#[test]
fn a_renewal_does_not_undo_a_set() {
    check(4, || {
        let fixture = Fixture::stale();
        let renew = |fixture: &Fixture| fixture.slot.set(Fetched::unchanged(HOUR));
        race(&fixture, renew, |fixture| fixture.slot.set(Fetched::forever(9)));
        assert_eq!(fixture.peek(), Some(9));
    });
}
